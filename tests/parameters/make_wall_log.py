"""Simulates examples/wall_log.csv, and prints it. Run it only if that example changes."""

import numpy as np

import fem_spde as fs

TRUTH = {"conductivity": 0.8, "film": 7.7, "air_std": 2.0, "noise_std": 0.05}
LOGGED, FORECAST = 14 * 24, 3 * 24  # hours

if __name__ == "__main__":
    hours = np.arange(LOGGED + FORECAST)
    dates = np.datetime64("2026-01-05T00:00") + hours * np.timedelta64(1, "h")
    cold_spell = 9 * np.exp(-(((hours - LOGGED - 45) / 30) ** 2))
    air = np.round(
        5 - 3 * np.cos(2 * np.pi * (hours - 3) / 24) + 2 * np.sin(hours / 40) - cold_spell, 1
    )
    outside = fs.Random(fs.TimeSeries(dates, air), TRUTH["air_std"], correlation_time=12 * 3600)
    wall = fs.SPDE(
        capacity=1.6e6,
        diffusion=TRUTH["conductivity"],
        boundary=[
            fs.Robin(25.0, outside, where=lambda x: x[0] < 1e-9),
            fs.Robin(TRUTH["film"], 20.0, where=lambda x: x[0] > 0.3 - 1e-9),
        ],
        initial="stationary",
        start=dates[0],
        end_time=dates[-1],
    )
    history = fs.solve_history(wall, fs.Level(fs.Interval(0, 0.3).mesh(0.3 / 64), degree=2), dates)
    truth, random = history.sample(1, seed=1)[0], np.random.default_rng(1)
    values = np.transpose([fs.PointValue(x)(truth, history.mesh) for x in (0.0, 0.15, 0.3)])
    values += TRUTH["noise_std"] * random.standard_normal(values.shape)
    values[random.random(values.shape) < 0.02] = np.nan
    values[100:130], values[200:260, 1], values[LOGGED:] = np.nan, np.nan, np.nan
    print("date,air,outside,middle,inside")
    for date, outdoors, row in zip(dates, air, values, strict=True):
        print(date, f"{outdoors:z.1f}", *(f"{x:z.2f}".replace("nan", "") for x in row), sep=",")
