"""A rational Krylov space that holds the scheme's responses to given loads.

The scheme is x ← x − Δt R⁻¹K x with K = A − B, so its rates lie between about 1/T and 1/Δt. For
shifts s across that range, the update

    z ← z + (K + sR)⁻¹ (√(2s) f − 2s R z),        f a random combination of the loads,

leaves the stationary law of the responses invariant (it is one ADI step for their Lyapunov
equation). Its iterates are therefore typical responses, and each gives one new basis vector for
one solve. K is shifted a little to make it stable. The basis is only a trial space: the answer
comes from the Galerkin projection of the true scheme.

Under strong advection or local growth, the iterates sink into the space before it is complete.
Solves with its newest directions then take it further.
"""

import math
from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from .partition import Map, Partition

Shifts = list[tuple[float, Map]]
_SHIFT_RATIO = 100  # a further shift costs a factorisation, and closer ones save few sweeps
# The root of the rounding unit: one pass of Gram–Schmidt leaves such a direction half its digits.
_ARNOLDI_FLOOR = 1e-8


def shifted_solvers(
    A: sp.csr_matrix,
    R: sp.csr_matrix,
    rates: tuple[float, float],
    growth: float,
    solver_for: Callable[[sp.csr_matrix], Map],
) -> Shifts:
    """Each shift s with a solver for K + sR. ``solver_for`` gets that without the term −B."""
    slowest, fastest = rates
    count = max(3, math.ceil(math.log(round(fastest / slowest), _SHIFT_RATIO)) + 1)
    shifts = np.geomspace(slowest, max(fastest, 4 * slowest), count)
    return [(s, solver_for(A + (s + max(growth, 0.0) + slowest) * R)) for s in shifts]


class KrylovSpace:
    """A growing, nearly M-orthonormal basis V, with VᵀMV, VᵀRV and, if B is given, VᵀBV."""

    def __init__(
        self, matrices: Sequence[sp.csr_matrix], shifts: Shifts, partition: Partition, floor: float
    ) -> None:
        """A direction is new if it makes up more than ``floor`` of the iterate's norm."""
        self.shifts, self._partition, self._floor = shifts, partition, floor
        self.basis = self._store = self._iterates = self._newest = partition.empty()
        self.M = self.R = self.B = np.empty((0, 0))
        self._times_M, self._times_R, *self._times_drift = map(
            partition.operator, [*matrices, *(B.T for B in matrices[2:])]
        )

    def __len__(self) -> int:
        return len(self.M)

    def sweep(self, loads: np.ndarray) -> None:
        """Take the iterates through all shifts. Each shift gets an equal part of the ``loads``.

        The iterates overwrite the loads, and then join the basis as one wide block.
        """
        parts = np.split(loads, len(self.shifts))
        z = np.zeros(parts[0].shape)
        z[: len(self._iterates)] = self._iterates[: len(z)]
        for (shift, solve), f in zip(self.shifts, parts, strict=True):
            f *= math.sqrt(2 * shift)
            f -= self._times_R(2 * shift * z)
            z += self._partition.solve(solve, f)
            f[:] = z
        self._iterates = z
        self._append(self._new_directions(loads, self._floor))

    def deepen(self) -> bool:
        """Add a quarter more directions by Arnoldi's method. Returns False if there are none."""
        before, solvers = len(self), cycle(self.shifts)
        while len(self) <= 1.25 * before:
            z = self._partition.solve(next(solvers)[1], self._times_R(self._newest))
            if not len(z) or not len(new := self._new_directions(z, _ARNOLDI_FLOOR)):
                break
            self._append(new)
        return len(self) > before

    def _new_directions(self, z: np.ndarray, floor: float) -> np.ndarray:
        """An orthonormal block for the part of z that the basis lacks. It overwrites z."""
        partition, V = self._partition, self.basis
        Mz = self._times_M(z)
        size = partition.comm.sum(np.einsum("ki,ki->k", Mz, z)).sum()
        if len(V):
            # With VᵀMV in place of the identity, one pass of Gram–Schmidt is enough.
            parts = linalg.cho_solve(linalg.cho_factor(self.M), partition.inner(V, Mz))
            if z.size:  # in place, since a temporary costs a third as much as the product
                z = linalg.blas.dgemm(-1.0, V.T, parts, 1.0, z.T, overwrite_c=True).T
            Mz = self._times_M(z)
        gram = partition.inner(Mz, z)
        squares, directions = partition.comm.on_root(lambda: np.linalg.eigh(gram))
        # A direction that rounding has a say in would differ with the number of ranks.
        is_new = squares > max(floor**2 * size, 1e-9 * squares[-1])
        is_new[: max(0, len(z) + len(V) - partition.size)] = False
        return (directions[:, is_new] / np.sqrt(squares[is_new])).T @ z

    def _append(self, new: np.ndarray) -> None:
        old, count = len(self.basis), len(self.basis) + len(new)
        if count > len(self._store):  # rows take no memory until they are written
            self._store = np.empty((2 * count, self._partition.width))
            self._store[:old] = self.basis
        self.basis = self._store[:count]
        self.basis[old:] = new
        self._newest = new if len(new) else self._newest
        M, R, *drift = (
            self._partition.inner(self.basis, times(new))
            for times in (self._times_M, self._times_R, *self._times_drift)
        )
        self.M, self.R = _bordered(self.M, M, M), _bordered(self.R, R, R)
        if drift:
            self.B = _bordered(self.B, *drift)


def _bordered(matrix: np.ndarray, columns: np.ndarray, transposed_rows: np.ndarray) -> np.ndarray:
    return np.vstack([np.hstack([matrix, columns[: len(matrix)]]), transposed_rows.T])
