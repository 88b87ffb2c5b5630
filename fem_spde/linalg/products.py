"""The product of a sparse matrix with a block of columns, which is most methods' inner loop.

scipy's product accumulates in memory, and PETSc's is not vectorised. The kernel in ``products.c``
accumulates in vector registers and is several times as fast. It is compiled once, like the forms.
"""

from pathlib import Path
from typing import Literal

import numpy as np

from ..jit import Kernel, agrees
from .sparse import Sparse, csr

_DECLARATIONS = """
typedef struct { ptrdiff_t rows; const int32_t *starts, *columns; const double *values; } Csr;
void by_rows(Csr a, ptrdiff_t width, const double *x, double *y);
void by_columns(Csr a, ptrdiff_t width, ptrdiff_t height, const double *x, double *y);
"""


def product(matrix: Sparse, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """``matrix @ x`` for a 2D array x, in the same memory order as x.

    ``out`` receives the result. It must have that order too, and must not overlap x.
    """
    stored = matrix.tocsr()
    by_columns = x.flags.f_contiguous and not x.flags.c_contiguous
    order: Literal["F", "C"] = "F" if by_columns else "C"
    x, shape = np.asarray(x, float, order), (stored.shape[0], x.shape[1])
    y = np.empty(shape, order=order) if out is None else out
    if (len(x), y.shape, y.dtype) != (stored.shape[1], shape, float) or not y.flags[order]:
        raise ValueError(f"cannot multiply the shapes {stored.shape} and {x.shape} into {y.shape}")
    if max(stored.nnz, len(x)) >= 2**31:
        raise ValueError(f"a matrix of {stored.nnz} entries is too large for 32-bit indices")
    lib, pointer = _KERNEL.lib, _KERNEL.pointer
    # The tuple keeps any converted arrays alive during the call.
    in_c = (
        shape[0],
        pointer(np.ascontiguousarray(stored.indptr, np.int32)),
        pointer(np.ascontiguousarray(stored.indices, np.int32)),
        pointer(np.ascontiguousarray(stored.data, float)),
    )
    blocks = pointer(x.ravel(order)), pointer(y.ravel(order))
    if by_columns:
        lib.by_columns(in_c, shape[1], len(x), *blocks)
    else:
        lib.by_rows(in_c, shape[1], *blocks)
    return y


def _kernel_is_right() -> bool:
    matrix = np.sin(np.arange(35.0)).reshape(5, 7).clip(min=0)
    x = np.cos(np.arange(7.0 * 23)).reshape(7, 23)  # 23 = 16 + 4 + 3 takes every loop
    blocks = x, np.asfortranarray(x)
    return all(agrees(product(csr(matrix), block), matrix @ x) for block in blocks)


_KERNEL = Kernel(Path(__file__).with_suffix(".c"), _DECLARATIONS, _kernel_is_right)
