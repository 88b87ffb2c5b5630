"""Data by material or on a mesh takes few values, and is integrated as well as any other."""

import numpy as np
import pytest
import ufl
from problems import NOISE, discretised
from two_materials import box

import fem_spde as fs
from fem_spde.assembly.rough import SCAN_POINTS
from fem_spde.geometry.search.finder import CellFinder


@pytest.fixture
def searched(monkeypatch):
    """The number of points in each search for their cells."""
    counts, search = [], CellFinder._search
    monkeypatch.setattr(
        CellFinder, "_search", lambda self, x: counts.append(x.shape[1]) or search(self, x)
    )
    return counts


def halves(dim, h):
    mesh = box(dim, h)
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    groups = [fs.Group(name, k, dim, mesh.cells[is_left == k]) for k, name in enumerate("rl")]
    return fs.Mesh(mesh.points, mesh.cells, groups)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_numbers_by_material_are_looked_up_once_at_the_rules_points(dim, searched):
    datum = {"l": 2.0, "r": 0.5}
    problem = fs.SPDE(capacity=datum, diffusion=datum, source=datum, noise=fs.Modes([datum]))
    level = discretised(problem, fs.Level(halves(dim, 1 / 4)))
    level.inputs[NOISE].matrix(level.inputs.loads, level.inputs.loads)
    assert not level.rough
    assert sum(searched) <= 2.5 * len(level.inputs.loads.rule.weights)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tensor_whose_entry_is_rounding_is_smooth_and_gets_a_small_scan(dim, searched):
    walls = [fs.Dirichlet(lambda x: 1 - x[0])]
    flux = ufl.grad(
        fs.solve(fs.SPDE(end_time=np.inf, boundary=walls), box(dim, 1 / 5)).to_dolfinx()
    )
    tensor = ufl.Identity(dim) + 3 * ufl.outer(flux, flux)
    found, expected = (
        discretised(fs.SPDE(diffusion=a, advection=b), fs.Level(box(dim, 1 / 4)))
        for a, b in ((tensor, flux), (np.diag([4, 1, 1][:dim]), (-1, 0, 0)[:dim]))
    )
    assert not found.rough
    assert sum(searched) < SCAN_POINTS[dim] / 4
    assert abs(found.operators.A - expected.operators.A).max() < 1e-10


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_one_small_cell_of_measured_data_is_found_on_a_coarse_level(dim):
    grid = box(dim, 1 / 9)
    survey = fs.Mesh(grid.points**2, grid.cells)
    values = np.arange(len(survey.cells)) == np.argsort(survey.volumes)[len(survey.cells) // 4]
    problem = fs.SPDE(source=fs.MeshData(survey, values), boundary=[fs.Neumann()])
    level = discretised(problem, fs.Level(box(dim, 1 / 2)))
    (rough,) = level.rough
    assert rough.error < {1: 1e-7, 2: 0.01, 3: 0.1}[dim]
    heat = level.operators.source(0.0).sum()
    volume, tips = (
        values @ survey.volumes,
        (dim > 1) / SCAN_POINTS[dim],
    )  # between the scan's points
    assert abs(heat - volume) <= (rough.error + 1e-8) * volume + tips


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_fine_levels_own_rule_tells_a_small_jump_from_smooth_data(dim, monkeypatch):
    monkeypatch.setitem(SCAN_POINTS, dim, 64)
    level, counts = fs.Level(box(dim, 1 / 12)), []

    def smooth(x):
        counts.append(x.shape[1])
        return np.sin(x[0] + x[1])

    found = discretised(fs.SPDE(source=smooth), level)
    assert not found.rough
    worst = (
        64 * 8**dim * found.operators.point_count / len(level.mesh.cells)
    )  # pieces, halved thrice
    assert sum(counts) < 3 * found.operators.point_count + 1.3 * worst
    assert discretised(fs.SPDE(source=lambda x: smooth(x) + 0.01 * (x[0] > 0.3)), level).rough
