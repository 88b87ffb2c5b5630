"""The problems and the clock that the benchmarks share.

Run a benchmark on an otherwise idle machine. Importing this module pins the process to one core
and one thread, unless mpirun started it.
"""

import math
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import fem_spde as fs

CORES = os.sched_getaffinity(0)
threadpool_limits(1)
if "OMPI_COMM_WORLD_RANK" not in os.environ and "PMI_RANK" not in os.environ:
    os.sched_setaffinity(0, [max(CORES)])

HEAT_SINK_GEO = Path(__file__).parents[1] / "meshes" / "heat_sink.geo"
BRIDGE_GEO = Path(__file__).parent / "bridge.geo"
BRIDGE = fs.SPDE(
    diffusion={"concrete": 1.15, "wood": 0.12, "aluminium": 230.0, "insulation": 0.029},
    noise=fs.Modes([1e-3]),
    boundary=[
        fs.Neumann(),
        fs.Robin(1 / 0.11, 20.0, where=lambda x: x[1] < 1e-9),
        fs.Robin(1 / 0.06, 0.0, where=lambda x: x[1] > 0.0475 - 1e-9),
    ],
    end_time=math.inf,
)
CUBE = fs.SPDE(
    diffusion=0.1,
    source=lambda x: (
        10 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2 + (x[2] - 0.5) ** 2) / 0.02)
    ),
    noise=fs.Matern(variance=1.0, length_scale=0.25, nu=1.5),
)
UNIT_CUBE = fs.Box((0, 0, 0), (1, 1, 1))
PLATE = fs.SPDE(
    diffusion=0.1,
    source=lambda x: 5 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
    noise=fs.Matern(variance=1.0, length_scale=0.25, nu=1.5),
)
PAPER = fs.SPDE(
    initial=lambda x: np.minimum(x[0], 1 - x[0]),
    noise=fs.Modes([lambda x: 5 * x[0] ** -0.45, lambda x: 5 * (1 - x[0]) ** -0.45]),
)
PAPER_LEVEL = fs.Level(fs.Interval(0, 1).mesh(2**-5), 2**10)


def plate_levels(steps0=4):
    """A new hierarchy, so that a timed call pays for its own meshes."""
    plate = fs.Polygon([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
    return fs.Hierarchy(plate, h0=0.25, steps0=steps0)


def warm_up():
    """Compile the forms and start gmsh, which a process does only once."""
    fs.solve(PLATE, plate_levels()[0])


def timed(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def best_of(repeats, *tasks):
    """The shortest time of each task. They take turns, so that a slow spell hits all alike."""
    return np.min([[timed(task)[0] for task in tasks] for _ in range(repeats)], axis=0)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def in_new_job(script, *arguments, ranks=1):
    """The numbers that a fresh mpirun job prints, with a core for each rank if there are enough."""
    inherited = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_")
    env = {k: v for k, v in os.environ.items() if not k.startswith(inherited) or "ALLOW_RUN" in k}
    binding = "core"
    if ranks > len(CORES):
        binding, env = "none", env | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    job = subprocess.run(
        ["mpirun", "-n", str(ranks), "--bind-to", binding, sys.executable, script, *arguments],
        env=env,
        preexec_fn=lambda: os.sched_setaffinity(0, CORES),
        stdout=subprocess.PIPE,
        check=True,
    )
    return [float(word) for word in job.stdout.split()]
