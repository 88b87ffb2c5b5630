"""A mesh's boundary, and how far the true wall may lie from it where its facets are chords."""

import numpy as np

from .search.nearby import within_reach
from .simplices import Simplices, diameters, facets_of, resolution, row_keys, unmatched

# The angle between neighbours. gmsh gives a circle seven facets or more, so they turn by 51° at
# most. From 85° on it is surely a corner. Rounded coordinates bend a flat wall by up to 1e-3.
_GENTLE, _CORNER, _FLAT = 0.95, 1.48, 1e-3


class Outline:
    """The boundary facets, in the order of ``Mesh.boundary_facets``.

    Attributes:
        normals: Outward, and of unit length.
        bends: The angle to each neighbour, of shape (facets, d), or zero at a corner.
        blur: How far rounding to six digits moves a point.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        cells, dim = np.sort(cells, axis=1), points.shape[1]
        facets = facets_of(cells)
        boundary = unmatched(row_keys(facets))
        owners, opposite = np.divmod(boundary, dim + 1)
        inward = Simplices(points[cells[owners]]).gradients[np.arange(len(owners)), :, opposite]
        self.facets, self.normals = facets[boundary], -inward / _lengths(inward)[:, None]
        self.corners = points[self.facets]
        self.diameters = diameters(self.corners)
        self.blur = 1e-6 * np.ptp(points, axis=0).max() + resolution(points)
        self._angles = np.zeros(self.facets.shape)
        if dim > 1:
            keys = row_keys(facets_of(self.facets))
            order = np.argsort(keys, kind="stable")
            shared = np.flatnonzero(np.diff(keys[order]) == 0)
            pairs = order[[shared, shared + 1]]
            chords = _lengths(np.subtract(*self.normals[pairs // dim]))
            self._angles.flat[pairs.ravel()] = np.tile(2 * np.arcsin(chords.clip(max=2) / 2), 2)
        self.bends = np.where(self._angles < _CORNER, self._angles, 0.0)

    @property
    def turns(self) -> np.ndarray:
        """By how much the wall turns along each facet. It is zero between straight neighbours."""
        gentle = np.where(self.bends < _GENTLE, self.bends, 0.0).max(axis=1)
        return np.where((self.bends > _FLAT).all(axis=1), self.bends.max(axis=1), gentle)

    def reach(self, spacing: float = 0.0) -> np.ndarray:
        """How far from each facet the true wall may lie, or another mesh's chord of some length.

        A circle is an eighth of the turn times the length away, and a sphere up to a third. A sharp
        angle beside a gentle one may be a tip that the mesh has cut off.
        """
        turns, sharpest = self.turns, self._angles.max(axis=1).clip(max=1)
        own = self.diameters * np.where(turns > _FLAT, sharpest, turns)
        curvatures = np.divide(turns, self.diameters, out=0 * turns, where=turns > 0)
        return np.maximum(own, spacing * np.minimum(spacing * curvatures, 1)) / 2 + self.blur

    def is_near(self, points: np.ndarray, spacing: float = 0.0) -> np.ndarray:
        """Whether each point may lie on the true wall, or in a mesh with cells of some size."""
        return within_reach(points, self.corners, self.reach(spacing))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)
