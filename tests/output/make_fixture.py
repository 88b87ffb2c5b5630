"""Writes the checkpoint of the newest format version: ./run python tests/output/make_fixture.py

A fixture stands for the folders that users hold, so do not run this once the version is released.
The folders of earlier versions came from the other calls here.
"""

import shutil
from pathlib import Path

import numpy as np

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


def run_rough(folder, samples=(64, 32), heat=1.0):
    """Data of each kind that version 3 integrates by other rules than version 2."""
    survey = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 3)
    problem = fs.SPDE(
        diffusion=lambda x: np.array([[2, 1], [1, 3]])[:, :, None] * (0.1 + (x[0] > 0.3)),
        advection=lambda x: (0.2 * (x[1] > 0.6), 0.1 * x[0]),
        reaction=fs.MeshData(survey, -(np.cos(5 * survey.points.sum(axis=1)) ** 2)),
        source=lambda x, t: heat * np.interp(t, [0, 0.3, 0.7, 1], [0, 2, 1, 3]) * (x[0] < 0.4),
        noise=fs.Modes([fs.MeshData(survey, np.arange(len(survey.cells)) % 3)]),
    )
    levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 2)
    return fs.mlmc(problem, levels, fs.SquaredNorm(), samples, seed=1, checkpoint=folder)


def run_swift(folder, samples=(64, 32)):
    """An outflow wall that version 3 links to the last cells, and version 2 does not."""
    problem = fs.SPDE(diffusion=0.02, advection=-1.0, source=1.0, noise=fs.Modes([1.0]))
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    return fs.mlmc(problem, levels, fs.SquaredNorm(), samples, seed=1, checkpoint=folder)


def run_adaptive(folder, samples=(64, 32)):
    walls = [fs.Dirichlet(lambda x: 1.0 * (x[0] + x[1] < 0.1))]
    problem = fs.SPDE(noise=fs.Modes([1.0]), boundary=walls)
    levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 2, adaptive=True)
    return fs.mlmc(problem, levels, fs.SquaredNorm(), samples, seed=1, checkpoint=folder)


def on_a_disc():
    """A problem, and a curved level of degree 2, whose laws are saved in version 2."""
    problem = fs.SPDE(source=4.0, noise=fs.Modes([1.0]))
    return problem, fs.Level(
        fs.Mesh.read(Path(__file__).parents[1] / "quadratic/disc.geo", 0.6), degree=2
    )


if __name__ == "__main__":
    for name, call in {"rough": run_rough, "adaptive": run_adaptive}.items():
        folder = Path(__file__).parent / f"data/checkpoint-3-{name}"
        shutil.rmtree(folder, ignore_errors=True)
        print(name, call(folder).estimate)
    fs.solve(*on_a_disc()).save(Path(__file__).parent / "data/field-2.npz")
    fs.solve_history(*on_a_disc(), [0.5, 1.0]).save(Path(__file__).parent / "data/history-2.npz")
