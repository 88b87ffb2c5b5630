"""Measured series, and dates and durations wherever a time is taken."""

import math
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import fem_spde as fs

MESH, SEALED = fs.Interval(0, 1).mesh(1 / 4), [fs.Neumann()]
TIMES = np.linspace(0, 1, 41)
VALUES = np.random.default_rng(3).normal(2, 1, len(TIMES))
SERIES, HOUR = fs.TimeSeries(TIMES, VALUES), np.timedelta64(1, "h")
AREA = np.sum(VALUES[1:] + VALUES[:-1]) / 80


def mean(level=MESH, **data):
    return fs.solve(fs.SPDE(**{"boundary": SEALED} | data), level).mean


def interpolated(t):
    return np.interp(t, TIMES, VALUES)


def test_a_series_is_integrated_exactly():
    assert mean(source=SERIES) == pytest.approx(AREA, rel=1e-12)
    held = fs.TimeSeries(TIMES[:-1], VALUES[:-1], hold=True)
    assert mean(source=held) == pytest.approx(VALUES[:-1].mean(), rel=1e-12)


def test_sums_and_products_of_series_and_profiles():
    ramp = fs.TimeSeries([0, 1], [0, 1])
    assert mean(source=(3 - ramp / 2) * ramp + SERIES) == pytest.approx(
        3 / 2 - 1 / 6 + AREA, rel=1e-12
    )
    assert mean(source=np.float64(2) * ramp + (lambda x, t: t**3)) == pytest.approx(1.25, rel=1e-8)
    assert mean(source=SERIES * (lambda x: x[0])) == pytest.approx(
        mean(source=lambda x, t: x[0] * interpolated(t)), rel=1e-7
    )


PLACES = {
    "reaction": lambda f: {"reaction": f, "initial": 1.0},
    "advection": lambda f: {"advection": f, "initial": lambda x: x[0] ** 2},
    "flux": lambda f: {"boundary": [fs.Neumann(f)]},
    "value": lambda f: {"boundary": [fs.Dirichlet(f)]},
    "air": lambda f: {"boundary": [fs.Robin(2.0, f)]},
    "film": lambda f: {
        "boundary": [fs.Robin(f * f if f is SERIES else lambda x, t: f(x, t) ** 2, f)]
    },
}


@pytest.mark.parametrize("place", PLACES)
def test_a_series_stands_wherever_a_function_of_time_does(place):
    expected = mean(**PLACES[place](lambda x, t: interpolated(t)))
    assert mean(**PLACES[place](SERIES)) == pytest.approx(expected, rel=1e-6)


def test_a_series_scales_the_noise_and_is_a_part_of_a_vector_or_of_a_dict():
    ramp, square = fs.TimeSeries([0, 1], [0, 1]), fs.Rectangle((0, 0), (1, 1)).mesh(1 / 2)
    problem = fs.SPDE(noise=fs.Modes([1.0]), noise_scale=2 * ramp, boundary=SEALED)
    assert fs.solve(problem, MESH).variance == pytest.approx(4 / 3, rel=1e-12)
    tilted = mean(square, advection=(0.0, ramp), initial=lambda x: x[1], diffusion=1e-9)
    assert tilted == pytest.approx(square.points[:, 1] + 1 / 2, rel=1e-5)
    halves = [fs.Group(name, k, 1, MESH.cells[2 * k - 2 : 2 * k]) for k, name in enumerate("ab", 1)]
    rod = fs.Mesh(MESH.points, MESH.cells, halves)
    heat = fs.Integral(lambda u: u)(mean(rod, source={"a": SERIES, "b": 0.0})[None], rod)
    assert heat == pytest.approx(AREA / 2, rel=1e-12)


def test_a_body_in_a_changing_wind_cools_by_newtons_law():
    """It conducts so well that it is uniform to 1e-6, and both its ends have the film."""
    walls = [fs.Robin(fs.TimeSeries(TIMES, np.abs(VALUES)) / 2)]
    area = np.sum(np.abs(VALUES[1:]) + np.abs(VALUES[:-1])) / 80
    assert mean(diffusion=1e6, initial=1.0, boundary=walls) == pytest.approx(
        math.exp(-area), rel=1e-5
    )


