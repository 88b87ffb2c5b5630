"""A quiet place beside a loud one keeps its noise, in laws and in paths.

A correct library leaves each band with the probability ``bands.FALSE_ALARM``, which is 1e-4.
"""

import numpy as np
import pytest
from calibration_problems.bands import TRUNCATION_SAMPLES, chi_square_band, error_band
from hard_problems import spot
from problems import SQUARE

import fem_spde as fs

ROD, A, WIDTH = fs.Interval(0, 1), 1e-3, 0.05


def square_at(point):
    return fs.Functional(lambda values, mesh: fs.PointValue(point)(values, mesh) ** 2)


def variance_under(height):
    """∫ (height w)² / (w² + 2at) dt, by the heat kernel."""
    return (height * WIDTH) ** 2 / (2 * A) * np.log1p(2 * A / WIDTH**2)


def discretisation_error(height, cells, steps):
    """A bound on a level's error in ``variance_under``, to leading order in Δt and h.

    The integrand falls from height², and Euler's steps sum it at their right ends, which loses
    less than Δt / 2 of that. Linear elements change the peak of a hill by the share h² / 12w², and
    its square by twice as much.
    """
    return height**2 * (1 / (2 * steps) + 1 / (6 * (cells * WIDTH) ** 2))


def two_sources(kind, height, across=()):
    loud, quiet = spot([0.25, *across], WIDTH), spot([0.75, *across], WIDTH, height)
    noise = fs.Modes([loud, quiet])
    if kind == "kernel":
        noise = fs.Kernel(lambda x, y: loud(x) * loud(y) + quiet(x) * quiet(y))
    return fs.SPDE(diffusion=A, noise=noise)


@pytest.mark.parametrize(
    ("kind", "height", "cells", "steps", "sampler"),
    [
        ("modes", 1e-3, 2000, 200, "covariance"),
        ("kernel", 1e-3, 2000, 200, "qmc"),
        ("kernel", 1e-2, 256, 50, "path"),
    ],
)
def test_a_quiet_source_has_the_variance_of_the_heat_kernel(kind, height, cells, steps, sampler):
    level, rmse = fs.Level(ROD.mesh(1 / cells), steps), 0.01 * height**2
    problem = two_sources(kind, height)
    result = fs.mc(problem, level, square_at(0.75), rmse=rmse, sampler=sampler, seed=1)
    assert result.converged
    assert result.rmse <= rmse
    allowed = error_band(result) + discretisation_error(height, cells, steps)
    assert abs(result.estimate - variance_under(height)) <= allowed


@pytest.mark.parametrize(("sampler", "sketch_size"), [("covariance", 16), ("path", 32)])
def test_a_tol_that_drops_the_quiet_source_is_blamed(sampler, sketch_size):
    problem, level = two_sources("kernel", 1e-3, [0.5]), fs.Level(SQUARE.mesh(1 / 24), 16)
    point = (0.75, 0.5)
    exact = fs.solve(problem, level, method="closed-form")
    variance = np.sum(fs.PointValue(point)(exact.factor.T, level.mesh) ** 2)
    with pytest.warns(fs.AccuracyWarning, match="smaller tol"):
        result = fs.mc(
            problem, level, square_at(point), rmse=variance / 20, sampler=sampler, tol=1e-2, seed=1
        )
    assert not result.converged
    # The true bias is the whole variance. The sketch of the lost part has it times a mean of
    # squares of normal numbers, and sampling the sketch multiplies it by another such mean. The
    # relative variances of the two add up.
    low, high = chi_square_band(1 / (1 / sketch_size + 1 / TRUNCATION_SAMPLES))
    assert low < result.truncation_bias / variance < high
