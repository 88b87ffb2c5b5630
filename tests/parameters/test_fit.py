"""``fit`` against least squares and against the maximum of a dense Gaussian density."""

import math
import re
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import fem_spde as fs

MESH, TIMES, POINTS = fs.Interval(0, 1).mesh(1 / 16), np.arange(1, 121) / 20, [0.25, 0.5, 0.875]
TRUTH = {"conductivity": 0.2, "power": 2.0, "std": 1.0}


def rod(conductivity, power, std):
    source = fs.Random(power, std, correlation_time=0.5)
    return fs.SPDE(diffusion=conductivity, source=source, end_time=TIMES[-1])


def log_of(problem, mesh=MESH, points=POINTS, times=TIMES, noise_std=0.05, seed=1):
    history = fs.solve_history(problem, mesh, times)
    truth = history.sample(1, seed)[0]
    values = np.transpose([fs.PointValue(x)(truth, history.mesh) for x in points])
    return values + noise_std * np.random.default_rng(seed).standard_normal(values.shape)


@pytest.fixture(scope="module")
def values():
    found = log_of(rod(**TRUTH))
    found[30:50, 1] = np.nan
    return found


@pytest.fixture(scope="module")
def readings(values):
    return fs.Observations(POINTS, values, 0.05, TIMES)


def warned(text, *arguments, **keywords):
    with pytest.warns(fs.AccuracyWarning) as caught:
        fit = fs.fit(*arguments, **keywords)
    assert [str(each.message) for each in caught] == list(fit.warnings)
    assert any(re.search(text, each) for each in fit.warnings), fit.warnings
    return fit


def test_a_linear_model_gives_least_squares_in_any_units():
    """X = left + (right − left) x, with guesses of zero that say nothing of the sizes."""

    def line(left, right):
        wall = fs.Dirichlet(lambda x: 1e6 * left * (1 - x[0]) + 1e-6 * right * x[0])
        return fs.SPDE(boundary=[wall], end_time=math.inf)

    x = np.linspace(0.05, 0.95, 12)
    y = 1 - 3 * x + 0.1 * np.random.default_rng(2).standard_normal(12)
    fit = fs.fit(line, MESH, fs.Observations(x, y, 0.1), {"left": 0, "right": 0})
    design = np.column_stack([1 - x, x])
    covariance, units = 0.01 * np.linalg.inv(design.T @ design), np.array([1e6, 1e-6])
    misses = units * [*fit.parameters.values()] - np.linalg.lstsq(design, y, rcond=None)[0]
    assert misses @ np.linalg.solve(covariance, misses) < 0.01**2
    assert fit.covariance * np.outer(units, units) == pytest.approx(covariance, rel=1e-3)
    assert fit.converged


def test_the_maximum_and_its_curvature_are_those_of_the_dense_density():
    """One sine mode is an Ornstein–Uhlenbeck process, whose rate on the mesh is known."""
    h, times = 1 / 16, np.sort(20 * np.random.default_rng(3).random(150))
    nodes = np.linspace(0, 1, 17)
    eigenvalue = 6 * (1 - math.cos(math.pi * h)) / (2 + math.cos(math.pi * h)) / h**2

    def mode(conductivity, size):
        shape = fs.Modes([lambda x: size * np.interp(x[0], nodes, np.sin(np.pi * nodes))])
        return fs.SPDE(diffusion=conductivity, noise=shape, end_time=math.inf)

    y = log_of(mode(0.1, 1.0), points=[0.5], times=times, noise_std=0.2)

    def density(p):
        rate = p[0] * eigenvalue
        covariance = p[1] ** 2 / (2 * rate) * np.exp(-rate * np.abs(times - times[:, None]))
        return stats.multivariate_normal(cov=covariance + p[2] ** 2 * np.eye(150)).logpdf(y[:, 0])

    guess = {"conductivity": 1.0, "size": 0.2, "noise_std": 0.05}
    fit = fs.fit(mode, MESH, fs.Observations([0.5], y, 1.0, times), guess)
    found = np.array([*fit.parameters.values()])
    assert fit.log_likelihood == pytest.approx(density(found), abs=1e-6)
    best = optimize.minimize(lambda u: -density(np.exp(u)), np.log(found))
    assert -best.fun - fit.log_likelihood < 1e-4
    steps = np.diag(1e-3 * found)
    hessian = [
        [
            sum(s * t * density(found + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ] / np.outer(2e-3 * found, 2e-3 * found)
    assert fit.covariance == pytest.approx(np.linalg.inv(-hessian), rel=0.01)
    assert np.all(fit.observations.noise_std == fit.parameters["noise_std"])


@pytest.mark.parametrize("factor", [0.03, 30])
def test_a_far_guess_finds_the_truth_without_a_warning(readings, factor):
    fit = fs.fit(rod, MESH, readings, {name: factor * x for name, x in TRUTH.items()})
    for name, truth in TRUTH.items():
        assert abs(fit.parameters[name] - truth) < 4 * fit.standard_errors[name] < 2 * truth
    again = fs.solve_history(fit.problem, MESH, TIMES).log_likelihood(fit.observations)
    assert fit.log_likelihood == pytest.approx(again, abs=1e-6)
    assert re.search(r"conductivity = 0\.\d+ ± 0\.0", str(fit))


def test_a_low_rank_fit_agrees_with_the_exact_one():
    def plate(conductivity, variance):
        return fs.SPDE(diffusion=conductivity, source=1.0, noise=fs.Matern(variance, 0.4, 2.5))

    mesh, times = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 8), np.linspace(0.1, 1, 10)
    points = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.75)]
    seen = fs.Observations(points, log_of(plate(0.1, 1.0), mesh, points, times), 0.05, times)
    exact, truncated = (
        fs.fit(plate, mesh, seen, {"conductivity": 0.15, "variance": 0.7}, method=method)
        for method in ("closed-form", "low-rank")
    )
    assert truncated.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    for name, error in exact.standard_errors.items():
        assert truncated.parameters[name] == pytest.approx(exact.parameters[name], abs=0.3 * error)
        assert truncated.standard_errors[name] == pytest.approx(error, rel=0.1)


