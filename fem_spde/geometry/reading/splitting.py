"""The conforming split of a file's elements into simplices."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...linalg.sparse import csr
from ..frame import widest_axes
from ..simplices import coordinates, facets_of, positions_among, row_keys, signed_volumes, unmatched
from .elements import Block, Elements, Label, renamed

# The faces of a pyramid, a prism and a hexahedron, all turning the same way, by number of corners.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(2, 1, 0), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(3, 2, 1, 0), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_NEGLIGIBLE_SHARE = 1e-3  # of an element's volume: a part's share counts as zero up to this


def split(elements: Elements) -> tuple[np.ndarray, np.ndarray, dict[Label, np.ndarray]]:
    """The points, the cells' vertices, and the vertices of each group's simplices.

    Each quadrilateral face is cut through its lowest-numbered corner, so the two cells that share
    it, and any group that holds it, agree. An element may repeat a corner, as a triangle does that
    is written as a quadrilateral.
    """
    points = coordinates("the nodes", elements.points)
    dim = max((block.dim for block in elements.blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells: no line, surface or volume elements")
    points = np.pad(points, ((0, 0), (0, max(0, dim - points.shape[1]))))
    centres: dict[tuple[int, ...], int] = {}

    def simplices(block: Block) -> np.ndarray:
        if block.dim < dim:
            return _split_lower(block)
        if block.corners.shape[1] == dim + 1:
            return block.corners
        if dim == 3:
            return _split_solids(points, block.corners, centres)
        return _split_plane_quadrilaterals(points, block.corners)

    cells = np.concatenate([simplices(block) for block in elements.blocks if block.dim == dim])
    groups = {
        label: np.concatenate([simplices(block) for block in blocks])
        for label, blocks in sorted(elements.groups.items())
    }
    if elements.node_sets:
        cells_of_node = incidence(cells, len(points) + len(centres)).T.tocsr()
        by_name = {(dim, name): members for (dim, _, name), members in groups.items()}
        for (number, name), nodes in elements.node_sets.items():
            spanned = _spanned(cells[np.unique(cells_of_node[nodes].indices)], nodes)
            namesake = by_name.get((spanned.shape[1] - 1, name))
            if namesake is not None and (positions_among(spanned, namesake) < 0).any():
                elements.warn(renamed("node set", name, new_name=f"nodes of {name}"))
                name = f"nodes of {name}"
            groups[spanned.shape[1] - 1, number, name] = spanned
    added = [points[list(corners)].mean(axis=0) for corners in centres]
    return np.vstack([points, *added]), cells, groups


def unattached(elements: Elements, cells: np.ndarray) -> list[np.ndarray]:
    """The file's lines and surfaces that are no edges or facets of the cells, by dimension."""
    found = []
    for dim in range(1, cells.shape[1] - 1):
        if parts := [_split_lower(block) for block in elements.blocks if block.dim == dim]:
            own = np.concatenate(parts)
            near = cells[np.isin(cells, own).sum(axis=1) > dim]
            sides = near[:, list(combinations(range(cells.shape[1]), dim + 1))].reshape(-1, dim + 1)
            found.append(own[positions_among(own, sides) < 0])
    return [simplices for simplices in found if len(simplices)]


def incidence(corners: np.ndarray, points: int) -> sp.csr_array:
    """The matrix with a row for each element, and a one in the column of each of its corners."""
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    return csr((np.ones(corners.size), corners.ravel(), starts), (len(corners), points))


def _has_distinct_corners(simplices: np.ndarray) -> np.ndarray:
    return np.diff(np.sort(simplices, axis=-1), axis=-1).all(axis=-1)


