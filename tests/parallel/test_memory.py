"""A job that runs out of memory ends with its best estimate or a LimitError, and says so early."""

import json
import tracemalloc

import numpy as np
import pytest
from launch import mpirun

import fem_spde as fs

ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1.0, 0.3, 2.5))
SQUARES = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 4, steps0=4)
UNDER_ULIMIT = """
import json, resource, sys, warnings
import psutil
import fem_spde as fs

warnings.simplefilter("ignore")
problem = fs.SPDE(source=1.0, noise=fs.Modes([1e-3]))
levels = fs.Hierarchy(fs.Box((0, 0, 0), (1, 1, 1)), h0=1 / 2)
fs.solve(problem, levels[3])  # the libraries take their buffers
kind, used = getattr(resource, sys.argv[1]), getattr(psutil.Process().memory_info(), sys.argv[2])
resource.setrlimit(kind, (used + 400_000_000, resource.getrlimit(kind)[1]))
result = fs.mlmc(problem, levels, fs.Maximum(), rmse=1e-6, max_levels=9, seed=1)
try:
    fs.solve(fs.SPDE(noise=fs.WhiteNoise()), fs.Interval(0, 1).mesh(1 / 5000), "closed-form")
except fs.LimitError as error:
    print(json.dumps([result.estimate, result.warnings[0], str(error)]))
"""


@pytest.mark.parametrize("limit", [("RLIMIT_DATA", "data"), ("RLIMIT_AS", "vms")], ids=["-d", "-v"])
def test_under_ulimit_a_run_keeps_its_levels_and_a_large_law_is_refused(limit, tmp_path):
    (script := tmp_path / "job.py").write_text(UNDER_ULIMIT)
    job = mpirun(None, script, *limit, env={"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1})
    estimate, warning, refusal = json.loads(job.stdout.splitlines()[-1])  # CHOLMOD prints too
    assert estimate == pytest.approx(0.0562, abs=1e-3)  # the cube's torsion function, by series
    assert "the next level cannot be added" in warning
    assert "ulimit" in refusal


def greedy_above(vertices, samples=0):
    """A maximum that asks for an exabyte on a fine mesh, once it has seen some samples there."""
    seen = []

    def functional(values, mesh):
        seen.append(len(values) * (len(mesh.points) > vertices))
        return values.max(axis=1) + np.empty(2**57 * (sum(seen) > samples)).sum()

    return functional


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
def test_memory_that_the_system_refuses_leaves_the_levels_so_far(method):
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    with pytest.warns(fs.AccuracyWarning, match="the memory ran out"):
        result = fs.mlmc(ROD, levels, greedy_above(10), rmse=0.01, seed=1, method=method)
    assert [level.unknowns for level in result.levels] == [3, 7]
    assert not result.converged
    on_level = fs.mc(ROD, levels[1], fs.Maximum(), 100_000, seed=2)
    error = np.hypot(result.standard_error, on_level.standard_error)
    assert result.estimate == pytest.approx(on_level.estimate, abs=4 * error)


def test_with_no_level_to_keep_it_is_a_limit_error():
    with pytest.raises(fs.LimitError, match="the memory ran out"):
        fs.mc(ROD, fs.Interval(0, 1).mesh(1 / 4), greedy_above(0), rmse=0.01)


@pytest.mark.parametrize("is_event", [True, False])
def test_many_times_are_sampled_within_the_limit_and_give_the_same_estimate(is_event, limits):
    peak = fs.OverTime(fs.Maximum(), np.linspace(0.005, 1, 200))
    arguments = ROD, SQUARES[1].mesh, fs.Exceeds(5.0, peak) if is_event else peak, 128
    roomy, limits.memory = fs.mc(*arguments, seed=1), 3e7
    tracemalloc.start()
    try:
        tight, largest = fs.mc(*arguments, seed=1), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert largest < limits.memory
    assert tight.estimate == pytest.approx(roomy.estimate, rel=1e-10)
    limits.memory = 1e7
    with pytest.raises(fs.LimitError, match=r"at 200 times.*fewer times"):
        fs.mc(*arguments, seed=1)


def test_steps_far_longer_than_the_noises_decay_end_the_run_early(limits, monkeypatch):
    monkeypatch.setattr("fem_spde.estimation.stopping._BRIEF_SECONDS", 0.0)
    problem, limits.memory = fs.SPDE(diffusion=1e4, noise=fs.Modes([500.0])), 2e10
    with pytest.warns(fs.AccuracyWarning, match=r"out of reach.*levels without steps.*noise"):
        result = fs.mlmc(problem, SQUARES, fs.SquaredNorm(), rmse=0.01, seed=1)
    assert len(result.levels) == 3


def test_an_rmse_that_needs_too_fine_a_mesh_ends_the_run_early(monkeypatch):
    monkeypatch.setattr("fem_spde.estimation.stopping._BRIEF_SECONDS", 0.0)
    problem = fs.SPDE(source=1.0, noise=fs.Modes([1e-9]))
    cubes = fs.Hierarchy(fs.Box((0, 0, 0), (1, 1, 1)), h0=1 / 2)
    with pytest.warns(fs.AccuracyWarning, match="out of reach.*larger rmse"):
        result = fs.mlmc(problem, cubes, fs.Maximum(), rmse=1e-10, seed=1)
    assert len(result.levels) == 3
