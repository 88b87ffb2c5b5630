"""A direct solver for a distributed level in 2D, by substructuring.

An unknown is on the interface if it has a neighbour on a higher rank. Each rank eliminates its
interior unknowns alone, and MUMPS takes the small Schur complement that is left on the interface.
On the whole matrix, MUMPS solves more slowly on two ranks than CHOLMOD does on one.
"""

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError
from ..linalg.halo import Halo, summed_rows
from ..linalg.partition import DistributedPartition
from ..linalg.sparse import csr, diagonal, one_below_another, side_by_side
from ..machine import return_freed_memory
from .direct import DirectSolver, is_accurate
from .ksp import Solver
from .ordering import dissection
from .triangles import TriangularFactors


class SubstructuredSolver(Solver):
    """A direct solver in which the ranks communicate only for the interface.

    It does not pivot. If the matrix needs that, it raises ``SolverError`` on all ranks.
    """

    name = DirectSolver.name

    def __init__(self, matrix: sp.csr_array, symmetric: bool, rows: DistributedPartition) -> None:
        super().__init__(rows)
        comm, start, stop = rows.comm, rows.mine.start, rows.mine.stop
        own = rows.own_rows(matrix)

        # Sort this rank's unknowns into those on the interface, ``shared``, and the interior.
        links = abs(own) if symmetric else abs(own) + abs(matrix[:, rows.mine].T)
        is_shared = np.diff(links[:, stop:].indptr) > 0
        shared, interior = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
        self._order = dissection(links[interior][:, start + interior])  # kept, and so cached
        interior = interior[self._order]
        self._interface = DistributedPartition(comm, width=len(shared))
        own_sums = np.ravel(links[shared].sum(axis=1))
        interface, row_sums = comm.stack(np.column_stack([start + shared, own_sums])).T
        interface = interface.astype(int)

        # The interior's border is its neighbours on lower ranks, followed by ``shared``.
        on_lower_ranks = np.unique(links[interior][:, :start].indices).astype(int)
        del links
        in_interface = np.searchsorted(interface, np.append(on_lower_ranks, start + shared))
        border = interface[in_interface]
        self._halo = Halo(comm, self._interface.split, wanted=in_interface)

        # Eliminate the interior from the matrix of the interior and its border. A diagonal corner
        # stands in for the border's own entries, and is so large that it needs no pivoting.
        corner = diagonal(2 * row_sums[in_interface])
        interior_rows = matrix[start + interior][:, np.append(start + interior, border)]
        border_rows = side_by_side([matrix[border][:, start + interior], corner])
        local = one_below_another([interior_rows, border_rows]).tocsc()
        del interior_rows
        with comm.together():
            try:
                self._triangles = TriangularFactors(local, len(interior), symmetric)
            except RuntimeError as error:
                raise SolverError(f"SuperLU could not factorise a matrix: {error}") from error
        self._places = np.empty(rows.width, np.int32)  # of this rank's unknowns in ``local``
        self._places[interior] = np.arange(len(interior))
        self._places[shared] = len(interior) + len(on_lower_ranks) + np.arange(len(shared))

        # The Schur complement is the interface's own entries plus each elimination's update.
        update = sp.coo_array(self._triangles.schur - corner.toarray())
        del self._triangles.schur
        places = in_interface[update.row], in_interface[update.col]
        part = csr((update.data, places), shape=(len(interface), len(interface)))
        schur = summed_rows(part, comm, self._interface.split)
        schur += own[shared][:, interface]
        self._interface_solver = DirectSolver(schur, symmetric, self._interface)
        return_freed_memory()
        if not is_accurate(self, own):
            raise SolverError("the matrix needs pivoting")

    def _solve_interface(self, on_border: np.ndarray) -> np.ndarray:
        """The solution on this rank's border, from the loads that each rank has left on its own."""
        loads = np.zeros((self._interface.width, on_border.shape[1]))
        self._halo.add(on_border, loads)
        return self._halo.fetch(self._interface_solver.on_own_rows(loads))

    def _solve(self, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        solve_others = self._solve_interface if self._interface.size else None
        return self._triangles.solve(rhs, self._places, solve_others)
