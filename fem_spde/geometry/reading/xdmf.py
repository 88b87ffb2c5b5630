"""Reading XDMF files, as dolfinx and meshio write them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from .elements import HIGHER_ORDER, Block, Elements
from .hdf5 import read_dataset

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

# The shape and the number of nodes for each code in a "Mixed" topology.
_MIXED = {
    1: ("polyvertex", 1),
    2: ("polyline", 2),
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
    50: ("hexahedron", 27),
}


class _Cells(NamedTuple):
    """The cells of one shape in a grid, and their positions among all its cells."""

    shape: str
    nodes: np.ndarray
    positions: np.ndarray


def read_xdmf(path: Path) -> Elements:
    """The one mesh in the file. Integer values on its cells or on parts of it become groups."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"the file is truncated, or is not XML ({error})") from None
    grids = [grid for grid in _grids(root) if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) != 1:
        names = [grid.get("Name", "") for grid in meshes]
        raise InputError(f"it must hold one grid with points and cells, not {len(names)}: {names}")

    elements = Elements(_points(meshes[0], path.parent), [])
    for grid in grids:
        parts = _cells(grid, path.parent)
        blocks = [_block(part, len(elements.points)) for part in parts]
        if grid is meshes[0]:
            elements.blocks = blocks
            if any(part.nodes.shape[1] > _SHAPES[part.shape][1] for part in parts):
                elements.warnings = [HIGHER_ORDER]
        count = sum(len(part.nodes) for part in parts)
        for name, tags in _tags(grid, path.parent, count, only_tags=grid is not meshes[0]):
            for part, block in zip(parts, blocks, strict=True):
                for number, rows in _rows_by_value(tags[part.positions]):
                    members = Block(block.dim, block.corners[rows])
                    elements.groups.setdefault((block.dim, number, name), []).append(members)
    return elements


def _grids(parent: Element) -> Iterator[Element]:
    """All grids below ``parent``, but of a time series only the first."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield child
        yield from _grids(child)


def _array(owner: Element, folder: Path, whole: bool) -> np.ndarray:
    """The data of a topology, geometry or attribute, with one row per item."""
    item = owner.findall("DataItem")[0]
    form, text = item.get("Format", "XML"), (item.text or "").strip()
    if form not in ("XML", "HDF") or item.get("Reference") or len(item):
        raise InputError(f"its {owner.tag} must be plain data in the format XML or HDF")
    sizes = item.get("Dimensions", "").split()
    if not sizes or not all(map(str.isdecimal, sizes)):
        raise InputError(f"its {owner.tag} has missing or wrong Dimensions")
    shape = tuple(map(int, sizes))
    if form == "HDF":
        file, _, dataset = text.rpartition(":")
        values = read_dataset(folder / file, dataset, shape, whole)
    try:
        if form == "XML":
            values = np.array(text.split(), dtype=int if whole else float)
        return values.reshape(shape[0], math.prod(shape[1:]))
    except (ValueError, OverflowError) as error:
        raise InputError(f"its {owner.tag} is damaged: {error}") from None


def _in_rows(values: np.ndarray, width: int, what: str) -> np.ndarray:
    """A table as it is, and a flat list in rows of the given width."""
    if values.shape[1] >= width:
        return values
    if values.shape[1] > 1 or len(values) % width:
        raise InputError(f"its {what} needs rows of {width} numbers, not shape {values.shape}")
    return values.reshape(-1, width)


def _points(grid: Element, folder: Path) -> np.ndarray:
    geometry = grid.findall("Geometry")[0]
    kind = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    if kind.upper() not in ("X", "XY", "XYZ"):
        raise InputError(f"its GeometryType must be XY or XYZ, not {kind}")
    return _in_rows(_array(geometry, folder, whole=False), len(kind), "Geometry")


def _cells(grid: Element, folder: Path) -> list[_Cells]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type", "")
    shape, _, suffix = kind.lower().partition("_")
    if shape != "mixed" and shape not in _SHAPES:
        raise InputError(f"its TopologyType {kind!r} is not a known cell shape")
    nodes = _array(topology, folder, whole=True)
    if shape == "mixed":
        return _mixed_cells(nodes.ravel())
    width = int(suffix) if suffix.isdigit() else _SHAPES[shape][1]
    nodes = _in_rows(nodes, width, "Topology")
    if nodes.shape[1] != width:
        raise InputError(f"its cells of type {kind} have {nodes.shape[1]} nodes, not {width}")
    return [_Cells(shape, nodes, np.arange(len(nodes)))] if len(nodes) else []


def _mixed_cells(stream: np.ndarray) -> list[_Cells]:
    """Each cell is a code and its nodes. Between them, points and lines state their node count."""
    values, end = stream.tolist(), 0
    codes, starts = [], []
    while end < len(values):
        if (code := values[end]) not in _MIXED:
            raise InputError(f"its mixed Topology has the unknown cell type {code}")
        size, counted = _MIXED[code][1], code <= 2
        start = end + 1 + counted
        end = start + size
        if end > len(values) or (counted and values[start - 1] != size):
            raise InputError("its mixed Topology is truncated, or has a line of several segments")
        codes.append(code)
        starts.append(start)
    parts = []
    for code, positions in _rows_by_value(np.array(codes)):
        shape, size = _MIXED[code]
        nodes = stream[np.take(starts, positions)[:, None] + np.arange(size)]
        parts.append(_Cells(shape, nodes, positions))
    return parts


def _block(part: _Cells, points: int) -> Block:
    if part.nodes.min() < 0 or part.nodes.max() >= points:
        raise InputError(f"a cell refers to a point that is not among the {points} in the file")
    dim, corners = _SHAPES[part.shape]
    return Block(dim, part.nodes[:, :corners])


def _tags(
    grid: Element, folder: Path, count: int, only_tags: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """The names and values of the attributes that give each cell an integer."""
    for attribute in grid.iterfind("Attribute[@Center='Cell'][DataItem]"):
        name, item = attribute.get("Name", ""), attribute.findall("DataItem")[0]
        # dolfinx writes tags in grids of their own, and does not say that they are integers.
        kind = item.get("NumberType") or item.get("DataType", "Int" if only_tags else "Float")
        scalar = item.get("Dimensions", "").split() in ([str(count)], [str(count), "1"])
        # meshio adds the numbers of gmsh's geometrical entities, which are not groups.
        if kind != "Float" and scalar and name != "gmsh:geometrical":
            yield name, _array(attribute, folder, whole=True).ravel()


def _rows_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct value, with the positions where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts)[1:], strict=True)
