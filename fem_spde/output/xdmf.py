"""Vertex values as an XDMF file with its HDF5 data, for ParaView."""

import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..assembly.space import space_of
from ..compat import write_xdmf
from ..errors import InputError, StorageError
from ..geometry.mesh import Mesh
from .archive import PathLike, replacing


def write(path: PathLike, mesh: Mesh, fields: Mapping[str, np.ndarray]) -> None:
    """Write named fields. The two files replace earlier ones only once both are complete."""
    write_series(path, mesh, [(0.0, fields)])


def write_series(
    path: PathLike, mesh: Mesh, series: Iterable[tuple[float, Mapping[str, np.ndarray]]]
) -> None:
    """The same for each of some times."""
    path, space = Path(path), space_of(mesh)
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"path must end in .xdmf, not {path.name!r}")

    def named(name: str, values: np.ndarray) -> Any:
        (function := space.function(values)).name = name
        return function

    functions = ((t, named(*item)) for t, fields in series for item in fields.items())
    data = path.with_suffix(".h5")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            write_xdmf(Path(scratch, path.name), space.dolfinx_mesh, functions)
        except RuntimeError as error:
            raise StorageError(f"cannot write {path}: {error}") from error
        with replacing(path) as new_path, replacing(data) as new_data:
            shutil.copyfile(Path(scratch, path.name), new_path)
            shutil.copyfile(Path(scratch, data.name), new_data)
