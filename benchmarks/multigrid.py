"""The multigrid recursion in blocks against one KSP.solve a column, and iteration counts."""

from dataclasses import replace
from functools import partial

import numpy as np
from common import PLATE, best_of, plate_levels

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.moments import recursion
from fem_spde.parallel.communicator import Communicator
from fem_spde.solvers.ksp import ColumnSolver, petsc_matrix
from fem_spde.solvers.multigrid import MultigridSolver


class ColumnMultigrid(ColumnSolver):
    """The same grids, tolerance and starting guesses, with PETSc's own matrices."""

    def __init__(self, matrix, prolongations, sor):
        super().__init__(matrix, symmetric=True)
        blocks = MultigridSolver(matrix, matrix, prolongations)
        self.ksp = self._ksp(self._matrix(matrix), "cg")
        blocks.precondition(self.ksp, lambda rows: self._own(petsc_matrix(rows.matrix)))
        pc = self.ksp.getPC()
        for level in range(1, pc.getMGLevels() if sor else 0):
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(*2 * smoother.getOperators()[:1])
            smoother.getPC().setType("sor")
        coarsest = pc.getMGCoarseSolve().getPC()
        coarsest.setType("lu")
        coarsest.setFactorOrdering("nd")
        self.ksp.setInitialGuessNonzero(True)
        self._blocks = blocks  # it owns the smoothers


def run(discrete, solver_for):
    discrete.scheme.solver_for = solver_for
    Q = recursion.columns_between(discrete.inputs, discrete.inputs)
    return recursion.covariance(discrete.scheme, Q, Communicator())


levels = plate_levels()
# The first 8 of level 3's 256 steps. Modes keep the noise matrix out of the time.
waves = [lambda x, k=k: np.sin(k * x[0] + k % 5 * x[1]) / k for k in range(1, 30)]
problem = replace(PLATE, noise=fs.Modes(waves), end_time=8 / 256)
discrete = discretiser(problem, "multigrid").assemble(fs.Level(levels[3].mesh, 8)._above(levels[2]))
in_blocks = discrete.scheme.solver_for
by_column = partial(ColumnMultigrid, prolongations=in_blocks.prolongations())
solvers = in_blocks, partial(by_column, sor=False), partial(by_column, sor=True)
tasks = [partial(run, discrete, solver) for solver in solvers]
blocks, ours, sor = best_of(3, *tasks) / ((2 * 8 + 1) * discrete.size**2) * 1e9
print(f"ns for an unknown of a column: {blocks:.0f} in blocks")
print(f"one by one: {ours:.0f} with the same smoother, {sor:.0f} with Gauss–Seidel")
print(f"{discrete.size} unknowns: {min(ours, sor) / blocks:.2f} ×")

for level in levels[2:6]:
    discrete = discretiser(PLATE, "multigrid").assemble(level)
    solve = discrete.scheme.solver_for(discrete.scheme.R)
    solve(np.random.default_rng(0).standard_normal((discrete.size, 8)))
    print(f"{discrete.size} unknowns: {solve.iterations} iterations to 1e-12")
