"""Files that VTK's, dolfinx's and gmsh's own writers make, in each mode that they offer."""

import builtins
import itertools
import resource
import signal

import numpy as np
import pytest
from launch import mpirun
from vtkmodules import vtkCommonDataModel as data_model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkBitArray, vtkPoints, vtkStringArray
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXdmf2 import vtkXdmfWriter

import fem_spde as fs
from fem_spde.compat import MPI, dolfinx
from fem_spde.geometry.reading import vtk_files
from fem_spde.geometry.reading.child_process import Server

POINTS = [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (2, 1, 0)]
CELLS = [(5, (0, 1, 4)), (5, (0, 4, 3)), (9, (1, 2, 5, 4)), (3, (2, 5))]


def add(data, name, values):
    (array := numpy_to_vtk(np.asarray(values), deep=True)).SetName(name)
    data.AddArray(array)


def grid_of(points=POINTS, cells=CELLS, tags=(1, 1, 2, 7), dtype=np.int32):
    """By default two unit squares with the materials 1 and 2, and the wall 7 at x = 2."""
    grid, own = data_model.vtkUnstructuredGrid(), vtkPoints()
    own.SetData(numpy_to_vtk(np.array(points, float), deep=True))
    grid.SetPoints(own)
    for kind, nodes in cells:
        grid.InsertNextCell(kind, len(nodes), nodes)
    add(grid.GetCellData(), "my material", np.array(tags, dtype))
    return grid


def with_other_arrays(grid):
    """Whatever a solver may add, none of which is a group."""
    points, cells = grid.GetNumberOfPoints(), grid.GetNumberOfCells()
    add(grid.GetPointData(), "n", np.tile([0.0, 0, 1], (points, 1)))
    grid.GetPointData().SetActiveNormals("n")
    add(grid.GetPointData(), "T", np.full(points, np.nan))
    add(grid.GetCellData(), "stress", np.ones((cells, 9)))
    add(grid.GetCellData(), "pair", np.ones((cells, 2), np.int32))
    add(grid.GetFieldData(), "TimeValue", [0.5])
    for array, value in (vtkStringArray(), "a word"), (vtkBitArray(), 1):
        array.SetName(type(array).__name__)
        for _ in range(points):
            array.InsertNextValue(value)
        grid.GetPointData().AddArray(array)
    return grid


def written(writer, data, path, *settings):
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for name, *values in (each if isinstance(each, tuple) else (each,) for each in settings):
        getattr(writer, name)(*values)
    assert writer.Write()
    return path


def vtu(grid, folder, *settings):
    return written(vtkIOXML.vtkXMLUnstructuredGridWriter(), grid, folder / "a.vtu", *settings)


def legacy(data, folder, *settings):
    return written(vtkIOLegacy.vtkDataSetWriter(), data, folder / "a.vtk", *settings)


def centres(mesh):
    return {
        (g.dim, g.number): mesh.points[np.unique(g.simplices)].mean(axis=0).tolist()
        for g in mesh.groups
    }


def assert_two_squares(mesh):
    assert (mesh.measure, len(mesh.cells), len(mesh.boundary_facets)) == (2, 4, 6)
    assert centres(mesh) == {(1, 7): [2, 0.5], (2, 1): [0.5, 0.5], (2, 2): [1.5, 0.5]}


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw"])
def test_each_mode_of_the_xml_writer(mode, compressor, tmp_path):
    form = "EncodeAppendedDataOff" if mode == "raw" else f"SetDataModeTo{mode}"
    for header, order, ids in itertools.product((32, 64), ("Big", "Little"), (32, 64)):
        settings = f"SetHeaderTypeToUInt{header}", f"SetByteOrderTo{order}Endian"
        settings += form, f"SetCompressorTypeTo{compressor}", f"SetIdTypeToInt{ids}"
        path = vtu(with_other_arrays(grid_of()), tmp_path, *settings)
        assert_two_squares(mesh := fs.Mesh.read(path))
        assert {group.name for group in mesh.groups} == {"my material"}


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("mode", ["ASCII", "Binary"])
def test_each_mode_of_the_legacy_writer_with_each_integer_type(mode, version, tmp_path):
    for dtype, is_active in itertools.product(np.typecodes["AllInteger"][:10], (False, True)):
        grid = with_other_arrays(grid_of(dtype=dtype))
        if is_active:
            grid.GetCellData().SetActiveScalars("my material")
        settings = f"SetFileTypeTo{mode}", ("SetFileVersion", version)
        path = written(vtkIOLegacy.vtkUnstructuredGridWriter(), grid, tmp_path / "a.vtk", *settings)
        assert_two_squares(fs.Mesh.read(path))


