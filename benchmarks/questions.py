"""What several times, observations and a rare event cost on the plate.

Name some of ``TASKS`` to run only those.
"""

import sys
import tracemalloc

import numpy as np
from common import PLATE, best_of, plate_levels, timed, warm_up

import fem_spde as fs


def several_times():
    """The law at evenly spaced times, its variances, and 100 samples of the peak over them."""
    level = plate_levels(None)[3]

    def task(count, method):
        history = fs.solve_history(PLATE, level, np.arange(1, count + 1) / count, method)
        return history.variance, [history.sample(10, seed).max(axis=(1, 2)) for seed in range(10)]

    def peak_bytes(count, method):
        tracemalloc.start()
        task(count, method)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    for method in "auto", "low-rank":
        few, many = best_of(2, *(lambda n=n, method=method: task(n, method) for n in (10, 100)))
        small, large = (peak_bytes(count, method) / 1e6 for count in (10, 100))
        print(
            f"100 times against 10, {method}: {many:.1f} s, {few:.1f} s, {many / few:.1f} ×; "
            f"{large:.0f} MB, {small:.0f} MB, {large / small:.1f} ×"
        )


def sensors():
    """Each field is conditioned once, so nothing is kept from an earlier call."""
    level, random, runs = plate_levels()[5], np.random.default_rng(1), []
    points = level.mesh.points[random.choice(level.mesh.cells, 100)].mean(axis=1)
    for _ in range(3):
        law, field = timed(lambda: fs.solve(PLATE, level))
        truth = [
            fs.PointValue(point)(x, level.mesh)[0] for x in [field.sample(1, 1)] for point in points
        ]
        seen = fs.Observations(points, truth + 0.05 * random.standard_normal(100), 0.05)
        runs.append([law, timed(lambda field=field, seen=seen: field.condition(seen))[0]])
    law, given = np.min(runs, axis=0)
    print(f"100 sensors on level 5: {given:.2f} s against the law's {law:.1f} s, {given / law:.1%}")


def tail():
    levels = plate_levels()
    for threshold in 1.5, 2.8, 3.5:
        result = fs.mc(PLATE, levels[3], fs.Exceeds(threshold), rtol=0.02, seed=1)
        print(f"P(max > {threshold}) on level 3: {result!r}, {result.levels[0].samples} samples")
    result = fs.mlmc(PLATE, plate_levels(None), fs.Exceeds(3.5), rtol=0.02, seed=1)
    print(f"by mlmc without steps, in {result.seconds:.1f} s: {result}")


TASKS = {"times": several_times, "sensors": sensors, "tail": tail}
warm_up()
for name in sys.argv[1:] or TASKS:
    TASKS[name]()
