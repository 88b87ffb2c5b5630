"""The problems that many tests share, with values that were computed outside the project."""

from dataclasses import replace
from functools import cache

import numpy as np

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.model.spde import ARGUMENT_SOURCES

PAPER = fs.SPDE(
    initial=lambda x: np.minimum(x[0], 1 - x[0]),
    noise=fs.Modes([lambda x: 5 * x[0] ** -0.45, lambda x: 5 * (1 - x[0]) ** -0.45]),
)
PAPER_LIMIT = 4.9551558
#: E‖X_h‖² for h = 2^-k.
PAPER_NORMS = {
    1: 1.382510274664,
    2: 3.360774485777,
    3: 4.409794335091,
    4: 4.787531227398,
    5: 4.906252597532,
    6: 4.941332087315,
    7: 4.951331261585,
    8: 4.954114202237,
    10: 4.955081127434,
}
PAPER_LEVELS = fs.Hierarchy(fs.Interval(0, 1), h0=0.5, steps0=4)

PLATE = fs.SPDE(
    diffusion=0.1,
    source=lambda x: 5 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
    noise=fs.Matern(variance=1, length_scale=0.25, nu=1.5),
)
PENTAGON = fs.Polygon([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
PLATE_LEVELS = fs.Hierarchy(PENTAGON, h0=0.25, steps0=4)
PLATE_MAXIMUM = 0.8429
NOISE, INITIAL = ARGUMENT_SOURCES
SQUARE = fs.Rectangle((0, 0), (1, 1))


def paper_level(k):
    return PAPER_LEVELS[k - 1]


def plate(**changes):
    return replace(PLATE, **changes)


@cache
def unstructured_pair(dim):
    """A coarse and a fine mesh of one domain that have no interior vertex in common."""
    if dim == 1:
        random = np.random.default_rng(5)
        points = [(np.arange(n + 1) + 0.6 * random.random(n + 1) - 0.3) / n for n in (5, 12)]
        return [
            fs.Mesh(
                [0, *x[1:-1], 1], np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))])
            )
            for x in points
        ]
    if dim == 2:
        return [PENTAGON.mesh(0.3), PENTAGON.mesh(0.17)]
    solid = fs.Polyhedron([(i, j, k + 0.2 * i) for i in (0, 1) for j in (0, 1) for k in (0, 1)])
    return [solid.mesh(0.36), solid.mesh(0.26)]


def discretised(problem, level, solver="auto"):
    return discretiser(problem, solver).assemble(level)


def relative_error(value, reference):
    return np.abs(value - reference).max() / np.abs(reference).max()
