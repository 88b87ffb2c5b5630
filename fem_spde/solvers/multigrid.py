"""CG with a multigrid preconditioner, on a block of columns at once.

PETSc's Krylov methods and smoothers take one column at a time. So a block is stacked into one
vector, and KSP and PCMG get the operators R ⊗ I. These have the spectrum of R, so the iteration
count stays the same, while each matrix entry is read once for the whole block.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..linalg.halo import SplitMatrix, summed_rows
from ..linalg.partition import Partition, Spread
from ..linalg.sparse import csr
from .direct import DirectSolver
from .ksp import PREFIX, Solver, alone, petsc_matrix, with_mirrored_entries

# A grid of up to this many unknowns is solved exactly.
_COARSEST = 200


@dataclass(frozen=True, eq=False)
class _Rows:
    """This rank's rows of a matrix, with the splits of its columns and of its rows."""

    matrix: sp.csr_array
    columns: Partition
    rows: Partition

    @cached_property
    def times(self) -> SplitMatrix:
        return SplitMatrix(self.matrix, self.columns.comm, self.columns.split)

    @cached_property
    def transposed(self) -> "_Rows":
        entries, shape = self.matrix.tocoo(), (self.columns.size, self.rows.size)
        part = csr((entries.data, (entries.col, self.rows.mine.start + entries.row)), shape)
        own = summed_rows(part, self.columns.comm, self.columns.split)
        return _Rows(own, self.rows, self.columns)


class _Stacked:
    """The PETSc shell of a matrix ⊗ I."""

    def __init__(self, matrix: _Rows, width: int) -> None:
        self.matrix, self.width = matrix, width

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.matrix.times(x.array_r.reshape(-1, self.width), y.array.reshape(-1, self.width))

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        _Stacked(self.matrix.transposed, self.width).mult(_, x, y)


class _CoarseSolve:
    """The PETSc shell of a direct solve on the coarsest grid."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def apply(self, _: Any, x: Any, y: Any) -> None:
        shape = self.solver.rows.width, x.getSize() // self.solver.rows.size
        y.array[:] = self.solver.on_own_rows(x.array_r.reshape(shape)).ravel()


def _own_rows(matrix: Any) -> sp.csr_array:
    """Those of a PETSc matrix."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return csr(matrix.getValuesCSR()[::-1], shape=shape)


