"""Periodic walls, and values inside the domain."""

import math
from dataclasses import replace

import numpy as np
import pytest
from two_materials import box, halves

import fem_spde as fs

SHEARED = [(0, 0), (1, 0), (1.3, 1), (0.3, 1)]
HEXAGON = [(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)) for k in range(6)]


@pytest.mark.parametrize("dim", [1, 2])
def test_a_fourier_mode_travels_at_second_order(dim):
    k, a, v = 2 * np.pi * np.ones(dim), 0.04 / dim, np.array([0.5, -0.2])[:dim]
    problem = fs.SPDE(
        diffusion=a,
        advection=-v,
        initial=lambda x: np.sin(k @ x[:dim]),
        noise=fs.Modes([lambda x: np.sin(k @ x[:dim]), lambda x: np.cos(k @ x[:dim])]),
        boundary=[fs.Periodic(shift) for shift in np.eye(dim)],
    )
    rate, errors = a * k @ k, []
    for h in 1 / 14, 1 / 28:
        field = fs.solve(problem, box(dim, h), "low-rank")
        mean = np.exp(-rate) * np.sin((field.mesh.points - v) @ k)
        variance = -np.expm1(-2 * rate) / (2 * rate)
        errors.append([np.abs(field.mean - mean).max(), np.abs(field.variance - variance).max()])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.3)


@pytest.mark.parametrize(
    ("domain", "shifts", "sizes"),
    [
        (fs.Polygon(SHEARED), [(1, 0), (0.3, 1)], (0.25, 0.2, 0.1)),
        (fs.Polygon(HEXAGON), [(1.5, 0.75**0.5), (0, 3**0.5), (-1.5, 0.75**0.5)], (0.5, 0.25, 0.2)),
        (
            fs.Polyhedron([(*corner, z) for corner in SHEARED for z in (0, 1)]),
            [(1, 0, 0), (0.3, 1, 0), (0, 0, 1)],
            (0.4, 0.27),
        ),
    ],
)
def test_our_domains_get_matching_meshes(domain, shifts, sizes):
    """With no wall left, the mean rises evenly."""
    problem = fs.SPDE(source=2.0, boundary=[fs.Periodic(shift) for shift in shifts])
    for h in sizes:
        np.testing.assert_allclose(fs.solve(problem, domain.mesh(h)).mean, 2.0)
    levels = fs.Hierarchy(domain, sizes[0], refinement=1.4)[:2]
    pair = fs.solve_pair(replace(problem, noise=fs.Modes([1.0])), *levels)
    np.testing.assert_allclose(pair.cross_covariance(), 1.0)


def test_a_value_at_one_end_holds_at_its_twin():
    mesh = box(1, 1 / 8)
    mesh = fs.Mesh(mesh.points, mesh.cells, [fs.Group("end", 1, 0, [[8]])])
    walls = [fs.Dirichlet(3.0, "end"), fs.Periodic(1)]
    with pytest.raises(fs.InputError, match="other conditions claim them all"):
        fs.solve(fs.SPDE(boundary=walls), mesh)
    corner = fs.Dirichlet(3.0, where=lambda x: (x[1] < 1e-6) & (x[0] > 0.5))
    walls = [fs.Neumann(), fs.Periodic((1, 0)), corner]
    field = fs.solve(fs.SPDE(boundary=walls, end_time=math.inf), box(2, 1 / 4))
    np.testing.assert_allclose(field.mean, 3.0)


def crooked():
    mesh = box(2, 1 / 4)
    points = mesh.points.copy()
    points[-2, 1] += 0.05
    return fs.Mesh(points, mesh.cells)


@pytest.mark.parametrize(
    ("walls", "mesh", "cause"),
    [
        ([fs.Periodic((1, 0))], crooked(), r"not periodic.*x = \[0.0, 0.625\] has no twin"),
        ([fs.Periodic((0.5, 0))], box(2, 1 / 4), r"spans \(1.0, 1.0\)"),
        ([fs.Periodic((1, 0, 1))], box(2, 1 / 4), "2 coordinates"),
        ([fs.Periodic((1, 0)), fs.Neumann(0, "left")], halves(box(2, 1 / 4)), "not its twin"),
        ([fs.Robin(1, 0, "joint")], halves(box(2, 1 / 4)), "Robin cannot hold"),
    ],
)
def test_a_mistake_is_named(walls, mesh, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(fs.SPDE(boundary=walls), mesh)


@pytest.mark.parametrize("steps", [None, 20])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_value_on_an_inner_face_splits_the_domain(dim, steps):
    walls = [fs.Neumann(), fs.Dirichlet(0, "left"), fs.Dirichlet(lambda x, t: min(t, 2), "joint")]
    problem = fs.SPDE(noise=fs.Modes([1.0]), boundary=walls, end_time=40.0)
    field = fs.solve(problem, fs.Level(halves(box(dim, 1 / 4)), steps))
    x = field.mesh.points[:, 0]
    np.testing.assert_allclose(field.mean, np.minimum(4 * x, 2), atol=1e-8)
    np.testing.assert_array_equal(field.variance > 0, (x != 0) & (x != 0.5))


def test_a_value_at_a_point_holds_and_mlmc_says_that_it_fades():
    mesh = box(2, 1 / 4)
    mesh = fs.Mesh(mesh.points, mesh.cells, [fs.Group("pin", 7, 0, [[12]])])
    problem = fs.SPDE(boundary=[fs.Dirichlet(1.0, where=7)])
    assert fs.solve(problem, mesh).mean[12] == 1.0
    with pytest.warns(fs.AccuracyWarning, match="less than a facet"):
        result = fs.mlmc(
            problem, fs.Hierarchy(mesh), fs.Integral(lambda u: u), rmse=0.05, max_levels=3
        )
    assert not result.converged