def test_the_time_of_a_pulse_can_be_a_parameter():
    """The data's course in time cannot be shared between such values."""

    def pulsed(when, height):
        return fs.SPDE(diffusion=0.2, source=lambda x, t: height * (t > when) + 0 * x[0])

    times = np.linspace(0.05, 1, 20)
    values = log_of(pulsed(0.43, 5.0), times=times, noise_std=0.01)
    seen = fs.Observations(POINTS, values, 0.01, times)
    fit = fs.fit(pulsed, MESH, seen, {"when": 0.4, "height": 4.5}, {"when": (0, 1)})
    assert abs(fit.parameters["when"] - 0.43) < 4 * fit.standard_errors["when"] < 0.02


@pytest.mark.parametrize("combine", [np.multiply, np.add])
def test_parameters_that_make_up_for_each_other_are_named(readings, combine):
    def model(a, b, std):
        return rod(combine(a, b), 2.0, std)

    guess = {"a": 0.3, "b": 0.1, "std": 1.0}
    fit = warned("cannot determine a, since b can make up", model, MESH, readings, guess)
    assert fit.standard_errors["a"] == math.inf
    assert fit.standard_errors["std"] < 0.3
    with pytest.raises(fs.InputError, match="has not determined a and b"):
        fs.Uncertain(model, fit)


@pytest.mark.parametrize("guess", [0.0, 2.0])
def test_a_parameter_without_effect_is_named(readings, guess):
    def model(conductivity, colour):
        return rod(conductivity, 2.0, 1.0)

    text = "cannot determine colour, since they hardly depend"
    assert (
        len(warned(text, model, MESH, readings, {"conductivity": 1, "colour": guess}).warnings) == 1
    )


def test_a_parameter_at_a_bound_is_named_and_the_others_are_fitted_beside_it(readings):
    guess, bounds = TRUTH | {"conductivity": 0.3}, {"conductivity": (0.25, None)}
    fit = warned("conductivity runs to its bound 0.25", rod, MESH, readings, guess, bounds)
    held = fs.fit(lambda **others: rod(0.25, **others), MESH, readings, {"power": 2, "std": 1})
    assert math.isnan(fit.standard_errors["conductivity"])
    for name, error in held.standard_errors.items():
        assert fit.parameters[name] == pytest.approx(held.parameters[name], abs=0.05 * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.05)


def test_a_positive_guess_stays_positive_unless_the_bounds_say_otherwise():
    def model(power):
        return rod(0.2, power, 0.1)

    seen = fs.Observations(POINTS, log_of(model(-0.3)), 0.05, TIMES)
    assert (
        warned("power runs to its bound 0", model, MESH, seen, {"power": 1}).parameters["power"] > 0
    )
    assert fs.fit(model, MESH, seen, {"power": 1}, {"power": (None, None)}).parameters["power"] < 0


FAULTS = {
    r"at \(0.875,\) lie .* above": lambda v: v + np.array([0, 0, 0.2]),
    "times as widely as expected": lambda v: (
        v + 0.1 * np.random.default_rng(5).normal(size=v.shape)
    ),
    r"at \(0.875,\) .*correlation": lambda v: v + np.outer(0.1 * np.sin(3 * TIMES), [0, 0, 1]),
    r"at \(0.5,\) and .* standard deviations from": lambda v: (
        v + 0.5 * np.outer(TIMES == 4, [0, 1, 0])
    ),
}


