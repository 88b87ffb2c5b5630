"""Inputs with a memory, against a dense Lyapunov equation that has them as extra states."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from extra_states import Mode, Rods
from problems import relative_error, unstructured_pair

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
MESHES = unstructured_pair(1)
NODES = [mesh.points[:, 0] for mesh in MESHES]
KINKS, WIND = [0.0, 0.3, 0.45, 1.0], [1.0, 4.0, 0.5, 2.0]
SHAPES = (lambda x: 1 + 0 * x), (lambda x: np.sin(3 * x)), (lambda x: x**2)
KERNEL = fs.Kernel(lambda x, y: sum(f(x[0]) * f(y[0]) for f in SHAPES))
GUSTS = fs.TimeSeries(KINKS, WIND)


def left(x):
    return x[0] < 1e-9


def wind(t):
    return np.interp(t, KINKS, WIND)


def robin(coefficient=2.0, value=0.0):
    return [fs.Dirichlet(), fs.Robin(coefficient, value, left)]


def times(k, f):
    return lambda x: k * f(x)


@dataclass
class Case:
    problem: fs.SPDE
    rods: Rods

    @property
    def is_settled(self):
        return isinstance(self.problem.initial, str)


def case(modes, film=lambda t: 2.0, rods=None, **data):
    problem = fs.SPDE(**{"diffusion": 0.3, "boundary": robin()} | data)
    return Case(problem, Rods(NODES, modes, film, kinks=tuple(KINKS), **(rods or {})))


AIR, POWER = fs.Random(5.0, 1.5, 0.4), fs.Random(1.0, 2.0, 0.05)
FIELD, UNKNOWN = fs.Random(0.0, 2.0, 0.2, spatial=KERNEL), fs.Random(1.0, 0.7, math.inf)
OF_AIR, OF_POWER = Mode(0.4, wall=1.5), Mode(0.05, source=lambda x: 2 + 0 * x)
OF_FIELD = [Mode(0.2, source=times(2, f)) for f in SHAPES]
FIELD_ON_WALL = [replace(x, wall=x.source(0.0)) for x in OF_FIELD]
WHITE = {"noise": fs.Modes([lambda x: x[0]]), "rods": {"white": lambda x: x}}
FLOW = {"advection": -0.8, "reaction": -0.5, "rods": {"b": lambda t: -0.8, "c": -0.5}}
TIDE = {"advection": lambda x, t: np.cos(3 * t), "rods": {"b": lambda t: math.cos(3 * t)}}
BOTH = {"source": POWER, "boundary": robin(value=AIR)}
HELD = [fs.Dirichlet(), fs.Dirichlet(AIR, left)]
CASES = {
    "source": case([OF_POWER], source=POWER),
    "several": case([OF_POWER, OF_AIR], **BOTH, **WHITE),
    "capacity": case([OF_POWER, OF_AIR], **BOTH, capacity=3.0, rods={"m": 3.0}),
    "kernel": case(OF_FIELD, source=FIELD),
    "kernel in two places": case(FIELD_ON_WALL, source=FIELD, boundary=robin(value=FIELD)),
    "one in three places": case(
        [Mode(0.4, lambda x: -1.5 * x, 1.5, lambda x: 1.5 * (1 - x))],
        source=2 - AIR * (lambda x: x[0]), boundary=robin(value=AIR),
        initial=(lambda x: 1 - x[0]) * AIR,
    ),
    "unknown": case([Mode(math.inf, lambda x: 0.7 + 0 * x)], source=UNKNOWN),
    "flow": case([OF_POWER, OF_AIR], **BOTH, **FLOW),
    "tide": case([OF_POWER, OF_AIR], **BOTH, **TIDE),
    "scaled in time": case([replace(OF_POWER, scale=wind)], source=POWER * GUSTS),
    "wind": case([OF_AIR], wind, boundary=robin(GUSTS, AIR), **WHITE),
    "wind as a function": case([OF_AIR], wind, boundary=robin(lambda x, t: wind(t), AIR)),
    "held": case([OF_AIR], None, boundary=HELD, **WHITE),
    "held in a flow": case([OF_POWER, OF_AIR], None, source=POWER, boundary=HELD, **FLOW),
    "held in a tide": case([OF_AIR], None, boundary=HELD, **TIDE),
    "held kernel": case(FIELD_ON_WALL, None, source=FIELD, boundary=[fs.Dirichlet(FIELD, left)]),
    "white flux": case(
        [OF_POWER], lambda t: 0.0, {"white_flux": 0.6}, source=POWER,
        boundary=[fs.Neumann(0.0, left, noise=fs.Modes([0.6]))],
    ),
}  # fmt: skip
for name in "source", "several", "capacity", "kernel", "flow", "held", "held in a flow":
    CASES[f"{name}, stationary"] = replace(
        CASES[name], problem=replace(CASES[name].problem, end_time=math.inf)
    )
for name in "several", "flow", "tide", "scaled in time", "wind", "held":
    CASES[f"{name}, settled"] = replace(
        CASES[name], problem=replace(CASES[name].problem, initial="stationary")
    )
METHODS = ["closed-form", "low-rank"]
#: The reference's own steps have errors of 1e-10, and a law's have 1e-7 by default.
TOL = 1e-7
#: Paths in the wind take many steps. This error is still half of one standard error of theirs.
WIND_TOL = 5e-3


@cache
def reference(name, time):
    case = CASES[name]
    return case.rods.at(time if case.problem.end_time < math.inf else math.inf, case.is_settled)


@cache
def propagator(name, start, stop):
    return CASES[name].rods.moved(reference(name, start), start, stop)[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_a_pair_has_the_joint_law(name, method):
    problem, rods = CASES[name].problem, CASES[name].rods
    pair, sigma = fs.solve_pair(problem, *MESHES, method=method, tol=TOL), reference(name, 1.0)
    assert pair.fine.method == method
    # tol bounds the trace norm in L². For the entries, the mass matrix's condition of 10 enters.
    assert relative_error(pair.coarse.covariance(), rods.block(sigma, 0, 0)) < 10 * TOL
    assert relative_error(pair.fine.covariance(), rods.block(sigma, 1, 1)) < 10 * TOL
    assert relative_error(pair.cross_covariance(), rods.block(sigma, 0, 1)) < TOL**0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_a_history_has_the_joint_law(name, method):
    rods, times = CASES[name].rods, [0.0, 0.35, 0.7, 1.0]
    history = fs.solve_history(CASES[name].problem, MESHES[1], times, method, tol=TOL)
    size = np.abs(reference(name, 1.0)).max()
    for i, j in (0, 0), (0, 1), (1, 3):
        sigma = reference(name, times[i])
        carry = propagator(name, times[i], times[j]) if i < j else np.eye(len(sigma))
        expected = rods.block(sigma @ carry.T, 1, 1)
        assert np.abs(history.cross_covariance(i, j) - expected).max() < 10 * TOL * size
    assert (
        relative_error(history[3].covariance(), rods.block(reference(name, 1.0), 1, 1)) < 10 * TOL
    )


@pytest.mark.parametrize("name", [name for name in CASES if "stationary" not in name])
def test_paths_have_the_joint_law(name):
    rods, times, count = CASES[name].rods, [0.0, 0.35, 1.0], 20_000
    tol = WIND_TOL if "wind" in name else 1e-3
    paths = fs.sample_paths(CASES[name].problem, MESHES[1], count, seed=1, times=times, tol=tol)
    sigmas = [reference(name, t) for t in times]
    between = rods.block(sigmas[1] @ propagator(name, 0.35, 1.0).T, 1, 1)
    exact = np.block(
        [[rods.block(sigmas[1], 1, 1), between], [between.T, rods.block(sigmas[2], 1, 1)]]
    )
    for values, sigma in (
        (paths.values[:, 1:], exact),
        (paths.values[:, 0], rods.block(sigmas[0], 1, 1)),
    ):
        errors = np.sqrt((np.outer(np.diag(sigma), np.diag(sigma)) + sigma**2) / count)
        found = np.cov(values.reshape(count, -1).T)
        assert (np.abs(found - sigma) <= 4.5 * errors + 1e-10).all()


@pytest.mark.parametrize("name", ["several", "kernel", "held", "held, stationary", "wind, settled"])
@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.usefixtures("no_unread_biases")
def test_the_paths_of_two_levels_are_coupled(name):
    rods, sigma, count = CASES[name].rods, reference(name, 1.0), 8192
    how = {"sampler": "path", "tol": WIND_TOL if "wind" in name else None, "seed": 1}
    result = fs.mlmc(CASES[name].problem, MESHES, fs.PointValue(0.1), [16, count], **how)
    rows = [[np.interp(0.1, x, row) for row in np.eye(len(x))] for x in NODES]
    difference = np.r_[np.negative(rows[0]), rows[1], np.zeros(len(rods.modes))]
    variance = difference @ sigma @ difference
    # The levels' time steps differ too, which the paths' default tol allows for.
    allowed = (
        4.5 * math.sqrt(2 / count) * variance + 1e-4 * np.diag(sigma)[: -len(rods.modes)].max()
    )
    assert abs(result.levels[1].variance - variance) < allowed
