"""Reading XDMF files, as dolfinx and meshio write them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...errors import InputError
from ..simplices import coordinates
from .elements import HIGHER_ORDER, Block, Elements, rows_by_value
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


def read_xdmf(path: Path, points: np.ndarray | None = None) -> Elements:
    """The one mesh in the file. Integer values on its cells or on parts of it become groups.

    A file of tags may go without points of its own, and then refers to the given ones.
    """
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"the file is truncated, or is not XML ({error})") from None
    grids = [grid for grid in _grids(root) if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) != 1 and (meshes or points is None):
        names = [grid.get("Name", "") for grid in meshes]
        raise InputError(f"it must hold one grid with points and cells, not {len(names)}: {names}")

    elements = Elements(_points(meshes[0], path.parent) if meshes else np.asarray(points), [])
    domain = list[Block]()
    for grid in grids:
        parts, elements.blocks = _cells(grid, path.parent), []
        count, only_tags = sum(len(part.nodes) for part in parts), grid not in meshes
        tags = list(_tags(grid, path.parent, count, only_tags or points is not None))
        for shape, nodes, positions in parts:
            dim, corners = _SHAPES[shape]
            elements.add(Block(dim, nodes[:, :corners]), {n: v[positions] for n, v in tags})
            if nodes.shape[1] > corners and not only_tags:
                elements.warnings = [HIGHER_ORDER]
        domain = domain if only_tags else elements.blocks
    elements.blocks = domain
    return elements


def add_facet_tags(elements: Elements, path: Path) -> None:
    """Take the groups below the cells' dimension from a second file."""
    tagged, dim = read_xdmf(path, elements.points), max((b.dim for b in elements.blocks), default=0)
    if not (groups := {label: each for label, each in tagged.groups.items() if label[0] < dim}):
        raise InputError("it has no integer tags on facets")
    own, theirs = (
        np.pad(e.points, ((0, 0), (0, 3 - e.points.shape[1]))) for e in (elements, tagged)
    )
    distances, nodes = np.zeros(len(own)), np.arange(len(own))
    if not np.array_equal(own, theirs):  # it numbers its own points, and may have only some
        distances, nodes = KDTree(own).query(coordinates("its points", theirs))
    incidence = sp.vstack(
        [_incidence(b.corners, len(own)) for b in elements.blocks if b.dim == dim]
    )
    for label, blocks in groups.items():
        for block in blocks:
            corners = nodes[block.corners]
            shared = (_incidence(corners, len(own)) @ incidence.T).max(axis=1).toarray()[:, 0]
            is_off = distances[block.corners].max(axis=1) > 1e-6 * np.ptp(own, axis=0).max()
            if (is_off := is_off | (shared < corners.shape[1])).any():
                place = theirs[block.corners[is_off.argmax()]].mean(axis=0).tolist()
                raise InputError(f"it belongs to another mesh: this one has no facet at {place}")
            elements.groups.setdefault(label, []).append(Block(block.dim, corners))


def _incidence(corners: np.ndarray, points: int) -> sp.csr_matrix:
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    return sp.csr_matrix((np.ones(corners.size), corners.ravel(), starts), (len(corners), points))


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
    for code, positions in rows_by_value(np.array(codes)):
        shape, size = _MIXED[code]
        nodes = stream[np.take(starts, positions)[:, None] + np.arange(size)]
        parts.append(_Cells(shape, nodes, positions))
    return parts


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
