"""Which levels count as a refinement, and which corrections show a rate."""

import math

import numpy as np
import pytest
from problems import SQUARE

import fem_spde as fs
from fem_spde.estimation.extrapolation import Corrections
from fem_spde.geometry.refinement import Fineness, ThinFacets

ROD = fs.Interval(0, 1)
SINE = fs.SPDE(
    diffusion=0.2, initial=lambda x: 10 * np.sin(np.pi * x[0]), noise=fs.Matern(0.01, 0.25, 2.5)
)


def remainder(means, errors=0.0, at_best=False):
    means = np.array(means, dtype=float)
    found = Corrections(0.5 ** np.arange(len(means) + 1), means, 0 * means + errors, 0 * means)
    return found.remainder(1e-9, at_best)


@pytest.mark.parametrize("order", [0.3, 0.5, 1, 2])
def test_a_power_law_is_summed_exactly(order):
    error = 0.5 ** (order * np.arange(5))
    assert remainder(-np.diff(error)) == pytest.approx(error[-1])


@pytest.mark.parametrize("means", [[], [1e-4, 4e-4], [1e-4, 1e-4, 1e-4], [0, 0, 1e-4], [-1, 2]])
def test_corrections_that_do_not_shrink_bound_nothing(means):
    assert remainder(means) == math.inf


@pytest.mark.parametrize("crossing", np.geomspace(0.1, 1, 12))
def test_errors_of_two_orders_that_cancel_are_not_taken_for_convergence(crossing):
    h = 0.5 ** np.arange(3)
    error = h**2 - crossing * h
    assert 2 * remainder(-np.diff(error)) >= abs(error[-1])


def test_noise_is_neither_growth_nor_a_change_of_sign():
    assert remainder([1e-4, -2e-3], errors=1e-3) < 0.01
    assert remainder([1e-4, -2e-3], errors=1e-3, at_best=True) == 0
    assert remainder([1e-12, 4e-12]) < 1e-10


def grid(nx, ny):
    points = [(i / nx, j / ny) for i, j in np.ndindex(nx + 1, ny + 1)]
    first = np.array([i * (ny + 1) + j for i, j in np.ndindex(nx, ny)])[:, None]
    cells = np.vstack([first + np.array([0, 1, ny + 2]), first + np.array([0, ny + 1, ny + 2])])
    return fs.Mesh(points, cells)


def test_a_mesh_is_as_much_finer_as_its_slowest_direction():
    def ratio(coarse, fine):
        return Fineness.of(grid(*coarse)).ratio_to(Fineness.of(grid(*fine)))

    assert ratio((4, 4), (12, 12)) == pytest.approx(3)
    assert ratio((4, 64), (16, 64)) <= 1
    assert ratio((4, 1), (8, 1)) < 1.05


def test_only_a_part_that_is_one_cell_thick_is_thin():
    assert not len(ThinFacets.of(SQUARE.mesh(0.25)).width)
    assert ThinFacets.of(fs.Rectangle((0, 0), (1, 0.01)).mesh(0.25)).width == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("sizes", "reason"),
    [
        ([(10, 5), (40, 20), (45, 20), (50, 20)], "bias is too large"),
        ([(40, 20), (41, 20), (42, 40), (43, 40)], "same mesh"),
        ([(10, 20), (20, 20), (40, 20), (80, 20)], "same steps"),
        ([(4, 100), (4, 400), (4, 1600)], "same mesh"),
    ],
)
def test_levels_that_hardly_refine_do_not_pass_for_convergence(sizes, reason):
    levels = [fs.Level(ROD.mesh(1 / cells), steps) for cells, steps in sizes]
    with pytest.warns(fs.AccuracyWarning, match=reason):
        result = fs.mlmc(SINE, levels, fs.PointValue(0.5), rmse=0.01, seed=1)
    assert not result.converged
    assert result.bias > abs(result.estimate - 10 * np.exp(-0.2 * np.pi**2))


def test_a_slow_hierarchy_converges():
    levels = fs.Hierarchy(ROD, h0=1 / 8, steps0=32, refinement=1.15)
    result = fs.mlmc(SINE, levels, fs.PointValue(0.5), rmse=0.01, seed=1)
    assert result.converged
    assert abs(result.estimate - 10 * np.exp(-0.2 * np.pi**2)) < 0.03
