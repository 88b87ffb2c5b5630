"""A rational Krylov space that holds the scheme's responses to given loads.

The scheme is x ← x − Δt R⁻¹K x with K = A − B, or without steps x′ = −R⁻¹K x with R = M. For
shifts s across its rates, the update

    z ← z + (K + sR)⁻¹ (√(2s) f − 2s R z),        f a random combination of the loads,

leaves the stationary law of the responses invariant (it is one ADI step for their Lyapunov
equation). Its iterates are therefore typical responses, and each gives one new basis vector for
one solve. K is shifted a little to make it stable. The basis is only a trial space: the answer
comes from the Galerkin projection of the true scheme.

Under strong advection or local growth, the iterates stop adding directions before the space is
complete. Arnoldi steps from its newest directions then take it further.

All vectors are in blocks, as in ``partition.py``: V has a row for each basis vector.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..machine import process_memory
from ..parallel.streams import probe_stream
from ..resources import memory_per_rank
from .partition import Map, Partition
from .principal import canonical_columns

#: Each shift s, with the solver of its shifted matrix.
Shifts = list[tuple[float, Map]]
# The root of the rounding unit: one pass of Gram–Schmidt leaves such a direction half its digits.
_ARNOLDI_FLOOR = 1e-8
# A block's direction with a smaller share of the largest squared norm is partly rounding, and so
# would differ with the number of ranks.
_RELIABLE_SHARE = 1e-9
_DEEPENING = 1.25  # the factor by which ``extend_by_arnoldi`` grows the space
_LARGEST_COPY = 1e8  # bytes: a larger basis gets all its room at once, and is never copied again
# One correction shrinks a residual to about this share, so smaller residuals can wait for the next.
_LEADING_SHARE = 0.03


class KrylovSpace:
    """A growing, nearly M-orthonormal basis V, with the Galerkin projections of some matrices.

    Args:
        matrices: M, R, and then any number of drift matrices B.
        shifted: The matrix S that the shifts multiply.
        shifts: Each shift s with a solver of K + sS.
        partition: How the vectors are split over the ranks.
        floor: A direction is new if it makes up more than this share of the iterates' norm.
        changes: Whether the drift changes in time. Each shift's K is then that of one time.

    Attributes:
        basis: V, as a block.
        M: VᵀMV.
        R: VᵀRV.
        drifts: VᵀBV for each B.
    """

    #: Whether a sweep takes in the whole response to its loads, so that no check is needed.
    is_exhaustive = False

    def __init__(
        self,
        matrices: Sequence[sp.csr_array],
        shifted: sp.csr_array,
        shifts: Shifts,
        partition: Partition,
        floor: float,
        changes: bool = False,
    ) -> None:
        self.shifts, self._partition = shifts, partition
        self._floor, self._drift_changes = floor, changes
        self.basis = self._store = self._iterates = self._newest = partition.empty()
        self.M = self.R = np.empty((0, 0))
        self.drifts = [self.M for _ in matrices[2:]]
        self._times_M, self._times_R, self._times_S = map(
            partition.operator, [*matrices[:2], shifted]
        )
        self._times_B = [(partition.operator(B), partition.operator(B.T)) for B in matrices[2:]]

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
            for load, iterate in zip(*map(self._partition.parts, (f, z)), strict=True):
                load *= 1 / math.sqrt(2 * shift)
                load -= self._times_S(iterate)
                load *= 2 * shift
                iterate += self._partition.solve(solve, load)
            f[:] = z
        self._iterates = z
        self._grow(loads, self._floor)

    def include(self, z: np.ndarray, floor: float = 1e-12) -> np.ndarray:
        """Add all new directions of a block z. Returns its coordinates, as (len(self), len(z))."""
        overlaps = self._take_in(z, floor)
        return linalg.solve(self.M, overlaps, assume_a="pos")

    def _take_in(self, z: np.ndarray, floor: float) -> np.ndarray:
        """Add all new directions of a block z, and return VᵀMz."""
        partition, Mz = self._partition, self._times_M(z)
        least = floor**2 * partition.comm.sum(np.einsum("ki,ki->k", Mz, z)).sum()
        overlaps = partition.inner(self.basis, Mz)
        largest_size = len(self) + len(z)
        # One pass takes only directions of a like size.
        while len(self) < largest_size and self._add_orthogonal_part(z.copy(), overlaps, least):
            overlaps = np.vstack([overlaps, partition.inner(self._newest, Mz)])
        return overlaps

    def extend_by_arnoldi(self) -> bool:
        """Add a quarter more directions by Arnoldi's method. Returns False if there are none."""
        before, solvers = len(self), cycle(solve for _, solve in self.shifts)
        while len(self) <= _DEEPENING * before:
            z = self._partition.solve(next(solvers), self._arnoldi_loads(self._newest))
            if not len(z) or not self._grow(z, _ARNOLDI_FLOOR):
                break
        return len(self) > before

    def unbalanced(self, loads: np.ndarray) -> np.ndarray:
        """The part of a block of loads f that the space cannot balance: f − M V (VᵀMV)⁻¹ Vᵀ f."""
        weights = linalg.solve(self.M, self._partition.inner(self.basis, loads), assume_a="pos")
        return loads - self._times_M(weights.T @ self.basis)

    def response_norms(self, loads: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Estimate the M-norm of the response to some loads, after each of some implicit steps.

        Step k has the load ``loads[k]``. It uses the shift that is nearest to 1 / ``lengths[k]``,
        whose solver is at hand.
        """
        partition = self._partition
        x, norms = 0 * loads[:1], []
        logs = np.log([shift for shift, _ in self.shifts])
        for load, length in zip(loads, lengths.clip(max=math.exp(-logs.min())), strict=True):
            shift, solve = self.shifts[np.abs(logs + math.log(length)).argmin()]
            x = partition.solve(solve, shift * self._times_S(x) + load)
            norms.append(math.sqrt(partition.inner(x, self._times_M(x)).item()))
        return np.array(norms)

    def correct(self, residuals: np.ndarray) -> bool:
        """Add the responses to the leading principal directions of some ``unbalanced`` loads.

        Returns whether the space has grown.
        """
        partition = self._partition
        gram = partition.inner(residuals, residuals)
        squares, U = partition.comm.on_root(partial(np.linalg.eigh, gram))
        leading = U[:, squares > _LEADING_SHARE**2 * squares[-1]].T @ residuals
        before = len(self)
        for _, solve in self.shifts if len(leading) else ():
            self._grow(partition.solve(solve, leading), _ARNOLDI_FLOOR)
        return len(self) > before

    def _arnoldi_loads(self, z: np.ndarray) -> np.ndarray:
        """The right-hand sides of an Arnoldi step from the block z, which are S z.

        If the drift changes, each B z is mixed in at random, since a solver has the drift of one
        time only and would miss the directions of the others.
        """
        if not (self._drift_changes and self._times_B):
            return self._times_S(z)
        terms = [self._times_S(z), *(times(z) for times, _ in self._times_B)]
        norms = np.sqrt(self._partition.comm.sum(np.square(terms).sum(axis=(1, 2))))
        mixing = probe_stream(14, len(self)).standard_normal((len(terms), len(z), 1))
        return (mixing * terms / np.where(norms > 0, norms, 1)[:, None, None]).sum(axis=0)

    def _grow(self, z: np.ndarray, floor: float) -> int:
        """Add the directions of the block z that the basis lacks, and return their number.

        z is overwritten.
        """
        partition, V = self._partition, self.basis
        overlaps, squared_norm = [], np.zeros(1)
        for part in partition.parts(z):
            Mz = self._times_M(part)
            overlaps.append(V @ Mz.T)
            squared_norm += np.einsum("ki,ki->k", Mz, part).sum()
        least = floor**2 * partition.comm.sum(squared_norm)[0]
        return self._add_orthogonal_part(z, partition.comm.sum(np.hstack(overlaps)), least)

    def _add_orthogonal_part(self, z: np.ndarray, overlaps: np.ndarray, least: float) -> int:
        """Orthogonalise z against the basis, add its principal directions, and return their number.

        ``overlaps`` is VᵀMz. A direction is added if its squared M-norm is above ``least``. z is
        overwritten.
        """
        partition, V = self._partition, self.basis
        if len(V):
            # With VᵀMV in place of the identity, one pass of Gram–Schmidt is enough.
            weights = linalg.cho_solve(linalg.cho_factor(self.M), overlaps)
            if z.size:  # in place, since a temporary costs a third as much as the product
                z = linalg.blas.dgemm(-1.0, V.T, weights, beta=1.0, c=z.T, overwrite_c=True).T
        gram = partition.inner_with_image(z, self._times_M, z).T
        squares, directions = partition.comm.on_root(lambda: np.linalg.eigh(gram))
        is_new = squares > max(least, _RELIABLE_SHARE * squares[-1])
        is_new[: max(0, len(z) + len(V) - partition.size)] = False  # no more vectors than unknowns
        new = np.flatnonzero(is_new)[::-1]
        self._append(
            canonical_columns(squares[new], directions[:, new] / np.sqrt(squares[new])).T, z
        )
        return len(self) - len(V)

    def _append(self, combinations: np.ndarray, z: np.ndarray) -> None:
        """Append the vectors ``combinations @ z`` to the basis, and extend the projections."""
        old, count = len(self.basis), len(self.basis) + len(combinations)
        if count == old:
            return
        if count > len(self._store):  # rows take no memory until they are written
            self._store = _reserved(2 * count, self._partition)
            self._store[:old] = self.basis
        self.basis = self._store[:count]
        self._newest = new = np.matmul(combinations, z, out=self.basis[old:])

        def new_columns(times: Map) -> np.ndarray:
            return self._partition.inner_with_image(self.basis, times, new)

        M, R = new_columns(self._times_M), new_columns(self._times_R)
        self.M, self.R = _bordered(self.M, M, M), _bordered(self.R, R, R)
        pairs = zip(self.drifts, self._times_B, strict=True)
        self.drifts = [_bordered(B, *map(new_columns, both)) for B, both in pairs]


def _reserved(rows: int, partition: Partition) -> np.ndarray:
    """An empty block with room for at least ``rows`` basis vectors.

    A large one gets all the room that it may ever need, since a copy would double its memory.
    """
    if 8 * rows * partition.width > _LARGEST_COPY and process_memory() == math.inf:
        with suppress(MemoryError):  # where addresses count as memory
            most = int(memory_per_rank() / 16 / partition.width)
            return np.empty((max(rows, min(most, partition.size)), partition.width))
    return np.empty((rows, partition.width))


def _bordered(matrix: np.ndarray, columns: np.ndarray, transposed_rows: np.ndarray) -> np.ndarray:
    """A square matrix with some new columns and rows, which both include the new corner."""
    return np.vstack([np.hstack([matrix, columns[: len(matrix)]]), transposed_rows.T])
