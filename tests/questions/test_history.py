"""The joint law at several times, against brute force and against the law at each time."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from brute_force import Elements, trace_norm_error
from joint_laws import Model
from moment_equations import moments
from numpy.testing import assert_allclose
from problems import PLATE, PLATE_LEVELS, SQUARE, relative_error
from scipy.integrate import solve_ivp

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
TIMES = [0, 1 / 16, 0.25, 0.5, 0.75, 0.875]
MODELS = {
    "heat": Model(),
    "flow": Model(2, flow=0.4),
    "swell": Model(2, swell=2.0, has_start=False),
    "turning": Model(1, turning=0.7, swell=-0.5),
    "solid": Model(3, flow=0.2),
}
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.3, 2.5))
MESH = fs.Interval(0, 1).mesh(1 / 16)


@pytest.mark.parametrize("method", ["auto", "recursion", "low-rank"])
@pytest.mark.parametrize("times", [TIMES, TIMES[2:]], ids=["from the start", "later"])
@pytest.mark.parametrize("name", MODELS)
def test_with_steps_it_is_the_brute_force_law(name, times, method):
    model = MODELS[name]
    tol = 1e-10 if method == "low-rank" else None
    history = fs.solve_history(model.problem, fs.Level(model.mesh, 16), times, method, tol=tol)
    exact = model.stepped(times)
    assert history.times.tolist() == times
    assert relative_error(history.mean, exact.mean) < 1e-8
    size = np.abs(exact.covariance(-1, -1)).max()
    for i, j in product(range(len(times)), repeat=2):
        # A cross-covariance feels the square root of what is dropped.
        allowed = size * (1e-5 if tol and i != j else 1e-8)
        assert_allclose(
            history.cross_covariance(i, j), exact.covariance(i, j), rtol=0, atol=allowed
        )
    for j, field in enumerate(history):
        assert_allclose(field.covariance(), exact.covariance(j, j), rtol=0, atol=1e-8 * size)
        assert history.variance[j] == pytest.approx(field.variance, abs=1e-12 * size)


@pytest.mark.parametrize("method", ["auto", "low-rank"])
@pytest.mark.parametrize("name", ["heat", "flow", "swell", "turning"])
def test_without_steps_it_follows_the_moment_equations(name, method):
    model, times = MODELS[name], [0.07, 0.4, 0.9]
    history = fs.solve_history(model.problem, model.mesh, times, method, tol=1e-7)
    found = [moments([model.mesh], **model.data, T=t) for t in times[:2]]
    for field, (mean, sigma) in zip(history, found, strict=False):
        assert relative_error(field.mean, mean) < 1e-6
        assert relative_error(field.covariance(), sigma) < 1e-6

    fe = Elements(model.mesh)
    free, size = np.ix_(fe.free, fe.free), len(fe.free)
    inverse, K = np.linalg.inv(fe.mass()[free]), fe.stiffness(0.3 + 0.1 * fe.x[0]) + fe.mass(0.2)

    def slope(t, sigma):
        return (
            inverse @ (fe.advection(model.b(fe.x, t)) - K)[free] @ sigma.reshape(size, -1)
        ).ravel()

    later = solve_ivp(slope, times[1:], found[1][1][free].ravel(), rtol=1e-8, atol=1e-12).y[:, -1]
    error = history.cross_covariance(2, 1)[free].ravel() - later
    assert np.abs(error).max() < math.sqrt(1e-7) * np.abs(found[1][1]).max()


def test_a_stationary_mode_forgets_at_its_own_rate():
    mode = fs.Modes([lambda x: np.cos(np.pi * x[0])])
    problem = fs.SPDE(
        diffusion=0.1, reaction=-1, noise=mode, end_time=math.inf, boundary=[fs.Neumann()]
    )
    rate = 1 + 0.1 * np.pi**2
    for method in "auto", "low-rank":
        history = fs.solve_history(problem, fs.Interval(0, 1).mesh(1 / 200), [0, 0.5, 7], method)
        found = [history.cross_covariance(j, 0)[0, 0] for j in range(3)] + [history.variance[2, 0]]
        exact = np.exp(-rate * np.array([0, 0.5, 7, 0])) / (2 * rate)
        assert found == pytest.approx(exact, rel=(np.pi / 200) ** 2)


def pulse(t):
    return 0.1 + 3.0 * (0.45 < t < 0.5)


LOW_RANK = {
    "plate": (PLATE, 64),
    "no steps": (PLATE, None),
    "uncertain start": (replace(PLATE, initial_covariance=fs.Matern(2, 0.5, 2.5)), 64),
    "pulse": (replace(PLATE, noise_scale=pulse), None),
    "tide": (replace(PLATE, advection=lambda x, t: (np.cos(3 * t) + 0 * x[0], 0 * x[0])), 64),
    "materials": (replace(PLATE, capacity=lambda x: np.where(x[0] < 0.5, 1.0, 9.0)), None),
}


@pytest.mark.parametrize("name", LOW_RANK)
def test_each_time_meets_tol_by_its_own_variance(name):
    (problem, steps), mesh = LOW_RANK[name], PLATE_LEVELS[2].mesh
    times, level = np.array([0, 2, 3, 5, 8, 20, 32, 33, 50]) / 64, fs.Level(mesh, steps)
    history = fs.solve_history(problem, level, times, "low-rank", tol=2e-3)
    for field, exact in zip(history, fs.solve_history(problem, level, times), strict=True):
        if exact.rank:
            assert field.method == "low-rank"
            assert (error := trace_norm_error(field, exact)) <= 2e-3
            assert error / 2 <= field.error <= 2e-3


@pytest.mark.parametrize("steps", [None, 8])
def test_real_models_have_the_law_of_solve_at_each_time(steps):
    problem = fs.SPDE(
        diffusion=[[0.02, 0.005], [0.005, 0.01]],
        capacity=lambda x: np.where(x[1] < 0.5, 1.0, 2.0),
        advection=(-0.25, 0),
        noise=fs.WhiteNoise(),
        boundary=[
            fs.Periodic((1, 0)),
            fs.Dirichlet(lambda x, t: t, lambda x: x[1] < 1e-9),
            fs.Robin(2, 1),
        ],
        stabilise=True,
    )
    mesh = SQUARE.mesh(1 / 6)
    history = fs.solve_history(problem, fs.Level(mesh, steps), [0.5, 1])
    for field, t in zip(history, history.times, strict=True):
        alone = fs.solve(replace(problem, end_time=t), fs.Level(mesh, steps and round(steps * t)))
        assert relative_error(field.mean, alone.mean) < 1e-7
        assert relative_error(field.covariance(), alone.covariance()) < 1e-7


def test_samples_have_the_joint_moments():
    model, n = MODELS["turning"], 20_000
    exact = model.stepped(TIMES)
    samples = fs.solve_history(model.problem, fs.Level(model.mesh, 16), TIMES).sample(n, seed=1)
    assert samples.shape == (n, len(TIMES), len(model.mesh.points))
    x, Z = (samples - exact.mean)[:, :, 5], exact.factor[:, 5]
    variances = np.sum(Z**2, axis=1)
    assert (np.abs(x.mean(axis=0)) < 4 * np.sqrt(variances / n)).all()
    errors = np.sqrt((np.outer(variances, variances) + (Z @ Z.T) ** 2) / n)
    assert (np.abs(x.T @ x / n - Z @ Z.T) < 4 * errors).all()


def test_without_noise_or_unknowns_it_is_the_mean():
    for problem, mesh in (replace(ROD, noise=None), MESH), (ROD, fs.Interval(0, 1).mesh(1)):
        history = fs.solve_history(problem, mesh, [0, 1])
        assert history.sample(2, seed=1)[1] == pytest.approx(history.mean)
        assert history[-1].rank == 0
        assert history[-1].mean == pytest.approx(fs.solve(problem, mesh).mean)


def test_even_times_share_their_matrices(tmp_path):
    def size(count):
        fs.solve_history(ROD, MESH, np.linspace(0, 1, count + 1)).save(path := tmp_path / "h.npz")
        return path.stat().st_size

    assert size(200) - size(100) < 100 * 8 * len(MESH.points) ** 2 / 4


@pytest.mark.parametrize("is_given", [False, True])
def test_it_saves_writes_and_plots(is_given, tmp_path):
    history = fs.solve_history(ROD, MESH, [0.25, 0.5, 1], "low-rank", tol=1e-2)
    if is_given:
        history = history.condition(fs.Observations([0.3], [0.5], 0.01, times=0.5))
    history.save(tmp_path / "h.npz")
    loaded = fs.GaussianHistory.load(tmp_path / "h.npz")
    assert repr(loaded) == repr(history)
    assert loaded.sample(3, seed=1) == pytest.approx(history.sample(3, seed=1), abs=1e-12)
    with pytest.raises(fs.InputError, match="is a fem_spde history, not a fem_spde field"):
        fs.GaussianField.load(tmp_path / "h.npz")

    history.write_xdmf(tmp_path / "h.xdmf", samples=1)
    steps = ElementTree.parse(tmp_path / "h.xdmf").findall("Domain/Grid/Grid")
    assert {
        float(step.find("Time").get("Value")): [a.get("Name") for a in step.iter("Attribute")]
        for step in steps
    } == {time: ["mean", "std", "sample_0"] for time in (0.25, 0.5, 1)}
    panel = history.plot(0.5, samples=1).axes[0]
    assert panel.lines[0].get_ydata() == pytest.approx(history.mean[:, 8])
    assert panel.lines[1].get_ydata() == pytest.approx(history.sample(1, seed=0)[0, :, 8])
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((history.mean + 2 * history.std)[:, 8].max())


def test_a_file_of_version_1_opens():
    history = fs.GaussianHistory.load(Path(__file__).parents[1] / "output/data/history-1.npz")
    level, seen = fs.Interval(0, 1).mesh(1 / 8), fs.Observations([0.3], [0.5], 0.1, times=0.5)
    again = fs.solve_history(ROD, level, [0, 0.5, 1]).condition(seen)
    assert history.mean == pytest.approx(again.mean, abs=1e-8)
    assert history.cross_covariance(1, 2) == pytest.approx(again.cross_covariance(1, 2), abs=1e-8)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0.3], "next to 0.3 are 0.25 and 0.375"),
        ([0.5, 0.25], "times must rise"),
        ([], "times must rise"),
        ([1.5], "end_time=1"),
        ([math.nan], "each of times"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve_history(ROD, fs.Level(MESH, 8), times)
    with pytest.raises(fs.InputError, match=message):
        fs.mc(ROD, fs.Level(MESH, 8), fs.OverTime(fs.Maximum(), times), samples=8)


def test_paths_say_that_they_cannot_serve():
    white, mesh = fs.SPDE(noise=fs.WhiteNoise()), SQUARE.mesh(1 / 100)
    seen, peak = fs.Observations([(0.5, 0.5)], [0.0], 0.1), fs.OverTime(fs.Maximum(), [0.5, 1])
    for call in (
        lambda: fs.solve_history(white, mesh, [0.5, 1]),
        lambda: fs.mc(white, mesh, peak, samples=8),
        lambda: fs.mc(white, mesh, fs.Maximum(), samples=8, given=seen),
        lambda: fs.solve(white, mesh).condition(seen),
        lambda: fs.mc(ROD, MESH, peak, samples=8, sampler="path"),
    ):
        with pytest.raises(fs.Error, match="cannot serve"):
            call()
