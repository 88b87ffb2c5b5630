"""A direct solver for a spread level in 2D, in which the ranks meet only at the interface.

An unknown is on the interface if it has a neighbour on a higher rank. Each rank eliminates its
other unknowns alone, and MUMPS takes the small system that is left. On the whole matrix, MUMPS
solves more slowly on two ranks than CHOLMOD does on one.
"""

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError
from ..linalg.halo import Halo, summed_rows
from ..linalg.partition import Spread
from ..linalg.sparse import csr, diagonal, one_below_another, side_by_side
from ..machine import return_freed_memory
from .direct import DirectSolver, solves
from .ksp import Solver
from .ordering import dissection
from .triangles import Triangles


class SubstructuredSolver(Solver):
    """It does not pivot. If the matrix needs that, it raises ``SolverError`` on all ranks."""

    name = DirectSolver.name

    def __init__(self, matrix: sp.csr_array, symmetric: bool, rows: Spread) -> None:
        super().__init__(rows)
        comm, (start, stop) = rows.comm, (rows.mine.start, rows.mine.stop)
        own = rows.own_rows(matrix)
        links = abs(own) if symmetric else abs(own) + abs(matrix[:, rows.mine].T)
        is_shared = np.diff(links[:, stop:].indptr) > 0
        shared, inner = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
        self._order = dissection(links[inner][:, start + inner])
        inner = inner[self._order]
        self._interface = Spread(comm, len(shared))
        sums = np.ravel(links[shared].sum(axis=1))
        interface, sizes = comm.stack(np.column_stack([start + shared, sums])).T
        interface = interface.astype(int)
        below = np.unique(links[inner][:, :start].indices).astype(int)
        del links
        numbers = np.searchsorted(interface, np.append(below, start + shared))
        self._halo = Halo(comm, self._interface.split, numbers)

        # The corner stands in for the interface's own entries, and is too large to need pivots.
        corner, border = diagonal(2 * sizes[numbers]), interface[numbers]
        inside, order = matrix[start + inner], np.append(start + inner, border)
        last = side_by_side([matrix[border][:, start + inner], corner])
        local = one_below_another([inside[:, order], last]).tocsc()
        del inside
        with comm.together():
            try:
                self._triangles = Triangles(local, len(inner), symmetric)
            except RuntimeError as error:
                raise SolverError(f"SuperLU could not factorise a matrix: {error}") from error
        self._places = np.empty(rows.width, np.int32)
        self._places[inner] = np.arange(len(inner))
        self._places[shared] = len(inner) + len(below) + np.arange(len(shared))

        taken = sp.coo_array(vars(self._triangles).pop("schur") - corner.toarray())
        places, shape = (numbers[taken.row], numbers[taken.col]), (len(interface),) * 2
        schur = summed_rows(csr((taken.data, places), shape), comm, self._interface.split)
        schur += own[shared][:, interface]
        self._on_interface = DirectSolver(schur, symmetric, self._interface)
        return_freed_memory()
        if not solves(self, own):
            raise SolverError("the matrix needs pivoting")

    def _across(self, own: np.ndarray) -> np.ndarray:
        """The solution on this rank's part of the interface, from all ranks' loads there."""
        loads = np.zeros((self._interface.width, own.shape[1]))
        self._halo.add(own, loads)
        return self._halo.fetch(self._on_interface.on_own_rows(loads))

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        across = self._across if self._interface.size else None
        return self._triangles.solve(rhs, self._places, across)
