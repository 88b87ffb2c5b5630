"""The program in which VTK's files are read. ``vtk_files`` starts it, and nothing imports it.

A process of its own keeps VTK's libraries and crashes away from the user's. It answers requests as
``child_process`` describes. Each reader returns a list of pieces. A piece has its points, its
cells' VTK types, their offsets into the connectivity, that connectivity, and the arrays of one
integer a cell, by name.
"""

import io
import os
import pickle
import re
import select
import socket
import warnings
from contextlib import redirect_stderr
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from vtkmodules.vtkCommonDataModel import vtkDataSet

Piece = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]
_IDLE_SECONDS = 60  # after which the process ends, to give its memory back
_POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON = 2, 4, 6, 7
_GHOSTS, _HIDDEN_POINT = "vtkGhostType", 2  # the bit that blanks all cells around a point
# By meshio's name, the VTK type of a cell with corners alone, and of one with further nodes.
_MESHIO_TYPES = {
    "vertex": (1, 1), "line": (3, 68), "triangle": (5, 69), "polygon": (7, 7), "pixel": (8, 8),
    "quad": (9, 70), "tetra": (10, 71), "hexahedron": (12, 72), "wedge": (13, 73),
    "pyramid": (14, 74),
}  # fmt: skip


def read_by_vtk(source: str | bytes, xml_type: str | None) -> list[Piece]:
    """The pieces in a file, given by its path or its content. A legacy file has no ``xml_type``."""
    from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML

    vtkCommonCore.vtkOutputWindow.SetInstance(log := vtkCommonCore.vtkStringOutputWindow())
    if xml_type is None:
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllColorScalarsOn()  # as which the writer stores unsigned chars
        reader.ReadAllFieldsOn()
    else:
        reader = getattr(vtkIOXML, f"vtkXML{xml_type}Reader")()
    if isinstance(source, str):
        reader.SetFileName(source)
    else:
        reader.ReadFromInputStringOn()
        reader.SetInputString(source)
    count = 1
    if xml_type is not None:
        reader.UpdateInformation()
        reader.GetPointDataArraySelection().DisableAllArrays()
        reader.GetPointDataArraySelection().EnableArray(_GHOSTS)
        if xml_type.endswith(("UnstructuredGrid", "PolyData")):
            count = max(reader.GetNumberOfPieces(), 1)
    pieces = []
    for index in range(count):
        reader.UpdatePiece(index, count, 0)
        _require_silence(log.GetOutput())
        if (output := reader.GetOutputDataObject(0)) is None:
            raise ValueError("it holds no data set")
        pieces += [_piece(output)] if output.GetNumberOfCells() else []
    return pieces


def _require_silence(log: str | bytes) -> None:
    """Raise the first error in VTK's log, since its readers only print errors and go on."""
    text = log.decode(errors="replace") if isinstance(log, bytes) else log
    lines = [line for line in text.splitlines() if line and not re.search(r", line \d+$", line)]
    if lines:
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): ", "", lines[0]).strip())


