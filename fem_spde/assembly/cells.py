"""The cells of a level's whole mesh, with the sizes and rates that tell what each can resolve."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..geometry.search.locate import finder_of
from ..geometry.simplices import Simplices, diameters, facets_of, positions_among, row_keys
from ..linalg.sparse import csr
from .galerkin import GalerkinOperators
from .pieces import Pieces


def largest_by(owners: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` owners, the largest of its non-negative ``values``, or zero."""
    largest = np.zeros(count)
    np.maximum.at(largest, owners.ravel(), np.broadcast_to(values, owners.shape).ravel())
    return largest


@dataclass(frozen=True, eq=False)
class Cells:
    """A level's cells, in the order of its forms' ``pieces``.

    Attributes:
        nodes: The space's nodes in each cell.
        h: The diameters.
        a, m: The means of the diffusion and of the capacity. A tensor counts as one number.
        rate: The rate λ = π² a p² / (m h²) at which structure between the nodes decays, for the
            degree p.
    """

    operators: GalerkinOperators
    pieces: Pieces
    nodes: np.ndarray
    h: np.ndarray
    a: np.ndarray
    m: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, operators: GalerkinOperators) -> "Cells":
        """The cells of the mesh that some operators are on."""
        pieces, a, m = operators.forms.pieces, operators.a.means(), operators.m.means()
        nodes, degree = pieces.element.nodes(pieces.simplices), pieces.element.degree
        h = diameters(pieces.points[pieces.simplices])
        return cls(
            operators, pieces, nodes, h=h, a=a, m=m, rate=np.pi**2 * a / m / (h / degree) ** 2
        )

    def for_data_of(self, operators: GalerkinOperators) -> "Cells":
        """These cells for operators that differ only in their loads, with all that is known."""
        other = copy(self)
        vars(other).update(operators=operators)
        return other

    def __len__(self) -> int:
        return len(self.h)

    @cached_property
    def simplices(self) -> Simplices:
        """The cells with their barycentric coordinates."""
        return Simplices(self.pieces.points[self.pieces.simplices])

    @cached_property
    def centres(self) -> np.ndarray:
        """The cells' centres, of shape (cells, d)."""
        return self.simplices.corners.mean(axis=1)

    @cached_property
    def of_mesh(self) -> np.ndarray:
        """For each row of the mesh's own ``cells``, its index here."""
        return positions_among(self.operators.mesh.cells, self.pieces.simplices)

    @cached_property
    def _sides(self) -> np.ndarray:
        return facets_of(self.pieces.simplices)

    @cached_property
    def facets(self) -> np.ndarray:
        """A number for the facet of each side. Entry c (d + 1) + k is opposite corner k of cell c.

        The two sides of a facet have the same number, also across a periodic wall or a joint.
        """
        return np.unique(row_keys(np.sort(self._glued(self._sides), axis=1)), return_inverse=True)[
            1
        ]

    def _glued(self, vertices: np.ndarray) -> np.ndarray:
        """Numbers for some vertices that are the same across a periodic wall or a joint."""
        leaders, joints = self.operators.claims.leaders, self.operators.mesh._joints
        vertices = vertices if joints is None else joints.originals[vertices]
        return vertices if leaders is None else leaders[vertices]

    def corner_order(self, facets: np.ndarray) -> np.ndarray:
        """The permutation of each facet's vertices into an order that both its sides agree on."""
        return np.argsort(self._glued(facets), axis=1, kind="stable")

    @cached_property
    def side_corners(self) -> np.ndarray:
        """The cell's corners on each side, in their ``corner_order``: (cells, sides, d)."""
        size = self.pieces.dim + 1
        others = np.tile(facets_of(np.arange(size)[None]), (len(self), 1))
        ordered = np.take_along_axis(others, self.corner_order(self._sides), axis=1)
        return ordered.reshape(len(self), size, -1)

    def facets_with(self, simplices: np.ndarray) -> np.ndarray:
        """The number of each of some facets, which are given by their vertices."""
        is_used = np.zeros(len(self.pieces.points), dtype=bool)
        is_used[simplices] = True
        near = np.flatnonzero(is_used[self._sides].all(axis=1))  # far fewer to sort than all
        return self.facets[near[positions_among(simplices, self._sides[near])]]

    @cached_property
    def neighbours(self) -> sp.csr_array:
        """The matrix that gives each node the mean of the nodes in the cells around it."""
        owners = np.arange(len(self)).repeat(self.nodes.shape[1])
        incidence = csr((np.ones(self.nodes.size), (owners, self.nodes.ravel())))
        counts = csr(incidence.T @ incidence)
        return csr(counts.multiply(1 / (counts @ np.ones(counts.shape[1]))[:, None]))

    def holding(self, points: np.ndarray) -> np.ndarray:
        """The cell of each point, or one nearby. The points have the shape (n, d)."""
        return self.of_mesh[finder_of(self.operators.mesh)(points.T)[0]]

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """For each node, the largest of the non-negative ``values`` of the cells around it."""
        return largest_by(self.nodes, values[:, None], self.operators.space.size)

    def left_over(self, peak: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The height by the end time of structure with a ``peak`` and a ``mean`` size at the start.

        A spike spreads over its cell. Its decay after that, by exp(−λT), is not included.
        """
        spread = (np.pi / 4 / (self.rate * self.operators.end_time)) ** (self.pieces.dim / 2)
        return np.minimum(peak, mean * np.maximum(spread, 1.0))
