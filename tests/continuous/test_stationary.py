"""The law for end_time=inf."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import Elements, trace_norm_error
from polynomial_models import model
from problems import relative_error, unstructured_pair

import fem_spde as fs
from fem_spde.solvers.choice import Solvers

INF = float("inf")
ROD = fs.Interval(0, 1).mesh(1 / 64)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
@pytest.mark.parametrize("kind", ["heat", "advection"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_it_solves_the_lyapunov_equation(dim, kind, method):
    (data, problem), mesh = model(dim, kind), unstructured_pair(dim)[1]
    field, fe = fs.solve(replace(problem, end_time=INF), mesh, method, tol=1e-10), Elements(mesh)
    x, free = fe.x, np.ix_(fe.free, fe.free)
    K = (fe.stiffness(data["a"](x)) - fe.advection(data["b"](x, 0)) - fe.mass(data["c"](x, 0)))[
        free
    ]
    F = 0.8 * np.array([fe.load(f(x))[fe.free] for f in data["modes"]]).T
    moved = K @ field.covariance()[free] @ fe.mass()[free]
    assert relative_error(moved + moved.T, F @ F.T) < 1e-7
    assert relative_error(K @ field.mean[fe.free], fe.load(data["d"](x, 0))[fe.free]) < 1e-7


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
@pytest.mark.parametrize("kind", ["heat", "advection"])
def test_a_pair_is_that_of_a_long_time(kind, method):
    pairs = [
        fs.solve_pair(
            replace(model(2, kind)[1], end_time=T), *unstructured_pair(2), method=m, tol=1e-10
        )
        for T, m in ((INF, method), (30.0, "closed-form"))
    ]
    assert relative_error(*(pair.cross_covariance() for pair in pairs)) < 1e-5


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_mlmc_reaches_the_sine_series(sampler):
    problem = fs.SPDE(source=4.0, noise=fs.Modes([lambda x: np.sin(np.pi * x[0])]), end_time=INF)
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    result = fs.mlmc(problem, levels, fs.SquaredNorm(), rmse=1e-3, sampler=sampler, seed=1)
    assert abs(result.estimate - (16 / 120 + 1 / (4 * np.pi**2))) < 3e-3


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_weak_loss_is_enough_in_any_unit(scale):
    terms = {"diffusion": scale, "noise": fs.Modes([1.0]), "boundary": [fs.Neumann()]}
    field = fs.solve(fs.SPDE(reaction=-1e-3 * scale, end_time=INF, **terms), ROD)
    assert field.variance * scale == pytest.approx(500, rel=1e-7)


@pytest.mark.parametrize("mesh", [ROD, fs.Interval(0, 1).mesh(1 / 8)])
@pytest.mark.parametrize(
    ("cause", "terms"),
    [
        ("insulated", {"boundary": [fs.Neumann()]}),
        ("insulated", {"boundary": [fs.Neumann()], "advection": 2.0}),
        ("reaction.*grow", {"reaction": 10.5}),
        ("reaction.*grow", {"reaction": lambda x: 900 * (x[0] > 0.75), "advection": 1.0}),
        ("source depends on time", {"source": lambda x, t: t}),
        ("noise_scale depends on time", {"noise_scale": np.cos}),
    ],
)
def test_where_there_is_none_the_cause_is_named(cause, terms, mesh):
    with pytest.raises(fs.InputError, match=f"no stationary law.*{cause}"):
        fs.solve(fs.SPDE(noise=fs.Modes([1.0]), end_time=INF, **terms), mesh)


def test_a_flow_can_carry_off_what_would_grow():
    problem = fs.SPDE(diffusion=0.05, advection=-1.0, reaction=2.0, source=1.0, end_time=INF)
    assert (
        relative_error(
            fs.solve(problem, ROD).mean, fs.solve(replace(problem, end_time=20), ROD).mean
        )
        < 1e-7
    )


def test_steps_cannot_reach_it():
    with pytest.raises(fs.InputError, match="needs a level without steps"):
        fs.solve(fs.SPDE(end_time=INF), fs.Level(ROD, 8))


def bell(centre, width):
    return lambda x: np.exp(-((x[0] - centre) ** 2 + (x[1] - 0.4) ** 2) / width)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize(
    "terms",
    [
        {"noise": fs.Modes([bell(0.3, 0.02), bell(0.6, 0.02), bell(0.3, 0.02)])},
        {"noise": fs.Modes([1.0, lambda x: 30 * np.sin(50 * x[0])]), "noise_scale": 3.0},
        {"noise": fs.Modes([bell(0.5, 1e-3)]), "reaction": 15.0},
        {"noise": fs.Modes([bell(0.7, 0.01)]), "diffusion": lambda x: 1 + 1e3 * (x[0] > 0.5)},
    ],
    ids=["repeated", "fine and loud", "growth", "contrast"],
)
def test_few_modes_have_the_error_that_is_stated(terms, tol):
    problem, mesh = fs.SPDE(end_time=INF, **terms), fs.Rectangle((0, 0), (1, 1)).mesh(1 / 20)
    exact, field = (fs.solve(problem, mesh, m, tol=tol) for m in ("closed-form", "low-rank"))
    L = np.linalg.cholesky(Elements(mesh).mass())
    missed = np.linalg.eigvalsh(L.T @ (field.covariance() - exact.covariance()) @ L)
    assert field.method == "low-rank"
    assert np.abs(missed).sum() / np.sum((L.T @ exact.factor) ** 2) <= 1.01 * field.error + 1e-12
    assert field.error <= tol


@pytest.mark.parametrize("contrast", [1.0, 1e3])
def test_a_rough_mode_in_two_materials_takes_three_factorisations(contrast, monkeypatch):
    made, make = [], Solvers.__call__
    monkeypatch.setattr(Solvers, "__call__", lambda *given: made.append(1) or make(*given))
    problem = fs.SPDE(
        capacity=lambda x: np.where(x[0] < 0.5, 1.0, contrast),
        noise=fs.Modes([lambda x: (x[0] < 0.25) * (x[1] < 0.25)]),
        source=1.0,
        end_time=INF,
    )
    mesh = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 32)
    field = fs.solve(problem, mesh, "low-rank", tol=1e-7)
    assert len(made) == 3
    assert trace_norm_error(field, fs.solve(problem, mesh, "closed-form")) <= field.error <= 1e-7
