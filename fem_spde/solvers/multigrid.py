"""CG with a multigrid preconditioner, on a block of columns at once.

PETSc's Krylov methods and smoothers take one column at a time. So a block is stacked into one
vector, and KSP and PCMG get the operators R ⊗ I. These have the spectrum of R, so the iteration
count stays the same, while each matrix entry is read once for the whole block.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..linalg.products import product
from .direct import DirectSolver
from .ksp import Solver

# A grid of up to this many unknowns is solved exactly.
_COARSEST = 200


class _Stacked:
    """The PETSc shell of ``matrix`` ⊗ I."""

    def __init__(self, matrix: sp.csr_matrix, width: int) -> None:
        self.matrix, self.width = matrix, width

    @cached_property
    def transposed(self) -> sp.csr_matrix:
        return self.matrix.T.tocsr()

    def mult(self, _: Any, x: Any, y: Any) -> None:
        product(self.matrix, x.array_r.reshape(-1, self.width), y.array.reshape(-1, self.width))

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        product(self.transposed, x.array_r.reshape(-1, self.width), y.array.reshape(-1, self.width))


class _CoarseSolve:
    """The PETSc shell of a direct solve on the coarsest grid."""

    def __init__(self, solve: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self.solve, self.size = solve, size

    def apply(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.solve(x.array_r.reshape(self.size, -1)).ravel()


class MultigridSolver(Solver):
    """PCMG with Galerkin operators, on given prolongations or else on those that GAMG finds.

    ``elliptic`` is the symmetric positive definite part that the preconditioner is built from.
    If ``matrix`` is another one, GMRES takes the place of CG.
    """

    name = "multigrid"

    def __init__(
        self, matrix: sp.csr_matrix, elliptic: sp.csr_matrix, prolongations: Sequence[sp.csr_matrix]
    ) -> None:
        super().__init__()
        self.block = int(np.clip(2 ** round(np.log2(2**15 / matrix.shape[0])), 8, 64))
        self._operator = matrix
        self._grids, self._prolongations = [elliptic], []
        for P in prolongations or self._algebraic_prolongations(elliptic):
            if len(self._grids) > 1 and self._grids[-1].shape[0] <= _COARSEST:
                break
            coarse = (P.T @ self._grids[-1] @ P).tocsr()
            # Between non-nested meshes, P need not have full rank.
            self._grids.append(coarse + 1e-10 * sp.diags(coarse.diagonal(), format="csr"))
            self._prolongations.append(P)
        self._smoothers = [_smoother(grid) for grid in self._grids[:-1]]
        self._coarse_solver = DirectSolver(self._grids[-1])
        self._stacks: dict[int, tuple[Any, Any, Any]] = {}

    def _algebraic_prolongations(self, matrix: sp.csr_matrix) -> list[sp.csr_matrix]:
        pc = self._own(self._ksp(self._matrix(matrix), "cg").getPC())
        pc.setType("gamg")
        self._configure(pc)
        found = [self._own(pc.getMGInterpolation(i)) for i in range(pc.getMGLevels() - 1, 0, -1)]
        return [sp.csr_matrix(P.getValuesCSR()[::-1], shape=P.getSize()) for P in found]

    def _shell(self, matrix: sp.csr_matrix, width: int) -> Any:
        shape = [width * length for length in matrix.shape]
        shell = PETSc.Mat().createPython(shape, _Stacked(matrix, width), comm=PETSc.COMM_SELF)
        return self._own(shell.setUp())

    def precondition(self, ksp: Any, as_petsc: Callable[[sp.csr_matrix], Any]) -> None:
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
                stage_pc.setPythonContext(_CoarseSolve(self._coarse_solver, grid.shape[0]))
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
            norms = np.sqrt(np.einsum("ik,ik->k", rhs[:, block], rhs[:, block]))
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


def _smoother(R: sp.csr_matrix) -> sp.csr_matrix:
    """S such that x + S (b − R x) makes two steps of Chebyshev's iteration with Jacobi's D.

    They damp the upper three quarters of the spectrum of D⁻¹R, which Gershgorin's circles bound.
    """
    scale, inverse = R.diagonal() ** -0.5, sp.diags(1 / R.diagonal(), format="csr")
    largest = (scale * (abs(R) @ scale)).max()
    centre, radius = 5 / 8 * largest, 3 / 8 * largest
    return (4 * centre * inverse - 2 * inverse @ R @ inverse) / (2 * centre**2 - radius**2)
