"""Which nodes of a space carry an unknown, and the maps between the nodes and the unknowns.

A node on a Dirichlet wall has no unknown. Periodic walls tie nodes together, and each of those
follows its leader, which has the unknown.
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.search.locate import interpolation_matrix
from ..linalg.partition import Partition
from ..linalg.sparse import csc, csr
from ..parallel.communicator import ALONE

if TYPE_CHECKING:
    from .space import Space

#: An array or a sparse matrix.
Rows = TypeVar("Rows", np.ndarray, sp.csr_array, sp.csc_array)
_ROUNDED_WEIGHT = 1e-8  # a coarse vertex whose weights are all below this is not used


class Unknowns:
    """The unknowns of a space, in an order that keeps neighbours together.

    Attributes:
        nodes: The node of each unknown.
        leaders: The leader of each node, or None without periodic walls.
        rows: The unknowns whose rows this rank holds.
    """

    def __init__(self, space: "Space", is_fixed: np.ndarray, leaders: np.ndarray | None) -> None:
        is_free, order = ~is_fixed, space.forms.order
        if leaders is not None:
            is_free &= leaders == np.arange(len(leaders))
        self.space, self.leaders, self.nodes = space, leaders, order[is_free[order]]
        self.rows = Partition(ALONE, len(self.nodes))

    def __len__(self) -> int:
        return len(self.nodes)

    def in_node_order(self) -> Self:
        """A copy whose unknowns have the order of their nodes, on any dolfinx and any ranks."""
        other = copy(self)
        other.nodes = np.sort(self.nodes)
        return other

    def folded(self, loads: Rows) -> Rows:
        """Loads with a row for each node, with each row added to that of its leader."""
        if self.leaders is None:
            return loads
        count = len(self.leaders)
        return csc((np.ones(count), self.leaders, np.arange(count + 1)), (count, count)) @ loads

    def loads(self, of_nodes: Rows, which: slice | np.ndarray = slice(None)) -> Rows:
        """The loads of the unknowns ``which``, from loads with a row for each node.

        On a distributed level, only the rows of this rank's own unknowns are right.
        """
        folded = self.folded(of_nodes)
        return (folded.tocsr() if sp.issparse(folded) else folded)[self.nodes[which]]

    def restrict(self, matrix: sp.csr_array) -> sp.csr_array:
        """A matrix on all nodes, as one on the unknowns. Its zero entries stay stored."""
        if self.leaders is not None:
            entries = matrix.tocoo()
            places = self.leaders[entries.row], self.leaders[entries.col]
            matrix = csr((entries.data, places), matrix.shape)
        return matrix[self.nodes][:, self.nodes]

    def on_nodes(self, x: np.ndarray) -> np.ndarray:
        """A vector or columns on all nodes, from those on all unknowns. Fixed nodes get zero."""
        values = np.zeros((self.space.size, *x.shape[1:]))
        values[self.nodes] = x
        return values if self.leaders is None else values[self.leaders]

    def on_held_nodes(self, columns: np.ndarray) -> np.ndarray:
        """Columns on the space's held nodes, from this rank's ``rows`` of them."""
        return self.on_nodes(columns)

    def of_held_nodes(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of ``on_held_nodes``."""
        return rows[self.nodes]

    def cells_of(self, which: slice) -> np.ndarray:
        """This rank's cells in the support of the unknowns ``which``, as rows of vertices."""
        is_taken, cells = np.zeros(len(self)), self.space.forms.cells
        is_taken[which] = 1.0
        nodes = self.space.element.nodes(cells)
        return cells[(self.on_nodes(is_taken) > 0)[nodes].any(axis=1)]

    def prolongations(self, coarser: Sequence[Mesh]) -> list[sp.csr_array]:
        """This rank's rows of the prolongations of a multigrid method, the finest first.

        The first interpolates from a coarser mesh to the unknowns, and each further one from a
        still coarser mesh to the vertices that the one before uses.
        """
        matrices, comm, mine = [], self.rows.comm, self.rows.mine
        points = self.space.element.straight[self.nodes]
        for mesh in coarser:
            if 2 * len(mesh.points) <= len(points):  # a mesh that is barely coarser adds only cost
                matrix = interpolation_matrix(mesh, points[mine], is_linear=True)
                columns = matrix.indices[np.abs(matrix.data) > _ROUNDED_WEIGHT]
                used = np.flatnonzero(comm.sum(np.bincount(columns, minlength=len(mesh.points))))
                used = used[self._coarse_order(mesh.points[used])]
                matrices.append(matrix[:, used])
                points, mine = mesh.points[used], comm.share(len(used))
        return matrices

    def _coarse_order(self, points: np.ndarray) -> slice | np.ndarray:
        """The order of a coarse grid's points, of which each rank takes a run."""
        return slice(None)
