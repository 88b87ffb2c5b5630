"""Which solver a level's matrices get."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import TypeVar
from weakref import WeakValueDictionary

import scipy.sparse as sp

from ..compat import PETSc
from ..errors import SolverError
from ..linalg.partition import DistributedPartition, Partition
from ..machine import return_freed_memory
from ..parallel.communicator import ALONE, Communicator
from .direct import DENSE_SIZE, DirectSolver
from .ksp import PREFIX, ColumnSolver, Solver, alone, explained, option_is_set
from .multigrid import MultigridSolver
from .substructures import SubstructuredSolver
from .superlu import SUPERLU_SIZES, SuperLUSolver, factorised

_ILU_LEVELS = 2  # with this much fill, an incomplete LU leaves some tens of iterations
#: Returns this rank's rows of each prolongation of a multigrid hierarchy, the finest first.
Prolongations = Callable[[], Sequence[sp.csr_array]]
MakeMatrix = Callable[[], sp.csr_array]
Key = TypeVar("Key")


def can_be_distributed() -> bool:
    """Whether distributed levels can be solved: PETSc has MUMPS, and no option is serial only."""
    options = PETSc.Options(PREFIX)
    is_serial = options.getString("pc_type", "none") in ("lu", "cholesky", "ilu", "icc")
    is_serial |= options.getString("pc_factor_mat_solver_type", "mumps") != "mumps"
    return PETSc.Sys.hasExternalPackage("mumps") and not is_serial


@dataclass(frozen=True, eq=False)
class Solvers:
    """Makes the solvers for one level's matrices. A matrix gets any that is still in use.

    Attributes:
        prolongations: The coarser grids for multigrid, or None for direct solves.
        is_advective: Whether advection dominates on the mesh's own scale. Coarser grids do not help
            then, and an incomplete LU takes their place.
        rows: The partition of a distributed level, or None for a whole one.
        is_planar: Whether the mesh is 2D, where the ranks' interfaces are small enough to be dense.
        is_small: Whether the level suits ``SuperLUSolver``.
    """

    prolongations: Prolongations | None = None
    is_advective: bool = False
    rows: DistributedPartition | None = None
    is_planar: bool = False
    is_small: bool = False
    _alive: WeakValueDictionary[tuple[int, ...], Solver] = field(
        default_factory=WeakValueDictionary
    )
    _kept: list[list[Solver]] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The kind of solver as a result reports it: "direct" or "multigrid"."""
        return (DirectSolver if self.prolongations is None else MultigridSolver).name

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """A block until whose end all solvers stay in use, both the present ones and new ones."""
        self._kept.append(list(self._alive.values()))
        try:
            yield
        finally:
            self._kept.pop()

    def __call__(self, elliptic: sp.csr_array, matrix: sp.csr_array | None = None) -> Solver:
        """A solver for the symmetric positive definite matrix ``elliptic``.

        If ``matrix`` is given, the solver is for that unsymmetric matrix instead, and ``elliptic``
        is a part of it from which multigrid builds its preconditioner.
        """
        key = tuple(zlib.crc32(each.data.data) for each in (elliptic, matrix) if each is not None)
        solver = self._alive.get(key)
        if (self.rows.comm if self.rows else ALONE).max(solver is None) or solver is None:
            self._alive[key] = solver = self._new(elliptic, matrix)
        for kept in self._kept:
            kept.append(solver)
        return solver

    @explained("set up the solver")
    def _new(self, elliptic: sp.csr_array, matrix: sp.csr_array | None) -> Solver:
        symmetric = matrix is None
        matrix = elliptic if matrix is None else matrix
        if matrix.shape[0] == 0:
            return DirectSolver(matrix)
        self.free_unused()
        rows = self.rows or alone(matrix)
        if option_is_set("pc_type") or (self.prolongations is None and option_is_set("ksp_type")):
            return ColumnSolver(rows.own_rows(matrix), symmetric, rows)
        if self._uses_superlu and (factors := factorised(matrix, symmetric)):
            return SuperLUSolver(factors)
        if self.prolongations is None:
            if self.rows and self.is_planar and not option_is_set("pc_factor_mat_solver_type"):
                with suppress(SolverError):  # the matrix needs pivoting
                    return SubstructuredSolver(matrix, symmetric, self.rows)
            return DirectSolver(rows.own_rows(matrix), symmetric, rows)
        if self.is_advective and not symmetric:
            return ColumnSolver(rows.own_rows(matrix), symmetric, rows, fill=_ILU_LEVELS)
        return MultigridSolver(matrix, elliptic, self.prolongations(), rows)

    @property
    def _uses_superlu(self) -> bool:
        """Whether SuperLU factorises. Any PETSc option of the user's asks for PETSc's solvers."""
        return self.is_small and not PETSc.Options(PREFIX).getAll()

    def share(
        self, known: dict[Key, Solver], matrices: Mapping[Key, MakeMatrix], comm: Communicator
    ) -> None:
        """Add the missing solvers of some symmetric matrices to ``known``, with the work shared.

        Each rank factorises some, and sends the factors to the others. Only SuperLU's factors can
        be sent, so on other levels this does nothing.
        """
        if comm.size == 1 or not self._uses_superlu:
            return
        is_missing = comm.max([key not in known for key in matrices])  # a rank may have made some
        missing = list(compress(matrices, is_missing))
        tasks = [partial(lambda key: factorised(matrices[key]()), key) for key in missing]
        found = zip(missing, comm.each(tasks), strict=True)
        known.update({key: SuperLUSolver(factors) for key, factors in found if factors})

    def free_unused(self) -> None:
        """Free the PETSc objects of a distributed level's discarded solvers.

        That is collective, so a finaliser cannot do it, as it does for the solvers of one rank.
        """
        if self.rows:
            if self.rows.comm.size > 1:
                PETSc.garbage_cleanup(self.rows.comm.checked_mpi_comm())
            return_freed_memory()


@dataclass(frozen=True)
class SolverChoice:
    """A rule that chooses between direct solves and multigrid.

    ``direct_up_to`` has the most unknowns that are factorised, in 1D, 2D and 3D. A slender body in
    3D is factorised up to the size for 2D.
    """

    direct_up_to: tuple[float, ...]

    def on(
        self,
        rows: Partition,
        dim: int,
        prolongations: Prolongations,
        is_advective: bool = False,
        is_slender: Callable[[float], bool] = lambda size: False,
    ) -> Solvers:
        """The ``Solvers`` that this rule gives a level with these rows, in ``dim`` dimensions.

        ``is_slender`` says whether a factorisation suits it as well as a cube of some size.
        """
        is_direct = rows.size <= (most := self.direct_up_to[dim - 1])
        if dim == 3 and most < rows.size <= self.direct_up_to[1]:
            is_direct = is_slender(most)
        suits_superlu = DENSE_SIZE < rows.size <= SUPERLU_SIZES[dim - 1]
        return Solvers(
            prolongations=None if is_direct else prolongations,
            is_advective=is_advective,
            rows=rows if isinstance(rows, DistributedPartition) else None,
            is_planar=dim == 2,
            is_small=is_direct and suits_superlu and not rows.is_distributed,
        )


DIRECT = SolverChoice(direct_up_to=(math.inf, math.inf, math.inf))
MULTIGRID = SolverChoice(direct_up_to=(-1, -1, -1))
#: Above these sizes, the fill-in of a factorisation costs more than multigrid.
FASTER_SOLVER = SolverChoice(direct_up_to=(math.inf, 2e6, 1e5))
