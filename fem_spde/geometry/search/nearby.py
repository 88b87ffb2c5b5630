"""The cell that holds a point, and a simplex of any dimension that is close to it."""

import numpy as np
from scipy.spatial import KDTree

from ..simplices import Simplices, diameters, resolution
from .boxes import bounding_boxes, meeting_pairs

_RUN = 8  # about the points of the standard rule in one cell
_REMEMBERED = 3  # sets of points: the standard rule's, a finer rule's, and those of a scan


def find_cells(simplices: Simplices, points: np.ndarray) -> np.ndarray:
    """A cell that holds each point, or -1."""
    corners = simplices.corners
    margins = 1e-12 * diameters(corners) + resolution(corners)
    cells = np.full(len(points), -1)
    depths = np.full(len(points), -np.inf)
    for i, j in meeting_pairs(bounding_boxes(points[:, None]), bounding_boxes(corners, margins)):
        held = simplices.hold(j, points[i], margins[j])
        i, j = i[held], j[held]
        # Within the margins several cells hold a point. The one it is deepest in is right.
        depth = simplices.barycentric(j, points[i, None]).min(axis=(1, 2))
        np.maximum.at(depths, i, depth)
        deepest = depth == depths[i]
        cells[i[deepest]] = j[deepest]
    return cells


def clamped_weights(simplices: Simplices, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of the points, moved onto their cells if they are outside."""
    weights = simplices.barycentric(cells, points[:, None])[:, 0].clip(min=0)
    return weights / weights.sum(axis=1, keepdims=True)


def within_reach(points: np.ndarray, corners: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each point is close to any of some facets, each of which has a reach of its own."""
    is_close = np.zeros(len(points), dtype=bool)
    for i, j in meeting_pairs(bounding_boxes(points[:, None]), bounding_boxes(corners, reach)):
        offsets, edges = points[i] - corners[j, 0], corners[j, 1:] - corners[j, :1]
        if edges.size:
            along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offsets[..., None])
            along = along.clip(min=0)
            offsets -= (along / np.maximum(along.sum(axis=1, keepdims=True), 1) * edges).sum(axis=1)
        is_close[i[np.linalg.norm(offsets, axis=1) <= reach[j]]] = True
    return is_close


class CellFinder:
    """Finds many points again and again, by trying the cells with the nearest centres first."""

    def __init__(self, corners: np.ndarray) -> None:
        self.simplices, self._centres = Simplices(corners), KDTree(corners.mean(axis=1))
        self._origins = np.ascontiguousarray(corners[:, 0].T)
        self._slopes = np.ascontiguousarray(self.simplices.gradients[:, :, 1:].transpose(1, 2, 0))
        self._latest: list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]] = []

    def weights(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The barycentric coordinates, of shape (d + 1, points)."""
        weights = np.zeros((points.shape[1] + 1, len(cells)))
        for origin, slopes, x in zip(self._origins, self._slopes, points.T, strict=True):
            weights[1:] += slopes.take(cells, axis=1) * (x - origin.take(cells))
        weights[0] = 1 - weights.sum(axis=0)
        return weights

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A cell that holds each point, or else a close one, and the points that none holds."""
        for known, found in self._latest:
            if np.array_equal(known, points):
                return found
        self._latest = [(points.copy(), self._search(points)), *self._latest[: _REMEMBERED - 1]]
        return self._latest[0][1]

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, missing = np.zeros(len(points), dtype=int), np.arange(len(points))
        if len(points) > _RUN**2:  # the points of a rule come in runs that share a cell
            guesses = self._search(points[::_RUN])[0]
            cells = guesses.repeat(_RUN)[: len(points)]
            missing = missing[self.weights(cells, points).min(axis=0) < -1e-12]
            cells[missing] = guesses[np.minimum(missing // _RUN + 1, len(guesses) - 1)]
            missing = missing[self.weights(cells[missing], points[missing]).min(axis=0) < -1e-12]
        for count in np.minimum([1, 4, 24], self._centres.n):
            tried = self._centres.query(points[missing], count)[1].reshape(len(missing), count)
            weights = self.weights(tried.ravel(), points[missing.repeat(count)])
            depths = weights.min(axis=0).reshape(tried.shape)
            cells[missing] = tried[np.arange(len(tried)), depths.argmax(axis=1)]
            if not len(missing := missing[depths.max(axis=1) < -1e-12]):
                return cells, missing
        found = find_cells(self.simplices, points[missing])
        cells[missing[found >= 0]] = found[found >= 0]
        return cells, missing[found < 0]
