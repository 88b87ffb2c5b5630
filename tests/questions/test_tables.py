"""Readings and times as tables hold them: with gaps, in single precision, and as objects."""

from decimal import Decimal

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import fem_spde as fs

#: One Brownian motion, which is the same everywhere.
BROWNIAN = fs.SPDE(noise=fs.Modes([1.0]), boundary=[fs.Neumann()])
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1.0, 0.3, 2.5), end_time=0.3)
MESH = fs.Interval(0, 1).mesh(1 / 8)
TIMES = np.arange(1, 10) / 30  # in single precision, the last one lies beyond the end


@pytest.mark.parametrize(
    "values",
    [
        [[0.3, np.nan], [np.nan, np.nan], [0.5, 0.6]],
        [[0.3, None], [None, None], [Decimal("0.5"), 0.6]],
        np.ma.masked_equal([[0.3, -999], [-999, -999], [0.5, 0.6]], -999),
        np.ma.masked_equal(np.array([[0.3, "-"], ["-", "-"], [0.5, 0.6]], object), "-"),
    ],
    ids=["NaN", "None", "masked", "masked text"],
)
def test_a_gap_is_no_reading_and_needs_no_time_or_error(values):
    history = fs.solve_history(BROWNIAN, MESH, [0.5, 1.0])
    errors = [[0.1, np.nan], [0.1, 0.1], [0.1, 0.1]]
    seen = fs.Observations([0.25, 0.75], values, errors, times=[0.5, np.nan, 1.0])
    covariance = np.minimum.outer([0.5, 1, 1], [0.5, 1, 1]) + 0.01 * np.eye(3)
    expected = multivariate_normal(cov=covariance).logpdf([0.3, 0.5, 0.6])
    assert len(seen) == 3
    assert history.log_likelihood(seen) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("steps", [None, 900])
@pytest.mark.parametrize(("asked", "read"), [("f8", "f4"), ("f4", "f8"), ("f4", "f4"), ("O", "O")])
def test_times_match_in_any_precision(asked, read, steps):
    def likelihood(asked, read):
        history = fs.solve_history(ROD, fs.Level(MESH, steps), TIMES.astype(asked))
        return history.log_likelihood(fs.Observations([0.5], TIMES, 0.1, TIMES.astype(read)))

    assert likelihood(asked, read) == pytest.approx(likelihood("f8", "f8"), abs=1e-5)


def test_readings_in_single_precision_add_no_times_to_an_estimate():
    def estimate(precision):
        seen = fs.Observations([0.5], TIMES, 0.1, TIMES.astype(precision))
        return fs.mc(ROD, MESH, fs.OverTime(fs.Maximum(), TIMES), 64, given=seen, seed=1).estimate

    assert estimate("f4") == estimate("f8")


def test_a_time_that_is_off_by_more_than_its_rounding_is_refused():
    history = fs.solve_history(ROD, MESH, TIMES)
    with pytest.raises(fs.InputError, match="must be among the history's"):
        history.log_likelihood(fs.Observations([0.5], [0.1], 0.1, np.float32(0.1000002)))


def test_columns_of_objects_are_numbers():
    table = np.array([("north", 0.0, 4), ("middle", 0.2, 5), ("south", 1, 6.5)], dtype=object)
    seen = fs.Observations(table[:, 1], table[:, 2], 0.1)
    assert (seen.points.ravel().tolist(), seen.values.tolist()) == ([0, 0.2, 1], [4, 5, 6.5])
    data = fs.MeshData(fs.Mesh(table[:, 1], [[0, 1], [1, 2]]), table[:, 2])
    assert data(np.array([[0.1]])) == pytest.approx([4.5])
    with pytest.raises(fs.InputError, match=r"points of Observations .* holds 'north'"):
        fs.Observations(table[:, 0], table[:, 2], 0.1)


def test_an_exact_reading_says_no_more_for_being_repeated_within_rounding():
    history = fs.solve_history(ROD, MESH, [0.3])
    once = fs.Observations([0.3], [0.4], 0.0, 0.3)
    thrice = fs.Observations([0.3, 0.1 + 0.2, 0.3], [0.4] * 3, 0.0, [0.3, 0.3, 0.1 + 0.2])
    assert history.log_likelihood(thrice) == history.log_likelihood(once)
    with pytest.raises(fs.InputError, match="contradict each other"):
        fs.Observations([0.3, 0.1 + 0.2], [0.4, 0.5], 0.0)


def test_a_column_of_dates_among_the_values_is_named():
    rows = np.array(
        [[np.datetime64("2026-01-01"), 0.1], [np.datetime64("2026-01-02"), 0.2]], object
    )
    with pytest.raises(fs.InputError, match="column 0 holds dates or durations"):
        fs.Observations([0.5], rows, 0.1, [0.5, 1.0])
