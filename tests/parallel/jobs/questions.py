"""questions.py FOLDER NAME…: histories, posteriors and rare events, on distributed levels."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from small_scans import shrink_for_ranks, skip_hidden_biases
from spread_problems import CASES

import fem_spde as fs
from fem_spde import discretisation

shrink_for_ranks()
warnings.simplefilter("ignore", fs.AccuracyWarning)
comm, folder, found = MPI.COMM_WORLD, Path(sys.argv[1]), {}
if any(folder.iterdir()):  # the run that is resumed has looked for them
    skip_hidden_biases()
for number, name in enumerate(sys.argv[2:]):
    case = CASES[name]
    problem, levels, times = case.problem, case.levels()[:2], [0.25, 0.5, 1.0]
    # Every other case has a coarse level that is not spread.
    discretisation.DISTRIBUTED_FROM = len(levels[number % 2].mesh.points)
    how = {"tol": 1e-3, "method": "low-rank"}
    points = np.array([[0.3] * 3, [0.62] * 3])[:, : levels[0].mesh.dim]
    early, late = (fs.Observations(points, [0.3, 0.1], 0.1, t) for t in (0.5, None))
    history = fs.solve_history(problem, levels[1], times, **how)
    field, numbers = fs.solve(problem, levels[1], **how), []
    if comm.rank == 0:  # which needs no other rank
        history.condition(early).save(folder / "history.npz")
        history = fs.GaussianHistory.load(folder / "history.npz")
        numbers += [history.sample(2, seed=1).sum(), history[1].variance.sum()]
        numbers += [field.condition(late).mean.sum(), field.log_likelihood(late)]

    sensor = fs.PointValue([0.43] * levels[0].mesh.dim)
    peak, dose = fs.OverTime(fs.Maximum(), times), fs.OverTime(sensor, times, np.mean)
    calls = [
        ([peak, fs.Exceeds(4, peak), fs.Exceeds(2, dose), fs.Minimum()], early),
        ([fs.Exceeds(3), fs.Exceeds(1, fs.SquaredNorm()), lambda x, mesh: x[:, 30]], late),
    ]
    for k, (functionals, seen) in enumerate(calls):
        how |= {"given": seen, "seed": 1, "checkpoint": folder / f"{name}-{k}"}
        results = fs.mlmc(problem, levels, functionals, [64, 32], **how)
        numbers += [x for result in results for x in (result.estimate, result.standard_error)]
    found[name] = numbers
if comm.rank == 0:
    print(json.dumps(found))
