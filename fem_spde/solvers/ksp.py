"""What all solvers share: PETSc objects with the options prefix, and a solve that must converge."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import Partition
from ..linalg.sparse import Sparse, csr
from ..parallel.communicator import ALONE

PREFIX = "fem_spde_"
_NO_MEMORY = 55  # PETSC_ERR_MEM
_CHOLMOD_NO_MEMORY = "CHOLMOD factorization failed with status -2"  # PETSc has it as text only
_REASONS = {
    number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in name
}


def option_is_set(name: str) -> bool:
    """Whether the user has given the PETSc option ``-fem_spde_<name>``."""
    return PETSc.Options(PREFIX).hasName(name)


@contextmanager
def explained(task: str) -> Iterator[None]:
    """A block in which an error of PETSc becomes a ``SolverError``."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _NO_MEMORY or _CHOLMOD_NO_MEMORY in str(error):
            raise MemoryError(f"PETSc could not {task}") from error
        raise SolverError(
            f"PETSc could not {task}. Check the options -{PREFIX}*.\n{error}"
        ) from error


def petsc_matrix(own: Sparse, width: int | None = None, comm: Any = PETSc.COMM_SELF) -> Any:
    """From this rank's rows. Of the vectors that it multiplies, this rank has ``width`` entries."""
    own = csr(own).sorted_indices()
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    sizes = (own.shape[0], None), (own.shape[1] if width is None else width, own.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def with_mirrored_entries(own: Sparse, first: int = 0) -> sp.csr_array:
    """Some rows from ``first`` on, with a stored zero wherever an entry lacks its mirror image.

    scipy drops the entries of a sum that cancel, and rounding can cancel (i, k) but not (k, i).
    PETSc's nested dissection never returns from a pattern that is not symmetric.
    """
    entries = own.tocoo()
    is_local = (first <= entries.col) & (entries.col < first + own.shape[0])
    rows = np.append(entries.row, entries.col[is_local] - first)
    columns = np.append(entries.col, entries.row[is_local] + first)
    values = np.append(entries.data, np.zeros(np.count_nonzero(is_local)))
    return csr((values, (rows, columns)), own.shape)


def free_solvers(rows: Partition) -> None:
    """Free what the ranks' solvers have left. That is collective, so no finaliser may do it."""
    if rows.comm.size > 1:
        PETSc.garbage_cleanup(rows.comm.lent())


class Solver(ABC):
    """Solves one sparse system for blocks of right-hand sides.

    If its ``rows`` are spread, it reads only this rank's of a matrix or a right-hand side, and all
    ranks must call it together.
    """

    name: str
    #: Columns are solved in groups of this many. Shares that start at its multiples get the same
    #: result on any number of ranks.
    block = 1
    #: The iterations of the latest Krylov solve.
    iterations = 0

    def __init__(self, rows: Partition) -> None:
        self.rows, self._objects = rows, list[Any]()
        if rows.comm.size == 1:
            weakref.finalize(self, _destroy, self._objects)

    def __call__(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve for each column of ``rhs``. An iterative solver starts from ``guess``."""
        mine = self.rows.mine
        return self.rows.comm.stack(
            self.on_own_rows(rhs[mine], None if guess is None else guess[mine])
        )

    def on_own_rows(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The same for this rank's rows of all three."""
        if not self.rows.size * rhs.shape[1]:
            return np.zeros(rhs.shape)
        with explained("solve a linear system"):
            return self._solve(rhs, guess)

    def transposed(self) -> "Solver | None":
        """The solver of the transposed matrix, if it needs no factorisation of its own."""
        return None

    @abstractmethod
    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray: ...

    def _own(self, petsc_object: Any) -> Any:
        self._objects.append(petsc_object)
        return petsc_object

    def _comm(self) -> Any:
        return PETSc.COMM_SELF if self.rows.comm.size == 1 else self.rows.comm.lent()

    def _matrix(self, own: Sparse) -> Any:
        """The PETSc matrix of this rank's rows, with a pattern that any factorisation can take."""
        own = with_mirrored_entries(own, self.rows.mine.start)
        return self._own(petsc_matrix(own, own.shape[0], self._comm()))

    def _ksp(self, operator: Any, kind: str) -> Any:
        ksp = self._own(PETSc.KSP().create(self._comm()))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(operator, operator)
        ksp.setType(kind)
        # The errors of thousands of steps add up, and must stay below 1e-7 together.
        ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
        return ksp

    @staticmethod
    def _configure(petsc_object: Any) -> None:
        """Apply the user's options to a KSP or a PC, and set it up."""
        with explained("set up the solver"):
            petsc_object.setFromOptions()
            petsc_object.setUp()

    def _iterate(self, ksp: Any, rhs: Any, solution: Any) -> None:
        if ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise SolverError(
                f"the -{PREFIX}ksp options turn off the convergence test, so the solves would "
                "be wrong. Choose a Krylov method such as cg, or solver='direct'."
            )
        self._comm()  # no rank has failed
        try:
            ksp.solve(rhs, solution)
        except BaseException:
            ksp.incRef()  # a broken-off V-cycle holds borrowed vectors, which it would free again
            raise
        self.iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(
                f"the linear solver (KSP {ksp.getType()}) did not converge: "
                f"{_REASONS.get(reason, reason)} after {self.iterations} iterations. "
                f"Use solver='direct', or change the PETSc options -{PREFIX}ksp_*."
            )


def alone(matrix: Sparse) -> Partition:
    """The rows of a matrix that this rank solves with by itself."""
    return Partition(ALONE, matrix.shape[0])


def _destroy(objects: list[Any]) -> None:
    for petsc_object in reversed(objects):
        petsc_object.destroy()


class Scaled(Solver):
    """Another solver's solutions, times a factor."""

    def __init__(self, solver: Solver, factor: float) -> None:
        super().__init__(solver.rows)
        self._solver, self._factor, self.name, self.block = (
            solver,
            factor,
            solver.name,
            solver.block,
        )

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = self._solver._solve(rhs, None if guess is None else guess / self._factor)
        result *= self._factor
        return result


class ColumnSolver(Solver):
    """One ``KSP.solve`` a column, with whichever preconditioner the user's options name."""

    def __init__(
        self, own: Sparse, symmetric: bool, rows: Partition | None = None, fill: int = 0
    ) -> None:
        """With levels of ``fill``, the default is an incomplete LU factorisation on each rank."""
        super().__init__(rows or alone(own))
        operator = self._matrix(own)
        self.ksp = self._ksp(operator, "cg" if symmetric else "gmres")
        if fill:
            pc = self._own(self.ksp.getPC())
            if self.rows.comm.size > 1:
                pc.setType("asm")
                pc.setUp()
                pc = pc.getASMSubKSP()[0].getPC()
            pc.setType("ilu")
            pc.setFactorLevels(fill)
            pc.setFactorPivot(zeropivot=0.0)  # the default is absolute, so units would matter
        self._configure(self.ksp)
        if self.ksp.getType() == "preonly" and self.ksp.getPC().getType() in ("lu", "cholesky"):
            self.ksp.setType("richardson")  # the same solve, and a test that it succeeded
        self.ksp.setInitialGuessNonzero(True)
        self.name = self.ksp.getPC().getType()
        self._x, self._b = map(self._own, operator.createVecs())

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = np.zeros(rhs.shape, order="F")
        for k in np.flatnonzero(self.rows.comm.max(rhs.any(axis=0))):
            self._b.array[:] = rhs[:, k]
            self._x.array[:] = 0.0 if guess is None else guess[:, k]
            self._iterate(self.ksp, self._b, self._x)
            result[:, k] = self._x.array_r
        return result
