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


if __name__ == "__main__":
    for sampler in ("covariance", "path"):
        folder = Path(__file__).parent / "data" / f"checkpoint-2-{sampler}"
        shutil.rmtree(folder, ignore_errors=True)
        print(sampler, [result.estimate for result in run(folder, sampler)])
