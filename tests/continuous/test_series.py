"""Long measured series as data, against recursions that are exact for them."""

import math
from functools import partial

import numpy as np
import pytest
from brute_force import Elements
from scipy import linalg, special
from scipy.interpolate import CubicSpline, UnivariateSpline, interp1d, make_interp_spline
from scipy.signal import lfilter

import fem_spde as fs
from fem_spde.assembly.galerkin import GalerkinOperators

HOURS = 3600.0 * np.arange(2001)
AIR = np.round(np.random.default_rng(0).normal(size=len(HOURS)).cumsum(), 1)
RAIN = np.random.default_rng(1).normal(size=1501).clip(min=0)


def air(x, t):
    return np.interp(t, HOURS, AIR)


def brick(outside, **others):
    walls = [fs.Neumann(), fs.Robin(25.0, outside, where=lambda x: x[0] > 0.1)]
    return fs.SPDE(capacity=1.5e6, diffusion=0.8, end_time=HOURS[-1], boundary=walls, **others)


@pytest.mark.parametrize("cells", [16, 512], ids=["dense", "Krylov"])
@pytest.mark.parametrize("flow", [0.0, 20.0])
def test_a_wall_follows_hourly_weather_at_every_hour(cells, flow):
    """The reference takes each hour's ramp through the matrix exponential."""
    mesh = fs.Interval(0, 0.2).mesh(0.2 / cells)
    M, n = 1.5e6 * Elements(mesh).mass(), cells + 1
    slopes, sums = np.diff(np.eye(n), axis=0), np.eye(n)[1:] + np.eye(n)[:-1]
    K = 0.8 * cells / 0.2 * slopes.T @ slopes - flow / 2 * sums.T @ slopes
    K[-1, -1] += 25
    system = np.zeros((n + 2, n + 2))
    system[:n, : n + 1] = linalg.solve(M, np.column_stack([-K, 25 * np.eye(n)[-1]]))
    system[n, n + 1] = 1 / 3600
    step, expected = linalg.expm(3600 * system)[:n], [np.zeros(n)]
    for now, change in zip(AIR, np.diff(AIR), strict=False):
        expected.append(step @ np.r_[expected[-1], now, change])
    history = fs.solve_history(brick(air, advection=flow), mesh, HOURS[1:])
    assert np.abs(history.mean - expected[1:]).max() < 1e-7 * np.abs(AIR).max()


def test_daily_rain_and_daily_gusts_are_right_on_every_day():
    """All is uniform in space, so m′ = rain − m / 2 and v′ = g² − v."""
    problem = fs.SPDE(
        reaction=-0.5,
        source=lambda x, t: RAIN[int(t)],
        noise=fs.Modes([1.0]),
        noise_scale=lambda t: RAIN[1500 - int(t)],
        end_time=1500,
        boundary=[fs.Neumann()],
    )
    mesh = fs.Interval(0, 1).mesh(1 / 4)
    history = fs.solve_history(problem, mesh, np.arange(1, 1501))
    mean = lfilter([-2 * math.expm1(-0.5)], [1, -math.exp(-0.5)], RAIN[:-1])
    variance = lfilter([-math.expm1(-1)], [1, -math.exp(-1)], RAIN[:0:-1] ** 2)
    assert history.mean[:, 2] == pytest.approx(mean, abs=1e-9)
    assert history.variance[:, 2] == pytest.approx(variance, abs=1e-9)
    assert fs.solve(problem, mesh).variance[2] == pytest.approx(variance[-1], rel=1e-9)


def test_a_series_takes_a_few_assemblies_however_long_it_is(monkeypatch):
    times, source = [], GalerkinOperators.source
    monkeypatch.setattr(
        GalerkinOperators, "source", lambda self, t: times.append(t) or source(self, t)
    )
    problem = brick(air, source=lambda x, t: x[0] * RAIN[int(t / 7200)] + np.sin(x[0]))
    fs.solve(problem, fs.Interval(0, 0.2).mesh(0.05))
    assert len(times) < 40


def test_a_source_that_a_series_moves_is_followed_too():
    """Behind insulated walls, the heat is the integral of the source over space and time."""
    days = np.arange(41.0)
    problem = fs.SPDE(
        source=lambda x, t: np.exp(x[0] * np.interp(t, days, 5 * RAIN[:41])),
        end_time=40.0,
        boundary=[fs.Neumann()],
    )
    t = (np.arange(400_000) + 0.5) / 10_000
    expected = 40 * np.mean(special.exprel(np.interp(t, days, 5 * RAIN[:41])))
    field = fs.solve(problem, fs.Interval(0, 1).mesh(1 / 16))
    assert field.expectation(fs.Integral(lambda u: u)) == pytest.approx(expected, rel=1e-6)


def test_a_history_warns_of_what_is_missed_at_an_early_time(monkeypatch):
    monkeypatch.setattr("fem_spde.linalg.following._LAST_RESORT_CELLS", 64)
    problem = fs.SPDE(source=lambda x, t: 1 + np.sin(1e9 * t) * (t < 0.5), end_time=1.0)
    with pytest.warns(fs.AccuracyWarning, match=r"source changes too often.*running mean"):
        fs.solve_history(problem, fs.Interval(0, 1).mesh(0.25), [0.3, 1.0])