def _piece(grid: "vtkDataSet") -> Piece:
    """The arrays of a data set of any kind. A cell with a blanked point gets the empty type 0."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import VTK_BIT, vtkIntArray
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not grid.IsA("vtkUnstructuredGrid"):
        (append := vtkAppendFilter()).AddInputData(grid)
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.Update()
        grid = append.GetOutput()
    arrays, data = {}, grid.GetCellData()
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        name = array.GetName() or ""
        if array.GetDataType() == VTK_BIT:
            bits, array = array, vtkIntArray()
            array.DeepCopy(bits)
        if (values := vtk_to_numpy(array)).dtype.kind in "iu" and values.ndim == 1:
            name = name.decode(errors="backslashreplace") if isinstance(name, bytes) else name
            arrays[name] = values.astype(np.int64)
    cells = grid.GetCells()
    with warnings.catch_warnings(action="ignore"):  # VTK 9.6 has renamed the last getter
        lists = cells.GetOffsetsArray(), cells.GetConnectivityArray(), grid.GetCellTypesArray()
    offsets, nodes, types = (vtk_to_numpy(each).astype(np.int64) for each in lists)
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    if ghosts := grid.GetPointData().GetArray(_GHOSTS):
        hidden = np.flatnonzero(vtk_to_numpy(ghosts)[nodes] & _HIDDEN_POINT)
        types[np.searchsorted(offsets, hidden, "right") - 1] = 0
    return _with_composites_split(grid, (points, types, offsets, nodes, arrays))


def _with_composites_split(grid: "vtkDataSet", piece: Piece) -> Piece:
    """Let VTK cut sets of vertices, polylines, strips and large polygons into simplices.

    These are appended, and the cell that they replace gets the empty type 0.
    """
    from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints

    points, types, offsets, nodes, arrays = piece
    is_composite = np.isin(types, (_POLY_VERTEX, _POLY_LINE, _STRIP))
    is_composite |= (types == _POLYGON) & (np.diff(offsets) > 4)
    if not is_composite.any() or nodes.min(initial=0) < 0 or nodes.max(initial=0) >= len(points):
        return piece
    simplices, parents, ids = [], [], vtkIdList()
    for parent in np.flatnonzero(is_composite).tolist():
        if not (cell := grid.GetCell(parent)).Triangulate(0, ids, vtkPoints()):
            raise ValueError(f"its polygon {parent} cannot be cut into triangles")
        corners = [ids.GetId(k) for k in range(ids.GetNumberOfIds())]
        for simplex in np.reshape(corners, (-1, cell.GetCellDimension() + 1)).tolist():
            if len(set(simplex)) == len(simplex):  # a strip turns by repeating a point
                simplices.append(simplex)
                parents.append(parent)
    sizes = np.array([len(simplex) for simplex in simplices], dtype=np.int64)
    return (
        points,
        np.concatenate([np.where(is_composite, 0, types), 2 * sizes - 1]),  # types 1, 3 and 5
        np.concatenate([offsets, offsets[-1] + sizes.cumsum()]),
        np.concatenate([nodes, *simplices]),
        {name: np.concatenate([values, values[parents]]) for name, values in arrays.items()},
    )


def read_by_meshio(data: bytes, is_xml: bool) -> list[Piece]:
    """The one piece in the content of a file. A file that meshio would read in part is refused."""
    import meshio

    if len(re.findall(rb"<Piece\b", data)) > 1:  # meshio would keep only the last
        raise ValueError("it has several pieces")
    with (
        TemporaryDirectory() as folder,
        redirect_stderr(io.StringIO()) as printed,
        warnings.catch_warnings(action="ignore"),
    ):
        (copy := Path(folder, "mesh")).write_bytes(data)
        mesh = (meshio.vtu if is_xml else meshio.vtk).read(str(copy))
    if complaint := " ".join(printed.getvalue().split()):
        raise ValueError(complaint)
    types, sizes = [], []
    for block in mesh.cells:
        shape = block.type.rstrip("0123456789")
        if shape not in _MESHIO_TYPES:
            raise ValueError(f"it has cells of the type {block.type}")
        types.append(np.full(len(block), _MESHIO_TYPES[shape][shape != block.type]))
        sizes.append(np.full(len(block), block.data.shape[1]))
    offsets = np.concatenate([[0], *sizes]).cumsum()
    if not is_xml and (announced := re.search(rb"\nCELLS \d+ (\d+)", data)):
        if int(announced[1]) not in (offsets[-1], offsets[-1] + len(offsets) - 1):  # versions 5, 4
            raise ValueError("its cells do not fit their types")
        if b"\nCELL_DATA" in data and not mesh.cell_data and _POLYGON in np.concatenate(types):
            raise ValueError("it has data on polygons")
    arrays = {
        name: np.concatenate([np.ravel(part) for part in parts]).astype(np.int64)
        for name, parts in mesh.cell_data.items()
        if all(part.dtype.kind in "iu" and part.size == len(part) for part in parts)
    }
    # meshio has turned the wedges to gmsh's order, which the caller does too.
    blocks = (b.data[:, [0, 2, 1, 3, 5, 4]] if b.type == "wedge" else b.data for b in mesh.cells)
    nodes = np.concatenate([rows.ravel() for rows in blocks]).astype(np.int64)
    return [(mesh.points, np.concatenate(types), offsets, nodes, arrays)]


def _answer(name: str, arguments: tuple) -> tuple[str, object]:
    """The status and the result of one request.

    A refused file gives ("done", cause). The readers keep no state, so the process may go on.
    """
    try:
        return "done", globals()[name](*arguments)
    except ImportError as error:
        return "unavailable", str(error)
    except Exception as error:  # a damaged file can make a reader raise anything
        return "done", str(error) or type(error).__name__


def main() -> None:
    """Answer the requests on the standard input."""
    link = socket.socket(fileno=os.dup(0))
    for stream in 0, 1:  # what a library prints must not mix with the answers
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    source, sink = link.makefile("rb"), Connection(os.dup(link.fileno()))
    while select.select([link], [], [], _IDLE_SECONDS)[0]:
        sink.send(_answer(*pickle.load(source)))


if __name__ == "__main__":
    main()
