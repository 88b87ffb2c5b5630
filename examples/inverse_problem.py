"""A digital twin of a brick wall: fit it to a log of thermocouples, and forecast the risk of dew.

python examples/inverse_problem.py
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description="A wall that is fitted to a log, and its forecast.")
parser.add_argument("--log", type=Path, default=Path(__file__).with_name("wall_log.csv"))
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

THICKNESS, DEPTHS = 0.3, [0.0, 0.15, 0.3]  # in m, from the outside
ROOM, DEW_POINT, HOUR = 20.0, 13.5, 3600.0

# The columns are the date, the air and the three sensors. An empty cell is a missing reading. The
# last rows have only the weather forecast.
dates = np.loadtxt(args.log, "datetime64[m]", delimiter=",", skiprows=1, usecols=0)
air, *sensors = np.genfromtxt(args.log, delimiter=",", skip_header=1).T[1:]
readings = fs.Observations(DEPTHS, np.transpose(sensors), noise_std=0.1, times=dates)
future = dates[np.flatnonzero(np.isfinite(sensors).any(axis=0))[-1] + 1 :]
weather = fs.TimeSeries(dates, air)


def wall(conductivity, film, air_std):
    """The air at the wall differs from the weather station's by a random amount with a memory."""
    outside = fs.Random(weather, std=air_std, correlation_time=12 * HOUR, name="air")
    return fs.SPDE(
        capacity=1.6e6,
        diffusion=conductivity,
        boundary=[
            fs.Robin(25.0, outside, where=lambda x: x[0] < 1e-9),
            fs.Robin(film, ROOM, where=lambda x: x[0] > THICKNESS - 1e-9),
        ],
        initial="stationary",
        start=dates[0],
        end_time=dates[-1],
    )


levels = fs.Hierarchy(fs.Interval(0, THICKNESS), h0=THICKNESS / 4, degree=2)
guess = {"conductivity": 1.0, "film": 10.0, "air_std": 1.0, "noise_std": 0.1}
fit = fs.fit(wall, levels[2], readings, guess)

forecast = fs.solve_history(fit.problem, levels[2], dates).condition(fit.observations)
dew = fs.Exceeds(DEW_POINT, fs.OverTime(fs.PointValue(THICKNESS), future, np.min), below=True)
risk = fs.mlmc(fit.problem, levels, dew, rtol=0.05, given=fit.observations, seed=1)

if MPI.COMM_WORLD.rank == 0:
    print(fit)
    print(f"the chance of dew in the next {len(future)} hours: {risk}")
    args.output.mkdir(parents=True, exist_ok=True)
    labels = {"label": "temperature", "unit": "°C"}
    fit.plot(**labels).savefig(args.output / "inverse_fit.png", dpi=80)
    figure = forecast.plot(THICKNESS, **labels)
    figure.axes[0].axhline(DEW_POINT, color="C3", linestyle="--")
    figure.savefig(args.output / "inverse_forecast.png", dpi=110)
