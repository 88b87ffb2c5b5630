"""resumable.py SAMPLER FOLDER CALLS: an estimate that is killed after CALLS of its functional."""

import os
import signal
import sys

from mpi4py import MPI
from small_scans import shrink_for_ranks

import fem_spde as fs

shrink_for_ranks()
sampler, folder, calls_left = sys.argv[1], sys.argv[2], int(sys.argv[3])
samples_seen = 0


def maximum(values, mesh):
    global calls_left, samples_seen
    if (calls_left := calls_left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    samples_seen += len(values)
    return values.max(axis=1)


problem = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.3, 1.5))
levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4, steps0=2)
options = {"sampler": sampler, "method": "low-rank", "seed": 3, "checkpoint": folder or None}
result = fs.mlmc(problem, levels, maximum, rmse=4e-3, **options)
samples_seen = MPI.COMM_WORLD.allreduce(samples_seen)
if MPI.COMM_WORLD.rank == 0:
    print(result.estimate, samples_seen, -calls_left)