def _without_collapsed(parts: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
    """The ``wanted`` simplices of each cell, except those that repeat a corner.

    A cell that has no others is flat. It keeps them all, so that the mesh's checks refuse it.
    """
    kept = wanted & _has_distinct_corners(parts)
    return parts[kept | ~kept.any(axis=1, keepdims=True)]


def _split_lower(block: Block) -> np.ndarray:
    """The simplices of points, lines or faces. A face that has collapsed to an edge has none."""
    corners = block.corners
    parts = _halves(corners).reshape(-1, 3) if corners.shape[1] == 4 else corners
    return parts[_has_distinct_corners(parts)]


def _spanned(cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The simplices that a node set stands for.

    They are the boundary facets that consist of its nodes if these use them all, or else such inner
    facets, or else the single points. ``cells`` must include all that touch the nodes.
    """
    is_in = np.isin(cells, nodes)
    facets = facets_of(np.sort(cells[is_in.sum(axis=1) >= cells.shape[1] - 1], axis=1))
    facets = facets[np.isin(facets, nodes).all(axis=1)]
    used = np.unique(cells[is_in])
    inner = facets[:0] if is_in.all(axis=1).any() else np.unique(facets, axis=0)
    for found in (facets[unmatched(row_keys(facets))], inner) if len(facets) else ():
        if len(np.unique(found)) == len(used):
            return found
    return nodes[:, None]


def _halves(quadrilaterals: np.ndarray, shift: int = 0) -> np.ndarray:
    """Split quadrilaterals through the corner ``shift`` after the lowest, into shape (n, 2, 3)."""
    start = quadrilaterals.argmin(axis=1)[:, None] + shift
    rotated = np.take_along_axis(quadrilaterals, (start + np.arange(4)) % 4, axis=1)
    return rotated[:, [(0, 1, 2), (0, 2, 3)]]


def _shares(corners: np.ndarray) -> np.ndarray:
    """Each part's share of its element's volume, negative for a part that sticks out of it.

    ``corners`` has shape (elements, parts, d + 1, d).
    """
    volumes = signed_volumes(corners.reshape(-1, *corners.shape[2:])).reshape(corners.shape[:2])
    totals = volumes.sum(axis=1, keepdims=True)
    return np.divide(volumes, totals, out=np.zeros_like(volumes), where=totals != 0)


def _split_plane_quadrilaterals(points: np.ndarray, quadrilaterals: np.ndarray) -> np.ndarray:
    """Triangles for the quadrilaterals of a 2D mesh.

    No neighbour shares a diagonal, so each is cut along the one that halves it more evenly.
    """
    axes = widest_axes(points[quadrilaterals.ravel()], 2)
    usual, other = _halves(quadrilaterals), _halves(quadrilaterals, shift=1)
    least = [_shares(points[halves][..., axes]).min(axis=1) for halves in (usual, other)]
    return _without_collapsed(
        np.where((least[1] > least[0] + _NEGLIGIBLE_SHARE)[:, None, None], other, usual)
    )


def _split_solids(
    points: np.ndarray, solids: np.ndarray, centres: dict[tuple[int, ...], int]
) -> np.ndarray:
    """Join each solid's lowest corner to the triangles of its surface that do not touch it.

    Where a solid is so warped that this corner does not see them all, a new vertex at its centre
    takes the corner's place. ``centres`` numbers those vertices, by the corners they average.
    """
    faces = [solids[:, face] for face in _FACES[solids.shape[1]]]
    surface = np.hstack([_halves(f) if f.shape[1] == 4 else f[:, None] for f in faces])
    lowest = solids.min(axis=1)[:, None, None]
    cones = np.dstack([np.broadcast_to(lowest, (*surface.shape[:2], 1)), surface])
    kept = _has_distinct_corners(cones)
    for solid in np.flatnonzero(
        (kept & (_shares(points[cones][..., :3]) < _NEGLIGIBLE_SHARE)).any(axis=1)
    ):
        corners = tuple(sorted(set(solids[solid])))
        cones[solid, :, 0] = centres.setdefault(corners, len(points) + len(centres))
        kept[solid] = True
    return _without_collapsed(cones, kept)
