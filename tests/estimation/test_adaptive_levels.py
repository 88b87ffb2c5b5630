"""Hierarchies whose meshes follow the error, and lists of levels that are refined locally."""

import math
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, mpirun
from problems import PENTAGON, PLATE, PLATE_MAXIMUM, SQUARE

import fem_spde as fs
from fem_spde.geometry.bisection import refined
from fem_spde.geometry.simplices import diameters

WIDTH = 0.004


def spot(x):
    """A source of power 1 at (0.4, 0.55)."""
    squares = (x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2
    return np.exp(-squares / (2 * WIDTH**2)) / (2 * np.pi * WIDTH**2)


def spot_temperature():
    """X at the middle of the spot in the unit square, by the double sine series."""
    k = np.pi * np.arange(1, 800)
    first, second = (2 * np.sin(k * c) ** 2 * np.exp(-((k * WIDTH) ** 2) / 2) for c in (0.4, 0.55))
    return first @ (1 / np.add.outer(k**2, k**2)) @ second


HEATED = fs.SPDE(source=spot, noise=fs.Modes([0.1]), end_time=math.inf)
AT_THE_SPOT = fs.PointValue((0.4, 0.55))


def sizes(mesh):
    return diameters(mesh.points[mesh.cells])


def assert_right(result, truth, rmse):
    assert result.converged
    assert abs(result.estimate - truth) <= 3 * rmse


@pytest.mark.parametrize("domain", [(SQUARE, 1 / 4), (SQUARE.mesh(1 / 4),)], ids=["shape", "mesh"])
def test_the_small_cells_gather_at_a_narrow_source(domain):
    levels = fs.Hierarchy(*domain, adaptive=True)
    result = fs.mlmc(HEATED, levels, AT_THE_SPOT, rmse=0.004, seed=1)
    assert_right(result, spot_temperature(), 0.004)
    mesh = levels[-1].mesh
    assert len(levels[:]) == len(result.levels)
    smallest = mesh.points[mesh.cells[sizes(mesh).argmin()]]
    assert np.linalg.norm(smallest - (0.4, 0.55), axis=1).max() < 5 * WIDTH
    assert len(mesh.points) < sizes(mesh).min() ** -2 / 30  # of a uniform mesh with such cells


def test_the_levels_of_one_call_serve_another_as_a_list():
    levels = fs.Hierarchy(SQUARE, 1 / 4, adaptive=True)
    first = fs.mlmc(HEATED, levels, AT_THE_SPOT, rmse=0.01, seed=1)
    again = fs.mlmc(HEATED, levels[:], AT_THE_SPOT, rmse=0.01, seed=1)
    assert (again.estimate, again.bias) == pytest.approx((first.estimate, first.bias), rel=1e-8)


def test_indicators_that_are_only_rounding_refine_nothing():
    problem = fs.SPDE(source=1.0, noise=fs.Modes([1.0]), boundary=[fs.Neumann()])
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 4, adaptive=True)
    result = fs.mlmc(problem, levels, fs.SquaredNorm(), rmse=0.1, seed=1)
    assert [level.unknowns for level in result.levels] == [5, 9, 17]


def test_a_smooth_problem_is_right_too():
    levels = fs.Hierarchy(PENTAGON, h0=1 / 4, adaptive=True)
    assert_right(fs.mlmc(PLATE, levels, fs.Maximum(), rmse=0.01, seed=1), PLATE_MAXIMUM, 0.01)


def test_the_groups_of_a_script_reach_every_level():
    levels = fs.Hierarchy(ROOT / "meshes/plate.geo", h0=0.25, adaptive=True)
    fs.mlmc(HEATED, levels, fs.SquaredNorm(), [64] * 3, seed=1, progress=False)
    for first, last in zip(levels[0].mesh.groups, levels[2].mesh.groups, strict=True):
        assert (first.name, first.dim) == (last.name, last.dim)