@pytest.mark.parametrize("text", FAULTS)
def test_a_faulty_sensor_shows_in_the_innovations(values, text):
    seen = fs.Observations(POINTS, FAULTS[text](values), 0.05, TIMES)
    warned("the innovations do not look like the model's: .*" + text, rod, MESH, seen, TRUTH)


@pytest.mark.parametrize(
    "level", [fs.Level(fs.Interval(0, 1).mesh(1 / 3)), fs.Level(fs.Interval(0, 1).mesh(1 / 3), 120)]
)
def test_a_mesh_that_moves_a_parameter_is_warned_of(level):
    def model(conductivity):
        return fs.SPDE(diffusion=conductivity, source=2.0, end_time=TIMES[-1])

    seen = fs.Observations(POINTS, log_of(model(0.2)), 0.05, TIMES)
    fit = warned("mesh is too coarse.* conductivity up by", model, level, seen, {"conductivity": 1})
    stated = float(re.search(r"up by about (\S+)", fit.warnings[-1])[1])
    true = (0.2 - fit.parameters["conductivity"]) / fit.standard_errors["conductivity"]
    assert true / 2 < stated < 2 * true


def test_a_mesh_that_moves_only_a_combination_of_parameters_is_warned_of():
    """The two heaters differ so little that the readings tell only their sum well."""

    def model(even, tilted):
        def source(x):
            return even + tilted * (1 + (x[0] - 0.5) / 50)

        return fs.SPDE(diffusion=0.2, source=source, end_time=TIMES[-1])

    points = [0.25, 0.75]  # at which the mesh makes the same error
    seen = fs.Observations(points, log_of(model(1, 1), points=points), 0.05, TIMES)
    mesh, guess = fs.Interval(0, 1).mesh(1 / 5), {"even": 0.0, "tilted": 0.0}
    warned("mesh is too coarse.* moves a combination", model, mesh, seen, guess)


def test_the_plot_has_the_readings_and_innovations_of_each_sensor(readings, values):
    figure = fs.fit(rod, MESH, readings, TRUTH).plot(label="temperature", unit="K")
    assert len(figure.axes) == 6
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(values[:, 0])
    innovations = np.concatenate([panel.lines[-1].get_ydata() for panel in figure.axes[1::2]])
    assert abs(np.mean(innovations**2) - 1) < 4 * math.sqrt(2 / len(readings))


def breaks_above(conductivity):
    return rod(conductivity / (conductivity < 0.1), 2.0, 1.0)


@pytest.mark.parametrize(
    ("model", "guess", "bounds", "text"),
    [
        (breaks_above, {"conductivity": 0.09}, None, r"fails for conductivity=0\.\d+: ZeroDiv"),
        (rod, TRUTH | {"conductivity": -1}, None, "conductivity=-1.*diffusion"),
        (rod, {"conductivity": 1}, None, "missing 2 required"),
        (rod(**TRUTH), TRUTH, None, "model must be a function"),
        (lambda a: None, {"a": 1}, None, "must return an SPDE"),
        (lambda noise_std: None, {"noise_std": 1}, None, "Rename"),
        (rod, [0.2, 2, 1], None, "guess must be a dict"),
        (rod, TRUTH | {"std": math.nan}, None, r"guess\['std'\] must be a finite"),
        (rod, TRUTH, {"film": (0, 1)}, "bounds has 'film'"),
        (rod, TRUTH, {"std": 3}, r"must be \(low, high\)"),
        (rod, TRUTH, {"std": (1, 2)}, "strictly between"),
    ],
)
def test_mistakes_are_named(readings, model, guess, bounds, text):
    with pytest.raises(fs.InputError, match=text):
        fs.fit(model, MESH, readings, guess, bounds)


def test_exact_readings_of_a_certain_model_are_refused():
    with pytest.raises(fs.InputError, match="larger noise_std"):
        fs.fit(lambda a: fs.SPDE(source=a), MESH, fs.Observations([0.5], [0.1], 0.0), {"a": 1})


def test_a_wild_reading_is_named_first_and_the_mesh_is_not_blamed(values):
    spoilt = np.where(np.outer(TIMES == 4, [0, 0, 1]), -999, values)
    seen = fs.Observations(POINTS, spoilt, 0.05, TIMES)
    guess = {"conductivity": 0.2, "power": 2.0}
    fit = warned("model's: the reading -999 at", partial(rod, std=1.0), MESH, seen, guess)
    assert "-999" in fit.warnings[0]
    assert not any("mesh" in text for text in fit.warnings)
