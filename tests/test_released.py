"""What the first release promised: its names, arguments and defaults, and its seeded numbers."""

import inspect
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import fem_spde as fs

ROD = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4, steps0=4)
SQUARE = fs.Hierarchy(fs.Rectangle((0, 0), (1, 0.8)), h0=1 / 3, steps0=3)
WAVES = fs.Modes([lambda x, k=k: np.sin(k * x[0] + 2 * x[1]) / k for k in (1, 2, 5)])
HEAT = fs.SPDE(diffusion=0.1, source=lambda x: 1 + x[0], noise=fs.Matern(1, 0.4, 2.5))
FLOW = fs.SPDE(
    diffusion=lambda x: 0.2 + x[0] / 5,
    advection=(0.3, 0.1),
    reaction=-0.5,
    initial=lambda x: x[0] * x[1],
    noise=WAVES,
    noise_scale=np.cos,
    initial_covariance=fs.Kernel(lambda x, y: np.exp(-((x - y) ** 2).sum(axis=0)) / 4),
    boundary=[fs.Robin(2.0, 0.5), fs.Dirichlet(lambda x, t: t, where=lambda x: x[0] < 1e-9)],
)
SWIRL = replace(FLOW, advection=lambda x, t: (t * x[1], -x[0] / 2), source=lambda x, t: t)
WHITE = fs.SPDE(noise=fs.WhiteNoise())


def estimate(problem, levels=SQUARE, samples=(512, 128, 32), **options):
    result = fs.mlmc(problem, levels, fs.SquaredNorm(), samples, seed=3, **options)
    return [result.estimate, result.standard_error]


def law(problem, *options):
    field = fs.solve(problem, SQUARE[1], *options)
    return [field.mean.sum(), field.variance.sum()]


def pair(problem, coupling):
    both = fs.solve_pair(problem, SQUARE[0], SQUARE[1], coupling)
    return [both.mean_square_distance(), both.cross_covariance().sum()]


CALLS = {
    "closed form": lambda: law(FLOW, "closed-form"),
    "recursion": lambda: law(SWIRL, "recursion", "multigrid"),
    "projection": lambda: law(FLOW, "low-rank", "auto", 1e-9),
    "low-rank steps": lambda: law(SWIRL, "low-rank", "auto", 1e-9),
    "pathwise pair": lambda: pair(SWIRL, "pathwise"),
    "optimal pair": lambda: pair(HEAT, "optimal"),
    "field's samples": lambda: fs.solve(HEAT, SQUARE[1]).sample(2, seed=1).sum(axis=1),
    "trajectories": lambda: fs.sample_paths(
        replace(FLOW, initial_covariance=WAVES), SQUARE[0], 2, seed=1
    ).values.sum(axis=(1, 2)),
    "mlmc": lambda: estimate(HEAT),
    "mlmc of a flow": lambda: estimate(FLOW),
    "optimal coupling": lambda: estimate(HEAT, coupling="optimal"),
    "qmc": lambda: estimate(HEAT, sampler="qmc"),
    "white noise to an rmse": lambda: estimate(WHITE, ROD, None, rmse=0.004),
}
NUMBERS = {
    "closed form": [24.06932768, 0.9458065992],
    "recursion": [28.2446163, 0.938415229],
    "projection": [24.06932768, 0.9458065989],
    "low-rank steps": [28.2446163, 0.9384152286],
    "pathwise pair": [0.00405057245, 8.670985925],
    "optimal pair": [0.01640338691, 8.862043991],
    "field's samples": [6.397854129, 11.98293804],
    "trajectories": [34.43500061, 23.32014496],
    "mlmc": [0.2230465988, 0.01028578111],
    "mlmc of a flow": [0.2666529241, 0.007171786361],
    "optimal coupling": [0.2260777341, 0.009845056892],
    "qmc": [0.2331057208, 0.005261363164],
    "white noise to an rmse": [0.07706942624, 0.001617852724],
}


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_released_numbers(name):
    assert CALLS[name]() == pytest.approx(NUMBERS[name], rel=1e-8)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [p for p in found if not p.name.startswith("_") and p.name != "self"]


@pytest.mark.parametrize("line", Path(__file__).with_suffix(".txt").read_text().splitlines())
def test_a_released_name_takes_its_released_arguments(line):
    name, _, arguments = line.removesuffix(")").partition("(")
    now = attrgetter(name)(fs)
    if "(" in line:
        old, new = parameters(eval(f"lambda {arguments}: None")), parameters(now)
        by_name = {p.name: p for p in new}
        for index, p in enumerate(old):
            assert p.kind == p.KEYWORD_ONLY or (new[index].name, new[index].kind) == (
                p.name,
                p.kind,
            )
            assert p.default in (p.empty, by_name.pop(p.name).default)
        assert all(p.default is not p.empty for p in by_name.values())
