"""The measure of the set where X is above a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..assembly.space import Space
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from ..linalg.sparse import csr
from ..model.coefficients import Coefficient, Scalar
from .base import BaseFunctional, Evaluator, Level
from .pointwise import pointwise_law

_MOST_POINTS = 2_000_000  # of the rule for the expected area, which then takes about a second


@dataclass(frozen=True)
class ExceedanceArea(BaseFunctional):
    """The length, area or volume of the set where X is above a threshold.

    It is exact for the piecewise linear field.

    Args:
        threshold: A number, or a function f(x), which is interpolated at the vertices.
    """

    threshold: Scalar
    _threshold: Coefficient = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "_threshold", Coefficient("threshold", self.threshold, timed=False)
        )

    def _at_nodes(self, space: Space) -> np.ndarray:
        """The threshold at each node of a space."""
        return self._threshold.on(space.mesh)(in_space(space.node_mesh.points))

    def _on(self, level: Level) -> Evaluator:
        part, nodes = level.space.own_part
        measure, threshold = _positive_measure(part.node_mesh), self._at_nodes(level.space)[nodes]
        return level.space.summed(lambda values: measure(values.T - threshold[:, None]))

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        mesh, excess = space.node_mesh, mean - self._at_nodes(space)
        if not factor.size:
            return float(_positive_measure(mesh)(excess[:, None])[0])
        # The probability changes fast where the variance is small, so coarse cells are subdivided.
        weights, mu, sigma = pointwise_law(mesh, excess, factor, points=_MOST_POINTS)
        return float(weights @ probability_above_zero(mu, sigma))


def probability_above_zero(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """P(X > 0) for normal laws, some of which may have no variance."""
    scores = np.divide(
        mean, deviation, out=np.where(mean > 0, np.inf, -np.inf), where=deviation > 0
    )
    return special.ndtr(scores)


def _positive_fractions(values: np.ndarray, radii: np.ndarray | None = None) -> np.ndarray:
    """The share of each simplex in which a linear function is positive.

    ``values`` has a row for each simplex, with the values at its corners. They have mixed signs.
    With the ``radii`` of the corners, the shares are those of the rings about the axis.
    """
    if radii is not None:
        radii = np.take_along_axis(radii, np.argsort(values, axis=1), axis=1)
    values = np.sort(values, axis=1)
    positives, fractions = (values > 0).sum(axis=1), np.empty(len(values))

    def corner(rows: np.ndarray, tip: slice, others: slice) -> np.ndarray:
        """The share of the small simplex around the one corner whose sign differs."""
        edges = values[rows, tip] / (values[rows, tip] - values[rows, others])
        if radii is None:
            return np.prod(edges, axis=1)
        r = radii[rows]
        centre = r[:, tip].T[0] + (edges * (r[:, others] - r[:, tip])).sum(axis=1) / r.shape[1]
        return np.prod(edges, axis=1) * centre / r.mean(axis=1)

    alone = positives == values.shape[1] - 1
    fractions[alone] = 1 - corner(alone, np.s_[:1], np.s_[1:])
    alone = positives == 1
    fractions[alone] = corner(alone, np.s_[-1:], np.s_[:-1])
    if values.shape[1] == 4:  # two against two: a wedge of three tetrahedra
        d, c, b, a = values[positives == 2].T
        ac, ad, bc, bd = a / (a - c), a / (a - d), b / (b - c), b / (b - d)
        fractions[positives == 2] = ac * ad + ac * (1 - ad) * bd + (1 - ac) * bc * bd
    return fractions


def _positive_measure(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """The map from P1 functions X, as columns, to the exact measures of {X > 0}."""
    corners = mesh.dim + 1
    incidence = csr(
        (
            np.ones(mesh.cells.size, np.int8),
            mesh.cells.ravel(),
            np.arange(0, mesh.cells.size + 1, corners),
        )
    )

    radii = mesh.points[mesh.cells, 0] if mesh._is_revolved else None
    volumes = mesh.volumes * mesh._circumference(mesh.points[mesh.cells].mean(axis=1).T)

    def measure(values: np.ndarray) -> np.ndarray:
        positives = incidence @ (values > 0).view(np.int8)
        cell, sample = np.nonzero((positives > 0) & (positives < corners))
        at_corners = values[mesh.cells[cell], sample[:, None]]
        cut = volumes[cell] * _positive_fractions(
            at_corners, None if radii is None else radii[cell]
        )
        whole = volumes @ (positives == corners).astype(float)
        return whole + np.bincount(sample, cut, minlength=values.shape[1])

    return measure
