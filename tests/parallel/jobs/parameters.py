"""A fit, derivatives and random parameters, and a model that fails on the last rank alone."""

import json

import numpy as np
from mpi4py import MPI
from scipy import stats
from sine_rod import levels, rod
from small_scans import shrink_for_ranks

import fem_spde as fs

shrink_for_ranks()
comm, at = MPI.COMM_WORLD, {"conductivity": 0.5, "power": 1.5}


def model(conductivity, power):
    return rod(conductivity, power, 1.0)


def failing(conductivity, power):
    return model(conductivity / (conductivity == 0.5 or comm.rank < comm.size - 1), power)


times = np.arange(30) / 10
truth = fs.solve_history(model(**at), levels()[2], times).sample(1, seed=1)[0]
values = fs.PointValue(0.5)(truth, levels()[2].mesh) + np.random.default_rng(1).normal(0, 0.1, 30)
seen = fs.Observations([0.5], values, 0.1, times)
fit = fs.fit(model, levels()[2], seen, at)
laws = fs.Uncertain(model, {"conductivity": stats.lognorm(0.1, scale=0.5), "power": 1.5})
results = [
    *fs.sensitivities(model, levels(), fs.SquaredNorm(), at, rtol=0.05, seed=1).values(),
    *fs.mlmc(laws, levels(), [fs.Quantile(0.9), fs.Exceeds(4.0)], samples=[16, 4], seed=1),
]
numbers = [*fit.parameters.values(), *fit.standard_errors.values(), *(x.estimate for x in results)]
numbers += fs.contributions(laws, levels()[0], fs.Maximum(), rmse=0.03, seed=1).values()
try:
    fs.fit(failing, levels()[0], seen, at)
except fs.InputError as error:
    messages = comm.gather(str(error))
if comm.rank == 0:
    print(json.dumps({"numbers": numbers, "messages": messages}))
