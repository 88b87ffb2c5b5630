"""Quantiles, deviations, tail means and shares of the variance, against known laws.

Under one sine the solution is a normal number times that sine, so any functional's law is known.
"""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD = fs.Interval(0, 1)
LEVELS = fs.Hierarchy(ROD, 1 / 4)


def sine(x):
    return np.sin(np.pi * x[0])


WAVE = fs.SPDE(source=lambda x: np.pi**2 * sine(x), noise=fs.Modes([sine]), end_time=math.inf)
PEAK = stats.norm(1.0, 1 / math.sqrt(2) / np.pi)  # the sine's coefficient
MIDDLE = fs.PointValue(0.5)
GROWTH = fs.Functional(lambda values, mesh: np.exp(MIDDLE(values, mesh)))
LOGNORMAL = stats.lognorm(PEAK.std(), scale=math.e)


def statistics(functional, law, p=0.99):
    q = law.ppf(p)
    return {
        fs.Quantile(p, functional): q,
        fs.StandardDeviation(functional): law.std(),
        fs.TailMean(p, functional): law.expect(lb=q, conditional=True),
    }


def estimates(asked, rmse, seed=1, problem=WAVE, **options):
    found = fs.mlmc(problem, LEVELS, [*asked], rmse=rmse, seed=seed, **options)
    assert all(result.converged for result in found)
    return found


def errors(asked, *arguments, **options):
    found = estimates(asked, *arguments, **options)
    return np.array([result.estimate for result in found]) - [*asked.values()]


@pytest.mark.parametrize(
    "functional",
    [MIDDLE, fs.Integral(lambda u: np.pi / 2 * u), lambda values, mesh: MIDDLE(values, mesh)],
)
def test_a_linear_functional_needs_no_samples(functional):
    asked = statistics(functional, PEAK, 1 - 1e-9)
    for result, truth in zip(estimates(asked, 1e-4), asked.values(), strict=True):
        assert abs(result.estimate - truth) < 1e-4
        assert result.standard_error == sum(level.samples for level in result.levels) == 0


@pytest.mark.parametrize(
    ("functional", "law", "rmse"), [(fs.Maximum(), PEAK, 0.01), (GROWTH, LOGNORMAL, 0.04)]
)
@pytest.mark.usefixtures("shared_assembly")
def test_the_true_error_is_the_one_asked_for(functional, law, rmse):
    seeds, asked = 20, statistics(functional, law)
    found = [errors(asked, rmse, seed) for seed in range(seeds)]
    bound = stats.chi2.ppf(1 - 1e-3, seeds) / seeds
    assert (np.mean(np.square(found), axis=0) < bound * rmse**2).all()


@pytest.mark.parametrize(
    "options",
    [{"sampler": "qmc"}, {"sampler": "path"}, {"coupling": "optimal"}, {"method": "low-rank"}],
    ids=str,
)
def test_all_options_give_them(options):
    asked = statistics(GROWTH, LOGNORMAL, 0.9) | statistics(fs.Maximum(), PEAK, 0.9)
    assert np.abs(errors(asked, 0.02, **options)).max() < 3 * 0.02


def test_far_and_low_tails_of_extremes_take_few_samples():
    cold = replace(WAVE, source=lambda x: -(np.pi**2) * sine(x))
    far = statistics(fs.Maximum(), PEAK, 1 - 1e-9)
    low = {
        fs.Quantile(1e-4): PEAK.ppf(1e-4),
        fs.Quantile(0.5): 1.0,
        fs.TailMean(1e-3, below=True): PEAK.expect(ub=PEAK.ppf(1e-3), conditional=True),
        fs.TailMean(0.2): PEAK.expect(lb=PEAK.ppf(0.2), conditional=True),
    }
    assert np.abs(errors(far | low, 3e-3)).max() < 3 * 3e-3
    (result,) = estimates([fs.Quantile(1e-9, fs.Minimum())], 3e-3, problem=cold)
    assert result.estimate == pytest.approx(-PEAK.isf(1e-9), abs=3 * 3e-3)
    assert max(level.samples for level in result.levels) <= 1024


def test_they_work_with_steps_given_counts_and_an_rtol():
    law = stats.norm(1 - math.exp(-(np.pi**2)), PEAK.std())
    problem, levels = replace(WAVE, end_time=1.0), fs.Hierarchy(ROD, 1 / 4, steps0=64)
    asked = statistics(fs.Maximum(), law, 0.95)
    for aim in {"rtol": 0.02}, {"samples": [4096, 512, 512, 256]}:
        for result, truth in zip(
            fs.mlmc(problem, levels, [*asked], seed=1, **aim), asked.values(), strict=True
        ):
            assert result.converged
            assert abs(result.estimate - truth) < 3 * result.rmse


def test_a_mean_that_moves_by_many_deviations_does_not_enter_the_deviation():
    faint = replace(WAVE, noise_scale=1e-4, source=lambda x: 50 * np.exp(-50 * (x[0] - 0.5) ** 2))
    (result,) = estimates([fs.StandardDeviation()], 1e-6, problem=faint)
    assert result.estimate == pytest.approx(1e-4 * PEAK.std(), abs=3e-6)
    assert len(result.levels) <= 4


def test_an_atom_is_a_quantile_and_what_lies_beyond_it_is_found():
    excess = fs.Functional(lambda values, mesh: (MIDDLE(values, mesh) - 1.4).clip(min=0))
    asked = {
        fs.Quantile(0.9, excess): 0.0,
        fs.Quantile(0.99, excess): PEAK.ppf(0.99) - 1.4,
        fs.TailMean(0.9, excess): PEAK.expect(lambda x: x - 1.4, lb=1.4) / 0.1,
    }
    assert np.abs(errors(asked, 3e-3)).max() < 3 * 3e-3


