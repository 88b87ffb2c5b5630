"""Whole jobs with their meshing, and for two of them the usual way by time steps.

Name some of ``JOBS`` to run only those. The memory is the peak of all jobs so far.
"""

import runpy
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import time_stepping
from common import BRIDGE, BRIDGE_GEO, CUBE, HEAT_SINK_GEO, UNIT_CUBE, peak_gigabytes, timed
from random_inputs import HEAT_SINK, wall, wall_mesh

import fem_spde as fs

mlmc = partial(fs.mlmc, seed=1, progress=False)


def cube(rtol):
    return mlmc(CUBE, fs.Hierarchy(UNIT_CUBE, 1 / 2, degree=2), fs.Maximum(), rtol=rtol)


def heat_sink():
    peak = fs.Quantile(0.99, fs.Maximum(where="cpu"))
    return mlmc(HEAT_SINK, fs.Hierarchy(HEAT_SINK_GEO, 0.004, degree=2), peak, rmse=0.05)


def bridge():
    inside = fs.Flux(lambda x: x[1] < 1e-9)
    return mlmc(BRIDGE, fs.Hierarchy(BRIDGE_GEO, 0.01, adaptive=True, degree=2), inside, rtol=3e-4)


def dew():
    problem, times = wall(7 * 24)
    event = fs.Exceeds(18.55, fs.OverTime(fs.PointValue(0.0), times, np.min), below=True)
    return mlmc(problem, fs.Hierarchy(wall_mesh(4)), event, rtol=0.03)


def plume():
    """The whole example, with its flow of water and its picture."""
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["--output", folder]
        return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "plume.py"))["high"]


#: For each job: the call, the true answer if it is known, and what times its baselines.
JOBS = {
    "cube": (partial(cube, 0.01), 0.8518, partial(time_stepping.cube, 0.01 * 0.8518)),
    "fine-cube": (partial(cube, 0.003), 0.8518, None),
    "heat-sink": (heat_sink, 97.05, partial(time_stepping.heat_sink, 0.05)),
    "bridge": (bridge, 9.4915, None),
    "wall": (dew, None, None),
    "plume": (plume, None, None),
}

for degree in 1, 2:  # a process compiles its forms only once
    fs.solve(replace(CUBE, capacity=2.0), fs.Level(UNIT_CUBE.mesh(1 / 2), degree=degree))
for name in sys.argv[1:] or JOBS:
    call, truth, baselines = JOBS[name]
    seconds, result = timed(call)
    print(f"{name}: {seconds:.1f} s, {peak_gigabytes():.1f} GB, the truth is {truth or 'unknown'}")
    print(result, flush=True)
    for method, projected in baselines() if baselines else ():
        print(f"{method}: {projected:.3g} s, which is {projected / seconds:.3g} ×", flush=True)
