import pickle

import numpy as np
import pytest
from scipy.spatial import Delaunay

from fem_spde.errors import InputError
from fem_spde.geometry.domains import Box, Interval, Rectangle
from fem_spde.geometry.groups import Group
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.simplices import row_keys

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)
HALVES = np.array([(0, 1, 2), (0, 2, 3)])
CUBES = {1: Interval(0, 1), 2: Rectangle((0, 0), (1, 1)), 3: Box((0, 0, 0), (1, 1, 1))}
PLACEMENTS = [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e7)]


def side_by_side(a, b, shift):
    return np.vstack([a.points, b.points + shift]), np.vstack([a.cells, b.cells + len(a.points)])


def test_a_mesh_is_an_immutable_copy_also_after_pickling():
    points = SQUARE.copy()
    mesh = Mesh(points, HALVES, [Group("bottom", 7, 1, [(0, 1)])])
    points += 1
    copy = pickle.loads(pickle.dumps(mesh))
    assert len({mesh, copy}) == 2
    for each in mesh, copy:
        assert repr(each) == "Mesh(2D, 4 vertices, 2 cells)"
        np.testing.assert_array_equal(each.points, SQUARE)
        arrays = each.points, each.cells, each.volumes, each.boundary_facets
        assert not any(array.flags.writeable for array in (*arrays, each.groups[0].simplices))
        with pytest.raises(AttributeError):
            each.points = points


def test_unused_points_and_constant_coordinates_are_dropped():
    points = np.column_stack([np.insert(SQUARE, 1, (9, 9), axis=0), [5, -1, 5, 5, 5]])
    mesh = Mesh(points, [(0, 2, 3), (0, 4, 3)], [Group("", 1, 1, [(0, 1), (3, 4)])])
    np.testing.assert_array_equal(mesh.points, SQUARE)
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 3, 2]]
    assert mesh.groups[0].simplices.tolist() == [[2, 3]]
    assert sorted(mesh.boundary_facets.tolist()) == [[0, 1], [0, 3], [1, 2], [2, 3]]
    assert mesh.volumes.tolist() == [0.5, 0.5]


def test_points_on_a_line_need_no_second_axis():
    mesh = Mesh([0, 3, 1], [(1, 2), (0, 2)])
    assert (mesh.dim, mesh.measure, mesh.boundary_facets.tolist()) == (1, 3, [[0], [1]])


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, HALVES + 1, "refers to point 4"),
        (SQUARE, HALVES - 1, "refers to point -1"),
        (SQUARE, HALVES / 2, "whole numbers"),
        (SQUARE, [0, 1, 2], "cells must have shape"),
        (SQUARE, np.empty((0, 3)), "empty"),
        (SQUARE, [(0, 1, 2, 3)], "points are 2D"),
        (SQUARE, [(0, 1), (1, 2)], "curve"),
        (SQUARE.T, [(0, 1)], "points must have shape"),
        (SQUARE * np.nan, HALVES, "finite"),
        (SQUARE * 1j, HALVES, "real"),
        ([(0, 0), (1,), (0, 1)], [(0, 1, 2)], "rows of one length"),
        (np.column_stack([SQUARE, [0, 0, 1e-3, 0]]), HALVES, "curved surface"),
        (SQUARE, [(0, 1, 1)], "zero volume"),
        ([(0.1, 0.1), (0.2, 0.3), (0.3, 0.5)], [(0, 1, 2)], "zero volume"),
        (SQUARE, [(0, 1, 2), (2, 1, 0)], "overlap"),
        (SQUARE, [(0, 1, 2), (0, 1, 3)], "overlap"),
        ([0, 1, 2], [(0, 2), (1, 2)], "overlap"),
    ],
)
def test_refusals(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        Mesh(points, cells)


@pytest.mark.parametrize("dim", CUBES)
@pytest.mark.parametrize(("scale", "offset"), PLACEMENTS)
class TestAnywhere:
    def test_a_convex_mesh_with_inverted_cells_passes(self, dim, scale, offset, warns_exactly):
        rng = np.random.default_rng(1)
        grid = CUBES[dim].mesh(0.25)
        rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        with warns_exactly():
            mesh = Mesh(grid.points @ rotation * scale + offset, rng.permuted(grid.cells, axis=1))
        assert mesh.measure == pytest.approx(scale**dim, rel=1e-7)

    @pytest.mark.parametrize(("size", "shift"), [(1, 0), (1, 0.99), (0.01, 0.4)])
    def test_overlap_without_a_shared_vertex(self, dim, scale, offset, size, shift):
        grid = CUBES[dim].mesh(0.25)
        points, cells = side_by_side(grid, Mesh(grid.points * size, grid.cells), shift)
        with pytest.raises(InputError, match="overlap"):
            Mesh(points * scale + offset, cells)

    @pytest.mark.parametrize("h", [0.5, 0.34])
    def test_parts_that_touch_without_sharing_nodes(self, dim, scale, offset, h, warns_exactly):
        points, cells = side_by_side(CUBES[dim].mesh(0.5), CUBES[dim].mesh(h), np.eye(dim)[0])
        with warns_exactly("coincident"):
            Mesh(points * scale + offset, cells)

    def test_a_hole(self, dim, scale, offset, warns_exactly):
        grid = CUBES[dim].mesh(0.2)
        solid = np.abs(grid.points[grid.cells].mean(axis=1) - 0.5).max(axis=1) > 0.1
        with warns_exactly():
            Mesh(grid.points * scale + offset, grid.cells[solid])


def test_a_hanging_node(warns_exactly):
    with warns_exactly("hanging"):
        Mesh([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)])


def test_a_fan_that_winds_twice_overlaps():
    angles = np.arange(7) * 4 * np.pi / 7
    points = [*np.column_stack([np.cos(angles), np.sin(angles)]), (0, 0)]
    with pytest.raises(InputError, match="overlap"):
        Mesh(points, [(7, k, (k + 1) % 7) for k in range(7)])


def test_a_thin_plate_in_the_shape_of_an_l_passes(warns_exactly):
    grid = Box((0, 0, 0), (2, 2, 0.01)).mesh(1)
    kept = grid.points[grid.cells].mean(axis=1)[:, :2].min(axis=1) < 1
    with warns_exactly():
        Mesh(grid.points, grid.cells[kept])


@pytest.mark.parametrize("dim", [2, 3])
def test_slivers_of_a_random_delaunay_mesh_pass(dim, warns_exactly):
    points = np.random.default_rng(2).random((500, dim))
    with warns_exactly():
        Mesh(points, Delaunay(points).simplices)


def test_row_keys_do_not_overflow():
    rows = np.random.default_rng(3).choice([0, 1, 2**31, 2**32 - 1], size=(300, 4))
    expected = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    np.testing.assert_array_equal(np.unique(row_keys(rows), return_inverse=True)[1], expected)
