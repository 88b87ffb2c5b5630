"""Abaqus, VTK, Medit, FreeFem, and XDMF with a second file. Each holds two unit squares."""

import meshio
import numpy as np
import pytest

import fem_spde as fs
from fem_spde.assembly.quadrature import simplex_volumes
from fem_spde.geometry.groups import members

POINTS = np.array([(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (2, 1, 0)], float)
TRIANGLES, EDGE = np.array([(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)]), np.array([(2, 5)])
VERTICES = "".join(f"{x:g} {y:g} 0\n" for x, y, _ in POINTS)
CELLS = "1 2 5 1\n1 5 4 1\n2 3 6 2\n2 6 5 2\n"
TEXTS = {
    ".msh": f"6 4 1\n{VERTICES}{CELLS}3 6 7\n",
    ".mesh": f"MeshVersionFormatted 1\n# Maß\nDimension\n2\nVertices 6\n{VERTICES}"
    f"Edges\n1\n3 6 7\nRequiredEdges 1 1\nTriangles\n4\n{CELLS}End\n",
    ".vtk": f"# vtk DataFile Version 2.0\nMaß\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    f"POINTS 6 double\n{VERTICES}CELLS 4 16\n3 0 1 4\n3 0 4 3\n4 1 2 5 4\n2 2 5\n"
    "CELL_TYPES 4\n5\n5\n9\n3\nCELL_DATA 4\n"
    "SCALARS Material int 1\nLOOKUP_TABLE default\n1 1 2 7\n",
    ".inp": "*Heading\nMaß\n*Node\n"
    + "".join(f"{10 * k}, {x:g}., {y:g}.\n** a remark\n" for k, (x, y, _) in enumerate(POINTS, 1))
    + "*Element, type=DC2D3,\n elset=Steel\n1, 10, 20, 50\n2, 10, 50,\n40\n"
    "*Element, type=DC2D4\n3, 20, 30, 60, 50\n*Elset, elset=Foam, generate\n3, 3, 1\n"
    "*Nset, nset=Right\n30, 60,\n",
}
SAVED = {
    "as written": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "wide": lambda text: text.encode("utf-16"),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "loose": lambda text: (text.replace("\n", " \t\n") + "\n\n").encode(),
}


def centre(mesh, key, dim):
    simplices = members(mesh.groups, key, dim, "the test")
    sizes = simplex_volumes(mesh.points, simplices)
    assert sizes.sum() == pytest.approx(1)
    return (sizes @ mesh.points[simplices].mean(axis=1)).tolist()


def assert_two_squares(mesh, left=1, right=2, wall=7):
    assert mesh.measure == pytest.approx(2)
    found = centre(mesh, left, 2), centre(mesh, right, 2), centre(mesh, wall, 1)
    np.testing.assert_allclose(found, [(0.5, 0.5), (1.5, 0.5), (2, 0.5)])


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("suffix", TEXTS)
def test_a_text_reads_the_same_however_it_is_saved(suffix, saved, tmp_path):
    (path := tmp_path / f"a{suffix}").write_bytes(SAVED[saved](TEXTS[suffix]))
    assert_two_squares(fs.Mesh.read(path), *("Steel", "Foam", "Right") * (suffix == ".inp"))


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("suffix", TEXTS)
def test_a_damaged_text_gets_an_error_of_ours(suffix, tmp_path):
    """Abaqus has no counts, so some of its cuts are a smaller mesh."""
    text, path, refused = TEXTS[suffix], tmp_path / f"a{suffix}", 0
    cuts = range(1, len(text), 3)
    for damaged in [text[:k] for k in cuts] + [f"{text[:k]}?{text[k + 1 :]}" for k in cuts]:
        path.write_text(damaged, encoding="utf-8")
        try:
            assert fs.Mesh.read(path).measure == pytest.approx(2) or suffix == ".inp"
        except fs.InputError as error:
            refused += path.name in str(error)
    assert refused > len(cuts)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [(".vtk", {}), (".vtk", {"binary": False}), (".vtu", {}), (".vtu", {"binary": False}),
     (".mesh", {}), (".meshb", {})],
)  # fmt: skip
def test_what_meshio_writes(suffix, options, tmp_path):
    tags = {"medit:ref": [np.array([1, 1, 2, 2]), np.array([7])]}
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES), ("line", EDGE)], cell_data=tags)
    meshio.write(path := tmp_path / f"a{suffix}", mesh, **options)
    assert_two_squares(fs.Mesh.read(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(fs.InputError, match=r"truncated|part of the file"):
        fs.Mesh.read(path)


@pytest.mark.parametrize("suffix", [".inp", ".vtk", ".mesh"])
def test_what_gmsh_writes(suffix, write_msh, tmp_path, assert_fills_unit_cube):
    write_msh(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Physical Volume("body", 4) = {1};'
        f'Physical Surface("lid", 9) = {{6}}; Mesh 3; Save "{tmp_path}/a{suffix}";'
    )
    assert_fills_unit_cube(fs.Mesh.read(tmp_path / f"a{suffix}"))


def test_an_assembly_places_its_parts(tmp_path, warns_exactly):
    (tmp_path / "nodes.inc").write_text("1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n")
    (path := tmp_path / "a.inp").write_text(
        "*Part, name=Tile\n*Node\n*Include, input=nodes.inc\n*Element, type=CPS4R, elset=All\n"
        "1, 1, 2, 3, 4\n*Solid Section, elset=ALL, material=Cork\n,\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=One, part=Tile\n*End Instance\n*Instance, name=Two, part=tile\n2, 0, 0\n"
        "2, 0, 0, 2, 0, 1, 90\n*End Instance\n*Elset, elset=_Wall, instance=Two\n1,\n"
        "*Surface, type=ELEMENT, name=Wall\n_Wall, S1\n*End Assembly\n*Step\n*Node Output\nNT\n"
    )
    with warns_exactly("without sharing their nodes"):
        mesh = fs.Mesh.read(path)
    assert_two_squares(mesh, "One.All", "Two.All", "Wall")
    assert len(members(mesh.groups, "Cork", 2, "the test")) == 4


def test_freefem_in_three_dimensions(tmp_path):
    text = "4 1 1\n0 0 0 1\n1 0 0 1\n0 1 0 1\n0 0 3 1\n1 2 3 4 0\n1 2 3 5\n"
    (path := tmp_path / "a.msh").write_text(text)
    mesh = fs.Mesh.read(path)
    assert (mesh.measure, [(g.dim, g.number) for g in mesh.groups]) == (0.5, [(2, 5), (3, 0)])


@pytest.mark.parametrize("is_pruned", [False, True])
def test_xdmf_with_its_facet_tags_in_a_second_file(is_pruned, tmp_path):
    def write(name, points, kind, cells, tags):
        def item(array, form):
            words, sizes = (" ".join(map(str, np.ravel(a))) for a in (array, np.shape(array)))
            return f'<DataItem DataType="{form}" Dimensions="{sizes}">{words}</DataItem>'

        (tmp_path / name).write_text(
            f'<Xdmf><Domain><Grid><Geometry GeometryType="{"XYZ"[: points.shape[1]]}">'
            f'{item(points, "Float")}</Geometry><Topology TopologyType="{kind}">'
            f'{item(cells, "Int")}</Topology><Attribute Name="tag" Center="Cell">'
            f"{item(tags, 'Int')}</Attribute></Grid></Domain></Xdmf>"
        )
        return tmp_path / name

    path = write("a.xdmf", POINTS[:, :2], "triangle", TRIANGLES, [1, 1, 2, 2])
    points, edge = (POINTS[[5, 2]], np.array([(0, 1)])) if is_pruned else (POINTS, EDGE)
    assert_two_squares(fs.Mesh.read(path, facets=write("f.xdmf", points, "polyline", edge, [7])))
    for other in (POINTS + 0.1, "polyline", EDGE), (POINTS, "polyline", np.array([(0, 5)])):
        with pytest.raises(fs.InputError, match=r"g.xdmf: it belongs to another mesh"):
            fs.Mesh.read(path, facets=write("g.xdmf", *other, [7]))
    with pytest.raises(fs.InputError, match="no integer tags on facets"):
        fs.Mesh.read(path, facets=path)
