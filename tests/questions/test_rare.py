"""Probabilities by importance, against plain sampling, normal tails and the plate's.

A correct library leaves each band with the probability ``FALSE_ALARM``, which is 1e-4.
"""

from dataclasses import replace

import numpy as np
import pytest
from calibration_problems.bands import (
    FALSE_ALARM,
    Z,
    chi_square_band,
    degrees_of_variance,
    error_band,
    sampling_band,
)
from joint_laws import Model, sensors
from problems import PLATE, PLATE_LEVELS, SQUARE
from scipy import stats
from scipy.special import ndtr, ndtri

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.3, 2.5))
LEVELS, TIMES = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4), [0.25, 0.5, 1.0]
PEAK, SENSOR = fs.Maximum(), fs.PointValue(0.37)
FUNCTIONALS = {
    "maximum": PEAK,
    "minimum": fs.Minimum(),
    "a point": SENSOR,
    "an integral": fs.Integral(lambda u: 5 - 2 * u),
    "the cold": lambda x, mesh: 3 - 2 * x.min(axis=1),
    "the size": lambda x, mesh: np.abs(x).max(axis=1),
    "a part": lambda x, mesh: x[:, mesh.points[:, 0] < 0.3].max(axis=1),
    "the peak over time": fs.OverTime(PEAK, TIMES),
    "the trough over time": fs.OverTime(fs.Minimum(), TIMES, np.min),
    "a point at all times": fs.OverTime(SENSOR, TIMES, np.min),
    "a point's mean": fs.OverTime(SENSOR, TIMES, np.mean),
    "an earlier peak": fs.OverTime(PEAK, [0.5], np.sum),
}


def most_samples(result, rtol):
    """The most samples that ``mc`` may take, if a sample's variance is to be at most p² / 4.

    Plain sampling has the variance p. The count follows an estimate of the variance, and is at
    least that of the pilot, which has up to 1024.
    """
    level = result.levels[0]
    _, high = chi_square_band(degrees_of_variance(min(level.samples, 1024), level.kurtosis))
    return max(1024, high / (4 * rtol**2))


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("below", [False, True])
def test_moderate_probabilities_are_those_of_plain_sampling(below, is_given):
    problem, levels, n = replace(ROD, boundary=[fs.Robin(0.1, 0)]), LEVELS[1:3], 200_000
    history, seen = fs.solve_history(problem, levels[-1], TIMES), None
    if is_given:
        history = history.condition(seen := fs.Observations([0.3, 0.8], [0.6, 0.2], [0, 0.1], 0.25))
    samples, events, shares = history.sample(n, seed=1), [], []
    for functional in FUNCTIONALS.values():
        times = np.searchsorted(TIMES, getattr(functional, "times", 1.0))
        values = functional(samples[:, times], history.mesh)
        threshold = round(np.quantile(values, 0.005 if below else 0.995), 3)
        events.append(fs.Exceeds(threshold, functional, below=below))
        shares.append(np.mean((values < threshold) if below else (values > threshold)))
    results = fs.mlmc(problem, levels, events, [4000, 2000], given=seen, seed=2)
    for name, result, p in zip(FUNCTIONALS, results, shares, strict=True):
        band = np.hypot(sampling_band(result), Z * np.sqrt(p * (1 - p) / n))
        assert result.estimate == pytest.approx(p, abs=band + result.truncation_bias), name
        # Importance must cut the variance p of plain sampling to a fifth. The hardest events, which
        # need all vertices at once, get about a tenth. Only level 0 reports the kurtosis of φ.
        coarse, fine = result.levels
        _, high = chi_square_band(degrees_of_variance(fine.samples, coarse.kurtosis))
        assert fine.value_variance < high * p / 5, name


@pytest.mark.parametrize("p", [0.7, 1e-3, 1e-30])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_linear_functional_has_its_normal_tail(dim, p):
    model = Model(dim, flow=0.2)
    exact, (points, H) = model.stepped([0.5, 1]), sensors(model.mesh, 2, seed=1)
    exact = exact.given(H[1:], np.array([0]), np.array([0.3]), np.array([0.05]))
    mean, deviation = (exact.mean @ H[0]).mean(), np.linalg.norm(H[0] @ exact.factor.mean(axis=0))
    event = fs.Exceeds(
        mean - deviation * ndtri(p), fs.OverTime(fs.PointValue(points[0]), [0.5, 1], np.mean)
    )
    seen = fs.Observations(points[1:], [0.3], 0.05, 0.5)
    result = fs.mc(model.problem, fs.Level(model.mesh, 16), event, rtol=0.01, given=seen, seed=1)
    assert result.estimate == pytest.approx(p, abs=error_band(result))
    assert result.converged
    assert result.levels[0].samples <= most_samples(result, rtol=0.01)


