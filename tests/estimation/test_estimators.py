"""``mc`` and ``mlmc`` against known values: their errors, their diagnostics and their warnings.

A correct library leaves each band with the probability ``FALSE_ALARM``, which is 1e-4.
"""

import json
import logging
import math
import tracemalloc

import numpy as np
import pytest
from brute_force import Elements
from calibration_problems.bands import (
    FALSE_ALARM,
    TRUNCATION_SAMPLES,
    Z,
    chi_square_band,
    degrees_of_variance,
    error_band,
    sampling_band,
)
from problems import (
    PAPER,
    PAPER_LEVELS,
    PAPER_LIMIT,
    PAPER_NORMS,
    PLATE,
    PLATE_LEVELS,
    SQUARE,
    paper_level,
    plate,
)
from scipy import linalg, stats

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
NORM = fs.SquaredNorm()
VARIANTS = [
    ("covariance", "pathwise"),
    ("covariance", "optimal"),
    ("qmc", "pathwise"),
    ("qmc", "optimal"),
    ("path", "pathwise"),
]


@pytest.mark.parametrize(("sampler", "coupling"), [v for v in VARIANTS if v != ("qmc", "pathwise")])
@pytest.mark.usefixtures("shared_assembly")
def test_the_error_is_as_asked_and_intervals_cover(sampler, coupling):
    rmse, runs = 0.1 if sampler == "path" else 0.05, 60
    options = {"rmse": rmse, "sampler": sampler, "coupling": coupling}
    results = [fs.mlmc(PAPER, PAPER_LEVELS, NORM, seed=seed, **options) for seed in range(runs)]
    assert all(result.converged and result.rmse <= rmse for result in results)
    discrete = np.array([PAPER_NORMS[len(result.levels)] for result in results])
    estimates, errors, degrees = np.transpose(
        [(result.estimate, result.standard_error, result.degrees_of_freedom) for result in results]
    )

    # The standard errors are right: Student's ratios, mapped to normal numbers, pass a χ² test.
    scores = stats.norm.ppf(stats.t.cdf((estimates - discrete) / errors, degrees))
    low, high = chi_square_band(runs)
    assert low < np.mean(scores**2) < high

    # With the true bias of each run's finest level, they make up no more than the rmse.
    mean_squares = (discrete - PAPER_LIMIT) ** 2 + errors**2
    assert mean_squares.mean() <= rmse**2 + Z * stats.sem(mean_squares)

    lower, upper = np.transpose([result.confidence_interval(0.95) for result in results])
    covered = np.sum((lower <= discrete) & (discrete <= upper))
    assert covered >= stats.binom.ppf(FALSE_ALARM, runs, 0.95)


def largest_excess_of_precision(result):
    """The factor by which chance may leave the variance of ``mc`` below rmse²."""
    if result.sampler == "qmc":
        # Half as many points were too few, with a variance that is at most 4 times as large for
        # an unbounded φ. Both variances are estimates, so their ratio has Fisher's law.
        return 4 * stats.f.isf(FALSE_ALARM, result.degrees_of_freedom, result.degrees_of_freedom)
    # The count comes from the variance of at least 1/64 of the samples. That is raised by its own
    # standard error, and then by 2%.
    level = result.levels[0]
    degrees = degrees_of_variance(level.samples / 64, level.kurtosis)
    return chi_square_band(degrees)[1] * (1 + math.sqrt(2 / degrees)) * 1.02


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_mc_reaches_an_rmse_on_its_level(sampler):
    rmse = 0.02
    result = fs.mc(PAPER, paper_level(3), NORM, rmse=rmse, sampler=sampler, seed=1)
    assert result.converged
    assert 1 <= (rmse / result.standard_error) ** 2 < largest_excess_of_precision(result)
    assert abs(result.estimate - PAPER_NORMS[3]) < sampling_band(result)


