"""The measure of the set where X is above a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..assembly.space import Space
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from ..linalg.products import product
from ..linalg.sparse import csr
from ..model.coefficients import Coefficient, Scalar
from ..model.places import Where
from .base import Evaluator, Level
from .located import Located, summed_over_ranks
from .pointwise import pointwise_law

_MOST_POINTS = 2_000_000  # of the rule for the expected area, which then takes about a second
_BLOCK_VALUES = 2**20  # at the corners of all pieces, in the samples that are taken at once


@dataclass(frozen=True)
class ExceedanceArea(Located):
    """The length, area or volume of the set where X is above a threshold.

    It is exact for degree 1. For degree 2, X is fitted by linear functions on parts of the cells.

    Args:
        threshold: A number, or a function f(x), which is interpolated at the vertices.
        where: A group of cells or of facets, a list of groups, or a function of x that returns
            booleans. By default it is the whole domain.
    """

    threshold: Scalar
    where: Where = None
    _threshold: Coefficient = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "_threshold", Coefficient("threshold", self.threshold, timed=False)
        )

    def _at_nodes(self, space: Space) -> np.ndarray:
        """The threshold at each node of a space."""
        return self._threshold.on(space.mesh)(in_space(space.points))

    def _on(self, level: Level) -> Evaluator:
        space, threshold = level.space, self._at_nodes(level.space)
        if self.where is None and space.degree == 1:
            part, nodes = space.own_part
            mesh, own = part.mesh, threshold[nodes, None]
            measure = _positive_measure(mesh, mesh.cells, mesh.points[mesh.cells], mesh.volumes)
            return space.summed(lambda values: measure(values.T - own))
        pieces, at_corners = self._region(space).linear_parts
        is_mine, matrix = space.own_rows(at_corners)
        pieces, corners = pieces.take(is_mine[:: pieces.dim + 1]), np.eye(pieces.dim + 1)
        rows = np.arange(matrix.shape[0]).reshape(-1, len(corners))
        volumes = pieces.weights(corners.mean(axis=0, keepdims=True), np.ones(1))
        measure = _positive_measure(
            space.mesh, rows, pieces.at(corners).T.reshape(*rows.shape, 3), volumes
        )
        own, count = (matrix @ threshold[space.held])[:, None], _BLOCK_VALUES // (rows.size + 1) + 8

        def evaluate(values: np.ndarray) -> np.ndarray:
            parts = np.array_split(values, len(values) // count + 1)
            return np.concatenate([measure(product(matrix, part.T) - own) for part in parts])

        return summed_over_ranks(space, evaluate)

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        if not factor.size:
            return float(self(mean[None], space.mesh)[0])
        # The probability changes fast where the variance is small, so coarse cells are subdivided.
        region, excess = self._region(space), mean - self._at_nodes(space)
        weights, mu, sigma = pointwise_law(region, excess, factor, points=_MOST_POINTS)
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


def _positive_measure(
    mesh: Mesh, cells: np.ndarray, points: np.ndarray, volumes: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from piecewise linear X, as columns, to the exact measures of {X > 0}.

    The functions are on some simplices in a mesh. ``cells`` has the rows of their corners' values,
    and ``points`` those corners' coordinates, of shape (simplices, corners, d).
    """
    corners = cells.shape[1]
    incidence = csr(
        (
            np.ones(cells.size, np.int8),
            cells.ravel(),
            np.arange(0, cells.size + 1, corners),
        ),
        (len(cells), cells.max(initial=-1) + 1),
    )
    radii = points[:, :, 0] if mesh._is_revolved else None
    volumes = volumes * mesh._circumference(points.mean(axis=1).T)

    def measure(values: np.ndarray) -> np.ndarray:
        positives = incidence @ (values > 0).view(np.int8)
        cell, sample = np.nonzero((positives > 0) & (positives < corners))
        at_corners = values[cells[cell], sample[:, None]]
        cut = volumes[cell] * _positive_fractions(
            at_corners, None if radii is None else radii[cell]
        )
        whole = volumes @ (positives == corners).astype(float)
        return whole + np.bincount(sample, cut, minlength=values.shape[1])

    return measure
