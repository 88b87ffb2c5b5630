"""Estimates, files and ranks, for levels without steps."""

import json
from dataclasses import replace

import numpy as np
import pytest
from launch import mpirun
from problems import PAPER, PAPER_LIMIT, PENTAGON, PLATE, PLATE_MAXIMUM, plate

import fem_spde as fs
from fem_spde.estimation.extrapolation import Corrections

NORM, RODS = fs.SquaredNorm(), fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
PLATES = fs.Hierarchy(PENTAGON, h0=1 / 4)


@pytest.mark.parametrize(
    "options", [{}, {"sampler": "qmc", "coupling": "optimal"}, {"sampler": "path"}]
)
def test_the_papers_problem_reaches_its_limit(options):
    result = fs.mlmc(PAPER, RODS, NORM, rmse=0.02, seed=1, **options)
    assert result.converged
    assert abs(result.estimate - PAPER_LIMIT) < 3 * 0.02
    assert {level["steps"] for level in json.loads(result.to_json())["levels"]} == {None}
    assert "none" in str(result)


def test_the_plate_needs_four_levels_and_says_what_it_extrapolates():
    result = fs.mlmc(PLATE, PLATES, fs.Maximum(), rmse=1e-3, seed=1)
    assert abs(result.estimate - PLATE_MAXIMUM) < 3e-3
    assert len(result.levels) == 4
    total = sum(level.mean for level in result.levels)
    assert result.estimate == pytest.approx(total + result.extrapolation)
    assert 4e-4 < result.extrapolation < 1.2e-3


def test_richardsons_step_is_exact_at_order_two_and_waits_for_a_rate():
    h = 0.5 ** np.arange(4)

    def richardson(errors):
        return Corrections(h, -np.diff(errors), np.zeros(3), np.zeros(3)).richardson()

    assert richardson(h**2)[0] == pytest.approx(1 / 3)
    for errors in h, h**4, h**2 * [1, 1, -1, 1]:
        assert richardson(errors) == (0, np.inf)


def test_a_mesh_is_a_level_and_mixed_levels_need_the_optimal_coupling():
    coarse, fine = fs.Level(RODS[0].mesh, 16), RODS[1].mesh
    assert fs.Level(fine).steps is RODS.steps(1) is None
    with pytest.raises(fs.InputError, match="one level has time steps and the other has none"):
        fs.solve_pair(PAPER, coarse, fine)
    with pytest.raises(fs.InputError, match=r"recursion.*this level has none"):
        fs.solve(PAPER, fine, "recursion")
    exact, pair = fs.solve(PAPER, fine), fs.solve_pair(PAPER, coarse, fine, "optimal")
    assert pair.fine.variance == pytest.approx(exact.variance)
    result = fs.mc(PAPER, fine, NORM, 4000, seed=1)
    assert abs(result.estimate - exact.expectation(NORM)) < 4 * result.standard_error


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("sampler", ["covariance", "path"])
def test_a_checkpoint_resumes_and_knows_its_problem(tmp_path, sampler):
    def run(folder, samples, start=0.4, levels=RODS, **changes):
        problem = replace(PAPER, source=lambda x, t: 1.0 * (start < t < 0.45), **changes)
        return fs.mlmc(problem, levels, NORM, samples, sampler=sampler, seed=1, checkpoint=folder)

    run(tmp_path, [64, 32])
    assert run(tmp_path, [64, 32, 16]).estimate == pytest.approx(run(None, [64, 32, 16]).estimate)
    for part, changes in {
        "source": {"start": 0.401},
        "steps or end_time": {"levels": fs.Hierarchy(fs.Interval(0, 1), 1 / 4, 4)},
        "noise_scale": {"noise_scale": lambda t: 1 + (0.2 < t < 0.21)},
        "advection": {"advection": 0.1},
    }.items():
        with pytest.raises(fs.InputError, match=f"different {part}"):
            run(tmp_path, [64, 32, 16], **changes)


def test_a_field_is_saved(tmp_path):
    (field := fs.solve(plate(end_time=np.inf), PLATES[0])).save(tmp_path / "field.npz")
    assert (fs.GaussianField.load(tmp_path / "field.npz").factor == field.factor).all()


JOB = """
import numpy as np
from mpi4py import MPI
import fem_spde as fs
from fem_spde.linalg import following
from small_scans import shrink_for_ranks

shrink_for_ranks(with_check=False)
following.SCAN_TIMES = 101
levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 11)
noise = fs.Modes([1.0, lambda x: x[0] * x[1]])
swirl = fs.SPDE(advection=lambda x, t: (t * x[1], -x[0]), source=1.0, noise=noise)
still = fs.SPDE(source=1.0, noise=fs.Matern(1, 0.5, 2.5), end_time=np.inf)
for problem, options in (swirl, {"method": "low-rank"}), (still, {"sampler": "path"}):
    one, two = (
        fs.mlmc(problem, levels, fs.Maximum(), [64, 16], seed=1, tol=1e-3, comm=comm, **options)
        for comm in (MPI.COMM_SELF, None)
    )
    print(np.isclose(one.estimate, two.estimate, rtol=1e-8, atol=0) or (one.estimate, two.estimate))
"""


def test_two_ranks_give_what_one_does(tmp_path):
    (script := tmp_path / "job.py").write_text(JOB)
    assert mpirun(2, script).stdout.replace("\n", "") == "True" * 4
