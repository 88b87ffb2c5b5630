"""``OverTime``, ``given=`` and ``rtol=`` in the estimators."""

import os
from dataclasses import replace

import numpy as np
import pytest
from joint_laws import Model, sensors
from problems import PLATE, PLATE_LEVELS, SQUARE

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
TIMES = [0.25, 0.5, 1.0]
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.3, 2.5))
LEVELS = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
SEEN = fs.Observations([0.3, 0.7], [[0.6, 0.1], [0.9, 0.4]], 0.05, times=[0.5, 0.75])


@pytest.mark.parametrize("sampler", ["covariance", "qmc"])
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_functionals_of_different_times_have_the_brute_force_means(dim, is_given, sampler):
    model, n = Model(dim, flow=0.2), 8000
    exact, seen = model.stepped([0.25, 0.5, 0.75, 1.0]), None
    if is_given:
        points, H = sensors(model.mesh, 2, seed=1)
        exact = exact.given(H, np.array([2, 0]), np.array([0.4, 0.1]), np.array([0.1, 0.05]))
        seen = fs.Observations(points, [0.4, 0.1], [0.1, 0.05], [0.75, 0.25])
    peaks = exact.sample(n, seed=1).max(axis=2)
    functionals = {
        fs.OverTime(fs.Maximum(), TIMES): peaks[:, [0, 1, 3]].max(axis=1),
        fs.OverTime(fs.Maximum(), TIMES[:2], np.std): peaks[:, :2].std(axis=1),
        fs.Maximum(): peaks[:, 3],
    }
    level = fs.Level(model.mesh, 16)
    results = fs.mc(model.problem, level, [*functionals], n, given=seen, seed=2, sampler=sampler)
    for result, values in zip(results, functionals.values(), strict=True):
        error = np.sqrt(result.standard_error**2 + values.var() / n)
        assert result.estimate == pytest.approx(values.mean(), abs=4 * error)


@pytest.mark.parametrize(
    "reduce",
    [
        lambda v, axis: v.take(-1, axis) - v.take(0, axis),
        lambda v: v[:, -1] - v[:, 0],
        lambda v: v[-1] - v[0],
    ],
)
@pytest.mark.parametrize("n", [1, 3, 5])
def test_reduce_may_take_an_axis_a_batch_or_one_sample(reduce, n):
    values = np.random.default_rng(1).random((n, 3, 5))
    found = fs.OverTime(fs.Minimum(), TIMES, reduce)(values, LEVELS[0].mesh)
    assert found == pytest.approx(values[:, 2].min(axis=1) - values[:, 0].min(axis=1))


@pytest.mark.parametrize(
    ("seen", "options"),
    [
        (SEEN, {}),
        (SEEN, {"method": "low-rank", "tol": 1e-6}),
        (fs.Observations([0.3, 0.7], [0.9, 0.4], 0.05), {}),
        (fs.Observations([0.3, 0.7], [0.9, 0.4], 0.0), {"coupling": "optimal"}),
    ],
)
def test_conditioned_levels_stay_coupled_and_add_up_to_the_finest(seen, options):
    norm, levels = fs.SquaredNorm(), LEVELS[:5]
    counts = [20_000, 4000, 1000, 300, 300]
    result = fs.mlmc(ROD, levels, norm, counts, given=seen, seed=1, **options)
    exact = fs.solve_history(ROD, levels[-1], [0.5, 0.75, 1]).condition(seen)[-1].expectation(norm)
    assert result.estimate == pytest.approx(exact, abs=4 * result.standard_error)
    assert result.beta > 3


def test_the_peak_over_a_shift_given_sensors_reaches_its_rmse():
    peak = fs.OverTime(fs.Maximum(), TIMES)
    result = fs.mlmc(ROD, LEVELS, peak, rmse=2e-3, given=SEEN, seed=1)
    history = fs.solve_history(ROD, LEVELS[5], [0.25, 0.5, 0.75, 1]).condition(SEEN)
    values = history.sample(n := 20_000, seed=1)[:, [0, 1, 3]].max(axis=(1, 2))
    assert result.converged
    assert result.estimate == pytest.approx(values.mean(), abs=3 * np.sqrt(4e-6 + values.var() / n))


def test_a_pulse_between_the_steps_is_seen_although_the_end_has_forgotten_it():
    problem = fs.SPDE(
        diffusion=3.0, source=lambda x, t: 400.0 * (0.23 <= t < 0.233), noise=fs.Modes([0.01])
    )
    levels, peak = fs.Hierarchy(fs.Interval(0, 1), 1 / 4, 4), fs.OverTime(fs.Maximum(), TIMES)
    with pytest.warns(fs.AccuracyWarning, match="source changes between the time steps"):
        assert not fs.mlmc(problem, levels, peak, rmse=1e-2, max_levels=3, seed=1).converged


