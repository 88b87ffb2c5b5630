"""A solid in 3D that is heated from below and cooled by the air, from an uncertain start.

mpirun -n 4 python examples/heat3d.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description="The temperature of a truncated pyramid.")
parser.add_argument("--rmse", type=float, default=5e-3)
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

problem = fs.SPDE(
    diffusion=0.1,
    noise=fs.Matern(variance=0.2, length_scale=0.5, nu=2.5),
    initial=1.0,
    initial_covariance=fs.Modes([0.3]),  # a random offset, the same everywhere
    boundary=[fs.Robin(0.2, 0.0), fs.Neumann(0.5, where=lambda x: x[2] < 1e-6)],
)
base = [(x, y, 0.0) for x in (0, 1) for y in (0, 1)]
top = [(x, y, 0.8) for x in (0.2, 0.8) for y in (0.2, 0.8)]
levels = fs.Hierarchy(fs.Polyhedron(base + top), h0=0.25, steps0=8, refinement=2**0.5)

functionals = [fs.SquaredNorm(), fs.ExceedanceArea(1.0)]
norm, volume = fs.mlmc(problem, levels, functionals, rmse=args.rmse, seed=1)
field = fs.solve(problem, levels[len(norm.levels) - 1], tol=1e-3)

if MPI.COMM_WORLD.rank == 0:
    print(f"E ‖X(1)‖²: {norm}\n\nthe expected volume above 1: {volume}\n")
    exact = ", ".join(f"{field.expectation(functional):.4f}" for functional in functionals)
    print(f"without sampling, on the finest level: {exact}")
    args.output.mkdir(parents=True, exist_ok=True)
    field.plot(axis="y").savefig(args.output / "solid.png", dpi=110)
    field.write_xdmf(args.output / "solid.xdmf")
