"""Distributed levels against the dense law, and against themselves on other numbers of ranks.

No comparison here has a sampling error: each is between two laws, or two runs with one seed.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun
from spread_problems import CASES, HEAT, SQUARE

import fem_spde as fs
from fem_spde import discretisation
from fem_spde.assembly.forms import forms_of

pytestmark = pytest.mark.usefixtures("small_scans")
JOBS = Path(__file__).parent / "jobs"
#: The relative difference between numbers of ranks that "Seeds" in docs/mpi.md allows.
BETWEEN_RANKS = 1e-8
#: More ranks than cores are slow, so three are for each feature that shapes the ranks' parts.
ON_THREE_RANKS = {"cube", "walls", "periodic", "swift", "kernel", "random walls", "quadratic joint"}


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_spread_law_is_the_dense_one(name, monkeypatch):
    case = CASES[name]
    level = case.levels()[1]
    exact = fs.solve(case.problem, level, "recursion" if "in steps" in name else "closed-form")
    monkeypatch.setattr(discretisation, "DISTRIBUTED_FROM", 0)
    monkeypatch.setattr("fem_spde.moments.low_rank.expansion._SINGLE_SIZE", 0)
    tol = 1e-3
    found = fs.solve(case.problem, level, "low-rank", case.solver, tol=tol)
    assert found.method == "low-rank"
    # Under a drift that changes, the mean's exponential steps are good to min(tol / 10, 1e-5).
    # Any other mean is as good as the iterative solvers, whose errors may add up to 1e-7.
    mean_tol = 1e-5 if name == "drift" else 1e-7
    assert np.abs(found.mean - exact.mean).max() <= mean_tol * np.abs(exact.mean).max()
    # By its definition, tol bounds the relative error of the covariance in the L² trace norm.
    L = np.linalg.cholesky(forms_of(exact.mesh).mass.toarray())
    error = np.linalg.eigvalsh(L.T @ (found.covariance() - exact.covariance()) @ L)
    assert np.abs(error).sum() <= tol * np.sum((L.T @ exact.factor) ** 2)


@pytest.mark.parametrize("ranks", [2, 3])
def test_estimates_do_not_depend_on_the_ranks(ranks):
    names = [name for name in CASES if (name in ON_THREE_RANKS) == (ranks == 3)]
    one, several = (
        json.loads(mpirun(count, JOBS / "spread_estimates.py", *names).stdout)
        for count in (1, ranks)
    )
    for name in names:
        if CASES[name].problem.advection is not None:
            # Rounding has a say in Arnoldi's last directions, and so in the error's estimate.
            # A law aims at 0.95 tol, so an estimate that is 5% higher still meets tol.
            assert several[name].pop() == pytest.approx(one[name].pop(), rel=0.05), name
        # Without noise, a standard error is all rounding: here up to 50 ε, for φ of order one.
        assert several[name] == pytest.approx(one[name], rel=BETWEEN_RANKS, abs=1e-14), name


def test_fields_and_checkpoints_pass_between_numbers_of_ranks(tmp_path):
    def job(ranks, folder, *samples):
        (folder := tmp_path / folder).mkdir(exist_ok=True)
        output = mpirun(ranks, JOBS / "spread_storage.py", folder, *samples).stdout
        return list(map(float, output.split()))

    job(2, "resumed", 4096, 1024)
    resumed = job(3, "resumed", 4096, 1024, 256)
    assert resumed == pytest.approx(job(1, "alone", 4096, 1024, 256), rel=BETWEEN_RANKS)
    paths = tmp_path / "alone/field-1.npz", tmp_path / "resumed/field-3.npz"
    one, three = map(fs.GaussianField.load, paths)
    assert three.factor == pytest.approx(one.factor, abs=BETWEEN_RANKS * np.abs(one.factor).max())


@pytest.mark.parametrize("coupling", ["pathwise", "optimal"])
@pytest.mark.parametrize("cells", [(6, 12), (21, 20)])
def test_a_pair_is_the_same_if_only_one_level_is_spread(coupling, cells, monkeypatch):
    levels = [fs.Level(SQUARE.mesh(1 / n), steps) for n, steps in zip(cells, (4, 16), strict=True)]
    exact = fs.solve_pair(HEAT, *levels, coupling, "closed-form")
    monkeypatch.setattr(discretisation, "DISTRIBUTED_FROM", max(len(x.mesh.points) for x in levels))
    tol = 1e-6
    found = fs.solve_pair(HEAT, *levels, coupling, "low-rank", tol=tol)
    # Dropping a share tol of the variance changes a field by √tol of its deviation. By Cauchy and
    # Schwarz, its covariance with another field changes by as much.
    expected = exact.cross_covariance()
    allowed = np.sqrt(tol) * np.abs(expected).max()
    np.testing.assert_allclose(found.cross_covariance(), expected, rtol=0, atol=allowed)
