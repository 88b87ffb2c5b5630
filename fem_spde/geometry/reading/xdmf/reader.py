"""The one mesh among the grids of a file, and the groups that the other grids add to it."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from ....errors import InputError, blaming
from ....linalg.sparse import one_below_another
from ...simplices import coordinates
from ..elements import HIGHER_ORDER, Block, Elements, joined, without_repeats
from ..splitting import incidence
from ..text import whole
from .document import Documents, setting
from .grid import Cells, cells_of, points_of, tags_of

_ONE_GRID = "it must hold one grid with points and cells"
_SAME_POINT = 1e-6  # of the mesh's extent: another grid may repeat a point in single precision


class _Reader:
    """Reads the grids of one file. A grid without points of its own gets the ``shared`` ones."""

    def __init__(self, path: Path, shared: np.ndarray | None) -> None:
        self._documents, self._shared = Documents(path), shared
        self._is_for_tags, self._set_numbers = shared is not None, dict[str, int]()
        self.warnings = list[str]()

    def meshes(self, parent: Element | None = None) -> Iterator[tuple[str, Elements]]:
        """The name and the elements of each grid. The pieces of a spatial collection are one."""
        parent = self._documents.root if parent is None else parent
        for grid in self._documents.children(parent, "Xdmf", "Domain", "Grid"):
            yield from self._meshes_in(grid)

    def _meshes_in(self, grid: Element) -> list[tuple[str, Elements]]:
        """The named meshes in a grid, which may be uniform, a collection or a series in time."""
        documents, name = self._documents, grid.get("Name", "")
        if setting(grid, "GridType") == "subset":
            self.warnings.append(f"its grid {name!r} is a Subset, which is not read as a group")
            return []
        if documents.child(grid, "Grid") is None and documents.child(grid, "Topology") is not None:
            return [(name, self._uniform(grid))]
        if setting(grid, "CollectionType") == "temporal":
            return self._first_time(grid)
        found = list(self.meshes(grid))
        if found and setting(grid, "GridType") == "collection":
            return [(name, joined([elements for _, elements in found]))]
        return found

    def _first_time(self, series: Element) -> list[tuple[str, Elements]]:
        """The named meshes at a series' first time, with a warning if its last ones differ."""
        if not (steps := list(self._documents.children(series, "Grid"))):
            return []
        first = self._meshes_in(steps[0])
        last = self._meshes_in(steps[-1]) if len(steps) > 1 else first
        if any(not _is_same(a, b) for (_, a), (_, b) in zip(first, last, strict=False)):
            self.warnings.append("its mesh changes over time. That of the first time is read")
        return first

    def _uniform(self, grid: Element) -> Elements:
        """The elements of a grid that has a Topology, with groups from its attributes and sets."""
        documents, name = self._documents, grid.get("Name", "")
        topology = next(documents.children(grid, "Topology"))
        parts, geometry = cells_of(documents, topology), documents.child(grid, "Geometry")
        points = self._shared if geometry is None else points_of(documents, geometry)
        if points is None:
            raise InputError(f"{_ONE_GRID}, but {name!r} has no points")
        self._shared = points if self._shared is None else self._shared
        count = max((part.positions.max() + 1 for part in parts), default=0)
        stated = setting(topology, "NumberOfElements", "Dimensions").split()[:1]
        if (
            stated
            and stated != [str(count)]
            and setting(topology, "TopologyType", "Type") != "mixed"
        ):
            self.warnings.append(
                f"its grid {name!r} announces {stated[0]} cells. All {count} are read"
            )
        has_own = {child.tag for child in grid if "Reference" not in child.attrib}
        is_for_tags = self._is_for_tags or ("Topology" in has_own and "Geometry" not in has_own)
        # dolfinx's functions take the whole mesh from another grid, and print 1.0 as 1.
        has_tags = "Topology" in has_own or any(_states_type(a) for a in grid.iterfind("Attribute"))
        tags = list(tags_of(documents, grid, count, is_for_tags)) if has_tags else []
        elements = Elements(points, blocks=[])
        for block, positions, others in parts:
            elements.add(block, {tag: values[positions] for tag, values in tags})
            if others is not None:
                elements.add_middles(block, others)
        for attribute in documents.children(grid, "Attribute"):
            if setting(attribute, "Center") in ("face", "edge"):
                self.warnings.append(
                    f"its Attribute {attribute.get('Name')!r} on faces or edges gives no groups"
                )
        first_free = 1 + max((values.max(initial=0) for _, values in tags), default=0)
        for each in documents.children(grid, "Set"):
            self._add_set(elements, each, parts, count, int(first_free))
        return elements

    def _add_set(
        self, elements: Elements, node: Element, parts: list[Cells], count: int, first_free: int
    ) -> None:
        """Add a Set of cells or nodes as a group, numbered from ``first_free`` on, after the tags.

        ``parts`` are the grid's cells, of which there are ``count`` in all.
        """
        name, kind = node.get("Name", ""), setting(node, "SetType", "Type", default="Node")
        if kind not in ("cell", "node"):
            self.warnings.append(f"its Set {name!r} of {kind}s is not read as a group")
            return
        what = f"Set {name}"
        listed = self._documents.array(self._documents.item(node), what)
        members = np.unique(whole(listed, f"its {what}"))
        if ((members < 0) | (members >= (count if kind == "cell" else len(elements.points)))).any():
            raise InputError(f"the file is damaged: its {what} lists a {kind} that does not exist")
        number = self._set_numbers.setdefault(name, first_free + len(self._set_numbers))
        if kind == "node":
            elements.node_sets[number, name] = members
            return
        for (dim, corners), positions, _ in parts:
            # A polyline is one cell of the file, but has a row for each of its segments.
            starts, stops = (np.searchsorted(positions, members, s) for s in ("left", "right"))
            ranges = zip(starts, stops, strict=True)
            if rows := [row for start, stop in ranges for row in range(start, stop)]:
                elements.groups.setdefault((dim, number, name), []).append(
                    Block(dim, corners[rows])
                )


