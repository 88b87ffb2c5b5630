"""Hierarchies from a mesh or from a script's own sizes, and polygons with holes."""

import math
import pickle

import numpy as np
import pytest
from problems import unstructured_pair
from two_materials import box, halves

import fem_spde as fs
from fem_spde.assembly.quadrature import simplex_volumes
from fem_spde.geometry.simplices import diameters

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mesh_keeps_its_groups(dim):
    levels = fs.Hierarchy(coarse := halves(box(dim, 0.5)), steps0=3)
    fine = pickle.loads(pickle.dumps(levels[2].mesh))
    assert (levels[0].mesh, levels[2].steps) == (coarse, 48)
    assert levels.h(2) == pytest.approx(dim**0.5 / 8)
    assert len(fs.Mesh(fine.points, fine.cells).cells) == 4**dim * len(coarse.cells)
    for old, new in zip(coarse.groups, fine.groups, strict=True):
        (before, after) = (
            simplex_volumes(m.points, g.simplices) @ (1 + m.points[g.simplices, 0].mean(axis=1))
            for m, g in ((coarse, old), (fine, new))
        )
        assert (new.name, new.number, after) == (old.name, old.number, pytest.approx(before))


def test_tetrahedra_do_not_get_flatter():
    meshes = [level.mesh for level in fs.Hierarchy(unstructured_pair(3)[0])[:4]]
    worst = [(mesh.volumes / diameters(mesh.points[mesh.cells]) ** 3).min() for mesh in meshes]
    assert min(worst[2:]) > 0.999 * worst[1] > 0.5 * worst[0]


def test_a_curved_wall_stays_selected():
    angles = np.arange(12) * np.pi / 6
    disc = fs.Polygon(np.column_stack([np.cos(angles), np.sin(angles)])).mesh(0.6)
    rim = fs.Neumann(where=lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    field = fs.solve(fs.SPDE(source=1.0, boundary=[rim]), fs.Hierarchy(disc)[2])
    np.testing.assert_allclose(field.mean, 1.0)
    assert field.expectation(fs.PointValue((math.cos(0.2), math.sin(0.2)))) == pytest.approx(1)


@pytest.mark.parametrize(
    "sizes", ["MeshSize{1} = 0.04;", "Transfinite Curve{1:4} = 5; Transfinite Surface{1}; Mesh 2;"]
)
def test_a_script_keeps_its_grading(sizes, square, tmp_path):
    (path := tmp_path / "part.geo").write_text(f"{square}{sizes}\n")
    first, second = (level.mesh for level in fs.Hierarchy(path, refinement=3)[:2])
    assert len(first.cells) == len(fs.Mesh.read(path).cells)
    for corner in SQUARE:
        h = [np.sort(np.linalg.norm(m.points - corner, axis=1))[1] for m in (first, second)]
        assert 2.2 < h[0] / h[1] < 4.5


def test_a_file_with_periodic_walls_asks_for_the_condition(square, write_msh):
    mesh = fs.Mesh.read(write_msh(square + "Periodic Curve{2} = {-4} Translate{1, 0, 0}; Mesh 2;"))
    with pytest.warns(fs.AccuracyWarning, match="no Periodic condition"):
        fs.solve(fs.SPDE(), mesh)
    problem = fs.SPDE(source=1.0, boundary=[fs.Neumann(), fs.Periodic((1, 0))])
    np.testing.assert_allclose(fs.solve(problem, fs.Hierarchy(mesh)[1]).mean, 1.0)


def test_holes_are_left_out():
    mesh = fs.Polygon(5 * SQUARE, holes=[SQUARE + 1, (SQUARE * 2 + 2.5)[::-1]]).mesh(0.5)
    assert mesh.measure == pytest.approx(25 - 1 - 4)
    assert simplex_volumes(mesh.points, mesh.boundary_facets).sum() == pytest.approx(20 + 4 + 8)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: fs.Polygon(5 * SQUARE, [SQUARE + 6]), r"holes\[0\] must lie inside"),
        (lambda: fs.Polygon(5 * SQUARE, [SQUARE + 4.5]), r"vertices\[.\] and holes\[0\]"),
        (lambda: fs.Polygon(5 * SQUARE, [3 * SQUARE + 1, SQUARE + 2]), r"holes\[1\].*no other"),
        (lambda: fs.Polygon(5 * SQUARE, SQUARE + 1), "list of polygons"),
        (lambda: fs.Polygon(5 * SQUARE, [[(1, 1)] * 3]), r"holes\[0\] has no area"),
        (lambda: fs.Hierarchy(box(1, 1), refinement=3), "power of two"),
        (lambda: fs.Hierarchy(fs.Interval(0, 1)), "give h0"),
        (lambda: fs.Hierarchy(box(2, 1))[40], "times finer"),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    with pytest.raises(fs.Error, match=cause):
        mistake()
