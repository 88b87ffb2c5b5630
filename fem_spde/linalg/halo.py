"""Arrays whose rows are distributed over the ranks: halo exchange and sparse products."""

import numpy as np
import scipy.sparse as sp

from ..parallel.communicator import Communicator
from .products import product
from .sparse import Sparse, csr


class Halo:
    """A plan by which each rank fetches the same rows again and again from their owners.

    Args:
        split: Where each rank's own rows start, followed by the number of all rows.
        wanted: The global numbers of the rows that this rank needs, in rising order.
    """

    def __init__(self, comm: Communicator, split: np.ndarray, wanted: np.ndarray) -> None:
        self._comm = comm
        self._wanted_from = np.diff(np.searchsorted(wanted, split))  # a count for each rank
        self._wanted_by = comm.counts_from(self._wanted_from)
        requests = comm.exchange(wanted[:, None], sent=self._wanted_from, received=self._wanted_by)
        self._requested = requests[:, 0].astype(int) - split[comm.rank]

    def fetch(self, own: np.ndarray) -> np.ndarray:
        """The wanted rows, of shape (wanted, columns), given each rank's ``own`` rows."""
        rows = own[self._requested]
        return self._comm.exchange(rows, sent=self._wanted_by, received=self._wanted_from)

    def add(self, wanted: np.ndarray, own: np.ndarray) -> None:
        """The transpose of ``fetch``: add values for the wanted rows to their owners' ``own``."""
        arrived = self._comm.exchange(wanted, sent=self._wanted_from, received=self._wanted_by)
        np.add.at(own, self._requested, arrived)


class SplitMatrix:
    """A sparse matrix that multiplies columns whose entries are distributed by ``split``.

    ``rows`` are this rank's rows of the matrix, with all its columns.
    """

    def __init__(self, rows: sp.csr_array, comm: Communicator, split: np.ndarray) -> None:
        self._own_block, self._halo = rows, None
        if comm.size > 1:
            mine = comm.mine(split)
            outside = np.flatnonzero((rows.indices < mine.start) | (rows.indices >= mine.stop))
            ghosts = np.unique(rows.indices[outside])
            self._border_rows = np.unique(np.searchsorted(rows.indptr, outside, side="right") - 1)
            self._own_block = rows[:, mine]
            self._ghost_block = rows[self._border_rows][:, ghosts]
            self._halo = Halo(comm, split, ghosts)

    def __call__(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """This rank's rows of the product, from its rows of x. ``out`` is as for ``product``."""
        ghosts = None if self._halo is None else self._halo.fetch(x)
        result = product(self._own_block, x, out)
        if ghosts is not None:
            result[self._border_rows] += product(self._ghost_block, ghosts)
        return result


def summed_rows(part: Sparse, comm: Communicator, split: np.ndarray) -> sp.csr_array:
    """This rank's rows of the sum of all ranks' matrices ``part``, which have the whole shape."""
    if comm.size == 1:
        return part.tocsr()
    part, mine = part.tocsr(), comm.mine(split)
    entries = part.tocoo()
    sent = np.diff(part.indptr[split])
    triples = np.column_stack([entries.row, entries.col, entries.data])
    rows, columns, values = comm.exchange(triples, sent, comm.counts_from(sent)).T
    places = rows.astype(int) - mine.start, columns.astype(int)
    return csr((values, places), (mine.stop - mine.start, part.shape[1]))
