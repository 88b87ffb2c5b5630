"""The time and the largest rank's peak memory on large levels, by the number of ranks.

Each figure is from a fresh job. Name some of ``RUNS`` to run only those.
"""

import sys
from dataclasses import replace

import numpy as np
from common import PLATE, UNIT_CUBE, in_new_job, peak_gigabytes, timed, warm_up
from mpi4py import MPI

import fem_spde as fs

SQUARE = fs.Rectangle((0, 0), (1, 1))
SMOOTH = replace(PLATE, noise=fs.Matern(1, 0.5, 2.5))
REPEATS = 4


def measure(problem, domain, cells, solver="auto", comm=MPI.COMM_WORLD):
    warm_up()
    level = fs.Level(domain.mesh(1 / cells), 4096)
    how = {"method": "low-rank", "tol": 1e-3, "solver": solver, "seed": 1, "comm": comm}
    seconds, result = timed(lambda: fs.mc(problem, level, fs.Maximum(), samples=256, **how))
    largest = np.max(MPI.COMM_WORLD.allgather([seconds, peak_gigabytes()]), axis=0)
    if MPI.COMM_WORLD.rank == 0:
        print(*largest, result.estimate, result.levels[0].unknowns)


JOBS = {
    "square": (PLATE, SQUARE, 400),
    # Each rank solves half as many unknowns by itself. That shows what the machine allows.
    "halves": (PLATE, SQUARE, 283, "auto", MPI.COMM_SELF),
    "million": (PLATE, SQUARE, 1001),
    "cube": (SMOOTH, UNIT_CUBE, 64, "multigrid"),
}
#: Jobs with their ranks, which take turns.
RUNS = {
    "speed": REPEATS * [[("square", 1), ("square", 2), ("halves", 2)]],
    "memory": [[("square", 1), ("square", 4)]],
    "million": [[("million", 2)]],
    "cube": [[("cube", 2)]],
}

if sys.argv[1:2] == ["--job"]:
    measure(*JOBS[sys.argv[2]])
else:
    for turns in map(RUNS.get, sys.argv[1:] or RUNS):
        runs = [[in_new_job(__file__, "--job", job, ranks=n) for job, n in turn] for turn in turns]
        best = np.min(runs, axis=0)
        for (job, ranks), (seconds, peak, estimate, unknowns) in zip(turns[0], best, strict=True):
            print(
                f"{job}, {unknowns:.0f} unknowns, {ranks} ranks: {seconds:.1f} s "
                f"({best[0, 0] / seconds:.2f} × as fast), {peak:.2f} GB ({peak / best[0, 1]:.2f}), "
                f"estimate {estimate:.10f}",
                flush=True,
            )
