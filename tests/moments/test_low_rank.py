import tracemalloc
from functools import cache

import numpy as np
import pytest
from brute_force import trace_norm_error
from problems import PLATE, PLATE_LEVELS, SQUARE, plate, relative_error

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")


def swirl(x, t):
    return np.cos(2 * t) * np.array([0.5 - x[1], x[0] - 0.5])


def spot(x):
    return np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.005)


def spotted(x, y):
    return spot(x) * spot(y) * np.exp(-((x - y) ** 2).sum(axis=0) / 0.01)


LINE = fs.Level(fs.Interval(0, 1).mesh(1 / 300), 2000)
CUBE = fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 7), 32)
SMOOTH = fs.Matern(1, 0.5, 2.5)
CASES = {
    "plate": (PLATE, PLATE_LEVELS[2]),
    "advection": (plate(advection=(1.5, -1.0), reaction=lambda x: -x[0]), PLATE_LEVELS[2]),
    "growth": (plate(reaction=6.0), PLATE_LEVELS[2]),
    "decay": (plate(reaction=-40.0), PLATE_LEVELS[2]),
    "late noise": (plate(noise_scale=lambda t: t > 0.9), PLATE_LEVELS[2]),
    "early noise": (plate(noise=SMOOTH, noise_scale=lambda t: np.exp(-8 * t)), PLATE_LEVELS[2]),
    "short time": (plate(noise=SMOOTH, end_time=1e-3), PLATE_LEVELS[2]),
    "long time": (plate(end_time=1e3), PLATE_LEVELS[2]),
    "initial": (plate(noise=None, initial_covariance=SMOOTH, initial=1.0), PLATE_LEVELS[2]),
    "both": (plate(initial_covariance=fs.Matern(9, 0.3, np.inf)), PLATE_LEVELS[2]),
    "insulated": (plate(boundary=[fs.Neumann(0.1)]), PLATE_LEVELS[2]),
    "spot": (plate(noise=fs.Kernel(spotted)), PLATE_LEVELS[2]),
    "contrast": (plate(diffusion=lambda x: np.where(x[0] > 0.5, 1.0, 0.01)), PLATE_LEVELS[2]),
    "rough": (plate(noise=fs.Matern(1, 0.05, 0.5)), PLATE_LEVELS[2]),
    "white": (plate(noise=fs.WhiteNoise()), PLATE_LEVELS[2]),
    "swirl": (plate(advection=swirl, noise=SMOOTH, initial_covariance=SMOOTH), PLATE_LEVELS[2]),
    "line": (fs.SPDE(noise=fs.Matern(1, 0.1, 0.5), source=1.0), LINE),
    "transport": (fs.SPDE(diffusion=0.01, advection=(2.0,), noise=SMOOTH, source=1.0), LINE),
    "cube": (fs.SPDE(diffusion=0.1, noise=SMOOTH, source=1.0), CUBE),
}


@cache
def exact(name):
    return fs.solve(*CASES[name], method="recursion" if name == "swirl" else "closed-form")


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("name", CASES)
def test_error_is_within_the_reported_one_and_tol(name, tol):
    field = fs.solve(*CASES[name], method="low-rank", tol=tol)
    error = trace_norm_error(field, exact(name))
    assert error <= field.error + 1e-10 <= tol
    assert relative_error(field.mean, exact(name).mean) < 1e-7
    assert field.rank == field.factor.shape[1] < exact(name).rank + 1
    if name not in ("rough", "white") and tol == 1e-2:
        assert field.method == "low-rank"


@pytest.mark.parametrize("problem", [PLATE, CASES["swirl"][0]], ids=["autonomous", "swirl"])
def test_a_level_has_one_law_in_both_pairs(problem):
    options = {"method": "low-rank", "tol": 1e-3}
    below = fs.solve_pair(problem, *PLATE_LEVELS[0:2], **options)
    above = fs.solve_pair(problem, *PLATE_LEVELS[1:3], **options)
    assert relative_error(below.fine.covariance(), above.coarse.covariance()) < 1e-12
    for pair in below, above:
        for field, loadings in (
            (pair.coarse, pair._coupling.coarse),
            (pair.fine, pair._coupling.fine),
        ):
            sampled = field.factor @ loadings
            assert relative_error(sampled @ sampled.T, field.covariance()) < 1e-9
    reference = fs.solve_pair(problem, *PLATE_LEVELS[1:3], method="recursion")
    variance = reference.fine.expectation(fs.SquaredNorm())
    assert abs(above.mean_square_distance() - reference.mean_square_distance()) < 2e-3 * variance


def test_an_exact_level_pairs_with_a_low_rank_one():
    coarse, fine = fs.Level(PLATE_LEVELS[1].mesh, 64), PLATE_LEVELS[3]
    mixed = fs.solve_pair(PLATE, coarse, fine, tol=1e-3)
    assert (mixed.coarse.method, mixed.fine.method) == ("closed-form", "low-rank")
    reference = fs.solve_pair(PLATE, coarse, fine, method="closed-form")
    assert trace_norm_error(mixed.fine, reference.fine) < 1e-3
    variance = np.sum(fs.SquaredNorm()(reference.fine.factor.T, fine.mesh))
    assert abs(mixed.mean_square_distance() - reference.mean_square_distance()) < 1e-3 * variance


def test_no_square_array_is_formed():
    level = fs.Level(SQUARE.mesh(1 / 100), 1024)
    tracemalloc.start()
    field = fs.solve(plate(noise=SMOOTH), level, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert field.method == "low-rank"
    assert peak < 0.2 * 8 * 99**4


def test_auto_takes_the_closed_form_for_rough_noise():
    field = fs.solve(*CASES["rough"], tol=1e-4)
    assert field.method == "closed-form"
    assert trace_norm_error(field, exact("rough")) < 1e-4


@pytest.mark.parametrize("method", ["low-rank", "closed-form", "recursion"])
@pytest.mark.parametrize(
    "changes",
    [{"noise": None}, {"noise_scale": 0.0}, {"noise": fs.Matern(0.0)}, {"noise": fs.Modes([0.0])}],
)
def test_a_problem_without_randomness_has_rank_zero(changes, method):
    pair = fs.solve_pair(plate(**changes), *PLATE_LEVELS[:2], method=method)
    assert pair.fine.rank == 0
    assert not pair.cross_covariance().any()
    assert relative_error(pair.sample(2, 0)[1], fs.solve(PLATE, PLATE_LEVELS[1]).mean) < 1e-8
