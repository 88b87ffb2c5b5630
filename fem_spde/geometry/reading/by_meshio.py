"""VTK's formats and Medit's binary one, which meshio reads."""

import io
import re
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ...errors import InputError
from .elements import HIGHER_ORDER, Block, Elements
from .text import decoded

_SHAPES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4), "tetra": (3, 4),
    "pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8),
}  # fmt: skip
_KEYWORDS = re.compile(
    r"^(ascii|dataset.*|points|cells|cell_types|offsets|connectivity|cell_data|point_data|scalars"
    r"|vectors|tensors|field|lookup_table|metadata|dimensions|origin|spacing|[xyz]_coordinates)"
    r"(?!\S)(?! \d+ \d+ [a-z])",  # the last is an array of a field, which may have any name
    re.IGNORECASE | re.MULTILINE,
)
_TYPES = re.compile(
    r"(?<= )((unsigned_)?(char|short|int|long)|float|double|vtk\w+)(?=( \d+)?$)",
    re.IGNORECASE | re.MULTILINE,
)
_NO_GROUPS = re.compile(r"gmsh:geometrical|vtk.*|global.*ids?", re.IGNORECASE)


def _plain_vtk(data: bytes) -> bytes:
    """A text file as VTK itself would write it."""
    lines = [" ".join(line.split()) for line in decoded(data).lstrip().split("\n")]
    if not (version := re.fullmatch(r"(?i)# ?vtk datafile version (\S+)", lines[0])):
        raise InputError("unknown format: a .vtk file starts with # vtk DataFile Version")
    if [line.upper() for line in lines[2:] if line][:1] == ["BINARY"]:
        return data
    body = _KEYWORDS.sub(lambda word: word[0].upper(), "\n".join(lines[2:]).lstrip())
    body = _TYPES.sub(lambda word: word[0].lower(), body)
    return f"# vtk DataFile Version {version[1]}\nmesh\n{body}\n".encode()


def _plain_vtu(data: bytes) -> bytes:
    """XML in UTF-8, unless it has binary data appended."""
    if b'encoding="raw"' not in data:
        data = re.sub(r"^<\?xml.*?\?>", "", decoded(data).lstrip()).encode()
    if len(re.findall(rb"<Piece\b", data)) > 1:  # meshio would keep only the last
        raise InputError("it has several pieces. Save it as one (in ParaView: Merge Blocks)")
    return data


def _read(path: Path) -> Any:
    import meshio  # here, since it takes a tenth of a second

    suffix, data = path.suffix.lower(), path.read_bytes()
    reader, plain = {
        ".vtk": (meshio.vtk, _plain_vtk),
        ".vtu": (meshio.vtu, _plain_vtu),
        ".meshb": (meshio.medit, lambda data: data),
    }[suffix]
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as printed:
        (copy := Path(folder, "mesh" + suffix)).write_bytes(data := plain(data))
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh = reader.read(str(copy))
        except Exception as error:  # a damaged file can make it raise anything
            cause = str(error).replace(str(copy), path.name) or type(error).__name__
            raise InputError(
                f"the file is truncated, damaged or no unstructured grid ({cause:.200})"
            ) from None
    if complaint := " ".join(printed.getvalue().split()):  # it skips what it cannot read
        raise InputError(f"only a part of the file can be read ({complaint:.200})")
    if suffix == ".vtk" and (announced := re.search(rb"\nCELLS \d+ (\d+)", data)):
        cells, nodes = (sum(map(f, (b.data for b in mesh.cells))) for f in (len, np.size))
        if int(announced[1]) not in (nodes, nodes + cells):  # in the versions 5 and 4
            raise InputError("the file is truncated or damaged: its cells do not fit their types")
    return mesh


def read_by_meshio(path: Path) -> Elements:
    """The elements. Each value of an integer array on the cells becomes a group."""
    mesh = _read(path)
    elements = Elements(mesh.points, [])
    for k, (kind, nodes) in enumerate((block.type, block.data) for block in mesh.cells):
        shape = kind.rstrip("0123456789")
        if kind == "pixel":
            shape, nodes = "quad", nodes[:, [0, 1, 3, 2]]
        elif kind == "polygon" and nodes.shape[1] <= 4:
            shape = "quad" if nodes.shape[1] == 4 else "triangle"
        if shape not in _SHAPES:
            raise InputError(f"cells of the type {kind} cannot be split into simplices")
        dim, corners = _SHAPES[shape]
        tags = {
            name.removeprefix("medit:ref"): np.ravel(arrays[k])
            for name, arrays in mesh.cell_data.items()
            if arrays[k].dtype.kind in "iu" and arrays[k].size == len(nodes)
            if not _NO_GROUPS.fullmatch(name)
        }
        if len(nodes):
            elements.add(Block(dim, nodes[:, :corners].astype(np.int64)), tags)
            elements.warnings = [HIGHER_ORDER] if nodes.shape[1] > corners else elements.warnings
    return elements
