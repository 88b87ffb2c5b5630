import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from fem_spde.errors import InputError
from fem_spde.geometry.domains import Box, Interval, Rectangle
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.search.finder import CellFinder
from fem_spde.geometry.search.locate import contains, interpolation_matrix

GRID = Rectangle((0, 0), (1, 1)).mesh(0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_agrees_with_scipy(dim):
    rng = np.random.default_rng(1)
    delaunay = Delaunay(rng.random((300, dim)))
    mesh = Mesh(delaunay.points, delaunay.simplices)
    values, points = rng.normal(size=300), rng.uniform(-0.1, 1.1, (2000, dim))
    expected = LinearNDInterpolator(delaunay, values)(points)
    inside = contains(mesh, points)
    np.testing.assert_array_equal(inside, np.isfinite(expected))
    result = interpolation_matrix(mesh, points) @ values
    np.testing.assert_allclose(result[inside], expected[inside], atol=1e-11)


def test_one_dimension_is_numpy_interp_also_outside():
    rng = np.random.default_rng(2)
    mesh = Interval(0, 1).mesh(0.1)
    values, x = rng.normal(size=11), rng.uniform(-1, 2, 100)
    result = interpolation_matrix(mesh, x[:, None]) @ values
    np.testing.assert_allclose(result, np.interp(x, mesh.points[:, 0], values), atol=1e-14)


def test_points_outside_move_to_the_boundary_nearby():
    points = np.random.default_rng(3).uniform(-0.03, 1.03, (3000, 2))
    matrix = interpolation_matrix(GRID, points)
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix @ np.ones(len(GRID.points)), 1)
    moves = np.linalg.norm(matrix @ GRID.points - points, axis=1)
    assert (moves <= 2 * np.linalg.norm(points.clip(0, 1) - points, axis=1) + 1e-15).all()


def test_a_strongly_graded_mesh():
    mesh = Mesh(GRID.points**8, GRID.cells)
    points = np.random.default_rng(4).random((2000, 2)) ** 8
    assert contains(mesh, points).all()
    assert not contains(mesh, [(-1e-15, 1e-15), (1 + 1e-9, 0.5)]).any()
    result = interpolation_matrix(mesh, points) @ mesh.points
    np.testing.assert_allclose(result, points, rtol=1e-9, atol=1e-24)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_rounded_points_of_a_slanted_boundary_are_inside(offset):
    corners = np.array([(0.1, 0.2), (1.3, 0.7), (0.4, 1.9)])
    mesh = Mesh(corners + offset, [(0, 1, 2)])
    edge = np.linspace(corners[1], corners[2], 101) + offset
    assert contains(mesh, edge).all()
    assert not contains(mesh, edge + 1e-6).any()


def test_shapes():
    assert interpolation_matrix(GRID, np.empty((0, 2))).shape == (0, len(GRID.points))
    with pytest.raises(InputError, match=r"shape \(k, 2\)"):
        contains(GRID, [(0, 0, 0)])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_walk_finds_each_point_of_a_graded_mesh_with_holes(dim):
    rng = np.random.default_rng(dim)
    grid = (Interval(0, 1), Rectangle((0, 0), (1, 1)), Box((0, 0, 0), (1, 1, 1)))[dim - 1].mesh(0.1)
    points, is_kept = grid.points**4, rng.random(len(grid.cells)) < 0.7
    owners = rng.integers(len(grid.cells), size=5000)
    weights = rng.dirichlet(np.ones(dim + 1), len(owners))
    x = np.einsum("nk,nkd->dn", weights, points[grid.cells[owners]])
    finder = CellFinder(points, grid.cells[is_kept])
    cells, outside = finder(x)
    inside = is_kept[owners]
    np.testing.assert_array_equal(outside, np.flatnonzero(~inside))
    np.testing.assert_array_equal(np.flatnonzero(is_kept)[cells][inside], owners[inside])
    np.testing.assert_allclose(finder.weights(cells, x).T[inside], weights[inside], atol=1e-10)
