"""adaptive.py UNKNOWNS: an estimate on adaptive levels, which are distributed from that size on."""

import sys

import numpy as np
from mpi4py import MPI
from small_scans import shrink_for_ranks

import fem_spde as fs
from fem_spde import discretisation

shrink_for_ranks()
discretisation.DISTRIBUTED_FROM = int(sys.argv[1])
problem = fs.SPDE(
    diffusion=0.1,
    source=lambda x: 400 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 4e-4),
    noise=fs.Modes([lambda x: 0.1 * np.sin(3 * x[0] + x[1])]),
    boundary=[fs.Dirichlet(), fs.Robin(2.0, lambda x, t: t * x[1], where=lambda x: x[0] < 1e-9)],
)
levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 4, adaptive=True)
result = fs.mlmc(problem, levels, fs.Maximum(), rmse=0.6, method="low-rank", seed=1)
if MPI.COMM_WORLD.rank == 0:
    print(result.estimate, *(level.unknowns for level in result.levels))
