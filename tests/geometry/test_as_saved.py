"""Meshes as people's tools save them: scaled, turned, rounded, and with groups on twin entities."""

import pickle

import numpy as np
import pytest
from problems import SQUARE

import fem_spde as fs

OCC = 'SetFactory("OpenCASCADE");\n'
HALF_DISK = """
    Point(1) = {1, 0, 0}; Point(2) = {-1, 0, 0}; Line(1) = {1, 2};
    Circle(2) = {0, 0, 0, 1, 0, Pi}; Curve Loop(1) = {1, 2}; Plane Surface(1) = {1};
    Physical Curve("arc") = {2}; Physical Surface("plate") = {1};
"""


@pytest.fixture
def read(tmp_path):
    def read(text, h=None, name="domain.geo"):
        (tmp_path / name).write_text(text)
        return fs.Mesh.read(tmp_path / name, h)

    return read


def heat_let_in(mesh, where):
    problem = fs.SPDE(boundary=[fs.Neumann(0), fs.Neumann(1, where)])
    return fs.solve(problem, fs.Level(mesh, 1)).expectation(fs.Integral(lambda u: u))


def test_a_script_has_the_size_that_gmsh_would_save(read, square, write_msh):
    script = square + "Mesh.ScalingFactor = 0.001;\n"
    saved = fs.Mesh.read(write_msh(script + "Mesh 2;"))
    assert read(script).measure == pytest.approx(saved.measure) == pytest.approx(1e-6)
    assert len(read(script, h=1e-4).cells) == pytest.approx(len(read(square, 0.1).cells), rel=0.05)
    with pytest.warns(fs.AccuracyWarning, match=r"ScalingFactor.*0\.0001 may be meant"):
        read(script, h=0.1)


@pytest.mark.parametrize("axes", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)])
@pytest.mark.parametrize("height", [0.0, 0.3, 1500.0])
def test_a_mesh_may_lie_along_any_axes_with_rounding_across(axes, height):
    flat = (SQUARE if len(axes) == 2 else fs.Interval(0, 1)).mesh(1 / 4)
    noise = np.random.default_rng(1).integers(-1, 2, (len(flat.points), 3))
    points = height + 1e-7 * max(height, 1) * noise
    points[:, axes] = flat.points
    mesh = pickle.loads(pickle.dumps(fs.Mesh(points, flat.cells)))
    np.testing.assert_array_equal(mesh.points, flat.points)
    values, sensor = flat.points.sum(axis=1)[None], np.full(3, height)
    sensor[list(axes)] = 0.4
    if height < 1:
        assert fs.PointValue(sensor)(values, mesh) == pytest.approx(0.4 * len(axes))


def test_a_slope_in_map_coordinates_is_not_taken_for_rounding():
    with pytest.raises(fs.InputError, match="not parallel to an axis"):
        fs.Mesh([(320e3, 6400e3), (320e3 + 5, 6400e3 + 2)], [(0, 1)])


def test_a_vertical_section_of_quadrilaterals(read):
    section = """
        Point(1) = {0, 2, 0}; Point(2) = {1, 2, 0}; Point(3) = {0.2, 2, 0.2}; Point(4) = {0, 2, 1};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Recombine Surface{1};
    """
    assert read(section, 0.1).measure == pytest.approx(0.2)


def test_a_group_on_a_twin_of_the_wall_holds_on_the_wall(read, write_msh):
    saved = write_msh(OCC + HALF_DISK + "Mesh.MeshSizeMax = 0.1; Mesh 2;")
    for mesh in read(OCC + HALF_DISK, 0.1), fs.Mesh.read(saved):
        assert heat_let_in(mesh, "arc") == pytest.approx(np.pi, abs=0.1**2)


def test_a_twin_surface_may_have_other_triangles(read):
    script = """Box(1) = {0, 0, 0, 1, 1, 1}; Rectangle(7) = {0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.4;
        MeshSize{PointsOf{Surface{7};}} = 0.15; Physical Surface("lid") = {7};"""
    assert heat_let_in(read(OCC + script), "lid") == pytest.approx(1)


def test_a_group_that_crosses_the_domain_on_its_own_nodes_is_refused(read, square):
    loose = square + "Point(5) = {0.5, %g, 0}; Point(6) = {0.5, %g, 0}; Line(5) = {5, 6};"
    loose += 'Physical Curve("wall") = {1, 5};'
    assert heat_let_in(read(loose % (2, 3), 0.2), "wall") == pytest.approx(1)
    with pytest.raises(fs.InputError, match=r"'wall'.*runs through the domain"):
        heat_let_in(read(loose % (0.2, 0.8), 0.2), "wall")


@pytest.mark.parametrize("version", ["2", "2.0", "2.1", "2.2"])
@pytest.mark.parametrize("dims", [("", ""), ("0 ", "0 "), ("-1 ", "4 "), ("1 ", "2 "), ("1 ", "")])
def test_physical_names_need_no_valid_dimension(read, version, dims):
    text = (
        f'$MeshFormat\n{version} 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n{dims[0]}1 "hot wall"\n'
        f'{dims[1]}2 "plate"\n$EndPhysicalNames\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 1 1 0\n$EndNodes\n'
        "$Elements\n2\n1 1 2 1 1 1 2\n2 2 2 2 1 1 2 3\n$EndElements\n"
    )
    groups = read(text, name="early.msh").groups
    assert [(g.name, g.number, g.dim) for g in groups] == [("hot wall", 1, 1), ("plate", 2, 2)]
