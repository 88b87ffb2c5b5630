"""Making scipy's sparse arrays, alike from scipy 1.10 on.

Older releases return the deprecated sparse matrices from ``diags`` and ``hstack``. Newer ones keep
64-bit indices where 32 bits would do, which SuperLU and our kernels would then copy for each call.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

#: A sparse array that is stored by rows or by columns.
Sparse: TypeAlias = sp.csr_array | sp.csc_array


def _with_short_indices(array: Sparse) -> Sparse:
    """Change an array's indices to 32 bits if they fit, and return the array."""
    if max(array.nnz, *array.shape) < 2**31:
        array.indices = array.indices.astype(np.int32, copy=False)
        array.indptr = array.indptr.astype(np.int32, copy=False)
    return array


def csr(entries: object, shape: Sequence[int] | None = None, copy: bool = False) -> sp.csr_array:
    """An array that is stored by rows, from whatever ``scipy.sparse.csr_array`` takes."""
    return _with_short_indices(sp.csr_array(entries, shape, copy=copy))


def csc(entries: object, shape: Sequence[int] | None = None) -> sp.csc_array:
    """An array that is stored by columns, from whatever ``scipy.sparse.csc_array`` takes."""
    return _with_short_indices(sp.csc_array(entries, shape))


def diagonal(values: np.ndarray) -> sp.csr_array:
    """The square array with these values on its diagonal. Zeros are not stored."""
    return csr(sp.dia_array((np.asarray(values, float)[None], [0]), (len(values),) * 2))


def side_by_side(blocks: Sequence[Sparse]) -> sp.csr_array:
    """The array whose columns are those of some blocks."""
    return csr(sp.hstack(blocks, format="csr"))


def one_below_another(blocks: Sequence[Sparse]) -> sp.csr_array:
    """The array whose rows are those of some blocks."""
    return csr(sp.vstack(blocks, format="csr"))
