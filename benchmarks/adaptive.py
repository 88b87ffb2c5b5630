"""What the check for shared errors costs, and how many unknowns adaptive levels save.

A hierarchy needs the unknowns of its first level from which on the mean stays within the error.
Between levels the count is interpolated, as a power of the error.
"""

import math
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import BRIDGE, BRIDGE_GEO, HEAT_SINK_GEO, PLATE, plate_levels, timed, warm_up

import fem_spde as fs
from fem_spde.estimation.estimator import Estimator

WIDTH = 0.003
HEAT_SINK = fs.SPDE(
    capacity={"aluminium": 2.4e6, "paste": 2e6, "cpu": 1.6e6, "gpu": 1.6e6},
    diffusion={"aluminium": 200.0, "paste": 3.0, "cpu": 130.0, "gpu": 130.0},
    source={"aluminium": 0.0, "paste": 0.0, "cpu": 1.5e8, "gpu": 8e7},
    noise=fs.Modes(
        [
            {"aluminium": 0.0, "paste": 0.0, "cpu": 3e7, "gpu": 0.0},
            {"aluminium": 0.0, "paste": 0.0, "cpu": 0.0, "gpu": 2e7},
        ]
    ),
    noise_scale=math.sqrt(2),
    boundary=[fs.Neumann(), fs.Robin(50.0, 25.0, where=lambda x: x[2] > 0.004 - 1e-9)],
    end_time=math.inf,
)
SPOT = fs.SPDE(
    source=lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / WIDTH**2) / (np.pi * WIDTH**2),
    noise=fs.Modes([1e-3]),
    end_time=math.inf,
)
SPOT_PEAK = (np.euler_gamma - 2 * math.log(WIDTH)) / (4 * np.pi)
BRIDGE_CORNER = 16.767  # by graded quadratic elements


def share_of_the_check(name, call):
    """Print the share of the fastest of three runs that goes into the check."""
    original, spent = Estimator.hidden_biases, [0.0]

    def clocked(*arguments):
        start = time.perf_counter()
        found = original(*arguments)
        spent[0] += time.perf_counter() - start
        return found

    Estimator.hidden_biases, runs = clocked, []
    for _ in range(3):
        spent[0] = 0.0
        seconds, result = timed(call)
        runs.append((seconds, spent[0]))
    Estimator.hidden_biases = original
    seconds, check = min(runs)
    print(f"{name}: {result.estimate:.4f}, converged: {result.converged}")
    print(f"  the check takes {check:.2f} s of {seconds:.2f} s, or {check / seconds:.0%}")


def unknowns_needed(problem, levels, point, truth, error):
    """The unknowns for this error of the mean at a point, and whether that is extrapolated."""
    counts, errors = [], []
    for index in range(20):
        if levels.adaptive:  # mlmc makes the levels
            with warnings.catch_warnings(action="ignore"):
                fs.mlmc(problem, levels, fs.PointValue(point), [16] * (index + 1), seed=1)
        mesh = levels[index].mesh
        mean = fs.solve(problem, mesh, tol=0.5).mean
        counts.append(len(mesh.points))
        errors.append(abs(fs.PointValue(point)(mean[None], mesh)[0] - truth))
        print(f"  {counts[-1]:8} unknowns: error {errors[-1]:.2g}", flush=True)
        if max(errors[-2:]) <= error or counts[-1] > 150_000:
            break
    last = max(k for k, each in enumerate(errors) if each > error)
    pair = slice(first := min(last, len(errors) - 2), first + 2)
    line = np.polyfit(np.log(errors[pair]), np.log(counts[pair]), 1)
    return math.exp(np.polyval(line, math.log(error))), bool(errors[-1] > error)


def saving(name, problem, domain, h0, *goal):
    print(name)
    (adaptive, _), (uniform, is_extrapolated) = (
        unknowns_needed(problem, fs.Hierarchy(domain, h0, adaptive=adaptive), *goal)
        for adaptive in (True, False)
    )
    note = " (extrapolated)" * is_extrapolated
    print(f"  adaptive {adaptive:.0f}, uniform {uniform:.0f}{note}: {uniform / adaptive:.1f} times")


warm_up()
share_of_the_check(
    "the plate", lambda: fs.mlmc(PLATE, plate_levels(None), fs.Maximum(), rmse=2e-3, seed=1)
)
share_of_the_check(
    "the heat sink",
    lambda: fs.mlmc(HEAT_SINK, fs.Hierarchy(HEAT_SINK_GEO, 0.004), fs.Maximum(), rmse=0.2, seed=1),
)
with tempfile.TemporaryDirectory() as folder:
    disk = Path(folder) / "disk.geo"
    disk.write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n')
    saving("a narrow source, its peak to 0.01", SPOT, disk, 0.25, (0, 0), SPOT_PEAK, 0.01)
saving(
    "the thermal bridge, its coldest point inside to 0.002 K",
    *(BRIDGE, BRIDGE_GEO, 0.02, (0, 0), BRIDGE_CORNER, 0.002),
)
