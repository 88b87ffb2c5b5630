"""A direct solver for a small level in 2D, whose factors one rank can make for all.

Such a factor has few dense blocks, so plain loops solve with it some three times as fast as
CHOLMOD does.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.partition import Partition
from ..parallel.communicator import ALONE
from .direct import DirectSolver
from .ksp import Solver
from .ordering import dissection
from .triangles import Triangles

#: Beyond this size, SuperLU's second factor takes too much memory.
PLANAR_SIZE = 100_000


@dataclass(frozen=True, eq=False)
class Factors:
    """Those of a matrix whose unknowns are taken in this ``order``."""

    order: np.ndarray
    triangles: Triangles


def factorised(matrix: sp.csr_matrix) -> Factors | None:
    """The factors of a symmetric matrix, unless it is not positive definite."""
    order = dissection(matrix)
    try:
        triangles = Triangles(matrix[order][:, order].tocsc(), len(order), symmetric=True)
    except RuntimeError:
        return None
    # With positive pivots, elimination is stable in any order.
    return Factors(order, triangles) if (triangles.pivots > 0).all() else None


class PlanarSolver(Solver):
    """Solves with some factors."""

    name = DirectSolver.name

    def __init__(self, factors: Factors) -> None:
        super().__init__(Partition(ALONE, len(factors.order)))
        self._factors, self._places = factors, np.argsort(factors.order).astype(np.int32)

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        return self._factors.triangles.solve(rhs, self._places)
