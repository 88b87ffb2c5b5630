"""A direct solver for a small level, whose factors one rank can make for all.

Such factors have few dense blocks, so plain loops solve a block of columns with them three to
eight times as fast as CHOLMOD, MUMPS or PETSc do.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.partition import Partition
from ..parallel.communicator import ALONE
from .direct import DirectSolver, is_accurate
from .ksp import Solver
from .ordering import dissection
from .triangles import TriangularFactors

#: The most unknowns in 1D, 2D and 3D. Beyond them, SuperLU's second factor takes too much memory,
#: or in 3D its factorisation takes longer than that of MUMPS.
SUPERLU_SIZES = 100_000, 100_000, 5000


@dataclass(frozen=True, eq=False)
class Factors:
    """The triangular factors of a matrix whose unknowns are permuted by ``order``."""

    order: np.ndarray
    triangles: TriangularFactors


def factorised(matrix: sp.csr_array, symmetric: bool = True) -> Factors | None:
    """The factors of a matrix, or None if it needs pivoting."""
    order = dissection(matrix)
    try:
        factors = Factors(
            order, TriangularFactors(matrix[order][:, order].tocsc(), len(order), symmetric)
        )
    except RuntimeError:
        return None
    if not (factors.triangles.pivots > 0).all():
        return None
    # With positive pivots, the elimination of a symmetric matrix is stable in any order.
    return factors if symmetric or is_accurate(SuperLUSolver(factors), matrix) else None


class SuperLUSolver(Solver):
    """Forward and back substitution with given ``Factors``, on this rank alone."""

    name = DirectSolver.name

    def __init__(self, factors: Factors) -> None:
        super().__init__(Partition(ALONE, len(factors.order)))
        self._factors = factors
        self._places = np.argsort(factors.order).astype(np.int32)

    def transposed(self) -> "SuperLUSolver":
        return SuperLUSolver(Factors(self._factors.order, self._factors.triangles.transposed()))

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        return self._factors.triangles.solve(rhs, self._places)
