"""A mesh's boundary, and how far a curved wall may lie from the facets that are its chords."""

import numpy as np

from ..errors import InputError
from .search.nearby import within_reach
from .simplices import Simplices, diameters, facets_of, matched, resolution, row_keys, unmatched

# Angles between the normals of neighbouring facets, in radians.
_FLAT = 1e-3  # rounded coordinates bend a flat wall by up to this
_GENTLE = 0.95  # gmsh gives a circle seven facets or more, so they turn by 51° at most
_CORNER = 1.48  # from 85° on, it is surely a corner
_FILE_PRECISION = 1e-6  # relative: a file may keep as few as six digits


class Outline:
    """The boundary facets, in the order of ``Mesh.boundary_facets``.

    Attributes:
        facets: The vertices of each facet, of shape (facets, d).
        corners: The coordinates of those vertices, of shape (facets, d, d).
        diameters: The longest edge of each facet.
        normals: Outward and of unit length, of shape (facets, d).
        bends: The angle to each neighbour, of shape (facets, d), or zero at a corner.
        blur: How far rounding to six digits moves a point.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        dim = points.shape[1]
        cells = np.sort(cells, axis=1)
        facets = facets_of(cells)
        boundary = unmatched(row_keys(facets))
        owners, opposite = np.divmod(boundary, dim + 1)
        inward = Simplices(points[cells[owners]]).gradients[np.arange(len(owners)), :, opposite]
        self.facets = facets[boundary]
        self.normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        self.corners = points[self.facets]
        self.diameters = diameters(self.corners)
        self.blur = _FILE_PRECISION * np.ptp(points, axis=0).max() + resolution(points)
        self._angles = np.zeros(self.facets.shape)
        if dim > 1:
            pairs = matched(row_keys(facets_of(self.facets)))
            chords = np.linalg.norm(np.subtract(*self.normals[pairs // dim]), axis=1)
            self._angles.flat[pairs.ravel()] = np.tile(2 * np.arcsin(chords.clip(max=2) / 2), 2)
        self.bends = np.where(self._angles < _CORNER, self._angles, 0.0)

    @property
    def turns(self) -> np.ndarray:
        """The angle by which the wall turns along each facet, or zero where it is straight."""
        gentle = np.where(self.bends < _GENTLE, self.bends, 0.0).max(axis=1)
        return np.where((self.bends > _FLAT).all(axis=1), self.bends.max(axis=1), gentle)

    def reach(self, spacing: float = 0.0) -> np.ndarray:
        """How far from each facet the true wall may lie, or a chord of it of length ``spacing``.

        For a circle that is an eighth of the turn times the facet's length, and for a sphere up to
        a third. A sharp angle next to a gentle one may be a tip that the mesh has cut off.
        """
        turns, sharpest = self.turns, self._angles.max(axis=1).clip(max=1)
        own = self.diameters * np.where(turns > _FLAT, sharpest, turns)
        curvatures = np.divide(turns, self.diameters, out=0 * turns, where=turns > 0)
        return np.maximum(own, spacing * np.minimum(spacing * curvatures, 1)) / 2 + self.blur

    def is_near(self, points: np.ndarray, spacing: float = 0.0) -> np.ndarray:
        """Whether each point, of shape (n, d), lies within ``reach(spacing)`` of some facet."""
        return within_reach(points, self.corners, self.reach(spacing))

    def require_near(self, outside: np.ndarray, spacing: float, subject: str) -> None:
        """Refuse data on this mesh unless the points ``outside`` it are all near its boundary."""
        if not (is_near := self.is_near(outside, spacing)).all():
            raise InputError(
                f"{subject} whose mesh does not cover the domain: "
                f"x = {outside[is_near.argmin()].tolist()} is outside it"
            )
