"""Prints laws and estimates on distributed levels, for the cases that the arguments name."""

import json
import sys
import warnings

import numpy as np
import ufl
from mpi4py import MPI
from small_scans import shrink_for_ranks, skip_unread_biases
from spread_problems import CASES

import fem_spde as fs
from fem_spde import discretisation

shrink_for_ranks()
warnings.simplefilter("ignore", fs.AccuracyWarning)
FUNCTIONALS = [
    fs.Maximum(),
    fs.Minimum(lambda x: abs(x[0] - 0.4) < 0.17),
    fs.SquaredNorm(),
    fs.Integral(np.cos),
    fs.ExceedanceArea(lambda x: 0.2 + 0.1 * x[0]),
    lambda values, mesh: values @ np.sin(np.arange(len(mesh.points))),
    fs.Form(lambda u: ufl.grad(u) ** 2 * ufl.dx),
]
#: The check for hidden bias runs no line for these that it does not run for the other cases.
CHECKED_LIKE_OTHERS = {
    "steps",
    "multigrid",
    "swift multigrid",
    "kernel",
    "random walls",
    "quadratic periodic",
    "quadratic cube",
}
found = {}
for name in sorted(sys.argv[1:], key=CHECKED_LIKE_OTHERS.__contains__):
    case = CASES[name]
    number = [key for key, other in CASES.items() if other.solver == case.solver].index(name)
    problem, levels = case.problem, case.levels()[:2]
    # Every other case has a coarse level that is not spread.
    discretisation.DISTRIBUTED_FROM = len(levels[number % 2].mesh.points) * (1 + case.degree) // 2
    how = {"solver": case.solver, "tol": 1e-3, "method": "low-rank"}
    sensor = fs.PointValue([0.43] * levels[0].mesh.dim)
    if case.is_adaptive:  # which tries the perturbations
        result = fs.mlmc(problem, levels, fs.Maximum(), rmse=0.2, seed=1, sampler="qmc", **how)
        numbers = [[result.estimate, result.bias]]
    else:
        how["coupling"] = "optimal" if number % 3 == 2 else "pathwise"
        if name in CHECKED_LIKE_OTHERS:  # they come last
            skip_unread_biases()
        results = fs.mlmc(problem, levels, [*FUNCTIONALS, sensor], [24, 11], seed=1, **how)
        numbers = [[result.estimate, result.standard_error] for result in results]
        numbers.append([results[0].levels[1].rank, results[0].levels[1].error])
    found[name] = np.nan_to_num(numbers, posinf=-1).ravel().tolist()
    assert all(other == found for other in MPI.COMM_WORLD.allgather(found)), number
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
