"""questions.py FOLDER NAME…: histories, posteriors and rare events, on distributed levels."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from small_scans import shrink_for_ranks, skip_unread_biases
from spread_problems import CASES

import fem_spde as fs
from fem_spde import discretisation

TIMES = [0.25, 0.5, 1.0]
comm, folder, found = MPI.COMM_WORLD, Path(sys.argv[1]), {}
is_resumed = any(folder.iterdir())
shrink_for_ranks(with_check=not is_resumed)
warnings.simplefilter("ignore", fs.AccuracyWarning)
how = {"tol": 1e-3, "method": "low-rank"}


def of_laws(problem, level, early, late):
    history = fs.solve_history(problem, level, TIMES, **how)
    field = fs.solve(problem, level, **how)
    if comm.rank:  # what follows needs no other rank
        return []
    history.condition(early).save(folder / "history.npz")
    history = fs.GaussianHistory.load(folder / "history.npz")
    of_history = history.sample(2, seed=1).sum(), history[1].variance.sum()
    return [*of_history, field.condition(late).mean.sum(), field.log_likelihood(late)]


for number, name in enumerate(sys.argv[2:]):
    case = CASES[name]
    problem, levels = case.problem, case.levels()[:2]
    # Every other case has a coarse level that is not spread.
    discretisation.DISTRIBUTED_FROM = len(levels[number % 2].mesh.points)
    points = np.array([[0.3] * 3, [0.62] * 3])[:, : levels[0].mesh.dim]
    early, late = (fs.Observations(points, [0.3, 0.1], 0.1, t) for t in (0.5, None))
    numbers = [] if is_resumed else of_laws(problem, levels[1], early, late)

    sensor = fs.PointValue([0.43] * levels[0].mesh.dim)
    peak, dose = fs.OverTime(fs.Maximum(), TIMES), fs.OverTime(sensor, TIMES, np.mean)
    calls = [
        ([peak, fs.Exceeds(4, peak), fs.Exceeds(2, dose), fs.Minimum()], early),
        ([fs.Exceeds(3), fs.Exceeds(1, fs.SquaredNorm()), lambda x, mesh: x[:, 30]], late),
    ]
    for k, (functionals, seen) in enumerate(calls):
        kept = {"given": seen, "seed": 1, "checkpoint": folder / f"{name}-{k}"}
        results = fs.mlmc(problem, levels, functionals, [64, 32], **how, **kept)
        numbers += [x for result in results for x in (result.estimate, result.standard_error)]
    found[name] = numbers
    skip_unread_biases()  # spread_estimates.py has that check for each case, and this for questions
if comm.rank == 0:
    print(json.dumps(found))
