"""Two ranks against one single-threaded rank, for the recursion and for a whole mlmc call.

Name some of ``TASKS`` to run only those.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from common import PLATE, in_new_job, plate_levels, timed, warm_up
from mpi4py import MPI

import fem_spde as fs


def recursion(solver, steps, comm):
    """The first steps of the 256 of level 3."""
    levels = plate_levels()
    level = fs.Level(levels[3].mesh, steps)._above(levels[2])
    fs.solve(replace(PLATE, end_time=steps / 256), level, "recursion", solver, comm=comm)


def mlmc(rmse, comm):
    fs.mlmc(PLATE, plate_levels(), fs.Maximum(), rmse=rmse, seed=1, comm=comm)


#: Each with the number of its runs, of which the best counts.
TASKS = {
    "recursion, multigrid": (partial(recursion, "multigrid", 64), 4),
    "recursion, direct": (partial(recursion, "direct", 256), 4),
    "mlmc": (partial(mlmc, 1e-3), 8),
    "finer mlmc": (partial(mlmc, 5e-4), 1),
}
# Two ranks that each do the whole task alone show what the machine allows.
COMMS = {"together": MPI.COMM_WORLD, "apart": MPI.COMM_SELF}
JOBS = ("together", 1), ("together", 2), ("apart", 2)

if sys.argv[1:2] == ["--job"]:
    warm_up()
    seconds = MPI.COMM_WORLD.gather(timed(partial(TASKS[sys.argv[2]][0], COMMS[sys.argv[3]]))[0])
    if seconds:
        print(max(seconds))
else:
    for name in sys.argv[1:] or TASKS:
        runs = [
            [in_new_job(__file__, "--job", name, how, ranks=ranks)[0] for how, ranks in JOBS]
            for _ in range(TASKS[name][1])
        ]
        (one, two, apart), ratios = np.min(runs, axis=0), [run[0] / run[1] for run in runs]
        print(
            f"{name}: {one:.1f} s on one rank, {two:.1f} s on two, {one / two:.2f} × (single turns "
            f"{min(ratios):.2f} to {max(ratios):.2f}); the machine allows {2 * one / apart:.2f} ×",
            flush=True,
        )
