"""A rational Krylov space that holds the scheme's responses to given loads.

The scheme is x ← x − Δt R⁻¹K x with K = A − B, or without steps x′ = −R⁻¹K x with R = M. For
shifts s across its rates, the update

    z ← z + (K + sR)⁻¹ (√(2s) f − 2s R z),        f a random combination of the loads,

leaves the stationary law of the responses invariant (it is one ADI step for their Lyapunov
equation). Its iterates are therefore typical responses, and each gives one new basis vector for
one solve. K is shifted a little to make it stable. The basis is only a trial space: the answer
comes from the Galerkin projection of the true scheme.

Under strong advection or local growth, the iterates sink into the space before it is complete.
Solves with its newest directions then take it further.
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
from .principal import settle

Shifts = list[tuple[float, Map]]
# The root of the rounding unit: one pass of Gram–Schmidt leaves such a direction half its digits.
_ARNOLDI_FLOOR = 1e-8
_COPIED_BYTES = 1e8
_LEADING = 0.03  # about what one correction gains, so that smaller residuals would be lost in it


class KrylovSpace:
    """A growing, nearly M-orthonormal basis V, with VᵀMV, VᵀRV and VᵀBV for each further B."""

    #: Whether a sweep takes in the whole response to its loads, so that it has no blind spot.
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
        """``shifts`` solve with K + s ``shifted``, for one time each if the drift ``changes``.

        A direction is new if it makes up more than ``floor`` of the iterate's norm.
        """
        self.shifts, self._partition, self._floor, self._changes = shifts, partition, floor, changes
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
        """Add all new directions of some vectors. Returns their coordinates, as columns."""
        partition, loads, room = self._partition, self._times_M(z), len(z)
        size = partition.comm.sum(np.einsum("ki,ki->k", loads, z)).sum()
        seen = partition.inner(self.basis, loads)
        # One pass takes only directions of a like size.
        while room > 0 and (added := self._add_rest(z.copy(), seen, floor**2 * size)):
            seen, room = np.vstack([seen, partition.inner(self._newest, loads)]), room - added
        return linalg.solve(self.M, seen, assume_a="pos")

    def deepen(self) -> bool:
        """Add a quarter more directions by Arnoldi's method. Returns False if there are none."""
        before, solvers = len(self), cycle(self.shifts)
        while len(self) <= 1.25 * before:
            z = self._partition.solve(next(solvers)[1], self._stirred(self._newest))
            if not len(z) or not self._grow(z, _ARNOLDI_FLOOR):
                break
        return len(self) > before

    def unbalanced(self, loads: np.ndarray) -> np.ndarray:
        """A block of loads, less the M x′ in the space that balances them best."""
        parts = linalg.solve(self.M, self._partition.inner(self.basis, loads), assume_a="pos")
        return loads - self._times_M(parts.T @ self.basis)

    def march(self, loads: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """About the norm of the response after each of some implicit steps, under its own load.

        A step takes the shift that is nearest to the inverse of its length.
        """
        partition, x, norms = self._partition, 0 * loads[:1], []
        logs = np.log([shift for shift, _ in self.shifts])
        for load, length in zip(loads, lengths.clip(max=math.exp(-logs.min())), strict=True):
            shift, solve = self.shifts[np.abs(logs + math.log(length)).argmin()]
            x = partition.solve(solve, shift * self._times_S(x) + load)
            norms.append(math.sqrt(partition.inner(x, self._times_M(x)).item()))
        return np.array(norms)

    def correct(self, residuals: np.ndarray) -> bool:
        """Add the responses to the leading few of some ``unbalanced`` loads, if any are new."""
        partition = self._partition
        gram = partition.inner(residuals, residuals)
        squares, U = partition.comm.on_root(partial(np.linalg.eigh, gram))
        leading, before = U[:, squares > _LEADING**2 * squares[-1]].T @ residuals, len(self)
        for _, solve in self.shifts if len(leading) else ():
            self._grow(partition.solve(solve, leading), _ARNOLDI_FLOOR)
        return len(self) > before

    def _stirred(self, z: np.ndarray) -> np.ndarray:
        """The loads that some vectors cause. One frozen drift would miss those of the others."""
        terms = [self._times_S(z), *(times(z) for times, _ in self._times_B if self._changes)]
        if len(terms) == 1:
            return terms[0]
        norms = np.sqrt(self._partition.comm.sum(np.square(terms).sum(axis=(1, 2))))
        mixing = probe_stream(14, len(self)).standard_normal((len(terms), len(z), 1))
        return (mixing * terms / np.where(norms > 0, norms, 1)[:, None, None]).sum(axis=0)

    def _grow(self, z: np.ndarray, floor: float) -> int:
        """Add the directions of z that the basis lacks, and count them. It overwrites z."""
        partition, V = self._partition, self.basis
        products, size = [], np.zeros(1)
        for part in partition.parts(z):
            products.append(V @ (loads := self._times_M(part)).T)
            size += np.einsum("ki,ki->k", loads, part).sum()
        size, seen = partition.comm.sum(size)[0], partition.comm.sum(np.hstack(products))
        return self._add_rest(z, seen, floor**2 * size)

    def _add_rest(self, z: np.ndarray, seen: np.ndarray, least: float) -> int:
        """``_grow``, given ``seen`` = VᵀMz. A new direction has over the ``least`` squared norm."""
        partition, V = self._partition, self.basis
        if len(V):
            # With VᵀMV in place of the identity, one pass of Gram–Schmidt is enough.
            parts = linalg.cho_solve(linalg.cho_factor(self.M), seen)
            if z.size:  # in place, since a temporary costs a third as much as the product
                z = linalg.blas.dgemm(-1.0, V.T, parts, 1.0, z.T, overwrite_c=True).T
        gram = partition.between(z, self._times_M, z).T
        squares, directions = partition.comm.on_root(lambda: np.linalg.eigh(gram))
        # A direction that rounding has a say in would differ with the number of ranks.
        is_new = squares > max(least, 1e-9 * squares[-1])
        is_new[: max(0, len(z) + len(V) - partition.size)] = False
        new = np.flatnonzero(is_new)[::-1]
        self._append(settle(squares[new], directions[:, new] / np.sqrt(squares[new])).T, z)
        return len(self) - len(V)

    def _append(self, combinations: np.ndarray, z: np.ndarray) -> None:
        old, count = len(self.basis), len(self.basis) + len(combinations)
        if count == old:
            return
        if count > len(self._store):  # rows take no memory until they are written
            self._store = _reserved(2 * count, self._partition)
            self._store[:old] = self.basis
        self.basis = self._store[:count]
        self._newest = new = np.matmul(combinations, z, out=self.basis[old:])

        def seen(times: Map) -> np.ndarray:
            return self._partition.between(self.basis, times, new)

        M, R = seen(self._times_M), seen(self._times_R)
        self.M, self.R = _bordered(self.M, M, M), _bordered(self.R, R, R)
        pairs = zip(self.drifts, self._times_B, strict=True)
        self.drifts = [_bordered(B, *map(seen, both)) for B, both in pairs]


def _reserved(rows: int, partition: Partition) -> np.ndarray:
    """Room for a basis. A large one gets all that it may need, since a copy would double it."""
    if 8 * rows * partition.width > _COPIED_BYTES and process_memory() == math.inf:
        with suppress(MemoryError):  # where addresses count as memory
            most = int(memory_per_rank() / 16 / partition.width)
            return np.empty((max(rows, min(most, partition.size)), partition.width))
    return np.empty((rows, partition.width))


def _bordered(matrix: np.ndarray, columns: np.ndarray, transposed_rows: np.ndarray) -> np.ndarray:
    return np.vstack([np.hstack([matrix, columns[: len(matrix)]]), transposed_rows.T])
