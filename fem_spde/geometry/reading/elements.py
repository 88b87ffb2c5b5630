"""Elements and groups as a mesh file has them, before they are split into simplices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..simplices import row_keys

HIGHER_ORDER = (
    "the cells are of a higher order. Only their corners are used, so curved edges become "
    "straight. degree=2 can follow those of second-order triangles, quadrilaterals and tetrahedra"
)
_OF_TRIANGLE, _OF_QUADRILATERAL = [(0, 1), (1, 2), (2, 0)], [(0, 1), (1, 2), (2, 3), (3, 0)]
# The edges whose middles follow the corners, by an element's dimension, corners and nodes. This is
# the order of VTK, XDMF, Abaqus and Medit.
_EDGES = {
    (2, 3, 6): _OF_TRIANGLE,
    (2, 3, 7): _OF_TRIANGLE,
    (2, 4, 8): _OF_QUADRILATERAL,
    (2, 4, 9): _OF_QUADRILATERAL,
    (3, 4, 10): [*_OF_TRIANGLE, (0, 3), (1, 3), (2, 3)],
}

Label = tuple[int, int, str]  # the dimension, number and name of a group


class Block(NamedTuple):
    """Elements of one shape. A row of ``corners`` lists one's points in gmsh's and VTK's order."""

    dim: int
    corners: np.ndarray


@dataclass
class Elements:
    """The content of a mesh file, as every reader returns it.

    Attributes:
        points: The nodes' coordinates, with a row for each.
        blocks: All elements. The domain consists of those of the highest dimension.
        groups: The elements of each physical group.
        warnings: Messages for the user, which are issued once the mesh is made.
        node_sets: By number and name, the nodes of groups that may mean facets or points.
        is_periodic: Whether the file ties some walls to others.
        has_construction_lines: Whether elements off the domain are usual, as they are for gmsh.
        middles: Tables of edges with a node in between. A row has the two ends and that node.
        is_from_geometry: Whether those come from a script's geometry, and not from a mesh file.
    """

    points: np.ndarray
    blocks: list[Block]
    groups: dict[Label, list[Block]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    node_sets: dict[tuple[int, str], np.ndarray] = field(default_factory=dict)
    is_periodic: bool = False
    has_construction_lines: bool = False
    middles: list[np.ndarray] = field(default_factory=list)
    is_from_geometry: bool = False

    def add(self, block: Block, tags: dict[str, np.ndarray]) -> None:
        """Add a block, and put its elements into groups by their ``tags``.

        ``tags`` maps a name to an integer for each element. Each distinct integer makes a group.
        """
        if not len(block.corners):
            return
        if block.corners.min() < 0 or block.corners.max() >= len(self.points):
            raise InputError(
                f"a cell refers to a point that is not among the {len(self.points)} in the file"
            )
        self.blocks.append(block)
        for name, values in tags.items():
            for number, rows in rows_by_value(values):
                members = Block(block.dim, block.corners[rows])
                self.groups.setdefault((block.dim, number, name), []).append(members)

    def add_middles(self, block: Block, others: np.ndarray | None) -> None:
        """Note the ``others`` of a block's nodes, after its corners. None is for an unknown order.

        Those that cannot bend the cells give a warning.
        """
        if block.dim < 2 or not len(block.corners):
            return
        corners = block.corners.shape[1]
        edges = (
            None if others is None else _EDGES.get((block.dim, corners, corners + others.shape[1]))
        )
        if edges is None or others is None or others.min() < 0 or others.max() >= len(self.points):
            self.warn(HIGHER_ORDER)
        else:
            rows = np.dstack([block.corners[:, edges], others[:, : len(edges)]])
            self.middles.append(rows.reshape(-1, 3))

    def warn(self, *messages: str) -> None:
        """Note warnings for the user. One that is already there is not repeated."""
        self.warnings = list(dict.fromkeys([*self.warnings, *messages]))


def renamed(kind: str, name: str, new_name: str) -> str:
    """The warning for a set that is renamed, since another group has its name and dimension."""
    return (
        f"its {kind} {name!r} differs from another group of that name, which the name stands "
        f"for. The {kind} is called {new_name!r} here"
    )


def rows_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct value, with the positions where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts)[1:], strict=True)


def without_repeats(blocks: list[Block]) -> list[Block]:
    """The blocks merged by shape. An element that several have is kept only from the first."""
    merged = []
    for dim, size in sorted({(block.dim, block.corners.shape[1]) for block in blocks}):
        alike = [b.corners for b in blocks if (b.dim, b.corners.shape[1]) == (dim, size)]
        corners = np.concatenate(alike)
        origin = np.arange(len(alike)).repeat([len(rows) for rows in alike])
        keys = row_keys(np.sort(corners, axis=1))
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        merged.append(Block(dim, corners[origin == origin[first[same]]]))
    return merged


def joined(pieces: Sequence[Elements]) -> Elements:
    """One mesh from the pieces that a parallel program wrote, each with points of its own.

    Equal points of different pieces become one, and so do the cells that several pieces have.
    Equal points within a piece stay apart, since they may be the two sides of a slit.
    """
    if len(pieces) == 1:
        return pieces[0]
    points = np.vstack([np.pad(p.points, ((0, 0), (0, 3 - p.points.shape[1]))) for p in pieces])
    starts = np.cumsum([len(piece.points) for piece in pieces])[:-1]
    places = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()  # turns −0.0 into 0.0
    copies = np.concatenate([_earlier_copies(own) for own in np.split(places, starts)])
    keys = row_keys(np.column_stack([places, copies]))
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    whole = Elements(points, blocks=[])
    for piece, numbers in zip(pieces, np.split(first[same], starts), strict=True):
        whole.blocks += [Block(dim, numbers[corners]) for dim, corners in piece.blocks]
        for label, blocks in piece.groups.items():
            renumbered = [Block(dim, numbers[corners]) for dim, corners in blocks]
            whole.groups.setdefault(label, []).extend(renumbered)
        for key, nodes in piece.node_sets.items():
            whole.node_sets[key] = np.union1d(whole.node_sets.get(key, nodes[:0]), numbers[nodes])
        whole.middles += [numbers[table] for table in piece.middles]
        whole.warn(*piece.warnings)
    whole.blocks = without_repeats(whole.blocks)
    whole.groups = {label: without_repeats(blocks) for label, blocks in whole.groups.items()}
    return whole


def _earlier_copies(values: np.ndarray) -> np.ndarray:
    """For each value, how often it has occurred before."""
    order = np.argsort(values, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return counts
