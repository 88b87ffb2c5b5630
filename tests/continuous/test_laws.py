"""Levels without steps against the moment equations, integrated by other means."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from moment_equations import moments
from polynomial_models import KINDS, model
from problems import relative_error, unstructured_pair
from scipy import special

import fem_spde as fs

METHODS = [("closed-form", "auto"), ("low-rank", "direct"), ("low-rank", "multigrid")]


@cache
def reference(dim, kind):
    return moments(unstructured_pair(dim), **model(dim, kind)[0], is_steady=kind != "full")


def assert_matches(pair, mean, sigma, tol):
    n = len(pair.coarse.mean)
    assert relative_error(np.append(pair.coarse.mean, pair.fine.mean), mean) < tol
    assert relative_error(pair.coarse.covariance(), sigma[:n, :n]) < tol
    assert relative_error(pair.fine.covariance(), sigma[n:, n:]) < tol
    assert relative_error(pair.cross_covariance(), sigma[:n, n:]) < max(tol, pair.fine.error**0.5)


@pytest.mark.parametrize(
    ("dim", "kind", "method", "solver"),
    [(1, kind, *method) for kind in KINDS[:-1] for method in METHODS[:2]]
    + [(2, kind, *method) for kind in KINDS[:3] for method in METHODS]
    + [(2, "forced", *METHODS[1]), (3, "advection", *METHODS[0])],
)
def test_constant_operators_are_exact(dim, kind, method, solver):
    tol = 1e-10 if method == "low-rank" and kind != "forced" else 2e-8
    pair = fs.solve_pair(
        model(dim, kind)[1], *unstructured_pair(dim), "pathwise", method, solver, tol
    )
    assert_matches(pair, *reference(dim, kind), 1e-7)


@pytest.mark.parametrize(("method", "solver"), METHODS[:2])
@pytest.mark.parametrize(("dim", "tol"), [(1, 1e-6), (2, 1e-3), (2, 1e-6)])
def test_a_drift_that_changes_is_followed_to_tol(dim, method, solver, tol):
    field = fs.solve(model(dim, "full")[1], unstructured_pair(dim)[1], method, solver, tol)
    mean, sigma = reference(dim, "full")
    n = len(field.mean)
    assert relative_error(field.mean, mean[-n:]) < tol
    assert relative_error(field.covariance(), sigma[-n:, -n:]) < 10 * tol
    assert field.error <= tol


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
def test_a_pair_under_a_drift_that_changes(method):
    pair = fs.solve_pair(model(2, "full")[1], *unstructured_pair(2), method=method, tol=1e-7)
    assert_matches(pair, *reference(2, "full"), 1e-6)


def pulse(t):
    return 30.0 * (0.41 < t < 0.413)


SWITCHED = {
    "d": lambda x, t: pulse(t) * x[0],
    "g": lambda t: 1 + pulse(t),
    "c": lambda x, t: -3 * pulse(t) * x[0],
    "b": lambda x, t: [pulse(t) / 10 + 0 * x[0]],
}


@pytest.mark.parametrize("letter", SWITCHED)
def test_a_short_pulse_is_not_missed(letter):
    (data, problem), mesh = model(1, "heat"), unstructured_pair(1)[1]
    name = {"d": "source", "g": "noise_scale", "c": "reaction", "b": "advection"}[letter]
    field = fs.solve(replace(problem, **{name: SWITCHED[letter]}), mesh)
    mean, sigma = moments([mesh], **data | {letter: SWITCHED[letter]}, switches=(0.41, 0.413))
    assert relative_error(field.mean, mean) < 1e-7
    assert relative_error(field.covariance(), sigma) < 1e-6


@pytest.mark.parametrize(("dim", "kind"), [(1, "advection"), (1, "full"), (2, "heat")])
def test_wall_values_that_change(dim, kind):
    (data, problem), mesh = model(dim, kind), unstructured_pair(dim)[1]
    wall = lambda x, t: np.cos(9 * t + x[0]), lambda x, t: -9 * np.sin(9 * t + x[0])
    field = fs.solve(replace(problem, boundary=[fs.Dirichlet(wall[0])]), mesh)
    mean, _ = moments([mesh], **data, wall=wall, is_steady=kind != "full")
    assert relative_error(field.mean, mean) < 1e-7


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
def test_an_insulated_body_keeps_all_heat_of_a_cycle_and_a_moving_source(method):
    problem = fs.SPDE(
        diffusion=0.01,
        source=lambda x, t: 1 + np.cos(2 * np.pi * (x[0] - 3 * t)),
        noise=fs.Modes([1.0]),
        noise_scale=lambda t: np.sin(40 * np.pi * t),
        boundary=[fs.Neumann(lambda x, t: 1 - np.cos(64 * np.pi * t))],
    )
    field = fs.solve(problem, fs.Interval(0, 1).mesh(1 / 500), method)
    assert field.expectation(fs.Integral(lambda u: u)) == pytest.approx(3, rel=1e-7)
    assert field.variance == pytest.approx(0.5, rel=1e-7)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
@pytest.mark.parametrize("c", [0.0, 12.0, -300.0])
@pytest.mark.parametrize("flow", [None, (0.3, 0.1)])
def test_a_singular_or_growing_drift(flow, c, method):
    walls, noise = [fs.Neumann()], fs.Modes([1.0])
    problem = fs.SPDE(advection=flow, reaction=c, source=1.0, noise=noise, boundary=walls)
    field = fs.solve(problem, fs.Rectangle((0, 0), (1, 1)).mesh(1 / 22), method)
    assert field.mean == pytest.approx(special.exprel(c), rel=1e-7)
    assert field.variance == pytest.approx(special.exprel(2 * c), rel=1e-7)


def test_eulers_laws_converge_to_it_at_first_order():
    problem, mesh = model(1, "full")[1], unstructured_pair(1)[0]
    exact = fs.solve(problem, mesh)
    fields = [fs.solve(problem, fs.Level(mesh, steps)) for steps in (400, 800)]
    for part in (lambda field: field.mean), fs.GaussianField.covariance:
        coarse, fine = (relative_error(part(field), part(exact)) for field in fields)
        assert coarse / fine == pytest.approx(2, abs=0.1)


def test_white_noise_has_the_variance_of_its_sine_series():
    fields = [
        fs.solve(fs.SPDE(noise=fs.WhiteNoise()), fs.Interval(0, 1).mesh(h)) for h in (0.01, 0.005)
    ]
    coarse, fine = (field.expectation(fs.SquaredNorm()) for field in fields)
    assert 2 * fine - coarse == pytest.approx(1 / 12, abs=1e-5)


def test_data_that_cannot_be_followed_is_named(monkeypatch):
    monkeypatch.setattr("fem_spde.linalg.following._LAST_RESORT_CELLS", 64)
    problem = fs.SPDE(source=lambda x, t: np.sign(np.sin(1e8 * t)))
    with pytest.warns(fs.AccuracyWarning, match="source changes too often"):
        fs.solve(problem, fs.Interval(0, 1).mesh(0.25))
