"""Following functions of time, and the exact response to them."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import eval_sh_legendre

from fem_spde.linalg.following import SCAN_TIMES, follow
from fem_spde.linalg.piecewise import Piecewise
from fem_spde.linalg.responses import legendre_moments, responses

END = 3.6e7


def series(kind, count):
    """A random measured series of ``count`` intervals, as a function of time."""
    random = np.random.default_rng(count)
    even, values = np.linspace(0, END, count + 1), random.normal(size=count + 1)
    uneven = np.r_[0, np.sort(random.uniform(0, END, count - 1)), END]
    showers = values * (random.random(count + 1) < 0.03)
    return {
        "linear": lambda t: np.interp(t, even, values),
        "held": lambda t: values[(count * t / END).astype(int)],
        "spline": CubicSpline(even, values),
        "shifted": lambda t: np.interp(0.9 * t + 777, even, values),
        "showers": lambda t: showers[(count * t / END).astype(int)],
        "with a cycle and a switch": lambda t: (
            np.interp(t, even, values) + np.sin(100 * t / END) + (t > END / np.pi)
        ),
        "uneven": lambda t: np.interp(t, uneven, values),
        "uneven and held": lambda t: values[np.searchsorted(uneven, t)],
    }[kind]


def followed(f):
    """The fit of f, its largest error relative to f's mean size, and the number of evaluations."""
    counts = []

    def signal(t):
        counts.append(len(t))
        return np.outer(f(t), [1.0, -0.5])

    course = follow("f", signal, END)
    t = np.random.default_rng(0).uniform(0, END, 200_000)
    found, expected = course(t[:, None])[:, 0, 0], f(t)
    peak = np.abs(expected).argmax()
    found *= expected[peak] / found[peak]  # the fit is scaled to a mean size of one
    return course, np.abs(found - expected).max() / np.abs(expected).mean(), sum(counts)


@pytest.mark.parametrize(
    ("kind", "count", "values_each"),
    [
        ("linear", 20_000, 5),
        ("held", 20_000, 5),
        ("shifted", 20_000, 5),
        ("showers", 100_000, 5),
        ("spline", 20_000, 10),
        ("with a cycle and a switch", 5000, 25),
        ("uneven", 500, 100),
        ("uneven and held", 500, 150),
    ],
)
def test_a_series_is_followed_at_all_times_for_a_few_values_each(kind, count, values_each):
    course, error, values = followed(series(kind, count))
    assert error < 1e-8
    assert len(course.breaks) <= 1.02 * count
    assert values <= values_each * count + 4 * SCAN_TIMES
    assert course.shortfall(np.linspace(END / 100, END, 100)).share < 1e-8


def test_a_function_in_single_precision_is_followed_to_its_rounding_in_few_cells():
    course, error, _ = followed(lambda t: np.sin(20 * t / END).astype("f4"))
    assert error < 1e-6
    assert len(course.breaks) < 20


def test_what_cannot_be_followed_is_felt_only_at_times_soon_after_it():
    course, *_ = followed(lambda t: np.where(t < END / 2, np.sin(1e9 * t / END), 1.0))
    early, late = (course.shortfall(np.array([t])) for t in (0.4 * END, END))
    assert early.share > 0.5 > 0.2 > late.share
    assert early.time < 0.4 * END


@pytest.mark.parametrize("z", [-30.0, -5.0, 0.0, 1e-9, 3.0, 19.9, 20.1, 200.0])
def test_the_moments_of_a_decay_are_those_of_quadrature(z):
    def moment(k):
        return quad(lambda u: np.exp(-z * (1 - u)) * eval_sh_legendre(k, u), 0, 1, limit=200)[0]

    expected = [moment(k) for k in range(12)]
    found = legendre_moments(np.array([z]), 12)[0]
    assert found == pytest.approx(expected, abs=1e-12 * expected[0])


@pytest.mark.parametrize("is_diagonal", [True, False])
def test_the_response_to_piecewise_polynomials_is_that_of_an_ode_solver(is_diagonal):
    random, breaks = np.random.default_rng(1), np.array([0, 0.1, 0.2, 0.5, 0.6])
    theta = Piecewise(breaks, random.normal(size=(4, 6, 2)), np.zeros(4))
    rates, loads, y = np.array([-1, 0, 5, 400.0]), random.normal(size=(2, 4)), np.ones(4)
    G = (not is_diagonal) * 3 * random.normal(size=(4, 4)) - np.diag(rates)
    for k, found in enumerate(responses(-rates if is_diagonal else G, y, loads, theta)):

        def slope(t, y, middle=breaks[k : k + 2].mean()):  # noqa: B008
            return G @ y + theta(np.array([t, 2 * middle - t]))[0] @ loads

        y = solve_ivp(slope, breaks[k : k + 2], y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        assert found == pytest.approx(y, abs=1e-10)
