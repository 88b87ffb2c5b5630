"""Parts, flows, statistics and contributions on distributed levels."""

import json
import warnings

from mpi4py import MPI
from small_scans import shrink_for_ranks
from spread_problems import CASES, left, top

import fem_spde as fs
from fem_spde import discretisation

shrink_for_ranks()
warnings.simplefilter("ignore", fs.AccuracyWarning)
case = CASES["random walls"]
levels, how = case.levels()[:2], {"tol": 1e-3, "seed": 1}
discretisation.DISTRIBUTED_FROM = len(levels[1].mesh.points)


def corner(x):
    return x[0] + x[1] > 1.13


peak = fs.Maximum(where=corner)
asked = [peak, fs.Average(where=corner), fs.Flux(top), fs.Flux(left), fs.Quantile(0.9, peak)]
results = fs.mlmc(case.problem, levels, [*asked, fs.StandardDeviation(peak)], [64, 32], **how)
numbers = [x for result in results for x in (result.estimate, result.standard_error)]
numbers += fs.contributions(case.problem, levels[1], fs.Average(where=corner), **how).values()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(numbers))
