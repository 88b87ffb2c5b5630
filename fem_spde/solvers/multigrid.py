"""CG with a multigrid preconditioner, on a block of columns at once.

PETSc's Krylov methods and smoothers take one column at a time. So a block is stacked into one
vector, and KSP and PCMG get the operators R ⊗ I. These have the spectrum of R, so the iteration
count stays the same, while each matrix entry is read once for the whole block.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..linalg.halo import SplitMatrix, summed_rows
from ..linalg.partition import DistributedPartition, Partition
from ..linalg.sparse import csr
from .direct import DirectSolver
from .ksp import PREFIX, Solver, alone, destroy, petsc_matrix

# A grid of up to this many unknowns is solved exactly.
_COARSEST_SIZE = 200
# A block of columns has about so many entries, but its width stays between these bounds.
_BLOCK_ENTRIES, _NARROWEST, _WIDEST = 2**15, 8, 64
# Between meshes that are not nested, P need not have full rank. So the diagonal of PᵀRP is raised
# by this share, which keeps it definite.
_REGULARISATION = 1e-10


@dataclass(frozen=True, eq=False)
class _LocalRows:
    """This rank's rows of a matrix, with the partitions of its columns and of its rows."""

    matrix: sp.csr_array
    columns: Partition
    rows: Partition

    @cached_property
    def times(self) -> SplitMatrix:
        return SplitMatrix(self.matrix, self.columns.comm, self.columns.split)

    @cached_property
    def transposed(self) -> "_LocalRows":
        entries, shape = self.matrix.tocoo(), (self.columns.size, self.rows.size)
        part = csr((entries.data, (entries.col, self.rows.mine.start + entries.row)), shape)
        own = summed_rows(part, self.columns.comm, self.columns.split)
        return _LocalRows(own, self.rows, self.columns)


class _System(NamedTuple):
    """A KSP for a stack of some width, with its two vectors."""

    ksp: PETSc.KSP
    solution: PETSc.Vec
    rhs: PETSc.Vec


