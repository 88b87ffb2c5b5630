"""Each boundary condition against an analytic solution, in mean and variance.

If e is an eigenfunction with −a e'' = λ e under the homogeneous conditions, and u the steady state
under the given ones, then X = u + e Y with an Ornstein–Uhlenbeck process Y.
"""

from dataclasses import replace

import numpy as np
import pytest
from problems import SQUARE, relative_error
from scipy.optimize import brentq

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
A, T = 0.3, 0.7


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


ROBIN_WAVE = brentq(lambda k: A * k * np.cos(k) + 2 * np.sin(k), 2, 3.1)
CASES = {
    "dirichlet": (
        [fs.Dirichlet(1, left), fs.Dirichlet(3, right)],
        lambda x: 1 + 2 * x,
        np.sin,
        np.pi,
    ),
    "neumann": (
        [fs.Dirichlet(0, left), fs.Neumann(0.6, right)],
        lambda x: 2 * x,
        np.sin,
        np.pi / 2,
    ),
    "robin": (
        [fs.Dirichlet(0, left), fs.Robin(2, 2.3, right)],
        lambda x: 2 * x,
        np.sin,
        ROBIN_WAVE,
    ),
    "all flux": ([fs.Neumann(-0.3, left), fs.Neumann(0.3, right)], lambda x: x, np.cos, np.pi),
}
DOMAINS = {
    1: fs.Interval(0, 1),
    2: fs.Polygon([(0, 0), (1, 0), (1, 0.3), (0, 0.3)]),
    3: fs.Box((0, 0, 0), (1, 0.125, 0.125)),
}


def case(name, dim):
    conditions, steady, wave, k = CASES[name]
    problem = fs.SPDE(
        diffusion=A,
        initial=lambda x: steady(x[0]) + wave(k * x[0]),
        noise=fs.Modes([lambda x: wave(k * x[0])]),
        end_time=T,
        boundary=conditions + [fs.Neumann()] * (dim > 1),
    )
    rate = A * k**2

    def exact(x):
        e = wave(k * x)
        return steady(x) + np.exp(-rate * T) * e, e**2 * -np.expm1(-2 * rate * T) / (2 * rate)

    return problem, exact


def errors(name, dim):
    problem, exact = case(name, dim)
    fields = [fs.solve(problem, level) for level in fs.Hierarchy(DOMAINS[dim], 1 / 8, 16)[:3]]
    return np.array(
        [
            [
                np.sqrt(np.mean((value - reference) ** 2))
                for value, reference in zip(
                    (f.mean, f.variance), exact(f.mesh.points[:, 0]), strict=True
                )
            ]
            for f in fields
        ]
    )


@pytest.mark.parametrize("dim", DOMAINS)
@pytest.mark.parametrize("name", CASES)
def test_mean_and_variance_converge_at_second_order(name, dim):
    table = errors(name, dim)
    assert np.log2(table[0] / table[2]) / 2 == pytest.approx([2, 2], abs=0.15)
    assert table[2].max() < 2e-3


@pytest.mark.parametrize("method", ["recursion", "closed-form", "low-rank"])
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_an_insulated_domain_keeps_all_it_gets(method, solver):
    """A is singular, and the constant is a Brownian motion with drift."""
    problem = fs.SPDE(
        source=2.0, initial=1.0, noise=fs.Modes([3.0]), end_time=5.0, boundary=[fs.Neumann(0)]
    )
    field = fs.solve(problem, fs.Level(SQUARE.mesh(1 / 8), 10), method, solver)
    np.testing.assert_allclose(field.mean, 11, rtol=1e-8)
    np.testing.assert_allclose(field.variance, 45, rtol=1e-8)


@pytest.mark.parametrize("method", ["recursion", "closed-form", "low-rank"])
def test_data_that_depend_on_time(method):
    """X = (1 + x) t is linear in x and t, so the scheme has it exactly."""
    problem = fs.SPDE(
        diffusion=2.0,
        advection=(0.5, 0.2),
        source=lambda x, t: 1 + x[0] - 0.5 * t,
        boundary=[
            fs.Dirichlet(lambda x, t: (1 + x[0]) * t),
            fs.Neumann(lambda x, t: -2 * t, left),
            fs.Robin(lambda x: 1 + x[1], lambda x, t: 2 * t + 2 * t / (1 + x[1]), right),
        ],
    )
    field = fs.solve(problem, fs.Level(SQUARE.mesh(1 / 4), 5), method)
    np.testing.assert_allclose(field.mean, 1 + field.mesh.points[:, 0], rtol=1e-9)


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
@pytest.mark.parametrize("name", CASES)
def test_all_samplers_keep_the_conditions(name, sampler):
    problem, levels = case(name, 2)[0], fs.Hierarchy(DOMAINS[2], 1 / 4, 4)
    result = fs.mlmc(problem, levels, fs.SquaredNorm(), [4096, 1024], sampler=sampler, seed=2)
    exact = fs.solve(problem, levels[1]).expectation(fs.SquaredNorm())
    assert abs(result.estimate - exact) < 4 * result.standard_error


def test_what_no_condition_claims_is_zero():
    problem = fs.SPDE(source=1.0, boundary=[fs.Neumann(0, where=lambda x: x[0] > 0)])
    field = fs.solve(problem, fs.Level(SQUARE.mesh(1 / 4), 4))
    np.testing.assert_array_equal(field.mean == 0, field.mesh.points[:, 0] == 0)


def test_physical_groups_by_name_and_number():
    square = SQUARE.mesh(1 / 4)
    facets = square.boundary_facets[(square.points[square.boundary_facets, 0] == 1).all(axis=1)]
    groups = [fs.Group("Küste", 7, 1, facets[:, ::-1]), fs.Group("sea", 7, 2, square.cells)]
    level = fs.Level(fs.Mesh(square.points, square.cells, groups), 4)
    problem = fs.SPDE(boundary=[fs.Dirichlet(), fs.Robin(2, 1, right)])
    expected = fs.solve(problem, level).mean
    for where in "Küste", 7:
        mean = fs.solve(
            replace(problem, boundary=[fs.Dirichlet(), fs.Robin(2, 1, where)]), level
        ).mean
        assert relative_error(mean, expected) < 1e-12
    with pytest.raises(fs.InputError, match=r"'sea' is a group of surfaces.*Küste"):
        fs.solve(replace(problem, boundary=[fs.Neumann(0, "sea")]), level)
