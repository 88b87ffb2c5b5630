"""Arrays in HDF5 files, by the HDF5 library that dolfinx has loaded.

A second copy of that library, as in pip's h5py, would clash with it. dolfinx's own ``XDMFFile``
fails or crashes on one-dimensional datasets, in which meshio stores tags and mixed cells.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from ctypes import CDLL, byref, c_int64, c_uint64, c_void_p
from pathlib import Path

import numpy as np

from ..compat import dolfinx
from ..errors import InputError

_READ_ONLY, _TRUNCATE, _INTEGER_CLASS = 0, 2, 0
_DEFAULT = _ALL = c_int64(0)  # H5P_DEFAULT, H5E_DEFAULT and H5S_ALL
_TYPES = {"float64": "DOUBLE", "float32": "FLOAT", "int64": "INT64", "int32": "INT32"}


class _Failure(Exception):
    """A function of HDF5 has failed. The exception's argument is that function's name."""


class _Library(ExitStack):
    """A block in which HDF5's functions are called. At its end, all that they opened is closed."""

    def __init__(self) -> None:
        super().__init__()
        self._functions = CDLL(dolfinx.cpp.__file__)  # finds the libraries that it links to
        self.call("H5open")
        # HDF5 would print a stack trace for each error, so its handler is off during the block.
        printer = c_void_p(), c_void_p()
        self.call("H5Eget_auto2", _DEFAULT, *map(byref, printer))
        self.call("H5Eset_auto2", _DEFAULT, None, None)
        self.callback(self.call, "H5Eset_auto2", _DEFAULT, *printer)

    def call(self, name: str, *arguments: object, returns: type[c_int64] | None = None) -> int:
        """The result of a function, which is a C int unless it ``returns`` another type."""
        function = self._functions[name]
        function.restype = returns or function.restype
        if (result := function(*arguments)) < 0:
            raise _Failure(name)
        return result

    def open(self, name: str, close: str, *arguments: object) -> c_int64:
        """The identifier that the function ``name`` returns, and that ``close`` gets in the end."""
        identifier = c_int64(self.call(name, *arguments, returns=c_int64))
        self.callback(self.call, close, identifier)
        return identifier

    def constant(self, name: str) -> c_int64:
        """The identifier of a predefined type or class."""
        return c_int64.in_dll(self._functions, f"{name}_g")

    def type_of(self, array: np.ndarray) -> c_int64:
        """HDF5's type for an array's numbers."""
        return self.constant(f"H5T_NATIVE_{_TYPES[array.dtype.name]}")


def read_dataset(path: Path, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """All values of a dataset of the given shape in a flat array, of integers if they are such."""
    if not path.is_file():
        raise InputError(f"its data file {path} is missing")
    try:
        with _Library() as hdf5:
            file = hdf5.open("H5Fopen", "H5Fclose", bytes(path), _READ_ONLY, _DEFAULT)
            dataset = hdf5.open("H5Dopen2", "H5Dclose", file, name.encode(), _DEFAULT)
            space = hdf5.open("H5Dget_space", "H5Sclose", dataset)
            size = hdf5.call("H5Sget_simple_extent_npoints", space, returns=c_int64)
            if size != math.prod(shape):
                raise InputError(f"its data file {path} has {size} values in {name}, not {shape}")
            kind = hdf5.call("H5Tget_class", hdf5.open("H5Dget_type", "H5Tclose", dataset))
            values = np.empty(size, dtype=np.int64 if kind == _INTEGER_CLASS else np.float64)
            target = c_void_p(values.ctypes.data)
            hdf5.call("H5Dread", dataset, hdf5.type_of(values), _ALL, _ALL, _DEFAULT, target)
    except _Failure as failure:
        cause = {
            "H5Fopen": "is truncated, damaged or still open for writing",
            "H5Dopen2": f"has no dataset {name}",
            "H5Dread": f"is damaged in {name}, or compressed by a filter that HDF5 lacks here",
        }.get(failure.args[0], "is truncated or damaged")
        raise InputError(f"its data file {path} {cause}") from None
    return values


def write_datasets(path: Path, arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """Write a new file, with each array under its name. Raises ``OSError`` if that fails."""
    path.touch()  # Python says why a file cannot be made, and HDF5 does not
    try:
        with _Library() as hdf5:
            file = hdf5.open("H5Fcreate", "H5Fclose", bytes(path), _TRUNCATE, _DEFAULT, _DEFAULT)
            links = hdf5.open("H5Pcreate", "H5Pclose", hdf5.constant("H5P_CLS_LINK_CREATE_ID"))
            hdf5.call("H5Pset_create_intermediate_group", links, 1)
            for name, values in arrays:
                array = np.ascontiguousarray(values)
                kind, shape = hdf5.type_of(array), (c_uint64 * array.ndim)(*array.shape)
                with _Library() as per_array:
                    space = per_array.open("H5Screate_simple", "H5Sclose", array.ndim, shape, None)
                    dataset = per_array.open(
                        "H5Dcreate2",
                        "H5Dclose",
                        file,
                        name.encode(),
                        kind,
                        space,
                        links,
                        _DEFAULT,
                        _DEFAULT,
                    )
                    source = c_void_p(array.ctypes.data)
                    hdf5.call("H5Dwrite", dataset, kind, _ALL, _ALL, _DEFAULT, source)
    except _Failure as failure:
        raise OSError(f"HDF5's {failure} has failed, as it does on a full disk") from None
