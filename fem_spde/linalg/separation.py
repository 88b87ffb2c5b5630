"""Separation of variables: a vector f(t) as a few fixed vectors with piecewise polynomial weights.

Each value of the vector costs an assembly. But the data that it is assembled from has already been
fitted in time at a few hundred points, and that fit, its *course*, usually has few independent
functions. The vector is then a fixed combination of those, which a few assemblies find and some
more confirm. Otherwise, as for a source that moves, it is assembled at the nodes of every cell.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..parallel.communicator import ALONE, Communicator
from ..resources import require_memory
from .piecewise import (
    FIT_TOLERANCE,
    NODES,
    SHORTEST,
    SINGLE_PRECISION,
    Piecewise,
    gauss_transform,
    importance,
)

#: Takes a time to this rank's part of the vector.
VectorInTime = Callable[[float], np.ndarray]
_CHECKS = 24  # the number of times at which a combination must give the vector
# One pass takes only directions with this share of the largest squared norm, which the Gram matrix
# gives accurately. Smaller ones wait for the next pass.
_SHARE_IN_ONE_PASS = 1e-6


@dataclass(frozen=True)
class Entries:
    """Inner products of distributed vectors.

    Only the entries ``own`` of this rank's part count, as the others are copies from other ranks.
    """

    comm: Communicator
    own: slice

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of two sets of rows, of shape (len(left), len(right))."""
        return self.comm.sum(left[:, self.own] @ right[:, self.own].T)

    def norm(self, rows: np.ndarray) -> float:
        """The Euclidean norm of all entries of some rows."""
        return float(linalg.norm(self.comm.gather(linalg.norm(rows[:, self.own].ravel()))))


#: For a vector that one rank has whole.
WHOLE = Entries(ALONE, slice(None))