@pytest.mark.parametrize("limit", [1, 10**6], ids=["HDF", "XML"])
def test_what_vtk_writes_as_xdmf(limit, tmp_path):
    # Among other cells, that writer gives a quadrilateral a wrong code.
    grid = grid_of(POINTS, [*CELLS[:2], (5, (1, 2, 5)), (5, (1, 5, 4)), CELLS[3]], (1, 1, 2, 2, 7))
    path = written(vtkXdmfWriter(), grid, tmp_path / "a.xmf", ("SetLightDataLimit", limit))
    assert_two_squares(fs.Mesh.read(path))


LINEAR, QUADRATIC = [3, 5, 9, 10, 12, 13, 14], [21, 22, 23, 24, 25, 26, 27, 35]
ANY_ORDER = [*range(68, 74), *range(75, 81)]
CORNERS_ONLY = [25, 26, 27, *range(69, 74), *range(76, 81)]  # other solids, and the third order


@pytest.mark.parametrize("kind", LINEAR + QUADRATIC + ANY_ORDER)
def test_each_type_of_cell(kind, tmp_path, warns_exactly):
    (source := vtkCellTypeSource()).SetCellType(kind)
    source.SetBlocksDimensions(2, 2, 2)
    source.SetOutputPrecision(source.DOUBLE_PRECISION)
    source.Update()
    for write in vtu, legacy:
        with warns_exactly(*["order"] * (kind in CORNERS_ONLY)):
            mesh = fs.Mesh.read(write(source.GetOutput(), tmp_path))
        assert mesh.dim == source.GetCellDimension()
        assert mesh.measure == pytest.approx(2**mesh.dim)


@pytest.mark.parametrize("write", [vtu, legacy])
def test_pixels_strips_polygons_and_polylines(write, tmp_path):
    for left, right in itertools.product(
        [(8, (0, 1, 3, 4)), (7, (0, 1, 4, 3))], [(6, (1, 2, 4, 5))]
    ):
        assert_two_squares(
            fs.Mesh.read(write(grid_of(POINTS, [left, right, (4, (2, 5))], (1, 2, 7)), tmp_path))
        )
    an_l = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0)]
    cells = [(7, (2, 3, 4, 5, 0, 1)), (4, (0, 1, 2)), (2, (3, 4))]
    mesh = fs.Mesh.read(write(grid_of(an_l, cells, (1, 2, 3)), tmp_path))
    assert (mesh.measure, [len(group.simplices) for group in mesh.groups]) == (3, [2, 2, 4])


def test_a_cube_under_a_pyramid_in_a_notebook(tmp_path, monkeypatch):
    monkeypatch.setattr(builtins, "get_ipython", type("ZMQInteractiveShell", (), {}), False)
    points = [*((x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1)), (0.5, 0.5, 2)]
    grid = grid_of(points, [(11, range(8)), (14, (4, 5, 7, 6, 8))], (1, 2))
    assert fs.Mesh.read(vtu(grid, tmp_path)).measure == pytest.approx(4 / 3)


def test_polyhedra_are_refused_by_name(tmp_path):
    (source := vtkCellTypeSource()).SetCellType(16)
    source.Update()
    with pytest.raises(fs.InputError, match=r"hexagonal prism.*Tetrahedralize"):
        fs.Mesh.read(vtu(source.GetOutput(), tmp_path))


@pytest.mark.parametrize("suffix", [".vti", ".vtr", ".vts", ".vtp"])
def test_structured_grids_and_surfaces(suffix, tmp_path):
    kind = {".vti": "ImageData", ".vtr": "RectilinearGrid", ".vts": "StructuredGrid"}
    data = getattr(data_model, "vtk" + kind.get(suffix, "PolyData"))()
    if suffix == ".vtp":
        data.SetPolys(grid_of(POINTS, [(9, (0, 1, 4, 3)), CELLS[2]], (1, 2)).GetCells())
    else:
        data.SetDimensions(3, 2, 1)
    if suffix == ".vtr":
        for axis, count in zip("XYZ", (3, 2, 1), strict=True):
            getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(1.0 * count), deep=True))
    elif suffix != ".vti":
        data.SetPoints(grid_of().GetPoints())
    add(data.GetCellData(), "material", [1, 2])
    path = written(vtkIOXML.vtkXMLDataSetWriter(), data, tmp_path / f"a{suffix}")
    for mesh in map(fs.Mesh.read, (path, legacy(data, tmp_path))):
        assert (mesh.measure, centres(mesh)) == (2, {(2, 1): [0.5, 0.5], (2, 2): [1.5, 0.5]})


def test_cells_that_are_blanked_are_left_out(tmp_path):
    (image := data_model.vtkUniformGrid()).SetDimensions(5, 2, 1)
    image.BlankCell(0)
    image.BlankPoint(4)
    path = written(vtkIOXML.vtkXMLImageDataWriter(), image, tmp_path / "a.vti")
    assert fs.Mesh.read(path).measure == 2


