"""Choosing the reader for a mesh file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError, positive_number
from .elements import Elements
from .gmsh_files import mesh_geo, read_msh
from .xdmf import read_xdmf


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
        if path.suffix.lower() not in (".msh", ".geo", ".xdmf"):
            raise InputError("unknown format: the name must end in .msh, .geo or .xdmf")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
    return path


def read_elements(path: Path, h: float | None) -> Elements:
    """The elements in a mesh file, or those that gmsh makes from a script at size ``h``."""
    suffix = path.suffix.lower()
    if suffix == ".geo":
        return mesh_geo(path, None if h is None else positive_number("h", h))
    if h is not None:
        raise InputError("this file is a finished mesh, and h applies only to .geo files")
    if suffix == ".msh":
        return read_msh(path)
    return read_xdmf(path)


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the source in front of the message of whatever is wrong with it."""
    try:
        yield
    except (InputError, PermissionError) as error:
        raise InputError(f"{source}: {error}") from None
