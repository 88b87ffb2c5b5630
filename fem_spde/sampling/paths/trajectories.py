"""Whole paths, for users who want to see more than the end time."""

from itertools import compress

import numpy as np

from ...parallel.communicator import Communicator
from ..sampler import plain_batches
from .paths import Paths


def trajectories(
    paths: Paths, count: int, times: np.ndarray, seed: int, comm: Communicator
) -> np.ndarray:
    """Simulate ``count`` paths, and return their values of shape (count, times, vertices).

    The ranks share the batches, and all get the whole result.
    """
    (steps, means), mine = paths.outputs(times, comm), comm.mine(comm.split(count, paths.batch))
    is_kept = np.isin(np.arange(steps[-1] + 1), steps)
    values = np.zeros((mine.stop - mine.start, len(times), len(paths.mean)))
    for rows, normals in plain_batches(count, paths.batch, seed):
        if mine.start <= rows.start < mine.stop:
            block = values[rows.start - mine.start : rows.stop - mine.start]
            for k, x in enumerate(compress(paths.fluctuations(normals, len(block)), is_kept)):
                block[:, k] = paths.on_nodes(x).T
    values += [paths.operators.on_nodes(x, t) for x, t in zip(means, times, strict=True)]
    flat = comm.stack(values.reshape(len(values), values.shape[1] * values.shape[2]))
    return flat.reshape(count, *values.shape[1:])
