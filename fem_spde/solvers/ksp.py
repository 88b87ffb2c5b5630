"""The base of all solvers, with its PETSc objects and its errors, and a plain KSP solver."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import Partition
from ..linalg.sparse import Sparse, csr
from ..parallel.communicator import ALONE

#: The prefix of the PETSc options that reach our solvers.
PREFIX = "fem_spde_"
# The errors of thousands of steps add up, and must stay below 1e-7 together.
_RELATIVE_RESIDUAL, _MOST_ITERATIONS = 1e-12, 1000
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
    """A block in which a PETSc error becomes a ``SolverError`` or a ``MemoryError``.

    ``task`` completes the message "PETSc could not …".
    """
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):  # in a callback
            raise KeyboardInterrupt from None
        if error.ierr == _NO_MEMORY or _CHOLMOD_NO_MEMORY in str(error):
            raise MemoryError(f"PETSc could not {task}") from error
        raise SolverError(
            f"PETSc could not {task}. Check the options -{PREFIX}*.\n{error}"
        ) from error


def petsc_matrix(
    own: Sparse, width: int | None = None, comm: PETSc.Comm = PETSc.COMM_SELF
) -> PETSc.Mat:
    """A PETSc matrix from this rank's rows ``own``.

    ``width`` is this rank's number of entries in the vectors that it multiplies, by default all.
    """
    own = csr(own).sorted_indices()
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    sizes = (own.shape[0], None), (own.shape[1] if width is None else width, own.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def with_mirrored_entries(own: Sparse, first: int = 0) -> sp.csr_array:
    """Some rows of a matrix, with stored zeros that make their diagonal block's pattern symmetric.

    ``first`` is the number of the first row. scipy drops the entries of a sum that cancel, and
    rounding can cancel (i, k) but not (k, i). PETSc's nested dissection never returns from a
    pattern that is not symmetric.
    """
    entries = own.tocoo()
    is_local = (first <= entries.col) & (entries.col < first + own.shape[0])
    rows = np.append(entries.row, entries.col[is_local] - first)
    columns = np.append(entries.col, entries.row[is_local] + first)
    values = np.append(entries.data, np.zeros(np.count_nonzero(is_local)))
    return csr((values, (rows, columns)), own.shape)


def destroy(objects: Sequence[PETSc.Object]) -> None:
    """Free some PETSc objects, which are listed in the order in which they were made."""
    for petsc_object in reversed(objects):
        petsc_object.destroy()


class Solver(ABC):
    """Solves one sparse system for blocks of right-hand sides, which are columns.

    If its ``rows`` are distributed, it reads only this rank's rows of a matrix or a right-hand
    side, and all ranks must call it together.
    """

    name: str
    #: Columns are solved in groups of this many. Shares that start at its multiples get the same
    #: result on any number of ranks.
    block = 1
    #: The iterations of the latest Krylov solve.
    iterations = 0

    def __init__(self, rows: Partition) -> None:
        self.rows = rows
        self._objects: list[PETSc.Object] = []
        if rows.comm.size == 1:  # else freeing is collective, and left to ``Solvers.free_unused``
            weakref.finalize(self, destroy, self._objects)

    def __call__(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The whole solution for each column of ``rhs``. An iteration starts from ``guess``."""
        mine = self.rows.mine
        own = self.on_own_rows(rhs[mine], guess=None if guess is None else guess[mine])
        return self.rows.comm.stack(own)

    def on_own_rows(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """This rank's rows of the solutions, from its rows of ``rhs`` and ``guess``."""
        if not self.rows.size * rhs.shape[1]:
            return np.zeros(rhs.shape)
        with explained("solve a linear system"):
            return self._solve(rhs, guess)

    def transposed(self) -> "Solver | None":
        """The solver of the transposed matrix, if it needs no factorisation of its own."""
        return None

    @abstractmethod
    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """``on_own_rows`` for a block that is not empty. PETSc's errors may pass through."""

    def _own(self, petsc_object: PETSc.Object) -> PETSc.Object:
        """Return a PETSc object, which from now on lives as long as this solver."""
        self._objects.append(petsc_object)
        return petsc_object

    def _comm(self) -> PETSc.Comm:
        """The communicator for a call of PETSc. Asking for it checks that no rank has failed."""
        return PETSc.COMM_SELF if self.rows.comm.size == 1 else self.rows.comm.checked_mpi_comm()

    def _matrix(self, own: Sparse, is_mirrored: bool = True) -> PETSc.Mat:
        """The PETSc matrix of this rank's rows. PETSc's own orderings need it mirrored."""
        own = with_mirrored_entries(own, self.rows.mine.start) if is_mirrored else own
        return self._own(petsc_matrix(own, width=own.shape[0], comm=self._comm()))

    def _ksp(self, operator: PETSc.Mat, kind: str) -> PETSc.KSP:
        """A KSP of the type ``kind``, with our prefix and tolerances. It is not yet set up."""
        ksp = self._own(PETSc.KSP().create(self._comm()))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(operator, operator)
        ksp.setType(kind)
        ksp.setTolerances(rtol=_RELATIVE_RESIDUAL, atol=0.0, max_it=_MOST_ITERATIONS)
        return ksp

    @staticmethod
    def _configure(petsc_object: "PETSc.KSP | PETSc.PC") -> None:
        """Apply the user's options to a KSP or a PC, and set it up."""
        with explained("set up the solver"):
            petsc_object.setFromOptions()
            petsc_object.setUp()

    def _iterate(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve into ``solution``, and raise ``SolverError`` unless a convergence test passes."""
        if ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise SolverError(
                f"the -{PREFIX}ksp options turn off the convergence test, so the solves would "
                "be wrong. Choose a Krylov method such as cg, or solver='direct'."
            )
        self._comm()  # raises if any rank has failed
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
    """The partition for a matrix that this rank has whole, and solves with by itself."""
    return Partition(ALONE, matrix.shape[0])


class Scaled(Solver):
    """A solver whose solutions are those of another ``solver`` times a ``factor``."""

    def __init__(self, solver: Solver, factor: float) -> None:
        super().__init__(solver.rows)
        self._solver, self._factor = solver, factor
        self.name, self.block = solver.name, solver.block

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = self._solver._solve(rhs, None if guess is None else guess / self._factor)
        result *= self._factor
        return result


class ColumnSolver(Solver):
    """One ``KSP.solve`` for each column, with the preconditioner that the user's options name.

    ``own`` is this rank's ``rows`` of the matrix. With ``fill`` above zero, the default
    preconditioner is an incomplete LU factorisation of that level on each rank.
    """

    def __init__(
        self, own: Sparse, symmetric: bool, rows: Partition | None = None, fill: int = 0
    ) -> None:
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
