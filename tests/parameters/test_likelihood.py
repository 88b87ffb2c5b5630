"""The filter's likelihood against the dense Gaussian density of all readings."""

import math

import numpy as np
import pytest
from scipy import stats

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD, SQUARE = fs.Interval(0, 1).mesh(1 / 12), fs.Rectangle((0, 0), (1, 1)).mesh(1 / 12)
NOISE = fs.Matern(1.0, 0.3, 1.5)
PROBLEMS = {
    "plain": fs.SPDE(diffusion=0.1, source=1.0, noise=NOISE),
    "flow": fs.SPDE(diffusion=0.1, advection=[0.5], noise=NOISE),
    "changing flow": fs.SPDE(diffusion=0.1, advection=lambda x, t: [t + 0 * x[0]], noise=NOISE),
    "swelling noise": fs.SPDE(diffusion=0.1, noise=NOISE, noise_scale=lambda t: 1 + t),
    "growth": fs.SPDE(diffusion=0.1, reaction=3.0, noise=NOISE),
    "insulated": fs.SPDE(diffusion=0.1, noise=NOISE, boundary=[fs.Neumann()]),
    "weather": fs.SPDE(boundary=[fs.Robin(3.0, fs.Random(1.0, 2.0, 0.2))], initial="stationary"),
    "unknown source": fs.SPDE(source=fs.Random(1.0, 2.0, math.inf), noise=NOISE),
    "filling up": fs.SPDE(source=fs.Random(1.0, 2.0, math.inf), boundary=[fs.Neumann()]),
    "random wall": fs.SPDE(boundary=[fs.Dirichlet(fs.Random(1.0, 2.0, 0.2))]),
    "stationary": fs.SPDE(source=fs.Random(1.0, 2.0, 0.2, spatial=NOISE), end_time=math.inf),
    "no noise": fs.SPDE(source=1.0),
}


def simulated(history, points, noise_std, seed):
    """Readings with gaps, and their dense log-density."""
    random, at = np.random.default_rng(seed), history.at(points)
    weights = np.array(
        [fs.PointValue(x)(np.eye(len(history.mesh.points)), history.mesh) for x in points]
    )
    count = range(len(history))
    covariance = np.block(
        [[weights @ history.cross_covariance(i, j) @ weights.T for j in count] for i in count]
    )
    covariance += noise_std**2 * np.eye(len(covariance))
    values = random.multivariate_normal(at.mean.ravel(), covariance, method="cholesky")
    is_read = random.random(len(values)) > 0.2
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[np.ix_(is_read, is_read)]))
    density = stats.multivariate_normal(at.mean.ravel()[is_read], root).logpdf(values[is_read])
    table = np.where(is_read, values, np.nan).reshape(at.mean.shape)
    return fs.Observations(points, table, noise_std, history.times), density


@pytest.mark.parametrize("name", PROBLEMS)
def test_irregular_times_with_gaps_have_the_dense_density(name):
    times = np.sort(np.random.default_rng(1).random(9))
    history = fs.solve_history(PROBLEMS[name], ROD, times)
    readings, density = simulated(history, [0.0, 0.31, 0.33, 0.8], 0.05, seed=2)
    fresh = fs.solve_history(PROBLEMS[name], ROD, times)
    assert fresh.log_likelihood(readings) == pytest.approx(density, abs=1e-6)


def test_many_more_sensors_than_unknowns():
    history = fs.solve_history(PROBLEMS["plain"], ROD, [0.5, 1.0])
    readings, density = simulated(history, np.linspace(0.01, 0.99, 200), 0.01, seed=3)
    assert history.log_likelihood(readings) == pytest.approx(density, abs=1e-6)


@pytest.mark.parametrize("noise_std", [1e-4, 1e-7])
def test_precise_readings_of_one_random_number_keep_their_digits(noise_std):
    """X is a standard normal constant, so the readings' mean and their scatter are independent."""
    problem = fs.SPDE(initial_covariance=fs.Modes([1.0]), boundary=[fs.Neumann()], end_time=1e-3)
    values = 0.7 + noise_std * np.random.default_rng(4).standard_normal((5, 1))
    times = np.linspace(2e-4, 1e-3, 5)
    variance = 1 + noise_std**2 / 5
    expected = (
        stats.norm(0, variance**0.5).logpdf(values.mean()) - 5 * values.var() / 2 / noise_std**2
    )
    expected -= 2 * math.log(2 * math.pi * noise_std**2) + math.log(5) / 2
    found = fs.solve_history(problem, ROD, times).log_likelihood(
        fs.Observations([0.5], values, noise_std, times)
    )
    assert found == pytest.approx(expected, abs=1e-3)


def test_tol_falls_until_a_low_rank_likelihood_is_good():
    times, points = np.linspace(0.1, 1, 10), 0.1 + 0.8 * np.random.default_rng(5).random((30, 2))
    exact = fs.solve_history(PROBLEMS["plain"], SQUARE, times, "closed-form")
    readings, density = simulated(exact, points, 1e-3, seed=6)
    rough = fs.solve_history(PROBLEMS["plain"], SQUARE, times, "low-rank", tol=1e-2)
    assert abs(rough.log_likelihood(readings) - density) > 1  # a tol that is given stays
    history = fs.solve_history(PROBLEMS["plain"], SQUARE, times, "low-rank")
    assert history.log_likelihood(readings) == pytest.approx(density, abs=0.05)


def test_a_conditioned_history_gives_the_conditional_density():
    history = fs.solve_history(PROBLEMS["plain"], ROD, [0.5, 1.0])
    first, second = (fs.Observations([x], [0.3], 0.1, t) for x, t in ((0.4, 1.0), (0.6, 0.5)))
    both = fs.Observations([0.4, 0.6], [0.3, 0.3], 0.1, [1.0, 0.5])
    conditional = history.log_likelihood(both) - history.log_likelihood(first)
    assert history.condition(first).log_likelihood(second) == pytest.approx(conditional)
