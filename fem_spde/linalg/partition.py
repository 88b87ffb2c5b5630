"""Blocks of vectors whose entries are split over the ranks.

A block has the shape (vectors, this rank's entries). Combinations of the vectors need no
communication, inner products need one sum, and a sparse product needs the entries along the cuts.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..parallel.communicator import Communicator
from .halo import SplitMatrix
from .products import product
from .sparse import Sparse

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class _Operator:
    """Its users share it. It keeps the ``matrix``, and so that one's identity."""

    matrix: Sparse
    times: SplitMatrix

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return self.times(block.T).T


class Partition:
    """The operations on blocks, for a level that each rank holds whole.

    Its solvers need whole vectors, so for them a block is transposed and each rank takes some.
    """

    is_spread = False
    #: About the most vectors of a temporary block.
    most = sys.maxsize

    def __init__(self, comm: Communicator, size: int) -> None:
        self._take(comm, comm.split(size))

    def _take(self, comm: Communicator, split: np.ndarray) -> None:
        self.comm, self.split, self.size, self.mine = comm, split, int(split[-1]), comm.mine(split)
        self.width = self.mine.stop - self.mine.start
        self._operators: WeakValueDictionary[int, _Operator] = WeakValueDictionary()
        self._step: tuple[Sparse, Map] | None = None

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
        """The Euclidean inner products of all vectors of one block with all of another."""
        return self.comm.sum(left @ right.T)

    def parts(self, block: np.ndarray) -> list[np.ndarray]:
        """Views of some vectors at a time, so that the temporaries of a large level stay small."""
        return np.split(block, range(self.most, len(block), self.most))

    def between(self, left: np.ndarray, times: Map, right: np.ndarray) -> np.ndarray:
        """The inner products of one block with the image of another."""
        return self.comm.sum(np.hstack([left @ times(part).T for part in self.parts(right)]))

    def own_rows(self, matrix: Sparse) -> sp.csr_array:
        """This rank's."""
        return matrix.tocsr() if self.comm.size == 1 else matrix.tocsr()[self.mine]

    def operator(self, matrix: Sparse) -> Map:
        """The product with a matrix, as a map of blocks."""
        known = self._operators.get(id(matrix))
        if self.comm.max(known is None) or known is None:  # the ranks may have forgotten apart
            times = SplitMatrix(self.own_rows(matrix), self.comm, self.split)
            self._operators[id(matrix)] = known = _Operator(matrix, times)
        return known

    def of_step(self, F: Sparse) -> Map:
        """The same for a step's matrix. It is kept, since the next step often has the same one."""
        if self._step is None or self._step[0] is not F:
            self._step = F, self.operator(F)
        return self._step[1]

    def solve(self, solver: Map, block: np.ndarray) -> np.ndarray:
        """Solve for all vectors of a block."""
        return self._on_columns(solver, block, getattr(solver, "block", 1))

    def step(self, solver: Any, F: sp.csr_array, block: np.ndarray) -> np.ndarray:
        """Solve for F times the vectors, which are near the solutions."""
        return self._on_columns(lambda x: solver(product(F, x), guess=x), block, solver.block)

    def _on_columns(self, operator: Map, block: np.ndarray, group: int) -> np.ndarray:
        vectors = self.comm.split(len(block), group)
        columns = self.comm.transpose(block, self.split, vectors)
        return self.comm.transpose(operator(columns), vectors, self.split)

    def whole(self, block: np.ndarray) -> np.ndarray:
        """The vectors as the columns of an (unknowns, vectors) array, on every rank."""
        return self.comm.stack(block.T)

    def complete(self, values: np.ndarray) -> np.ndarray:
        """A whole vector, or some columns, of which each rank knows its own entries."""
        if self.comm.size == 1:
            return values
        own = values[self.mine].reshape(self.width, values.size // (self.size or 1))
        return self.comm.stack(own).reshape(values.shape)

    def held(self, block: np.ndarray) -> np.ndarray:
        """The vectors as columns, with the rows that this rank holds of the level."""
        return self.whole(block)

    def of_held(self, vectors: np.ndarray) -> np.ndarray:
        """The block of some vectors that have the entries which this rank holds."""
        return vectors[:, self.mine]

    def maps(self, block: np.ndarray, W: np.ndarray) -> tuple[Map, Map]:
        """The ``lift`` and ``restrict`` of ``Moments``, for the combinations W of some vectors."""
        return (
            lambda y: self.held((block.T @ (W @ y)).T),
            lambda loads: self.inner(self.of_held(loads), block) @ W,
        )


class Spread(Partition):
    """The same for a level of which each rank holds only its rows. All ranks solve together."""

    is_spread, most = True, 32

    def __init__(self, comm: Communicator, width: int) -> None:
        self._take(comm, np.cumsum([0, *comm.gather(width)]))

    def solve(self, solver: Any, block: np.ndarray) -> np.ndarray:
        return solver.on_own_rows(block.T).T

    def step(self, solver: Any, F: sp.csr_array, block: np.ndarray) -> np.ndarray:
        return solver.on_own_rows(self.of_step(F)(block).T, block.T).T

    def held(self, block: np.ndarray) -> np.ndarray:
        return block.T

    def of_held(self, vectors: np.ndarray) -> np.ndarray:
        return vectors
