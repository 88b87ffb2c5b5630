"""A sparse factorisation, applied to whole blocks of columns."""

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import Partition
from ..linalg.sparse import Sparse
from .ksp import PREFIX, Solver, alone, destroy

#: Up to this size, a product with the inverse is faster than the sparse triangular solves.
DENSE_SIZE = 600
_MINIMUM_FILL_SIZE = 25_000  # up to here, nested dissection takes longer to find than it saves
_SMALLEST_FOR_MUMPS = 4000  # on a smaller or a tridiagonal matrix, its overhead shows
_MUMPS_ALLOCATION_ERRORS = -5, -7, -13  # values of its INFOG(1)
_LARGEST_RESIDUAL = 1e-9  # relative to |A| |x|. A stable factorisation leaves far less
_ORDERING_BYTES = 100  # for each entry of a matrix: a little more than METIS and the copies take
_COLUMNS = 64  # a block of this width stays in the cache


def _package(matrix: Sparse, symmetric: bool) -> str:
    """PETSc's name of the fastest factorisation at hand. CHOLMOD and MUMPS use level-3 BLAS."""
    if symmetric and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "cholmod"
    has_fill = matrix.shape[0] > _SMALLEST_FOR_MUMPS and matrix.nnz > 3 * matrix.shape[0]
    return "mumps" if has_fill and PETSc.Sys.hasExternalPackage("mumps") else "petsc"


def _order_by_minimum_fill(pc: PETSc.PC) -> None:
    """Have MUMPS order by approximate minimum fill, unless the user has set any PETSc option."""
    if not PETSc.Options(PREFIX).getAll():
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2)  # ICNTL(7) is the ordering
        factor.destroy()


def _mumps_lacks_memory(pc: PETSc.PC) -> bool:
    factor = pc.getFactorMatrix()
    status = factor.getMumpsInfog(1)
    factor.destroy()
    return status in _MUMPS_ALLOCATION_ERRORS


def is_accurate(solver: Solver, own: sp.csr_array) -> bool:
    """Whether a trial solve has a residual near rounding. ``own`` is this rank's rows."""
    rows = solver.rows
    try:
        trial = rows.comm.stack(solver._solve(np.ones((rows.width, 1)), guess=None))
    except PETSc.Error:
        return False
    terms = np.abs(own @ trial - 1), abs(own) @ np.abs(trial)
    residual, size = rows.comm.max([each.max(initial=0.0) for each in terms])
    return bool(residual <= _LARGEST_RESIDUAL * size)


class DirectSolver(Solver):
    """A factorisation by PETSc: Cholesky if ``symmetric`` and positive definite, and else LU.

    ``own`` is this rank's ``rows`` of the matrix. By default it is the whole matrix, and this rank
    solves alone.
    """

    name = "direct"

    def __init__(self, own: Sparse, symmetric: bool = True, rows: Partition | None = None) -> None:
        rows = rows or alone(own)
        super().__init__(rows)
        self._inverse: np.ndarray | None = None
        if (size := rows.size) == 0:
            return
        package = "mumps" if rows.comm.size > 1 else _package(own, symmetric)
        if package == "mumps":  # its ordering crashes without memory, so numpy asks for that first
            np.empty(_ORDERING_BYTES * own.nnz, np.uint8)
        is_ordered_by_mumps = package == "mumps" and not PETSc.Options(PREFIX).getAll()
        operator = self._matrix(own, is_mirrored=not is_ordered_by_mumps)
        operator.setOption(PETSc.Mat.Option.SPD, symmetric)
        ksp = self._ksp(operator, "preonly")
        self._pc = self._own(ksp.getPC())
        self._pc.setType("cholesky" if symmetric else "lu")
        self._pc.setFactorSolverType(package)
        self._pc.setFactorPivot(zeropivot=0.0)  # the default is absolute, so units would matter
        if self._pc.getFactorSolverType() == "mumps" and size <= _MINIMUM_FILL_SIZE:
            _order_by_minimum_fill(self._pc)
        self._configure(ksp)
        if self._pc.getFactorSolverType() == "mumps" and _mumps_lacks_memory(self._pc):
            raise MemoryError(f"MUMPS could not factorise a matrix of {size} unknowns")
        if not is_accurate(self, own):  # PETSc reports a failed factorisation only when it is used
            raise SolverError(
                f"PETSc could not factorise a matrix of {size} unknowns. Check the options "
                "-fem_spde_pc_factor_*, or use solver='multigrid'."
            )
        if size <= DENSE_SIZE:
            self._inverse = self._solve(np.eye(size)[rows.mine], guess=None)

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        if self._inverse is not None:
            return self._inverse @ self.rows.comm.stack(rhs)
        result = np.empty(rhs.shape, order="F")
        for first in range(0, rhs.shape[1], _COLUMNS):
            block = slice(first, first + _COLUMNS)
            sizes = (len(rhs), self.rows.size), (None, rhs[:, block].shape[1])
            arrays = [part[:, block].ravel("F") for part in (rhs, result)]  # the second is a view
            comm = self._comm()
            b, x = (PETSc.Mat().createDense(sizes, array=array, comm=comm) for array in arrays)
            self._pc.matApply(b, x)
            destroy([b, x])
        return result
