"""Whole paths, for users who want to see more than the end time."""

from itertools import compress

import numpy as np

from ..moments.recursion import mean_path
from ..parallel.communicator import Communicator
from .batches import batches
from .paths import PathSampler, PathScheme


def trajectories(
    scheme: PathScheme, solver: str, count: int, steps: np.ndarray, seed: int, comm: Communicator
) -> np.ndarray:
    """Vertex values of shape (count, steps, vertices). The ranks share the batches."""
    system, batch = scheme.system, PathSampler(scheme).batch
    is_kept = np.isin(np.arange(system.steps + 1), steps)
    mine = comm.mine(comm.split(count, batch))
    values = np.zeros((mine.stop - mine.start, len(steps), len(system.mesh.points)))
    for rows, normals in batches(count, batch, seed):
        if mine.start <= rows.start < mine.stop:
            block = values[rows.start - mine.start : rows.stop - mine.start]
            for k, x in enumerate(compress(scheme.fluctuations(normals, len(block)), is_kept)):
                block[:, k, system.free] = x.T
    means = compress(mean_path(system, solver, scheme.solve), is_kept)
    values += [system.on_all_vertices(mean, j) for mean, j in zip(means, steps, strict=True)]
    return comm.stack(values.reshape(len(values), values.shape[1] * values.shape[2])).reshape(
        count, *values.shape[1:]
    )
