"""The part of a mesh that one rank works on.

The vertices of a large mesh are put in an order that keeps neighbours together, and each rank owns
a run of them. That order does not depend on the number of ranks, as dolfinx's partitions do, and so
neither do the random numbers that are drawn in it.
"""

import numpy as np

from ..linalg.halo import Halo
from ..parallel.communicator import Communicator
from .mesh import Mesh

_LEAF = 1024  # vertices, whose rows stay in the processor's cache


def bisection_order(points: np.ndarray) -> np.ndarray:
    """The order of a k-d tree: any run of it is a union of a few boxes."""

    def ordered(which: np.ndarray) -> list[np.ndarray]:
        coordinates = [axis[which] for axis in axes]
        # The ramp keeps rounding from choosing among equal sides.
        longest = np.argmax([np.ptp(x) * (1 - 1e-6 * k) for k, x in enumerate(coordinates)])
        which = which[np.argsort(coordinates[longest], kind="stable")]
        if len(which) <= leaf:
            return [which]
        return [part for half in np.array_split(which, 2) for part in ordered(half)]

    axes, leaf = np.ascontiguousarray(points.T), min(_LEAF, len(points) // 16 + 1)
    return np.concatenate(ordered(np.arange(len(points))))


class Patch:
    """This rank's own vertices, with one or two ``layers`` of cells around them.

    A vertex belongs to the rank of its leader, and a cell to that of its first vertex.

    Attributes:
        order: All vertices, rank by rank.
        position: The place of each vertex in ``order``.
        split: Where each rank's run of ``order`` starts, followed by the number of vertices.
        own: This rank's run of ``order``.
        vertices: The patch's vertices: ``own``, and then the ghosts that other ranks own.
        all_cells: The mesh's cells in the same order, each with rising vertices.
        numbers: The rows of ``all_cells`` that are in the patch.
        own_cells: The run of ``all_cells`` that this rank owns.
    """

    def __init__(
        self, mesh: Mesh, comm: Communicator, leaders: np.ndarray | None = None, layers: int = 1
    ) -> None:
        size, order = len(mesh.points), bisection_order(mesh.points)
        self.mesh, self.comm, position = mesh, comm, np.empty(size, np.int32)
        position[order] = np.arange(size)
        split = comm.split(size)
        if leaders is not None:  # followers come right after their leaders
            order = np.lexsort((leaders != np.arange(size), position[leaders]))
            position[order] = np.arange(size)
            split[:-1] = position[leaders[order[split[:-1]]]]
        self.order, self.own = order, order[comm.mine(split)]
        self.split, self.position = split, position

        cells = np.sort(mesh.cells.astype(np.int32), axis=1)
        by_place = np.argsort(places := position[cells[:, 0]], kind="stable")
        self.all_cells, self.volumes = cells[by_place], mesh.volumes[by_place]
        self.own_cells = comm.mine(np.searchsorted(places[by_place], split))
        is_in = np.zeros(size, bool)
        is_in[self.own] = True
        for _ in range(layers):
            self.numbers = np.flatnonzero(np.logical_or.reduce(is_in[self.all_cells.T]))
            is_in[self.all_cells[self.numbers]] = True
        is_in[self.own] = False
        ghosts = np.sort(position[is_in])
        self.vertices, self._halo = np.append(self.own, order[ghosts]), Halo(comm, split, ghosts)

    def cells(self) -> np.ndarray:
        """The patch's cells, by the rows of their vertices."""
        return self.local(self.all_cells[self.numbers])

    def local(self, vertices: np.ndarray) -> np.ndarray:
        """The rows of some vertices, or −1 for those outside the patch."""
        rows = np.full(len(self.mesh.points), -1)
        rows[self.vertices] = np.arange(len(self.vertices))
        return rows[vertices]

    def share_ghosts(self, rows: np.ndarray) -> None:
        """Fill in the rows of the vertices that other ranks own."""
        rows[len(self.own) :] = self._halo.fetch(rows)
