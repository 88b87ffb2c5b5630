"""A coefficient as the values at the standard rule's points that dolfinx's forms take.

On a cell that is cut into pieces because the coefficient is rough there, these are the values of
its L² projection on the quadratics. The standard rule then gives the same integral against any
quadratic as the rule on the pieces does. That serves all loads, and the matrices of linear
elements. Those of quadratic elements take the rule on the pieces itself.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ..geometry.simplices import in_space
from ..linalg.piecewise import spanning_rows
from ..linalg.sparse import csc
from ..model.coefficients import Coefficient, VectorCoefficient
from ..parallel.communicator import ALONE, Communicator
from .forms import Forms
from .pieces import Pieces, composite_rule
from .quadrature import Entries, Quadrature, reference_rule
from .rough import SCAN_POINTS, UNSCANNED, Roughness, quadratics, roughness

#: From points x of shape (3, n) and a time t, the values, or a row of those for each component.
Field = Callable[[np.ndarray, float], np.ndarray]
# A field that changes is scanned at a few telling times, whose values best span those at the other
# times. The search for them takes a million values.
_TELLING_TIMES, _SEARCH_TIMES, _SEARCH_POINTS = 4, 256, 4096
_VALUES_OVER_TIME = 2**24  # the budget of a finer rule, summed over all the times


def scattered_points(pieces: Pieces, count: int, offset: int = 0) -> np.ndarray:
    """Points of shape (3, count), evenly distributed in pieces. Each ``offset`` gives others.

    The pieces are laid end to end by their volumes, and sampled at equal distances. In each, a
    sequence with an irrational stride picks one of the points of a rule on 2¹² parts.
    """
    order = pieces.order
    ends, index = np.cumsum(pieces.volumes[order]), np.arange(count)
    chosen = order[np.searchsorted(ends, ends[-1] * (index + (offset * 2**0.5 + 0.3) % 1) / count)]
    if pieces.dim == 0:
        return pieces.take(chosen).at(np.ones((1, 1)))
    table = composite_rule(pieces.dim, 12 // pieces.dim)[0]
    strides = (index + count * offset) * 5**0.5
    barycentric = table.take(((strides - np.floor(strides)) * len(table)).astype(int), axis=0)
    if len(pieces) < count and not pieces.element.is_curved:  # many points share a piece
        return in_space(np.einsum("nc,ncd->nd", barycentric, pieces.vertices().take(chosen, 0)))
    simplices = pieces.simplices[pieces.owner[chosen]]
    in_owner = np.einsum("nc,nck->nk", barycentric, pieces.corners[chosen])
    return in_space(pieces.element.positions(simplices, in_owner[:, None])[:, 0])


def scan(
    name: str,
    pieces: Pieces,
    fields: Sequence[Field],
    times: np.ndarray,
    effort: float,
    comm: Communicator = ALONE,
    grain: float = 0.0,
) -> Roughness | None:
    """One finer rule for some fields at all the ``times``, or None if the standard one serves.

    ``effort`` multiplies the points that are spent, and ``grain`` is the volume below which the
    fields are known to have no features. The rule may add about as many points as the standard one
    has, or half of a scan's on a coarse mesh.
    """
    if pieces.dim == 0 or not fields or effort == UNSCANNED:
        return None
    standard = len(pieces) * len(reference_rule(pieces.dim)[1])
    budget = max(standard, min(SCAN_POINTS[pieces.dim] / 2, _VALUES_OVER_TIME / len(times)))
    if len(times) > 1:
        some = times[np.unique(np.linspace(0, len(times) - 1, _SEARCH_TIMES).astype(int))].tolist()
        x = scattered_points(pieces, _SEARCH_POINTS)
        snapshots = np.array([np.concatenate([f(x, t).ravel() for f in fields]) for t in some])
        times = np.unique([some[-1], *(some[k] for k in spanning_rows(snapshots, _TELLING_TIMES))])
    functions = [partial(_at_time, f, t) for f in fields for t in times.tolist()]
    return roughness(name, pieces, functions, budget=budget, effort=effort, comm=comm, grain=grain)


def _at_time(field: Field, t: float, x: np.ndarray) -> np.ndarray:
    return field(x, t)


class Sampled:
    """A scalar or vector coefficient at the quadrature points of one mesh.

    Args:
        times: The times for which the rule must do, if the coefficient changes.
        effort: A factor on the work if it is rough.
        scanners: The ranks that share the scan. By default they are those of ``forms``.

    Attributes:
        times: Those times, or just t = 0 for a coefficient that does not change.
        rough: The finer rule that the coefficient needs, if any.
    """

    rough: Roughness | None = None
    _steady: np.ndarray | None = None  # the values, once known, if they do not change

    def __init__(
        self,
        coefficient: Coefficient,
        forms: Forms,
        times: np.ndarray | None = None,
        effort: float = 1.0,
        scanners: Communicator | None = None,
    ) -> None:
        self._coefficient, self._forms = coefficient, forms
        self._barycentric, self._weights = reference_rule(forms.dim)
        self.times = np.zeros(1) if times is None or not coefficient.depends_on_time else times
        self._fine_x = np.empty((3, 0))  # the points of the rule on the pieces of the cut cells
        if not coefficient.is_cellwise:
            cells, comm = forms.pieces, scanners or forms.comm
            self.rough = scan(
                coefficient.name, cells, self._fields(), self.times, effort, comm, coefficient.grain
            )
            if self.rough is not None:
                self._prepare(forms.held_pieces(self.rough.pieces), cells.volumes[forms.numbers])

    def _prepare(self, pieces: Pieces, volumes: np.ndarray) -> None:
        """Find the cut cells, and the map from values in them to the means against quadratics.

        That matrix has a column for each fine point, and a row for each quadratic of each cut cell.
        ``volumes`` are those of the cells that own the ``pieces``.
        """
        pieces = pieces.take(np.bincount(pieces.owner)[pieces.owner] > 1)
        self._cut_cells, local = np.unique(pieces.owner, return_inverse=True)
        self._fine_pieces, self._fine_x = pieces, pieces.at(self._barycentric)
        shares = np.outer(pieces.volumes / volumes[pieces.owner], self._weights)
        in_owner = (self._barycentric @ pieces.corners).reshape(-1, pieces.dim + 1)
        entries = quadratics(in_owner) * shares.reshape(-1, 1)
        count = entries.shape[1]
        rows = count * np.repeat(local, len(self._weights))[:, None] + np.arange(count)
        self._moments = csc(
            (entries.ravel(), rows.ravel(), count * np.arange(len(rows) + 1)),
            shape=(count * len(self._cut_cells), len(rows)),
        )

    def _fields(self) -> list[Field]:
        """The functions that the rule must integrate."""
        return [self.evaluate]

    def evaluate(self, x: np.ndarray, t: float) -> np.ndarray:
        """The coefficient's own values at any points x of shape (3, n)."""
        if isinstance(self._coefficient, VectorCoefficient):
            return self._coefficient.components(x, t, self._forms.dim)
        return self._coefficient(x, t)

    def _projected(self, standard: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """The ``standard`` values, but in cut cells the projection of the ``fine`` ones."""
        if standard.ndim > 1:
            return np.array([self._projected(*pair) for pair in zip(standard, fine, strict=True)])
        basis = quadratics(self._barycentric)
        to_points = np.linalg.solve(basis.T * self._weights @ basis, basis.T)
        values = standard.reshape(-1, len(self._weights)).copy()
        values[self._cut_cells] = (self._moments @ fine).reshape(
            len(self._cut_cells), -1
        ) @ to_points
        return values.ravel()

    def __call__(self, t: float = 0.0) -> np.ndarray:
        """The values at the standard rule's points, with a row for each component of a vector."""
        if self._steady is not None:
            return self._steady
        values = self.evaluate(self._forms.quadrature.x, t)
        if self._fine_x.size:
            values = self._projected(values, self.evaluate(self._fine_x, t))
        if not self._coefficient.depends_on_time:
            self._steady = values
        return values

    @cached_property
    def _fine_rule(self) -> Quadrature:
        return self._fine_pieces.quadrature()

    def for_matrix(self, t: float = 0.0) -> tuple[np.ndarray, list[Entries]]:
        """The values for a form's matrix, and any entries of the cut cells, which those leave out.

        The matrix is ∫ f Φ_k Φ_i, or for a vector ∫ f·∇Φ_k Φ_i.
        """
        if self._forms.element.degree == 1 or not self._fine_x.size:
            return self(t), []
        values, rule = np.array(self(t), order="C"), self._fine_rule
        values.reshape(*values.shape[:-1], -1, len(self._weights))[..., self._cut_cells, :] = 0.0
        return values, [rule.entries(self.evaluate(rule.x, t) * self._forms.ring_lengths(rule.x))]
