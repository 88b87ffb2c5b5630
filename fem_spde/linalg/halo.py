"""Rows that are split over the ranks in runs: fetching some, and multiplying by a sparse matrix."""

import numpy as np
import scipy.sparse as sp

from ..parallel.communicator import Communicator
from .products import product
from .sparse import Sparse, csr


class Halo:
    """Some rising ``wanted`` rows of arrays whose rank r has those from ``split[r]`` on."""

    def __init__(self, comm: Communicator, split: np.ndarray, wanted: np.ndarray) -> None:
        self._comm, self._mine = comm, np.diff(np.searchsorted(wanted, split))
        self._theirs = comm.counts_from(self._mine)
        rows = comm.exchange(wanted[:, None], self._mine, self._theirs)
        self._rows = rows[:, 0].astype(int) - split[comm.rank]

    def fetch(self, own: np.ndarray) -> np.ndarray:
        """The wanted rows, from each rank's own."""
        return self._comm.exchange(own[self._rows], self._theirs, self._mine)

    def add(self, wanted: np.ndarray, own: np.ndarray) -> None:
        """The transpose: add values for the wanted rows to their owners' rows."""
        np.add.at(own, self._rows, self._comm.exchange(wanted, self._mine, self._theirs))


class SplitMatrix:
    """This rank's ``rows`` of a matrix, to multiply columns whose rows are split by ``split``."""

    def __init__(self, rows: sp.csr_array, comm: Communicator, split: np.ndarray) -> None:
        self._own, self._halo = rows, None
        if comm.size > 1:
            mine = comm.mine(split)
            outside = np.flatnonzero((rows.indices < mine.start) | (rows.indices >= mine.stop))
            ghosts = np.unique(rows.indices[outside])
            self._border = np.unique(np.searchsorted(rows.indptr, outside, side="right") - 1)
            self._own, self._across = rows[:, mine], rows[self._border][:, ghosts]
            self._halo = Halo(comm, split, ghosts)

    def __call__(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """As ``product``."""
        ghosts = None if self._halo is None else self._halo.fetch(x)
        result = product(self._own, x, out)
        if ghosts is not None:
            result[self._border] += product(self._across, ghosts)
        return result


def summed_rows(part: Sparse, comm: Communicator, split: np.ndarray) -> sp.csr_array:
    """This rank's rows of the sum of each rank's ``part``."""
    if comm.size == 1:
        return part.tocsr()
    part, mine = part.tocsr(), comm.mine(split)
    sent, entries = np.diff(part.indptr[split]), part.tocoo()
    triples = np.column_stack([entries.row, entries.col, entries.data])
    rows, columns, values = comm.exchange(triples, sent, comm.counts_from(sent)).T
    places = rows.astype(int) - mine.start, columns.astype(int)
    return csr((values, places), (mine.stop - mine.start, part.shape[1]))
