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

PREFIX = "fem_spde_"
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
        raise SolverError(
            f"PETSc could not {task}. Check the options -{PREFIX}*.\n{error}"
        ) from error


class Solver(ABC):
    """Solves one sparse system for blocks of right-hand sides, on this rank alone."""

    name: str
    #: Columns are solved in groups of this many. Shares that start at its multiples get the same
    #: result on any number of ranks.
    block = 1
    #: The iterations of the latest Krylov solve.
    iterations = 0

    def __init__(self) -> None:
        self._objects: list[Any] = []
        weakref.finalize(self, _destroy, self._objects)

    def __call__(self, rhs: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve for each column of ``rhs``. An iterative solver starts from ``guess``."""
        with explained("solve a linear system"):
            return self._solve(rhs, guess) if rhs.size else np.zeros(rhs.shape)

    @abstractmethod
    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray: ...

    def _own(self, petsc_object: Any) -> Any:
        self._objects.append(petsc_object)
        return petsc_object

    def _matrix(self, matrix: sp.spmatrix) -> Any:
        csr = sp.csr_matrix(matrix).sorted_indices()
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        return self._own(PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF))

    def _ksp(self, operator: Any, kind: str) -> Any:
        ksp = self._own(PETSc.KSP().create(PETSc.COMM_SELF))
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


def _destroy(objects: list[Any]) -> None:
    for petsc_object in reversed(objects):
        petsc_object.destroy()


class ColumnSolver(Solver):
    """One ``KSP.solve`` a column, with whichever preconditioner the user's options name."""

    def __init__(self, matrix: sp.spmatrix, symmetric: bool, fill: int = 0) -> None:
        """With levels of ``fill``, the default is an incomplete LU factorisation."""
        super().__init__()
        operator = self._matrix(matrix)
        self.ksp = self._ksp(operator, "cg" if symmetric else "gmres")
        if fill:
            (pc := self._own(self.ksp.getPC())).setType("ilu")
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
        for k in np.flatnonzero(rhs.any(axis=0)):
            self._b.array[:] = rhs[:, k]
            self._x.array[:] = 0.0 if guess is None else guess[:, k]
            self._iterate(self.ksp, self._b, self._x)
            result[:, k] = self._x.array_r
        return result