class _Span:
    """An orthonormal basis, as ``rows``, which grows to hold the vectors that it is given."""

    def __init__(self, entries: Entries) -> None:
        self._inner, self._comm = entries.inner, entries.comm
        self.rows = np.empty((0, 0))

    def _orthogonal_part(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._inner(vectors, self.rows) @ self.rows

    def coordinates(self, vectors: np.ndarray, allowed: float) -> np.ndarray:
        """Grow until no direction of ``vectors`` with a norm above ``allowed`` is missing.

        Returns their coordinates, of shape (vectors, rows).
        """
        self.rows = self.rows.reshape(len(self.rows), vectors.shape[1])
        rest = vectors
        while True:
            rest = self._orthogonal_part(self._orthogonal_part(rest))  # twice, against rounding
            squares, U = self._comm.on_root(partial(np.linalg.eigh, self._inner(rest, rest)))
            new = np.flatnonzero(squares > max(allowed**2, _SHARE_IN_ONE_PASS * squares[-1]))[::-1]
            if not len(new):
                return self._inner(vectors, self.rows)
            # Fix the signs, so that rounding cannot flip them.
            U = U[:, new] * np.sign(U[np.abs(U[:, new]).argmax(axis=0), new])
            what = f"data that changes in time through {len(self.rows)} different shapes"
            require_memory(what, "Give the level time steps", each_rank=32.0 * self.rows.size)
            self.rows = np.vstack([self.rows, (U / np.sqrt(squares[new])).T @ rest])


def _as_combination(
    f: VectorInTime, course: Piecewise, entries: Entries
) -> tuple[Piecewise, np.ndarray] | None:
    """The result of ``separated`` if f is a combination of the course's functions, or else None."""
    times, values = course.spanning_times()
    vectors = np.array([f(t) for t in times.tolist()])
    span = _Span(entries)
    unit = entries.norm(vectors) or 1.0
    coordinates = unit * span.coordinates(vectors / unit, allowed=FIT_TOLERANCE / 10)
    combination = np.linalg.lstsq(values, coordinates, rcond=None)[0]
    weights = replace(course, coefficients=course.coefficients @ combination)

    # By the golden ratio, half of the checks cover the time and half the cells, which may be short.
    shares = (np.arange(1, _CHECKS + 1) * (5**0.5 - 1) / 2) % 1
    places = np.linspace(0, 1, len(course.breaks))
    checks = np.append(shares[::2] * course.end, np.interp(shares[1::2], places, course.breaks))
    allowed = 10 * unit * np.clip(np.max(course.misses), FIT_TOLERANCE, SINGLE_PRECISION)
    for t, theta in zip(checks.tolist(), weights(checks[:, None])[:, 0], strict=True):
        if entries.norm((f(t) - theta @ span.rows)[None]) > allowed:
            return None
    return weights, span.rows


class _Cell(NamedTuple):
    """The fit of f on one cell. Cells sort by ``priority``, so a heap gives the worst first."""

    priority: float  # minus the error times the cell's importance
    start: float
    stop: float
    size: float
    miss: float
    coefficients: np.ndarray  # of shape (NODES, rows of the basis at that moment)


def _cell_by_cell(
    f: VectorInTime, course: Piecewise, halvings: int, entries: Entries
) -> tuple[Piecewise, np.ndarray]:
    """The result of ``separated``, from f at the nodes of each cell. The worst cells are halved."""
    span, end = _Span(entries), course.end
    nodes, transform = gauss_transform(NODES)

    def fitted(start: float, stop: float) -> _Cell:
        vectors = transform @ np.array([f(t) for t in (start + (stop - start) * nodes).tolist()])
        size = entries.norm(vectors)
        miss = entries.norm(vectors[-2:]) / 4  # from the last two Legendre coefficients
        unit = size or 1.0
        # The basis need not be far better than the fit.
        allowed = max(FIT_TOLERANCE / 10, miss / unit / 10)
        coefficients = unit * span.coordinates(vectors / unit, allowed)
        return _Cell(-miss * importance(start, stop, end), start, stop, size, miss, coefficients)

    heap = [fitted(start, stop) for start, stop in pairwise(course.breaks.tolist())]
    heapq.heapify(heap)
    typical = sum(cell.size * (cell.stop - cell.start) for cell in heap) / end
    finished = []
    while heap and halvings and -heap[0].priority > FIT_TOLERANCE * typical:
        worst = heapq.heappop(heap)
        if worst.stop - worst.start < SHORTEST * worst.stop:
            finished.append(worst)
            continue
        halvings -= 1
        middle = (worst.start + worst.stop) / 2
        left, right = fitted(worst.start, middle), fitted(middle, worst.stop)
        if worst.miss < SINGLE_PRECISION * worst.size and left.miss + right.miss > worst.miss:
            finished += [left, right]  # the error is the data's own rounding
        else:
            heap += [left, right]
            heapq.heapify(heap)

    cells = sorted(heap + finished, key=lambda cell: cell.start)
    breaks = np.append([cell.start for cell in cells], end)
    parts = [cell.coefficients for cell in cells]
    padded = np.array([np.pad(p, ((0, 0), (0, len(span.rows) - p.shape[1]))) for p in parts])
    misses = np.divide([cell.miss for cell in cells], typical or 1.0)
    return Piecewise(breaks, padded, np.maximum(misses, course.on(breaks).misses)), span.rows


def separated(
    f: VectorInTime, course: Piecewise, halvings: int, entries: Entries = WHOLE
) -> tuple[Piecewise, np.ndarray]:
    """Weights θ and orthonormal rows, of shape (len(θ), entries), with f(t) ≈ θ(t) @ rows.

    Args:
        f: The vector to separate.
        course: The functions of time that the data behind f consists of, a constant among them.
        halvings: The most cells to add to the course's, if f is no combination of its functions.
        entries: Which entries of f are this rank's own.
    """
    return _as_combination(f, course, entries) or _cell_by_cell(f, course, halvings, entries)
