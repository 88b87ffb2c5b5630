"""Probabilities by importance, against plain sampling, normal tails and the plate's."""

from dataclasses import replace

import numpy as np
import pytest
from joint_laws import Model, sensors
from problems import PLATE, PLATE_LEVELS, SQUARE
from scipy.special import ndtr, ndtri

import fem_spde as fs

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
        error = np.sqrt(result.standard_error**2 + p / n)
        assert result.estimate == pytest.approx(p, abs=4 * error), name
        assert result.levels[1].value_variance < p / 2, name  # plain sampling has p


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
    assert result.estimate == pytest.approx(p, abs=4 * result.standard_error + 1e-7 * p)
    assert result.converged
    assert result.levels[0].samples < 10_000


@pytest.mark.parametrize(("threshold", "p"), [(1.5, 4.9e-2), (2.8, 1.87e-6), (3.5, 2.67e-10)])
@pytest.mark.parametrize("options", [{}, {"sampler": "qmc"}, {"method": "low-rank"}], ids=str)
def test_the_plates_tail_takes_few_samples(threshold, p, options):
    result = fs.mc(PLATE, PLATE_LEVELS[2], fs.Exceeds(threshold), rtol=0.02, seed=1, **options)
    assert result.estimate == pytest.approx(p, rel=3 * np.hypot(0.02, 0.03))  # the reference's 3%
    assert result.rmse <= 0.02 * result.estimate
    assert result.levels[0].samples < 20_000


def test_corrections_have_a_small_relative_variance_and_the_bias_is_reported():
    """One mode makes the maximum that mode's coefficient, whose law is known."""
    rate = 0.1 * np.pi**2
    problem = fs.SPDE(diffusion=0.1, noise=fs.Modes([lambda x: np.sin(np.pi * x[0])]))
    exact = ndtr(-4 / np.sqrt(-np.expm1(-2 * rate) / (2 * rate)))
    result = fs.mlmc(problem, LEVELS, fs.Exceeds(4.0), rtol=0.005, seed=1)
    assert result.converged
    assert result.estimate == pytest.approx(exact, rel=3 * 0.005)
    few = fs.mlmc(problem, LEVELS, fs.Exceeds(4.0), [20_000] * 3, seed=1)
    assert abs(few.estimate - exact) < few.bias + 4 * few.standard_error < exact / 4

    plate = fs.mlmc(PLATE, PLATE_LEVELS, fs.Exceeds(2.8), [2000, 2000, 1000, 500], seed=1)
    variances = [level.variance / plate.estimate**2 for level in plate.levels]
    assert variances[3] < min(variances[2] / 2, 0.2)


def test_the_truncation_of_a_tail_is_measured():
    level, event = PLATE_LEVELS[2], fs.Exceeds(3.5)
    rough = fs.mc(PLATE, level, event, 20_000, method="low-rank", tol=0.05, seed=1)
    exact = fs.mc(PLATE, level, event, 20_000, seed=1)
    assert exact.estimate - rough.estimate > 4 * np.hypot(
        rough.standard_error, exact.standard_error
    )
    assert 0.5 < rough.truncation_bias / (exact.estimate - rough.estimate) < 4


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
    assert 0 < first.estimate == second.estimate < 1e-3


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
    p, level = result.estimate, result.levels[0]
    assert level.variance == pytest.approx(p * (1 - p) * level.samples / (level.samples - 1))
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
    assert result.estimate == pytest.approx(p, abs=4 * np.sqrt(2 * p / n))


def test_without_noise_an_event_happens_or_not():
    calm, part = replace(ROD, noise=None), FUNCTIONALS["a part"]
    events = [fs.Exceeds(u, part, below=below) for u in (0.1, 9) for below in (False, True)]
    assert [result.estimate for result in fs.mc(calm, LEVELS[1], events, 4)] == [1, 0, 0, 1]
