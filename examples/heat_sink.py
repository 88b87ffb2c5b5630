"""How hot a cpu gets that shares a heat sink with a gpu, if both powers vary. In SI units."""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import fem_spde as fs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rmse", type=float, default=0.3, help="in K")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

VOLUME = 1e-7  # of each chip, in m³
cpu = fs.Random(15.0, std=3.0, correlation_time=1.0, name="cpu")  # in W
gpu = fs.Random(8.0, std=2.0, correlation_time=1.0, name="gpu")
problem = fs.SPDE(
    capacity={"aluminium": 2.4e6, "paste": 2e6, "cpu": 1.6e6, "gpu": 1.6e6},
    diffusion={"aluminium": 200.0, "paste": 3.0, "cpu": 130.0, "gpu": 130.0},
    source={"aluminium": 0.0, "paste": 0.0, "cpu": cpu / VOLUME, "gpu": gpu / VOLUME},
    boundary=[fs.Neumann(0.0), fs.Robin(50.0, 25.0, where=lambda x: x[2] > 0.004 - 1e-9)],
    end_time=math.inf,
)
levels = fs.Hierarchy(Path(__file__).parents[1] / "meshes" / "heat_sink.geo", h0=0.004)
peak = fs.mlmc(problem, levels, fs.Quantile(0.99, fs.Maximum(where="cpu")), rmse=args.rmse, seed=1)
shares = fs.contributions(problem, levels[1], fs.Average(where="cpu"))
field = fs.solve(problem, levels[1])

if MPI.COMM_WORLD.rank == 0:
    print(f"the cpu's peak stays below this for 99% of the time, in °C: {peak}")
    print(f"the shares of its variance: {shares}")
    args.output.mkdir(parents=True, exist_ok=True)
    problem.plot(levels, length_unit="m").savefig(args.output / "sink_problem.png", dpi=90)
    peak.plot(label="the cpu's peak", unit="°C").savefig(args.output / "sink_peak.png", dpi=90)
    figure = field.plot(0, surface=True, view=(-25, -60), unit="°C", length_unit="m")
    figure.savefig(args.output / "sink.png", dpi=90)
