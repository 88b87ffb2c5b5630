"""The terms that the boundary conditions add to the operators.

A Dirichlet condition fixes the values at its vertices. A Neumann condition adds the loads
∮ flux Φ_i. A Robin condition with the transfer coefficient k adds the loads ∮ k value Φ_i, and the
matrix ∮ k Φ_j Φ_i.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from ..linalg.sparse import Sparse, csr, diagonal
from ..model.boundary import Condition, Dirichlet, Robin
from ..model.claims import isclose_share, loose_isclose_error
from ..model.coefficients import Coefficient
from ..model.given.values import agree
from .pieces import Pieces
from .rough import Roughness
from .sampled import Field, scan


@dataclass(frozen=True, eq=False)
class Wall:
    """A boundary condition on its part of the boundary.

    Attributes:
        pieces: The facets, or the parts of facets, on which the condition holds.
        fine_pieces: The same, but cut for a flux that is rough.
        datum: The condition's value or flux.
        x: The points at which the datum is taken, of shape (3, n).
        weights: The matrix from the datum there to all vertices' Dirichlet values or loads.
        transfer: The coefficient of a Robin condition.
        is_fixed: Whether the condition is a Dirichlet condition.
    """

    pieces: Pieces
    fine_pieces: Pieces
    datum: Coefficient
    x: np.ndarray
    weights: Sparse
    transfer: Coefficient | None = None
    is_fixed: bool = False

    def __call__(self, t: float) -> np.ndarray:
        """The Dirichlet values or the loads of all vertices."""
        return self.weights @ self.datum(self.x, t)


def _check_tolerances(datum: Coefficient, mesh: Mesh, pieces: Pieces, t: float) -> None:
    """Refuse a datum that tells walls apart with an np.isclose that is too loose for the mesh."""
    if not datum.is_constant:
        x = in_space(mesh.points[pieces.simplices[np.unique(pieces.owner)]].mean(axis=1))
        values, strict = datum(x, t), datum.with_strict_isclose(x, t, isclose_share(mesh))
        if not agree(values, strict):
            raise loose_isclose_error(datum.name, x[: mesh.dim, np.abs(values - strict).argmax()])


class BoundaryTerms:
    """The fixed vertices with their values, the Robin matrix, and the Neumann and Robin loads.

    Args:
        claims: Each condition with its part of the boundary. A later one takes precedence.
        times_of: Gives the times at which a datum that changes is taken.
        effort: A factor on the work for rough data.
        leaders: For each vertex, the one whose value it takes, or None without periodic walls.

    Attributes:
        is_fixed: For each vertex, whether it has a Dirichlet value.
        matrix: The Robin matrix on all vertices, which joins the stiffness matrix.
        rough: The data for which the standard rule does not do.
    """

    def __init__(
        self,
        claims: Sequence[tuple[Condition, Pieces]],
        mesh: Mesh,
        end_time: float,
        times_of: Callable[[Condition, str, Field, Pieces], np.ndarray],
        effort: float,
        leaders: np.ndarray | None,
    ) -> None:
        size, self._effort = len(mesh.points), effort
        self.is_fixed, self.matrix = np.zeros(size, dtype=bool), csr((size, size))
        self.walls: list[Wall] = []
        self.rough: list[Roughness] = []
        for condition, pieces in reversed(claims):
            datum, times = condition._datum.on(mesh, end_time), np.zeros(1)
            if datum.depends_on_time:
                times = times_of(condition, datum.name, datum, pieces)
            if isinstance(condition, Dirichlet):
                wall = self._fix(datum, pieces)
            else:
                transfer = condition._transfer.on(mesh) if isinstance(condition, Robin) else None
                wall = self._integrate(type(condition).__name__, datum, transfer, pieces, times)
            if wall.x.size:
                self.walls.insert(0, wall)
                for given in filter(None, (datum, wall.transfer)):
                    _check_tolerances(given, mesh, pieces, times[-1])
        self._sources = np.arange(size)  # the vertex that each takes its Dirichlet value from
        if leaders is not None:  # a vertex is fixed if any with the same leader is
            fixed, of_leader = np.flatnonzero(self.is_fixed), np.full(size, -1)
            of_leader[leaders[fixed]] = fixed
            follows = (of_leader[leaders] >= 0) & ~self.is_fixed
            self._sources[follows], self.is_fixed[follows] = of_leader[leaders[follows]], True
        self.depends_on_time = any(wall.datum.depends_on_time for wall in self.walls)

    def _fix(self, datum: Coefficient, pieces: Pieces) -> Wall:
        """Fix those vertices of some pieces that are still free, and return the Dirichlet wall."""
        vertices = np.unique(pieces.simplices[pieces.owner])
        vertices = vertices[~self.is_fixed[vertices]]
        self.is_fixed[vertices] = True
        weights = diagonal(np.ones(len(self.is_fixed))).tocsc()[:, vertices]
        x = in_space(pieces.points[vertices])
        return Wall(pieces, pieces, datum, x, weights, is_fixed=True)

    def _integrate(
        self,
        kind: str,
        datum: Coefficient,
        transfer: Coefficient | None,
        pieces: Pieces,
        times: np.ndarray,
    ) -> Wall:
        """A Neumann or Robin wall, by a rule that resolves its data. Robin's joins ``matrix``."""
        fields = [f for f in (datum, transfer) if f is not None and not f.is_constant]
        if rough := scan(f"the data of {kind}", pieces, fields, times, self._effort):
            self.rough.append(rough)
        rule = (fine := rough.pieces if rough else pieces).quadrature()
        if transfer is None:
            return Wall(pieces, fine, datum, rule.x, rule.loads)
        weights = rule.loads @ diagonal(transfer(rule.x))
        self.matrix += weights @ rule.basis
        return Wall(pieces, fine, datum, rule.x, weights, transfer)

    def values(self, t: float) -> np.ndarray:
        """The Dirichlet values at the fixed vertices, and zero at the others."""
        return self._sum(t, fixed=True)[self._sources]

    def load(self, t: float) -> np.ndarray:
        """The Neumann and Robin loads of all vertices."""
        return self._sum(t, fixed=False)

    def _sum(self, t: float, fixed: bool) -> np.ndarray:
        """The sum of the vectors of the Dirichlet walls, or of the others."""
        walls = (wall for wall in self.walls if wall.is_fixed == fixed and not wall.datum.is_zero)
        return sum((wall(t) for wall in walls), np.zeros(len(self.is_fixed)))