def central_moments_of_correction(k):
    """The central moments 0 to 8 of ‖X_h‖² − ‖X_2h‖² for h = 2^-k, in the pathwise coupling.

    The mean of X has all but decayed, so this is a quadratic form Σ λ ξ² in normal numbers. Its
    cumulants are 2^(r−1) (r−1)! Σ λ^r.
    """
    coarse, fine = paper_level(k - 1), paper_level(k)
    pair = fs.solve_pair(PAPER, coarse, fine)
    cross = pair.cross_covariance()
    covariance = np.block([[pair.coarse.covariance(), cross], [cross.T, pair.fine.covariance()]])
    form = linalg.block_diag(-Elements(coarse.mesh).mass(), Elements(fine.mesh).mass())
    weights = np.linalg.eigvals(form @ covariance).real
    cumulants = {r: 2 ** (r - 1) * math.factorial(r - 1) * np.sum(weights**r) for r in range(2, 9)}
    moments = [1.0, 0.0]
    for n in range(2, 9):
        terms = (math.comb(n - 1, r - 1) * cumulants[r] * moments[n - r] for r in range(2, n + 1))
        moments.append(sum(terms))
    return np.array(moments)


def kurtosis_band(moments, samples):
    """The lowest and the highest sample kurtosis of a quadratic form with these central moments.

    The standard error is that of the delta method. It does not describe the upper tail, which
    comes from a single outlier. That is bounded for the form with the heaviest tail, ξ².
    """
    m = moments / moments[2] ** (np.arange(9) / 2)
    variance = m[8] - 4 * m[4] * m[6] - 8 * m[3] * m[5] + 4 * m[4] ** 3 - m[4] ** 2
    variance += 16 * m[3] ** 2 * (m[4] + 1)
    half_width = Z * math.sqrt(variance / samples)
    outlier = (stats.chi2.isf(FALSE_ALARM / 2 / samples, 1) - 1) / math.sqrt(2)
    return m[4] - half_width, m[4] + max(half_width, outlier**4 / samples)


def rate_with_error(values, relative_errors):
    """The least-squares power of h in values for halving h, and its standard error."""
    log_h = -math.log(2) * np.arange(len(values))
    weights = (log_h - log_h.mean()) / np.sum((log_h - log_h.mean()) ** 2)
    return weights @ np.log(values), np.linalg.norm(weights * relative_errors)


def test_given_samples_the_diagnostics_show_the_known_rates():
    n = 20_000
    result = fs.mlmc(PAPER, PAPER_LEVELS[2:7], NORM, [n] * 5, seed=1)
    assert [level.samples for level in result.levels] == [n] * 5
    assert [level.unknowns for level in result.levels] == [7, 15, 31, 63, 127]
    assert abs(result.estimate - PAPER_NORMS[7]) < sampling_band(result)

    means = np.diff([PAPER_NORMS[k] for k in range(3, 8)])
    moments = np.array([central_moments_of_correction(k) for k in range(4, 8)])
    variances, kurtoses = moments[:, 2], moments[:, 4] / moments[:, 2] ** 2
    relative_errors = np.sqrt(variances / n) / means
    alpha, alpha_error = rate_with_error(means, relative_errors)
    beta, beta_error = rate_with_error(variances, np.sqrt((kurtoses - 1) / n))
    assert (round(alpha, 2), round(beta, 2)) == (1.75, 3.81)  # from values computed elsewhere
    assert result.alpha == pytest.approx(alpha, abs=Z * alpha_error)
    assert result.beta == pytest.approx(beta, abs=Z * beta_error)
    assert result.gamma > 0

    # The bias sums a geometric series beyond the finest level. The last three corrections give its
    # ratio, and the middle one its size. The order is still rising, so it is 9% above the true one.
    ratio = math.sqrt(means[1] / means[3])
    bias = means[2] / (ratio * (ratio - 1))
    power = (1 + ratio / (ratio - 1)) / 2  # ∂ log bias / ∂ log means[3]
    bias_error = np.linalg.norm([-power, 1, power] * relative_errors[1:])
    assert bias > PAPER_LIMIT - PAPER_NORMS[7]
    assert result.bias == pytest.approx(bias, rel=Z * bias_error)

    for level, its_moments in zip(result.levels[1:], moments, strict=True):
        low, high = kurtosis_band(its_moments, n)
        assert low < level.kurtosis < high
        # Two means of one law differ with the deviation σ √(2/n). The check's unit exceeds 6σ / √n.
        assert level.consistency < Z * math.sqrt(2) / 6


