"""Fast location of many points in one mesh, by walking from cell to cell.

The points of a quadrature rule come in runs that share a cell, so each first tries the cell of the
one before. The others walk from a cell nearby, across the facet that they lie furthest beyond. Only
a point whose walk meets a wall needs a search tree. The walk itself is in ``walk.c``.
"""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ...jit import Kernel, agrees
from ..simplices import Simplices, facets_of, matched, row_keys
from .boxes import Boxes, bounding_boxes
from .nearby import ROUNDING, find_cells, rounding_margins

_DECLARATIONS = """
typedef struct { int dim; const double *frames; const int64_t *neighbours; } Cells;
void walk(Cells mesh, ptrdiff_t count, const double *x, int64_t *cells);
void barycentric(Cells mesh, ptrdiff_t count, const double *x, const int64_t *cells, double *rows);
"""
_REMEMBERED = 3  # sets of points: the standard rule's, a finer rule's, and those of a scan
# Unless the cells are very unequal, a point's own is among so many with the nearest centres.
_NEAREST = 24


def _neighbours(cells: np.ndarray) -> np.ndarray:
    """The cell across the facet opposite each corner, or −1, flat in the order of ``cells``."""
    first, second = matched(row_keys(np.sort(facets_of(cells), axis=1)))
    neighbours = np.full(cells.size, -1, np.int64)
    neighbours[first], neighbours[second] = second // cells.shape[1], first // cells.shape[1]
    return neighbours


class CellFinder:
    """Locates points x of shape (d, n) in the mesh of the given ``points`` and ``cells``."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        corners = points[cells]
        self.simplices = Simplices(corners)
        slopes = self.simplices.gradients[:, :, 1:].transpose(0, 2, 1)
        self._frames = np.ascontiguousarray(np.hstack([corners[:, :1], slopes]))
        self._neighbours, self._centres = _neighbours(cells), corners.mean(axis=1)
        # A grid of about one box for every other cell, each with a cell that lies in it.
        self._lowest, extent = points.min(axis=0), np.ptp(points, axis=0)
        side = np.exp(np.log(extent).mean()) * (2 / len(cells)) ** (1 / len(extent))
        self._shape = np.ceil(extent / side).astype(int).clip(max=len(cells))
        self._scale = self._shape / extent
        self._starts = np.full(self._shape.prod(), -1, np.int64)
        self._starts[self._grid_box(self._centres.T)] = np.arange(len(cells))
        self._latest: list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]] = []

    def _grid_box(self, x: np.ndarray) -> np.ndarray:
        """The flat index of the grid's box that holds each point, or is nearest to it."""
        indices = ((x - self._lowest[:, None]) * self._scale[:, None]).astype(int)
        return np.ravel_multi_index(tuple(indices), self._shape, mode="clip")

    def _call(self, function: str, x: np.ndarray, cells: np.ndarray, *rows: np.ndarray) -> None:
        """Call a function of ``walk.c``, which writes its result into ``cells`` or ``rows``."""
        x, pointer = np.ascontiguousarray(x, float), _KERNEL.pointer
        mesh = len(x), pointer(self._frames), pointer(self._neighbours)
        getattr(_KERNEL.lib, function)(mesh, len(cells), *map(pointer, (x, cells, *rows)))

    def weights(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The barycentric coordinates, of shape (d + 1, n), of points moved onto their cells."""
        rows = np.empty((len(x) + 1, len(cells)))
        self._call("barycentric", x, np.ascontiguousarray(cells, np.int64), rows)
        return rows

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and the indices of the points outside, which get a cell nearby."""
        for known, found in self._latest:
            if np.array_equal(known[:, :8], x[:, :8]) and np.array_equal(known, x):
                return found
        self._latest = [(x.copy(), self._search(x)), *self._latest[: _REMEMBERED - 1]]
        return self._latest[0][1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._centres, balanced_tree=False)

    @cached_property
    def _bounds(self) -> Boxes:
        corners = self.simplices.corners
        return bounding_boxes(corners, rounding_margins(corners))

    def _search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Walk from the grid, then from the nearest centre, and search for the points left."""
        cells = self._starts[self._grid_box(x)]
        self._call("walk", x, cells)
        if len(missing := np.flatnonzero(cells < 0)):
            nearest = self._tree.query(x[:, missing].T)[1].astype(np.int64)
            self._call("walk", x[:, missing], nearest)
            cells[missing] = nearest
            missing = missing[nearest < 0]
        if not len(missing):
            return cells, missing
        points, count = x[:, missing].T, min(_NEAREST, len(self._centres))
        candidates = self._tree.query(points, count)[1].reshape(len(points), count)
        depths = self.simplices.barycentric(
            candidates.ravel(), points.repeat(count, axis=0)[:, None]
        )
        depths = depths.min(axis=2).reshape(candidates.shape)
        cells[missing] = candidates[np.arange(len(candidates)), depths.argmax(axis=1)]
        missing = missing[depths.max(axis=1) < -ROUNDING]
        found = self._search_all_cells(x[:, missing])
        cells[missing[found >= 0]] = found[found >= 0]
        return cells, missing[found < 0]

    def _search_all_cells(self, x: np.ndarray) -> np.ndarray:
        """A cell that holds each point, or −1, from all the cells whose boxes reach the points."""
        if x.size:
            lower, upper = self._bounds
            low, high = x.min(axis=1), x.max(axis=1)
            near = np.flatnonzero(((high >= lower.T) & (low <= upper.T)).all(axis=1))
            if len(near):
                found = find_cells(Simplices(self.simplices.corners[near]), x.T)
                return np.where(found < 0, -1, near[found])
        return np.full(x.shape[1], -1)


def _kernel_is_right() -> bool:
    """Whether the compiled code locates some known points in two simplices that share a facet."""
    for dim in 1, 2, 3:
        points = np.vstack([np.zeros(dim), np.eye(dim), np.full(dim, 1.7)])
        cells, wanted = np.array([range(dim + 1), range(1, dim + 2)]), np.array([1, 0, 0, 1])
        weights = 1.5 + np.sin(np.arange(4.0 * (dim + 1))).reshape(dim + 1, 4)
        weights /= weights.sum(axis=0)
        x = np.einsum("kn,nkd->dn", weights, points[cells[wanted]])
        finder = CellFinder(points, cells)
        found = 1 - wanted  # each walk starts in the wrong cell
        finder._call("walk", x, found)
        if (found != wanted).any() or not agrees(finder.weights(found, x), weights):
            return False
    return True


_KERNEL = Kernel(Path(__file__).with_name("walk.c"), _DECLARATIONS, _kernel_is_right)
