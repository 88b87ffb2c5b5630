"""Blocks of vectors whose entries are split over the ranks.

A block has the shape (vectors, this rank's entries). Combinations of the vectors need no
communication, inner products need one sum, and a sparse product needs the entries along the cuts.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..parallel.communicator import Communicator
from .halo import SplitMatrix
from .products import product
from .sparse import Sparse

#: A linear map of arrays, such as a product with a matrix or a solve.
Map = Callable[[np.ndarray], np.ndarray]


class _Solver(Protocol):
    """The part of ``solvers.ksp.Solver`` that a partition needs."""

    block: int

    def __call__(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray: ...

    def on_own_rows(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class _Operator:
    """The product with a matrix, as a map of blocks that all its users share.

    It is cached by ``id(matrix)``, and keeps the matrix alive so that no other gets that id.
    """

    matrix: Sparse
    times: SplitMatrix

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return self.times(block.T).T


class Partition:
    """The operations on blocks of vectors, for a level that each rank holds whole.

    Such a level's solvers need whole vectors. So for a solve, a block is transposed across the
    ranks, and each rank solves for some of the vectors.

    Attributes:
        size: The number of entries of a whole vector.
        split: Where each rank's entries start, followed by ``size``.
        mine: This rank's entries, as a slice of a whole vector.
        width: The number of this rank's entries.
    """

    #: Whether the level is distributed, so that each rank holds only its own rows.
    is_distributed = False
    #: Whether a rank may form dense matrices on all unknowns, if they fit.
    allows_dense = True
    #: Whether factorisations take so much of the memory that time is spent to keep fewer.
    saves_memory = False
    #: About the most vectors that a temporary block should have.
    most = sys.maxsize

    def __init__(self, comm: Communicator, size: int) -> None:
        self._set_split(comm, comm.split(size))

    def _set_split(self, comm: Communicator, split: np.ndarray) -> None:
        self.comm, self.split = comm, split
        self.size, self.mine = int(split[-1]), comm.mine(split)
        self.width = self.mine.stop - self.mine.start
        self._operators: WeakValueDictionary[int, _Operator] = WeakValueDictionary()
        self._step_operator: tuple[Sparse, Map] | None = None

    def empty(self) -> np.ndarray:
        """A block of no vectors."""
        return np.empty((0, self.width))

    def normals(self, random: np.random.Generator, count: int) -> np.ndarray:
        """A block of standard normal vectors, which do not depend on the split."""
        block = np.empty((count, self.width))
        for row in block:
            row[:] = random.standard_normal(self.size)[self.mine]
        return block

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The Euclidean inner products of two blocks, of shape (len(left), len(right))."""
        return self.comm.sum(left @ right.T)

    def parts(self, block: np.ndarray) -> list[np.ndarray]:
        """Views of up to ``most`` vectors of a block each, so that temporaries stay small."""
        return np.split(block, range(self.most, len(block), self.most))

    def inner_with_image(self, left: np.ndarray, times: Map, right: np.ndarray) -> np.ndarray:
        """``inner(left, times(right))``, computed for a part of ``right`` at a time."""
        return self.comm.sum(np.hstack([left @ times(part).T for part in self.parts(right)]))

    def own_rows(self, matrix: Sparse) -> sp.csr_array:
        """This rank's rows of a matrix of the whole shape."""
        return matrix.tocsr() if self.comm.size == 1 else matrix.tocsr()[self.mine]

    def operator(self, matrix: Sparse) -> Map:
        """The product with a matrix, as a map of blocks."""
        known = self._operators.get(id(matrix))
        # Making it is collective, and the garbage collector may have freed it on some ranks only.
        if self.comm.max(known is None) or known is None:
            times = SplitMatrix(self.own_rows(matrix), self.comm, self.split)
            self._operators[id(matrix)] = known = _Operator(matrix, times)
        return known

    def step_operator(self, F: Sparse) -> Map:
        """``operator(F)`` for a time step's matrix, kept because the next step often has it too."""
        if self._step_operator is None or self._step_operator[0] is not F:
            self._step_operator = F, self.operator(F)
        return self._step_operator[1]

    def solve(self, solver: Map, block: np.ndarray) -> np.ndarray:
        """The block of the solutions for a block of right-hand sides."""
        return self._on_whole_vectors(solver, block, getattr(solver, "block", 1))

    def step(self, solver: _Solver, F: sp.csr_array, block: np.ndarray) -> np.ndarray:
        """A time step of each vector x of a block: the solution for F x, with x as the guess."""
        return self._on_whole_vectors(lambda x: solver(product(F, x), guess=x), block, solver.block)

    def _on_whole_vectors(self, operator: Map, block: np.ndarray, group: int) -> np.ndarray:
        """Apply a map of whole columns to a block. Each rank takes a multiple of ``group``."""
        vectors = self.comm.split(len(block), group)
        columns = self.comm.transpose(block, self.split, vectors)
        return self.comm.transpose(operator(columns), vectors, self.split)

    def whole(self, block: np.ndarray) -> np.ndarray:
        """The vectors as the columns of an (unknowns, vectors) array, on every rank."""
        return self.comm.stack(block.T)

    def complete(self, values: np.ndarray) -> np.ndarray:
        """A whole vector, or whole columns, from ``values`` that are right in ``mine`` only."""
        if self.comm.size == 1:
            return values
        own = values[self.mine].reshape(self.width, values.size // (self.size or 1))
        return self.comm.stack(own).reshape(values.shape)

    def held(self, block: np.ndarray) -> np.ndarray:
        """The vectors of a block as columns, with the rows that this rank holds of the level.

        Those are all rows, unless the level is distributed.
        """
        return self.whole(block)

    def of_held(self, vectors: np.ndarray) -> np.ndarray:
        """The block of ``vectors``, whose shape is (vectors, entries that this rank holds)."""
        return vectors[:, self.mine]

    def maps(self, block: np.ndarray, W: np.ndarray) -> tuple[Map, Map]:
        """The ``lift`` and ``restrict`` of ``Moments``, for the basis U = blockᵀ W.

        ``lift`` takes columns y to the held rows of U y, and ``restrict`` takes rows f to f U.
        """
        return (
            lambda y: self.held((block.T @ (W @ y)).T),
            lambda loads: self.inner(self.of_held(loads), block) @ W,
        )


class DistributedPartition(Partition):
    """The operations on blocks of vectors, for a distributed level.

    Each rank holds only its own ``width`` rows, and all ranks solve together for each vector.
    """

    is_distributed, allows_dense, saves_memory = True, False, True

    def __init__(self, comm: Communicator, width: int) -> None:
        self._set_split(comm, np.cumsum([0, *comm.gather(width)]))
        # Wide blocks are solved faster, but from 32 MB on their copies add much to the memory.
        self.most = 32 if self.size < 2**17 * comm.size else 16

    def solve(self, solver: Map, block: np.ndarray) -> np.ndarray:
        return cast(_Solver, solver).on_own_rows(block.T).T

    def step(self, solver: _Solver, F: sp.csr_array, block: np.ndarray) -> np.ndarray:
        return solver.on_own_rows(self.step_operator(F)(block).T, block.T).T

    def held(self, block: np.ndarray) -> np.ndarray:
        return block.T

    def of_held(self, vectors: np.ndarray) -> np.ndarray:
        return vectors
