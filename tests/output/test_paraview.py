"""Our XDMF files, as VTK's and dolfinx's own readers see them."""

import pickle
import resource
import signal
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import fem_spde as fs
from fem_spde.compat import MPI, dolfinx
from fem_spde.output.materials import cell_arrays

# ParaView has both. PyPI's VTK has only the first, and conda-forge's has the second too.
READERS = {"vtkIOXdmf2": "vtkXdmfReader", "vtkIOXdmf3": "vtkXdmf3Reader"}
READ = """
import importlib, pickle, sys
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
import vtkmodules.vtkCommonDataModel

reader = getattr(importlib.import_module("vtkmodules." + sys.argv[1]), sys.argv[2])()
reader.SetFileName(sys.argv[3])
reader.UpdateInformation()
steps = {}
for time in reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or [0.0]:
    reader.UpdateTimeStep(time)
    grid = reader.GetOutputDataObject(0)
    arrays = {"points": grid.GetPoints().GetData(), "cells": grid.GetCells().GetConnectivityArray()}
    for data in grid.GetPointData(), grid.GetCellData():
        arrays |= {a.GetName(): a for a in map(data.GetArray, range(data.GetNumberOfArrays()))}
    steps[time] = {name: vtk_to_numpy(array).tolist() for name, array in arrays.items()}
pickle.dump(steps, sys.stdout.buffer)
"""
PROBLEM = fs.SPDE(source=1.0, noise=fs.Matern(1.0, 0.5, 2.5))


@pytest.fixture(params=[name for name in READERS if find_spec(f"vtkmodules.{name}")])
def read(request):
    """Gives the arrays at each time. A reader that crashes or complains fails the test."""

    def read(path):
        words = [sys.executable, "-c", READ, request.param, READERS[request.param], path]
        job = subprocess.run(words, capture_output=True)
        assert (job.returncode, job.stderr) == (0, b"")
        return pickle.loads(job.stdout)

    return read


def two_parts(dim):
    mesh = [fs.Interval(0, 1), fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1))][dim - 1]
    mesh = mesh.mesh(1 / 4)
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.25
    parts = {"steel": (3, is_left), "foam": (8, ~is_left), "all": (1, is_left | True)}
    groups = [fs.Group(name, n, dim, mesh.cells[which]) for name, (n, which) in parts.items()]
    return fs.Mesh(mesh.points, mesh.cells, groups), np.where(is_left, 3, 8)


def assert_has(arrays, mesh, materials, **fields):
    assert set(arrays) == {"points", "cells", "material", "in all (1)", *fields}
    np.testing.assert_allclose(np.array(arrays["points"])[:, : mesh.dim], mesh.points, atol=1e-7)
    cells = np.reshape(arrays["cells"], mesh.cells.shape)
    np.testing.assert_array_equal(np.sort(cells), np.sort(mesh.cells))
    assert (np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) > 0).all()
    for name, values in {"material": materials, "in all (1)": 1, **fields}.items():
        np.testing.assert_array_equal(arrays[name], values)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_field_is_one_grid_with_its_materials(dim, read, tmp_path):
    mesh, materials = two_parts(dim)
    field = fs.solve(PROBLEM, mesh)
    field.write_xdmf(path := tmp_path / "R&D 12:00 ü.xdmf", samples=1, seed=5)
    (arrays,) = read(path).values()
    assert_has(
        arrays, mesh, materials, mean=field.mean, std=field.std, sample_0=field.sample(1, 5)[0]
    )
    assert [(g.name, g.number) for g in fs.Mesh.read(path).groups] == [
        ("material", 3),
        ("material", 8),
    ]


def test_materials_go_before_other_groups_and_a_files_arrays_come_back():
    mesh = fs.Interval(0, 1).mesh(1 / 6)

    def arrays(*groups):
        groups = [fs.Group(name, number, 1, mesh.cells[which]) for name, number, which in groups]
        return {n: a.tolist() for n, a in cell_arrays(fs.Mesh(mesh.points, mesh.cells, groups))}

    deck = ("brick", 1, [0, 1, 2, 3]), ("foam", 2, [4, 5]), ("_wall", 3, [0])
    assert arrays(*deck) == {"material": [1, 1, 1, 1, 2, 2], "in _wall (3)": [1, 0, 0, 0, 0, 0]}
    ids = [("id", k, [k]) for k in range(6)]
    found = arrays(*ids, ("kind", 1, [0, 1, 2]), ("kind", 2, [3, 4, 5]))
    assert found == {"material": [1, 1, 1, 2, 2, 2], "id number": [*range(6)]}
    assert arrays(("all", 4, slice(None))) == {"material": [4] * 6}


def test_a_history_is_one_grid_at_each_time(read, tmp_path):
    mesh, materials = two_parts(2)
    history = fs.solve_history(PROBLEM, mesh, [0, 1e-5, 1 / 3, 1])
    history.write_xdmf(path := tmp_path / "a.xdmf", samples=0)
    steps = read(path)
    assert list(steps) == history.times.tolist()
    for arrays, mean, std in zip(steps.values(), history.mean, history.std, strict=True):
        assert_has(arrays, mesh, materials, mean=mean, std=std)
    assert fs.Mesh.read(path).measure == pytest.approx(1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_dolfinx_reads_the_mesh(dim, tmp_path):
    mesh, _ = two_parts(dim)
    for law in fs.solve(PROBLEM, mesh), fs.solve_history(PROBLEM, mesh, [0.5, 1]):
        law.write_xdmf(tmp_path / "a.xdmf")
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, str(tmp_path / "a.xdmf"), "r") as file:
            assert fs.Mesh.from_dolfinx(file.read_mesh()).measure == pytest.approx(1)


@pytest.mark.parametrize("room", [0, 500, 20_000])
def test_a_full_disk_leaves_the_earlier_files(room, tmp_path):
    field = fs.solve(PROBLEM, two_parts(3)[0])
    field.write_xdmf(path := tmp_path / "a.xdmf", samples=0)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    limit, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limit[1]))
    try:
        with pytest.raises(fs.StorageError, match="cannot write"):
            field.write_xdmf(path, samples=20)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler or signal.SIG_DFL)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
