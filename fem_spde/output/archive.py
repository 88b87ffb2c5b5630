"""The container of all stored data: a numpy .npz file with a JSON header, and no pickle."""

import json
import os
import secrets
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, StorageError
from ..linalg.row_file import RowFile, RowStream

PathLike = str | os.PathLike[str]
#: Whether to read an array into memory, by its name and its bytes.
Fits = Callable[[str, int], bool]
#: A stored array. A matrix that is too large for memory is written a block of rows at a time.
Writable = ArrayLike | RowFile | RowStream


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path whose content, once complete and on disk, replaces ``path``."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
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


def _write_array(member: IO[bytes], array: Writable) -> None:
    """Write one array in numpy's .npy format."""
    if isinstance(array, RowFile):
        array = RowStream(array.shape, array.__getitem__)
    if not isinstance(array, RowStream):
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        return
    header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(member, header)
    for block in array:
        member.write(block.tobytes())


def _read_array(
    container: zipfile.ZipFile, name: str, file: IO[bytes], fits: Fits
) -> np.ndarray | RowFile:
    """One array in memory, or a view of the file if it does not fit and can be read in place.

    An array can be read in place if it is an uncompressed matrix of doubles, stored row by row.
    """
    entry = container.getinfo(name)
    if not fits(name.removesuffix(".npy"), entry.file_size):
        with container.open(name) as member:
            if np.lib.format.read_magic(member) == (1, 0) and not entry.compress_type:
                shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
                if len(shape) == 2 and all(shape) and not by_columns and dtype == np.float64:
                    # A zip entry starts with 30 bytes, which end with the lengths of the name and
                    # of the extra field that follow them.
                    lengths = os.pread(file.fileno(), 4, entry.header_offset + 26)
                    start = entry.header_offset + 30 + sum(struct.unpack("<HH", lengths))
                    return RowFile(file.fileno(), (shape[0], shape[1]), start + member.tell())
    return np.lib.format.read_array(container.open(name))


def write(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, object],
    arrays: Mapping[str, Writable],
) -> None:
    """Write a file atomically. Its ``kind`` and format ``version`` are added to the header."""
    text = json.dumps({"format": f"fem_spde {kind}", "version": version, **header})
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as container:
        for name, array in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
            with container.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


@contextmanager
def reading(
    path: PathLike, kind: str, version: int, fits: Fits = lambda name, size: True
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Give the header and the arrays of a file of this ``kind``, in a format up to ``version``.

    A damaged file raises an ``InputError``. A ``KeyError`` inside the block counts as damage too.
    """
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as container:
            if (broken := container.testzip()) is not None:
                raise ValueError(f"wrong checksum in {broken}")
            arrays: dict[str, Any] = {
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
