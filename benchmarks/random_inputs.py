"""What inputs with a memory and measured series cost."""

import math
from dataclasses import replace

import numpy as np
from common import HEAT_SINK_GEO, PLATE, best_of, plate_levels, timed, warm_up

import fem_spde as fs

HOUR, DAY = 3600.0, 86_400.0
FACES = [0.0, 0.015, 0.115, 0.23]
NO_CHIP = {"aluminium": 0.0, "paste": 0.0, "cpu": 0.0, "gpu": 0.0}
HEAT_SINK = fs.SPDE(
    capacity={"aluminium": 2.4e6, "paste": 2e6, "cpu": 1.6e6, "gpu": 1.6e6},
    diffusion={"aluminium": 200.0, "paste": 3.0, "cpu": 130.0, "gpu": 130.0},
    source=NO_CHIP | {"cpu": fs.Random(1.5e8, 3e7, 1.0), "gpu": fs.Random(8e7, 2e7, 1.0)},
    boundary=[fs.Neumann(), fs.Robin(50.0, 25.0, where=lambda x: x[2] > 0.004 - 1e-9)],
    end_time=math.inf,
)


def wall_mesh(cells):
    """Plaster, wool and brick, with so many cells in each."""
    points = np.interp(np.arange(3 * cells + 1), cells * np.arange(4), FACES)
    parts = np.split(np.arange(3 * cells)[:, None] + [0, 1], 3)
    layers = [fs.Group("", k, 1, part) for k, part in enumerate(parts, 1)]
    return fs.Mesh(points, np.vstack(parts), layers)


def wall(hours):
    """The wall under a log of so many hours, and the times of the log."""
    t = HOUR * np.arange(hours + 1)
    gusts = np.convolve(np.random.default_rng(0).normal(size=len(t)), np.ones(12) / 6, "same")
    log = 9 - 9 * np.cos(2 * np.pi * t / (365 * DAY)) - 4 * np.cos(2 * np.pi * t / DAY) + gusts
    air = fs.Random(fs.TimeSeries(t, log), 4.0, DAY)
    problem = fs.SPDE(
        capacity={1: 1.3e6, 2: 3e4, 3: 1.5e6},
        diffusion={1: 0.5, 2: 0.04, 3: 0.8},
        boundary=[fs.Robin(8.0, 20.0), fs.Robin(25.0, air, where=lambda x: x[0] > 0.1)],
        initial="stationary",
        end_time=t[-1],
    )
    return problem, t[1:]


def memory_against_white(name, with_memory, white, mesh, tol):
    def law(problem):
        fresh = fs.Mesh._unchecked(mesh.points, mesh.cells, mesh.groups)
        return fs.solve(problem, fresh, tol=tol, progress=False)

    own, other = best_of(3, lambda: law(with_memory), lambda: law(white))
    print(f"{name}: {own:.2f} s with a memory, {other:.2f} s if white: {own / other:.2f} ×")


def history(hours):
    problem, times = wall(hours)
    return fs.solve_history(problem, wall_mesh(14), times, progress=False).std


def main():
    warm_up()
    patches = fs.Random(PLATE.source, 1.0, 0.1, spatial=PLATE.noise)
    plate = replace(PLATE, source=patches, noise=None)
    memory_against_white("the plate's level 4", plate, PLATE, plate_levels(None)[4].mesh, 1e-4)
    white = replace(
        HEAT_SINK,
        source=NO_CHIP | {"cpu": 1.5e8, "gpu": 8e7},
        noise=fs.Modes([NO_CHIP | {"cpu": 3e7}, NO_CHIP | {"gpu": 2e7}]),
    )
    mesh = fs.Mesh.read(HEAT_SINK_GEO, h=0.001)
    memory_against_white("the heat sink", HEAT_SINK, white, mesh, 1e-8)

    year, four = best_of(2, lambda: history(8760), lambda: history(4 * 8760))
    print(f"the wall: a year takes {year:.2f} s, and four take {four / year:.1f} times as long")
    problem, times = wall(7 * 24)
    dew = fs.Exceeds(18.55, fs.OverTime(fs.PointValue(0.0), times, np.min), below=True)
    seconds, result = timed(
        lambda: fs.mlmc(problem, fs.Hierarchy(wall_mesh(4)), dew, rtol=0.03, seed=1, progress=False)
    )
    print(f"dew in a week: {result.estimate:.3g} in {seconds:.2f} s, {result.converged=}")


if __name__ == "__main__":
    main()
