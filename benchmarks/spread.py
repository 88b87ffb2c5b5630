"""The time and the largest rank's peak memory on large levels, by the number of ranks.

Each figure is from a fresh job. Name some of ``RUNS`` to run only those.
"""

import sys
from dataclasses import replace

import numpy as np
from common import PLATE, in_new_job, peak_gigabytes, timed, warm_up
from mpi4py import MPI

import fem_spde as fs

SQUARE, CUBE = fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1))
SMOOTH = replace(PLATE, noise=fs.Matern(1, 0.5, 2.5))
#: The problem, the domain, 1 / h, the solver, the numbers of ranks, and the repeats.
RUNS = {
    "square": (PLATE, SQUARE, 400, "auto", (1, 2, 4), 4),
    "million": (PLATE, SQUARE, 1001, "auto", (2,), 1),
    "cube": (SMOOTH, CUBE, 64, "multigrid", (2,), 1),
}


def measure(problem, domain, cells, solver):
    warm_up()
    level, how = fs.Level(domain.mesh(1 / cells), 4096), {"method": "low-rank", "tol": 1e-3}
    seconds, result = timed(
        lambda: fs.mc(problem, level, fs.Maximum(), samples=256, solver=solver, seed=1, **how)
    )
    peak = MPI.COMM_WORLD.allreduce(peak_gigabytes(), MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(seconds, peak, result.estimate, result.levels[0].unknowns)


if sys.argv[1:2] == ["--job"]:
    measure(*RUNS[sys.argv[2]][:4])
else:
    for name in sys.argv[1:] or RUNS:
        counts, repeats = RUNS[name][4:]
        runs = [
            [in_new_job(__file__, "--job", name, ranks=n) for n in counts] for _ in range(repeats)
        ]
        found = np.min(runs, axis=0)
        for ranks, (seconds, peak, estimate, unknowns) in zip(counts, found, strict=True):
            line = f"{name}, {unknowns:.0f} unknowns, {ranks} ranks: {seconds:.1f} s, {peak:.2f} GB"
            if ranks > counts[0]:
                speed, memory = found[0, 0] / seconds, peak / found[0, 1]
                line += f" ({speed:.2f} × the speed, {memory:.2f} × the memory)"
            print(f"{line}, estimate {estimate:.10f}", flush=True)
