"""Which solver a matrix of a system gets."""

import scipy.sparse as sp

from ..assembly.system import System
from .direct import DirectSolver
from .ksp import ColumnSolver, Solver, explained, option_is_set
from .multigrid import MultigridSolver

SOLVERS = ("auto", "direct", "multigrid")
# The largest systems that "auto" factorises. Above them fill-in costs more than multigrid does.
_FACTORISED_UP_TO = {1: float("inf"), 2: 2_000_000, 3: 100_000}


def solver_name(system: System, choice: str) -> str:
    """What ``choice`` means for this system: "direct" or "multigrid"."""
    if choice != "auto":
        return choice
    return "direct" if system.size <= _FACTORISED_UP_TO[system.mesh.dim] else "multigrid"


@explained("set up the solver")
def make_solver(
    system: System, choice: str, elliptic: sp.csr_matrix, matrix: sp.csr_matrix | None = None
) -> Solver:
    """A solver for a symmetric positive definite matrix, or for an unsymmetric one near it."""
    symmetric = matrix is None
    matrix = elliptic if matrix is None else matrix
    if system.size == 0:
        return DirectSolver(matrix)
    name = solver_name(system, choice)
    if option_is_set("pc_type") or (name == "direct" and option_is_set("ksp_type")):
        return ColumnSolver(matrix, symmetric)
    if name == "direct":
        return DirectSolver(matrix, symmetric)
    return MultigridSolver(matrix, elliptic, system.prolongations)
