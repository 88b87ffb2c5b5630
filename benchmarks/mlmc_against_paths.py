"""The whole mlmc call on the heated plate, by laws and by paths, with steps and without."""

import math
import sys

import numpy as np
from common import PLATE, plate_levels, timed, warm_up

import fem_spde as fs

RMSE, SMALL_RMSE = 1e-3, 1e-4
warm_up()


def run(sampler, steps0, rmse=RMSE, seed=1):
    def call():
        levels = plate_levels(steps0)
        return fs.mlmc(PLATE, levels, fs.Maximum(), rmse=rmse, sampler=sampler, seed=seed)

    seconds, result = timed(call)
    if seed == 1:
        print(f"{sampler}, steps0={steps0}, rmse={rmse}: {seconds:.2f} s\n{result}\n", flush=True)
    return seconds, result


def projected(paths, rmse):
    """The paths' seconds for another rmse, by Giles' optimum, with the levels that it needs.

    Each further level has a quarter of the bias and an eighth of the variance, and a path on it
    costs 16 times as much. The set-up is left out.
    """
    more = max(0, math.ceil(math.log(paths.bias / (0.8 * rmse), 4)))
    roots = [math.sqrt(v.variance * v.seconds / v.samples) for v in paths.levels]
    roots += [roots[-1] * math.sqrt(16 / 8) ** k for k in range(1, more + 1)]
    return 2 * sum(roots) ** 2 / rmse**2


# The short runs come before and after the long one, in case the machine's speed drifts.
before = [run("covariance", None, seed=seed)[0] for seed in (1, 2, 3)]
euler_paths, result = run("path", 4)
laws = np.mean(before + [run("covariance", None, seed=seed)[0] for seed in (4, 5, 6)])
euler_laws, paths = run("covariance", 4)[0], run("path", None)[0]
print(f"laws without steps: {laws:.2f} s, the mean of six seeds")
print(f"Euler's paths / laws without steps = {euler_paths / laws:.0f}")
print(f"Euler's paths / Euler's laws = {euler_paths / euler_laws:.1f}")
print(f"paths without steps / laws without steps = {paths / laws:.1f}")
slow = projected(result, SMALL_RMSE)
print(f"rmse={SMALL_RMSE}: projected paths {slow:.3g} s", flush=True)
if "--fine" in sys.argv:  # this takes many minutes
    fine = run("covariance", None, SMALL_RMSE)[0]
    print(f"projected paths / laws without steps = {slow:.3g} s / {fine:.1f} s = {slow / fine:.0f}")
