"""The container of all stored data: a numpy .npz file with a JSON header, and no pickle."""

import json
import os
import secrets
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, StorageError
from ..linalg.row_file import RowFile, RowStream

PathLike = str | os.PathLike[str]
#: Whether to read an array into memory, by its name and its bytes.
Fits = Callable[[str, int], bool]
PARTIAL = ".partial"


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path whose content, once complete and on disk, replaces ``path``."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        yield temporary
        with open(temporary, "rb") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. What was there before is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _write_array(member: Any, array: Any) -> None:
    if isinstance(array, RowFile):
        array = RowStream(array.shape, array.__getitem__)
    if not isinstance(array, RowStream):
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        return
    about = {"descr": np.dtype(float).str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(member, about)
    for block in array:
        member.write(block.tobytes())


def _read_array(container: zipfile.ZipFile, name: str, file: Any, fits: Fits) -> Any:
    """An array, or a view of the file for a matrix of plain rows that is too large."""
    entry = container.getinfo(name)
    if not fits(name.removesuffix(".npy"), entry.file_size):
        with container.open(name) as member:
            is_plain = np.lib.format.read_magic(member) == (1, 0) and not entry.compress_type
            if is_plain:
                shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
                is_plain = len(shape) == 2 and all(shape) and not by_columns and dtype == np.float64
            if is_plain:
                # An entry's own header has 30 bytes, which end with the lengths of two texts.
                texts = struct.unpack("<HH", os.pread(file.fileno(), 4, entry.header_offset + 26))
                start = entry.header_offset + 30 + sum(texts) + member.tell()
                return RowFile(file.fileno(), (shape[0], shape[1]), start)
    return np.lib.format.read_array(container.open(name))


def write(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a file atomically."""
    text = json.dumps({"format": f"fem_spde {kind}", "version": version, **header})
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as container:
        for name, array in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
            with container.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


@contextmanager
def reading(
    path: PathLike, kind: str, version: int, fits: Fits = lambda name, size: True
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The header and the arrays of a sound file. What the block finds missing counts as damage."""
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as container:
            if (broken := container.testzip()) is not None:
                raise ValueError(f"wrong checksum in {broken}")
            arrays = {
                name.removesuffix(".npy"): _read_array(container, name, file, fits)
                for name in container.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        found, found_version = header["format"], int(header["version"])
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except MemoryError:
        raise
    except Exception as error:  # zipfile raises many kinds for the many ways a file can be broken
        raise InputError(f"{path} is damaged, or is no fem_spde {kind}: {error}") from error
    if found != f"fem_spde {kind}":
        raise InputError(f"{path} is a {found}, not a fem_spde {kind}")
    if found_version > version:
        raise InputError(
            f"{path} has format version {found_version}, and this fem_spde reads up to {version}. "
            "Upgrade fem_spde."
        )
    try:
        yield header, arrays
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from error