def test_short_gaps_are_bridged_and_a_long_one_is_warned_of():
    ramp = np.where(np.isin(np.arange(41), [3, 4, 20]), np.nan, TIMES)
    assert mean(source=fs.TimeSeries(TIMES, ramp)) == pytest.approx(0.5, rel=1e-12)
    ramp[10:18] = np.nan
    with pytest.warns(
        fs.AccuracyWarning, match=r"between t = 0\.225 and t = 0\.45, which is 9 times"
    ):
        fs.SPDE(source=fs.TimeSeries(TIMES, ramp))
    fs.SPDE(source=fs.TimeSeries(TIMES, ramp), end_time=0.2)  # the gap comes after the run
    assert mean(source=fs.TimeSeries([0, 0.01, 0.9], [5, 0, 1], hold=True)) == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.SPDE(source=SERIES, end_time=2.0), "in source has values from t = 0 to t = 1"),
        (
            lambda: fs.SPDE(boundary=[fs.Robin(fs.TimeSeries([0.1, 1], [1, 1]))]),
            "run goes from t = 0",
        ),
        (lambda: fs.SPDE(source=SERIES, end_time=math.inf), "source depends on time"),
        (lambda: fs.SPDE(diffusion=SERIES), "diffusion cannot depend on time"),
        (lambda: fs.TimeSeries([0, 2, 1], [1, 2, 3]), "t = 1 follows t = 2"),
        (lambda: fs.TimeSeries([0, 1], [1, 2, 3]), "one value for each time"),
        (lambda: fs.TimeSeries([0, 1], [1, None]), "at least two values"),
        (lambda: fs.TimeSeries([0, 1]), "one pandas Series"),
        (
            lambda: mean(fs.Level(MESH, 4), boundary=[fs.Robin(SERIES * SERIES)]),
            "without time steps",
        ),
        (lambda: mean(boundary=[fs.Robin(-SERIES)]), "must not be negative"),
    ],
)
def test_what_cannot_be_followed_is_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "time",
    [2 * HOUR, (2 * HOUR).astype("m8[ns]"), timedelta(hours=2), pd.Timedelta("2h")],
    ids=repr,
)
def test_a_duration_counts_in_seconds(time):
    problem = fs.SPDE(source=1.0, end_time=time)
    assert problem.end_time == fs.Random(0, 1, time).correlation_time == 7200
    assert fs.OverTime(fs.Maximum(), [time]).times == (7200,)
    assert fs.Observations([0.5], [1.0, 2.0], 0.1, [time / 2, time]).times.tolist() == [3600, 7200]
    assert fs.sample_paths(problem, MESH, 1, times=[time]).times == 7200
    assert fs.mc(problem, MESH, fs.Maximum(), 8, time_budget=time).converged
    with pytest.raises(fs.InputError, match="dates or durations"):
        fs.Level(MESH, time)


@pytest.mark.parametrize(
    "start",
    ["2026-03-01", date(2026, 3, 1), datetime(2026, 3, 1), np.datetime64("2026-03-01", "ns"),
     pd.Timestamp("2026-03-01")],
    ids=repr,
)  # fmt: skip
def test_dates_count_from_the_start(start):
    log = pd.Series(np.arange(96.0), pd.date_range("2026-02-28", periods=96, freq="h"))
    problem = fs.SPDE(
        source=fs.TimeSeries(log), start=start, end_time=date(2026, 3, 2), boundary=SEALED,
        diffusion=1e-3,
    )  # fmt: skip
    history = fs.solve_history(problem, MESH, log.index[[30, 48]])
    assert history.times.tolist() == [6 * 3600, 24 * 3600]
    assert history.mean[:, 0] == pytest.approx([27 * 6 * 3600, 36 * 24 * 3600], rel=1e-9)
    assert history.dates[0] == datetime(2026, 3, 1, 6)


def test_the_hour_that_the_clocks_skip_does_not_count():
    hours = pd.date_range("2026-03-28 12:00", periods=30, freq="h", tz="Europe/Stockholm")
    end = pd.Timestamp("2026-03-29 12:00", tz=hours.tz).to_pydatetime()
    for times in hours, hours.to_series(), hours.to_pydatetime(), hours.tz_convert(UTC):
        series = fs.TimeSeries(times, np.arange(30))
        found = mean(source=series, start=hours[0], end_time=end, diffusion=1e-3)
        assert found == pytest.approx(23 * 3600 * 23 / 2, rel=1e-9)


