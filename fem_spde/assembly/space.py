"""The finite element space of a level, which is all that the rest of the library knows of it.

A function of the space is given by its values at the space's nodes. For the linear elements here,
the nodes are the mesh's vertices. Another element overrides the methods that say so.

``Space`` is for a level that each rank holds whole, and communicates nothing. ``DistributedSpace``
has the same methods, so their callers need not ask which of the two they have.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.search.locate import sensor_matrix
from ..geometry.search.supermesh import mixed_mass
from ..linalg.row_file import RowFile, RowStream
from ..linalg.sparse import Sparse
from ..parallel.communicator import ALONE, Communicator
from .forms import Forms, forms_of
from .pieces import Pieces
from .quadrature import Quadrature, quadratic_loads
from .unknowns import Unknowns

#: A map from samples, of shape (samples, held nodes), to one number for each sample.
Evaluator = Callable[[np.ndarray], np.ndarray]


class LoadRules(NamedTuple):
    """The quadrature rules through which a level sees its random sources.

    Attributes:
        rule: The rule on this rank's cells, which gives the loads.
        survey: A rule on the whole mesh, at whose points modes are chosen. It may be thinner.
        point_count: The number of the points of ``rule`` in the whole mesh.
    """

    rule: Quadrature
    survey: Quadrature
    point_count: int


class Space:
    """The continuous, piecewise linear functions on a mesh.

    Attributes:
        comm: The ranks that the nodes are distributed over.
        held: The nodes for which a factor has rows on this rank, and a sample has values.
    """

    is_distributed = False
    held: slice | np.ndarray = slice(None)

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, ALONE

    # The element.

    @property
    def node_mesh(self) -> Mesh:
        """The mesh whose vertices are the nodes, on which users get their fields."""
        return self.mesh

    @property
    def size(self) -> int:
        """The number of nodes in the whole mesh."""
        return len(self.node_mesh.points)

    @property
    def forms(self) -> Forms:
        """The assembler of matrices and loads on this rank's cells."""
        return forms_of(self.mesh)

    def shape_functions(
        self, cells: np.ndarray, barycentric: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of some cells, and the values of their basis functions at some points.

        ``cells`` has a row of vertices for each cell. The last axis of ``barycentric`` follows
        those vertices, and the last axis of the values follows the nodes.
        """
        return cells, barycentric

    def evaluation(self, points: np.ndarray, name: str) -> sp.csr_array:
        """The matrix from node values to values at a user's points, which errors call ``name``."""
        return sensor_matrix(self.mesh, points, name)

    def mixed_mass(self, other: "Space", densities: Sequence[np.ndarray] = ()) -> sp.csr_array:
        """The matrix ∫ Φ_i Φ'_k of this space's basis Φ and another's Φ', on all their nodes.

        ``densities`` has a further factor for each cell of either mesh.
        """
        if other.mesh is self.mesh and not densities:
            return forms_of(self.mesh).mass
        return mixed_mass(self.mesh, other.mesh, densities)

    def interpolant_loads(self, cells: np.ndarray) -> tuple[np.ndarray, Sparse]:
        """Few points in some cells, and the matrix from a smooth f's values there to its loads."""
        return quadratic_loads(self.mesh.points, cells)

    def unknowns(self, is_fixed: np.ndarray, leaders: np.ndarray | None) -> Unknowns:
        """The unknowns, if some nodes are fixed and each follows its leader on a periodic wall."""
        return Unknowns(self, is_fixed, leaders)

    def load_rules(self, rough: Pieces | None) -> LoadRules:
        """The rules for smooth sources, or those on the pieces that ``rough`` sources need."""
        forms = self.forms
        rule = forms.noise_quadrature if rough is None else forms.held_pieces(rough).quadrature()
        return LoadRules(rule, survey=rule, point_count=len(rule.weights))

    # Arrays with a row for each held node.

    @property
    def held_size(self) -> int:
        """The number of held nodes."""
        return self.size

    def is_own(self) -> np.ndarray:
        """For each held node, whether this rank owns it. The others are copies of other ranks'."""
        return np.ones(self.size, bool)

    def held_entries(self, times: int) -> slice | np.ndarray:
        """The entries that this rank holds of a sample with the nodes of so many times in turn."""
        return slice(None)

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all nodes, from the held rows."""
        return rows

    def complete(self, values: np.ndarray) -> np.ndarray:
        """A vector or columns on all nodes, from each rank's, which is right on its own nodes."""
        return values

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A matrix with a column for each node of the whole mesh, times the held rows."""
        return matrix @ rows

    def rows_at(self, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The rows of any nodes, from the held rows."""
        return rows[nodes]

    def overlaps(
        self, coarse: "Space", pairs: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """The L² inner products Z_cᵀ M_cf Z_f, for pairs of held rows of ``coarse`` and of this."""
        mass = coarse.mixed_mass(self)
        return (Z_coarse.T @ (mass @ Z_fine) for Z_coarse, Z_fine in pairs)

    def to_write(self, rows: np.ndarray, is_writer: bool) -> np.ndarray | RowStream:
        """The rows of all nodes for a file, from the held rows. All ranks must go through them."""
        return rows

    def read_held(self, matrix: np.ndarray | RowFile | None, comm: Communicator) -> np.ndarray:
        """The held rows of a matrix that only rank 0 of ``comm`` has."""
        return np.asarray(
            comm.on_root(lambda: matrix.read() if isinstance(matrix, RowFile) else matrix)
        )

    # Samples, and functionals of them.

    def lanes(self, comm: Communicator) -> Communicator:
        """Those of the ranks of ``comm`` that draw different samples."""
        return comm

    def whole_batch(self, batch: int) -> int:
        """How many of a ``batch`` of samples each rank can hold on all nodes at once."""
        return batch

    @property
    def own_part(self) -> tuple["Space", slice | np.ndarray]:
        """The space on the cells that this rank owns, and the numbers of its nodes in this one."""
        return self, slice(None)

    def summed(self, evaluate: Evaluator) -> Evaluator:
        """The sum over the ranks of a functional on ``own_part``."""
        return evaluate

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest node value of each sample, from the largest of its held ``values``."""
        return values

    def linear(self, row: sp.csr_array) -> Evaluator:
        """The functional that one row of weights on all nodes gives."""
        return lambda values: values[:, row.indices] @ row.data

    def on_whole_samples(self, evaluate: Evaluator) -> Evaluator:
        """A functional that needs each sample on all nodes, as one of the held values."""
        return evaluate


def of_shares(evaluate: Evaluator, comm: Communicator) -> Evaluator:
    """A functional of each rank's share of some samples, whose values all ranks get in full."""

    def gathered(values: np.ndarray) -> np.ndarray:
        with comm.together():
            mine = evaluate(values) if len(values) else np.empty(0)
        return comm.stack(mine[:, None])[:, 0]

    return gathered if comm.size > 1 else evaluate
