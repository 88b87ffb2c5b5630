"""The error that a low-rank field states, against the exact law, where iterations go blind."""

import numpy as np
import pytest
from brute_force import trace_norm_error
from hard_problems import KINDS, hard_problem, spot
from problems import SQUARE, relative_error

import fem_spde as fs

ROD = fs.Interval(0, 1)
pytestmark = [
    pytest.mark.filterwarnings("ignore:the mesh Péclet"),
    pytest.mark.usefixtures("small_scans"),
]


def assert_honest(problem, level, tol, exact="closed-form"):
    field = fs.solve(problem, level, method="low-rank", tol=tol)
    reference = fs.solve(problem, level, method=exact, tol=1e-10)
    error = trace_norm_error(field, reference)
    # The estimator doubles a mean of 16 squares, which is below a third of the truth once in 10⁴.
    assert error <= 3 * field.error + 1e-9
    assert max(error, field.error) <= tol
    assert np.abs(field.mean - reference.mean).max() <= 1e-6 * np.abs(reference.mean).max()


@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (1, 1), (1, 2), (2, 0), (2, 3), (3, 0)])
@pytest.mark.parametrize("kind", KINDS)
def test_random_hard_problems(kind, dim, seed):
    exact = "recursion" if kind == "unsteady" else "closed-form"
    assert_honest(*hard_problem(kind, dim, seed), exact)


@pytest.mark.parametrize("kind", KINDS)
def test_random_hard_problems_without_steps(kind):
    problem, level, tol = hard_problem(kind, 1, 3)
    field = fs.solve(problem, level.mesh, "low-rank", tol=tol)
    reference = fs.solve(problem, level.mesh, "closed-form", tol=tol / 30)
    error = trace_norm_error(field, reference)
    assert error <= 3 * field.error + reference.error + 1e-9
    assert max(error, field.error) <= tol


def test_a_spill_that_is_carried_down_a_channel():
    spill = fs.Modes([spot(0.1, 0.01)])
    problem = fs.SPDE(diffusion=1e-3, advection=(-1,), initial_covariance=spill, end_time=0.8)
    assert_honest(problem, fs.Level(ROD.mesh(1 / 500), 1000), 1e-4)


@pytest.mark.parametrize("zone", [spot(0.7, 0.05, 20), lambda x: 20 * (x[0] > 0.7)])
def test_noise_beside_a_zone_of_growth(zone):
    problem = fs.SPDE(diffusion=1e-3, reaction=zone, noise=fs.Modes([spot(0.4, 0.05)]))
    assert_honest(problem, fs.Level(ROD.mesh(1 / 256), 200), 1e-3, "recursion")


def test_rough_noise_in_an_insulating_skin():
    problem = fs.SPDE(
        diffusion=lambda x: np.where(x[0] > 0.98, 1e-4, 100), noise=fs.Matern(1, 0.1, 0.5)
    )
    assert_honest(problem, fs.Level(ROD.mesh(1 / 400), 100), 1e-3)


def test_an_initial_covariance_that_has_died_away_is_not_chased(limits):
    limits.memory = 0.5e9
    problem = fs.SPDE(source=1, initial_covariance=fs.Matern(1, 0.25, 1.5), end_time=2)
    level, k = fs.Level(SQUARE.mesh(1 / 64), 200), np.arange(1, 400, 2)
    signs = np.outer(*2 * [(-1.0) ** (k // 2) / k])
    steady = 16 / np.pi**4 * (signs / np.add.outer(k**2, k**2)).sum()
    result = fs.mc(problem, level, fs.PointValue((0.5, 0.5)), rmse=1e-3, seed=1)
    assert result.estimate == pytest.approx(steady, abs=(1 / 64) ** 2)


def test_a_pair_is_coupled_where_growth_rules_out_the_closed_form():
    problem = fs.SPDE(
        diffusion=1e-3, reaction=lambda x: 20 * (x[0] > 0.75), noise=fs.Modes([spot(0.4, 0.05)])
    )
    levels = fs.Level(ROD.mesh(1 / 64), 50), fs.Level(ROD.mesh(1 / 128), 200)
    pair, reference = (fs.solve_pair(problem, *levels, method=m) for m in ("auto", "recursion"))
    assert relative_error(pair.cross_covariance(), reference.cross_covariance()) < 1e-6
