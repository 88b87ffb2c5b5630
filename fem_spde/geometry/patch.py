"""The part of a mesh that one rank works on.

The nodes of a large mesh are put in an order that keeps neighbours together, and each rank owns
a run of them. That order does not depend on the number of ranks, as dolfinx's partitions do, and so
neither do the random numbers that are drawn in it.
"""

import numpy as np

from ..linalg.halo import Halo
from ..parallel.communicator import Communicator
from .mesh import Mesh

_LEAF = 1024  # the most vertices in a leaf of the tree, so that their rows stay in the cache


def bisection_order(points: np.ndarray) -> np.ndarray:
    """The indices of points (n, d) in the order of a k-d tree, so any run fills a few boxes."""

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
    """This rank's own nodes, with one or two ``layers`` of cells around them.

    A node belongs to the rank of its leader, which is the node itself unless periodic walls tie it
    to another. A cell belongs to the rank of its first vertex.

    Attributes:
        order: All nodes, rank by rank.
        position: The place of each node in ``order``.
        split: Where each rank's run of ``order`` starts, followed by the number of nodes.
        own: This rank's run of ``order``.
        nodes: The patch's nodes: ``own``, and then the ghosts that other ranks own.
        ghosts: The plan that fetches the rows of the ghosts from their owners.
        all_cells: The mesh's cells, rank by rank, each with rising vertices.
        volumes: The volume of each of ``all_cells``.
        numbers: The rows of ``all_cells`` that are in the patch.
        own_cells: The run of ``all_cells`` that this rank owns.
    """

    def __init__(
        self, mesh: Mesh, comm: Communicator, leaders: np.ndarray | None = None, layers: int = 1
    ) -> None:
        size, order = mesh._element.size, bisection_order(mesh._element.points)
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
        is_in, nodes = np.zeros(size, bool), mesh._element.nodes(self.all_cells)
        is_in[self.own] = True
        for _ in range(layers):
            self.numbers = np.flatnonzero(np.logical_or.reduce(is_in[nodes.T]))
            is_in[nodes[self.numbers]] = True
        is_in[self.own] = False
        ghosts = np.sort(position[is_in])
        self.nodes, self.ghosts = np.append(self.own, order[ghosts]), Halo(comm, split, ghosts)

    def local(self, nodes: np.ndarray) -> np.ndarray:
        """The rows in ``self.nodes`` of some nodes, or −1 for those outside the patch."""
        rows = np.full(len(self.order), -1)
        rows[self.nodes] = np.arange(len(self.nodes))
        return rows[nodes]
