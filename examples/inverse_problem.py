"""Recover a plate's diffusivity and noise level from sensors, and then its field.

python examples/inverse_problem.py
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from scipy import optimize

import fem_spde as fs

parser = argparse.ArgumentParser(description="A fit to simulated sensors, by maximum likelihood.")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

TRUTH, SENSOR_STD = (0.1, 0.3), 0.01
mesh, times = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 12), np.linspace(0.05, 1, 20)
points = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.3, 0.7)]


def plate(diffusivity, noise_level):
    return fs.SPDE(
        diffusion=diffusivity,
        source=lambda x: 5 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
        noise=fs.Matern(variance=noise_level**2, length_scale=0.25, nu=1.5),
    )


truth = fs.solve_history(plate(*TRUTH), mesh, times).sample(1, seed=1)[0]
values = np.transpose([fs.PointValue(point)(truth, mesh) for point in points])
values += SENSOR_STD * np.random.default_rng(1).standard_normal(values.shape)
seen = fs.Observations(points, values, SENSOR_STD, times)  # a row of values for each time


def misfit(logarithms):
    return -fs.solve_history(plate(*np.exp(logarithms)), mesh, times).log_likelihood(seen)


fit = optimize.minimize(
    misfit, np.log([0.3, 1.0]), method="BFGS", options={"eps": 1e-5, "gtol": 1e-2}
)
fitted = plate(*np.exp(fit.x))
before = fs.solve_history(fitted, mesh, times)
after = before.condition(seen)
too_hot = fs.Exceeds(0.8, fs.OverTime(fs.Maximum(), times))
risk = fs.mc(fitted, mesh, too_hot, rtol=0.05, given=seen, seed=1)

if MPI.COMM_WORLD.rank == 0:
    errors = np.sqrt(np.diag(fit.hess_inv))  # of the logarithms, from the likelihood's curvature
    for k, name in enumerate(["diffusivity", "noise level"]):
        value = np.exp(fit.x[k])
        print(f"{name}: {value:.3f} ± {value * errors[k]:.3f}, where the truth is {TRUTH[k]}")
    print(f"the chance that any place has passed {too_hot.threshold}: {risk.estimate:.2g}")
    pictures = {
        "mean before": before.mean[-1],
        "mean after": after.mean[-1],
        "the truth": truth[-1],
        "deviation before": before.std[-1],
        "deviation after": after.std[-1],
        "|error| after": np.abs(after.mean[-1] - truth[-1]),
    }
    figure, panels = plt.subplots(2, 3, figsize=(9, 5.4), layout="constrained")
    for row, shown, colours in zip(
        panels, np.split(np.array([*pictures]), 2), ("inferno", "viridis"), strict=True
    ):
        low, high = (f([pictures[name] for name in shown]) for f in (np.min, np.max))
        for panel, name in zip(row, shown, strict=True):
            style = {"shading": "gouraud", "cmap": colours, "vmin": low, "vmax": high}
            image = panel.tripcolor(*mesh.points.T, mesh.cells, pictures[name], **style)
            panel.plot(*np.transpose(points), "w+")
            panel.set(title=name, aspect="equal", xticks=[], yticks=[], frame_on=False)
        figure.colorbar(image, ax=row)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "inverse.png", dpi=80)
    after.plot((0.65, 0.45)).savefig(args.output / "inverse_point.png", dpi=110)
