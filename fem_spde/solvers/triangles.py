"""An LU factorisation for blocks of columns, which can leave some unknowns to another solver.

SuperLU factorises. Its own solve cannot stop halfway, and takes a column at a time.
"""

from collections.abc import Callable
from copy import copy
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..jit import Kernel, agrees
from ..linalg.sparse import Sparse, csc

#: The numbers of columns that the kernel is compiled for. A block is padded to the next of them.
_WIDTHS = 4, 8, 16, 32
_DECLARATIONS = """
typedef struct { ptrdiff_t count; const int32_t *starts, *places; const double *values; } Lines;
void forward(Lines l, int width, double *x);
void backward(Lines u, const double *pivots, int width, double *x);
void move(ptrdiff_t rows, const int32_t *places, int count, double *columns, ptrdiff_t row_stride,
          ptrdiff_t column_stride, int width, double *x, int back);
"""
# The factors of a level's matrices have the same indices, which are a third of their memory. So
# they share one array, which is found here by its length.
_patterns: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


class _Lines(NamedTuple):
    """The columns of L or the rows of U, compressed as in scipy's indptr, indices and data."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray


def _compressed(factor: Sparse) -> _Lines:
    starts, places = (np.asarray(each, np.int32) for each in (factor.indptr, factor.indices))
    known = _patterns.setdefault(len(places), places)
    return _Lines(starts, known if np.array_equal(known, places) else places, factor.data)


def _work_block(rows: int, columns: int) -> np.ndarray:
    """Zeros of shape (rows, the next of ``_WIDTHS``), aligned to a cache line of 64 bytes."""
    width = min(width for width in _WIDTHS if width >= columns)
    room = np.zeros(rows * width + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + rows * width].reshape(-1, width)


def _move(columns: np.ndarray, places: np.ndarray, x: np.ndarray, back: bool) -> None:
    """Copy row i of ``columns`` to row ``places[i]`` of the work block x, or ``back`` from it."""
    source = _KERNEL.ffi.cast("double *", columns.ctypes.data)
    strides = [stride // columns.itemsize for stride in columns.strides]
    count, width, pointer = columns.shape[1], x.shape[1], _KERNEL.pointer
    _KERNEL.lib.move(len(places), pointer(places), count, source, *strides, width, pointer(x), back)


class TriangularFactors:
    """The LU factors that eliminate a matrix's first ``count`` unknowns, in order and unpivoted.

    If SuperLU pivots after all or finds the matrix singular, this raises ``RuntimeError``. The
    object holds only arrays, so it can be sent to another rank.

    Attributes:
        pivots: The diagonal of U.
        schur: The dense Schur complement on the other unknowns.
    """

    def __init__(self, matrix: sp.csc_array, count: int, symmetric: bool) -> None:
        self._count, self.size = count, matrix.shape[0]
        options = {"SymmetricMode": True, "Equil": False}
        lu = splu(
            matrix,
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=4,
            options=options,
        )
        if (np.diff(lu.perm_r) != 1).any() or (np.diff(lu.perm_c) != 1).any():
            raise RuntimeError("SuperLU has pivoted")
        L, U = lu.L, lu.U
        del lu
        self.pivots = U.diagonal()
        self.schur = L[:, count:][count:].toarray() @ U[:, count:][count:].toarray()
        self._lower = self._upper = _compressed(L)
        if not symmetric:
            U.data /= self.pivots[U.indices]
            self._upper = _compressed(U.tocsr())

    def transposed(self) -> "TriangularFactors":
        """The factors of the transposed matrix, which share these arrays."""
        other = copy(self)
        other._lower, other._upper = self._upper, self._lower
        return other

    def _in_c(self, lines: _Lines) -> tuple[object, ...]:
        """The fields of the C struct ``Lines``, for the eliminated unknowns."""
        return self._count, *map(_KERNEL.pointer, lines)

    def solve(
        self,
        rhs: np.ndarray,
        places: np.ndarray,
        solve_others: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The solution for each column of ``rhs``, in the same shape.

        Args:
            rhs: The loads, as columns.
            places: The unknown of each row of ``rhs`` and of the result. The rest have no load.
            solve_others: Solves with the Schur complement, between the forward and the backward
                substitution. It is needed if not all unknowns were eliminated.
        """
        lib, pointer = _KERNEL.lib, _KERNEL.pointer
        result = np.empty(rhs.shape, order="F")
        lower, upper = self._in_c(self._lower), self._in_c(self._upper)
        for first in range(0, rhs.shape[1], _WIDTHS[-1]):
            block = slice(first, first + _WIDTHS[-1])
            x = _work_block(self.size, result[:, block].shape[1])
            _move(np.asarray(rhs[:, block], float), places, x, back=False)
            lib.forward(lower, x.shape[1], pointer(x))
            if solve_others:
                x[self._count :] = solve_others(x[self._count :])
            lib.backward(upper, pointer(self.pivots), x.shape[1], pointer(x))
            _move(result[:, block], places, x, back=True)
        return result


def _kernel_is_right() -> bool:
    matrix = 7 * np.eye(6) + np.sin(np.arange(36.0)).reshape(6, 6)
    factors = TriangularFactors(csc(matrix), count=6, symmetric=False)
    loads = (np.cos(np.arange(6.0 * width)).reshape(6, width) for width in _WIDTHS)
    places = np.arange(6, dtype=np.int32)
    return all(agrees(factors.solve(b, places), np.linalg.solve(matrix, b)) for b in loads)


_KERNEL = Kernel(Path(__file__).with_suffix(".c"), _DECLARATIONS, _kernel_is_right)
