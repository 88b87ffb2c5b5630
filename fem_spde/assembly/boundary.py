"""The terms that the boundary conditions add to the operators.

A Dirichlet condition fixes the values at its nodes. A Neumann condition adds the loads
∮ flux Φ_i. A Robin condition with the transfer coefficient k adds the loads ∮ k value Φ_i, and the
matrix ∮ k Φ_j Φ_i. If k changes in time, that matrix has its largest value. What k is below that
joins the drift, which is then never stiffer than the matrix that is taken implicitly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from ..linalg.sparse import Sparse, csr, diagonal
from ..model.boundary import Condition, Contact, Dirichlet, Robin
from ..model.claims import isclose_share, loose_isclose_error
from ..model.coefficients import Coefficient
from ..model.given.values import agree
from .courses import DRIFT, WALLS, Changing, with_products
from .pieces import Pieces
from .quadrature import Entries, Quadrature
from .rough import Roughness
from .sampled import scan

_CROSSING = 0.05  # of the largest speed: a flow along a curved joint crosses its facets a little


@dataclass(frozen=True, eq=False)
class Wall:
    """A boundary condition on its part of the boundary.

    Attributes:
        condition: The user's condition.
        pieces: The facets, or the parts of facets, on which the condition holds.
        fine_pieces: The same, but cut for a flux that is rough.
        datum: The condition's value or flux.
        x: The points at which the datum is taken, of shape (3, n).
        weights: The matrix from the datum there to all nodes' Dirichlet values or loads. A
            Robin coefficient is part of it, unless that changes in time.
        transfer: The coefficient of a Robin condition.
        is_fixed: Whether the condition is a Dirichlet condition.
    """

    condition: Condition
    pieces: Pieces
    fine_pieces: Pieces
    datum: Coefficient
    x: np.ndarray
    weights: Sparse
    transfer: Coefficient | None = None
    is_fixed: bool = False

    def __call__(self, t: float) -> np.ndarray:
        """The Dirichlet values or the loads of all nodes."""
        if self.transfer is not None and self.transfer.depends_on_time:
            return self.weights @ (self.transfer(self.x, t) * self.datum(self.x, t))
        return self.weights @ self.datum(self.x, t)


def _check_tolerances(datum: Coefficient, mesh: Mesh, pieces: Pieces, t: float) -> None:
    """Refuse a datum that tells walls apart with an np.isclose that is too loose for the mesh."""
    if not datum.is_constant:
        x = in_space(mesh.points[pieces.simplices[np.unique(pieces.owner)]].mean(axis=1))
        values, strict = datum(x, t), datum.with_strict_isclose(x, t, isclose_share(mesh))
        if not agree(values, strict):
            raise loose_isclose_error(datum.name, x[: mesh.dim, np.abs(values - strict).argmax()])


def _require_no_crossing(
    contact: Contact, corners: np.ndarray, flow: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Refuse a flow through some facets of a joint, since no term would carry its heat across."""
    b, edges = flow(in_space(corners.mean(axis=1))).T, corners[:, 1:] - corners[:, :1]
    along = np.linalg.qr(edges.swapaxes(1, 2))[0] if edges.size else edges.swapaxes(1, 2)
    across = b - np.einsum("fdk,fek,fe->fd", along, along, b)
    if np.abs(across).max() > _CROSSING * np.abs(b).max():
        raise InputError(
            f"the advection crosses {contact!r}. A joint is for solids, or along a flow."
        )


def _changing(
    condition: Condition, datum: Coefficient, transfer: Coefficient | None, pieces: Pieces
) -> Iterator[tuple[str, Changing]]:
    """Each of a condition's data that changes in time, with the part of the data that it is in."""
    load = Changing(id(condition), datum.name, datum, pieces, datum.known_courses)
    if isinstance(condition, Robin) and transfer is not None and transfer.depends_on_time:
        key = id(condition._transfer)
        yield DRIFT, Changing(key, transfer.name, transfer, pieces, transfer.known_courses)
        load = load._replace(
            field=lambda x, t: transfer(x, t) * datum(x, t),
            known=lambda end: with_products(transfer.known_courses(end), datum.known_courses(end)),
        )
    if datum.depends_on_time:
        yield WALLS, load


