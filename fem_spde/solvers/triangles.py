"""An LU factorisation whose two halves can be applied apart, to a block of columns.

SuperLU factorises. Its own solve does both halves at once, and takes a column at a time.
"""

from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..jit import c_library

#: Those that the kernel is compiled for.
WIDTHS = 4, 8, 16, 32
_SOURCE = Path(__file__).with_suffix(".c")
_DECLARATIONS = """
typedef struct { ptrdiff_t count; const int32_t *starts, *places; const double *values; } Lines;
void forward(Lines l, int width, double *x);
void backward(Lines u, const double *pivots, int width, double *x);
void move(ptrdiff_t rows, const int32_t *places, int count, double *columns, ptrdiff_t row_stride,
          ptrdiff_t column_stride, int width, double *x, int back);
"""
# A level's matrices have one pattern, which is a third of each factor's memory.
_patterns: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


class Triangles:
    """Eliminates the first ``count`` unknowns of a matrix, in their order and without pivoting.

    Attributes:
        schur: The dense matrix that is left for the other unknowns.
    """

    def __init__(self, matrix: sp.csc_matrix, count: int, symmetric: bool) -> None:
        library = c_library(_SOURCE, _DECLARATIONS)
        self._lib, self._ffi, self._count, self.size = (
            library.lib,
            library.ffi,
            count,
            matrix.shape[0],
        )
        options = {"SymmetricMode": True, "Equil": False}
        lu = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=4, options=options)
        if (np.diff(lu.perm_r) != 1).any() or (np.diff(lu.perm_c) != 1).any():
            raise RuntimeError("SuperLU has pivoted")
        L, U = lu.L, lu.U
        del lu
        self._pivots = U.diagonal()
        self.schur = L[:, count:][count:].toarray() @ U[:, count:][count:].toarray()
        self._lower = self._upper = self._lines(L)
        if not symmetric:
            U.data /= self._pivots[U.indices]
            self._upper = self._lines(U.tocsr())

    def _lines(self, factor: sp.spmatrix) -> tuple[Any, ...]:
        starts, places = (np.asarray(each, np.int32) for each in (factor.indptr, factor.indices))
        known = _patterns.setdefault(len(places), places)
        indices = starts, known if np.array_equal(known, places) else places
        pointers = (self._ffi.from_buffer("int32_t[]", each) for each in indices)
        return self._count, *pointers, self._numbers(factor.data)

    def _numbers(self, array: np.ndarray) -> Any:
        return self._ffi.from_buffer("double[]", array)

    def _move(self, columns: np.ndarray, places: np.ndarray, x: np.ndarray, back: bool) -> None:
        start, strides = self._ffi.cast("double *", columns.ctypes.data), columns.strides
        self._lib.move(
            len(places), self._ffi.from_buffer("int32_t[]", places), columns.shape[1], start,
            strides[0] // 8, strides[1] // 8, x.shape[1], self._numbers(x), back,
        )  # fmt: skip

    def forward(self, rhs: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A padded block, whose last rows are the loads of the other unknowns.

        Row i of ``rhs`` belongs to the unknown ``places[i]``, and the rest have no load.
        """
        width = min(width for width in WIDTHS if width >= rhs.shape[1])
        room = np.zeros(self.size * width + 8)
        x = room[-room.ctypes.data % 64 // 8 :][: self.size * width].reshape(
            -1, width
        )  # on cache lines
        self._move(np.asarray(rhs, float), places, x, back=False)
        self._lib.forward(self._lower, x.shape[1], self._numbers(x))
        return x

    def backward(self, x: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
        """Finish such a block, whose last rows now hold the solution there."""
        self._lib.backward(self._upper, self._numbers(self._pivots), x.shape[1], self._numbers(x))
        self._move(out, places, x, back=True)
