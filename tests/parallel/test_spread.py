"""Spread levels against the dense law, and against themselves on other numbers of ranks."""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, mpirun
from spread_problems import CASES, HEAT, SQUARE

import fem_spde as fs
from fem_spde import discretisation
from fem_spde.assembly.space import space_of

JOBS, ENV = Path(__file__).parent / "jobs", {"PYTHONPATH": f"{ROOT / 'tests'}:{ROOT}"}


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_spread_law_is_the_dense_one(name, monkeypatch):
    case = CASES[name]
    level = case.levels()[1]
    exact = fs.solve(case.problem, level, "recursion" if "in steps" in name else "closed-form")
    monkeypatch.setattr(discretisation, "SPREAD_FROM", 0)
    found = fs.solve(case.problem, level, "low-rank", case.solver, tol=1e-3)
    assert found.method == "low-rank"
    assert np.abs(found.mean - exact.mean).max() <= 1e-5 * np.abs(exact.mean).max()
    L = np.linalg.cholesky(space_of(level.mesh).mass.toarray())
    error = np.linalg.eigvalsh(L.T @ (found.covariance() - exact.covariance()) @ L)
    assert np.abs(error).sum() <= 1e-3 * np.sum((L.T @ exact.factor) ** 2)


@pytest.mark.parametrize("ranks", [2, 3])
def test_estimates_do_not_depend_on_the_ranks(ranks):
    # PETSc's iterations wait actively, which is slow with more ranks than cores.
    names = [name for name, case in CASES.items() if (case.solver == "auto") == (ranks == 3)]
    one, several = (
        json.loads(mpirun(count, JOBS / "spread_estimates.py", *names, env=ENV).stdout)
        for count in (1, ranks)
    )
    for name in names:
        if CASES[name].problem.advection is not None:
            # Rounding has a say in Arnoldi's last directions, and so in the error's estimate.
            assert several[name].pop() == pytest.approx(one[name].pop(), rel=0.05), name
        # Without noise, a standard error is all rounding.
        assert several[name] == pytest.approx(one[name], rel=1e-8, abs=1e-14), name


def test_fields_and_checkpoints_pass_between_numbers_of_ranks(tmp_path):
    def job(ranks, folder, *samples):
        (folder := tmp_path / folder).mkdir(exist_ok=True)
        output = mpirun(ranks, JOBS / "spread_storage.py", folder, *samples, env=ENV).stdout
        return list(map(float, output.split()))

    job(2, "resumed", 4096, 1024)
    resumed = job(3, "resumed", 4096, 1024, 256)
    assert resumed == pytest.approx(job(1, "alone", 4096, 1024, 256), rel=1e-8)
    paths = tmp_path / "alone/field-1.npz", tmp_path / "resumed/field-3.npz"
    one, three = map(fs.GaussianField.load, paths)
    assert three.factor == pytest.approx(one.factor, abs=1e-8 * np.abs(one.factor).max())


@pytest.mark.parametrize("coupling", ["pathwise", "optimal"])
@pytest.mark.parametrize("cells", [(6, 12), (21, 20)])
def test_a_pair_is_the_same_if_only_one_level_is_spread(coupling, cells, monkeypatch):
    levels = [fs.Level(SQUARE.mesh(1 / n), steps) for n, steps in zip(cells, (4, 16), strict=True)]
    exact = fs.solve_pair(HEAT, *levels, coupling, "closed-form")
    monkeypatch.setattr(discretisation, "SPREAD_FROM", max(len(x.mesh.points) for x in levels))
    found = fs.solve_pair(HEAT, *levels, coupling, "low-rank", tol=1e-6)
    # A cross-covariance feels the square root of what is dropped.
    expected = exact.cross_covariance()
    assert found.cross_covariance() == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())
