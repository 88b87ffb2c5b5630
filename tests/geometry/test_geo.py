import numpy as np
import pytest

from fem_spde import resources
from fem_spde.errors import InputError, LimitError
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.simplices import diameters
from fem_spde.geometry.sources import Script

RING = """
    SetFactory("OpenCASCADE");
    Disk(1) = {0, 0, 0, 1, 1}; Disk(2) = {0, 0, 0, 0.98, 0.98};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}
"""
BOW_TIE = """
    Point(1) = {0, 0, 0}; Point(2) = {1, 1.2, 0}; Point(3) = {1, 0, 0}; Point(4) = {0, 0.7, 0};
    Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


@pytest.fixture
def write(tmp_path):
    def write(script, name="shape.geo", encoding="utf-8"):
        (tmp_path / name).write_bytes(script.encode(encoding))
        return tmp_path / name

    return write


def size(mesh):
    return np.median(diameters(mesh.points[mesh.cells]))


@pytest.mark.parametrize(
    "setting",
    [
        "",
        "MeshSize{1:4} = 0.01; Mesh.MeshSizeFactor = 0.5;",
        'Field[1] = MathEval; Field[1].F = "0.01"; Background Field = 1;',
        "Mesh.ElementOrder = 2; Mesh 2;",
    ],
)
def test_h_replaces_the_sizes_in_the_script(
    setting, write, square, assert_fills_unit_cube, warns_exactly
):
    with warns_exactly():
        mesh = Mesh.read(write(square + setting), h=0.1)
    assert_fills_unit_cube(mesh)
    assert 0.09 < size(mesh) < 0.11
    assert len(mesh.boundary_facets) == 40


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_units_and_position_do_not_matter(scale, offset, write, warns_exactly):
    script = f"""
        s = {scale}; o = {offset};
        Point(1) = {{o, o, s}}; Point(2) = {{o + s, o, s}}; Point(3) = {{o, o + s, s}};
        Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 1}};
        Curve Loop(1) = {{1:3}}; Plane Surface(1) = {{1}};
    """
    with warns_exactly():
        mesh = Mesh.read(write(script), h=0.05 * scale)
    assert mesh.measure / scale**2 == pytest.approx(0.5, rel=1e-9)
    assert 0.045 < size(mesh) / scale < 0.055


def test_without_h_the_script_decides(write, square):
    mesh = Mesh.read(write(square + "Transfinite Curve{1:4} = 3; Transfinite Surface{1};"))
    assert len(mesh.cells) == 8


def test_cell_counts_that_the_script_fixes_do_not_pass_for_h(write, square, warns_exactly):
    path = write(square + "Transfinite Curve{1:4} = 21; Transfinite Surface{1};")
    for h, warnings in (0.25, ["follow h"]), (0.05, []), (0.025, ["follow h"]):
        with warns_exactly(*warnings):
            Mesh.read(path, h)
    with pytest.raises(InputError, match="far above h"):
        Mesh.read(path, h=0.01)


def test_pyramids_between_quadrilaterals_and_tetrahedra(write, square, assert_fills_unit_cube):
    domain = Script(write(square + "Extrude {0, 0, 1} {Surface{1};} Recombine Surface{1};"))
    for h in 0.5, 0.25:
        assert_fills_unit_cube(domain.mesh(h))


def test_a_periodic_surface_that_comes_before_its_source(write, assert_fills_unit_cube):
    script = """
        SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};
        Periodic Surface{1} = {2} Translate{-1, 0, 0};
    """
    assert_fills_unit_cube(Mesh.read(write(script), h=0.5))


@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions(dim, write, square, assert_fills_unit_cube):
    line = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};"
    cube = square + "Extrude {0, 0, 1} {Surface{1};}"
    mesh = Mesh.read(write(line if dim == 1 else cube), h=0.25)
    assert_fills_unit_cube(mesh)
    assert (mesh.dim, len(np.unique(mesh.points[:, -1])) > 4) == (dim, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_scripts_as_editors_save_them_with_includes(encoding, end, write, square):
    write(square, "part.geo")
    script = end.join(["// mine", 'Include "part.geo";', 'Physical Curve("côté") = {1};', "// end"])
    mesh = Mesh.read(write(script, "my shape é.GEO", encoding), h=0.5)
    assert [(group.name, len(group.simplices)) for group in mesh.groups] == [("côté", 2)]


def test_a_domain_warns_once(write, square, warns_exactly):
    with warns_exactly("leave out"):
        domain = Script(write(square + "Extrude {1, 0, 0} {Curve{2};} Physical Surface(1) = {1};"))
        coarse, fine = domain.mesh(0.4), domain.mesh(0.2)
    assert size(fine) < size(coarse)


def test_parts_outside_the_groups_are_meshed_with_a_warning(write, square, warns_exactly):
    script = square + "Extrude {1, 0, 0} {Curve{2};} Physical Surface(1) = {1};"
    with warns_exactly("leave out"):
        assert Mesh.read(write(script), h=0.5).measure == pytest.approx(2)


def test_memory_is_judged_by_the_measure_and_not_the_bounding_box(write, monkeypatch):
    monkeypatch.setattr(resources.limits, "memory", 5e6)
    assert Mesh.read(write(RING), h=0.02).dim == 2
    for script, h in (RING, 1e-7), (RING + "Mesh.MeshSizeMax = 1e-7;", None):
        with pytest.raises(LimitError, match="larger h"):
            Mesh.read(write(script), h)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("Point(1) = {0, 0, 0};", "no curve"),
        ("Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};\nLine(2) = {1,", "syntax"),
        ("Exit;", "exited"),
        (BOW_TIE, "(recover the edge|boundaries cross)"),
    ],
)
def test_refusals(script, cause, write):
    with pytest.raises(InputError, match=rf"shape\.geo: .*{cause}"):
        Mesh.read(write(script), h=0.5)


def test_a_script_leaves_nothing_behind(write, square):
    shape = write(square + 'DefineConstant[k = {1, Name "k"}]; Dilate {{0, 0, 0}, k} {Surface{1};}')
    before = Mesh.read(shape, h=0.2)
    meddler = """
        DefineConstant[k = {2, Name "k"}]; SetNumber("k", 3);
        Macro Unused
        Return
        Mesh.Algorithm = 5; Mesh.RecombineAll = 1; SetFactory("OpenCASCADE");
    """
    Mesh.read(write(square + meddler, "meddler.geo"), h=0.3)
    np.testing.assert_array_equal(Mesh.read(shape, h=0.2).points, before.points)