def test_each_law_is_computed_once(caplog):
    evaluated = []

    def mode(x):
        evaluated.append(x.shape[1])
        return x[0]

    problem = fs.SPDE(noise=fs.Modes([mode]))
    fs.solve(problem, PAPER_LEVELS[1])
    once = evaluated.count(evaluated[-1])
    size, evaluated[:] = evaluated[-1], []
    with caplog.at_level(logging.INFO, "fem_spde"):
        fs.mlmc(problem, PAPER_LEVELS, NORM, [9, 9, 9], seed=0)
    assert evaluated.count(size) == once
    assert [message[:7] for message in caplog.messages] == ["level 0", "level 1", "level 2"]


def test_the_papers_sample_sizes():
    assert fs.paper_mc_samples(0.1) == 10_000
    assert (fs.paper_steps(1 / 8), fs.paper_steps(1 / 8, delta=0.5, end_time=2)) == (64, 8192)
    samples = fs.paper_mlmc_samples([1 / 2, 1 / 4, 1 / 8], epsilon=1)
    assert samples == [4096, 256, 256]
    assert [
        level.samples for level in fs.mlmc(PAPER, PAPER_LEVELS, NORM, samples).levels
    ] == samples


def test_a_budget_too_short_for_the_next_level_says_how_long_that_may_take(monkeypatch):
    monkeypatch.setattr("fem_spde.estimation.estimator.Estimator.seconds_left", lambda self: 1e-9)
    reason = r"next level may take [\d.]+ s, but the time budget has 1e-09 s left.*three levels"
    with pytest.warns(fs.AccuracyWarning, match=reason):
        result = fs.mlmc(PAPER, PAPER_LEVELS, NORM, rmse=0.02, seed=1)
    assert (len(result.levels), result.converged) == (2, False)


@pytest.mark.parametrize("refinement", [2, 1.5])
def test_a_gentler_refinement_is_advised_only_where_it_is_not_yet_set(monkeypatch, refinement):
    monkeypatch.setattr("fem_spde.estimation.estimator.Estimator.seconds_left", lambda self: 1e-9)
    levels = fs.Hierarchy(fs.Box((0, 0, 0), (1, 1, 1)), h0=1 / 2, refinement=refinement)
    with pytest.warns(fs.AccuracyWarning, match="next level may take") as caught:
        fs.mlmc(fs.SPDE(source=1.0), levels, fs.Average(), rmse=1e-3)
    assert ("refinement=1.5" in str(caught[0].message)) == (refinement == 2)


@pytest.mark.parametrize(
    ("arguments", "reason", "levels"),
    [
        ({"levels": PAPER_LEVELS, "max_levels": 3}, "max_levels", 3),
        ({"levels": PAPER_LEVELS[:2]}, "finer", 2),
        ({"levels": PAPER_LEVELS[:1]}, "finer", 1),
        ({"levels": PAPER_LEVELS, "time_budget": 1e-9}, "time budget", 1),
    ],
)
def test_running_out_gives_the_best_estimate_and_says_so(arguments, reason, levels):
    with pytest.warns(fs.AccuracyWarning, match=f"not converged.*{reason}"):
        result = fs.mlmc(PAPER, functional=NORM, rmse=0.02, seed=1, **arguments)
    assert not result.converged
    assert "NOT CONVERGED" in str(result)
    assert len(result.levels) == levels
    assert abs(result.estimate - PAPER_NORMS[levels]) < sampling_band(result)
    # The first corrections fall slowly, so they extrapolate to at least twice the true bias. Their
    # standard errors are about 1%, which cannot undo that.
    assert result.bias > PAPER_LIMIT - PAPER_NORMS[levels]


