"""Periodic boundaries: the facets that a shift maps onto each other, which are called twins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import InputError
from .mesh import Mesh
from .outline import Outline
from .search.nearby import within_reach
from .simplices import positions_among

_ACROSS = 1e-3  # the least cosine between a wall's normal and a shift that crosses the wall


class Unmatched(InputError):
    """Two walls are a shift apart, but they are meshed differently."""


@dataclass(frozen=True, eq=False)
class Twins:
    """Pairs of boundary facets, in which the second is the first plus a shift.

    Attributes:
        facets: Indices into ``Mesh.boundary_facets``, of shape (2, pairs).
        vertices: The facets' vertices in matching order, of shape (2, pairs, d).
    """

    facets: np.ndarray
    vertices: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, shift: np.ndarray) -> "Twins":
        """All twins of a mesh. Raises ``Unmatched`` if a facet on a periodic wall has none."""
        wall, vertices = mesh._outline, np.unique(mesh.boundary_facets)
        # The tolerance stays well below a facet's size, so that no neighbour passes for a twin.
        blur = min(wall.blur, wall.diameters.min() / 10) if mesh.dim > 1 else wall.blur
        distances, nearest = KDTree(mesh.points[vertices]).query(wall.corners + shift)
        images = positions_among(vertices[nearest], wall.facets)
        is_first = (distances <= blur).all(axis=1) & (images >= 0)
        is_first &= np.einsum("fd,fd->f", wall.normals, wall.normals[images]) < 0
        facets = np.array([np.flatnonzero(is_first), images[is_first]])
        for direction, matched in zip((shift, -shift), facets, strict=True):
            _require_all_matched(wall, direction, matched)
        if not facets.size:
            raise InputError(
                f"Periodic({tuple(shift.tolist())}) takes no part of the boundary to another. The "
                f"domain spans {tuple(np.ptp(mesh.points, axis=0).tolist())}: give the exact shift "
                "from one wall to the opposite one."
            )
        return cls(facets, np.array([wall.facets[is_first], vertices[nearest[is_first]]]))


def _require_all_matched(wall: Outline, shift: np.ndarray, matched: np.ndarray) -> None:
    """Raise ``Unmatched`` if the shift takes a facet that is not ``matched`` to a facing wall."""
    cosines = wall.normals @ shift / np.linalg.norm(shift)
    skipped = np.append(matched, np.flatnonzero(cosines > -_ACROSS))
    centres = np.delete(wall.corners, skipped, axis=0).mean(axis=1)
    is_target = cosines >= _ACROSS
    if not (len(centres) and is_target.any()):
        return
    lands = within_reach(centres + shift, wall.corners[is_target], wall.reach()[is_target])
    if lands.any():
        place = centres[lands.argmax()]
        raise Unmatched(
            f"the mesh is not periodic: the boundary facet at x = {place.tolist()} has no twin at "
            f"x = {(place + shift).tolist()}. Mesh both walls alike (in gmsh: Periodic Curve or "
            "Periodic Surface)."
        )


def with_twins(mesh: Mesh, shifts: Sequence[np.ndarray]) -> Mesh:
    """A mesh that is periodic under all the shifts.

    That is ``mesh`` itself if its walls match. Otherwise a Polygon or a Polyhedron is meshed again
    with matching walls, and any other mesh raises ``Unmatched``.
    """
    try:
        for shift in shifts:
            Twins.of(mesh, shift)
    except Unmatched:
        if mesh._origin.polytope is None:
            raise
        polytope, h = mesh._origin.polytope
        return polytope._periodic_mesh(h, shifts)
    return mesh


def leaders(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of ``count`` vertices, the lowest one that a chain of ``pairs`` ties it to.

    ``pairs`` has the shape (2, k). A vertex in no pair is its own leader.
    """
    links = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]
