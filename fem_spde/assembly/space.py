"""The finite element space of a level, which is all that the rest of the library knows of it.

A function of the space is given by its values at the space's nodes. These are the mesh's vertices,
and for degree 2 also the middles of its edges. The mesh knows its degree.

``Space`` is for a level that each rank holds whole, and communicates nothing. ``DistributedSpace``
has the same methods, so their callers need not ask which of the two they have. The "held rows" of
an array are those of the nodes that this rank holds, which here are all nodes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.search.locate import sensor_matrix
from ..geometry.search.supermesh import mixed_mass
from ..geometry.simplices import in_space
from ..geometry.subdivision import node_mesh
from ..linalg.row_file import RowFile, RowStream
from ..linalg.sparse import Sparse, csc
from ..parallel.communicator import ALONE, Communicator
from .forms import Forms, forms_of
from .pieces import Pieces
from .quadrature import Quadrature, quadratic_loads, simplex_quadrature
from .unknowns import Unknowns

#: A map from samples, of shape (samples, held nodes), to one number for each sample.
Evaluator = Callable[[np.ndarray], np.ndarray]


class Space:
    """The continuous, piecewise linear or quadratic functions on a mesh.

    Args:
        mesh: A level's mesh, or the ``node_mesh`` that its fields are on.

    Attributes:
        element: The nodes and the shape functions.
        points: The coordinates of all nodes.
        comm: The ranks that the nodes are distributed over.
        size: The number of nodes in the whole mesh.
        held: The nodes for which a factor has rows on this rank, and a sample has values.
        held_size: The number of held nodes.
    """

    is_distributed = False
    held: slice | np.ndarray = slice(None)

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh._nodes_of or mesh, ALONE
        self.element = element = self.mesh._element
        self.degree, self.points = element.degree, element.points
        self.size = self.held_size = self._own_count = element.size

    # The element.

    @property
    def node_mesh(self) -> Mesh:
        """The mesh whose vertices are the nodes, on which users get their fields."""
        return node_mesh(self.mesh)

    @property
    def inner_points(self) -> np.ndarray:
        """The nodes, with those on a joint moved a little into a cell on their own side."""
        return self.points if self.mesh._joints is None else self.node_mesh._inner_points

    @property
    def forms(self) -> Forms:
        """The assembler of matrices and loads on this rank's cells."""
        return forms_of(self.mesh)

    def evaluation(self, points: np.ndarray, name: str) -> sp.csr_array:
        """The matrix from node values to values at a user's points, which errors call ``name``."""
        return sensor_matrix(self.mesh, points, name)

    def mixed_mass(self, other: "Space", densities: Sequence[np.ndarray] = ()) -> sp.csr_array:
        """The matrix ∫ Φ_i Φ'_k of this space's basis Φ and another's Φ', on all their nodes.

        It is taken on the straight cells. ``densities`` has a further factor for each cell of
        either mesh. Without them, a cell has the root of its ``cell_weights``.
        """
        is_weighted = self.mesh._is_revolved or self.element.is_curved or other.element.is_curved
        if is_weighted and not densities:
            densities = [np.sqrt(space.cell_weights()) for space in (self, other)]
        if other.mesh is self.mesh and not densities:
            return forms_of(self.mesh).mass
        return mixed_mass(self.mesh, other.mesh, densities)

    def cell_weights(self) -> np.ndarray:
        """For each cell, how much bending stretches its centre, times any 2πr there."""
        cells = self.mesh.cells
        centre = np.full((1, 1, cells.shape[1]), 1 / cells.shape[1])
        rings = self.mesh._circumference(self.element.positions(cells, centre)[:, 0].T)
        return np.ones(len(cells)) * rings * np.ravel(self.element.stretches(cells, centre))

    def interpolant_loads(self, cells: np.ndarray) -> tuple[np.ndarray, Sparse]:
        """Few points in some cells, and the matrix from a smooth f's values there to its loads."""
        if self.degree == 1:
            return quadratic_loads(self.mesh.points, cells)
        rule = simplex_quadrature(self.element, cells)
        nodes, (values, *places) = np.unique(rule.nodes), rule.entries(np.ones(1))
        return in_space(self.points[nodes]), csc((values, places), (self.size, self.size))[:, nodes]

    def unknowns(self, is_fixed: np.ndarray, leaders: np.ndarray | None) -> Unknowns:
        """The unknowns that remain under the Dirichlet and periodic conditions.

        Args:
            is_fixed: For each node, whether it has a Dirichlet value.
            leaders: For each node, the one whose value it takes, or None without periodic walls.
        """
        return Unknowns(self, is_fixed, leaders)

    def survey(self, rule: Quadrature, rough: Pieces | None) -> Quadrature:
        """A rule on the whole mesh, at whose points the modes of a random source are chosen.

        ``rule`` integrates the sources on this rank's cells, or on its part of any ``rough``
        pieces. The survey is on the same cells or pieces, but may have fewer points in each.
        """
        return rule

    # Arrays with a row for each held node.

    def is_own(self) -> np.ndarray:
        """For each held node, whether this rank owns it. The others are copies of other ranks'."""
        return np.arange(self.held_size) < self._own_count

    def held_entries(self, times: int) -> slice | np.ndarray:
        """The held entries of a sample that lists all nodes for each of so many ``times``."""
        return slice(None)

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all nodes, of shape (nodes, columns), from the held rows."""
        return rows

    def complete(self, values: np.ndarray) -> np.ndarray:
        """A vector or columns on all nodes, from ``values`` that are right on the own nodes."""
        return values

    def product(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A matrix with a column for each node of the whole mesh, times the held rows."""
        return matrix @ rows

    def rows_at(self, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The rows of any nodes, from the held rows."""
        return rows[nodes]

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The L² inner products of the columns of two arrays of held rows."""
        return left.T @ (self.forms.mass @ right)

    def overlaps(
        self, coarse: "Space", pairs: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """The L² inner products Z_cᵀ M_cf Z_f of the columns of each pair (Z_c, Z_f).

        Z_c has the held rows of ``coarse``, and Z_f those of this space. M_cf is their mixed mass
        matrix.
        """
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
        """The ranks of ``comm`` that draw different samples, and do not share the work on each."""
        return comm

    def whole_batch(self, batch: int) -> int:
        """How many of a ``batch`` of samples each rank can hold on all nodes at once."""
        return batch

    @property
    def own_part(self) -> tuple["Space", slice | np.ndarray]:
        """The space on the cells that this rank owns, and the numbers of its nodes in this one."""
        return self, slice(None)

    def summed(self, evaluate: Evaluator) -> Evaluator:
        """The sum over the ranks of a functional that each evaluates on its ``own_part``."""
        return evaluate

    def linear(self, row: sp.csr_array) -> Evaluator:
        """The linear functional with the weights ``row``, of shape (1, all nodes)."""
        return lambda values: values[:, row.indices] @ row.data

    def own_rows(self, matrix: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
        """This rank's share of the rows of a matrix on all nodes: a mask, and them on held nodes.

        Each row's nodes must be those of one cell. Rows that store the same nodes stay together.
        """
        return np.ones(matrix.shape[0], bool), matrix

    def own_simplices(self, nodes: np.ndarray) -> np.ndarray:
        """This rank's share of some simplices, which are rows of ``nodes``, by the held nodes."""
        return nodes

    def on_whole_samples(self, evaluate: Evaluator) -> Evaluator:
        """A functional of the held values, from one that needs each sample on all nodes."""
        return evaluate


def of_shares(evaluate: Evaluator, comm: Communicator) -> Evaluator:
    """A functional that each rank calls with its share of some samples.

    It returns the values of all samples on every rank, in the order of the ranks.
    """

    def gathered(values: np.ndarray) -> np.ndarray:
        with comm.together():
            mine = evaluate(values) if len(values) else np.empty(0)
        return comm.stack(mine[:, None])[:, 0]

    return gathered if comm.size > 1 else evaluate
