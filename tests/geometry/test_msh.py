import codecs

import numpy as np
import pytest

from fem_spde.errors import InputError
from fem_spde.geometry.mesh import Mesh

FORMATS = [(2.2, False), (2.2, True), (4.0, False), (4.1, False), (4.1, True)]
GROUPS = """
    Physical Point("origin", 3) = {1};
    Physical Curve("Wärme 入口", 1) = {1};
    Physical Curve(2) = {1, 2};
    Physical Surface("plate", 1) = {1};
    Physical Surface("again", 5) = {1};
"""
OCC = 'SetFactory("OpenCASCADE");'


def plain_msh(nodes, elements):
    """MSH 2.2 from lines "tag x y z" and "type group entity nodes…"."""
    elements = [f"{k + 1} {line.replace(' ', ' 2 ', 1)}" for k, line in enumerate(elements)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(nodes), *nodes]}
    sections["Elements"] = [len(elements), *elements]
    lines = [x for name, body in sections.items() for x in (f"${name}", *body, f"$End{name}")]
    return "\n".join(map(str, lines)) + "\n"


NODES = ["10 0 0 4", "20 1 0 4", "25 7 7 7", "30 1 1 4", "900 0 1 4"]
PLAIN = plain_msh(NODES, ["2 1 0 10 20 30", "2 2 0 10 900 30"])


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_formats_and_groups(version, binary, write_msh, square, assert_fills_unit_cube):
    mesh = Mesh.read(write_msh(square + GROUPS + "Mesh 2;", version, binary))
    assert_fills_unit_cube(mesh)
    labels = [(group.dim, group.number, group.name) for group in mesh.groups]
    assert labels == [
        (0, 3, "origin"),
        (1, 1, "Wärme 入口"),
        (1, 2, ""),
        (2, 1, "plate"),
        (2, 5, "again"),
    ]
    origin, bottom, two_sides, plate, again = (mesh.points[g.simplices] for g in mesh.groups)
    assert origin.tolist() == [[[0, 0]]]
    assert (bottom[:, :, 1] == 0).all()
    assert np.abs(np.diff(two_sides, axis=1)).sum() == pytest.approx(2)
    assert len(plate) == len(again) == len(mesh.cells)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "script",
    [
        "Mesh 2;",
        "Physical Curve(1) = {1}; Mesh.SaveAll = 1; Mesh 2;",
        "ReverseMesh Surface{1}; Mesh 2;",
        "Recombine Surface{1}; Mesh 2;",
        "Transfinite Curve{1} = 3; Mesh.RecombinationAlgorithm = 0; Recombine Surface{1}; Mesh 2;",
        "Extrude {0, 0, 1} {Surface{1};} Mesh 3;",
        "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;} Mesh 3;",
        "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;} Mesh 3;",
    ],
)
def test_ordinary_meshes(script, version, write_msh, square, assert_fills_unit_cube, warns_exactly):
    with warns_exactly():
        assert_fills_unit_cube(Mesh.read(write_msh(square + script, version)))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_partitioned_mesh(version, write_msh, square, assert_fills_unit_cube):
    script = """
        Physical Curve(1) = {1}; Physical Surface(1) = {1}; Mesh 2;
        Mesh.PartitionCreateGhostCells = 1;
        Plugin(SimplePartition).NumSlicesX = 3; Plugin(SimplePartition).Run;
    """
    mesh = Mesh.read(write_msh(square + script, version))
    assert_fills_unit_cube(mesh)
    assert [len(group.simplices) for group in mesh.groups] == [4, len(mesh.cells)]


@pytest.mark.parametrize("script", ["", "Recombine Surface{1};", "Extrude {0, 0, 1} {Surface{1};}"])
def test_second_order_cells_give_their_corners(script, write_msh, square, warns_exactly):
    linear = Mesh.read(write_msh(square + script + "Mesh 3;"))
    with warns_exactly():
        mesh = Mesh.read(write_msh(square + script + "Mesh.ElementOrder = 2; Mesh 3;"))
    assert mesh.points.shape == linear.points.shape
    assert mesh.measure == pytest.approx(1)


