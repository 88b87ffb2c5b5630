"""Tasks, factorisations and scans that the ranks deal out, against what one rank finds."""

import numpy as np
import pytest
from mpi4py import MPI

import fem_spde as fs
from fem_spde.parallel.communicator import Communicator
from fem_spde.solvers import choice

comm = Communicator(MPI.COMM_WORLD)
assert comm.each([]) == []
assert comm.each([lambda: comm.rank] * 4 + [lambda: None]) == [0, 1, 2, 0, None]
with pytest.raises(ZeroDivisionError):
    comm.each([lambda: 1, lambda: 1 / 0])

made, factorised = [], choice.factorised
choice.factorised = lambda *given: made.append(1) or factorised(*given)
problem = fs.SPDE(source=1.0, reaction=-1.0, noise=fs.Matern(1.0, 0.5, 2.5))
for steps in 256, None:
    level = fs.Level(fs.Rectangle((0, 0), (1, 1)).mesh(1 / 30), steps)
    fields, counts = [], []
    for ranks in MPI.COMM_SELF, MPI.COMM_WORLD:
        made.clear()
        fields.append(fs.solve(problem, level, "low-rank", tol=1e-3, comm=ranks))
        counts.append(len(made))
    for values in [field.mean for field in fields], [field.variance for field in fields]:
        np.testing.assert_allclose(*values, rtol=0, atol=1e-8 * values[0].max())
    assert counts[1] < counts[0], counts


def layered(x):
    points.append(x.shape[1])
    return np.where(x[0] + x[1] / 3 < 0.52, 0.05, 0.4)


problem = fs.SPDE(diffusion=layered, source=1.0, noise=fs.Modes([layered]))
level, fields, counts = fs.Level(fs.Rectangle((0, 0), (1, 1)).mesh(1 / 6), 4), [], []
for ranks in MPI.COMM_SELF, MPI.COMM_WORLD:
    points = []
    fields.append(fs.solve(problem, level, comm=ranks))
    counts.append(sum(points))
np.testing.assert_allclose(*(field.factor for field in fields), rtol=0, atol=1e-12)
assert counts[1] < counts[0], counts
print("done")
