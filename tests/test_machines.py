"""Compilers with odd flags, and an MPI that has few communicators."""

import gc
import os
import shutil
import sysconfig

import numpy as np
import pytest
from launch import mpirun

import fem_spde as fs
from fem_spde.assembly import assembler
from fem_spde.compat import dolfinx, ufl

KERNELS = """
import numpy as np
from fem_spde.geometry.search import finder
from fem_spde.linalg import products
from fem_spde.noise.matern_correlation import matern_values
from fem_spde.solvers import triangles

r = np.zeros((3, 1000))
r[0] = np.linspace(0, 50, 1000)
np.testing.assert_allclose(matern_values(r[:, :1], r, 1, 1, 0.5)[0], np.exp(-r[0]), rtol=1e-13)
assert all(module._KERNEL.lib for module in (finder, products, triangles))
assert np.float64(1e-308) / 100 > 0  # the process does not flush tiny numbers to zero
"""
COMPILER = os.environ.get("CC") or sysconfig.get_config_var("CC")


@pytest.fixture
def build(tmp_path):
    """Runs the kernels with a cache of the test's own, and lists that cache's Matérn kernels."""
    (script := tmp_path / "job.py").write_text(KERNELS)

    def build(check=True, **env):
        job = mpirun(None, script, env={"XDG_CACHE_HOME": tmp_path, **env}, check=check)
        return job, list(tmp_path.rglob("matern_*.c.cached"))

    return build


def wrapper(folder, flags):
    """A compiler that puts flags of its own after all others, except in linking."""
    (path := folder / "cc").write_text(
        f'#!/bin/sh\ncase " $* " in *" -c "*) set -- "$@" {flags};; esac\nexec {COMPILER} "$@"\n'
    )
    path.chmod(0o755)
    return path


def test_kernels_are_right_under_any_flags_and_are_kept_apart_by_them(build, tmp_path):
    assert len(build(CFLAGS="-Ofast -ffast-math")[1]) == 1
    assert len(build(CFLAGS="-Ofast -ffast-math")[1]) == 1
    forcing = wrapper(tmp_path, "-ffast-math")
    assert len(build(CC=forcing)[1]) == 2
    shutil.move(forcing, tmp_path / "gone")  # as on a node without a compiler
    assert len(build(CC=forcing)[1]) == 2


def test_a_kernel_that_is_built_wrong_is_refused_and_not_kept(build, tmp_path):
    job, kept = build(check=False, CC=wrapper(tmp_path, "-fsingle-precision-constant"))
    assert "matern.c gives wrong numbers when it is compiled by" in job.stderr
    assert not kept


def dolfinx_meshes():
    gc.collect()
    return sum(type(each) is dolfinx.mesh.Mesh for each in gc.get_objects())


ROD = fs.SPDE(source=1.0, noise=fs.Matern(1.0, 0.5, 2.5))


def test_no_result_holds_a_dolfinx_mesh():
    assembler._kept.clear()
    before, levels = dolfinx_meshes(), fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    energy = fs.Form(lambda u: u**2 * ufl.dx)
    kept = [
        field := fs.solve(ROD, levels[0]),
        field.condition(fs.Observations([[0.5]], [0.1], 0.1)),
        fs.solve(fs.SPDE(noise=fs.WhiteNoise()), fs.Rectangle((0, 0), (1, 1)).mesh(1 / 80)),
        fs.solve_pair(ROD, levels[0], levels[1]),
        fs.solve_history(ROD, levels[1], [0.5, 1]),
        fs.sample_paths(ROD, levels[1], 2, seed=1),
        fs.mc(ROD, levels[1], energy, 16, seed=1),
    ]
    assembler._kept.clear()
    assert dolfinx_meshes() == before, kept


def test_more_fields_can_be_kept_than_mpich_has_communicators_for():
    meshes = [fs.Interval(0, 1 + k / 400).mesh(0.3) for k in range(400)]
    first = fs.solve(ROD, fs.Level(meshes[0], 2))
    mean = first.to_dolfinx("mean")
    fields = [fs.solve(ROD, fs.Level(mesh, 2)) for mesh in meshes]
    assert first.to_dolfinx("std").function_space is mean.function_space
    again = fs.solve(ROD, fs.Level(meshes[1], 2))  # for which dolfinx's mesh is made anew
    np.testing.assert_array_equal(again.factor, fields[1].factor)
