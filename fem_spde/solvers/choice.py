"""Which solver a level's matrices get."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from .direct import DirectSolver
from .ksp import ColumnSolver, Solver, explained, option_is_set
from .multigrid import MultigridSolver

_FILL = 2  # the levels of an incomplete factorisation, which then takes some tens of iterations
Prolongations = Callable[[], Sequence[sp.csr_matrix]]


@dataclass(frozen=True)
class Solvers:
    """Makes solvers: multigrid if there are ``prolongations``, and else direct ones."""

    prolongations: Prolongations | None = None
    #: Whether a flow outruns diffusion on the mesh's own scale, where coarser grids do not help.
    is_swift: bool = False

    @property
    def name(self) -> str:
        """That of the kind, as a result reports it."""
        return (DirectSolver if self.prolongations is None else MultigridSolver).name

    @explained("set up the solver")
    def __call__(self, elliptic: sp.csr_matrix, matrix: sp.csr_matrix | None = None) -> Solver:
        """A solver for a symmetric positive definite matrix, or for an unsymmetric one near it."""
        symmetric, matrix = matrix is None, elliptic if matrix is None else matrix
        if matrix.shape[0] == 0:
            return DirectSolver(matrix)
        if option_is_set("pc_type") or (self.prolongations is None and option_is_set("ksp_type")):
            return ColumnSolver(matrix, symmetric)
        if self.prolongations is None:
            return DirectSolver(matrix, symmetric)
        if self.is_swift and not symmetric:
            return ColumnSolver(matrix, symmetric, fill=_FILL)
        return MultigridSolver(matrix, elliptic, self.prolongations())


@dataclass(frozen=True)
class SolverChoice:
    """The largest systems that are factorised, in 1D, 2D and 3D."""

    direct_up_to: tuple[float, ...]

    def on(
        self, size: int, dim: int, prolongations: Prolongations, is_swift: bool = False
    ) -> Solvers:
        """What the choice means on one level."""
        return Solvers(None if size <= self.direct_up_to[dim - 1] else prolongations, is_swift)


DIRECT, MULTIGRID = SolverChoice((math.inf,) * 3), SolverChoice((-1,) * 3)
FASTER_SOLVER = SolverChoice((math.inf, 2e6, 1e5))  # above these, fill-in costs more than multigrid
