"""MPI's collectives on arrays of any size. Its counts and offsets have only 32 bits."""

from typing import Any

import numpy as np
from mpi4py import MPI

#: The most numbers in one call: 1 GB, so that the bytes fit too, which some transports count.
LARGEST = 2**27


def _chunks(numbers: np.ndarray) -> list[np.ndarray]:
    return [numbers[first : first + LARGEST] for first in range(0, len(numbers), LARGEST)]


def _parts(numbers: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    return np.split(numbers.reshape(-1), np.cumsum(counts)[:-1])


def add_up(comm: Any, array: np.ndarray) -> None:
    """Allreduce, in place."""
    for chunk in _chunks(array.reshape(-1)):
        comm.Allreduce(MPI.IN_PLACE, chunk)


def all_to_all(
    comm: Any, send: np.ndarray, sent: np.ndarray, result: np.ndarray, got: np.ndarray, fits: bool
) -> None:
    """Alltoallv. All ranks say alike whether each one's two arrays are sure to fit in one call."""
    if fits:
        comm.Alltoallv([send, sent], [result, got])
        return
    step, parts, places = max(LARGEST // comm.size, 1), _parts(send, sent), _parts(result, got)
    for first in range(0, comm.allreduce(int(sent.max()), MPI.MAX), step):
        now, there = ([each[first : first + step] for each in side] for side in (parts, places))
        arrived = np.empty(sum(counts := [len(place) for place in there]))
        comm.Alltoallv([np.concatenate(now), [len(part) for part in now]], [arrived, counts])
        for place, part in zip(there, _parts(arrived, np.array(counts)), strict=True):
            place[:] = part


def collect(
    comm: Any, send: np.ndarray, result: np.ndarray, counts: np.ndarray, to_all: bool
) -> None:
    """Allgatherv, or Gatherv to rank 0."""
    if counts.sum() <= LARGEST:
        (comm.Allgatherv if to_all else comm.Gatherv)(send, [result, counts])
    elif to_all:
        for rank, place in enumerate(_parts(result, counts)):
            if rank == comm.rank:
                place[:] = send.reshape(-1)
            for chunk in _chunks(place):
                comm.Bcast(chunk, rank)
    else:
        sent = send.size * (np.arange(comm.size) == 0)
        all_to_all(comm, send, sent, result, counts * (comm.rank == 0), fits=False)
