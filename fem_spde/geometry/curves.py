"""The curved walls and interfaces of a mesh, as a displacement of its straight cells.

The displacement is quadratic in each cell of the mesh that it came with. Any mesh that is cut from
that one takes the same displacement, so all of them cover the same curved domain.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .element import Curved, Quadratic, shapes
from .search.finder import CellFinder
from .simplices import positions_among, resolution

# A middle node lies on its straight edge if it is off by less than this share of the edge's length.
# The wall that is then missed has a radius of 12,500 edges.
_STRAIGHT = 1e-5
_LEAST_STRETCH = 0.1  # a cell that is squeezed more at some point counts as tangled
_TRIAL_DIVISIONS, _HALVINGS = (
    4,
    4,
)  # of a cell's edges for those points, and of a tangled cell's bulge
_ROUNDING = 1e-10  # of the largest offset


@dataclass(frozen=True, eq=False)
class Curves:
    """The ``offsets`` of the nodes of the quadratic element on some ``vertices`` and ``cells``."""

    vertices: np.ndarray
    cells: np.ndarray
    offsets: np.ndarray

    @classmethod
    def through(
        cls, vertices: np.ndarray, cells: np.ndarray, edges: np.ndarray, middles: np.ndarray
    ) -> tuple["Curves | None", int]:
        """The curves on which some ``edges``, of shape (n, 2), pass through their ``middles``.

        The result is None if all are straight. With it comes the number of cells that would be
        tangled, and whose edges are made straighter.
        """
        first, second = vertices[edges.T]
        along, offsets = second - first, middles - (first + second) / 2
        squares = (along**2).sum(axis=1)
        # Sliding along its edge, a node changes only the parametrisation.
        across = offsets - along * ((offsets * along).sum(axis=1) / squares)[:, None]
        least = np.maximum(_STRAIGHT * np.sqrt(squares), resolution(vertices))
        if not (is_bent := np.linalg.norm(across, axis=1) > least).any():
            return None, 0
        flat = Quadratic(vertices, cells)
        found, of_nodes = positions_among(edges[is_bent], flat.edges.T), np.zeros(flat.points.shape)
        of_nodes[len(vertices) + found[found >= 0]] = across[is_bent][found >= 0]
        tangled = _untangle(flat, cells, of_nodes)
        return (cls(vertices, cells, of_nodes) if of_nodes.any() else None), tangled

    def bending(self, flat: Quadratic) -> Curved:
        """The curved element on this mesh, or on one that has been cut from it."""
        own = Quadratic(self.vertices, self.cells)
        if np.array_equal(own.straight, flat.straight):
            return Curved(flat, self.offsets)
        finder, x = CellFinder(self.vertices, self.cells), flat.straight.T
        cells = finder(x)[0]
        weights = shapes(finder.weights(cells, x).T, degree=2)
        offsets = np.einsum("nk,nkd->nd", weights, self.offsets[own.nodes(self.cells)[cells]])
        return Curved(flat, offsets * (np.abs(offsets) > _ROUNDING * np.abs(self.offsets).max()))


def _untangle(flat: Quadratic, cells: np.ndarray, offsets: np.ndarray) -> int:
    """Shrink ``offsets`` in place until no cell is tangled, and return how many were at first."""
    steps = np.array(list(product(range(_TRIAL_DIVISIONS + 1), repeat=cells.shape[1])))
    trials, counts = (
        steps[None, steps.sum(axis=1) == _TRIAL_DIVISIONS] / _TRIAL_DIVISIONS,
        list[int](),
    )
    cells = cells[Curved(flat, offsets).bent(cells)[0]]
    while (
        bad := Curved(flat, offsets).stretches(cells, trials).min(axis=1) < _LEAST_STRETCH
    ).any():
        counts.append(int(bad.sum()))
        offsets[np.unique(flat.nodes(cells[bad]))] *= 0.5 * (len(counts) <= _HALVINGS)
    return counts[0] if counts else 0