class MultigridSolver(Solver):
    """PCMG with Galerkin operators, on given prolongations or else on those that GAMG finds.

    ``elliptic`` is the symmetric positive definite part that the preconditioner is built from.
    If ``matrix`` is another one, GMRES takes the place of CG.
    """

    name = "multigrid"

    def __init__(
        self,
        matrix: sp.csr_array,
        elliptic: sp.csr_array,
        prolongations: Sequence[sp.csr_array],
        rows: Partition | None = None,
    ) -> None:
        super().__init__(rows := rows or alone(matrix))
        self.block = int(np.clip(2 ** round(np.log2(2**15 / rows.size)), 8, 64))
        self._operator = grid = _Rows(rows.own_rows(elliptic), rows, rows)
        if matrix is not elliptic:
            self._operator = _Rows(rows.own_rows(matrix), rows, rows)
        self._grids, self._prolongations = [grid], list[_Rows]()
        found = list(prolongations) or self._algebraic_prolongations(grid.matrix)
        for P, after in zip_longest(found, found[1:]):
            if len(self._grids) > 1 and grid.rows.size <= _COARSEST:
                break
            coarse = Partition(rows.comm, P.shape[1])
            if after is not None:
                coarse = Spread(rows.comm, after.shape[0])
            self._prolongations.append(_Rows(P, coarse, grid.rows))
            self._grids.append(grid := self._galerkin(grid, self._prolongations[-1]))
        self._smoothers = [_smoother(each) for each in self._grids[:-1]]
        self._coarse_solver = DirectSolver(grid.matrix, True, grid.rows)
        self._stacks: dict[int, tuple[Any, Any, Any]] = {}

    def _algebraic_prolongations(self, own: sp.csr_array) -> list[sp.csr_array]:
        own = with_mirrored_entries(own, self.rows.mine.start)  # GAMG factorises its coarsest grid
        matrix = petsc_matrix(own, own.shape[0], self._comm())
        pc = PETSc.PC().create(self._comm())
        pc.setOptionsPrefix(PREFIX)
        pc.setOperators(matrix, matrix)
        pc.setType("gamg")
        self._configure(pc)
        found = [pc.getMGInterpolation(i) for i in range(pc.getMGLevels() - 1, 0, -1)]
        prolongations = list(map(_own_rows, found))
        for each in (*found, pc, matrix):
            each.destroy()
        return prolongations

    def _galerkin(self, grid: _Rows, P: _Rows) -> _Rows:
        operator, prolongation = (
            petsc_matrix(each.matrix, each.columns.width, self._comm()) for each in (grid, P)
        )
        own, rows = _own_rows(coarse := operator.ptap(prolongation)), P.columns
        for each in (coarse, operator, prolongation):
            each.destroy()
        # Between non-nested meshes, P need not have full rank.
        own.data[
            own.indices == np.repeat(np.arange(rows.size)[rows.mine], np.diff(own.indptr))
        ] *= 1 + 1e-10
        return _Rows(own, rows, rows)

    def _shell(self, matrix: _Rows, width: int) -> Any:
        sizes = [(width * side.width, width * side.size) for side in (matrix.rows, matrix.columns)]
        shell = PETSc.Mat().createPython(sizes, _Stacked(matrix, width), comm=self._comm())
        return self._own(shell.setUp())

    def precondition(self, ksp: Any, as_petsc: Callable[[_Rows], Any]) -> None:
        """Give a KSP this V-cycle, with the operators that ``as_petsc`` makes of our matrices."""
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        pc = self._own(ksp.getPC())
        pc.setType("mg")
        pc.setMGLevels(len(self._grids))
        for level, grid in enumerate(reversed(self._grids)):
            stage, operator = self._own(pc.getMGSmoother(level)), as_petsc(grid)
            stage_pc = self._own(stage.getPC())
            if level == 0:
                stage.setOperators(operator, operator)
                stage.setType("preonly")
                stage_pc.setType("python")
                stage_pc.setPythonContext(_CoarseSolve(self._coarse_solver))
            else:
                pc.setMGInterpolation(level, as_petsc(self._prolongations[-level]))
                stage.setOperators(operator, as_petsc(self._smoothers[-level]))
                stage.setType("richardson")
                stage.setTolerances(max_it=1)
                stage_pc.setType("mat")

    def _stack(self, width: int) -> tuple[Any, Any, Any]:
        """The KSP for ``width`` columns, with a solution and a right-hand side vector."""
        operator = self._shell(self._operator, width)
        ksp = self._ksp(operator, "cg" if self._operator is self._grids[0] else "gmres")
        self.precondition(ksp, partial(self._shell, width=width))
        self._configure(ksp)
        ksp.setInitialGuessNonzero(True)
        x, b = map(self._own, operator.createVecs())
        return ksp, x, b

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = np.zeros(rhs.shape)
        for first in range(0, rhs.shape[1], self.block):
            block = slice(first, first + self.block)
            # Columns of equal norm make the one convergence test hold for each of them.
            norms = np.sqrt(self.rows.comm.sum(np.einsum("ik,ik->k", rhs[:, block], rhs[:, block])))
            if not norms.any():
                continue
            scale, width = np.divide(1, norms, out=0 * norms, where=norms > 0), len(norms)
            if width not in self._stacks:
                self._stacks[width] = self._stack(width)
            ksp, x, b = self._stacks[width]
            b.array[:] = (rhs[:, block] * scale).ravel()
            start = 0.0 if guess is None else guess[:, block] * scale
            x.array.reshape(-1, width)[:] = start
            self._iterate(ksp, b, x)
            result[:, block] = x.array_r.reshape(-1, width) * norms
        return result


def _smoother(grid: _Rows) -> _Rows:
    """S such that x + S (b − R x) makes two steps of Chebyshev's iteration with Jacobi's D.

    They damp the upper three quarters of the spectrum of D⁻¹R, which Gershgorin's circles bound.
    """
    R, rows = grid.matrix, grid.rows
    own = R.diagonal(rows.mine.start) if rows.width else np.empty(0)
    diagonal = rows.comm.stack(own[:, None])[:, 0]
    largest = rows.comm.max((own**-0.5 * (abs(R) @ diagonal**-0.5)).max(initial=0.0))
    centre, radius = 5 / 8 * largest, 3 / 8 * largest
    S, row = R.copy(), np.repeat(np.arange(rows.size)[rows.mine], np.diff(R.indptr))
    S.data = (4 * centre * (row == R.indices) - 2 * R.data / diagonal[R.indices]) / diagonal[row]
    return _Rows(S / (2 * centre**2 - radius**2), rows, rows)