TABLES = {
    "interp1d": interp1d(HOURS, AIR),
    "CubicSpline": CubicSpline(HOURS, AIR),
    "BSpline": make_interp_spline(HOURS, AIR),
    "UnivariateSpline": UnivariateSpline(HOURS, AIR, s=0),
    "np.interp": partial(np.interp, xp=HOURS, fp=AIR),
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("argument", ["wall", "source", "advection"])
@pytest.mark.parametrize("table", TABLES)
def test_a_table_of_the_time_is_not_read_as_a_profile(table, argument, dim):
    domain = fs.Interval(0, 0.2), fs.Rectangle((0, 0), (0.2, 0.2)), fs.Box((0,) * 3, (0.2,) * 3)
    given = {"outside": TABLES[table]} if argument == "wall" else {argument: TABLES[table]}
    with pytest.raises(fs.InputError, match=r"lambda x, t: f\(t\)"):
        fs.solve(brick(**{"outside": 0.0} | given), domain[dim - 1].mesh(0.1))


@pytest.mark.parametrize("argument", ["outside", "source"])
@pytest.mark.parametrize(
    "f",
    [lambda s: np.interp(s, HOURS, AIR), lambda s: 20 + math.sin(s / 13751)],
    ids=["log", "sine"],
)
def test_a_function_of_one_number_that_varies_only_over_the_time_is_warned_of(f, argument):
    with pytest.warns(fs.AccuracyWarning, match=r"read as a profile.*lambda x, t: f\(t\)"):
        fs.solve(brick(**{"outside": 0.0, argument: f}), fs.Interval(0, 0.2).mesh(0.1))


def test_a_table_that_would_do_for_both_is_warned_of_if_it_suits_the_time_better():
    rain, unit = interp1d(np.arange(601.0), RAIN[:601]), interp1d(np.linspace(0, 1, 9), RAIN[:9])
    with pytest.warns(fs.AccuracyWarning, match="table from 0 to 600 suits end_time=600"):
        fs.solve(fs.SPDE(source=rain, end_time=600), fs.Interval(0, 400).mesh(100))
    with pytest.warns(fs.AccuracyWarning, match="table from 0 to 1 suits end_time=1"):
        fs.solve(fs.SPDE(boundary=[fs.Dirichlet(unit)]), fs.Interval(0, 1).mesh(0.25))


@pytest.mark.parametrize("end_time", [0.2, 1.0, 1e6])
@pytest.mark.parametrize(
    "profile",
    [interp1d([0, 0.2], [0, 0.2]), CubicSpline([-1, 0, 1, 2], [-1, 0, 1, 2]), lambda s: s, np.abs],
    ids=["its table", "a wider table", "lambda", "ufunc"],
)
def test_a_profile_of_one_number_stays_a_profile(profile, end_time):
    found, expected = (
        fs.solve(fs.SPDE(source=f, end_time=end_time), fs.Interval(0, 0.2).mesh(0.05)).mean
        for f in (profile, lambda x: x[0])
    )
    assert found == pytest.approx(expected)


def test_an_estimate_over_time_follows_a_log_once(monkeypatch):
    followed, course_of = [], fs.assembly.galerkin.course_of
    monkeypatch.setattr(
        "fem_spde.assembly.galerkin.course_of",
        lambda *given: followed.append(given) or course_of(*given),
    )
    problem = fs.SPDE(source=lambda x, t: np.interp(t, [0, 0.3, 1], [0, 5, 1]), noise=fs.Modes([1]))
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=0.25)
    assert fs.mlmc(problem, levels, fs.OverTime(fs.Maximum(), [0.3, 0.6, 1]), rmse=0.02).converged
    assert len(followed) == 1


@pytest.mark.parametrize("days", [np.arange(10.0), np.arange(1.0, 11)], ids=["short", "late"])
@pytest.mark.parametrize("argument", ["source", "noise_scale", "wall"])
def test_a_log_that_does_not_cover_the_run_is_named_as_the_cause(days, argument):
    log = interp1d(days, days % 3)
    data = {
        "source": {"source": lambda x, t: x[0] * log(t)},
        "noise_scale": {"noise_scale": lambda t: log(t), "noise": fs.Modes([1])},
        "wall": {"boundary": [fs.Robin(1.0, lambda x, t: log(t))]},
    }
    with pytest.raises(fs.InputError, match=r"at t = .* a log must cover the whole run"):
        fs.solve(fs.SPDE(end_time=10, **data[argument]), fs.Interval(0, 1).mesh(0.25))


def test_a_gap_in_a_log_is_placed():
    rain = np.where(np.arange(1501) == 700, np.nan, RAIN)
    problem = fs.SPDE(source=lambda x, t: rain[int(t)], end_time=1500)
    with pytest.raises(fs.InputError, match=r"NaN or infinity at x = \(0\.\d+\) and t = 700"):
        fs.solve(problem, fs.Interval(0, 1).mesh(0.25))


@pytest.mark.parametrize("log", [AIR, (HOURS, AIR)])
def test_a_log_in_place_of_a_function_gets_the_recipe(log):
    with pytest.raises(fs.InputError, match=r"TimeSeries\("):
        fs.Robin(25.0, log)
