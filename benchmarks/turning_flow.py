"""A flow that turns, on level 3 of the plate: the low-rank law with Euler's steps and without."""

from dataclasses import replace

import numpy as np
from common import PLATE, best_of, plate_levels, warm_up

import fem_spde as fs

warm_up()
problem = replace(PLATE, advection=lambda x, t: (np.cos(3 * t) / 2, np.sin(3 * t) / 2))
level = plate_levels()[3]
tasks = [lambda at=at: fs.solve(problem, at, "low-rank", tol=1e-4) for at in (level, level.mesh)]
euler, continuous = best_of(2, *tasks)
print(f"{level.steps} steps: {euler:.1f} s, none: {continuous:.2f} s, {euler / continuous:.1f} ×")