@pytest.mark.parametrize(("threshold", "p"), [(1.5, 4.9e-2), (2.8, 1.87e-6), (3.5, 2.67e-10)])
@pytest.mark.parametrize("options", [{}, {"sampler": "qmc"}, {"method": "low-rank"}], ids=str)
def test_the_plates_tail_takes_few_samples(threshold, p, options):
    result = fs.mc(PLATE, PLATE_LEVELS[2], fs.Exceeds(threshold), rtol=0.02, seed=1, **options)
    reference_error = 0.03 * p  # it was computed outside the project, to about 3%
    assert result.estimate == pytest.approx(p, abs=error_band(result) + reference_error)
    assert result.rmse <= 0.02 * result.estimate
    assert result.levels[0].samples <= most_samples(result, rtol=0.02)


def test_the_bias_of_a_tail_is_reported():
    """One mode makes the maximum that mode's coefficient, whose law is known."""
    rate = 0.1 * np.pi**2
    problem = fs.SPDE(diffusion=0.1, noise=fs.Modes([lambda x: np.sin(np.pi * x[0])]))
    exact = ndtr(-4 / np.sqrt(-np.expm1(-2 * rate) / (2 * rate)))
    result = fs.mlmc(problem, LEVELS, fs.Exceeds(4.0), rtol=0.005, seed=1)
    assert result.converged
    assert result.rmse <= 0.005 * result.estimate
    assert result.estimate == pytest.approx(exact, abs=error_band(result))

    few = fs.mlmc(problem, LEVELS, fs.Exceeds(4.0), [20_000] * 3, seed=1)
    discrete = [ndtr(-4 / fs.solve(problem, level).std.max()) for level in LEVELS[:3]]
    assert few.estimate == pytest.approx(discrete[2], abs=sampling_band(few))
    # These corrections fall faster than the theory's h². So the bias continues the first one at
    # that order, as 1/16 + 1/64 + … = 1/12 of it.
    bias = abs(discrete[1] - discrete[0]) / 12
    assert bias > abs(discrete[2] - exact)
    assert few.bias == pytest.approx(bias, abs=Z * few.levels[1].standard_error / 12)


def test_corrections_have_a_small_relative_variance():
    """Sampled indicators would give corrections a variance of order p, which halves with h."""
    p = 2.35e-6  # on level 3, computed outside the project
    result = fs.mlmc(PLATE, PLATE_LEVELS, fs.Exceeds(2.8), [2000, 2000, 1000, 500], seed=1)
    coarse, fine = result.levels[2:]
    degrees = [degrees_of_variance(level.samples, level.kurtosis) for level in (fine, coarse)]
    # The true values must be below p² / 50 and 1/3. Eight times the samples give p² / 59 and 0.31.
    assert fine.variance < chi_square_band(degrees[0])[1] * p**2 / 50
    assert fine.variance / coarse.variance < stats.f.isf(FALSE_ALARM, *degrees) / 3


def test_the_truncation_of_a_tail_is_measured():
    level, event = PLATE_LEVELS[2], fs.Exceeds(3.5)
    options = {"method": "low-rank", "tol": 0.05}
    rough = fs.mc(PLATE, level, event, 20_000, seed=1, **options)
    exact = fs.mc(PLATE, level, event, 20_000, seed=2)
    lost = exact.estimate - rough.estimate
    lost_band = np.hypot(sampling_band(rough), sampling_band(exact))
    assert lost > lost_band

    # The bias comes without a standard error, so its scatter over some seeds has to give one.
    biases = [fs.mc(PLATE, level, event, 64, seed=k, **options).truncation_bias for k in range(16)]
    bias_band = stats.t.isf(FALSE_ALARM / 2, len(biases) - 1) * stats.sem(biases)
    band = np.hypot(lost_band / lost, bias_band / np.mean(biases))
    # The law knows its lost variance to a factor of 2 either way, and doubles it to be safe.
    assert 1 - band < np.mean(biases) / lost < 4 * (1 + band)


