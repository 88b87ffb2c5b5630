"""An LU factorisation for blocks of columns, which can leave some unknowns to another solver.

SuperLU factorises. Its own solve cannot stop halfway, and takes a column at a time.
"""

from collections.abc import Callable
from copy import copy
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..jit import Kernel, agrees
from ..linalg.sparse import Sparse, csc

#: Those that the kernel is compiled for.
_WIDTHS = 4, 8, 16, 32
_DECLARATIONS = """
typedef struct { ptrdiff_t count; const int32_t *starts, *places; const double *values; } Lines;
void forward(Lines l, int width, double *x);
void backward(Lines u, const double *pivots, int width, double *x);
void move(ptrdiff_t rows, const int32_t *places, int count, double *columns, ptrdiff_t row_stride,
          ptrdiff_t column_stride, int width, double *x, int back);
"""
#: The starts, the places and the values of a factor's columns or rows.
Lines = tuple[np.ndarray, np.ndarray, np.ndarray]
# A level's matrices have one pattern, which is a third of each factor's memory.
_patterns: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def _numbers(array: np.ndarray) -> Any:
    return _KERNEL.ffi.from_buffer("double[]", array)


def _integers(array: np.ndarray) -> Any:
    return _KERNEL.ffi.from_buffer("int32_t[]", array)


def _lines(factor: Sparse) -> Lines:
    starts, places = (np.asarray(each, np.int32) for each in (factor.indptr, factor.indices))
    known = _patterns.setdefault(len(places), places)
    return starts, known if np.array_equal(known, places) else places, factor.data


def _padded(rows: int, columns: int) -> np.ndarray:
    """Zeros for the kernel, which start on a cache line."""
    width = min(width for width in _WIDTHS if width >= columns)
    room = np.zeros(rows * width + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + rows * width].reshape(-1, width)


def _move(columns: np.ndarray, places: np.ndarray, x: np.ndarray, back: bool) -> None:
    start, strides = _KERNEL.ffi.cast("double *", columns.ctypes.data), columns.strides
    _KERNEL.lib.move(
        len(places), _integers(places), columns.shape[1], start,
        strides[0] // 8, strides[1] // 8, x.shape[1], _numbers(x), back,
    )  # fmt: skip


class Triangles:
    """Eliminates the first ``count`` unknowns of a matrix, in their order and without pivoting.

    It holds only arrays, so it can be sent to another rank.

    Attributes:
        pivots: The diagonal of U.
        schur: The dense matrix that is left for the other unknowns.
    """

    def __init__(self, matrix: sp.csc_array, count: int, symmetric: bool) -> None:
        self._count, self.size = count, matrix.shape[0]
        options = {"SymmetricMode": True, "Equil": False}
        lu = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=4, options=options)
        if (np.diff(lu.perm_r) != 1).any() or (np.diff(lu.perm_c) != 1).any():
            raise RuntimeError("SuperLU has pivoted")
        L, U = lu.L, lu.U
        del lu
        self.pivots = U.diagonal()
        self.schur = L[:, count:][count:].toarray() @ U[:, count:][count:].toarray()
        self._lower = self._upper = _lines(L)
        if not symmetric:
            U.data /= self.pivots[U.indices]
            self._upper = _lines(U.tocsr())

    def transposed(self) -> "Triangles":
        """The factors of the transposed matrix, which share these arrays."""
        other = copy(self)
        other._lower, other._upper = self._upper, self._lower
        return other

    def _in_c(self, lines: Lines) -> tuple[Any, ...]:
        return self._count, _integers(lines[0]), _integers(lines[1]), _numbers(lines[2])

    def solve(
        self,
        rhs: np.ndarray,
        places: np.ndarray,
        solve_others: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Row i of ``rhs`` belongs to the unknown ``places[i]``, and the rest have no load.

        ``solve_others`` takes the loads that are left for the other unknowns to the solution there.
        """
        lib, result = _KERNEL.lib, np.empty(rhs.shape, order="F")
        lower, upper = self._in_c(self._lower), self._in_c(self._upper)
        for first in range(0, rhs.shape[1], _WIDTHS[-1]):
            block = slice(first, first + _WIDTHS[-1])
            x = _padded(self.size, result[:, block].shape[1])
            _move(np.asarray(rhs[:, block], float), places, x, back=False)
            lib.forward(lower, x.shape[1], _numbers(x))
            if solve_others:
                x[self._count :] = solve_others(x[self._count :])
            lib.backward(upper, _numbers(self.pivots), x.shape[1], _numbers(x))
            _move(result[:, block], places, x, back=True)
        return result


def _kernel_is_right() -> bool:
    matrix = 7 * np.eye(6) + np.sin(np.arange(36.0)).reshape(6, 6)
    factors = Triangles(csc(matrix), 6, symmetric=False)
    loads = (np.cos(np.arange(6.0 * width)).reshape(6, width) for width in _WIDTHS)
    places = np.arange(6, dtype=np.int32)
    return all(agrees(factors.solve(b, places), np.linalg.solve(matrix, b)) for b in loads)


_KERNEL = Kernel(Path(__file__).with_suffix(".c"), _DECLARATIONS, _kernel_is_right)
