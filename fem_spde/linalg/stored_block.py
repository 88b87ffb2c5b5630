"""A block of vectors that is only multiplied with, and so can be kept in single precision."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

_RUN = 2048  # entries of each vector that are widened at a time, so that they stay in the cache


class StoredBlock:
    """Some vectors as rows. If it ``is_single``, they take half the memory and keep seven digits.

    All products are in double precision either way.
    """

    def __init__(self, rows: np.ndarray, is_single: bool = False) -> None:
        self._rows, self._unit = rows, 1.0
        if is_single and rows.size:
            # A power of two keeps extreme units in range, and changes no digit.
            self._unit = float(np.ldexp(1.0, np.frexp(max(rows.max(), -rows.min()))[1]))
            self._rows = np.empty_like(rows, np.float32)
            np.divide(rows, self._unit, out=self._rows, casting="same_kind")

    def __len__(self) -> int:
        return len(self._rows)

    def _runs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the vectors' entries, each with its values in double precision."""
        for first in range(0, self._rows.shape[1], _RUN):
            yield (run := slice(first, first + _RUN)), self._rows[:, run].astype(float)

    def add_to(self, block: np.ndarray, weights: np.ndarray) -> None:
        """Add the combinations ``weights.T @ rows`` to a C-contiguous block."""
        if self._rows.dtype != float:
            for run, values in self._runs():
                block[:, run] += self._unit * weights.T @ values
        elif self._rows.size and block.size:  # in place: a temporary costs as much as the product
            blas.dgemm(1.0, self._rows, weights, 1.0, block.T, trans_a=True, overwrite_c=True)

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products with the rows of a block, of shape (len(self), len(block))."""
        if self._rows.dtype == float:
            return self._rows @ block.T
        return self._unit * np.sum([values @ block[:, run].T for run, values in self._runs()], 0)
