"""Vectors that change in time, as a few fixed vectors with piecewise polynomial weights."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import linalg

from ..parallel.communicator import ALONE, Communicator
from ..resources import require_memory

NODES = 12  # a cell then follows a whole period of a sine to 1e-5, and half of one to 1e-9
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))
# Relative errors: the aim, and what single precision leaves, so that halving gains nothing.
_AIM, _NOISE = 1e-9, 1e-6
SHORTEST = 1e-13  # of a cell, relative to its time: its nodes are still distinct


def gauss_rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, with a row for each cell."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _POINTS), half * _WEIGHTS


def interpolated(values: np.ndarray, start: float, stop: float, t: np.ndarray) -> np.ndarray:
    """At the times t, the polynomial through a row of values for each node of a cell."""
    basis = legendre.legvander(2 * (t - start) / (stop - start) - 1, NODES - 1)
    return basis @ _TO_COEFFICIENTS @ values


def importance(start: float, stop: float, end: float) -> float:
    """A cell's length over its age. What is recent counts more, since diffusion forgets."""
    return (stop - start) / (end - start)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Some functions of time, by their Legendre coefficients of shape (cells, NODES, functions).

    Attributes:
        error: What the cells miss of what they stand for, relatively.
        worst: The time at which they miss most.
    """

    breaks: np.ndarray
    coefficients: np.ndarray
    error: float = 0.0
    worst: float = 0.0

    @classmethod
    def constant(cls, values: ArrayLike, end: float) -> "Piecewise":
        """Functions that keep their values."""
        return cls(np.array([0.0, end]), np.array(values, dtype=float)[None, None])

    @property
    def is_constant(self) -> bool:
        """Whether it was made by ``constant``."""
        return self.coefficients.shape[1] == 1

    def __len__(self) -> int:
        return self.coefficients.shape[2]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """A row of times lies in the one cell of its mean. The result has an axis more."""
        last, (_, degrees, _) = len(self.breaks) - 2, self.coefficients.shape
        cell = (np.searchsorted(self.breaks, t.mean(axis=-1)) - 1).clip(0, last)
        start, stop = self.breaks[cell, None], self.breaks[cell + 1, None]
        basis = legendre.legvander(2 * (t - start) / (stop - start) - 1, degrees - 1)
        return basis @ self.coefficients[cell]

    def integrals(self, edges: np.ndarray) -> np.ndarray:
        """Those between rising times, with a row for each interval."""
        if self.is_constant:
            return np.diff(edges)[:, None] * self.coefficients[0]
        merged = np.union1d(edges, self.breaks.clip(edges[0], edges[-1]))
        nodes, weights = gauss_rule(merged)
        totals = np.zeros((len(edges) - 1, len(self)))
        owner = np.searchsorted(edges, merged[:-1], side="right") - 1
        np.add.at(totals, owner, np.einsum("cn,cnk->ck", weights, self(nodes)))
        return totals


@dataclass(frozen=True)
class Entries:
    """Those that count of this rank's part of a vector. Any others are copies of other ranks'."""

    comm: Communicator
    own: slice

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of some rows with others."""
        return self.comm.sum(left[:, self.own] @ right[:, self.own].T)

    def norm(self, rows: np.ndarray) -> float:
        """That of all their entries."""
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


def separated(
    f: Callable[[float], np.ndarray], breaks: np.ndarray, halvings: int, entries: Entries = WHOLE
) -> tuple[Piecewise, np.ndarray]:
    """θ and orthonormal rows with f(t) ≈ θ(t) @ rows. Some of the cells are halved for that."""
    span, end = _Span(entries), breaks[-1]

    def cell(start: float, stop: float) -> tuple[float, float, float, float, np.ndarray]:
        """What it misses, negated for the heap, its ends, its size and its coefficients."""
        nodes = gauss_rule(np.array([start, stop]))[0][0]
        vectors = _TO_COEFFICIENTS @ np.array([f(t) for t in nodes.tolist()])
        size, miss = entries.norm(vectors), entries.norm(vectors[-2:]) / 4
        unit = size or 1.0  # the rows need not follow it better than the polynomial does
        coefficients = unit * span.coordinates(vectors / unit, max(_AIM / 10, miss / unit / 10))
        share = importance(start, stop, end)
        return -miss * share, start, stop, size * share, coefficients

    heapq.heapify(cells := [cell(*ends) for ends in pairwise(breaks.tolist())])
    total, finished = sum(each[3] for each in cells), []
    while cells and halvings and -cells[0][0] > _AIM * total:
        miss, start, stop, size, _ = worst = heapq.heappop(cells)
        if stop - start < SHORTEST * stop:
            finished.append(worst)
            continue
        halvings, middle = halvings - 1, (start + stop) / 2
        halves = [cell(start, middle), cell(middle, stop)]
        if -miss < _NOISE * size and halves[0][0] + halves[1][0] < miss / 2:
            finished += halves
        else:
            heapq.heapify(cells := cells + halves)
    misses, starts, _, _, parts = zip(*sorted(cells + finished, key=lambda c: c[1]), strict=True)
    padded = np.array([np.pad(p, ((0, 0), (0, len(span.rows) - p.shape[1]))) for p in parts])
    error, when = -sum(misses) / (total or 1.0), starts[np.argmin(misses)]
    return Piecewise(np.append(starts, end), padded, error, when), span.rows