@pytest.mark.parametrize(
    ("shape", "warnings"),
    [
        ("Disk(1) = {0, 0, 0, 1, 0.4};", []),
        ("Sphere(1) = {0, 0, 0, 1};", []),
        ("Cylinder(1) = {0, 0, 0, 1, 2, 3, 0.5};", []),
        ("Torus(1) = {0, 0, 0, 1, 0.4};", []),
        ("Disk(1) = {0, 0, 0, 1, 1}; Disk(2) = {0, 0, 0, 0.01, 0.01};"
         "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}", []),
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};", ["coincident"]),
    ],
)  # fmt: skip
def test_warnings(shape, warnings, write_msh, warns_exactly):
    path = write_msh(OCC + shape + "Mesh.MeshSizeMax = 0.35; Mesh 3;")
    with warns_exactly(*warnings):
        Mesh.read(path)


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.rstrip().encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", " \n\n").encode("utf-16"),
        f"$Comments\nmine\n$EndComments\n{PLAIN}".encode(),
    ],
)
def test_gaps_unused_nodes_and_text_as_editors_save_it(data, tmp_path):
    path = tmp_path / "my plate é.MSH"
    path.write_bytes(data)
    mesh = Mesh.read(str(path))
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert [group.simplices.tolist() for group in mesh.groups] == [[[0, 1, 2]], [[0, 3, 2]]]


def test_a_group_name_that_is_not_utf_8(write_msh, square):
    path = write_msh(square + 'Physical Surface("Wärme") = {1}; Mesh 2;')
    path.write_bytes(codecs.encode(path.read_text("utf-8"), "latin-1"))
    assert Mesh.read(path).groups[0].name == r"W\xe4rme"


def refusal(path, h=None):
    with pytest.raises(InputError) as caught:
        Mesh.read(path, h)
    source, _, cause = str(caught.value).partition(": ")
    assert source == str(path)
    return cause


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "", "empty"),
        ("a.stl", PLAIN, "unknown format"),
        ("a.msh", '(0 "a Fluent mesh")', "unknown format"),
        ("a.msh", PLAIN.replace("2.2 0 8", "9.9 0 8"), "version 9.9"),
        ("a.msh", PLAIN.replace("$Elements\n2", "$Elements\n1"), "announces 1 elements"),
        ("a.msh", plain_msh([], []), "no nodes"),
        ("a.msh", plain_msh(NODES, []), "no elements"),
        ("a.msh", plain_msh(NODES, ["2 1 1 10 20 31"]), "gmsh"),
        ("a.msh", plain_msh(NODES, ["2 1 1 10 20 30"] * 2), "overlap"),
        ("a.msh", plain_msh(NODES, ["2 1 1 10 20 20"]), "zero volume"),
        ("a.msh", PLAIN.replace("20 1 0 4", "20 nan 0 4"), "finite"),
    ],
)
def test_wrong_files(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    assert cause in refusal(tmp_path / name)


def test_wrong_arguments(tmp_path):
    assert "no such file" in refusal(tmp_path / "a.msh")
    assert "not a file" in refusal(tmp_path)
    (tmp_path / "a.msh").write_text(PLAIN)
    assert "only to .geo" in refusal(tmp_path / "a.msh", h=0.1)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("Sphere(1) = {0, 0, 0, 1};", "curved surface"),
        ("Disk(1) = {0, 0, 0, 1, 1}; Physical Curve(1) = {1};", "Physical Surface"),
        ("Disk(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.1, 0, 0, 0.5, 0.5};", "overlap"),
    ],
)
def test_wrong_meshes(script, cause, write_msh):
    assert cause in refusal(write_msh(OCC + script + "Mesh 2;"))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_file_that_is_cut_anywhere_is_refused(version, binary, write_msh, square):
    path = write_msh(square + GROUPS + "Mesh 2;", version, binary)
    data = path.read_bytes().rstrip()
    for size in range(len(data) - 1, 0, -37):
        path.write_bytes(data[:size])
        assert "truncated" in refusal(path)


def test_only_geo_files_are_run(tmp_path, square):
    trace = tmp_path / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    for name, text in ("a.msh", PLAIN), ("a.geo", square):
        (tmp_path / name).write_text(text)
        (tmp_path / f"{name}.opt").write_text(script)
        Mesh.read(tmp_path / name)
    (tmp_path / "b.msh").write_text(script)
    assert "unknown format" in refusal(tmp_path / "b.msh")
    assert not trace.exists()
    (tmp_path / "b.geo").write_text(script + square)
    Mesh.read(tmp_path / "b.geo")
    assert trace.exists()
