"""Two ranks against one single-threaded rank, for the recursion and for a whole mlmc call.

Name some of ``TASKS`` to run only those.
"""

import sys
from dataclasses import replace

import numpy as np
from common import PLATE, in_new_job, plate_levels, timed, warm_up
from mpi4py import MPI

import fem_spde as fs


def recursion(solver, steps):
    """The first steps of the 256 of level 3."""
    levels = plate_levels()
    level = fs.Level(levels[3].mesh, steps)._above(levels[2])
    fs.solve(replace(PLATE, end_time=steps / 256), level, "recursion", solver)


TASKS = {
    "recursion, multigrid": lambda: recursion("multigrid", 64),
    "recursion, direct": lambda: recursion("direct", 256),
    "mlmc": lambda: fs.mlmc(PLATE, plate_levels(), fs.Maximum(), rmse=1e-3, seed=1),
    "finer mlmc": lambda: fs.mlmc(PLATE, plate_levels(), fs.Maximum(), rmse=5e-4, seed=1),
}

if sys.argv[1:2] == ["--job"]:
    warm_up()
    seconds = timed(TASKS[sys.argv[2]])[0]
    if MPI.COMM_WORLD.rank == 0:
        print(seconds)
else:
    for name in sys.argv[1:] or TASKS:
        turns = range(2 if name == "finer mlmc" else 4)
        runs = [[in_new_job(__file__, "--job", name, ranks=n)[0] for n in (1, 2)] for _ in turns]
        one, two = np.min(runs, axis=0)
        print(f"{name}: {one:.1f} s on one rank, {two:.1f} s on two, {one / two:.2f} ×", flush=True)
