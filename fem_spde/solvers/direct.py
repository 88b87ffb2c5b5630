"""A sparse factorisation, applied to whole blocks of columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import Partition
from ..linalg.sparse import Sparse
from .ksp import PREFIX, Solver, alone

#: Up to this size, a product with the inverse is faster than the sparse triangular solves.
DENSE_SIZE = 600
_MINIMUM_FILL_SIZE = 25_000  # up to here, nested dissection takes longer to find than it saves
_MUMPS_ALLOCATION_ERRORS = -5, -7, -13
_COLUMNS = 64  # a block of this width stays in the cache


def _package(matrix: Sparse, symmetric: bool) -> str:
    """The fastest factorisation at hand. CHOLMOD and MUMPS solve blocks with level-3 BLAS."""
    if symmetric and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    # On a small or tridiagonal matrix, the overhead of MUMPS shows.
    has_fill = matrix.shape[0] > 4000 and matrix.nnz > 3 * matrix.shape[0]
    return "mumps" if has_fill and PETSc.Sys.hasExternalPackage("mumps") else "petsc"


def _order_by_minimum_fill(pc: Any) -> None:
    """Have MUMPS do so, unless the user's options are to decide how it factorises."""
    if not PETSc.Options(PREFIX).getAll():
        pc.setFactorSetUpSolverType()
        (factor := pc.getFactorMatrix()).setMumpsIcntl(7, 2)
        factor.destroy()


def _mumps_lacks_memory(pc: Any) -> bool:
    status = (factor := pc.getFactorMatrix()).getMumpsInfog(1)
    factor.destroy()
    return status in _MUMPS_ALLOCATION_ERRORS


def solves(solver: Solver, own: sp.csr_array) -> bool:
    """Whether a trial solution has a residual near rounding, on all ranks."""
    rows = solver.rows
    try:
        trial = rows.comm.stack(solver._solve(np.ones((rows.width, 1)), None))
    except PETSc.Error:
        return False
    terms = np.abs(own @ trial - 1), abs(own) @ np.abs(trial)
    residual, size = rows.comm.max([each.max(initial=0.0) for each in terms])
    return bool(residual <= 1e-9 * size)


class DirectSolver(Solver):
    """Cholesky for a symmetric positive definite matrix, and LU otherwise."""

    name = "direct"

    def __init__(self, own: Sparse, symmetric: bool = True, rows: Partition | None = None) -> None:
        super().__init__(rows := rows or alone(own))
        self._inverse: np.ndarray | None = None
        if (size := rows.size) == 0:
            return
        operator = self._matrix(own)
        operator.setOption(PETSc.Mat.Option.SPD, symmetric)
        ksp = self._ksp(operator, "preonly")
        self._pc = self._own(ksp.getPC())
        self._pc.setType("cholesky" if symmetric else "lu")
        self._pc.setFactorSolverType("mumps" if rows.comm.size > 1 else _package(own, symmetric))
        self._pc.setFactorPivot(zeropivot=0.0)  # the default is absolute, so units would matter
        if self._pc.getFactorSolverType() == "mumps" and size <= _MINIMUM_FILL_SIZE:
            _order_by_minimum_fill(self._pc)
        self._configure(ksp)
        if self._pc.getFactorSolverType() == "mumps" and _mumps_lacks_memory(self._pc):
            raise MemoryError(f"MUMPS could not factorise a matrix of {size} unknowns")
        if not solves(self, own):  # PETSc reports a failed factorisation only when it is used
            raise SolverError(
                f"PETSc could not factorise a matrix of {size} unknowns. Check the options "
                "-fem_spde_pc_factor_*, or use solver='multigrid'."
            )
        if size <= DENSE_SIZE:
            self._inverse = self._solve(np.eye(size)[rows.mine], None)

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        if self._inverse is not None:
            return self._inverse @ self.rows.comm.stack(rhs)
        result = np.empty(rhs.shape, order="F")
        for first in range(0, rhs.shape[1], _COLUMNS):
            block = slice(first, first + _COLUMNS)
            sizes = (len(rhs), self.rows.size), (None, rhs[:, block].shape[1])
            arrays, comm = [part[:, block].ravel("F") for part in (rhs, result)], self._comm()
            b, x = (PETSc.Mat().createDense(sizes, array=array, comm=comm) for array in arrays)
            self._pc.matApply(b, x)
            b.destroy()
            x.destroy()
        return result
