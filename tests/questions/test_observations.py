"""Conditioning, against a dense joint law and a textbook smoother."""

import math
from dataclasses import replace

import numpy as np
import pytest
from brute_force import Elements
from joint_laws import Model, rauch_tung_striebel, sensors
from problems import PLATE, PLATE_LEVELS, relative_error

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
TIMES = np.array([0, 0.25, 0.5, 0.875, 1])
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.3, 1.5))
MESH = fs.Interval(0, 1).mesh(1 / 16)


def readings(model, exact, places, deviations):
    points, H = sensors(model.mesh, len(places), seed=3)
    truth = np.einsum("mv,mv->m", H, exact.sample(1, seed=4)[0, places])
    return points, (H, places, truth + deviations * np.cos(np.arange(len(H))), deviations)


@pytest.mark.parametrize("deviations", [[0.05] * 3, [0.0] * 3, [0.0, 0.3, 1e-4]], ids=str)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_field_is_the_dense_posterior(dim, deviations):
    model = Model(dim, flow=0.3)
    field, exact = fs.solve(model.problem, fs.Level(model.mesh, 16)), model.stepped([1])
    points, data = readings(model, exact, np.zeros(3, int), np.array(deviations))
    seen = fs.Observations(points, data[2], deviations)
    found, expected = field.condition(seen), exact.given(*data)
    assert relative_error(found.mean, expected.mean[0]) < 1e-7
    assert relative_error(found.covariance(), expected.covariance(0, 0)) < 1e-7
    assert field.log_likelihood(seen) == pytest.approx(exact.log_likelihood(*data), abs=1e-6)
    norms = np.einsum("ik,ik->k", found.factor, Elements(model.mesh).mass() @ found.factor)
    assert (np.diff(norms) < 1e-12).all()


@pytest.mark.parametrize("method", ["auto", "low-rank"])
@pytest.mark.parametrize("model", [Model(2, flow=0.3), Model(1, turning=0.5, swell=1.0)], ids=str)
def test_a_history_is_the_dense_posterior_at_once_and_in_turn(model, method):
    history = fs.solve_history(model.problem, fs.Level(model.mesh, 16), TIMES, method, tol=1e-10)
    exact, places = model.stepped(TIMES), np.array([3, 1, 1, 0, 3, 2])
    points, data = readings(model, exact, places, np.array([0.1, 0.0, 0.02, 0.1, 0.0, 0.3]))
    expected = exact.given(*data)
    seen, first, second = (
        fs.Observations(points[k], data[2][k], data[3][k], TIMES[places[k]])
        for k in (slice(None), slice(2), slice(2, None))
    )
    allowed = 1e-7 if method == "auto" else 1e-4  # some times the square root of tol
    for found in history.condition(seen), history.condition(first).condition(second):
        assert relative_error(found.mean, expected.mean) < allowed
        for i, j in (0, 0), (0, 4), (3, 1), (2, 2), (4, 4):
            sigma = expected.covariance(i, j)
            assert found.cross_covariance(i, j) == pytest.approx(sigma, abs=allowed)
            assert found[i].covariance() == pytest.approx(expected.covariance(i, i), abs=allowed)
    in_turn = history.log_likelihood(first) + history.condition(first).log_likelihood(second)
    likelihood = exact.log_likelihood(*data)
    assert [history.log_likelihood(seen), in_turn] == pytest.approx([likelihood] * 2, abs=allowed)

    samples, variances = found.sample(n := 4000, seed=1)[:, :, 4], found.variance[:, 4]
    assert (np.abs(samples.mean(axis=0) - found.mean[:, 4]) <= 4 * np.sqrt(variances / n)).all()
    assert samples.var(axis=0) == pytest.approx(variances, rel=4 * math.sqrt(2 / n))


