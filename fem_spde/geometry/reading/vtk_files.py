"""Reading VTK's legacy and XML formats, by VTK's own readers in a child process.

meshio gets the files that VTK refuses, which include some that meshio itself writes. It also stands
in where VTK is not installed, and then reads the plainer files only.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, blaming
from .child_process import Server
from .elements import Block, Elements, joined, rows_by_value
from .text import decoded

# VTK's cell types by their dimension and their number of corners, which are their first nodes.
_TYPES = {
    (0, 1): (1,),
    (1, 2): (3, 21, 35, 68, 75),
    (2, 3): (5, 22, 34, 69, 76),
    (2, 4): (8, 9, 23, 28, 30, 70, 77),
    (3, 4): (10, 24, 71, 78),
    (3, 5): (14, 27, 37, 74, 81),
    (3, 6): (13, 26, 31, 32, 73, 80),
    (3, 8): (11, 12, 25, 29, 33, 72, 79),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_EMPTY, _POLYGON, _FIRST_OF_HIGHER_ORDER, _FIRST_BEZIER = 0, 7, 21, 75
# Pixels and voxels number their corners row by row, and wedges go round the other way than gmsh's.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_MOST_RUNS = 1000  # of cells of one type. With more, the cells are sorted by type, which is faster
_TYPE_NAMES = {15: "pentagonal prism", 16: "hexagonal prism", 36: "quadratic polygon",
               41: "convex point set", 42: "polyhedron", _POLYGON: "polygon"}  # fmt: skip
_HIDDEN = 32  # the bit of vtkGhostType for a cell that is blanked
_ARRAYS_WITHOUT_GROUPS = re.compile(r"gmsh:geometrical|vtk.*|global.*ids?", re.IGNORECASE)

_LEGACY_HEADER = "# vtk DataFile Version"
_XML_TYPE = re.compile(
    r"<VTKFile\b[^>]*?\stype\s*=\s*[\"']"
    r"(P?UnstructuredGrid|PolyData|StructuredGrid|RectilinearGrid|ImageData)[\"']"
)
_KEYWORDS = re.compile(
    r"^(ascii|dataset.*|points|cells|cell_types|offsets|connectivity|cell_data|point_data|scalars"
    r"|vectors|tensors|field|lookup_table|metadata|dimensions|origin|spacing|[xyz]_coordinates)"
    r"(?!\S)(?! \d+ \d+ [a-z])",  # the last is an array of a field, which may have any name
    re.IGNORECASE | re.MULTILINE,
)
_NUMBER_TYPES = re.compile(
    r"(?<= )((unsigned_)?(char|short|int|long)|float|double|vtk\w+)(?=( \d+)?$)",
    re.IGNORECASE | re.MULTILINE,
)
_server = Server(Path(__file__).with_name("vtk_child.py"))


def read_vtk(path: Path) -> Elements:
    """The elements of all pieces. Each value of an integer array on the cells becomes a group."""
    with path.open("rb") as file:
        start = file.read(2**16)
    xml_type = _xml_type(decoded(start))
    # An editor may have changed the encoding or the line ends, which VTK does not expect.
    is_plain = start.startswith(b"<" if xml_type else _LEGACY_HEADER.encode())
    is_plain &= b"\n" in start[:300] and b"\0" not in start[:2]
    source = str(path.absolute()) if is_plain or xml_type == "PUnstructuredGrid" else None
    for name in re.findall(r"<Piece\b[^>]*\sSource\s*=\s*[\"']([^\"'&]+)[\"']", decoded(start)):
        if not (path.parent / name).is_file():
            raise InputError(f"its piece {path.parent / name} is missing")
    status, pieces = _server.ask("read_by_vtk", source or _tidied(path, xml_type), xml_type)
    cause = pieces  # a reader that refuses a file answers with a string
    if isinstance(cause, str):
        _, pieces = _server.ask("read_by_meshio", _tidied(path, xml_type), bool(xml_type))
    if isinstance(pieces, str) and status == "unavailable":
        raise InputError(
            f"it cannot be read without VTK ({pieces:.200}), and VTK cannot be imported "
            f"({cause}). Install vtk from PyPI, or python3-vtk9 from Debian"
        )
    if isinstance(pieces, str):
        raise InputError(f"the file is truncated or damaged (VTK's reader: {cause:.300})")
    if not pieces:
        raise InputError("it has no cells")
    return joined([_elements(*piece) for piece in pieces])


def read_collection(path: Path) -> Elements:
    """The elements of the files that a .pvd file lists for its first time."""
    try:
        entries = ElementTree.parse(path).getroot().findall("Collection/DataSet[@file]")
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"the file is truncated, or is not XML ({error})") from None
    if not entries:
        raise InputError("it lists no data files")
    pieces = []
    for entry in entries:
        if entry.get("timestep") == entries[0].get("timestep"):
            if not (part := path.parent / entry.attrib["file"]).is_file():
                raise InputError(f"its data file {part} is missing")
            with blaming(f"its data file {part}"):
                pieces.append(read_vtk(part))
    return joined(pieces)


def _xml_type(start: str) -> str | None:
    """The kind of data set that the start of an XML file names, or None for a legacy file."""
    if re.match(r"(?i)\s*#\s*vtk\s+datafile\s+version\s+\S", start):
        return None
    if found := _XML_TYPE.search(start):
        return found[1]
    raise InputError(
        f"unknown format, or a truncated file: a file of VTK starts with {_LEGACY_HEADER}, or "
        "with a <VTKFile> that holds one grid. Of several blocks, save one (in ParaView: Merge "
        "Blocks)"
    )


def _tidied(path: Path, xml_type: str | None) -> bytes:
    """A text file as VTK itself would write it. A file with binary data stays as it is."""
    data = path.read_bytes()
    if xml_type:
        is_binary = re.search(rb"encoding\s*=\s*[\"']raw", data)
        return data if is_binary else re.sub(r"^<\?xml.*?\?>", "", decoded(data).lstrip()).encode()
    header, *lines = (" ".join(line.split()) for line in decoded(data).lstrip().split("\n"))
    if next(filter(None, lines[1:]), "").upper() == "BINARY":
        return data
    body = _KEYWORDS.sub(lambda word: word[0].upper(), "\n".join(lines[1:]).lstrip())
    body = _NUMBER_TYPES.sub(lambda word: word[0].lower(), body)
    return f"{_LEGACY_HEADER} {header.split()[-1]}\nmesh\n{body}\n".encode()


def _welded(points: np.ndarray, sizes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The connectivity ``nodes``, with equal points merged where a single cell has several.

    A clip through a vertex leaves such cells. Other equal points may be the two sides of a slit.
    """
    if not len(nodes) or nodes.min() < 0 or nodes.max() >= len(points):
        return nodes  # which ``Elements`` refuses
    _, first, places = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(first) == len(points):
        return nodes
    places = places.ravel()[nodes]
    keys = np.sort(np.arange(len(sizes)).repeat(sizes) * len(first) + places)
    collapsed = keys[1:][np.diff(keys) == 0] % len(first)
    return np.where(np.isin(places, collapsed), first[places], nodes)


