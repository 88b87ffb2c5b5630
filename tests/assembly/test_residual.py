"""The residual's indicators against the true errors of problems with exact solutions.

The effectivity is the largest indicator over the largest error. The check of a level only uses the
indicators to choose cells and to size a trial error, so it must be of order one on all meshes: a
factor of 2 in h changes an error fourfold, and that is the band allowed here.
"""

import math

import numpy as np
import pytest
from problems import discretised
from scipy import special

import fem_spde as fs
from fem_spde.parallel.communicator import ALONE
from fem_spde.resolution.reference import Solution

pytestmark = pytest.mark.usefixtures("small_scans")
BOXES = {1: fs.Interval(0, 1), 2: fs.Rectangle((0, 0), (1, 1)), 3: fs.Box((0, 0, 0), (1, 1, 1))}
PI = np.pi


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def sines(x, dim):
    return np.prod(np.sin(PI * x[:dim]), axis=0)


def steady_source(dim):
    problem = fs.SPDE(source=lambda x: dim * PI**2 * sines(x, dim), end_time=math.inf)
    return problem, lambda x: sines(x, dim)


def cooling(dim):
    problem = fs.SPDE(diffusion=0.05, initial=lambda x: sines(x, dim))
    return problem, lambda x: math.exp(-0.05 * dim * PI**2) * sines(x, dim)


def cycling_source(dim):
    def source(x, t):
        return (5 * np.cos(5 * t) + dim * PI**2 * np.sin(5 * t)) * sines(x, dim)

    return fs.SPDE(source=source), lambda x: math.sin(5) * sines(x, dim)


def every_wall(dim):
    """X = exp(x + t), with a capacity, a flux at one end and a film at the other."""
    walls = [
        fs.Dirichlet(lambda x, t: np.exp(x[0] + t)),
        fs.Neumann(lambda x, t: -2 * np.exp(t) + 0 * x[0], left),
        fs.Robin(4.0, lambda x, t: 1.5 * np.exp(1 + t) + 0 * x[0], right),
    ]
    problem = fs.SPDE(
        capacity=2.0, diffusion=2.0, initial=lambda x: np.exp(x[0]), boundary=walls[dim == 1 :]
    )
    return problem, lambda x: np.exp(x[0] + 1)


def swift_flow(dim):
    """A flow along x carries sin 3x out through an insulated wall."""
    problem = fs.SPDE(
        diffusion=1e-7, advection=(-1.0, 0.0, 0.0)[:dim], source=lambda x: 3 * np.cos(3 * x[0]),
        boundary=[fs.Neumann(), fs.Dirichlet(0.0, left)], end_time=math.inf,
    )  # fmt: skip
    return problem, lambda x: np.sin(3 * x[0])


def varying_diffusion(dim):
    def source(x):
        slope = PI * np.cos(PI * x[0]) * sines(x[1:], dim - 1)
        return np.exp(x[0]) * (dim * PI**2 * sines(x, dim) - slope)

    problem = fs.SPDE(diffusion=lambda x: np.exp(x[0]), source=source, end_time=math.inf)
    return problem, lambda x: sines(x, dim)


def indicator_and_error(problem, exact, mesh, degree=1):
    solution = Solution.on(discretised(problem, fs.Level(mesh, degree=degree)), ALONE)
    element = solution.level.space.element
    weights = np.random.default_rng(1).dirichlet(np.ones(mesh.dim + 1), 30)
    points = np.einsum("qk,ckd->dcq", weights, mesh.points[mesh.cells])
    errors = solution.values[element.nodes(mesh.cells)] @ element.shapes(weights).T - exact(points)
    return solution.indicators.sizes.max(), np.abs(errors).max()


@pytest.mark.parametrize("dim", BOXES)
@pytest.mark.parametrize("case", [steady_source, cooling, cycling_source, every_wall, swift_flow])
def test_the_indicators_have_the_size_and_the_rate_of_the_error(case, dim):
    meshes = [BOXES[dim].mesh(h / (2 if dim < 3 else 1)) for h in (1 / 6, 1 / 12)]
    indicators, errors = np.transpose([indicator_and_error(*case(dim), mesh) for mesh in meshes])
    assert (indicators < 4 * errors).all()
    assert (errors < 4 * indicators).all()
    assert round(math.log2(indicators[0] / indicators[1])) == 2


@pytest.mark.parametrize("dim", BOXES)
@pytest.mark.parametrize(
    "case", [steady_source, cooling, cycling_source, every_wall, varying_diffusion]
)
def test_so_have_those_of_quadratic_elements(case, dim):
    meshes = [BOXES[dim].mesh(h / (2 if dim < 3 else 1)) for h in (1 / 4, 1 / 8)]
    indicators, errors = np.transpose([indicator_and_error(*case(dim), x, 2) for x in meshes])
    assert (indicators < 4 * errors).all()
    assert (errors < 4 * indicators).all()
    assert round(math.log2(indicators[0] / indicators[1])) == 3


def test_the_indicator_of_a_parabola_is_its_error():
    """With X″ = −8, the elements are exact at the vertices, and low by h² in the middle."""
    level = discretised(fs.SPDE(source=8.0, end_time=math.inf), fs.Level(BOXES[1].mesh(0.1)))
    assert Solution.on(level, ALONE).indicators.sizes == pytest.approx(0.01)


def test_a_linear_solution_has_no_residual():
    walls = [fs.Dirichlet(lambda x: x[0] + 2 * x[1]), fs.Neumann(1.0, right)]
    level = discretised(fs.SPDE(boundary=walls, end_time=math.inf), fs.Level(BOXES[2].mesh(0.2)))
    assert Solution.on(level, ALONE).indicators.sizes.max() < 1e-8


def test_a_skin_that_no_cell_resolves_is_seen_in_its_full_size_on_its_wall():
    a = 1e-8
    problem = fs.SPDE(diffusion=a, boundary=[fs.Neumann(), fs.Neumann(1.0, left)])
    solution = Solution.on(discretised(problem, fs.Level(BOXES[1].mesh(0.1))), ALONE)
    sizes = solution.indicators.sizes[np.argsort(solution.cells.centres[:, 0])]
    assert sizes[0] == pytest.approx(2 / math.sqrt(PI * a), rel=0.01)  # the half-space's rise
    assert sizes[1:].max() < sizes[0] / 100


def test_an_initial_spike_between_the_vertices_is_seen_while_it_lasts():
    def spike(x):
        return 1.0 * (abs(x[0] - 0.43) < 1e-3)

    for a in 1e-9, 1e-5:
        level = discretised(fs.SPDE(diffusion=a, initial=spike), fs.Level(BOXES[1].mesh(0.1)))
        height = special.erf(1e-3 / (2 * math.sqrt(a)))
        assert height / 4 < Solution.on(level, ALONE).indicators.sizes.max() < 4 * height
