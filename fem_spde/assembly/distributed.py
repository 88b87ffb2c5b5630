"""The space of a large level, of which each rank holds only the nodes of its ``Patch``.

A rank's held rows are those of its own nodes, followed by copies of some that other ranks own. All
methods that take held rows or values are collective. The base classes say what each returns.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import scipy.sparse as sp

from ..geometry.element import Element, Quadratic
from ..geometry.mesh import Mesh
from ..geometry.patch import Patch, bisection_order
from ..linalg.halo import Halo
from ..linalg.partition import DistributedPartition
from ..linalg.row_file import RowFile, RowStream, row_blocks
from ..parallel.communicator import ALONE, Communicator
from .forms import Forms
from .pieces import Pieces
from .quadrature import Quadrature
from .space import Evaluator, Space, of_shares
from .unknowns import Unknowns

# For a functional that needs whole samples, one rank gets so many values at once: 64 MB.
_WHOLE_VALUES = 2**23
# Each rank can hold so many samples on all nodes, in addition to its part of the level.
_WHOLE_SAMPLES = 8
# So many pieces are far more than any affordable number of pivots, so a survey needs one point in
# each.
_MANY_PIECES = 2**16


class PatchForms(Forms):
    """The forms on one rank's patch.

    Matrices and loads have the shape of the whole mesh's. They are right in the rows and the
    columns of the rank's own nodes, and so are their sums and transposes.
    """

    numbers: np.ndarray

    def __init__(self, patch: Patch) -> None:
        mesh, cells = patch.mesh, patch.all_cells[patch.numbers]
        super().__init__(mesh._element, patch.nodes, cells, mesh._is_revolved)
        self._patch, self.comm, self.order = patch, patch.comm, patch.order
        self.numbers = patch.numbers[self.V.mesh.topology.original_cell_index]

    @property
    def pieces(self) -> Pieces:
        cells, corners = self._patch.all_cells, np.eye(self.dim + 1)
        corners = np.broadcast_to(corners, (len(cells), *corners.shape))
        return Pieces(
            self.element, cells, np.arange(len(cells)), corners=corners, volumes=self._patch.volumes
        )

    def on_all_cells(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(len(self._patch.all_cells))
        result[self.numbers] = values
        return self.comm.stack(result[self._patch.own_cells, None])[:, 0]

    def held_pieces(self, pieces: Pieces) -> Pieces:
        rows = np.full(len(self._patch.all_cells), -1)
        rows[self.numbers] = np.arange(len(self.cells))
        pieces = pieces.take(rows[pieces.owner] >= 0)
        return replace(pieces, simplices=self.cells, owner=rows[pieces.owner])

    def at_some_points(self, values: np.ndarray, count: int) -> np.ndarray:
        is_taken = self.numbers % (len(self._patch.all_cells) // count + 1) == 0
        firsts = values.reshape(len(values), len(self.cells), -1)[:, is_taken, 0]
        return self.comm.stack(firsts.T).T


class DistributedSpace(Space):
    """The functions on a mesh, of which this rank holds one patch."""

    is_distributed = True
    held: np.ndarray

    def __init__(self, patch: Patch) -> None:
        super().__init__(patch.mesh)
        self.patch, self.comm = patch, patch.comm
        self.held, self.held_size = patch.nodes, len(patch.nodes)
        self._forms, self._own_count = PatchForms(patch), len(patch.own)

    @property
    def forms(self) -> Forms:
        return self._forms

    def unknowns(self, is_fixed: np.ndarray, leaders: np.ndarray | None) -> Unknowns:
        return DistributedUnknowns(self, is_fixed, leaders)

    def survey(self, rule: Quadrature, rough: Pieces | None) -> Quadrature:
        pieces = self.forms.pieces if rough is None else rough
        return pieces.quadrature() if len(pieces) < _MANY_PIECES else pieces.one_point_each()

    def held_entries(self, times: int) -> np.ndarray:
        return np.add.outer(self.size * np.arange(times), self.held).ravel()

    def whole(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty((self.size, rows.shape[1]))
        result[self.patch.order] = self.comm.stack(rows[: self._own_count])
        return result

    def complete(self, values: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values
        own = values[self.patch.own].reshape(self._own_count, values.size // len(values))
        return self.whole(own).reshape(values.shape).astype(values.dtype, copy=False)

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.comm.sum(matrix[:, self.patch.own] @ rows[: self._own_count])

    def rows_at(self, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        places, back = np.unique(self.patch.position[nodes], return_inverse=True)
        return Halo(self.comm, self.patch.split, places).fetch(rows)[back]

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        mass = self.forms.mass[self.patch.own][:, self.held]
        return self.comm.sum(left[: self._own_count].T @ (mass @ right))

    def overlaps(
        self, coarse: Space, pairs: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[np.ndarray]:
        part, rows = self._own_rows
        mass = coarse.mixed_mass(part).tocsr()
        met = np.flatnonzero(np.diff(mass.indptr))  # the coarse nodes that overlap the own cells
        return (
            self.comm.sum(coarse.rows_at(Z_coarse, met).T @ (mass[met] @ Z_fine[rows]))
            for Z_coarse, Z_fine in pairs
        )

    def to_write(self, rows: np.ndarray, is_writer: bool) -> RowStream:
        def fetch(run: slice) -> np.ndarray:
            return self.rows_at(rows, np.arange(run.start, run.stop if is_writer else 0))

        return RowStream((self.size, rows.shape[1]), fetch)

    def read_held(self, matrix: np.ndarray | RowFile | None, comm: Communicator) -> np.ndarray:
        stored = cast(RowFile, matrix)  # and None on all ranks but 0, which do not use it
        shape = self.comm.on_root(lambda: stored.shape)
        rows = np.empty((self.held_size, shape[1]))
        for run in row_blocks(shape):
            block = self.comm.on_root(partial(lambda run: stored[run], run))
            inside = (run.start <= self.held) & (self.held < run.stop)
            rows[inside] = block[self.held[inside] - run.start]
        return rows

    def lanes(self, comm: Communicator) -> Communicator:
        return ALONE

    def whole_batch(self, batch: int) -> int:
        return _WHOLE_SAMPLES

    @cached_property
    def _own_rows(self) -> tuple[Space, np.ndarray]:
        """The space on the cells that this rank owns, and the held rows of its nodes."""
        cells, element = self.patch.all_cells[self.patch.own_cells], self.element
        part = Mesh._unchecked(element.straight[self.held], self.patch.local(cells))
        part._revolved_as(self.mesh._is_revolved)
        own = Element(part.points) if self.degree == 1 else Quadratic(part.points, part.cells)
        rows = np.empty(own.size, int)
        rows[own.nodes(part.cells)] = self.patch.local(element.nodes(cells))
        return Space(part._with_nodes_at(element.points[self.held[rows]], own.straight)), rows

    @property
    def own_part(self) -> tuple[Space, np.ndarray]:
        part, rows = self._own_rows
        return part, self.held[rows]

    def _sum_of(self, evaluate: Evaluator, rows: np.ndarray) -> Evaluator:
        """The sum over the ranks of a functional of some of their held rows."""

        def total(values: np.ndarray) -> np.ndarray:
            with self.comm.together():
                mine = evaluate(values.T[rows].T)
            return self.comm.sum(mine)

        return total

    def summed(self, evaluate: Evaluator) -> Evaluator:
        return self._sum_of(evaluate, self._own_rows[1])

    def linear(self, row: sp.csr_array) -> Evaluator:
        own = row[:, self.patch.own]
        return self._sum_of(lambda values: values @ own.data, own.indices)

    def own_rows(self, matrix: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
        is_mine = np.isin(matrix.indices[matrix.indptr[:-1]], self.patch.own)
        return is_mine, matrix[is_mine][:, self.held]

    def own_simplices(self, nodes: np.ndarray) -> np.ndarray:
        return self.patch.local(nodes[np.isin(nodes[:, 0], self.patch.own)])

    def on_whole_samples(self, evaluate: Evaluator) -> Evaluator:
        """The samples are transposed across the ranks, so that each gets a few on all nodes."""
        of_share = of_shares(evaluate, self.comm)
        count = self.comm.size * max(_WHOLE_VALUES // self.size, 1)

        def of_held(values: np.ndarray) -> np.ndarray:
            parts = (values[first : first + count] for first in range(0, len(values), count))
            return np.concatenate([of_share(self._whole_samples(part)) for part in parts])

        return of_held

    def _whole_samples(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of some samples on all nodes, from the held values of all of them."""
        samples = self.comm.split(len(values))
        columns = self.comm.transpose(values[:, : self._own_count], self.patch.split, samples)
        result = np.empty(columns.shape)
        result[self.patch.order] = columns
        return result.T


class DistributedUnknowns(Unknowns):
    """The unknowns of a distributed space. Each rank has the rows of those at its own nodes."""

    def __init__(
        self, space: DistributedSpace, is_fixed: np.ndarray, leaders: np.ndarray | None
    ) -> None:
        super().__init__(space, is_fixed, leaders)
        self._patch = space.patch
        own_count = np.count_nonzero(np.isin(self.nodes, space.patch.own))
        self.rows = DistributedPartition(space.comm, width=int(own_count))

    def on_held_nodes(self, columns: np.ndarray) -> np.ndarray:
        patch, rows = self._patch, np.zeros((self.space.held_size, columns.shape[1]))
        rows[patch.local(self.nodes[self.rows.mine])] = columns
        if self.leaders is not None:
            rows[: len(patch.own)] = rows[patch.local(self.leaders[patch.own])]
        rows[len(patch.own) :] = patch.ghosts.fetch(rows)
        return rows

    def of_held_nodes(self, rows: np.ndarray) -> np.ndarray:
        return rows[self._patch.local(self.nodes[self.rows.mine])]

    def _coarse_order(self, points: np.ndarray) -> np.ndarray:
        return bisection_order(points)
