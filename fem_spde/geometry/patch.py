"""The part of a mesh that one rank works on.

The vertices of a large mesh are put in an order that keeps neighbours together, and each rank owns
a run of them. That order does not depend on the number of ranks, as dolfinx's partitions do, and so
neither do the random numbers that are drawn in it.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..linalg.halo import Halo
from ..linalg.row_file import RowStream, row_blocks
from ..parallel.communicator import ALONE, Communicator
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
    """All of a mesh, for a level that each rank holds whole. Nothing is then communicated.

    Attributes:
        comm: The ranks that the mesh is spread over.
        vertices: Those for which a factor has rows here, and a sample has values.
    """

    is_spread = False
    vertices: Any = slice(None)

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, ALONE

    def __len__(self) -> int:
        return len(self.mesh.points)

    def cells(self) -> np.ndarray:
        """The patch's cells, by the rows of their vertices."""
        return self.mesh.cells

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all vertices, from those of the patch."""
        return rows

    def complete(self, values: np.ndarray) -> np.ndarray:
        """A vector or columns on all vertices, from each rank's, which is right on its own ones."""
        return values

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A matrix with a column for each vertex of the mesh, times the rows of the patch."""
        return matrix @ rows

    def rows_at(self, rows: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """The rows of any vertices, from those of the patch."""
        return rows[vertices]


class OwnPatch(Patch):
    """This rank's own vertices, with one or two ``layers`` of cells around them.

    A vertex belongs to the rank of its leader, and a cell to that of its first vertex.

    Attributes:
        order: All vertices, rank by rank.
        own: This rank's run of them, with which ``vertices`` starts.
        all_cells: Those of the mesh in the same order, each with rising vertices.
        numbers, own_cells: The rows of ``all_cells`` that are in the patch, and the run it owns.
    """

    is_spread = True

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
        self._split, self._position = split, position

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

    def __len__(self) -> int:
        return len(self.vertices)

    def cells(self) -> np.ndarray:
        return self.local(self.all_cells[self.numbers])

    def local(self, vertices: np.ndarray) -> np.ndarray:
        """The rows of some vertices, or −1 for those outside the patch."""
        rows = np.full(len(self.mesh.points), -1)
        rows[self.vertices] = np.arange(len(self))
        return rows[vertices]

    def share_ghosts(self, rows: np.ndarray) -> None:
        """Fill in the rows of the vertices that other ranks own."""
        rows[len(self.own) :] = self._halo.fetch(rows)

    def whole(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty((len(self.order), rows.shape[1]))
        result[self.order] = self.comm.stack(rows[: len(self.own)])
        return result

    def complete(self, values: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values
        own = values[self.own].reshape(len(self.own), values.size // len(values))
        return self.whole(own).reshape(values.shape).astype(values.dtype, copy=False)

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.comm.sum(matrix[:, self.own] @ rows[: len(self.own)])

    def rows_at(self, rows: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        places, back = np.unique(self._position[vertices], return_inverse=True)
        return Halo(self.comm, self._split, places).fetch(rows)[back]

    def stream(self, rows: np.ndarray, is_wanted: bool) -> RowStream:
        """The rows of all vertices in turn. All ranks must take them, but some may want none."""

        def fetch(run: slice) -> np.ndarray:
            return self.rows_at(rows, np.arange(run.start, run.stop if is_wanted else 0))

        return RowStream((len(self.order), rows.shape[1]), fetch)

    def scattered(self, matrix: Any) -> np.ndarray:
        """The patch's rows of a matrix that rank 0 can read."""
        shape = self.comm.on_root(lambda: matrix.shape)
        rows = np.empty((len(self), shape[1]))
        for run in row_blocks(shape):
            block = self.comm.on_root(partial(lambda run: matrix[run], run))
            inside = (run.start <= self.vertices) & (self.vertices < run.stop)
            rows[inside] = block[self.vertices[inside] - run.start]
        return rows

    def whole_samples(self, fields: np.ndarray) -> np.ndarray:
        """This rank's ``share`` of some samples, each on all vertices."""
        samples = self.comm.split(len(fields))
        columns = self.comm.transpose(fields[:, : len(self.own)], self._split, samples)
        result = np.empty(columns.shape)
        result[self.order] = columns
        return result.T

    @cached_property
    def own_mesh(self) -> tuple[Mesh, np.ndarray]:
        """That of the cells which this rank owns, and the patch's rows of its vertices."""
        cells = self.local(self.all_cells[self.own_cells])
        return Mesh._unchecked(self.mesh.points[self.vertices], cells), np.unique(cells)
