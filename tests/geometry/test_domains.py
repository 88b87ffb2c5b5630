from itertools import product

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fem_spde.errors import InputError, LimitError
from fem_spde.geometry.domains import Box, Interval, Polygon, Polyhedron, Rectangle
from fem_spde.geometry.levels import Hierarchy
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.simplices import diameters

PENTAGON = np.array([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
CUBE = np.array(list(product((0, 1), repeat=3)))
PLACEMENTS = [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6)]


@pytest.mark.parametrize(
    ("domain", "h", "vertices"),
    [
        (Interval(0, 1), 0.1, 11),
        (Interval(0, 1), 1 / 49, 50),
        (Interval(0, 1), 5, 2),
        (Rectangle((0, 0), (1, 1)), 0.3, 25),
        (Box((0, 0, 0), (1, 1, 1)), 1 / 3, 64),
    ],
)
def test_grids_tile_their_domain(domain, h, vertices, assert_fills_unit_cube, warns_exactly):
    mesh = domain.mesh(h)
    assert len(mesh.points) == vertices
    with warns_exactly():
        assert_fills_unit_cube(Mesh(mesh.points, mesh.cells))


def test_each_side_of_a_grid_has_its_own_count_despite_rounding():
    mesh = Rectangle((0.1, 1e7), (0.4, 1e7 + 0.7)).mesh(0.1)
    assert [len(np.unique(axis)) - 1 for axis in mesh.points.T] == [3, 7]


@pytest.mark.parametrize(("scale", "offset"), PLACEMENTS)
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 3, 2, 1, 0], [0, 1, 2, 2, 3, 4, 0]])
def test_polygon(order, scale, offset, warns_exactly):
    with warns_exactly():
        mesh = Polygon(PENTAGON[order] * scale + offset).mesh(0.1 * scale)
        Mesh(mesh.points, mesh.cells)
    assert mesh.measure == pytest.approx(ConvexHull(PENTAGON).volume * scale**2, rel=1e-9)
    assert 0.09 < np.median(diameters(mesh.points[mesh.cells])) / scale < 0.11


def test_a_polygon_that_is_not_convex_is_meshed_without_a_warning(warns_exactly):
    with warns_exactly():
        domain = Polygon([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
        assert [domain.mesh(h).measure for h in (9, 0.5, 0.25)] == pytest.approx([3, 3, 3])


@pytest.mark.parametrize(("scale", "offset"), PLACEMENTS)
def test_polyhedron_ignores_points_on_its_edges_and_faces_and_inside(scale, offset, warns_exactly):
    lattice = Rotation.from_rotvec([1, 2, 3]).apply(list(product((0, 0.3, 1), repeat=3)))
    with warns_exactly():
        mesh = Polyhedron(lattice * scale + offset).mesh(0.4 * scale)
        Mesh(mesh.points, mesh.cells)
    assert mesh.measure == pytest.approx(scale**3, rel=1e-8)
    assert mesh.volumes.min() > 0.05 * mesh.volumes.mean()


def test_polyhedron_is_the_convex_hull():
    points = np.random.default_rng(1).normal(size=(40, 3))
    assert Polyhedron(points).mesh(1).measure == pytest.approx(ConvexHull(points).volume)


@pytest.mark.parametrize("domain", [Polygon(PENTAGON), Polyhedron(CUBE)])
def test_meshing_is_deterministic(domain):
    first, _, second = (domain.mesh(h) for h in (0.15, 0.4, 0.15))
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(first.cells, second.cells)


@pytest.mark.parametrize("h", [1e-7, 1e-300])
@pytest.mark.parametrize("domain", [Rectangle((0, 0), (1, 1)), Polygon(PENTAGON), Polyhedron(CUBE)])
def test_a_mesh_that_cannot_fit_is_refused(domain, h):
    with pytest.raises(LimitError, match=r"GB.*larger h"):
        domain.mesh(h)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Interval(1, 0), "empty"),
        (lambda: Interval(0, np.inf), "b must be"),
        (lambda: Interval(0, 1).mesh(0), "h must be positive"),
        (lambda: Interval(1e9, 1e9 + 1e-5).mesh(1e-8), "too small"),
        (lambda: Rectangle((0, 0), (1, 1, 1)), "upper must have 2"),
        (lambda: Polygon(CUBE), "shape"),
        (lambda: Polygon([(0, 0), (1, 0), (0, 0)]), "3 different"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"vertices\[0\] and vertices\[2\]"),
        (lambda: Polygon([(0, 0), (2, 0), (2, 1), (1, 0), (0, 1)]), "touches itself"),
        (lambda: Polygon([(0, 0), (2, 0), (1, 0), (1, 1)]), "touches itself"),
        (lambda: Polygon(PENTAGON[[0, 2, 4, 1, 3]]), "crosses"),
        (lambda: Polyhedron(CUBE[:4]), "no volume"),
        (lambda: Hierarchy("plate.msh", h0=1), "Leave out h0"),
        (lambda: Hierarchy("missing.geo", h0=1), "no such file"),
    ],
)
def test_refusals(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