def test_a_cell_may_have_two_points_at_one_place_as_a_clip_leaves_them(tmp_path):
    cells = [(9, (0, 1, 4, 3)), (9, (1, 2, 5, 6)), (5, (1, 6, 4)), CELLS[3]]
    assert_two_squares(
        fs.Mesh.read(vtu(grid_of([*POINTS, POINTS[5]], cells, (1, 2, 2, 7)), tmp_path))
    )


def test_pieces_that_repeat_each_other_are_one_mesh(tmp_path):
    assert_two_squares(fs.Mesh.read(vtu(grid_of(), tmp_path, ("SetNumberOfPieces", 3))))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_what_dolfinx_writes(shape, tmp_path, assert_fills_unit_cube):
    kind, is_solid = getattr(dolfinx.mesh.CellType, shape), shape.endswith("hedron")
    create = dolfinx.mesh.create_unit_cube if is_solid else dolfinx.mesh.create_unit_square
    with dolfinx.io.VTKFile(MPI.COMM_SELF, str(tmp_path / "a.pvd"), "w") as file:
        file.write_mesh(create(MPI.COMM_SELF, *[2] * (2 + is_solid), kind))
    paths = list(tmp_path.iterdir())
    assert sorted(path.suffix for path in paths) == [".pvd", ".pvtu", ".vtu"]
    for path in paths:
        assert_fills_unit_cube(fs.Mesh.read(path))


def test_what_three_ranks_of_dolfinx_write(tmp_path, assert_fills_unit_cube):
    (script := tmp_path / "job.py").write_text("""
from fem_spde.compat import MPI, dolfinx
with dolfinx.io.VTKFile(MPI.COMM_WORLD, "a.pvd", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6))
""")
    mpirun(3, script, cwd=tmp_path)
    assert_fills_unit_cube(mesh := fs.Mesh.read(tmp_path / "a.pvd"))
    assert (len(mesh.points), len(mesh.cells), mesh.groups) == (49, 72, ())
    max(tmp_path.glob("*.vtu")).unlink()
    with pytest.raises(fs.InputError, match=r"\.vtu is missing"):
        fs.Mesh.read(tmp_path / "a.pvd")


@pytest.mark.parametrize(
    "mode", ["SetDataModeToAscii", "EncodeAppendedDataOff", "SetDataModeToAppended"]
)
def test_a_truncated_file_is_called_so(mode, tmp_path):
    data = (path := vtu(grid_of(), tmp_path, mode)).read_bytes()
    for length in np.linspace(10, len(data) - 60, 12).astype(int):
        path.write_bytes(data[:length])
        with pytest.raises(fs.InputError, match="truncated"):
            fs.Mesh.read(path)


def test_a_full_disk_does_not_matter_or_is_named(tmp_path, write_msh, square):
    paths = legacy(grid_of(), tmp_path), write_msh(square + "Mesh 2;")
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    fs.Mesh.read(paths[0])  # the child starts without the limit, and so can serve later tests
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50, before[1]))
    try:
        assert_two_squares(fs.Mesh.read(paths[0]))
        with pytest.raises(fs.StorageError, match="TMPDIR"):
            fs.Mesh.read(paths[1])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler or signal.SIG_DFL)


def test_without_vtk_plain_files_are_read_and_others_ask_for_it(tmp_path, monkeypatch):
    (tmp_path / "vtkmodules.py").write_text("raise ImportError('not installed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(vtk_files, "_server", Server(vtk_files._server._program))
    assert_two_squares(fs.Mesh.read(vtu(grid_of(), tmp_path, "SetDataModeToBinary")))
    assert_two_squares(fs.Mesh.read(legacy(grid_of(), tmp_path)))
    with pytest.raises(fs.InputError, match=r"without VTK.*Install vtk"):
        fs.Mesh.read(vtu(grid_of(), tmp_path, ("SetNumberOfPieces", 2)))


def test_of_two_integer_arrays_one_can_be_chosen(tmp_path):
    add((grid := grid_of()).GetCellData(), "part", [1, 1, 1, 3])
    mesh = fs.Mesh.read(vtu(grid, tmp_path))
    with pytest.raises(fs.InputError, match=r"overlap.*'my material' and 'part'.*'my material=1'"):
        fs.solve(fs.SPDE(diffusion={1: 1.0, 2: 3.0}), mesh)
    walls = [fs.Neumann(0), fs.Dirichlet(0, lambda x: x[0] < 0.1), fs.Neumann(1, "part=3")]
    layers = fs.SPDE(
        diffusion={"my material=1": 1.0, "my material=2": 4.0}, boundary=walls, end_time=np.inf
    )
    assert fs.solve(layers, mesh).mean.max() == pytest.approx(1 + 1 / 4)
    with pytest.warns(fs.AccuracyWarning, match="the number 1 means all of several groups"):
        fs.solve(fs.SPDE(source={1: 1.0}), mesh)
