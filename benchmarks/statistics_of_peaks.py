"""What quantiles cost beside an expectation, and how honest the three statistics are."""

import math
import sys

import numpy as np
from calibration_problems.answers.series import eigenpair
from common import PLATE, best_of, plate_levels, warm_up
from scipy import stats

import fem_spde as fs

SEEDS = 30


def costs(rmse):
    def run(functional):
        result = fs.mlmc(PLATE, plate_levels(None), functional, rmse=rmse, seed=1, progress=False)
        assert result.converged
        found[functional] = result

    found, asked = {}, [fs.Maximum(), fs.Quantile(0.99), fs.Quantile(1 - 1e-6)]
    seconds = best_of(2, *(lambda each=each: run(each) for each in asked))
    for each, own, before in zip(asked, seconds, [seconds[0], *seconds], strict=False):
        about = f"{found[each].estimate:.4f} from {len(found[each].levels)} levels"
        print(f"rmse {rmse:g}, {each}: {about}, {own:.2f} s, {own / before:.1f} × the one before")


def honesty():
    """One sine on a square. Its maximum is its normal coefficient, and its norm that squared."""
    shape, rate = eigenpair(np.ones(2), np.ones(2), False)
    problem = fs.SPDE(source=lambda x: rate * shape(x), noise=fs.Modes([shape]), end_time=math.inf)
    peak = stats.norm(1.0, 1 / math.sqrt(2 * rate))
    norm = stats.ncx2(1, 1 / peak.var(), scale=peak.var() / 4)
    levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), 1 / 4)
    laws = (fs.PointValue((0.5, 0.5)), peak), (fs.Maximum(), peak), (fs.SquaredNorm(), norm)
    for functional, law in laws:
        q = law.ppf(0.99)
        for statistic, truth in [
            (fs.Quantile(0.99, functional), q),
            (fs.StandardDeviation(functional), law.std()),
            (fs.TailMean(0.99, functional), law.expect(lb=q, conditional=True)),
        ]:
            rmse = 0.01 * truth
            runs = [
                fs.mlmc(problem, levels, statistic, rmse=rmse, seed=k, progress=False)
                for k in range(SEEDS)
            ]
            true = math.sqrt(np.mean([(each.estimate - truth) ** 2 for each in runs]))
            converged = sum(each.converged for each in runs)
            print(f"{statistic}: {true / rmse:.2f} × the rmse, and {converged} have converged")


warm_up()
for rmse in map(float, sys.argv[1:] or [3e-3, 1e-3]):
    costs(rmse)
honesty()
