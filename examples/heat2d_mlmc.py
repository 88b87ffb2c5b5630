"""The expected peak temperature E max X(1) of a heated plate with random heat input.

mpirun -n 4 python examples/heat2d_mlmc.py
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description="E max X(1) on a heated plate, by multilevel MC.")
parser.add_argument("--rmse", type=float, default=2e-3, help="the error to reach")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument(
    "--steps0", type=int, help="use the paper's Euler scheme, with so many at first"
)
parser.add_argument("--method", default="auto", help="auto, recursion, closed-form or low-rank")
parser.add_argument("--solver", default="auto", help="auto, multigrid or direct")
parser.add_argument("--json", type=Path, metavar="PATH", help="write the result here")
parser.add_argument("--output", type=Path, metavar="DIR", help="write figures, XDMF and JSON here")
args = parser.parse_args()
is_root = MPI.COMM_WORLD.rank == 0

logging.basicConfig(format="%(message)s")
logging.getLogger("fem_spde").setLevel(logging.INFO)  # a line for each level

problem = fs.SPDE(
    diffusion=0.1,
    source=lambda x: 5 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
    noise=fs.Matern(variance=1.0, length_scale=0.25, nu=1.5),
    end_time=1.0,
)
plate = fs.Polygon([(0, 0), (1, 0), (1.25, 0.6), (0.5, 1.1), (-0.2, 0.6)])
steps0 = 4 if args.steps0 is None and args.method == "recursion" else args.steps0  # it takes steps
levels = fs.Hierarchy(plate, h0=0.25, steps0=steps0)

options = {"method": args.method, "solver": args.solver}
result = fs.mlmc(problem, levels, fs.Maximum(), rmse=args.rmse, seed=args.seed, **options)
if is_root:
    print(f"E max X(1): {result}", flush=True)
    if args.json:
        args.json.parent.mkdir(parents=True, exist_ok=True)
        args.json.write_text(result.to_json())

if args.output:
    field = fs.solve(problem, levels[min(3, len(result.levels) - 1)], **options)
    if is_root:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "result.json").write_text(result.to_json())
        result.plot().savefig(args.output / "levels.png", dpi=120)
        field.plot().savefig(args.output / "field.png", dpi=120)
        field.write_xdmf(args.output / "field.xdmf")

# A check: the paper's recursion, in parallel and with multigrid, against the closed form.
pair = fs.Level(levels[0].mesh, 4), fs.Level(levels[1].mesh, 16)
recursion = fs.solve_pair(problem, *pair, method="recursion", solver="multigrid")
exact = fs.solve_pair(problem, *pair, method="closed-form").cross_covariance()
difference = np.abs(recursion.cross_covariance() - exact).max() / np.abs(exact).max()
if is_root:
    print(f"levels 0 and 1: multigrid recursion and closed form differ by {difference:.1e}")