def test_truncation_under_precise_sensors_is_reported_or_reduced():
    level, (points, H) = PLATE_LEVELS[2], sensors(PLATE_LEVELS[2].mesh, 40, seed=1)
    field, sensor = fs.solve(PLATE, level), fs.PointValue((0.5, 0.5))
    seen = fs.Observations(points, H @ field.sample(1, seed=1)[0], 1e-4)
    exact = field.condition(seen).expectation(sensor)
    how = {"given": seen, "method": "low-rank", "seed": 1}
    rough = fs.mc(PLATE, level, sensor, 40_000, tol=5e-2, **how)
    assert rough.bias > 3 * rough.standard_error
    assert rough.estimate == pytest.approx(exact, abs=4 * rough.rmse)
    assert fs.mc(PLATE, level, sensor, rmse=1e-3, **how).estimate == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize("unit", [1e-8, 1.0])
@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_rtol_is_relative_to_each_expectation(sampler, unit):
    problem = fs.SPDE(diffusion=0.1, noise=fs.Modes([lambda x: unit * np.sin(np.pi * x[0])]))
    exact = unit**2 * -np.expm1(-0.2 * np.pi**2) / (0.4 * np.pi**2)
    both = [fs.SquaredNorm(), fs.Integral(lambda u: -1e5 * u**2)]
    results = fs.mlmc(problem, LEVELS, both, rtol=[0.02, 0.01], seed=1, sampler=sampler)
    for result, rtol, factor in zip(results, [0.02, 0.01], [1, -1e5], strict=True):
        assert result.converged
        assert result.rmse <= rtol * abs(result.estimate)
        assert result.estimate == pytest.approx(factor * exact, rel=3 * rtol)


@pytest.mark.parametrize("noise", [ROD.noise, None])
@pytest.mark.parametrize(("estimate", "levels"), [(fs.mc, LEVELS[1]), (fs.mlmc, LEVELS)])
def test_rtol_for_an_expectation_of_zero_ends_and_says_so(estimate, levels, noise):
    problem = replace(ROD, source=0.0, noise=noise)
    with pytest.warns(fs.AccuracyWarning) as caught:
        assert not estimate(problem, levels, fs.PointValue(0.4), rtol=0.1, seed=1).converged
    assert "cannot be told from zero" in str(caught[0].message)


def test_rtol_ends_where_only_the_bias_differs_from_zero():
    problem = fs.SPDE(initial=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]), end_time=0.01)
    limit = np.exp(-0.02 * np.pi**2)
    levels = fs.Hierarchy(SQUARE, h0=1 / 4)
    with pytest.warns(fs.AccuracyWarning, match="cannot be told from zero"):
        fs.mlmc(problem, levels, lambda x, mesh: x.max(axis=1) - limit, rtol=0.1, seed=1)


def test_rtol_goes_on_while_an_estimate_grows_out_of_its_bias(monkeypatch):
    monkeypatch.setattr("fem_spde.estimation.stopping._CHEAP_SECONDS", 0.0)
    by_cells = {4: 0.1, 8: 0.15, 16: 0.2, 32: 0.5, 64: 0.7}  # and then the error halves each time

    def growing(values, mesh):
        return np.full(len(values), by_cells.get(cells := len(mesh.cells), 1 - 20 / cells))

    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    assert fs.mlmc(fs.SPDE(), levels, growing, rtol=0.1).estimate == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0.1, "rmse": 0.1}, "only one"),
        ({"rtol": 2}, "rtol must be below 1"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": 0.1, "given": [(0.5, 1)]}, "given must be Observations"),
    ],
)
def test_bad_goals_are_named(options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.mlmc(ROD, LEVELS, fs.Maximum(), **options)


CALLS = {
    "history": {"functional": fs.OverTime(fs.Maximum(), TIMES), "given": SEEN, "rmse": 5e-3},
    "rare": {"functional": fs.Exceeds(3.5), "given": fs.Observations(0.2, 0.9, 0.1), "rtol": 0.05},
}


@pytest.mark.parametrize("name", CALLS)
def test_a_stopped_run_resumes_and_another_question_is_refused(name, tmp_path, monkeypatch):
    def run(folder, **changes):
        return fs.mlmc(
            ROD, LEVELS, seed=1, method="low-rank", checkpoint=folder, **CALLS[name] | changes
        )

    undisturbed, replace_file, left = run(None), os.replace, 0

    def failing(*paths):
        nonlocal left
        if (left := left - 1) < 0:
            raise TimeoutError
        replace_file(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        for _ in range(3):
            left = 7
            with pytest.raises(fs.StorageError):
                run(tmp_path)
    assert run(tmp_path).estimate == pytest.approx(undisturbed.estimate, rel=1e-8)
    seen = CALLS[name]["given"]
    other = fs.Observations(seen.points, seen.values + 1e-4, seen.noise_std, seen.times)
    functional = fs.Exceeds(3.5, fs.OverTime(fs.Maximum(), [0.5, 1]))
    for changes in {"given": None}, {"given": other}, {"functional": functional}:
        with pytest.raises(fs.InputError, match="belongs to another run"):
            run(tmp_path, **changes)


def test_the_start_alone_can_be_asked_for():
    problem = replace(ROD, initial_covariance=fs.Modes([lambda x: np.sin(np.pi * x[0])]))
    result = fs.mlmc(problem, LEVELS, fs.OverTime(fs.SquaredNorm(), [0]), rmse=0.01, seed=1)
    assert result.estimate == pytest.approx(0.5, abs=0.03)