def test_a_checkpoint_goes_on_to_a_smaller_error(tmp_path):
    asked = statistics(GROWTH, LOGNORMAL) | statistics(fs.Maximum(), PEAK)
    first = errors(asked, 0.3, checkpoint=tmp_path)
    assert errors(asked, 0.3, checkpoint=tmp_path) == pytest.approx(first, abs=1e-12)
    assert np.abs(errors(asked, 0.015, checkpoint=tmp_path)).max() < 3 * 0.015
    with pytest.raises(fs.InputError, match="another run"):
        errors(
            statistics(GROWTH, LOGNORMAL, 0.98) | statistics(fs.Maximum(), PEAK),
            0.1,
            checkpoint=tmp_path,
        )


def test_a_field_gives_those_of_a_point_and_a_result_its_json():
    field, asked = fs.solve(WAVE, ROD.mesh(1 / 64)), statistics(MIDDLE, PEAK)
    assert [*map(field.expectation, asked)] == pytest.approx([*asked.values()], rel=1e-3)
    (result,) = estimates([fs.Quantile(0.9)], 0.1)
    assert json.loads(result.to_json())["estimate"] == result.estimate


def test_a_problem_without_randomness_is_a_convergence_study():
    problem, calls = replace(WAVE, noise=None), []

    def own(values, mesh):
        calls.append(len(values))
        return values.max(axis=1) ** 2

    asked = {
        own: 1.0,
        fs.Quantile(0.99): 1.0,
        fs.StandardDeviation(): 0.0,
        fs.Exceeds(2.0): 0.0,
        fs.SquaredNorm(): 0.5,
    }
    for result, truth in zip(estimates(asked, 1e-4, problem=problem), asked.values(), strict=True):
        assert abs(result.estimate - truth) < 1e-4
        assert result.standard_error == sum(level.samples for level in result.levels) == 0
    calls.clear()
    assert fs.mc(problem, ROD.mesh(1 / 4), own, rmse=1e-9).estimate == pytest.approx(1.0)
    assert calls == [1]
    assert fs.solve(problem, ROD.mesh(1 / 4)).expectation(fs.Maximum()) == pytest.approx(1.0)


def two_unknowns(**others):
    """A rod whose ends are held at the unknown values a and b."""
    a, b = fs.Random(1.0, 1.0, math.inf, name="a"), fs.Random(0.0, 2.0, math.inf, name="b")
    walls = [fs.Dirichlet(a, lambda x: x[0] < 0.5), fs.Dirichlet(b, lambda x: x[0] > 0.5)]
    return fs.SPDE(boundary=walls, end_time=math.inf, **others)


def test_the_shares_of_a_linear_functional_are_exact():
    problem, mesh = two_unknowns(noise=fs.Modes([sine])), ROD.mesh(1 / 64)
    variances = {"b": 1.0, "a": 0.25, "noise": PEAK.var()}
    for functional in MIDDLE, fs.Quantile(0.99, MIDDLE), fs.OverTime(MIDDLE, [0.0], np.mean):
        shares = fs.contributions(problem, mesh, functional)
        assert list(shares) == list(variances)
        assert shares == pytest.approx(
            {k: v / sum(variances.values()) for k, v in variances.items()}, rel=1e-3
        )
        assert not any(share.standard_error for share in shares.values())
    flux = fs.Flux(lambda x: x[0] < 0.5)
    assert fs.contributions(two_unknowns(), mesh, flux) == pytest.approx({"a": 0.2, "b": 0.8})


def test_the_shares_of_a_product_are_its_total_sobol_indices():
    """a b has the variance 8. Given b, 4 is left on average, and given a, all 8."""

    def product(values, mesh):
        return fs.PointValue(0)(values, mesh) * fs.PointValue(1)(values, mesh)

    shares = fs.contributions(two_unknowns(), ROD.mesh(1 / 4), product, seed=1)
    for name, truth in {"a": 0.5, "b": 1.0}.items():
        assert 0 < shares[name].standard_error <= 0.01
        assert abs(shares[name] - truth) < 4 * shares[name].standard_error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.Quantile(99), "between 0 and 1"),
        (lambda: fs.TailMean(0.9, below="yes"), "True or False"),
        (lambda: fs.OverTime(fs.Quantile(0.9), [1.0]), "must come outermost"),
        (lambda: fs.Exceeds(1.0, fs.StandardDeviation()), "must come outermost"),
        (lambda: fs.Quantile(0.9)(np.zeros((1, 5)), ROD.mesh(1 / 4)), "no value on a sample"),
        (lambda: fs.solve(WAVE, ROD.mesh(1 / 4)).expectation(fs.Quantile(0.9)), "needs sampling"),
        (lambda: estimates([fs.Quantile(special.ndtr(6), GROWTH)], 0.1), "needs importance"),
        (lambda: fs.contributions(fs.SPDE(), ROD.mesh(1 / 4), MIDDLE), "no random input"),
        (lambda: fs.contributions(WAVE, ROD.mesh(1 / 4), fs.PointValue(0)), "not depend on any"),
    ],
)
def test_what_has_no_answer_is_refused(call, message):
    with pytest.raises(fs.Error, match=message):
        call()


def test_a_faint_input_is_not_blamed_for_the_whole_fluctuation():
    """The skin that fast air stirs is never resolved, but adds nothing to the variance inside."""
    air = fs.Random(0.0, 1e-3, 1e-6)
    problem = replace(WAVE, boundary=[fs.Robin(1e6, air)])
    (result,) = estimates([fs.Quantile(1 - 1e-6)], 5e-3, problem=problem, max_levels=4)
    assert result.estimate == pytest.approx(PEAK.isf(1e-6), abs=3 * 5e-3)
