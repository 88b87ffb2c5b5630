"""Blocks of finite element vectors whose entries are split over the ranks.

A slab has the shape (vectors, this rank's entries). Combinations of the vectors need no
communication, inner products need one sum, and a sparse product needs the entries along the cuts.
A solver needs whole vectors, so for it the block is transposed and each rank takes some of them.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...assembly.products import product
from ...assembly.system import System
from ...parallel.team import Team
from ...solvers.ksp import Solver

Map = Callable[[np.ndarray], np.ndarray]


class Slabs:
    """The operations on slabs of vectors on the free vertices of a system."""

    def __init__(self, team: Team, system: System) -> None:
        self.team = team
        self._split = team.split(system.size)
        self.mine = team.mine(self._split)
        self.width = self.mine.stop - self.mine.start

        # Neighbours are mutual, so this rank's rows of M also tell what the other ranks need.
        owner = np.repeat(np.arange(team.size), np.diff(self._split))
        links = system.M[self.mine].tocoo()
        is_cut = owner[links.col] != team.rank
        own, other = links.row[is_cut], links.col[is_cut]
        self._border, self._ghosts = np.unique(own), np.unique(other)
        receivers, self._sent = np.unique([owner[other], own], axis=1)
        self._counts = [
            np.bincount(ranks, minlength=team.size) for ranks in (receivers, owner[self._ghosts])
        ]

    def empty(self) -> np.ndarray:
        """A slab of no vectors."""
        return np.empty((0, self.width))

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The Euclidean inner products of all vectors of one slab with all of another."""
        return self.team.sum(left @ right.T)

    def operator(self, matrix: sp.spmatrix) -> Map:
        """The product with a matrix that links only neighbouring vertices, as a map of slabs."""
        rows = matrix.tocsr()[self.mine]
        own, halo = rows[:, self.mine], rows[self._border][:, self._ghosts]

        def multiply(slab: np.ndarray) -> np.ndarray:
            ghosts = self.team.exchange(slab.T[self._sent], *self._counts)
            result = product(own, slab.T)
            result[self._border] += product(halo, ghosts)
            return result.T

        return multiply

    def solve(self, solver: Solver, slab: np.ndarray) -> np.ndarray:
        """Solve for all vectors of a slab."""
        return self.apply(solver, slab, solver.block)

    def apply(self, operator: Map, slab: np.ndarray, block: int = 1) -> np.ndarray:
        """Apply any operator on (unknowns, some vectors) arrays to all vectors of a slab."""
        vectors = self.team.split(len(slab), block)
        columns = self.team.transpose(slab, self._split, vectors)
        return self.team.transpose(operator(columns), vectors, self._split)

    def whole(self, slab: np.ndarray) -> np.ndarray:
        """The vectors as the columns of an (unknowns, vectors) array, on every rank."""
        return self.team.stack(slab.T)

    def maps(self, slab: np.ndarray, W: np.ndarray) -> tuple[Map, Map]:
        """The ``lift`` and ``restrict`` of ``Moments``, for the combinations W of some vectors."""
        return (
            lambda y: self.whole((W @ y).T @ slab),
            lambda loads: self.inner(loads[:, self.mine], slab) @ W,
        )
