"""Small problems that take every path of a distributed level, with a low ``DISTRIBUTED_FROM``."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import fem_spde as fs

SQUARE, CUBE = fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1))
PLATE = fs.Polygon([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
MODES = fs.Modes([lambda x: np.sin(3 * x[0] + x[1]), lambda x: 1.0 * (x[0] + x[1] > 1.13)])
HEAT = fs.SPDE(diffusion=0.1, source=lambda x: 1 + x[0], noise=fs.Matern(1, 0.6, 2.5))


def left(x):
    return x[0] < 1e-9


def top(x):
    return x[1] > 1 - 1e-9


@dataclass
class Case:
    problem: fs.SPDE
    steps: int | None = None
    domain: object = SQUARE
    h: float = 1 / 12
    solver: str = "auto"
    is_adaptive: bool = False
    degree: int = 1

    def levels(self):
        h0, steps0 = 2 * self.degree * self.h, self.steps and self.steps // 4
        return fs.Hierarchy(self.domain, h0, steps0, degree=self.degree)


def case(steps=None, *where, solver="auto", is_adaptive=False, **changes):
    return Case(replace(HEAT, **changes), steps, *where, solver=solver, is_adaptive=is_adaptive)


WALLS = [
    fs.Dirichlet(lambda x, t: x[1] ** 2 + t, where=left),
    fs.Robin(2.0, lambda x: x[0], where=top),
    fs.Neumann(0.3),
]
AIR, DAMP = fs.Random(1.0, 0.5, 0.3), fs.Random(0.0, 1.0, 0.1, fs.Matern(1, 0.6, 2.5))
CASES = {
    "steps": case(256, PLATE),
    "multigrid": case(8, PLATE, 1 / 16, solver="multigrid", advection=(0.3, 0.1), noise=MODES),
    "cube": case(None, CUBE, 1 / 6, noise=MODES, reaction=lambda x: -x[2]),
    "algebraic": case(16, CUBE, 1 / 8, solver="multigrid", noise=MODES),
    "materials": case(
        16,
        diffusion=lambda x: np.where(x[0] + x[1] / 3 < 0.52, 0.05, 0.4),
        capacity=lambda x: np.where(x[1] < 0.37, 1.0, 3.0),
        initial=lambda x: x[0] * x[1],
        is_adaptive=True,
        initial_covariance=fs.Matern(0.5, 0.8, math.inf),
    ),
    "walls": case(
        16, boundary=WALLS, source=lambda x, t: x[0] * np.sin(9 * t), noise=MODES, is_adaptive=True
    ),
    "periodic": case(boundary=[fs.Periodic((1, 0))], advection=(0.4, 0.2), noise=MODES),
    "swift": case(
        diffusion=2e-3, advection=(-1.0, -0.3), noise=MODES, end_time=0.5, is_adaptive=True
    ),
    "swift multigrid": case(
        diffusion=2e-3, advection=(-1.0, -0.3), noise=MODES, end_time=0.5, solver="multigrid"
    ),
    "stationary": case(end_time=math.inf, noise=MODES),
    "drift": case(reaction=lambda x, t: -x[0] * t - np.sin(x[1] * t), noise=MODES),
    "drift in steps": case(16, advection=lambda x, t: [0.3 * t + 0 * x[0], 0.2 * x[0]]),
    "kernel": case(noise=fs.Kernel(lambda x, y: np.exp(-((x - y) ** 2).sum(axis=0)) * x[0] * y[0])),
    "random walls": case(
        source=AIR * fs.TimeSeries([0, 1], [1, 2]),
        noise=None,
        boundary=[fs.Dirichlet(AIR, left), fs.Robin(2.0, DAMP, top), fs.Neumann(noise=MODES)],
        initial="stationary",
    ),
    "random sources": case(
        source=DAMP * (lambda x: 1.0 * (x[0] < 0.25)),
        noise=MODES,
        boundary=[fs.Dirichlet(replace(DAMP), left), fs.Neumann(where=top, noise=fs.WhiteNoise())],
        is_adaptive=True,
    ),
    "solid with a joint": case(
        boundary=[fs.Contact(0.7, lambda x: abs(x[1] - 0.5) < 1e-9)],
        axisymmetric=True,
        noise=MODES,
        is_adaptive=True,
    ),
    "no noise": case(16, noise=None),
}
_AS_QUADRATIC = "periodic", "swift", "random walls"
CASES |= {f"quadratic {name}": replace(CASES[name], degree=2) for name in _AS_QUADRATIC}
CASES["quadratic joint"] = replace(CASES["solid with a joint"], degree=2, h=1 / 16)
CASES["quadratic cube"] = replace(CASES["cube"], degree=2, h=1 / 12)
CASES["quadratic materials"] = replace(CASES["materials"], steps=None, degree=2, is_adaptive=False)
CASES["curved"] = replace(case(None, Path(__file__).parent / "quadratic/disc.geo"), h=0.1, degree=2)
