"""Writes the checkpoints of format version 2: ./run python tests/output/make_fixture.py

A fixture stands for the folders that users hold, so do not run this once the version is released.
"""

import shutil
from pathlib import Path

import fem_spde as fs

PROBLEM = fs.SPDE(
    diffusion=lambda x: 0.1 + x[0] / 5,
    reaction=lambda x, t: -t * x[0],
    source=lambda x, t: x[1] + t,
    noise=fs.Matern(1.0, 0.3, 1.5),
    boundary=[fs.Robin(2.0, 0.5, where=lambda x: x[0] < 1e-9)],
)
LEVELS = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 2, steps0=2)


def run(folder, sampler, threshold=0.9, samples=(300, 100)):
    functionals = [fs.SquaredNorm(), lambda values, mesh: values.max(axis=1) > threshold]
    return fs.mlmc(
        PROBLEM, LEVELS, functionals, samples, sampler=sampler, seed=1, checkpoint=folder
    )


def run_history(folder, samples=(256, 128)):
    problem = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1.0, 0.3, 2.5))
    levels, seen = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4), fs.Observations(0.3, 0.6, 0.05, 0.25)
    event = fs.Exceeds(3.0, fs.OverTime(fs.Maximum(), [0.5, 1.0]))
    return fs.mlmc(problem, levels, event, samples, given=seen, seed=1, checkpoint=folder)


if __name__ == "__main__":
    for sampler in ("covariance", "path"):
        folder = Path(__file__).parent / "data" / f"checkpoint-2-{sampler}"
        shutil.rmtree(folder, ignore_errors=True)
        print(sampler, [result.estimate for result in run(folder, sampler)])
    shutil.rmtree(folder := folder.with_name("checkpoint-2-history"), ignore_errors=True)
    print("history", run_history(folder).estimate)
