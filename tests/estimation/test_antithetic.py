"""A run to a goal without steps averages each sample with its mirror image about the mean."""

import math

import numpy as np
import pytest
from scipy import stats

import fem_spde as fs

MESH = fs.Interval(0, 1).mesh(1 / 8)
PROBLEM = fs.SPDE(source=8.0, noise=fs.Modes([lambda x: 3 * np.sin(np.pi * x[0])]))


def law_of_the_middle():
    field = fs.solve(PROBLEM, MESH)
    return stats.norm(field.mean[4], field.std[4])


@pytest.mark.parametrize("sampler", ["covariance", "path"])
def test_the_mirror_image_leaves_the_mean_and_takes_the_odd_part_from_the_variance(sampler):
    law = law_of_the_middle()
    mean, variance = law.mean(), law.var()
    result = fs.mc(PROBLEM, MESH, lambda x, mesh: x[:, 4] ** 2, rmse=5e-3, sampler=sampler, seed=1)
    (level,) = result.levels
    assert abs(result.estimate - (mean**2 + variance)) < 4 * result.standard_error
    # The pair's mean is μ² + σ² χ², whose kurtosis is 15. That of one sample is lower.
    spread = 4 * math.sqrt(14 / level.samples)
    assert level.variance == pytest.approx(2 * variance**2, rel=spread)
    assert level.value_variance == pytest.approx(
        4 * mean**2 * variance + 2 * variance**2, rel=spread
    )


def test_given_numbers_of_samples_stay_plain():
    (level,) = fs.mc(PROBLEM, MESH, lambda x, mesh: x[:, 4] ** 2, samples=500, seed=1).levels
    assert level.variance == level.value_variance


def test_a_rare_jump_in_a_linear_functional_is_not_missed():
    """Pairs vary only by rounding until one jumps, and a pilot of 1,024 pairs meets none."""
    law = law_of_the_middle()
    limit = law.isf(5e-5)
    result = fs.mc(
        PROBLEM, MESH, lambda x, _: x[:, 4] + 10.0 * (x[:, 4] > limit), rmse=1e-4, seed=1
    )
    assert abs(result.estimate - (law.mean() + 10 * 5e-5)) < 3e-4


def test_the_bias_of_coarse_levels_is_not_taken_for_a_rare_jump(limits):
    """Under so weak a noise the peak is linear, and all pairs agree. X is x (1 − x) / 2."""
    problem = fs.SPDE(source=1.0, noise=fs.Modes([1e-7]), end_time=math.inf)
    levels, limits.samples = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 3), 1e4
    result = fs.mlmc(problem, levels, fs.Maximum(), rmse=1e-8, seed=1)
    assert abs(result.estimate - 1 / 8) < 3e-8