def test_periodic_walls_stay_matched_beside_a_source_on_the_seam():
    """A ring that loses heat everywhere, and has a source of power 1. By the Fourier series."""

    def strip(x):
        return np.exp(-(np.minimum(x[0], 1 - x[0]) ** 2) / 2e-4) / math.sqrt(2e-4 * np.pi)

    k = 2 * np.pi * np.arange(-200, 201)
    problem = fs.SPDE(
        source=strip, reaction=-1.0,
        noise=fs.Modes([0.01]), boundary=[fs.Neumann(), fs.Periodic((1, 0))], end_time=math.inf,
    )  # fmt: skip
    levels = fs.Hierarchy(SQUARE, 1 / 4, adaptive=True)
    result = fs.mlmc(problem, levels, fs.PointValue((0, 0.3)), rmse=0.002, seed=1)
    assert_right(result, np.sum(np.exp(-5e-5 * k**2) / (1 + k**2)), 0.002)


def test_a_solid_adapts_to_the_skin_of_a_wall():
    a, walls = 4e-3, [fs.Neumann(), fs.Neumann(1.0, lambda x: x[0] < 1e-9)]
    problem = fs.SPDE(diffusion=a, noise=fs.Modes([0.1]), boundary=walls)
    levels = fs.Hierarchy(fs.Box((0, 0, 0), (1, 0.25, 0.25)), 1 / 4, adaptive=True)
    result = fs.mlmc(problem, levels, fs.PointValue((0, 0.1, 0.1)), rmse=0.3, seed=1)
    assert_right(result, 2 / math.sqrt(np.pi * a), 0.3)


def test_a_list_of_locally_refined_meshes_has_a_finite_bias():
    meshes = [SQUARE.mesh(1 / 24)]
    for _ in range(6):
        mesh = meshes[-1]
        distances = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - (0.4, 0.55), axis=1)
        meshes.append(refined(mesh, distances < 4 * sizes(mesh), ()))
    result = fs.mlmc(HEATED, meshes, AT_THE_SPOT, rmse=0.01, seed=1)
    assert_right(result, spot_temperature(), 0.01)


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
def test_a_checkpoint_keeps_the_meshes(tmp_path, monkeypatch):
    def run(samples, **options):
        levels = fs.Hierarchy(SQUARE, 1 / 4, adaptive=True)
        return fs.mlmc(HEATED, levels, AT_THE_SPOT, samples, seed=1, **options).estimate

    run([1024, 1024], checkpoint=tmp_path)
    undisturbed = run([1024, 1024, 1024])
    assert run([1024, 1024, 1024], checkpoint=tmp_path) == pytest.approx(undisturbed, rel=1e-9)
    assert len(list(tmp_path.glob("mesh-*.npz"))) == 2
    # Another release may choose other cells, and must still go on with the stored ones.
    monkeypatch.setattr("fem_spde.resolution.adaptivity._SLACK", 1.1)
    assert run([1024, 1024, 1024]) != pytest.approx(undisturbed, rel=1e-6)
    assert run([1024, 1024, 1024], checkpoint=tmp_path) == pytest.approx(undisturbed, rel=1e-9)


@pytest.mark.parametrize("is_stored_adaptive", [True, False])
def test_a_checkpoint_of_the_other_kind_of_hierarchy_is_refused(tmp_path, is_stored_adaptive):
    def run(adaptive):
        levels = fs.Hierarchy(SQUARE, 1 / 4, adaptive=adaptive)
        fs.mlmc(PLATE, levels, fs.SquaredNorm(), [64, 64], seed=1, checkpoint=tmp_path)

    run(is_stored_adaptive)
    with pytest.raises(fs.InputError, match=f"made with adaptive={is_stored_adaptive}"):
        run(not is_stored_adaptive)


@pytest.mark.parametrize(
    ("distributed_from", "several"), [(10**9, 2), (70, 3)], ids=["whole", "distributed"]
)
def test_meshes_and_estimates_do_not_depend_on_the_ranks(distributed_from, several):
    script = Path(__file__).parents[1] / "parallel/jobs/adaptive.py"
    one, more = (
        [float(word) for word in mpirun(ranks, script, distributed_from).stdout.split()]
        for ranks in (1, several)
    )
    assert more == pytest.approx(one, rel=1e-8)  # as "Seeds" in docs/mpi.md allows


def test_steps_and_levels_that_are_not_yet_made_are_refused():
    with pytest.raises(fs.InputError, match="without time steps"):
        fs.Hierarchy(SQUARE, 1 / 4, steps0=4, adaptive=True)
    with pytest.raises(fs.InputError, match="Call mlmc first"):
        fs.Hierarchy(SQUARE, 1 / 4, adaptive=True)[1]