def test_a_level_that_does_not_fit_ends_the_run(limits):
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 2, 4)
    limits.memory = 4e4
    with pytest.warns(fs.AccuracyWarning, match="next level cannot be added.*GB"):
        result = fs.mlmc(PAPER, levels, NORM, rmse=0.02, seed=1, method="closed-form")
    assert not result.converged
    assert abs(result.estimate - PAPER_NORMS[len(result.levels)]) < sampling_band(result)


def beyond(threshold):
    return fs.Functional(lambda values, mesh: fs.PointValue(0.5)(values, mesh) > threshold)


@pytest.mark.parametrize("sampler", ["covariance", "qmc"])
def test_an_indicator_that_never_fires_claims_nothing(sampler):
    with pytest.warns(fs.AccuracyWarning, match="gave 0 for all"):
        result = fs.mlmc(PAPER, PAPER_LEVELS, beyond(1e3), rmse=1e-3, sampler=sampler, seed=1)
    assert (result.estimate, result.converged) == (0, False)
    assert result.standard_error > 0


def test_an_indicator_that_the_pilot_misses_is_found():
    field = fs.solve(PAPER, paper_level(3))
    p = 1e-4
    threshold = field.mean[4] + stats.norm.isf(p) * field.std[4]
    result = fs.mc(PAPER, paper_level(3), beyond(threshold), rmse=p / 10, seed=3)
    assert result.converged
    assert result.standard_error <= p / 10
    samples = result.levels[0].samples
    fewest, most = stats.binom.interval(1 - FALSE_ALARM, samples, p)
    assert fewest <= round(result.estimate * samples) <= most


def test_an_error_that_rests_on_a_few_events_is_called_uncertain():
    """Below 13 events, three deviations of their count add over a half to the standard error.

    No one threshold gives 1 to 12 events for nearly all seeds. Among these, the count jumps over
    that range with a probability of about 1e-5, by Poisson's law.
    """
    field, n = fs.solve(PAPER, paper_level(3)), 2000
    expected_counts = np.array([2, 4, 8, 16, 32])
    thresholds = field.mean[4] + stats.norm.isf(expected_counts / n) * field.std[4]
    with pytest.warns(fs.AccuracyWarning):
        results = fs.mc(PAPER, paper_level(3), [*map(beyond, thresholds)], samples=n, seed=1)
    has_few = [0 < round(result.estimate * n) < 13 for result in results]
    assert any(has_few)
    assert ["a few rare samples" in " ".join(result.warnings) for result in results] == has_few


def test_levels_without_unknowns_do_not_pass_for_convergence():
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=4, steps0=1)
    result = fs.mlmc(PAPER, levels, NORM, rmse=0.2, seed=1)
    assert [level.unknowns for level in result.levels[:4]] == [0, 0, 0, 1]
    assert result.converged
    discrete = fs.solve(PAPER, levels[len(result.levels) - 1]).expectation(NORM)
    assert abs(result.estimate - discrete) < sampling_band(result)
    assert abs(discrete - PAPER_LIMIT) < 0.2  # the bias alone must not exceed the rmse


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_without_noise_the_bias_alone_decides(sampler):
    result = fs.mlmc(fs.SPDE(source=1, end_time=20), PAPER_LEVELS, NORM, rmse=1e-5, sampler=sampler)
    assert result.converged
    assert result.standard_error == 0
    # X has settled at x (1 − x) / 2. Nothing is random, so the rmse bounds the error itself.
    assert abs(result.estimate - 1 / 120) < 1e-5


def test_a_functional_that_depends_on_more_than_the_field_fails_the_telescoping_check():
    def drifting(values, mesh, calls=[]):  # noqa: B006
        calls.append(1)
        return values.max(axis=1) + len(calls)

    with pytest.warns(fs.AccuracyWarning, match="telescoping check fails on level 1"):
        fs.mlmc(PAPER, PAPER_LEVELS, drifting, [1000, 1000], seed=1)


