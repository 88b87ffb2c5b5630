"""A steady flow takes about as small a Krylov space as none, for the mean and for the law."""

import math

import numpy as np
import pytest
from brute_force import trace_norm_error
from hard_problems import spot
from problems import relative_error

import fem_spde as fs
from fem_spde.linalg import responses
from fem_spde.linalg.krylov import KrylovSpace
from fem_spde.sampling.paths.graded import GradedPaths

MESH = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 22)
HILL = spot((0.4, 0.6), 0.1)
DATA = {
    "source": {"source": HILL, "noise": fs.Modes([HILL])},
    "stationary": {"source": HILL, "noise": fs.Modes([HILL]), "end_time": math.inf},
    "growth": {"source": 1.0, "reaction": 15.0, "noise": fs.Modes([1.0]), "end_time": math.inf},
    "start": {"initial": HILL, "initial_covariance": fs.Modes([HILL]), "end_time": 0.01},
    "periodic": {"source": HILL, "noise": fs.Modes([HILL]), "boundary": [fs.Periodic((1, 0))]},
    "cycle": {"boundary": [fs.Dirichlet(lambda x, t: np.sin(30 * t))], "noise": fs.Modes([1.0])},
}


@pytest.fixture
def spaces(monkeypatch):
    """Each Krylov space that is made."""
    made, start = [], KrylovSpace.__init__
    monkeypatch.setattr(
        KrylovSpace, "__init__", lambda self, *given: made.append(self) or start(self, *given)
    )
    return made


@pytest.mark.parametrize("speed", [3.5, 40.0])
@pytest.mark.parametrize("name", DATA)
def test_a_small_space_gives_the_dense_law(name, speed, spaces):
    problem = fs.SPDE(advection=(-speed, 0.0), **DATA[name])
    field, exact = (fs.solve(problem, MESH, method) for method in ("low-rank", "closed-form"))
    assert max(map(len, spaces)) < len(MESH.points) / 4
    assert relative_error(field.mean, exact.mean) < 1e-8
    assert trace_norm_error(field, exact) <= min(3 * field.error + 1e-9, 1e-8)


def test_a_small_space_gives_the_mean_of_eulers_steps(spaces):
    problem, level = fs.SPDE(advection=(-3.5, 0.0), source=HILL, initial=1.0), fs.Level(MESH, 500)
    field, exact = (fs.solve(problem, level, method) for method in ("low-rank", "recursion"))
    assert 0 < max(map(len, spaces)) < len(MESH.points) / 4
    assert relative_error(field.mean, exact.mean) < 1e-8


def test_equal_intervals_share_their_matrices(monkeypatch):
    lengths, gramian = [], responses.gramian
    monkeypatch.setattr(responses, "gramian", lambda *a: lengths.append(a[-1]) or gramian(*a))
    problem, mesh = fs.SPDE(advection=(1.0,), source=1.0), fs.Interval(0, 1).mesh(1 / 50)
    history = fs.solve_history(problem, mesh, np.arange(1, 201) / 200)
    assert len(lengths) == 1
    assert history.mean[-1] == pytest.approx(fs.solve(problem, mesh).mean, abs=1e-10)


def test_paths_take_a_fast_flow_in_fewer_steps_and_keep_its_waves(monkeypatch):
    steps, advance = [], GradedPaths.advance
    monkeypatch.setattr(
        GradedPaths, "advance", lambda s, x, j, *a: steps.append(j) or advance(s, x, j, *a)
    )
    waves = fs.Modes([lambda x: np.sin(2 * np.pi * x[0]), spot(0.3, 0.05)])
    problem = fs.SPDE(diffusion=0.01, advection=-2.0, noise=waves, boundary=[fs.Periodic(1.0)])
    mesh, times, count = fs.Interval(0, 1).mesh(1 / 128), [0.3, 1.0], 8000
    found = fs.sample_paths(problem, mesh, count, seed=1, times=times, tol=1e-2).values
    exact = fs.solve_history(problem, mesh, times)
    implicit = max(steps)
    monkeypatch.setattr("fem_spde.sampling.paths.graded._MOST_EXPLICIT", math.inf)
    fs.sample_paths(problem, mesh, 1, seed=1, times=times, tol=1e-2)
    assert implicit < max(steps) / 1.5
    for i, j in (0, 0), (1, 1), (0, 1):
        products, expected = found[:, i] * found[:, j], np.diag(exact.cross_covariance(i, j))
        allowed = 4 * products.std(axis=0) / count**0.5 + 1e-2 * exact.std[i] * exact.std[j]
        assert (np.abs(products.mean(axis=0) - expected) < allowed).all()


@pytest.mark.parametrize("steps", [None, 64])
def test_a_problem_without_noise_takes_no_dense_matrices(steps, monkeypatch):
    monkeypatch.setattr("fem_spde.moments.closed_form.solve", None)
    field = fs.solve(
        fs.SPDE(source=8.0, end_time=100), fs.Level(fs.Interval(0, 1).mesh(1e-3), steps)
    )
    assert field.mean[500] == pytest.approx(1.0, abs=1e-8)


def test_a_mean_that_has_decayed_since_its_source_stopped_keeps_a_small_space(spaces):
    problem = fs.SPDE(source=lambda x, t: HILL(x) * (t < 0.1), end_time=2.0)
    found = fs.solve(problem, MESH, "low-rank").mean
    assert max(map(len, spaces)) < 60
    assert found == pytest.approx(fs.solve(problem, MESH, "closed-form").mean, abs=1e-15)
