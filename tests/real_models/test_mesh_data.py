"""Data on another mesh."""

import numpy as np
import pytest
from problems import relative_error
from two_materials import box

import fem_spde as fs

GRID = box(2, 1 / 3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_values_at_vertices_are_interpolated(dim):
    grid, mesh = box(dim, 1 / 3), box(dim, 1 / 4)
    given = fs.SPDE(source=lambda x: 1 + x[0], advection=lambda x: x[:dim])
    data = fs.SPDE(
        source=fs.MeshData(grid, 1 + grid.points[:, 0]), advection=fs.MeshData(grid, grid.points)
    )
    assert relative_error(fs.solve(data, mesh).mean, fs.solve(given, mesh).mean) < 1e-12


def test_values_on_cells_keep_their_integral():
    values = np.random.default_rng(0).random(len(GRID.cells))
    problem = fs.SPDE(source=fs.MeshData(GRID, values), boundary=[fs.Neumann()])
    heat = fs.solve(problem, box(2, 1 / 4)).expectation(fs.Integral(lambda u: u))
    assert heat == pytest.approx(values @ GRID.volumes, rel=1e-4)


def test_a_gap_matters_only_inside_the_domain():
    values = np.ma.masked_where(GRID.points[:, 1] > 0.9, np.ones(len(GRID.points)))
    problem = fs.SPDE(initial=fs.MeshData(GRID, values), boundary=[fs.Neumann()])
    np.testing.assert_allclose(fs.solve(problem, box(2, 1 / 4, height=0.6)).mean, 1.0)
    with pytest.raises(fs.InputError, match=r"initial.*masked value at x ="):
        fs.solve(problem, box(2, 1 / 4))


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: fs.MeshData(box(2, 0.5, height=0.99), np.ones(9)), "source.*does not cover"),
        (lambda: fs.MeshData(box(1, 0.5), np.ones(3)), "source.*1D mesh"),
        (lambda: fs.MeshData(GRID, GRID.points), "source must be a scalar"),
        (lambda: fs.MeshData(GRID, np.ones(5)), "vertices or the cells"),
        (lambda: fs.MeshData(box(2, 1 / 3, height=2 / 3), np.ones(12)), "give at="),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(fs.SPDE(source=mistake()), box(2, 1 / 4))
