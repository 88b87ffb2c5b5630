"""A marine heatwave: the sea-surface temperature in a belt of ocean with a meandering jet.

Lengths are in km, times in days and temperatures in °C. The weather is the noise.

    mpirun -n 4 python examples/sea_surface.py
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description="The area of a sea that is warmer than a threshold.")
parser.add_argument("--rmse", type=float, default=3e-3, help="of the probability")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

LENGTH, WIDTH, THRESHOLD, LIMIT, RELAXATION = 1200.0, 600.0, 24.0, 250_000.0, 1 / 30
belt = fs.Rectangle((0, -WIDTH / 2), (LENGTH, WIDTH / 2))

# The currents, as a product on a 25 km grid would give them: an eastward jet of 15 km a day.
grid = belt.mesh(25.0)
phase = 2 * np.pi * grid.points[:, 0] / LENGTH
speed = 15 / np.cosh((grid.points[:, 1] - 100 * np.sin(phase)) / 70) ** 2
velocity = np.column_stack([speed, speed * 200 * np.pi / LENGTH * np.cos(phase)])


def weather(x, y):
    """A Gaussian kernel of the distance around the belt, so that the noise is periodic too."""
    east = LENGTH / np.pi * np.sin(np.pi * (x[0] - y[0]) / LENGTH)
    return 0.1 * np.exp(-(east**2 + (x[1] - y[1]) ** 2) / (2 * 200.0**2))


problem = fs.SPDE(
    diffusion=300.0,
    advection=fs.MeshData(grid, -velocity),  # the equation has +b·∇X, so b is minus the velocity
    reaction=-RELAXATION,
    source=lambda x: RELAXATION * (23 - x[1] / 100),  # towards the air, which is warm in the south
    noise=fs.Kernel(weather),
    initial=20.0,
    end_time=90.0,
    boundary=[fs.Neumann(0.0), fs.Periodic((LENGTH, 0))],
)
levels = fs.Hierarchy(belt, h0=200.0)
warm_area = fs.ExceedanceArea(THRESHOLD)

field = fs.solve(problem, levels[3], tol=1e-4)
expected_area = field.expectation(warm_area)  # no sampling

heatwave = fs.Functional(lambda values, mesh: warm_area(values, mesh) > LIMIT)
result = fs.mlmc(problem, levels, heatwave, rmse=args.rmse, seed=1)

if MPI.COMM_WORLD.rank == 0:
    print(
        f"expected area above {THRESHOLD:g} °C: {expected_area:.0f} of {field.mesh.measure:.0f} km²"
    )
    print(f"probability that it exceeds {LIMIT:.0f} km²: {result}")

    figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
    probability = field.exceedance_probability(THRESHOLD)
    bands = panel.tricontourf(
        *field.mesh.points.T, field.mesh.cells, probability, 10, cmap="YlOrRd"
    )
    shown = (grid.points % 50 == 0).all(axis=1) & (speed > 3)
    panel.quiver(*grid.points[shown].T, *velocity[shown].T, angles="xy", scale=400, width=0.002)
    figure.colorbar(bands)
    title = f"the currents, and the probability of more than {THRESHOLD:g} °C on day 90"
    panel.set(title=title, aspect="equal", xlabel="km", ylabel="km")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "exceedance.png", dpi=110)
