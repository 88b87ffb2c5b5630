"""Blocks of vectors whose entries are split over the ranks.

A block has the shape (vectors, this rank's entries). Combinations of the vectors need no
communication, inner products need one sum, and a sparse product needs the entries along the cuts.
A solver needs whole vectors, so for it the block is transposed and each rank takes some of them.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..parallel.communicator import Communicator
from .products import product

Map = Callable[[np.ndarray], np.ndarray]


class Partition:
    """The operations on blocks, for matrices with the sparsity of the symmetric ``M``."""

    def __init__(self, comm: Communicator, M: sp.csr_matrix) -> None:
        self.comm, self.size = comm, M.shape[0]
        self._split = comm.split(self.size)
        self.mine = comm.mine(self._split)
        self.width = self.mine.stop - self.mine.start

        # Neighbours are mutual, so this rank's rows of M also tell what the other ranks need.
        owner = np.repeat(np.arange(comm.size), np.diff(self._split))
        links = M[self.mine].tocoo()
        is_cut = owner[links.col] != comm.rank
        own, other = links.row[is_cut], links.col[is_cut]
        self._border, self._ghosts = np.unique(own), np.unique(other)
        receivers, self._sent = np.unique([owner[other], own], axis=1)
        self._counts = [
            np.bincount(ranks, minlength=comm.size) for ranks in (receivers, owner[self._ghosts])
        ]

    def empty(self) -> np.ndarray:
        """A block of no vectors."""
        return np.empty((0, self.width))

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The Euclidean inner products of all vectors of one block with all of another."""
        return self.comm.sum(left @ right.T)

    def operator(self, matrix: sp.spmatrix) -> Map:
        """The product with a matrix that links only neighbours, as a map of blocks."""
        rows = matrix.tocsr()[self.mine]
        own, halo = rows[:, self.mine], rows[self._border][:, self._ghosts]

        def multiply(block: np.ndarray) -> np.ndarray:
            ghosts = self.comm.exchange(block.T[self._sent], *self._counts)
            result = product(own, block.T)
            result[self._border] += product(halo, ghosts)
            return result.T

        return multiply

    def solve(self, solver: Map, block: np.ndarray) -> np.ndarray:
        """Solve for all vectors of a block, in the groups that the solver takes together."""
        return self.apply(solver, block, getattr(solver, "block", 1))

    def apply(self, operator: Map, block: np.ndarray, group: int = 1) -> np.ndarray:
        """Apply any operator on (unknowns, some vectors) arrays to all vectors of a block."""
        vectors = self.comm.split(len(block), group)
        columns = self.comm.transpose(block, self._split, vectors)
        return self.comm.transpose(operator(columns), vectors, self._split)

    def whole(self, block: np.ndarray) -> np.ndarray:
        """The vectors as the columns of an (unknowns, vectors) array, on every rank."""
        return self.comm.stack(block.T)

    def maps(self, block: np.ndarray, W: np.ndarray) -> tuple[Map, Map]:
        """The ``lift`` and ``restrict`` of ``Moments``, for the combinations W of some vectors."""
        return (
            lambda y: self.whole((W @ y).T @ block),
            lambda loads: self.inner(loads[:, self.mine], block) @ W,
        )
