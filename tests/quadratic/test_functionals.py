"""The functionals take the quadratic function itself, and not only its nodes."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import optimize, special

import fem_spde as fs

BOXES = {1: fs.Interval(0, 1), 2: fs.Rectangle((0, 0), (1, 1)), 3: fs.Box((0, 0, 0), (1, 1, 1))}
CENTRE = np.array([0.41, 0.63, 0.37])


def nodes(dim, h):
    return fs.solve(fs.SPDE(), fs.Level(BOXES[dim].mesh(h), degree=2)).mesh


def dome(mesh, centre=CENTRE):
    return 1 - ((mesh.points - centre[: mesh.dim]) ** 2).sum(axis=1)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("unit", [1.0, 1e-150])
def test_the_maximum_of_a_dome_is_found_inside_and_on_each_kind_of_face(dim, unit):
    mesh = nodes(dim, 1 / 2)
    centres = [CENTRE + np.pad(shift, (0, 3 - dim)) for shift in product([0, 1], repeat=dim)]
    values = unit * np.array([dome(mesh, centre) for centre in centres])
    exact = [unit * (1 - ((x - x.clip(0, 1)) ** 2).sum()) for x in centres]
    assert fs.Maximum()(values, mesh) == pytest.approx(exact, rel=1e-12, abs=0)
    assert -fs.Minimum()(-values, mesh) == pytest.approx(exact, rel=1e-12, abs=0)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_maximum_of_random_values_is_that_of_a_fine_grid(dim):
    mesh, count = nodes(dim, 1 / 2), {1: 2001, 2: 161, 3: 41}[dim]
    values = np.random.default_rng(dim).standard_normal((20, len(mesh.points)))
    grid = np.array(list(product(np.linspace(0, 1, count), repeat=dim)))
    weights = fs.GaussianField(mesh, values[0], values.T).at(grid)._weights
    on_grid, found = (weights @ values.T).max(axis=0), fs.Maximum()(values, mesh)
    # A second derivative is at most 16 max|u| / h² in each pair of directions.
    allowed = 64 * np.abs(values).max() * (dim / (count - 1) / 2) ** 2
    assert (found >= on_grid - 1e-12).all()
    assert (found <= on_grid + allowed).all()
    assert (found > values.max(axis=1) + 1e-3).any()


@pytest.mark.parametrize(
    ("where", "exact"),
    [
        (lambda x: x[0] > 0.5, 1 - 0.09**2),
        (lambda x: x[0] < 1e-9, 1 - 0.41**2),
        (lambda x: x[0] + x[1] < 0.8, 1 - 0.24**2 / 2),
    ],
)
def test_the_maximum_of_a_part_lies_on_its_edge(where, exact):
    mesh = nodes(2, 1 / 4)
    assert fs.Maximum(where)(dome(mesh)[None], mesh) == pytest.approx([exact], abs=1e-6)


@pytest.mark.parametrize(("dim", "exact"), [(1, 0.6), (2, 0.09 * np.pi), (3, 0.036 * np.pi)])
def test_the_area_above_a_threshold_is_far_closer_than_that_between_the_nodes(dim, exact):
    mesh = nodes(dim, 1 / 6)
    area, values = fs.ExceedanceArea(0.91), dome(mesh)[None]
    linear = area(values, fs.Mesh(mesh.points, mesh.cells))[0]
    assert abs(area(values, mesh)[0] - exact) < abs(linear - exact) / 20


def test_expectations_use_the_quadratic_covariance():
    mesh = nodes(2, 1 / 2)
    x, y = mesh.points.T
    field = fs.GaussianField(mesh, x * y, (x**2)[:, None])
    assert field.expectation(fs.Integral(np.square)) == pytest.approx(1 / 9 + 1 / 5)
    assert field.expectation(fs.SquaredNorm(lambda x: x[0] < 0.5)) == pytest.approx(
        1 / 72 + 1 / 160
    )
    assert field.expectation(fs.Average(lambda x: x[0] > 1 - 1e-9)) == pytest.approx(1 / 2)


@pytest.mark.parametrize("where", [None, lambda x: x[0] < 0.8])
@pytest.mark.parametrize("below", [False, True])
def test_a_rare_peak_between_the_nodes_has_its_exact_probability(where, below):
    """X stays a mean plus ξ times one mode. Its maximum passes a limit at one value of ξ."""

    def mean(x):
        return 3 * x[0] * (1 - x[0]) + x[0]

    def mode(x):
        return 1 - (x[0] - 0.2) ** 2

    problem = fs.SPDE(
        diffusion=1e-12, initial=mean, initial_covariance=fs.Modes([mode]), boundary=[fs.Neumann(0)]
    )
    limit, x = -1.5 if below else 6.0, np.linspace(0, 0.8 if where else 1, 100_001)[None]
    root = optimize.brentq(lambda xi: (mean(x) + xi * mode(x)).max() - limit, -20, 20)
    event = fs.Exceeds(limit, fs.Maximum(where), below=below)
    found = fs.mc(problem, fs.Level(BOXES[1].mesh(1 / 2), degree=2), event, 4096, seed=1)
    exact = special.ndtr(-abs(root))
    assert found.standard_error < 0.02 * exact
    assert abs(found.estimate - exact) < 4 * found.standard_error + 1e-6 * exact


def test_importance_sampling_agrees_with_counting_at_several_times():
    problem = fs.SPDE(diffusion=0.05, source=1.0, noise=fs.Matern(1, 0.5, 2.5))
    level, peak = fs.Level(BOXES[2].mesh(1 / 2), degree=2), fs.OverTime(fs.Maximum(), [0.5, 1.0])
    found = fs.mc(problem, level, fs.Exceeds(2.2, peak), 4000, seed=1)
    history = fs.solve_history(problem, level, [0.5, 1.0])
    samples = history.sample(count := 100_000, seed=2)
    share, of_nodes = (
        (peak(samples, history.mesh) > 2.2).mean(),
        (samples.max(axis=(1, 2)) > 2.2).mean(),
    )
    error = math.hypot(found.standard_error, math.sqrt(share / count))
    assert abs(found.estimate - share) < 4 * error < (share - of_nodes) / 2