@dataclass(eq=False)
class _StackedMatrix:
    """The context of a PETSc shell matrix: ``matrix`` ⊗ I, for a stack of ``width`` columns."""

    matrix: _LocalRows
    width: int

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.times(x.array_r.reshape(-1, self.width), y.array.reshape(-1, self.width))

    def multTranspose(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _StackedMatrix(self.matrix.transposed, self.width).mult(shell, x, y)


@dataclass(eq=False)
class _CoarseSolve:
    """The context of a PETSc shell preconditioner: a direct solve on the coarsest grid."""

    solver: Solver

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        shape = self.solver.rows.width, x.getSize() // self.solver.rows.size
        y.array[:] = self.solver.on_own_rows(x.array_r.reshape(shape)).ravel()


def _own_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of a PETSc matrix, with all their columns."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return csr(matrix.getValuesCSR()[::-1], shape=shape)


def _row_of_entries(own: sp.csr_array, rows: Partition) -> np.ndarray:
    """The global row number of each stored entry in this rank's rows."""
    return np.repeat(np.arange(rows.size)[rows.mine], np.diff(own.indptr))


class MultigridSolver(Solver):
    """CG or GMRES, preconditioned by a V-cycle of PCMG with Galerkin coarse operators.

    Args:
        matrix: The matrix to solve with. GMRES is used unless this is ``elliptic`` itself.
        elliptic: The symmetric positive definite part that the preconditioner is built from.
        prolongations: This rank's rows of each, the finest first. Without any, GAMG finds some.
        rows: The partition of a distributed level. By default, this rank solves alone.
    """

    name = "multigrid"

    def __init__(
        self,
        matrix: sp.csr_array,
        elliptic: sp.csr_array,
        prolongations: Sequence[sp.csr_array],
        rows: Partition | None = None,
    ) -> None:
        rows = rows or alone(matrix)
        super().__init__(rows)
        width = 2 ** round(np.log2(_BLOCK_ENTRIES / rows.size))
        self.block = int(np.clip(width, _NARROWEST, _WIDEST))
        self._operator = grid = _LocalRows(rows.own_rows(elliptic), rows, rows)
        if matrix is not elliptic:
            self._operator = _LocalRows(rows.own_rows(matrix), rows, rows)
        self._grids, self._prolongations = [grid], list[_LocalRows]()
        prolongations = list(prolongations) or self._algebraic_prolongations(grid.matrix)
        for P, next_P in zip_longest(prolongations, prolongations[1:]):
            if len(self._grids) > 1 and grid.rows.size <= _COARSEST_SIZE:
                break
            # A grid is split like the rows of the prolongation onto it, and the last one evenly.
            coarse = Partition(rows.comm, size=P.shape[1])
            if next_P is not None:
                coarse = DistributedPartition(rows.comm, width=next_P.shape[0])
            self._prolongations.append(_LocalRows(P, columns=coarse, rows=grid.rows))
            grid = self._galerkin(grid, self._prolongations[-1])
            self._grids.append(grid)
        self._smoothers = [_smoother(each) for each in self._grids[:-1]]
        self._coarse_solver = DirectSolver(grid.matrix, symmetric=True, rows=grid.rows)
        self._systems: dict[int, _System] = {}  # by the width of the stack

    def _algebraic_prolongations(self, own: sp.csr_array) -> list[sp.csr_array]:
        """This rank's rows of the prolongations that GAMG finds, the finest first."""
        matrix = self._matrix(own)  # with a pattern that GAMG can factorise on its coarsest grid
        pc = PETSc.PC().create(self._comm())
        pc.setOptionsPrefix(PREFIX)
        pc.setOperators(matrix, matrix)
        pc.setType("gamg")
        self._configure(pc)
        found = [pc.getMGInterpolation(i) for i in range(pc.getMGLevels() - 1, 0, -1)]
        prolongations = list(map(_own_rows, found))
        destroy([matrix, pc, *found])
        return prolongations

    def _galerkin(self, grid: _LocalRows, P: _LocalRows) -> _LocalRows:
        """The next coarser grid's operator PᵀRP, where R is that of ``grid``."""
        operator, prolongation = (
            petsc_matrix(each.matrix, each.columns.width, self._comm()) for each in (grid, P)
        )
        coarse = operator.ptap(prolongation)
        own, rows = _own_rows(coarse), P.columns
        destroy([operator, prolongation, coarse])
        own.data[own.indices == _row_of_entries(own, rows)] *= 1 + _REGULARISATION
        return _LocalRows(own, rows, rows)

    def _shell(self, matrix: _LocalRows, width: int) -> PETSc.Mat:
        """``matrix`` ⊗ I as a PETSc matrix, for a stack of ``width`` columns."""
        sizes = [(width * side.width, width * side.size) for side in (matrix.rows, matrix.columns)]
        shell = PETSc.Mat().createPython(sizes, _StackedMatrix(matrix, width), comm=self._comm())
        return self._own(shell.setUp())

    def precondition(self, ksp: PETSc.KSP, as_petsc: Callable[[_LocalRows], PETSc.Mat]) -> None:
        """Give a KSP this V-cycle, with the operators that ``as_petsc`` makes of our matrices."""
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        pc = self._own(ksp.getPC())
        pc.setType("mg")
        pc.setMGLevels(len(self._grids))
        for level, grid in enumerate(reversed(self._grids)):
            stage = self._own(pc.getMGSmoother(level))
            operator = as_petsc(grid)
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

    def _system(self, width: int) -> _System:
        """Set up the KSP for a stack of ``width`` columns."""
        operator = self._shell(self._operator, width)
        ksp = self._ksp(operator, "cg" if self._operator is self._grids[0] else "gmres")
        self.precondition(ksp, partial(self._shell, width=width))
        self._configure(ksp)
        ksp.setInitialGuessNonzero(True)
        solution, rhs = map(self._own, operator.createVecs())
        return _System(ksp, solution, rhs)

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = np.zeros(rhs.shape)
        for first in range(0, rhs.shape[1], self.block):
            block = slice(first, first + self.block)
            # Columns of equal norm make the one convergence test hold for each of them.
            norms = np.sqrt(self.rows.comm.sum(np.einsum("ik,ik->k", rhs[:, block], rhs[:, block])))
            if not norms.any():
                continue
            scale = np.divide(1, norms, out=0 * norms, where=norms > 0)
            width = len(norms)
            if width not in self._systems:
                self._systems[width] = self._system(width)
            ksp, x, b = self._systems[width]
            b.array[:] = (rhs[:, block] * scale).ravel()
            x.array[:] = 0.0 if guess is None else (guess[:, block] * scale).ravel()
            self._iterate(ksp, b, x)
            result[:, block] = x.array_r.reshape(-1, width) * norms
        return result


def _smoother(grid: _LocalRows) -> _LocalRows:
    """The sparse matrix S for which x + S (b − R x) makes two steps of Chebyshev's iteration.

    The steps are preconditioned by the diagonal D of R. They damp the upper three quarters of the
    spectrum of D⁻¹R, which Gershgorin's circles bound.
    """
    R, rows = grid.matrix, grid.rows
    own = R.diagonal(rows.mine.start) if rows.width else np.empty(0)
    diagonal = rows.comm.stack(own[:, None])[:, 0]
    largest = rows.comm.max((own**-0.5 * (abs(R) @ diagonal**-0.5)).max(initial=0.0))
    centre, radius = 5 / 8 * largest, 3 / 8 * largest
    # S = D⁻¹ (4 centre I − 2 R D⁻¹) / (2 centre² − radius²), which has the pattern of R.
    S, row = R.copy(), _row_of_entries(R, rows)
    S.data = (4 * centre * (row == R.indices) - 2 * R.data / diagonal[R.indices]) / diagonal[row]
    return _LocalRows(S / (2 * centre**2 - radius**2), rows, rows)
