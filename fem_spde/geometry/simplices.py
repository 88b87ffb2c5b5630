"""The geometry and topology of simplices, as plain arrays.

``corners`` always has shape (simplices, d + 1, d): it is ``points[cells]``.
"""

import math
from itertools import combinations

import numpy as np

from ..errors import InputError, table_numbers

EPSILON = float(np.finfo(float).eps)
_LARGEST_KEY = 2**62  # safely below the overflow of int64


def coordinates(name: str, value: object) -> np.ndarray:
    """A new float array of ``value``, or an error that names the argument."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them or leave them out")
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers with rows of one length") from None
    if array.dtype == object:
        array = table_numbers(name, array)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers only")
    return array.astype(float, copy=False)


def in_space(points: np.ndarray) -> np.ndarray:
    """Points of shape (n, d) as the (3, n) array that functions of x take."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    return x


def indices(name: str, value: object, widths: tuple[int, ...]) -> np.ndarray:
    """A new integer array of ``value``, whose rows have one of the given widths."""
    array = coordinates(name, value)
    if array.ndim != 2 or array.shape[1] not in widths:
        shapes = " or ".join(f"(m, {width})" for width in widths)
        raise InputError(f"{name} must have shape {shapes}, not {array.shape}")
    if (array != array.round()).any():
        raise InputError(f"{name} must hold whole numbers, the indices of points")
    return array.astype(np.int64)


def check_range(name: str, numbers: np.ndarray, count: int) -> None:
    """Refuse indices that refer to none of ``count`` points."""
    if len(wrong := numbers[(numbers < 0) | (numbers >= count)]):
        raise InputError(
            f"{name} refers to point {wrong[0]}, but there are {count} points, counted from 0"
        )


def read_only(array: np.ndarray) -> np.ndarray:
    """Make an array read-only, and return it."""
    array.flags.writeable = False
    return array


def resolution(points: np.ndarray) -> np.ndarray:
    """The distance below which rounding blurs each set of points, of shape (..., n, d)."""
    return 4 * EPSILON * np.abs(points).max(axis=(-2, -1), initial=0.0)


def signed_volumes(corners: np.ndarray) -> np.ndarray:
    """The length, area or volume of each simplex, negative where it is inverted."""
    edges = corners[:, 1:] - corners[:, :1]
    dim = edges.shape[1]
    # numpy's det goes through a logarithm, which costs digits in very small or large units.
    if dim == 1:
        determinants = edges[:, 0, 0]
    elif dim == 2:
        determinants = edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    else:
        determinants = np.einsum("ci,ci->c", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))
    return determinants / math.factorial(dim)


def diameters(corners: np.ndarray) -> np.ndarray:
    """The longest edge of each simplex, of any dimension."""
    squares = np.zeros(len(corners))
    for i, j in combinations(range(corners.shape[1]), 2):
        edge = corners[:, i] - corners[:, j]
        squares = np.maximum(squares, np.einsum("ci,ci->c", edge, edge))
    return np.sqrt(squares)


class Simplices:
    """Simplices with their barycentric coordinates λ_0, …, λ_d.

    ``gradients[c, :, k]`` is ∇λ_k in simplex c. It points inwards from the facet opposite corner k.
    """

    def __init__(self, corners: np.ndarray) -> None:
        self.corners = corners
        self.volumes = np.abs(signed_volumes(corners))
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self.gradients = np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)

    def barycentric(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        """λ of simplex ``which[i]`` at ``points[i]``: from shape (n, p, d) to (n, p, d + 1)."""
        # Differences come first, so that the distance from the origin costs no digits.
        weights = (points - self.corners[which, :1]) @ self.gradients[which]
        weights[:, :, 0] += 1
        return weights

    def hold(self, which: np.ndarray, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Whether each simplex ``which[i]`` holds ``points[i]``, if widened by ``margins[i]``."""
        weights = self.barycentric(which, points[:, None])[:, 0]
        distances = -weights / np.linalg.norm(self.gradients[which], axis=1)
        return distances.max(axis=1) <= margins


def row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer for each row of indices. The keys compare as the rows do, lexicographically."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= _LARGEST_KEY:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def positions_among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The row of ``others`` that has each simplex's vertices, in any order, or −1 if none has."""
    own, theirs = np.split(
        row_keys(np.sort(np.vstack([simplices, others]), axis=1)), [len(simplices)]
    )
    order = np.append(np.argsort(theirs), -1)
    found = order[np.searchsorted(theirs[order[:-1]], own)]
    return np.where(np.append(theirs, -1)[found] == own, found, -1)


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Some simplices in their order, without those that repeat an earlier one."""
    return simplices[np.sort(np.unique(row_keys(np.sort(simplices, axis=1)), return_index=True)[1])]


def facets_of(cells: np.ndarray) -> np.ndarray:
    """All facets, cell by cell: row c (d + 1) + k is cell c without its vertex k."""
    size = cells.shape[1]
    others = [np.delete(np.arange(size), k) for k in range(size)]
    return cells[:, others].reshape(-1, size - 1)


def unmatched(keys: np.ndarray) -> np.ndarray:
    """The positions of the keys that occur once."""
    order = np.argsort(keys)
    changes = np.r_[True, np.diff(keys[order]) != 0, True]
    return order[changes[:-1] & changes[1:]]


def matched(keys: np.ndarray) -> np.ndarray:
    """The positions of the keys that occur twice, of shape (2, pairs), the earlier one first."""
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    return order[[shared, shared + 1]]


def evenly_spaced(x: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` entries or columns, evenly spaced from the first to the last."""
    return x[..., np.unique(np.linspace(0, x.shape[-1] - 1, count).astype(int))]
