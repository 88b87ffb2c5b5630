"""MPI's collectives on arrays of any size, although its counts and offsets have only 32 bits."""

import numpy as np
from mpi4py import MPI

#: The most numbers in one call: 1 GB, so that the bytes fit too, which some transports count.
LARGEST = 2**27


def _chunks(numbers: np.ndarray) -> list[np.ndarray]:
    return [numbers[first : first + LARGEST] for first in range(0, len(numbers), LARGEST)]


def _parts(numbers: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """Views of consecutive parts of a contiguous array, with ``counts[r]`` numbers in part r."""
    return np.split(numbers.reshape(-1), np.cumsum(counts)[:-1])


def add_up(comm: MPI.Intracomm, array: np.ndarray) -> None:
    """Replace a contiguous array by its sum over the ranks, as Allreduce does."""
    for chunk in _chunks(array.reshape(-1)):
        comm.Allreduce(MPI.IN_PLACE, chunk)


def all_to_all(
    comm: MPI.Intracomm,
    send: np.ndarray,
    send_counts: np.ndarray,
    result: np.ndarray,
    result_counts: np.ndarray,
    fits: bool,
) -> None:
    """Alltoallv: rank r gets ``send_counts[r]`` numbers and gives ``result_counts[r]``.

    ``fits`` must be the same on all ranks. It says that no rank's ``send`` or ``result`` has over
    ``LARGEST`` numbers. Otherwise the exchange takes several rounds.
    """
    if fits:
        comm.Alltoallv([send, send_counts], [result, result_counts])
        return
    step = max(LARGEST // comm.size, 1)
    for first in range(0, comm.allreduce(int(send_counts.max()), MPI.MAX), step):
        outgoing = [part[first : first + step] for part in _parts(send, send_counts)]
        places = [part[first : first + step] for part in _parts(result, result_counts)]
        counts = [len(place) for place in places]
        arrived = np.empty(sum(counts))
        comm.Alltoallv([np.concatenate(outgoing), list(map(len, outgoing))], [arrived, counts])
        for place, part in zip(places, _parts(arrived, np.array(counts)), strict=True):
            place[:] = part


def collect(
    comm: MPI.Intracomm, send: np.ndarray, result: np.ndarray, counts: np.ndarray, to_all: bool
) -> None:
    """Fill ``result`` with the ``counts[r]`` numbers of each rank r, on all ranks or on rank 0.

    This is Allgatherv if ``to_all``, and else Gatherv.
    """
    if counts.sum() <= LARGEST:
        (comm.Allgatherv if to_all else comm.Gatherv)(send, [result, counts])
    elif to_all:
        for rank, place in enumerate(_parts(result, counts)):
            if rank == comm.rank:
                place[:] = send.reshape(-1)
            for chunk in _chunks(place):
                comm.Bcast(chunk, rank)
    else:
        send_counts = send.size * (np.arange(comm.size) == 0)
        all_to_all(comm, send, send_counts, result, counts * (comm.rank == 0), fits=False)
