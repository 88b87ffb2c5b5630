"""Matrices that are too large to gather, and are taken a block of rows at a time."""

import os
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

_BLOCK_ENTRIES = 2**22  # 32 MB


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices that cover the rows of a matrix of this shape, in blocks of about 32 MB."""
    step = _BLOCK_ENTRIES // max(shape[1], 1) + 1
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


@dataclass(frozen=True, eq=False)
class RowStream:
    """A matrix that is iterated over in blocks of rows. ``fetch`` gives the rows of a slice."""

    shape: tuple[int, int]
    fetch: Callable[[slice], np.ndarray]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.fetch, row_blocks(self.shape))


class RowFile:
    """A float matrix that is stored row by row in an open file, from the byte ``offset`` on.

    It can be indexed and multiplied like an array, and keeps no entries in memory. It pickles as
    a plain array.
    """

    def __init__(self, descriptor: int, shape: tuple[int, int], offset: int = 0) -> None:
        self._file = os.fdopen(os.dup(descriptor), "rb")
        self.shape, self.size, self._offset = shape, shape[0] * shape[1], offset
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(
        self, rows: int | slice | np.ndarray | tuple[slice | np.ndarray, ...]
    ) -> np.ndarray:
        # The mapping ends at once, so that its pages do not add up.
        return np.array(np.memmap(self._file, float, "r", self._offset, self.shape)[rows])

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        result = np.empty((len(self), other.shape[1]))
        for rows in row_blocks(self.shape):
            result[rows] = self[rows] @ other
        return result

    def read(self) -> np.ndarray:
        """The whole matrix as an array. If it starts the file, a node's ranks share its pages."""
        if not self._offset:
            return np.asarray(np.memmap(self._file, float, mode="c", shape=self.shape))
        result = np.empty(self.shape)
        for rows in row_blocks(self.shape):
            result[rows] = self[rows]
        return result

    def __reduce__(self) -> tuple[object, ...]:
        return np.asarray, (self.read(),)
