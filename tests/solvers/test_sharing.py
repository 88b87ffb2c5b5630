"""Which levels are factorised, and how few factorisations a call makes."""

import math

import numpy as np
import pytest

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.geometry.separators import dissection_work, is_slender
from fem_spde.parallel.communicator import ALONE
from fem_spde.solvers.choice import Solvers

CUBE = fs.Box((0, 0, 0), (1, 1, 1))


@pytest.fixture
def sizes(monkeypatch):
    """The size of each matrix that gets a new solver."""
    found, new = [], Solvers._new

    def counted(self, elliptic, matrix):
        found.append(elliptic.shape[0])
        return new(self, elliptic, matrix)

    monkeypatch.setattr(Solvers, "_new", counted)
    return found


def test_the_work_on_a_cube_is_about_that_of_its_planes():
    """One plane of 17² vertices, two of half as many, and four of a quarter."""
    planes = 289**3 + 2 * (17 * 9) ** 3 + 4 * 81**3
    assert dissection_work(CUBE.mesh(1 / 16)) == pytest.approx(planes, rel=0.1)


def test_a_slab_is_slender_and_a_cube_of_as_many_vertices_is_not():
    cube, slab = CUBE.mesh(1 / 16), fs.Box((0, 0, 0), (2.5, 2.5, 1 / 8)).mesh(1 / 16)
    assert len(slab.points) > len(cube.points)
    assert is_slender(slab, 2000)
    assert not is_slender(cube, 2000)
    flat = fs.Mesh(cube.points * [1, 1, 0.05], cube.cells)
    assert is_slender(flat, 2000)


def test_a_stationary_level_and_its_check_share_one_factorisation(sizes):
    noise = fs.Modes([1.0, lambda x: x[0]])
    problem = fs.SPDE(source=fs.Random(1.0, 3.0, 0.1), noise=noise, end_time=math.inf)
    levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), 1 / 8)
    result = fs.mlmc(problem, levels, fs.Maximum(), rmse=3e-3, tol=1e-3, seed=1)
    assert sizes.count(result.levels[-1].unknowns) == 1


def test_another_problem_on_a_level_has_its_own_loads_and_the_same_matrices():
    def level_of(source, air):
        return fs.SPDE(source=source, advection=[1, 0], boundary=[fs.Robin(2.0, air)])

    level = fs.Level(fs.Rectangle((0, 0), (1, 1)).mesh(1 / 4))
    other = level_of(lambda x: x[0], 5.0)
    shared = discretiser(level_of(1.0, 0.0))(level, ALONE).with_problem(other)
    own = discretiser(other)(level, ALONE)
    np.testing.assert_allclose(shared.scheme.mean_loads(), own.scheme.mean_loads())
    assert abs(shared.operators.A - own.operators.A).max() == 0


def test_the_mean_of_a_solid_under_steady_data_takes_one_factorisation(sizes):
    problem = fs.SPDE(diffusion=0.1, source=lambda x: 1.0 * (x[0] > 0.5), initial=1.0)
    mesh = CUBE.mesh(1 / 11)
    mean = fs.solve(problem, mesh, method="low-rank").mean
    assert sizes == [1000]
    np.testing.assert_allclose(mean, fs.solve(problem, mesh, "closed-form").mean, atol=1e-7)
