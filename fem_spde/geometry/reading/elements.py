"""Elements as files have them, and their conforming split into simplices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..frame import widest_axes
from ..simplices import coordinates, facets_of, row_keys, signed_volumes, unmatched

HIGHER_ORDER = (
    "the cells are of second or higher order. Only their corners are used, so curved edges "
    "become straight"
)

# The faces of a pyramid, a prism and a hexahedron, all turning the same way, by number of corners.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(2, 1, 0), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(3, 2, 1, 0), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}

Label = tuple[int, int, str]  # the dimension, number and name of a group


class Block(NamedTuple):
    """Elements of one shape. A row of ``corners`` lists one's points in gmsh's and VTK's order."""

    dim: int
    corners: np.ndarray


@dataclass
class Elements:
    """What a reader found. The domain consists of the ``blocks`` of the highest dimension.

    Attributes:
        node_sets: By number and name, the nodes of groups that may mean facets or points.
        is_periodic: Whether the file ties some walls to others.
    """

    points: np.ndarray
    blocks: list[Block]
    groups: dict[Label, list[Block]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    node_sets: dict[tuple[int, str], np.ndarray] = field(default_factory=dict)
    is_periodic: bool = False

    def add(self, block: Block, tags: dict[str, np.ndarray]) -> None:
        """Take in some elements, and a group for each value of their ``tags``."""
        if block.corners.min() < 0 or block.corners.max() >= len(self.points):
            raise InputError(
                f"a cell refers to a point that is not among the {len(self.points)} in the file"
            )
        self.blocks.append(block)
        for name, values in tags.items():
            for number, rows in rows_by_value(values):
                members = Block(block.dim, block.corners[rows])
                self.groups.setdefault((block.dim, number, name), []).append(members)


def rows_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct value, with the positions where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts)[1:], strict=True)


def split(elements: Elements) -> tuple[np.ndarray, np.ndarray, dict[Label, np.ndarray]]:
    """The points, the cells and the groups, all in simplices.

    Each quadrilateral face is cut through its lowest-numbered corner, so the two cells that share
    it, and any group that holds it, agree.
    """
    points = coordinates("the nodes", elements.points)
    dim = max((block.dim for block in elements.blocks), default=0)
    if dim == 0:
        raise InputError("it has no cells: no line, surface or volume elements")
    points = np.pad(points, ((0, 0), (0, max(0, dim - points.shape[1]))))
    centres: dict[tuple[int, ...], int] = {}

    def simplices(block: Block) -> np.ndarray:
        if block.corners.shape[1] == block.dim + 1:
            return block.corners
        if block.dim == 3:
            return _split_solids(points, block.corners, centres)
        if dim == 3:
            return _halves(block.corners).reshape(-1, 3)
        return _split_plane_quadrilaterals(points, block.corners)

    cells = np.concatenate([simplices(block) for block in elements.blocks if block.dim == dim])
    groups = {
        label: np.concatenate([simplices(block) for block in blocks])
        for label, blocks in sorted(elements.groups.items())
    }
    for (number, name), nodes in elements.node_sets.items():
        spanned = _spanned(cells, nodes)
        groups[spanned.shape[1] - 1, number, name] = spanned
    added = [points[list(corners)].mean(axis=0) for corners in centres]
    return np.vstack([points, *added]), cells, groups


def _spanned(cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The wall that consists of some nodes, or else the inner surface, or else the points."""
    is_in = np.isin(cells, nodes)
    facets = facets_of(np.sort(cells[is_in.sum(axis=1) >= cells.shape[1] - 1], axis=1))
    facets, used = facets[np.isin(facets, nodes).all(axis=1)], np.unique(cells[is_in])
    inner = facets[:0] if is_in.all(axis=1).any() else np.unique(facets, axis=0)
    for found in (facets[unmatched(row_keys(facets))], inner) if len(facets) else ():
        if len(np.unique(found)) == len(used):
            return found
    return nodes[:, None]


def _halves(quadrilaterals: np.ndarray, shift: int = 0) -> np.ndarray:
    """Two triangles each, cut through the corner that comes ``shift`` after the lowest."""
    start = quadrilaterals.argmin(axis=1)[:, None] + shift
    rotated = np.take_along_axis(quadrilaterals, (start + np.arange(4)) % 4, axis=1)
    return rotated[:, [(0, 1, 2), (0, 2, 3)]]


def _shares(points: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each part's share of its element's volume, negative for a part that sticks out of it."""
    count, parts_each, size = parts.shape
    corners = points[parts.reshape(-1, size), : size - 1]
    volumes = signed_volumes(corners).reshape(count, parts_each)
    totals = volumes.sum(axis=1, keepdims=True)
    return np.divide(volumes, totals, out=np.zeros_like(volumes), where=totals != 0)


def _split_plane_quadrilaterals(points: np.ndarray, quadrilaterals: np.ndarray) -> np.ndarray:
    """In 2D no neighbour sees the diagonal, so take the other one where it halves more evenly."""
    points = points[:, widest_axes(points[quadrilaterals.ravel()], 2)]
    usual, other = _halves(quadrilaterals), _halves(quadrilaterals, shift=1)
    better = _shares(points, other).min(axis=1) > _shares(points, usual).min(axis=1) + 1e-3
    return np.where(better[:, None, None], other, usual).reshape(-1, 3)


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
    kept = (surface != lowest).all(axis=2)
    for solid in np.flatnonzero((kept & (_shares(points, cones) < 1e-3)).any(axis=1)):
        corners = tuple(sorted(solids[solid]))
        cones[solid, :, 0] = centres.setdefault(corners, len(points) + len(centres))
        kept[solid] = True
    return cones[kept]
