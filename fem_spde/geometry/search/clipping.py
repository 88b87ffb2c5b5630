"""The intersections of many pairs of simplices at once, in any dimension.

One simplex of a pair is cut by the half-spaces λ_k ≥ 0 of the other. Each cut bisects edges, so
the pieces stay simplices and their volumes are products of ratios. The result depends continuously
on the input, which is why shared vertices, shared facets and slivers are no special cases.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..simplices import EPSILON, Simplices

_ON_FACET = 8 * EPSILON  # a smaller barycentric coordinate is zero but for rounding


class Pieces(NamedTuple):
    """Simplices that tile the intersections.

    Attributes:
        pair: The index of the pair of simplices that each piece lies in.
        volumes: The volume of each piece.
        weights: ``weights[p, v]`` holds the barycentric coordinates of corner v of piece p: d + 1
            in the first simplex of its pair, and then d + 1 in the second.
    """

    pair: np.ndarray
    volumes: np.ndarray
    weights: np.ndarray

    def select(self, mask: np.ndarray) -> "Pieces":
        """A copy of the pieces where ``mask`` is true."""
        return Pieces(*(array.compress(mask, axis=0) for array in self))


def intersect(a: Simplices, i: np.ndarray, b: Simplices, j: np.ndarray) -> Pieces:
    """Tile the intersection of each simplex ``i[n]`` of ``a`` with simplex ``j[n]`` of ``b``."""
    size = a.corners.shape[1]
    a_in_b = _snapped(b.barycentric(j, a.corners[i]))
    pair = np.flatnonzero(_reaches_all_half_spaces(a_in_b))
    i, j, a_in_b = i[pair], j[pair], a_in_b[pair]
    b_in_a = _snapped(a.barycentric(i, b.corners[j]))

    # The smaller simplex is the one to cut: rounding errors are then relative to its volume.
    own = np.broadcast_to(np.eye(size), a_in_b.shape)
    cut_a = (a.volumes[i] <= b.volumes[j])[:, None, None]
    weights = np.where(cut_a, np.dstack([own, a_in_b]), np.dstack([b_in_a, own]))
    pieces = Pieces(pair, np.minimum(a.volumes[i], b.volumes[j]), weights)
    pieces = pieces.select(_reaches_all_half_spaces(b_in_a))
    for k in range(2 * size):
        pieces = _clip(pieces, k)
    return pieces


def _snapped(weights: np.ndarray) -> np.ndarray:
    """Put corners that lie on a facet exactly on it, which spares pieces of no volume."""
    return np.where(np.abs(weights) < _ON_FACET, 0.0, weights)


def _reaches_all_half_spaces(weights: np.ndarray) -> np.ndarray:
    """Whether each λ_k is positive at some corner. If not, facet k separates the pair."""
    return _highest(-_highest(weights)) < 0


def _highest(values: np.ndarray) -> np.ndarray:
    """``values.max(axis=1)``, several times faster for so short an axis."""
    return reduce(np.maximum, values.swapaxes(0, 1))


def _clip(pieces: Pieces, k: int) -> Pieces:
    """The part of the pieces where weight k is not negative."""
    inside = []
    while True:
        values = pieces.weights[:, :, k]
        above, below = _highest(values) > 0, _highest(-values) > 0
        inside.append(pieces.select(above & ~below))
        if not (above & below).any():
            return _joined(inside)
        pieces = _bisect(pieces.select(above & below), k)


def _bisect(pieces: Pieces, k: int) -> Pieces:
    """Split each piece in two at the zero of weight k between its highest and lowest corner."""
    pair, volumes, weights = pieces
    rows = np.arange(len(pair))
    top, bottom = weights[:, :, k].argmax(axis=1), weights[:, :, k].argmin(axis=1)
    high, low = weights[rows, top], weights[rows, bottom]
    span = high[:, k] - low[:, k]
    upper_share, lower_share = high[:, k] / span, -low[:, k] / span
    zero = lower_share[:, None] * high + upper_share[:, None] * low
    zero[:, k] = 0.0

    halves = _joined(
        [Pieces(pair, share * volumes, weights) for share in (upper_share, lower_share)]
    )
    halves.weights[rows, bottom] = zero
    halves.weights[rows + len(rows), top] = zero
    return halves


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))
