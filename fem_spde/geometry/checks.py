"""Whether simplices tile a domain: errors where they do not, warnings where the domain is odd."""

import math

import numpy as np

from ..errors import InputError
from .frame import Frame
from .outline import Outline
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

# Files round their coordinates, so cells that touch to within this share of their size touch.
_CONTACT = 1e-6
_FLAT = 1e-14  # of a cell's diameter: a smaller height is zero but for rounding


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
    owners = boundary // cells.shape[1]
    facet_corners = points[facets[boundary]]
    glued = _inspect_boundary(corners, facet_corners, owners)
    if not glued.any():
        return []
    return [
        f"cells touch without sharing their nodes near {_place(facet_corners[glued][0])} "
        f"(coincident or hanging nodes), so {glued.sum()} facets inside the domain count as "
        "boundary, and get a boundary condition. Unless a slit is meant, merge the nodes "
        "(in gmsh: Coherence or BooleanFragments; in Abaqus: Merge/Cut Instances)"
    ]


def check_unattached(corners: np.ndarray, frame: Frame, wall: Outline) -> list[str]:
    """A warning, in a list, if some lines or surfaces are no sides of cells, as a fin of shells.

    ``corners`` are in the file's coordinates. Simplices that lie on the wall are a copy of it, and
    cause no warning.
    """
    axes, centres = list(frame.axes), corners.mean(axis=1)
    heights = np.delete(centres - frame.origin[: centres.shape[1]], axes, axis=1)
    is_copy = wall.is_near(centres[:, axes]) & (np.abs(heights) <= wall.blur).all(axis=1)
    if is_copy.all():
        return []
    kind, sides = ("line", "edges") if corners.shape[1] == 2 else ("surface", "faces")
    return [
        f"some {kind} elements, as near {_place(corners[is_copy.argmin()])}, are no {sides} of "
        f"the {len(axes)}D cells. They are left out of the domain, and carry no heat or mass. If "
        f"they should, mesh that part in {len(axes)}D"
    ]


def _place(corners: np.ndarray) -> str:
    return f"({', '.join(f'{x:.9g}' for x in corners.mean(axis=0))})"


def _refuse_flat_cells(corners: np.ndarray, volumes: np.ndarray) -> None:
    dim = corners.shape[2]
    sizes = diameters(corners)
    least_height = _FLAT * sizes + resolution(corners)
    flat = math.factorial(dim) * np.abs(volumes) <= sizes ** (dim - 1) * least_height
    if flat.any():
        raise InputError(
            f"{flat.sum()} of the {len(flat)} cells have zero volume, "
            f"the first near {_place(corners[flat.argmax()])}"
        )


def _refuse_folds(corners: np.ndarray, volumes: np.ndarray, facet_keys: np.ndarray) -> None:
    """Refuse two cells on the same side of a facet, as in a folded mesh or a repeated cell."""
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
        # Cells that only touch share a layer about as thin as the margin. Ten times that overlaps.
        if (overlap := shared > 10 * smaller * (margins / least_heights)[facet]).any():
            raise InputError(f"cells overlap near {_place(facets[facet[overlap.argmax()]])}")
        glued[facet[near.hold(cell, centres[facet], margins[facet])]] = True
    return glued
