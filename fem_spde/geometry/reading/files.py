"""Choosing the reader for a mesh file."""

import os
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError, blaming, positive_number
from .abaqus.reader import read_abaqus
from .elements import Elements
from .freefem import is_freefem, read_freefem
from .gmsh_files import mesh_geo, read_msh
from .medit import read_medit, read_meshb
from .text import decoded
from .vtk_files import read_collection, read_vtk
from .xdmf.reader import add_facet_tags, read_xdmf


def _read_any_msh(path: Path) -> Elements:
    with path.open("rb") as file:
        start = decoded(file.read(1024))
    return read_freefem(decoded(path.read_bytes())) if is_freefem(start) else read_msh(path)


_READERS: dict[str, Callable[[Path], Elements]] = {
    ".msh": _read_any_msh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".inp": read_abaqus,
    **dict.fromkeys((".vtk", ".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti"), read_vtk),
    ".pvd": read_collection,
    ".mesh": lambda path: read_medit(decoded(path.read_bytes())),
    ".meshb": lambda path: read_meshb(path.read_bytes()),
}


def mesh_file(path: str | os.PathLike[str]) -> Path:
    """The path, provided that a file with some content and a known extension is there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a mesh file, not {path!r}")
    path = Path(path)
    with blaming(path):
        if not path.exists():
            raise InputError("there is no such file")
        if not path.is_file():
            raise InputError("this is not a file")
        if path.suffix.lower() not in (known := (".geo", *_READERS)):
            raise InputError(f"unknown format: the name must end in one of {', '.join(known)}")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
    return path


def read_elements(
    path: Path, h: float | None = None, facets: Path | None = None, factor: float | None = None
) -> Elements:
    """The elements of a mesh file, or of the mesh that a .geo script gives.

    Args:
        path: The file, as checked by ``mesh_file``.
        h: For a script, the mesh size that replaces its own.
        facets: For an XDMF file, a second one with the tags of the facets.
        factor: For a script, a factor for its own mesh sizes.
    """
    suffix = path.suffix.lower()
    if facets is not None and not {suffix, facets.suffix.lower()} <= {".xdmf", ".xmf"}:
        raise InputError("facets is a second .xdmf file, with the tags for a first one")
    if suffix == ".geo":
        return mesh_geo(path, None if h is None else positive_number("h", h), factor)
    if h is not None:
        raise InputError("this file is a finished mesh, and h applies only to .geo files")
    elements = _READERS[suffix](path)
    if facets is not None:
        with blaming(f"facets={facets}"):
            add_facet_tags(elements, facets)
    return elements
