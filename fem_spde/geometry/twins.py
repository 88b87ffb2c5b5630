"""The parts of a mesh's boundary that a shift takes onto each other."""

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
    """Two walls are a shift apart, but their facets are not."""


@dataclass(frozen=True, eq=False)
class Twins:
    """Pairs of boundary ``facets``, of shape (2, k), and their ``vertices``, of shape (2, k, d)."""

    facets: np.ndarray
    vertices: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, shift: np.ndarray) -> "Twins":
        """All those of a mesh. The second of each pair is the first plus ``shift``."""
        wall, vertices = mesh._outline, np.unique(mesh.boundary_facets)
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
    cosines = wall.normals @ shift / np.linalg.norm(shift)
    centres = np.delete(wall.corners, np.append(matched, np.flatnonzero(cosines > -_ACROSS)), 0)
    centres, faces_it = centres.mean(axis=1), cosines >= _ACROSS
    if not (len(centres) and faces_it.any()):
        return
    if (
        lands := within_reach(centres + shift, wall.corners[faces_it], wall.reach()[faces_it])
    ).any():
        place = centres[lands.argmax()]
        raise Unmatched(
            f"the mesh is not periodic: the boundary facet at x = {place.tolist()} has no twin at "
            f"x = {(place + shift).tolist()}. Mesh both walls alike (in gmsh: Periodic Curve or "
            "Periodic Surface)."
        )


def with_twins(mesh: Mesh, shifts: Sequence[np.ndarray]) -> Mesh:
    """The mesh, or if it is of one of our polytopes and does not match, another one that does."""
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
    """For each of ``count`` vertices, the first of those that some pairs tie it to."""
    links = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]
