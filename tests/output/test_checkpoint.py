import contextlib
import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun
from problems import PAPER, PAPER_LEVELS, PAPER_LIMIT

import fem_spde as fs

HERE = Path(__file__).parent
STORED = {"covariance": 4.665156427867158, "path": 4.081046441421348}
CALL = {
    "problem": PAPER,
    "levels": PAPER_LEVELS,
    "functional": fs.SquaredNorm(),
    "rmse": 0.3,
    "seed": 1,
}


def mlmc(folder, **changes):
    return fs.mlmc(**CALL | changes, checkpoint=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("sampler", "others"), [("covariance", 2), ("qmc", 3), ("path", 2)])
def test_a_killed_run_resumes_on_other_ranks_to_the_same_estimate(sampler, others, tmp_path):
    def run(ranks, folder, calls=0):
        return mpirun(ranks, HERE / "resumable.py", sampler, folder, calls, check=not calls)

    estimate, samples, calls = map(float, run(None, "").stdout.split())
    assert run(None, tmp_path, int(0.7 * calls)).returncode == -9
    resumed, samples_left, _ = map(float, run(others, tmp_path).stdout.split())
    assert resumed == pytest.approx(estimate, rel=1e-8)
    assert samples_left < 0.9 * samples


def test_a_resumed_run_comes_to_the_same_doubts(tmp_path):
    def burst(t):
        return 10.0 if 0.8 <= t < 0.81 else 1.0

    problem = fs.SPDE(noise=fs.Modes([1.0]), noise_scale=burst, boundary=[fs.Neumann()])
    results = []
    for _ in range(2):
        with pytest.warns(fs.AccuracyWarning, match="noise_scale changes between"):
            results.append(mlmc(tmp_path, problem=problem, rmse=0.1, max_levels=3))
    assert results[1].bias == pytest.approx(results[0].bias, rel=1e-8)
    assert not results[1].converged


@pytest.mark.parametrize("options", [{}, {"method": "low-rank"}, {"coupling": "optimal"}])
def test_a_run_can_stop_anywhere(options, tmp_path):
    """Each attempt gets a little further before its functional fails."""
    undisturbed, budget = mlmc(None, **options), 0

    def failing(values, mesh):
        nonlocal budget
        if len(values) > 256 and (budget := budget - 1) < 0:
            raise TimeoutError
        return fs.SquaredNorm()(values, mesh)

    for attempt in range(100):
        budget = attempt
        with contextlib.suppress(TimeoutError):
            result = mlmc(tmp_path, functional=failing, **options)
            break
    assert attempt > 2
    assert result.estimate == pytest.approx(undisturbed.estimate, rel=1e-8)


def test_a_tighter_rmse_reuses_the_laws_and_the_samples(tmp_path, caplog):
    first = mlmc(tmp_path)
    assert mlmc(tmp_path, seed=None).estimate == first.estimate
    with caplog.at_level(logging.INFO, "fem_spde"):
        second = mlmc(tmp_path, rmse=0.02)
    assert [int(message.split()[1][:-1]) for message in caplog.messages] == list(
        range(len(first.levels), len(second.levels))
    )
    assert second.converged
    assert abs(second.estimate - PAPER_LIMIT) < 3 * 0.02
    assert mlmc(tmp_path).estimate == second.estimate


def changed(**changes):
    return {"problem": replace(PAPER, **changes)}


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("diffusion", changed(diffusion=1.000001)),
        ("advection", changed(advection=(0.01,))),
        ("reaction", changed(reaction=lambda x, t: 0.1 * (abs(t - 0.4) < 0.02))),
        ("source", changed(source=lambda x, t: 1.0 * (abs(t - 0.4) < 0.02))),
        ("noise", changed(noise=fs.Modes([lambda x: 5 * x[0] ** -0.45]))),
        ("noise_scale", changed(noise_scale=1.01)),
        ("initial", changed(initial=0.0)),
        ("initial_covariance", changed(initial_covariance=fs.Matern())),
        ("end_time", changed(end_time=2.0)),
        ("boundary", changed(boundary=[fs.Dirichlet(1e-3)])),
        ("mesh", {"levels": fs.Hierarchy(fs.Interval(0, 1), 0.5, 4, refinement=2.1)}),
        ("steps", {"levels": fs.Hierarchy(fs.Interval(0, 1), 0.5, 8)}),
        ("functional", {"functional": fs.Maximum()}),
        ("seed", {"seed": 2}),
        ("sampler", {"sampler": "qmc"}),
        ("more than", {"rmse": None, "samples": [9] * 9}),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(cause, changes, tmp_path):
    mlmc(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fs.InputError, match=f"belongs to another run: .*{cause}"):
        mlmc(tmp_path, **changes)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("sampler", ["covariance", "path"])
def test_two_functions_are_told_apart_by_their_values(sampler, tmp_path):
    mlmc(tmp_path, functional=fs.Integral(np.abs), sampler=sampler)
    with pytest.raises(fs.InputError, match="different functional"):
        mlmc(tmp_path, functional=fs.Integral(np.square), sampler=sampler)


@pytest.mark.parametrize("pattern", ["state.npz", "law-1-*", "probes-1-*"])
@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_a_damaged_checkpoint_is_refused_and_left_alone(pattern, damage, tmp_path):
    mlmc(tmp_path)
    path = next(tmp_path.glob(pattern))
    data = bytearray(path.read_bytes())
    data[200] ^= 1
    path.write_bytes(data if damage == "flip" else path.read_bytes()[:-50])
    if damage == "delete":
        path.unlink()
    before = contents(tmp_path)
    with pytest.raises(fs.InputError, match=path.name):
        mlmc(tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_the_checkpoint_whole(tmp_path, full_disk):
    first = mlmc(tmp_path)
    with full_disk(1000), pytest.raises(fs.StorageError, match="unchanged"):
        mlmc(tmp_path, rmse=0.02)
    assert mlmc(tmp_path).estimate == first.estimate


@pytest.mark.parametrize("sampler", ["covariance", "path"])
def test_format_version_1_still_opens_and_can_be_extended(sampler, tmp_path):
    folder = shutil.copytree(HERE / "data" / f"checkpoint-1-{sampler}", tmp_path / "copy")
    stored = mlmc(folder, sampler=sampler, rmse=None, samples=[300, 100, 50])
    assert stored.estimate == pytest.approx(STORED[sampler], rel=1e-12)
    extended = mlmc(folder, sampler=sampler, rmse=0.1)
    assert len(extended.levels) > 3
    assert abs(extended.estimate - PAPER_LIMIT) < 3 * 0.1
