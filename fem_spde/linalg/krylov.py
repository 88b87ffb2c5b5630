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
from itertools import cycle

import numpy as np
from scipy import linalg

from ..assembly.system import System
from ..moments.closed_form import diagonalise
from ..moments.law import Dynamics
from ..solvers.choice import make_solver
from ..solvers.ksp import Solver
from .partition import Partition

Shifts = list[tuple[float, Solver]]
_SHIFT_RATIO = 100
# The root of the rounding unit: one pass of Gram–Schmidt leaves such a direction half its digits.
_ARNOLDI_FLOOR = 1e-8


def shifted_solvers(system: System, solver: str) -> Shifts:
    """Each shift s with a solver for K + sR."""
    T, growth = system.problem.end_time, max(system.c().max(), 0.0)
    count = max(3, math.ceil(math.log(system.steps, _SHIFT_RATIO)) + 1)
    solvers: Shifts = []
    for shift in np.geomspace(1 / T, max(1 / system.dt, 4 / T), count):
        elliptic = system.A + (shift + growth + 1 / T) * system.R
        if system.coefficients.b.is_zero:
            solvers.append((shift, make_solver(system, solver, elliptic - system.B)))
        else:
            solvers.append((shift, make_solver(system, solver, elliptic, elliptic - system.B)))
    return solvers


class KrylovSpace:
    """A growing, nearly M-orthonormal basis V, with VᵀMV, VᵀRV and VᵀBV."""

    def __init__(self, system: System, solvers: Shifts, partition: Partition, floor: float) -> None:
        """A direction is new if it makes up more than ``floor`` of the iterate's norm."""
        self._system, self._solvers, self._partition, self._floor = (
            system,
            solvers,
            partition,
            floor,
        )
        self.basis = self._store = self._iterates = self._newest = partition.empty()
        self._M = self._R = self._B = np.empty((0, 0))
        self._times_M, self._times_R = partition.operator(system.M), partition.operator(system.R)
        drift = [] if system.is_diagonalisable else [system.B, system.B.T]
        self._times_drift = [partition.operator(matrix) for matrix in drift]

    def __len__(self) -> int:
        return len(self._M)

    def sweep(self, loads: np.ndarray) -> None:
        """Take the iterates through all shifts. Each shift gets an equal part of the ``loads``.

        The iterates overwrite the loads, and then join the basis as one wide block.
        """
        parts = np.split(loads, len(self._solvers))
        z = np.zeros(parts[0].shape)
        z[: len(self._iterates)] = self._iterates[: len(z)]
        for (shift, solve), f in zip(self._solvers, parts, strict=True):
            f *= math.sqrt(2 * shift)
            f -= self._times_R(2 * shift * z)
            z += self._partition.solve(solve, f)
            f[:] = z
        self._iterates = z
        self._append(self._new_directions(loads, self._floor))

    def deepen(self) -> bool:
        """Add a quarter more directions by Arnoldi's method. Returns False if there are none."""
        before, solvers = len(self), cycle(self._solvers)
        while len(self) <= 1.25 * before:
            z = self._partition.solve(next(solvers)[1], self._times_R(self._newest))
            if not len(z) or not len(new := self._new_directions(z, _ARNOLDI_FLOOR)):
                break
            self._append(new)
        return len(self) > before

    def _new_directions(self, z: np.ndarray, floor: float) -> np.ndarray:
        """An orthonormal block for the part of z that the basis lacks. It overwrites z."""
        system, partition, V = self._system, self._partition, self.basis
        Mz = self._times_M(z)
        size = partition.comm.sum(np.einsum("ki,ki->k", Mz, z)).sum()
        if len(V):
            # With VᵀMV in place of the identity, one pass of Gram–Schmidt is enough.
            parts = linalg.cho_solve(linalg.cho_factor(self._M), partition.inner(V, Mz))
            if z.size:  # in place, since a temporary costs a third as much as the product
                z = linalg.blas.dgemm(-1.0, V.T, parts, 1.0, z.T, overwrite_c=True).T
            Mz = self._times_M(z)
        gram = partition.inner(Mz, z)
        squares, directions = partition.comm.on_root(lambda: np.linalg.eigh(gram))
        # A direction that rounding has a say in would differ with the number of ranks.
        is_new = squares > max(floor**2 * size, 1e-9 * squares[-1])
        is_new[: max(0, len(z) + len(V) - system.size)] = False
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
        self._M, self._R = _bordered(self._M, M, M), _bordered(self._R, R, R)
        if drift:
            self._B = _bordered(self._B, *drift)

    def dynamics(self) -> tuple[np.ndarray, Dynamics]:
        """The projected scheme, and the combinations W of the basis that are its coordinates."""
        B = None if self._system.is_diagonalisable else self._B
        return diagonalise(self._system, self._M, self._R, B)


def _bordered(matrix: np.ndarray, columns: np.ndarray, transposed_rows: np.ndarray) -> np.ndarray:
    return np.vstack([np.hstack([matrix, columns[: len(matrix)]]), transposed_rows.T])
