"""Whether simplices tile a domain: errors where they do not, warnings where the domain is odd."""

import math

import numpy as np
from scipy.spatial import ConvexHull

from ..errors import InputError
from .search.boxes import bounding_boxes, meeting_pairs
from .search.clipping import intersect
from .simplices import (
    Simplices,
    diameters,
    facets_of,
    resolution,
    row_keys,
    signed_volumes,
    unmatched,
)

NOT_CONVEX = (
    "the domain is not convex or has holes, so the paper's convergence rates may not hold; "
    "the error decays more slowly near re-entrant corners"
)

# Files round their coordinates, so cells that touch to within this share of their size touch.
_CONTACT = 1e-6

# How far a facet may lie inside the convex hull, as a share of its diameter. In 3D the triangles
# on a convex curved surface fold inwards a little. In 2D only rounding has to be allowed for.
_DENT = {2: 0.01, 3: 0.2}


def check_tiling(points: np.ndarray, cells: np.ndarray) -> list[str]:
    """Refuse flat and overlapping cells, and return the warnings that the domain deserves."""
    cells = np.sort(cells, axis=1)
    corners = points[cells]
    volumes = signed_volumes(corners)
    _refuse_flat_cells(corners, volumes)

    facets = facets_of(cells)
    keys = row_keys(facets)
    _refuse_folds(corners, volumes, keys)

    boundary = unmatched(keys)
    owners, opposite = np.divmod(boundary, cells.shape[1])
    facet_corners = points[facets[boundary]]
    glued = _inspect_boundary(corners, facet_corners, owners)

    warnings = []
    if glued.any():
        warnings.append(
            f"cells touch without sharing their nodes near {_place(facet_corners[glued][0])} "
            f"(coincident or hanging nodes), so {glued.sum()} facets inside the domain count as "
            "boundary, where the solution is zero. Unless a slit is meant, merge the nodes "
            "(in gmsh: Coherence or BooleanFragments)"
        )
    outward = -Simplices(corners[owners]).gradients[np.arange(len(owners)), :, opposite]
    if not _is_convex(facet_corners[~glued], outward[~glued]):
        warnings.append(NOT_CONVEX)
    return warnings


def _place(corners: np.ndarray) -> str:
    return f"({', '.join(f'{x:.9g}' for x in corners.mean(axis=0))})"


def _refuse_flat_cells(corners: np.ndarray, volumes: np.ndarray) -> None:
    dim = corners.shape[2]
    sizes = diameters(corners)
    least_height = 1e-14 * sizes + resolution(corners)
    flat = math.factorial(dim) * np.abs(volumes) <= sizes ** (dim - 1) * least_height
    if flat.any():
        raise InputError(
            f"{flat.sum()} of the {len(flat)} cells have zero volume, "
            f"the first near {_place(corners[flat.argmax()])}"
        )


def _refuse_folds(corners: np.ndarray, volumes: np.ndarray, facet_keys: np.ndarray) -> None:
    """A facet has room for one cell on each of its sides."""
    size = corners.shape[1]
    sides = (volumes[:, None] > 0) ^ (np.arange(size) % 2 == 1)
    places = 2 * facet_keys + sides.ravel()
    ordered = np.sort(places)
    if len(taken_twice := ordered[1:][np.diff(ordered) == 0]):
        cell = np.argmax(places == taken_twice[0]) // size
        raise InputError(
            f"cells overlap near {_place(corners[cell])}: a cell is repeated or the mesh is folded"
        )


def _inspect_boundary(corners: np.ndarray, facets: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Refuse cells that overlap, and return which boundary facets lie against another cell.

    Without folds, the number of cells over a point changes only across boundary facets. So if any
    cells overlap, then the owner of a boundary facet overlaps a cell which meets that facet.
    """
    owning = Simplices(corners[owners])
    blur = resolution(owning.corners)
    least_heights = 1 / np.linalg.norm(owning.gradients, axis=1).max(axis=1)
    margins = _CONTACT * least_heights + blur
    centres = facets.mean(axis=1)
    glued = np.zeros(len(facets), dtype=bool)
    for cell, facet in meeting_pairs(bounding_boxes(corners), bounding_boxes(facets, margins)):
        others = cell != owners[facet]
        cell, facet = cell[others], facet[others]
        distinct, cell = np.unique(cell, return_inverse=True)
        near = Simplices(corners[distinct])

        pieces = intersect(near, cell, owning, facet)
        shared = np.bincount(pieces.pair, pieces.volumes, len(cell))
        smaller = np.minimum(near.volumes[cell], owning.volumes[facet])
        if (overlap := shared > 10 * smaller * (margins / least_heights)[facet]).any():
            raise InputError(f"cells overlap near {_place(facets[facet[overlap.argmax()]])}")
        glued[facet[near.hold(cell, centres[facet], margins[facet])]] = True
    return glued


def _is_convex(facets: np.ndarray, outward: np.ndarray) -> bool:
    """Whether a short step outwards from every boundary facet leaves the convex hull."""
    dim = facets.shape[2]
    if dim == 1:
        return len(facets) <= 2
    facets = facets - facets[0, 0]
    steps = _DENT[dim] * diameters(facets) / np.linalg.norm(outward, axis=1)
    probes = facets.mean(axis=1) + steps[:, None] * outward
    hull = ConvexHull(np.unique(facets.reshape(-1, dim), axis=0))
    for planes in np.array_split(hull.equations, math.ceil(len(hull.equations) / 64)):
        probes = probes[(planes[:, :-1] @ probes.T + planes[:, -1:]).max(axis=0) < 0]
    return len(probes) == 0
