"""holder.py FOLDER hold|try: a job that stops in mid-run with a forked child, or a second job."""

import os
import sys
from pathlib import Path

from mpi4py import MPI

import fem_spde as fs

folder, role = Path(sys.argv[1]), sys.argv[2]


def maximum(values, mesh):
    if role == "hold" and (folder / "state.npz").exists():
        if os.fork() == 0:
            os.write(1, b"holding\n")
        os.read(0, 1)  # both wait until the test closes their input
        os._exit(0)
    return values.max(axis=1)


problem = fs.SPDE(noise=fs.WhiteNoise())
levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4, steps0=2)
try:
    outcome = fs.mlmc(problem, levels, maximum, [40, 20], seed=1, checkpoint=folder).estimate
except fs.StorageError as error:
    outcome = error
outcomes = MPI.COMM_WORLD.gather(str(outcome))
if outcomes:
    print(*outcomes, sep="\n")
