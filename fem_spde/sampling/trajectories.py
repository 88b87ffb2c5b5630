"""Whole paths, for users who want to see more than the end time."""

from itertools import compress

import numpy as np

from ..parallel.communicator import Communicator
from .path_scheme import PathScheme
from .sampler import plain_batches


def trajectories(
    paths: PathScheme, count: int, steps: np.ndarray, seed: int, comm: Communicator
) -> np.ndarray:
    """Vertex values of shape (count, steps, vertices). The ranks share the batches."""
    scheme, batch = paths.scheme, paths.batch
    is_kept = np.isin(np.arange(scheme.steps + 1), steps)
    mine = comm.mine(comm.split(count, batch))
    values = np.zeros((mine.stop - mine.start, len(steps), len(paths.mean)))
    for rows, normals in plain_batches(count, batch, seed):
        if mine.start <= rows.start < mine.stop:
            block = values[rows.start - mine.start : rows.stop - mine.start]
            for k, x in enumerate(compress(paths.fluctuations(normals, len(block)), is_kept)):
                block[:, k] = paths.on_all_vertices(x).T
    means = compress(scheme.mean_path(paths.solve), is_kept)
    values += [paths.on_all_vertices(x, t) for x, t in zip(means, scheme.dt * steps, strict=True)]
    return comm.stack(values.reshape(len(values), values.shape[1] * values.shape[2])).reshape(
        count, *values.shape[1:]
    )