def dated(zone=timezone(timedelta(hours=2))):
    start = datetime(2026, 1, 1, tzinfo=zone)
    problem = fs.SPDE(diffusion=1e-4, noise=fs.Modes([0.1]), start=start, end_time=3 * HOUR)
    return problem, [start + timedelta(hours=k) for k in (1, 2, 3)]


def test_functionals_readings_files_and_plots_take_dates(tmp_path):
    (problem, dates), seconds = dated(), [3600.0, 7200.0, 10800.0]

    def estimate(times):
        seen = fs.Observations([0.5], [2.0], 0.5, times[1])
        return fs.mc(
            problem, MESH, fs.OverTime(fs.Maximum(), times), 64, given=seen, seed=1
        ).estimate

    assert estimate(dates) == estimate(seconds)
    fs.solve_history(problem, MESH, dates).save(tmp_path / "history.npz")
    history = fs.GaussianHistory.load(tmp_path / "history.npz")
    assert history.dates.tolist() == dates
    seen = fs.Observations([0.5], [2.0], 0.0, dates[1].astimezone(UTC))
    assert history.condition(seen).mean[1, 2] == pytest.approx(2)
    assert history[1].condition(seen).mean[2] == pytest.approx(2)
    (figure := history.plot(0.5)).canvas.draw()
    assert "02:00" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.SPDE(end_time=date(2026, 1, 1)), r"Give SPDE\(…, start=date\)"),
        (lambda: fs.SPDE(start="2026-01-02", end_time=date(2026, 1, 1)), "must be after start"),
        (lambda: fs.SPDE(start=5.0), "start must be a date"),
        (lambda: fs.SPDE(end_time=np.timedelta64(1, "M")), "unit of a fixed length"),
        (
            lambda: fs.solve_history(dated()[0], MESH, dated(None)[1]),
            "start has a time zone and times",
        ),
        (
            lambda: fs.solve_history(dated(None)[0], MESH, dated()[1]),
            "times has a time zone and start",
        ),
        (lambda: fs.TimeSeries([dated()[1][0], dated(None)[1][1]], [1, 2]), "others have none"),
        (lambda: fs.TimeSeries([0.0, date(2026, 1, 1)], [1, 2]), "not a mix"),
        (
            lambda: fs.SPDE(source=fs.TimeSeries(dated()[1], [1, 2, 3])),
            "TimeSeries in source has dates",
        ),
        (lambda: fs.Random(0, 1, date(2026, 1, 1)), "number or a duration"),
    ],
)
def test_dates_that_cannot_be_placed_are_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()


def test_dates_keep_their_meaning_as_texts_as_an_index_and_under_another_start():
    texts = ["2026-03-29 01:00:00+01:00", "2026-03-29 03:00:00+02:00", "2026-03-29 04:00:00+02:00"]
    log = fs.TimeSeries(pd.Series([1.0, 2.0, 3.0], texts))
    problem = fs.SPDE(source=fs.Random(log, 1.0, 600.0), start=texts[0], end_time=texts[2])
    assert (problem.end_time, replace(problem, start=texts[1]).end_time) == (7200, 3600)
    history = fs.solve_history(problem, MESH, texts)
    table = pd.DataFrame({"middle": [0.3]}, pd.to_datetime(texts[1:2], utc=True))
    assert history.condition(fs.Observations([0.5], table, 0.0))[texts[1]].at(
        0.5
    ).mean == pytest.approx([0.3])
    undated = fs.solve(fs.SPDE(noise=fs.Modes([1.0])), MESH)
    assert undated.condition(fs.Observations([0.5], table, 0.0)).at(0.5).mean == pytest.approx(
        [0.3]
    )
    with pytest.warns(fs.AccuracyWarning, match="lasts one second"):
        replace(problem, end_time=1.0)
    for wrong in lambda: 1 / log, lambda: log / log, lambda: log**0.8:
        with pytest.raises(fs.InputError, match="on the readings first"):
            wrong()
