"""Prints many estimates as JSON, after checking that all ranks got the same."""

import json
import warnings

import numpy as np
from mpi4py import MPI
from small_scans import shrink_for_ranks

import fem_spde as fs

shrink_for_ranks(with_check=False)
square = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=1 / 2, steps0=2)  # level 0 has one unknown
pentagon = fs.Polygon([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
plate = fs.Hierarchy(pentagon, h0=1 / 4, steps0=2)
line = fs.Hierarchy(fs.Interval(0, 1), h0=1, steps0=1)  # level 0 has none
heat = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.4, 2.5))
waves = [lambda x, k=k, i=i: np.sin(k * np.pi * x[i]) for k in (1, 2) for i in (0, 1)]
symmetric = fs.SPDE(diffusion=0.1, noise=fs.Modes(waves))
forced = {
    "noise": fs.Matern(1, 0.5, 2.5),
    "noise_scale": np.cos,
    "initial_covariance": fs.Modes(waves),
}
flow = fs.SPDE(diffusion=0.2, advection=(0.3, 0.1), initial=1.0, **forced)
swirl = fs.SPDE(diffusion=0.2, advection=lambda x, t: (t * x[1], -x[0]), **forced)
few, pair = {"samples": [5000, 300, 50]}, {"samples": [5000, 300], "method": "low-rank"}

cases = {
    "square": (heat, square, few),
    "square, repeated modes": (symmetric, square, few),
    "square, multigrid": (heat, square, few | {"method": "recursion", "solver": "multigrid"}),
    "square, low rank": (symmetric, square, few | {"method": "low-rank", "tol": 1e-3}),
    "white noise": (fs.SPDE(noise=fs.WhiteNoise()), line, {"rmse": 0.05}),
    "adaptive": (heat, plate, {"rmse": 0.03, "method": "low-rank"}),
    "adaptive qmc": (heat, plate, {"rmse": 0.03, "sampler": "qmc", "coupling": "optimal"}),
    "low rank, flow": (flow, plate, pair),
    "low rank, multigrid": (heat, plate, pair | {"solver": "multigrid"}),
    "low rank, swirl": (swirl, plate, pair | {"tol": 1e-3}),
    "paths": (flow, plate, few | {"sampler": "path", "tol": 1e-3}),
}
values = {
    name: fs.mlmc(problem, levels, fs.Maximum(), seed=11, **options).estimate
    for name, (problem, levels, options) in cases.items()
}
layered = fs.SPDE(
    diffusion=lambda x: 0.01 + 0.09 * (x[0] > 0.3),
    source=lambda x, t: 100.0 * (0.8 <= t < 0.81),
    noise=fs.Modes([lambda x: 1.0 * (x[1] > 0.4)]),
)
with warnings.catch_warnings(action="ignore"):
    doubted = fs.mlmc(layered, square, fs.Maximum(), rmse=1e-3, max_levels=3, seed=11)
assert "source changes between the time steps" in doubted.warnings[0]
values["doubts"] = doubted.bias
values["trajectories"] = fs.sample_paths(flow, plate[0], 2500, seed=1).values[::7].mean()
values["field"] = fs.solve(heat, square[2]).sample(3, seed=1).sum()
unseeded = fs.mc(heat, square[1], fs.Maximum(), 100).estimate
assert all(other == (values, unseeded) for other in MPI.COMM_WORLD.allgather((values, unseeded)))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(values))