def test_a_long_series_is_that_of_the_kalman_smoother():
    steps, fe, (points, H) = 200, Elements(MESH), sensors(MESH, 3, seed=1)
    problem = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.WhiteNoise())
    times = np.arange(1, steps + 1) / steps
    history = fs.solve_history(problem, fs.Level(MESH, steps), times)
    deviations = np.array([0.05, 0.1, 0.2])
    values = history.sample(1, seed=1)[0] @ H.T
    values += deviations * np.random.default_rng(2).standard_normal(values.shape)
    seen = fs.Observations(points, values, deviations, times)

    M, A = (matrix[np.ix_(fe.free, fe.free)] for matrix in (fe.mass(), fe.stiffness(0.1)))
    inverse, zero = np.linalg.inv(M + A / steps), np.zeros(len(M))
    model = inverse @ M, inverse @ fe.load(1.0)[fe.free] / steps, inverse @ M @ inverse / steps
    smoothed, likelihood = rauch_tung_striebel(
        *model, zero, 0 * M, H[:, fe.free], np.diag(deviations**2), values
    )
    found = history.condition(seen)
    assert relative_error(found.mean[:, fe.free], np.array([x for x, _ in smoothed])) < 1e-8
    variances = np.array([np.diag(P) for _, P in smoothed])
    assert relative_error(found.variance[:, fe.free], variances) < 1e-8
    assert history.log_likelihood(seen) == pytest.approx(likelihood, rel=1e-9)


@pytest.mark.parametrize("kind", ["field", "saved", "without its sketch", "history"])
def test_precise_data_on_a_truncated_law_leave_honest_doubts(kind, tmp_path):
    level = PLATE_LEVELS[2]
    exact, law = fs.solve(PLATE, level), fs.solve(PLATE, level, "low-rank", tol=3e-2)
    if kind == "saved":
        law.save(tmp_path / "f.npz")
        law = fs.GaussianField.load(tmp_path / "f.npz")
    elif kind == "without its sketch":
        law = fs.GaussianField(law.mesh, law.mean, law.factor, law.error)
    elif kind == "history":
        law = fs.solve_history(PLATE, level, [0.5, 1], "low-rank", tol=3e-2)
    (points, H), truth = sensors(level.mesh, 150, seed=1), exact.sample(1, seed=2)[0]
    seen, free = fs.Observations(points, H @ truth, 1e-6), exact.variance > 0
    found = law.condition(seen)[1] if kind == "history" else law.condition(seen)
    assert found.variance.sum() > exact.condition(seen).variance.sum() / 2
    assert np.sqrt(np.mean((found.mean - truth)[free] ** 2 / found.variance[free])) < 1.5
    assert found.variance.sum() < exact.variance.sum() / 10


def test_repeated_points_count_as_their_mean():
    field = fs.solve(ROD, MESH)
    twice = field.condition(fs.Observations([0.3, 0.3], [0.5, 0.7], 0.1))
    once = field.condition(fs.Observations(0.3, 0.6, 0.1 / math.sqrt(2)))
    assert twice.mean == pytest.approx(once.mean, abs=1e-12)
    assert twice.variance == pytest.approx(once.variance, abs=1e-12)
    exact, alone = fs.Observations([0.25, 0.25, 0], [0.5, 0.5, 0], 0), fs.Observations(0.25, 0.5, 0)
    assert field.condition(exact).mean[4] == pytest.approx(0.5, abs=1e-12)
    assert field.condition(exact).std[4] < 1e-7
    assert field.log_likelihood(exact) == pytest.approx(field.log_likelihood(alone))


@pytest.mark.parametrize(
    ("points", "values"), [([0.0], [0.1]), ([0.26, 0.27, 0.28], [0.5, 0.6, 0.5])]
)
def test_impossible_readings_are_refused(points, values):
    field, seen = fs.solve(ROD, MESH), fs.Observations(points, values, 0)
    assert field.log_likelihood(seen) == -math.inf
    for call in field.condition, lambda seen: fs.mc(ROD, MESH, fs.Maximum(), 8, given=seen):
        with pytest.raises(fs.InputError, match="is impossible"):
            call(seen)