def _elements(
    points: np.ndarray,
    types: np.ndarray,
    offsets: np.ndarray,
    nodes: np.ndarray,
    arrays: dict[str, np.ndarray],
) -> Elements:
    """The elements of a piece from ``vtk_child``, with a block for each run of one cell type."""
    sizes = np.diff(offsets)
    lengths = {len(types), len(sizes), *map(len, arrays.values())}
    if len(lengths) > 1 or offsets[0] or sizes.min(initial=0) < 0 or offsets[-1] > len(nodes):
        raise InputError("the file is truncated or damaged: its lists of cells do not agree")
    # A ghost cell repeats one of another piece, which ``joined`` drops.
    types = np.where(arrays.get("vtkGhostType", 0) & _HIDDEN, _EMPTY, types)
    # Polygons with three or four corners are triangles (5) and quadrilaterals (9).
    types = np.select([(types == _POLYGON) & (sizes == n) for n in (3, 4)], [5, 9], types)
    tags = {
        name.removeprefix("medit:ref"): values
        for name, values in arrays.items()
        if not _ARRAYS_WITHOUT_GROUPS.fullmatch(name)
    }
    nodes = _welded(points, sizes, nodes[: offsets[-1]])
    elements = Elements(points, blocks=[])
    runs = np.cumsum(np.diff(types, prepend=types[:1]) != 0)
    for _, cells in rows_by_value(runs if runs.max(initial=0) < _MOST_RUNS else types):
        if (kind := int(types[cells[0]])) == _EMPTY:
            continue
        if kind not in _SHAPES:
            raise InputError(
                f"its cells of the type {_TYPE_NAMES.get(kind, kind)} cannot be split into "
                "simplices here. Split them first (in ParaView: Tetrahedralize)"
            )
        dim, count = _SHAPES[kind]
        is_higher = sizes[cells] > count
        if (sizes[cells] < count).any() or (kind < _FIRST_OF_HIGHER_ORDER and is_higher.any()):
            raise InputError("the file is truncated or damaged: its cells do not fit their types")
        block = Block(dim, nodes[offsets[cells, None] + _ORDERS.get(kind, list(range(count)))])
        elements.add(block, {name: values[cells] for name, values in tags.items()})
        if is_higher.any():
            others = nodes[offsets[cells, None] + np.arange(count, sizes[cells].min())]
            is_plain = kind < _FIRST_BEZIER and not np.ptp(sizes[cells])
            elements.add_middles(block, others if is_plain else None)
    return elements
