"""What the boundary conditions add to the operators."""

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
from .quadrature import Quadrature
from .rough import Roughness
from .sampled import Field, scan


@dataclass(frozen=True, eq=False)
class Wall:
    """A condition on its part of the boundary. ``weights @ datum(x, t)`` has a row for each vertex.

    That is the value at a fixed vertex, or else the load ∮ flux Φ_i or ∮ coefficient × value × Φ_i.
    """

    condition: Condition
    pieces: Pieces
    datum: Coefficient
    x: np.ndarray
    weights: Sparse
    transfer: Coefficient | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether it is a Dirichlet condition."""
        return isinstance(self.condition, Dirichlet)

    def __call__(self, t: float) -> np.ndarray:
        """The values or the loads on all vertices."""
        return self.weights @ self.datum(self.x, t)


def _check_tolerances(datum: Coefficient, mesh: Mesh, pieces: Pieces, t: float) -> None:
    """A datum may choose its wall with np.isclose too."""
    if not datum.is_constant:
        x = in_space(mesh.points[pieces.simplices[np.unique(pieces.owner)]].mean(axis=1))
        values, strict = datum(x, t), datum.with_strict_isclose(x, t, isclose_share(mesh))
        if not agree(values, strict):
            raise loose_isclose_error(datum.name, x[: mesh.dim, np.abs(values - strict).argmax()])


class BoundaryTerms:
    """The fixed vertices with their values, the Robin matrix, and the Neumann and Robin loads."""

    def __init__(
        self,
        claims: Sequence[tuple[Condition, Pieces]],
        mesh: Mesh,
        end_time: float,
        times_of: Callable[[Condition, str, Field, Pieces], np.ndarray],
        effort: float,
        leaders: np.ndarray | None = None,
    ) -> None:
        """``claims`` are in rising precedence. ``times_of`` says when a datum is taken."""
        self._size = len(mesh.points)
        self.is_fixed = np.zeros(self._size, dtype=bool)
        #: ∮ coefficient Φ_k Φ_i, which joins the stiffness matrix.
        self.matrix = csr((self._size, self._size))
        self.walls: list[Wall] = []
        self.rough: list[Roughness] = []
        for condition, pieces in reversed(claims):
            datum = condition._datum.on(mesh, end_time)
            times = np.zeros(1)
            if datum.depends_on_time:
                times = times_of(condition, datum.name, datum, pieces)
            transfer = condition._transfer.on(mesh) if isinstance(condition, Robin) else None
            if isinstance(condition, Dirichlet):
                vertices = np.unique(pieces.simplices[pieces.owner])
                vertices = vertices[~self.is_fixed[vertices]]
                self.is_fixed[vertices] = True
                x = in_space(mesh.points[vertices])
                weights = diagonal(np.ones(self._size)).tocsc()[:, vertices]
            else:
                rule = self._rule(type(condition).__name__, datum, transfer, pieces, times, effort)
                x, weights = rule.x, rule.loads
                if transfer is not None:
                    weights = weights @ diagonal(transfer(x))
                    self.matrix += weights @ rule.basis
            if x.size:
                self.walls.insert(0, Wall(condition, pieces, datum, x, weights, transfer))
                for given in filter(None, (datum, transfer)):
                    _check_tolerances(given, mesh, pieces, times[-1])
        self._sources = np.arange(self._size)  # where a vertex takes its value from
        if leaders is not None:
            fixed, of_leader = np.flatnonzero(self.is_fixed), np.full(self._size, -1)
            of_leader[leaders[fixed]] = fixed
            follows = (of_leader[leaders] >= 0) & ~self.is_fixed
            self._sources[follows], self.is_fixed[follows] = of_leader[leaders[follows]], True
        self.depends_on_time = any(wall.datum.depends_on_time for wall in self.walls)

    def _rule(
        self,
        kind: str,
        datum: Coefficient,
        transfer: Coefficient | None,
        pieces: Pieces,
        times: np.ndarray,
        effort: float,
    ) -> Quadrature:
        fields: list[Field] = [] if datum.is_constant else [datum]
        if transfer is not None and not transfer.is_constant:
            fields.append(transfer)
        if (rough := scan(f"the data of {kind}", pieces, fields, times, effort)) is None:
            return pieces.quadrature()
        self.rough.append(rough)
        return rough.pieces.quadrature()

    def values(self, t: float) -> np.ndarray:
        """The Dirichlet values at the fixed vertices, and zero at the others."""
        return self._sum(t, fixed=True)[self._sources]

    def load(self, t: float) -> np.ndarray:
        """∮ flux Φ_i + ∮ coefficient × value × Φ_i."""
        return self._sum(t, fixed=False)

    def _sum(self, t: float, fixed: bool) -> np.ndarray:
        walls = (wall for wall in self.walls if wall.is_fixed == fixed and not wall.datum.is_zero)
        return sum((wall(t) for wall in walls), np.zeros(self._size))
