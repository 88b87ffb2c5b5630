import json
import logging
import tracemalloc

import numpy as np
import pytest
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
from scipy import stats

import fem_spde as fs

NORM = fs.SquaredNorm()
VARIANTS = [
    ("covariance", "pathwise"),
    ("covariance", "optimal"),
    ("qmc", "pathwise"),
    ("qmc", "optimal"),
    ("path", "pathwise"),
]


def calibration(sampler, coupling, rmse=0.05, seeds=60):
    """The true error over the one asked for, and how many intervals hold the discrete value."""
    options = {"rmse": rmse, "sampler": sampler, "coupling": coupling}
    results = [fs.mlmc(PAPER, PAPER_LEVELS, NORM, seed=seed, **options) for seed in range(seeds)]
    assert all(result.converged and result.rmse <= rmse for result in results)
    error = np.sqrt(np.mean([(result.estimate - PAPER_LIMIT) ** 2 for result in results]))
    intervals = [
        (*result.confidence_interval(), PAPER_NORMS[len(result.levels)]) for result in results
    ]
    return error / rmse, sum(low <= value <= high for low, high, value in intervals)


@pytest.mark.parametrize(("sampler", "coupling"), [v for v in VARIANTS if v != ("qmc", "pathwise")])
def test_the_error_is_as_asked_and_intervals_cover(sampler, coupling):
    ratio, covered = calibration(sampler, coupling, 0.1 if sampler == "path" else 0.05)
    assert ratio <= 1.2
    assert covered >= 0.95 * 60 - 3 * np.sqrt(60 * 0.95 * 0.05)


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_mc_reaches_an_rmse_on_its_level(sampler):
    result = fs.mc(PAPER, paper_level(3), NORM, rmse=0.02, sampler=sampler, seed=1)
    assert result.converged
    assert 0.005 < result.standard_error <= 0.02
    assert abs(result.estimate - PAPER_NORMS[3]) < 4 * result.standard_error


def test_given_samples_the_diagnostics_show_the_known_rates():
    result = fs.mlmc(PAPER, PAPER_LEVELS[2:7], NORM, [20_000] * 5, seed=1)
    assert [level.samples for level in result.levels] == [20_000] * 5
    assert [level.unknowns for level in result.levels] == [7, 15, 31, 63, 127]
    assert abs(result.estimate - PAPER_NORMS[7]) < 4 * result.standard_error
    # The rates and the bias that the reference values give.
    assert (result.alpha, result.beta) == pytest.approx((1.75, 3.81), abs=0.05)
    assert result.bias == pytest.approx(PAPER_LIMIT - PAPER_NORMS[7], rel=0.15)
    assert all(level.consistency < 1 and 3 < level.kurtosis < 30 for level in result.levels)
    assert result.gamma > 0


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
    assert abs(result.estimate - PAPER_NORMS[levels]) < 4 * result.standard_error
    assert result.bias > (PAPER_LIMIT - result.estimate) / 2


def test_a_level_that_does_not_fit_ends_the_run(limits):
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 2, 4)
    limits.memory = 4e4
    with pytest.warns(fs.AccuracyWarning, match="next level cannot be added.*GB"):
        result = fs.mlmc(PAPER, levels, NORM, rmse=0.02, seed=1, method="closed-form")
    assert not result.converged
    assert abs(result.estimate - PAPER_NORMS[len(result.levels)]) < 4 * result.standard_error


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
    threshold = field.mean[4] + stats.norm.isf(1e-4) * field.std[4]
    result = fs.mc(PAPER, paper_level(3), beyond(threshold), rmse=1e-5, seed=3)
    assert result.converged
    assert abs(result.estimate - 1e-4) < 4e-5


def test_an_error_that_rests_on_a_few_events_is_called_uncertain():
    field = fs.solve(PAPER, paper_level(3))
    threshold = field.mean[4] + stats.norm.isf(1e-3) * field.std[4]
    with pytest.warns(fs.AccuracyWarning, match="a few rare samples"):
        result = fs.mc(PAPER, paper_level(3), beyond(threshold), samples=2000, seed=1)
    assert 0 < result.estimate * 2000 < 13


def test_levels_without_unknowns_do_not_pass_for_convergence():
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=4, steps0=1)
    result = fs.mlmc(PAPER, levels, NORM, rmse=0.2, seed=1)
    assert [level.unknowns for level in result.levels[:4]] == [0, 0, 0, 1]
    assert result.converged
    assert abs(result.estimate - PAPER_LIMIT) < 0.6


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_without_noise_the_bias_alone_decides(sampler):
    result = fs.mlmc(fs.SPDE(source=1, end_time=20), PAPER_LEVELS, NORM, rmse=1e-5, sampler=sampler)
    assert result.converged
    assert result.standard_error == 0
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
    lost = fs.solve(PLATE, level).expectation(NORM)
    result = fs.mc(PLATE, level, NORM, 2**16, sampler="qmc", seed=1, **options)
    lost -= result.estimate
    assert 4 * result.standard_error < lost < result.bias == result.truncation_bias < 10 * lost
    with pytest.warns(fs.AccuracyWarning, match="Use a smaller tol"):
        assert not fs.mc(PLATE, level, NORM, rmse=lost, sampler="qmc", seed=1, **options).converged


def test_the_tolerance_tightens_for_a_functional_that_feels_the_truncation():
    def roughness(values, mesh):
        return ((values[:, mesh.cells[:, 0]] - values[:, mesh.cells[:, 1]]) ** 2).sum(axis=1)

    problem, level = plate(noise=fs.Matern(1, 0.05, 2.5), source=0), PLATE_LEVELS[2]
    exact = roughness(fs.solve(problem, level).factor.T, level.mesh).sum()
    result = fs.mc(problem, level, roughness, rmse=1e-3 * exact, method="low-rank", seed=1)
    assert result.converged
    assert abs(result.estimate - exact) < 3e-3 * exact


def test_sampling_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        fs.mc(PAPER, paper_level(3), NORM, samples, seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2_000_000) < 1.2 * peak(20_000)


def test_a_result_reads_well_and_is_strict_json():
    result = fs.mlmc(PAPER, PAPER_LEVELS, NORM, [100, 10])
    data = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert (data["estimate"], data["alpha"]) == (result.estimate, None)
    assert data["levels"][1]["samples"] == 10
    assert str(result).count("closed-form") == result._repr_html_().count("closed-form") == 2
    assert (
        fs.mlmc(PAPER, PAPER_LEVELS, NORM, [100, 10], seed=result.seed).estimate == result.estimate
    )
