"""Reading an array from an HDF5 file, with the HDF5 library that dolfinx has loaded.

A second copy of that library, as in pip's h5py, would clash with it. dolfinx's own ``XDMFFile``
fails or crashes on one-dimensional datasets, in which meshio stores tags and mixed cells.
"""

import math
from contextlib import ExitStack
from ctypes import CDLL, byref, c_int64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from ...compat import dolfinx
from ...errors import InputError

_READ_ONLY = 0
_DEFAULT = _ALL = c_int64(0)  # H5P_DEFAULT, H5E_DEFAULT and H5S_ALL


def read_dataset(path: Path, name: str, shape: tuple[int, ...], whole: bool) -> np.ndarray:
    """All values of a dataset of the given shape in a flat array, of integers if ``whole``."""
    if not path.is_file():
        raise InputError(f"its data file {path} is missing")
    hdf5 = CDLL(dolfinx.cpp.__file__)  # finds the symbols of the libraries that it links to
    hdf5.H5open()

    def call(function: Any, *arguments: Any, cause: str = "is truncated or damaged") -> c_int64:
        """Call a function that returns an identifier or a size, or a negative number."""
        function.restype = c_int64
        if (result := function(*arguments)) < 0:
            raise InputError(f"its data file {path} {cause}")
        return c_int64(result)

    with ExitStack() as cleanup:
        # HDF5 would print a stack trace for each error.
        printer = c_void_p(), c_void_p()
        hdf5.H5Eget_auto2(_DEFAULT, *map(byref, printer))
        hdf5.H5Eset_auto2(_DEFAULT, None, None)
        cleanup.callback(hdf5.H5Eset_auto2, _DEFAULT, *printer)

        unopened = "is truncated, damaged or still open for writing"
        file = call(hdf5.H5Fopen, bytes(path), _READ_ONLY, _DEFAULT, cause=unopened)
        cleanup.callback(hdf5.H5Fclose, file)
        dataset = call(hdf5.H5Dopen2, file, name.encode(), _DEFAULT, cause=f"has no dataset {name}")
        cleanup.callback(hdf5.H5Dclose, dataset)
        space = call(hdf5.H5Dget_space, dataset)
        cleanup.callback(hdf5.H5Sclose, space)
        size = call(hdf5.H5Sget_simple_extent_npoints, space).value
        if size != math.prod(shape):
            raise InputError(f"its data file {path} has {size} values in {name}, not {shape}")

        values = np.empty(size, dtype=np.int64 if whole else np.float64)
        kind = c_int64.in_dll(hdf5, "H5T_NATIVE_INT64_g" if whole else "H5T_NATIVE_DOUBLE_g")
        if hdf5.H5Dread(dataset, kind, _ALL, _ALL, _DEFAULT, c_void_p(values.ctypes.data)) < 0:
            raise InputError(f"its data file {path} is damaged in {name}")
    return values