class BoundaryTerms:
    """The fixed nodes with their values, the Robin matrix, and the Neumann and Robin loads.

    Args:
        claims: Each condition with its part of the boundary. A later one takes precedence.
        times_of: Gives the times at which a datum that changes is taken, from its part of the data.
        effort: A factor on the work for rough data.
        leaders: For each node, the one whose value it takes, or None without periodic walls.

    Attributes:
        is_fixed: For each node, whether it has a Dirichlet value.
        matrix: The Robin matrix on all nodes, which joins the stiffness matrix.
        has_changing_matrix: Whether some Robin coefficient changes in time.
        rough: The data for which the standard rule does not do.
    """

    def __init__(
        self,
        claims: Sequence[tuple[Condition, Pieces]],
        mesh: Mesh,
        end_time: float,
        times_of: Callable[[str, Changing], np.ndarray],
        effort: float,
        leaders: np.ndarray | None,
    ) -> None:
        size, self._effort, self._mesh = mesh._element.size, effort, mesh
        self.is_fixed, self.matrix = np.zeros(size, dtype=bool), csr((size, size))
        self.walls: list[Wall] = []
        self.rough: list[Roughness] = []
        self._changing: list[tuple[Coefficient, Quadrature, np.ndarray]] = []  # with its largest
        for condition, pieces in reversed(claims):
            datum = condition._datum.on(mesh, end_time)
            transfer = (
                condition._transfer.on(mesh, end_time) if isinstance(condition, Robin) else None
            )
            found = [times_of(*each) for each in _changing(condition, datum, transfer, pieces)]
            times = np.unique(np.concatenate(found)) if found else np.zeros(1)
            if isinstance(condition, Dirichlet):
                wall = self._fix(condition, datum, pieces)
            else:
                wall = self._integrate(condition, datum, transfer, pieces, times)
            if wall.x.size:
                self.walls.insert(0, wall)
                for given in filter(None, (datum, wall.transfer)):
                    _check_tolerances(given, mesh, pieces, times[-1])
        self._sources = np.arange(size)  # the node that each takes its Dirichlet value from
        if leaders is not None:  # a node is fixed if any with the same leader is
            fixed, of_leader = np.flatnonzero(self.is_fixed), np.full(size, -1)
            of_leader[leaders[fixed]] = fixed
            follows = (of_leader[leaders] >= 0) & ~self.is_fixed
            self._sources[follows], self.is_fixed[follows] = of_leader[leaders[follows]], True
        self.depends_on_time = any(wall.datum.depends_on_time for wall in self.walls)
        self.has_changing_matrix = bool(self._changing)

    def _fix(self, condition: Condition, datum: Coefficient, pieces: Pieces) -> Wall:
        """Fix those nodes of some pieces that are still free, and return the Dirichlet wall."""
        nodes = np.unique(pieces.element.nodes(pieces.simplices[pieces.owner]))
        nodes = nodes[~self.is_fixed[nodes]]
        self.is_fixed[nodes] = True
        weights = diagonal(np.ones(len(self.is_fixed))).tocsc()[:, nodes]
        x = in_space(pieces.element.points[nodes])
        return Wall(condition, pieces, pieces, datum, x, weights, is_fixed=True)

    def _rule(self, pieces: Pieces) -> Quadrature:
        """The rule on some pieces of a wall, with the weight 2πr of an axisymmetric problem."""
        rule = pieces.quadrature()
        return replace(rule, weights=rule.weights * self._mesh._circumference(rule.x))

    def add_joint(
        self, contact: Contact, sides: np.ndarray, flow: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Add ∮ k [Φ_j] [Φ_i] on some facets to ``matrix``. [Φ] is the jump between their sides."""
        conductance, pieces = (
            contact._conductance.on(self._mesh),
            Pieces.whole(self._mesh._element, sides[0]),
        )
        fields = [] if conductance.is_uniform else [conductance]
        if rough := scan(conductance.name, pieces, fields, np.zeros(1), self._effort):
            self.rough.append(rough)
        rule = self._rule(pieces := rough.pieces if rough else pieces)
        jumps = rule.basis - replace(rule, corners=sides[1][pieces.owner]).basis
        self.matrix += jumps.T @ diagonal(rule.weights * conductance(rule.x)) @ jumps
        _require_no_crossing(contact, self._mesh.points[sides[0]], flow)

    def _integrate(
        self,
        condition: Condition,
        datum: Coefficient,
        transfer: Coefficient | None,
        pieces: Pieces,
        times: np.ndarray,
    ) -> Wall:
        """A Neumann or Robin wall, by a rule that resolves its data. Robin's joins ``matrix``."""
        fields = [f for f in (datum, transfer) if f is not None and not f.is_uniform]
        if rough := scan(
            f"the data of {type(condition).__name__}", pieces, fields, times, self._effort
        ):
            self.rough.append(rough)
        rule = self._rule(fine := rough.pieces if rough else pieces)
        if transfer is None:
            return Wall(condition, pieces, fine, datum, rule.x, rule.loads)
        taken = times.tolist() if transfer.depends_on_time else [0.0]
        largest = reduce(np.maximum, (transfer(rule.x, t) for t in taken))
        weights = rule.loads @ diagonal(largest)
        self.matrix += weights @ rule.basis
        if transfer.depends_on_time:
            self._changing.append((transfer, rule, largest))
            weights = rule.loads
        return Wall(condition, pieces, fine, datum, rule.x, weights, transfer)

    def below_largest(self, t: float) -> Iterator[Entries]:
        """For each Robin wall that changes, the excess of ``matrix`` at a time."""
        for transfer, rule, largest in self._changing:
            yield rule.entries(largest - transfer(rule.x, t))

    def values_from(self, wall: Wall) -> Sparse:
        """The matrix from a Dirichlet wall's datum at its points to the values of all nodes."""
        return wall.weights.tocsr()[self._sources]

    def values(self, t: float) -> np.ndarray:
        """The Dirichlet values at the fixed nodes, and zero at the others."""
        return self._sum(t, fixed=True)[self._sources]

    def load(self, t: float) -> np.ndarray:
        """The Neumann and Robin loads of all nodes."""
        return self._sum(t, fixed=False)

    def _sum(self, t: float, fixed: bool) -> np.ndarray:
        """The sum of the vectors of the Dirichlet walls, or of the others."""
        walls = (wall for wall in self.walls if wall.is_fixed == fixed and not wall.datum.is_zero)
        return sum((wall(t) for wall in walls), np.zeros(len(self.is_fixed)))