def test_unlikely_readings_are_warned_of_and_likely_ones_are_not():
    field, points = fs.solve(ROD, MESH), MESH.points[1:-1]
    errors = 0.02 * np.random.default_rng(1).standard_normal((200, 15))
    for values in field.sample(200, seed=1)[:, 1:-1] + errors:
        field.condition(fs.Observations(points, values, 0.02))
    values[7] += 1
    with pytest.warns(fs.AccuracyWarning, match=r"very unlikely.* at \(0.5,\)"):
        field.condition(fs.Observations(points, values, 0.02))
    with pytest.warns(fs.AccuracyWarning, match="very unlikely"):
        fs.mc(ROD, MESH, fs.Maximum(), 8, given=fs.Observations(0.5, 293.0, 0.1))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_do_not_matter(unit):
    def posterior(unit):
        problem = replace(ROD, source=unit, noise_scale=unit)
        seen = fs.Observations([0.0, 0.3, 0.8], unit * np.array([0, 0.5, 0.7]), [0, 0, unit / 9])
        found = fs.solve_history(problem, MESH, [0.5, 1]).condition(seen)
        return np.array([found.mean, found.std]) / unit

    assert posterior(unit) == pytest.approx(posterior(1.0), abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.2, 0.4], [1, math.inf], 0.1), r"values of .* infinite for values\[1\]"),
        (([0.2, math.nan], [1, 2], 0.1), r"points of .* missing or infinite for values\[1\]"),
        (([0.2, 0.4], [1, 2], 0.1, [math.nan, 1]), r"times of .* for values\[0\]"),
        (([0.2, 0.4], np.ma.array([1, math.nan], mask=[1, 0]), 0.1), "has no reading"),
        (([math.inf], [1], 0.1), "points of Observations must be finite"),
        (([0.2, 1.4], [1, 1], 0.1), r"point of Observations \(1.4,\) is outside"),
        (([(0.2, 0.4)], [1], 0.1), "must have 1 coordinates"),
        (([0.2, 0.4], [1, 2, 3], 0.1), r"They are \(2, 1\) and \(3,\)"),
        (([], [], 0.1), "one sensor or more"),
        (([0.2], ["warm"], 0.1), "values of Observations must be an array of real numbers"),
        (([0.2], [1], -0.1), "noise_std of Observations must not be negative"),
        (([0.2, 0.4], [1, 1], [1, 2, 3]), "noise_std of Observations has the shape"),
        (([0.2, 0.2], [1, 2], 0), "contradict each other"),
        (([0.2], [1], 0.1, 1.5), "times of Observations must lie between 0 and end_time=1"),
        (([0.2], [1], 0.1, -1), "times of Observations must not be negative"),
        (([0.2, 0.4], [[1, 1], [2, 2]], 0.1), "give times"),
        (([0.2], [1], 0.1, 0.3), "0.3 is not. The nearest are 0.5 and 1|next to 0.3 are 0.25 and"),
    ],
)
def test_bad_observations_are_named(arguments, message):
    level = fs.Level(MESH, 8)
    with pytest.raises(fs.InputError, match=message):
        fs.solve_history(ROD, level, [0.5, 1]).condition(fs.Observations(*arguments))
    with pytest.raises(fs.InputError, match=message):
        fs.mc(ROD, level, fs.Maximum(), 8, given=fs.Observations(*arguments))


def test_a_field_takes_only_readings_of_its_own_time():
    field = fs.solve_history(ROD, MESH, [0.5, 1])[0]
    assert field.condition(fs.Observations(0.5, 0.4, 0, times=0.5)).mean[8] == pytest.approx(0.4)
    with pytest.raises(fs.InputError, match=r"the field's time is 0\.5"):
        field.condition(fs.Observations(0.5, 0.4, 0, times=1))
