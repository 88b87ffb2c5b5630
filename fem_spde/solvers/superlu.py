"""A direct solver for a small level, whose factors one rank can make for all.

Such factors have few dense blocks, so plain loops solve a block of columns with them three to
eight times as fast as CHOLMOD, MUMPS or PETSc do.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.partition import Partition
from ..parallel.communicator import ALONE
from .direct import DirectSolver, solves
from .ksp import Solver
from .ordering import dissection
from .triangles import Triangles

#: The most unknowns in 1D, 2D and 3D. Beyond them, SuperLU's second factor takes too much memory,
#: or in 3D its factorisation takes longer than that of MUMPS.
SUPERLU_SIZES = 100_000, 100_000, 5000


@dataclass(frozen=True, eq=False)
class Factors:
    """The triangular factors of a matrix whose unknowns are taken in this ``order``."""

    order: np.ndarray
    triangles: Triangles


def factorised(matrix: sp.csr_array, symmetric: bool = True) -> Factors | None:
    """The factors of a matrix, or None if it needs pivoting."""
    order = dissection(matrix)
    try:
        triangles = Triangles(matrix[order][:, order].tocsc(), len(order), symmetric)
    except RuntimeError:
        return None
    # With positive pivots, the elimination of a symmetric matrix is stable in any order.
    factors, is_positive = Factors(order, triangles), (triangles.pivots > 0).all()
    return (
        factors if is_positive and (symmetric or solves(SuperLUSolver(factors), matrix)) else None
    )


class SuperLUSolver(Solver):
    """Solves with some factors."""

    name = DirectSolver.name

    def __init__(self, factors: Factors) -> None:
        super().__init__(Partition(ALONE, len(factors.order)))
        self._factors, self._places = factors, np.argsort(factors.order).astype(np.int32)

    def transposed(self) -> "SuperLUSolver":
        return SuperLUSolver(Factors(self._factors.order, self._factors.triangles.transposed()))

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        return self._factors.triangles.solve(rhs, self._places)
