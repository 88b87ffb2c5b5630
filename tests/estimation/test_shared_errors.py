"""Errors that the first levels all make alike, on uniform levels and on adaptive ones."""

import math
import re

import numpy as np
import pytest
from calibration_problems import FAMILIES, judge
from calibration_problems.cases import SHARED
from scipy import special

import fem_spde as fs

ROD = fs.Interval(0, 1)
NAMES = [f"{name}-0" for name, family in FAMILIES.items() if family.kind == SHARED]


def left(x):
    return x[0] < 1e-9


@pytest.mark.parametrize("name", NAMES)
def test_uniform_levels_are_right_or_flagged(name):
    outcome = judge(name, has_steps=False)
    assert outcome.verdict != "wrong", f"off by {outcome.error:.1f} × rmse\n{outcome.details}"


@pytest.mark.parametrize("name", NAMES)
def test_adaptive_levels_are_right(name):
    outcome = judge(name, has_steps=False, adaptive=True)
    assert outcome.verdict == "right", f"{outcome.flag}\n{outcome.details}"


def test_a_warning_has_the_place_the_size_the_datum_and_the_remedy():
    a = 1e-9
    walls = [fs.Neumann(), fs.Neumann(3 * math.sqrt(math.pi * a) / 2, left)]
    problem = fs.SPDE(diffusion=a, noise=fs.Modes([0.1]), boundary=walls)
    with pytest.warns(
        fs.AccuracyWarning, match=r"flux of Neumann.*near x = \(0\.03.*adaptive=True"
    ):
        result = fs.mlmc(
            problem, fs.Hierarchy(ROD, 1 / 4), fs.PointValue(0), rmse=0.02, max_levels=3, seed=1
        )
    # The skin's temperature is 3, and the levels have next to none of it.
    size = float(re.search(r"may move the estimate by (\S+)\. ", result.warnings[0])[1])
    assert size == pytest.approx(3 - result.estimate, rel=1 / 4)


def cooled_mode(score):
    """A mode that ends at e⁻², and the event that it is ``score`` deviations above that."""
    sine = fs.Modes([lambda x: 2e-4 * np.sin(np.pi * x[0])])
    problem = fs.SPDE(diffusion=2 / np.pi**2, initial=lambda x: np.sin(np.pi * x[0]), noise=sine)
    threshold = math.exp(-2) + score * 2e-4 * math.sqrt(-math.expm1(-4) / 4)
    return problem, fs.Hierarchy(ROD, 1 / 4), fs.Exceeds(threshold, fs.PointValue(0.5))


def test_a_probability_of_zero_on_the_first_levels_is_not_taken_for_converged():
    with pytest.warns(fs.AccuracyWarning, match="not converged"):
        assert fs.mlmc(*cooled_mode(-1), rmse=0.01, max_levels=3, seed=1).estimate < 0.01
    result = fs.mlmc(*cooled_mode(-1), rmse=0.01, seed=1)
    assert result.converged
    assert abs(result.estimate - special.ndtr(1)) <= 3 * 0.01


@pytest.mark.parametrize("p", [0.005, 0.12])
def test_a_relative_goal_goes_on_to_a_probability_that_the_first_levels_lack(p):
    result = fs.mlmc(*cooled_mode(-special.ndtri(p)), rtol=0.05, seed=1)
    assert result.converged
    assert abs(result.estimate - p) <= 3 * 0.05 * p


def channel(a):
    return fs.SPDE(
        diffusion=a, advection=-1.0, source=1.0, noise=fs.Modes([1.0]), end_time=math.inf,
        boundary=[fs.Neumann(where=left)],
    )  # fmt: skip


@pytest.mark.parametrize("cells", [3, 4])
def test_an_outlet_in_a_swift_cell_still_cools_the_channel(cells):
    """An outlet that is cut off leaves no stationary law. The true mean falls towards it."""
    mean = fs.solve(channel(0.1), ROD.mesh(1 / cells)).mean
    assert np.isfinite(mean).all()
    assert mean[0] > mean[-1] == 0


def test_a_stationary_law_is_found_although_the_first_levels_have_none():
    truth = math.expm1(16) / 16 - 1
    result = fs.mlmc(channel(1 / 16), fs.Hierarchy(ROD, 1 / 2), fs.PointValue(0), rtol=0.02, seed=1)
    assert result.converged
    assert abs(result.estimate - truth) <= 3 * 0.02 * truth
