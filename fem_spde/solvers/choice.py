"""Which solver a level's matrices get."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TypeVar

import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import Partition, Spread
from ..machine import return_freed_memory
from ..parallel.communicator import Communicator
from .direct import DENSE_SIZE, DirectSolver
from .ksp import PREFIX, ColumnSolver, Solver, alone, explained, free_solvers, option_is_set
from .multigrid import MultigridSolver
from .substructures import SubstructuredSolver
from .superlu import SUPERLU_SIZES, Factors, SuperLUSolver, factorised

_FILL = 2  # the levels of an incomplete factorisation, which then takes some tens of iterations
#: Gives the rows that this rank holds of each, finest first.
Prolongations = Callable[[], Sequence[sp.csr_array]]
Matrix = Callable[[], sp.csr_array]
Key = TypeVar("Key")


def can_be_spread() -> bool:
    """Whether PETSc has MUMPS, and the user has asked for no serial factorisation."""
    options = PETSc.Options(PREFIX)
    is_serial = options.getString("pc_type", "none") in ("lu", "cholesky", "ilu", "icc")
    is_serial |= options.getString("pc_factor_mat_solver_type", "mumps") != "mumps"
    return PETSc.Sys.hasExternalPackage("mumps") and not is_serial


@dataclass(frozen=True)
class Solvers:
    """Makes solvers: multigrid if there are ``prolongations``, and else direct ones."""

    prolongations: Prolongations | None = None
    #: Whether a flow outruns diffusion on the mesh's own scale, where coarser grids do not help.
    is_swift: bool = False
    #: Those of a spread level, and whether its interfaces are small enough to be dense.
    rows: Spread | None = None
    is_planar: bool = False
    #: Whether the level suits ``SuperLUSolver``.
    is_small: bool = False

    @property
    def name(self) -> str:
        """That of the kind, as a result reports it."""
        return (DirectSolver if self.prolongations is None else MultigridSolver).name

    @explained("set up the solver")
    def __call__(self, elliptic: sp.csr_array, matrix: sp.csr_array | None = None) -> Solver:
        """A solver for a symmetric positive definite matrix, or for an unsymmetric one near it."""
        symmetric, matrix = matrix is None, elliptic if matrix is None else matrix
        if matrix.shape[0] == 0:
            return DirectSolver(matrix)
        self.tidy()
        rows = self.rows or alone(matrix)
        if option_is_set("pc_type") or (self.prolongations is None and option_is_set("ksp_type")):
            return ColumnSolver(rows.own_rows(matrix), symmetric, rows)
        if self._can_send and (factors := factorised(matrix, symmetric)):
            return SuperLUSolver(factors)
        if self.prolongations is None:
            if self.rows and self.is_planar and not option_is_set("pc_factor_mat_solver_type"):
                with suppress(SolverError):
                    return SubstructuredSolver(matrix, symmetric, self.rows)
            return DirectSolver(rows.own_rows(matrix), symmetric, rows)
        if self.is_swift and not symmetric:
            return ColumnSolver(rows.own_rows(matrix), symmetric, rows, fill=_FILL)
        return MultigridSolver(matrix, elliptic, self.prolongations(), rows)

    @property
    def _can_send(self) -> bool:
        """Whether factors are arrays. Any option of the user's asks for PETSc's own."""
        return self.is_small and not PETSc.Options(PREFIX).getAll()

    def share(
        self, known: dict[Key, Solver], matrices: Mapping[Key, Matrix], comm: Communicator
    ) -> None:
        """Add solvers of some symmetric matrices to ``known``, if the ranks can share that work."""
        if comm.size == 1 or not self._can_send:
            return
        is_missing = comm.max([key not in known for key in matrices])  # a rank may have made some
        missing = list(compress(matrices, is_missing))

        def factors_of(key: Key) -> Factors | None:
            return factorised(matrices[key]())

        found = zip(missing, comm.each([partial(factors_of, key) for key in missing]), strict=True)
        known.update({key: SuperLUSolver(factors) for key, factors in found if factors})

    def tidy(self) -> None:
        """Free the solvers that are no longer in use. All ranks of a spread level call this."""
        if self.rows:
            free_solvers(self.rows)
            return_freed_memory()


@dataclass(frozen=True)
class SolverChoice:
    """The largest systems that are factorised, in 1D, 2D and 3D."""

    direct_up_to: tuple[float, ...]

    def on(
        self, rows: Partition, dim: int, prolongations: Prolongations, is_swift: bool = False
    ) -> Solvers:
        """What the choice means on one level."""
        grids = None if rows.size <= self.direct_up_to[dim - 1] else prolongations
        spread = rows if isinstance(rows, Spread) else None
        is_small = not (grids or spread) and DENSE_SIZE < rows.size <= SUPERLU_SIZES[dim - 1]
        return Solvers(grids, is_swift, spread, dim == 2, is_small)


DIRECT, MULTIGRID = SolverChoice((math.inf,) * 3), SolverChoice((-1,) * 3)
FASTER_SOLVER = SolverChoice((math.inf, 2e6, 1e5))  # above these, fill-in costs more than multigrid