def test_a_burst_between_the_steps_is_seen_in_a_tail():
    def burst(t):
        return 4.0 if 0.8 <= t < 0.81 else 1.0

    problem = fs.SPDE(noise=fs.Modes([1.0]), noise_scale=burst, boundary=[fs.Neumann()])
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 4, 4)
    with pytest.warns(fs.AccuracyWarning, match="noise_scale changes between"):
        fs.mlmc(problem, levels, fs.Exceeds(6.0), rtol=0.1, max_levels=3, seed=1)


def test_an_event_at_any_time_is_that_of_the_peak():
    events = fs.OverTime(fs.Exceeds(3.0), TIMES), fs.Exceeds(3.0, fs.OverTime(PEAK, TIMES))
    first, second = fs.mc(ROD, LEVELS[1], events, 500, seed=1)
    assert first.estimate == second.estimate
    # A union is at least as likely as each of its parts, and at most as likely as their sum.
    history = fs.solve_history(ROD, LEVELS[1], TIMES)
    is_free = history.std > 0
    parts = ndtr((history.mean[is_free] - 3.0) / history.std[is_free])
    band = error_band(first)
    assert parts.max() - band < first.estimate < parts.sum() + band


def test_a_wall_above_the_threshold_makes_the_event_sure():
    problem = replace(ROD, boundary=[fs.Dirichlet(2.0)])
    with pytest.warns(fs.AccuracyWarning, match="gave 1 for all"):
        assert fs.mc(problem, LEVELS[1], fs.Exceeds(1.9), 100, seed=1).estimate == 1


@pytest.mark.parametrize(
    "functional",
    [fs.SquaredNorm(), lambda x, mesh: np.median(x, axis=1), fs.OverTime(PEAK, TIMES, np.mean)],
)
def test_another_functional_is_sampled_plainly_and_says_when_that_fails(functional):
    result = fs.mc(ROD, LEVELS[1], fs.Exceeds(0.8, functional), rtol=0.05, seed=1)
    p = (level := result.levels[0]).value_mean
    # This holds for any sample of zeros and ones. A sum of n terms has a rounding error below n ε.
    n = level.samples
    assert level.value_variance == pytest.approx(
        p * (1 - p) * n / (n - 1), rel=n * np.finfo(float).eps
    )
    with pytest.warns(fs.AccuracyWarning) as caught:
        assert not fs.mc(ROD, LEVELS[0], fs.Exceeds(20.0, functional), rtol=0.05, seed=1).converged
    assert "sampled plainly" in str(caught[-1].message)


def test_paths_sample_an_event_plainly():
    white, event = fs.SPDE(noise=fs.WhiteNoise()), fs.Exceeds(9.0, fs.Integral(lambda u: u))
    with pytest.warns(fs.AccuracyWarning) as caught:
        result = fs.mc(white, SQUARE.mesh(1 / 100), event, 16, seed=1)
    assert result.levels[0].method == "paths"
    assert "paths cannot serve" in str(caught[-1].message)


def test_a_functional_that_is_linear_only_for_small_fields_is_not_taken_for_one():
    """The first and the last time have almost no variance."""
    problem = replace(ROD, source=0.0, reaction=-60.0, noise_scale=lambda t: 20.0 * (0.4 < t < 0.5))
    wave = fs.OverTime(fs.Integral(np.sin), TIMES)
    history = fs.solve_history(problem, LEVELS[1], TIMES)
    p = np.mean(wave(history.sample(n := 20_000, seed=1), history.mesh) > 0.7)
    result = fs.mc(problem, LEVELS[1], fs.Exceeds(0.7, wave), n, seed=2)
    pooled = (p + result.estimate) / 2  # both are shares of n plain samples
    assert result.estimate == pytest.approx(p, abs=Z * np.sqrt(2 * pooled * (1 - pooled) / n))


def test_without_noise_an_event_happens_or_not():
    calm, part = replace(ROD, noise=None), FUNCTIONALS["a part"]
    events = [fs.Exceeds(u, part, below=below) for u in (0.1, 9) for below in (False, True)]
    assert [result.estimate for result in fs.mc(calm, LEVELS[1], events, 4)] == [1, 0, 0, 1]
