"""Every collective with a limit of seven numbers a call, against the whole matrix."""

import numpy as np
from mpi4py import MPI

from fem_spde.parallel import messages
from fem_spde.parallel.communicator import Communicator

messages.LARGEST = 7


class Watched(MPI.Intracomm):
    """Refuses what would overflow at that limit."""

    def __getattribute__(self, name):
        call = super().__getattribute__(name)

        def checked(*arguments):
            buffers = [each[0] if isinstance(each, list) else each for each in arguments]
            assert max(each.size for each in buffers if isinstance(each, np.ndarray)) <= 7, name
            return call(*arguments)

        is_watched = name in ("Allreduce", "Alltoallv", "Allgatherv", "Gatherv", "Bcast")
        return checked if is_watched else call


comm = Communicator(Watched(MPI.COMM_WORLD))
for shape in (11, 8), (2, 9), (1, 2):
    whole = np.random.default_rng(0).random(shape)
    rows, columns = map(comm.split, shape)
    own = whole[comm.mine(rows)]
    np.testing.assert_allclose(comm.sum(whole * (comm.rank + 1)), 6 * whole)
    np.testing.assert_array_equal(comm.stack(own), whole)
    np.testing.assert_array_equal(comm.stack(own, True), whole if comm.is_root else whole[:0])
    for order in "CF":
        part = np.array(whole[:, comm.mine(columns)], order=order)
        np.testing.assert_array_equal(comm.transpose(part, columns, rows), own.T)
    sent, received = np.diff(rows), np.full(comm.size, len(own))
    np.testing.assert_array_equal(comm.exchange(whole, sent, received), np.vstack([own] * 3))
print("done")