def _states_type(attribute: Element) -> bool:
    return any(setting(item, "NumberType", "DataType") for item in attribute)


def _is_same(first: Elements, second: Elements) -> bool:
    """Whether two grids have the same points and cells."""
    pairs = zip(first.blocks, second.blocks, strict=False)
    return (
        np.array_equal(first.points, second.points)
        and len(first.blocks) == len(second.blocks)
        and all(np.array_equal(a.corners, b.corners) for a, b in pairs)
    )


def _dim(elements: Elements) -> int:
    return max((block.dim for block in elements.blocks), default=0)


def read_xdmf(path: Path, points: np.ndarray | None = None) -> Elements:
    """The one mesh in the file. Integer values on its cells or on parts of it become groups.

    Further grids may repeat the mesh or a part of it. A file of tags may go without points of its
    own, and then refers to the given ones.
    """
    reader = _Reader(path, points)
    if not (grids := list(reader.meshes())):
        raise InputError(f"{_ONE_GRID}, but has none")
    name, mesh = max(grids, key=lambda g: (_dim(g[1]), sum(len(b.corners) for b in g[1].blocks)))
    for other_name, other in grids:
        if other is not mesh:
            with blaming(f"{_ONE_GRID}, but {other_name!r} is no part of {name!r}"):
                _add_groups(mesh, other, must_fit=points is None)
    mesh.warn(*reader.warnings)
    return mesh


def add_facet_tags(elements: Elements, path: Path) -> None:
    """Take the groups below the cells' dimension from a second file."""
    tagged, dim = read_xdmf(path, elements.points), _dim(elements)
    tagged.groups = {label: each for label, each in tagged.groups.items() if label[0] < dim}
    if not tagged.groups:
        raise InputError("it has no integer tags on facets")
    tagged.blocks = [block for blocks in tagged.groups.values() for block in blocks]
    with blaming("it belongs to another mesh"):
        _add_groups(elements, tagged, must_fit=True)
    for message in tagged.warnings:
        elements.warn(f"{path.name}: {message}" if message != HIGHER_ORDER else message)


def _add_groups(mesh: Elements, other: Elements, must_fit: bool) -> None:
    """Add the groups of another grid to the mesh, matching their points by position.

    The other grid may number its points differently, and have fewer. With ``must_fit``, each of its
    elements must be a cell of the mesh or a part of one.
    """
    own, theirs = (np.pad(e.points, ((0, 0), (0, 3 - e.points.shape[1]))) for e in (mesh, other))
    distances, nodes = np.zeros(len(own)), np.arange(len(own))
    if not np.array_equal(own, theirs):
        distances, nodes = KDTree(coordinates("its points", own)).query(
            coordinates("its points", theirs)
        )
    is_far = distances > _SAME_POINT * np.ptp(own, axis=0).max()
    for _, corners in [] if _is_same(mesh, other) else without_repeats(other.blocks):
        is_off = is_far[corners].any(axis=1)
        if must_fit:
            is_off |= ~_lie_in_cells(nodes[corners], mesh)
        if is_off.any():
            place = theirs[corners[is_off.argmax()]].mean(axis=0).tolist()
            raise InputError(f"the mesh has no such facet or cell at {place}")
    for label, blocks in other.groups.items():
        renumbered = [Block(dim, nodes[corners]) for dim, corners in blocks]
        known = mesh.groups.get(label)
        mesh.groups[label] = renumbered if known is None else without_repeats(known + renumbered)
    mesh.node_sets |= {key: nodes[members] for key, members in other.node_sets.items()}


def _lie_in_cells(corners: np.ndarray, mesh: Elements) -> np.ndarray:
    """Whether all corners of each element belong to one of the mesh's elements."""
    cells = one_below_another([incidence(block.corners, len(mesh.points)) for block in mesh.blocks])
    shared = incidence(corners, len(mesh.points)) @ cells.T
    return shared.max(axis=1).toarray().ravel() >= corners.shape[1]
