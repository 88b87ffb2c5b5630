"""How deep the frost gets into a wall of plaster, mineral wool and brick, in SI units and °C.

The air outside follows an hourly forecast, which is off by some 3 K for about a day at a time.

    python examples/composite_wall.py
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description="Frost and dew in a composite wall.")
parser.add_argument("--rmse", type=float, default=5e-4, help="of the frost's depth, in m")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

FACES, DEW_POINT = [0.0, 0.015, 0.115, 0.23], 18.8  # from the room outwards; in a damp bathroom
CONDUCTIVITY = {"plaster": 0.5, "wool": 0.04, "brick": 0.8}  # W / m K
CAPACITY = {"plaster": 1.3e6, "wool": 3e4, "brick": 1.5e6}  # J / m³ K

# Eight cells in each layer. The hierarchy halves them, so the faces stay on vertices.
points = np.interp(np.arange(25), [0, 8, 16, 24], FACES)
cells = np.column_stack([np.arange(24), np.arange(1, 25)])
layers = [fs.Group(name, k + 1, 1, cells[8 * k : 8 * k + 8]) for k, name in enumerate(CAPACITY)]
levels = fs.Hierarchy(fs.Mesh(points, cells, layers))

# A week of hourly values. Your own could be fs.TimeSeries(table["air"]), from pandas.
hours = np.datetime64("2026-01-12T00") + np.arange(7 * 24 + 1)
forecast = fs.TimeSeries(hours, 2 - 6 * np.cos(2 * np.pi * np.arange(len(hours)) / 24))
air = fs.Random(forecast, std=3.0, correlation_time=np.timedelta64(1, "D"), name="air")

problem = fs.SPDE(
    capacity=CAPACITY,
    diffusion=CONDUCTIVITY,
    boundary=[
        fs.Robin(8.0, 20.0, where=lambda x: x[0] < 0.1),
        fs.Robin(25.0, air, where=lambda x: x[0] > 0.1),
    ],
    initial="stationary",
    start=hours[0],
    end_time=hours[-1],
)
frozen = fs.Functional(lambda values, mesh: fs.ExceedanceArea(0.0)(-values, mesh))
frost = fs.mlmc(problem, levels, frozen, rmse=args.rmse, seed=1)
coldest = fs.OverTime(fs.PointValue(0.0), hours, np.min)
dew = fs.mlmc(problem, levels, fs.Exceeds(DEW_POINT, coldest, below=True), rtol=0.03, seed=1)
history = fs.solve_history(problem, levels[2], hours)

if MPI.COMM_WORLD.rank == 0:
    field = history[-1]
    print(f"frozen thickness in the last hour, in m: {frost}")
    print(f"the room's side is at {field.expectation(fs.PointValue(0.0)):.2f} °C")
    print(f"the chance of dew on it in any hour: {dew.estimate:.3f} ± {dew.rmse:.3f}")

    order = np.argsort(field.mesh.points[:, 0])
    x, low, high = field.mesh.points[order, 0], field.quantile(0.025), field.quantile(0.975)
    figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
    panel.fill_between(x, low[order], high[order], alpha=0.3, label="95% of all nights")
    panel.plot(x, field.mean[order], label="mean")
    panel.axhline(0, color="gray", linewidth=0.7)
    for name, start, stop in zip(CAPACITY, FACES, FACES[1:], strict=False):
        panel.axvline(stop, color="gray", linestyle=":")
        panel.text((start + stop) / 2, -7, name, ha="center", rotation=90 * (name == "plaster"))
    panel.set(xlabel="depth from the room in m", ylabel="°C", xlim=(0, FACES[-1]))
    panel.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "wall.png", dpi=110)
    history.plot(FACES[2]).savefig(args.output / "behind_the_brick.png", dpi=110)
