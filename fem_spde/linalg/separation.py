"""A vector that changes in time, as a few fixed vectors with piecewise polynomial weights.

Each value of the vector costs an assembly. But the data that it is assembled from has been followed
at a few hundred points, and its course there usually has few independent parts. The vector is then
a fixed combination of those, which a few assemblies find and some more confirm. Otherwise, as for a
source that moves, it is assembled at the nodes of every cell.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from ..parallel.communicator import ALONE, Communicator
from ..resources import require_memory
from .piecewise import AIM, NODES, NOISE, SHORTEST, Piecewise, gauss_transform, importance

#: From a time, the vector.
Changing = Callable[[float], np.ndarray]
_CHECKS = 24  # times, at which a combination must give the vector


@dataclass(frozen=True)
class Entries:
    """The entries that count in this rank's part of a vector. Others copy those of other ranks."""

    comm: Communicator
    own: slice

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of some rows with others."""
        return self.comm.sum(left[:, self.own] @ right[:, self.own].T)

    def norm(self, rows: np.ndarray) -> float:
        """The Euclidean norm of all entries of some rows."""
        return float(linalg.norm(self.comm.gather(linalg.norm(rows[:, self.own].ravel()))))


WHOLE = Entries(ALONE, slice(None))


class _Span:
    """Orthonormal rows that grow to hold what they are shown."""

    def __init__(self, entries: Entries) -> None:
        self.rows, self._inner, self._comm = np.empty((0, 0)), entries.inner, entries.comm

    def _rest(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._inner(vectors, self.rows) @ self.rows

    def coordinates(self, vectors: np.ndarray, allowed: float) -> np.ndarray:
        self.rows, rest = self.rows.reshape(len(self.rows), vectors.shape[1]), vectors
        while True:
            rest = self._rest(self._rest(rest))
            squares, U = self._comm.on_root(partial(np.linalg.eigh, self._inner(rest, rest)))
            # One pass takes only directions of a like size, with signs that rounding cannot flip.
            new = np.flatnonzero(squares > max(allowed**2, 1e-6 * squares[-1]))[::-1]
            if not len(new):
                return self._inner(vectors, self.rows)
            U = U[:, new] * np.sign(U[np.abs(U[:, new]).argmax(axis=0), new])
            what = f"data that changes in time through {len(self.rows)} different shapes"
            require_memory(what, "Give the level time steps", 32.0 * self.rows.size)
            self.rows = np.vstack([self.rows, (U / np.sqrt(squares[new])).T @ rest])


def _as_combination(
    f: Changing, course: Piecewise, entries: Entries
) -> tuple[Piecewise, np.ndarray] | None:
    """``separated`` with combinations of the course as weights, or None if f is none."""
    times, values = course.telling_times()
    vectors, span = np.array([f(t) for t in times.tolist()]), _Span(entries)
    unit = entries.norm(vectors) or 1.0
    coordinates = unit * span.coordinates(vectors / unit, AIM / 10)
    combination = np.linalg.lstsq(values, coordinates, rcond=None)[0]
    weights = replace(course, coefficients=course.coefficients @ combination)

    # Half of the checks are spread over the time, and half over the cells, which may be short.
    shares = (np.arange(1, _CHECKS + 1) * (5**0.5 - 1) / 2) % 1
    places = np.linspace(0, 1, len(course.breaks))
    checks = np.append(shares[::2] * course.end, np.interp(shares[1::2], places, course.breaks))
    allowed = 10 * unit * np.clip(np.max(course.misses), AIM, NOISE)
    for t, theta in zip(checks.tolist(), weights(checks[:, None])[:, 0], strict=True):
        if entries.norm((f(t) - theta @ span.rows)[None]) > allowed:
            return None
    return weights, span.rows


def _cell_by_cell(
    f: Changing, course: Piecewise, halvings: int, entries: Entries
) -> tuple[Piecewise, np.ndarray]:
    """``separated`` from the nodes of each cell. Some of the cells are halved for that."""
    span, end, (nodes, transform) = _Span(entries), course.end, gauss_transform(NODES)

    def cell(start: float, stop: float) -> tuple[float, float, float, float, float, np.ndarray]:
        """A cell's weighted miss, negated for the heap, its ends, size, miss and coefficients."""
        vectors = transform @ np.array([f(t) for t in (start + (stop - start) * nodes).tolist()])
        size, miss = entries.norm(vectors), entries.norm(vectors[-2:]) / 4
        unit = size or 1.0  # the rows need not follow it better than the polynomial does
        coefficients = unit * span.coordinates(vectors / unit, max(AIM / 10, miss / unit / 10))
        return -miss * importance(start, stop, end), start, stop, size, miss, coefficients

    heapq.heapify(cells := [cell(*ends) for ends in pairwise(course.breaks.tolist())])
    typical, finished = sum(c[3] * (c[2] - c[1]) for c in cells) / end, []
    while cells and halvings and -cells[0][0] > AIM * typical:
        _, start, stop, size, miss, _ = worst = heapq.heappop(cells)
        if stop - start < SHORTEST * stop:
            finished.append(worst)
            continue
        halvings, middle = halvings - 1, (start + stop) / 2
        halves = [cell(start, middle), cell(middle, stop)]
        if miss < NOISE * size and halves[0][4] + halves[1][4] > miss:
            finished += halves
        else:
            heapq.heapify(cells := cells + halves)
    _, starts, _, _, misses, parts = zip(*sorted(cells + finished, key=lambda c: c[1]), strict=True)
    padded = np.array([np.pad(p, ((0, 0), (0, len(span.rows) - p.shape[1]))) for p in parts])
    breaks = np.append(starts, end)
    worse = np.maximum(np.divide(misses, typical or 1.0), course.on(breaks).misses)
    return Piecewise(breaks, padded, worse), span.rows


def separated(
    f: Changing, course: Piecewise, halvings: int, entries: Entries = WHOLE
) -> tuple[Piecewise, np.ndarray]:
    """Weights θ and orthonormal rows with f(t) ≈ θ(t) @ rows.

    Args:
        course: The functions of time that the data behind f consists of, a constant among them.
        halvings: The most cells to add to the course's, if f is no combination of those.
    """
    return _as_combination(f, course, entries) or _cell_by_cell(f, course, halvings, entries)