def test_corrections_that_do_not_shrink_end_the_run():
    def divergent(values, mesh):
        return values.max(axis=1) + np.log(len(mesh.cells))

    with pytest.warns(fs.AccuracyWarning, match="do not shrink"):
        assert not fs.mlmc(PAPER, PAPER_LEVELS, divergent, rmse=0.05, seed=1).converged


def test_white_noise_in_2d_warns_unless_the_functional_is_linear():
    problem, levels = fs.SPDE(noise=fs.WhiteNoise()), fs.Hierarchy(SQUARE, 1 / 2, 4)
    with pytest.warns(fs.AccuracyWarning) as caught:
        assert not fs.mlmc(problem, levels, NORM, rmse=1e-3, seed=1).converged
    assert any("SquaredNorm cannot converge" in str(warning.message) for warning in caught)
    with pytest.warns(fs.AccuracyWarning, match="SquaredNorm cannot converge"):
        fs.solve(problem, levels[1]).expectation(NORM)
    assert not fs.mlmc(problem, levels, fs.Integral(lambda v: 2 * v), [99, 99], seed=1).warnings


def test_truncation_counts_toward_the_bias():
    level, options = PLATE_LEVELS[2], {"method": "low-rank", "tol": 0.03}
    exact = fs.solve(PLATE, level)
    result = fs.mc(PLATE, level, NORM, 2**16, sampler="qmc", seed=1, **options)
    lost, band = exact.expectation(NORM) - result.estimate, sampling_band(result)
    # The norm loses the trace of what is dropped, which the law's error must bound.
    stated_loss = result.levels[0].error * NORM(exact.factor.T, level.mesh).sum()
    assert band < lost < stated_loss + band
    assert result.levels[0].error <= options["tol"]
    # The bias is the mean square of samples of the last columns, scaled to 1.25 times that loss.
    # It scatters most if a single column holds it all.
    low, high = chi_square_band(TRUNCATION_SAMPLES)
    assert low < result.truncation_bias / (1.25 * stated_loss) < high
    assert result.bias == result.truncation_bias
    with pytest.warns(fs.AccuracyWarning, match="Use a smaller tol"):
        assert not fs.mc(PLATE, level, NORM, rmse=lost, sampler="qmc", seed=1, **options).converged


def test_the_tolerance_tightens_for_a_functional_that_feels_the_truncation():
    def roughness(values, mesh):
        return ((values[:, mesh.cells[:, 0]] - values[:, mesh.cells[:, 1]]) ** 2).sum(axis=1)

    problem, level = plate(noise=fs.Matern(1, 0.05, 2.5), source=0), PLATE_LEVELS[2]
    exact = roughness(fs.solve(problem, level).factor.T, level.mesh).sum()
    result = fs.mc(problem, level, roughness, rmse=1e-3 * exact, method="low-rank", seed=1)
    assert result.converged
    assert result.rmse <= 1e-3 * exact
    assert abs(result.estimate - exact) < error_band(result)


def test_sampling_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        fs.mc(PAPER, paper_level(3), NORM, samples, seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Both runs fill whole batches. To keep anything of each sample takes at least a bit for it.
    few, many = 20_000, 2_000_000
    baseline = peak(few)  # first, so that it pays for any cache
    assert peak(many) - baseline < (many - few) / 8


def test_a_result_reads_well_and_is_strict_json():
    result = fs.mlmc(PAPER, PAPER_LEVELS, NORM, [100, 10])
    data = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert (data["estimate"], data["alpha"]) == (result.estimate, None)
    assert data["levels"][1]["samples"] == 10
    assert str(result).count("closed-form") == result._repr_html_().count("closed-form") == 2
    assert (
        fs.mlmc(PAPER, PAPER_LEVELS, NORM, [100, 10], seed=result.seed).estimate == result.estimate
    )
