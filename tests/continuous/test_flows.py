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
