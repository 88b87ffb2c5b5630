"""The points, the cells and the groups of one uniform grid."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....errors import InputError
from ..elements import Block
from ..text import numbers, whole
from .document import Documents, setting, shape_of

# The dimension and the number of corners of each shape. A name such as "triangle_6" adds nodes.
_SHAPES = {
    "polyvertex": (0, 1),
    "polyline": (1, 2),
    "edge": (1, 2),
    "triangle": (2, 3),
    "tri": (2, 3),
    "quadrilateral": (2, 4),
    "quad": (2, 4),
    "tetrahedron": (3, 4),
    "tet": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "hex": (3, 8),
}

# The shape and the number of nodes for each code in a "Mixed" topology. Zero means that the cell
# states its number.
_MIXED = {
    1: ("polyvertex", 0),
    2: ("polyline", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("edge", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}


class Cells(NamedTuple):
    """The cells of one shape in a grid, and their positions among all its cells.

    Cells of a higher order have ``others``, the nodes that follow their corners.
    """

    block: Block
    positions: np.ndarray
    others: np.ndarray | None = None


def _in_rows(values: np.ndarray, width: int, what: str) -> np.ndarray:
    """The values as a table. A table keeps its rows, and a flat list gets ``width`` in each."""
    if values.ndim > 1 and values.shape[-1] >= width:
        return values.reshape(-1, values.shape[-1])
    if values.size > max(values.shape) or values.size % width:
        raise InputError(f"its {what} needs rows of {width} numbers, not shape {values.shape}")
    return values.reshape(-1, width)


def points_of(documents: Documents, geometry: Element) -> np.ndarray:
    """The points of a Geometry, with a row for each."""
    kind = setting(geometry, "GeometryType", "Type", default="XYZ")
    if kind in ("x", "xy", "xyz"):
        points = _in_rows(
            documents.array(documents.item(geometry), "Geometry"), len(kind), "Geometry"
        )
    elif kind in ("x_y", "x_y_z"):
        axes = [
            documents.array(i, "Geometry").ravel() for i in documents.children(geometry, "DataItem")
        ]
        if len(axes) != len(kind.split("_")) or len(set(map(len, axes))) != 1:
            raise InputError("its Geometry is damaged: it needs equally long lists for all axes")
        points = np.column_stack(axes)
    else:
        raise InputError(
            f"its GeometryType is {kind.upper()}, but only listed points can be read. Save a "
            "structured grid in one of VTK's formats"
        )
    origin = numbers(geometry.get("Origin", "").split(), "the Origin of its Geometry")
    return points + np.pad(origin, (0, points.shape[1]))[: points.shape[1]]


def cells_of(documents: Documents, topology: Element) -> list[Cells]:
    """The cells of a Topology, whose points are counted from zero."""
    kind = setting(topology, "TopologyType", "Type")
    shape, _, suffix = kind.partition("_")
    if shape not in (*_SHAPES, "polygon", "mixed"):
        raise InputError(
            f"its TopologyType {kind!r} is not a known cell shape. Save a structured grid or "
            "polyhedra in one of VTK's formats"
        )
    offset, stated, order = (
        whole(numbers(topology.get(name, "").split(), f"its {name}"), f"its {name}")
        for name in ("BaseOffset", "NodesPerElement", "Order")
    )
    if (order != np.arange(len(order))).any():
        raise InputError("its Topology has an Order of its own for the nodes, which cannot be read")
    nodes = whole(documents.array(documents.item(topology), "Topology"), "its Topology")
    if shape == "mixed":
        parts = _mixed_cells(nodes.ravel())
    else:
        width = int(suffix) if suffix.isdigit() else _SHAPES.get(shape, (2, 3))[1]
        if shape.startswith("poly"):
            width = max(int(stated.sum()) or (nodes.shape[-1] if nodes.ndim > 1 else 0), width)
        if (nodes := _in_rows(nodes, width, "Topology")).shape[1] != width:
            raise InputError(f"its cells of type {kind} have {nodes.shape[1]} nodes, not {width}")
        parts = [(shape, nodes, np.arange(len(nodes)))]
    return [_cells(shape, nodes - offset.sum(), at) for shape, nodes, at in parts if len(at)]


def _cells(shape: str, nodes: np.ndarray, positions: np.ndarray) -> Cells:
    """The cells of one shape, from a row of nodes for each."""
    if shape == "polygon":
        if nodes.shape[1] not in (3, 4):
            raise InputError(
                f"its polygons with {nodes.shape[1]} corners cannot be read. Save them in one of "
                "VTK's formats, or as triangles"
            )
        return Cells(Block(2, nodes), positions)
    dim, corners = _SHAPES[shape]
    if shape.startswith("poly"):  # several points, or a chain of segments
        windows = np.lib.stride_tricks.sliding_window_view(nodes, corners, axis=1)
        return Cells(
            Block(dim, windows.reshape(-1, corners)),
            positions.repeat(windows.shape[1]),
        )
    others = nodes[:, corners:] if nodes.shape[1] > corners else None
    return Cells(Block(dim, nodes[:, :corners]), positions, others)


def _mixed_cells(stream: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The shape, the nodes and the positions of each kind of cell in a Mixed topology.

    The stream has, for each cell in turn, its code, perhaps its number of nodes, and the nodes.
    """
    values, end = [*stream.tolist(), 0], 0
    starts: list[int] = []  # of each cell's nodes in the stream
    positions = defaultdict(list)  # of the cells with each code and size
    while end < len(stream):
        if (code := values[end]) not in _MIXED:
            raise InputError(f"its mixed Topology has the cell type {code}, which cannot be read")
        size = _MIXED[code][1] or values[end + 1]
        starts.append(end + 1 + (not _MIXED[code][1]))
        if (end := starts[-1] + size) > len(stream) or size < min(code, 3):
            raise InputError("its mixed Topology is truncated or damaged")
        positions[code, size].append(len(starts) - 1)
    firsts = np.array(starts)
    return [
        (_MIXED[code][0], stream[firsts[cells, None] + np.arange(size)], np.array(cells))
        for (code, size), cells in sorted(positions.items())
    ]


def tags_of(
    documents: Documents, grid: Element, count: int, is_for_tags: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """The names and values of the attributes that give each of ``count`` cells an integer.

    dolfinx and legacy FEniCS do not state the type of their tags. So without a stated type, the
    way that the numbers are stored decides. In a grid that ``is_for_tags``, any whole numbers do.
    """
    for attribute in documents.children(grid, "Attribute"):
        name = attribute.get("Name", "")
        # meshio adds the numbers of gmsh's geometrical entities, which are not groups.
        if setting(attribute, "Center") != "cell" or name == "gmsh:geometrical":
            continue
        item, what = documents.item(attribute), f"Attribute {name}"
        stated = setting(item, "NumberType", "DataType")
        if stated == "float" or shape_of(item, what)[1:] not in ((), (1,)):
            continue
        values = documents.array(item, what).ravel()
        if values.dtype.kind == "i" or stated or (is_for_tags and (values == values.round()).all()):
            if len(values) == count:
                yield name, whole(values, f"its {what}")
            elif stated and (not count or len(values) % count):  # else it has several components
                raise InputError(f"its {what} has {len(values)} values for {count} cells")
