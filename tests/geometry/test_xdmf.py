from pathlib import Path

import numpy as np
import pytest

from fem_spde.compat import MPI, dolfinx
from fem_spde.errors import InputError
from fem_spde.geometry.mesh import Mesh

XDMFFile, CellType = dolfinx.io.XDMFFile, dolfinx.mesh.CellType
POINTS = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (0.5, 1), (1, 0.5), (0.5, 0.5)]


def inline(kind, cells, attributes=""):
    """A file in the layout of meshio."""
    return f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
        <Geometry GeometryType="XY">{item(POINTS, "Float")}</Geometry>
        <Topology TopologyType="{kind}">{item(cells, "Int")}</Topology>{attributes}
    </Grid></Domain></Xdmf>"""


def item(values, kind):
    shape, text = (" ".join(map(str, each)) for each in (np.shape(values), np.ravel(values)))
    return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML">{text}</DataItem>'


def attribute(name, values, kind="Int"):
    return f'<Attribute Name="{name}" Center="Cell">{item(values, kind)}</Attribute>'


def write_with_dolfinx(path, cell_type, encoding=XDMFFile.Encoding.HDF5):
    """A unit cube whose facets at x = 0 have the tag 7, and whose cells have the tag 2."""
    if cell_type == CellType.interval:
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 3)
    elif cell_type in (CellType.triangle, CellType.quadrilateral):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2, cell_type)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2, cell_type)
    mesh.name, top = "my part", mesh.topology.dim
    with XDMFFile(MPI.COMM_SELF, str(path), "w", encoding) as file:
        file.write_mesh(mesh)
        for name, dim, number, reach in ("left", top - 1, 7, 0.1), ("all", top, 2, 2):
            mesh.topology.create_entities(dim)
            mesh.topology.create_connectivity(dim, top)
            found = dolfinx.mesh.locate_entities(mesh, dim, lambda x, reach=reach: x[0] < reach)
            tags = dolfinx.mesh.meshtags(mesh, dim, found, np.full(len(found), number, np.int32))
            tags.name = name
            file.write_meshtags(tags, *([] if hasattr(tags, "mesh") else [mesh.geometry]))
    return path


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_files_of_dolfinx(shape, encoding, tmp_path, assert_fills_unit_cube, warns_exactly):
    path = tmp_path / "my part.XDMF"
    write_with_dolfinx(path, getattr(CellType, shape), getattr(XDMFFile.Encoding, encoding))
    with warns_exactly():
        mesh = Mesh.read(path)
    assert_fills_unit_cube(mesh)
    left, whole = mesh.groups
    assert [(g.name, g.number, mesh.dim - g.dim) for g in mesh.groups] == [
        ("left", 7, 1),
        ("all", 2, 0),
    ]
    on_left = mesh.boundary_facets[(mesh.points[mesh.boundary_facets, 0] == 0).all(axis=1)]
    for group, expected in (left, on_left), (whole, mesh.cells):
        assert sorted(np.sort(group.simplices).tolist()) == sorted(np.sort(expected).tolist())


@pytest.mark.parametrize("form", ["XML", "HDF"])
def test_mixed_cells_with_tags(form, tmp_path, assert_fills_unit_cube):
    cells = [*(4, 4, 1, 2), *(2, 2, 0, 3), *(5, 0, 4, 5, 3), *(4, 4, 2, 5)]
    tags = attribute("part", [1, 1, 2, 1]) + attribute("density", [0.5, 1, 1, 1], "Float")
    path = tmp_path / "mesh.xdmf"
    path.write_text(inline("Mixed", cells, tags), encoding="utf-8-sig")
    # meshio 5.3 wrote the same cells and tags to this file, as compressed HDF5.
    mesh = Mesh.read(path if form == "XML" else Path(__file__).parent / "data/meshio_mixed.xdmf")
    assert_fills_unit_cube(mesh)
    assert [(group.name, group.number, group.simplices.tolist()) for group in mesh.groups] == [
        ("part", 1, [[0, 3]]),
        ("part", 1, [[4, 1, 2], [4, 2, 5]]),
        ("part", 2, [[0, 4, 5], [0, 5, 3]]),
    ]


def test_second_order_cells(tmp_path, warns_exactly):
    path = tmp_path / "mesh.xdmf"
    path.write_text(inline("Triangle_6", [(0, 1, 2, 4, 6, 7)]))
    with warns_exactly():
        assert Mesh.read(path).points.tolist() == [[0, 0], [1, 0], [1, 1]]


GOOD = inline("Triangle", [(0, 1, 2)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GOOD[:-30], "truncated"),
        ("<Xdmf/>", "one grid"),
        (f"<Xdmf>{GOOD[20:-7]}{inline('Triangle', [(0, 2, 3)])[20:]}", "one grid"),
        (GOOD.replace("0 1 2<", "0 1<"), "Topology is damaged"),
        (GOOD.replace('"XML"', '"Binary"'), "XML or HDF"),
        (inline("Triangle", [(0, 1, 8)]), "not among the 8"),
        (inline("Triangle", [(0, 1, 2, 3)]), "4 nodes, not 3"),
        (inline("2DSMesh", [(0, 1, 2)]), "not a known cell shape"),
        (inline("Polygon", [(0, 4, 1, 2, 3)]), "polygons with 5 corners"),
        (GOOD.replace("<Topology", '<Topology Order="2 1 0"'), "Order"),
        (inline("Mixed", [4, 0, 1]), "truncated"),
        (inline("Polyvertex", [0, 1]), "no cells"),
    ],
)
def test_wrong_files(text, cause, tmp_path):
    (tmp_path / "mesh.xdmf").write_text(text)
    with pytest.raises(InputError, match=rf"mesh\.xdmf: .*{cause}"):
        Mesh.read(tmp_path / "mesh.xdmf")


def test_wrong_data_files(tmp_path):
    path = write_with_dolfinx(tmp_path / "mesh.xdmf", CellType.triangle)
    text, data = path.read_text(), tmp_path / "mesh.h5"
    for old, new, cause in ("/geometry", "/other", "no dataset"), ('"12 3"', '"11 3"', "36 values"):
        assert old in text
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=cause):
            Mesh.read(path)
    path.write_text(text)
    data.write_bytes(data.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"mesh\.h5 is truncated"):
        Mesh.read(path)
    data.unlink()
    with pytest.raises(InputError, match=r"mesh\.h5 is missing"):
        Mesh.read(path)


def grid(cells=((0, 1, 2), (0, 2, 3)), more="", kind="Triangle", points=POINTS, name="mesh"):
    return (
        f'<Grid Name="{name}"><Topology TopologyType="{kind}">{item(cells, "Int")}</Topology>'
        f'<Geometry GeometryType="XY">{item(points, "Float")}</Geometry>{more}</Grid>'
    )


def collection(kind, *grids):
    return f'<Grid Name="all" GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def include(pointer):
    return f'<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" {pointer}/>'


@pytest.fixture
def read(tmp_path):
    def read(grids):
        (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
        return Mesh.read(tmp_path / "a.xdmf")

    return read


PARTS = attribute("part", [1, 2])
BY_AXES = "".join(item(axis, "Float") for axis in np.transpose(POINTS))
FROM_ONE = '<Topology BaseOffset="1"'
SETS = "".join(f'<Set Name="{k}" SetType="Cell">{item([k], "Int")}</Set>' for k in (0, 1))
BOTH = "xpointer(//Grid[@Name='mesh'][1]/*[self::Topology or self::Geometry])"


@pytest.mark.parametrize(
    "grids",
    [
        grid([(1, 2, 3), (1, 3, 4)], PARTS).replace("<Topology", FROM_ONE),
        grid([4, 1, 2, 3, 3, 3, 1, 3, 4], PARTS, "Mixed").replace("<Topology", FROM_ONE),
        grid(more=PARTS.replace('"Cell"', '"CELL"').replace('"Int"', '"uint"')),
        grid(more=PARTS.replace('DataType="Int"', "")),
        grid(more=PARTS).replace(item(POINTS, "Float"), BY_AXES).replace('"XY"', '"X_Y"'),
        grid(more=PARTS, kind="Polygon"),
        collection("Temporal", grid(more=PARTS), grid()) * 2,
        collection("Spatial", grid([(0, 1, 2)], attribute("part", [1])),
                   grid([(0, 1, 2)], attribute("part", [2]), points=[(0, 0), (1, 1), (0, 1)])),
        grid() + collection("Temporal", f"""<Grid>{include(f'xpointer="{BOTH}"')}{PARTS}</Grid>"""),
        grid() + f"""<Grid>{include('xpointer="element(/1/1/1/1)"')}{PARTS}
            <Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry></Grid>""",
        grid(more=SETS),
    ],
)  # fmt: skip
def test_each_way_to_write_a_square_of_two_parts(grids, read, assert_fills_unit_cube):
    assert_fills_unit_cube(mesh := read(grids))
    found = [(g.number, (3 * mesh.points[g.simplices].mean(axis=1)).tolist()) for g in mesh.groups]
    assert found == [(1, [[2, 1]]), (2, [[1, 2]])]


def test_a_file_of_tags_alone_refers_to_points_that_it_lacks(tmp_path):
    path = write_with_dolfinx(tmp_path / "a.xdmf", CellType.triangle)
    start, _, rest = path.read_text().partition("<Grid")
    (tmp_path / "f.xdmf").write_text(start + rest.partition("</Grid>")[2].replace('"left"', '"w"'))
    groups = Mesh.read(path, facets=tmp_path / "f.xdmf").groups
    assert [(g.name, len(g.simplices)) for g in groups if g.dim == 1] == [("left", 2), ("w", 2)]


def test_a_grid_may_be_in_another_file_and_walls_in_another_grid(read, tmp_path):
    (tmp_path / "b.xml").write_text(grid())
    wall = grid([(1, 2, 3)], attribute("wall", [7]), "Polyline", name="walls")
    mesh = read(wall + include('href="b.xml"'))
    assert (mesh.measure, mesh.groups[0].simplices.tolist()) == (1, [[1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("grids", "phrase"),
    [
        (grid(more=f'<Set Name="w" SetType="Face">{item([0], "Int")}</Set>'), "Set 'w' of faces"),
        (grid(more=PARTS.replace('"Cell"', '"Edge"')), "Attribute 'part' on faces or edges"),
        (grid() + '<Grid Name="s" GridType="Subset"/>', "'s' is a Subset"),
        (collection("Temporal", grid(), grid([(0, 1, 2)])), "changes over time"),
        (grid().replace("<Topology", '<Topology NumberOfElements="1"'), "announces 1 cells"),
    ],
)
def test_what_is_not_read_is_named(grids, phrase, read, warns_exactly):
    with warns_exactly(phrase):
        assert read(grids).measure == 1
