"""Functions of time that are a polynomial on each of some cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

NODES = 12  # a cell then follows a whole period of a sine to 1e-5, and half of one to 1e-9
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
#: Relative errors: the aim, and what single precision leaves, so that halving gains nothing.
AIM, NOISE = 1e-9, 1e-6
SHORTEST = 1e-13  # of a cell, relative to its time: its nodes are still distinct
_AGES = 4.0 ** -np.arange(11)  # the shares of a time over which a miss before it is averaged


@cache
def gauss_transform(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes in (0, 1), and the matrix from the values there to Legendre coefficients."""
    points = legendre.leggauss(order)[0]
    return (1 + points) / 2, np.linalg.inv(legendre.legvander(points, order - 1))


def gauss_rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, with a row for each cell."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _POINTS), half * _WEIGHTS


def importance(start: Any, stop: Any, end: float) -> Any:
    """A cell's length over its age. What is recent counts more, since diffusion forgets."""
    return (stop - start) / (end - start)


def merged_breaks(breaks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Some rising breaks, and those of the others that are more than a rounding away from them."""
    nearest = breaks[np.searchsorted((breaks[1:] + breaks[:-1]) / 2, others)]
    return np.union1d(breaks, others[np.abs(others - nearest) > SHORTEST * others])


def spanning_rows(matrix: np.ndarray, most: int, accuracy: float = 1e-4) -> list[int]:
    """A few rows whose combinations give all others to a relative accuracy, the largest first."""
    rest, rows = matrix / (np.abs(matrix).max() or 1.0), list[int]()
    while len(rows) < most and (squares := np.einsum("ij,ij->i", rest, rest)).max() > accuracy**2:
        # The first of the rows that rounding cannot tell apart.
        rows.append(int(np.argmax(squares > 0.999 * squares.max())))
        direction = rest[rows[-1]] / np.sqrt(squares[rows[-1]])
        rest -= np.outer(rest @ direction, direction)
    return rows


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Some functions of time, by their Legendre coefficients of shape (cells, order, functions).

    Attributes:
        breaks: The ends of the cells, from 0 on.
        misses: Each cell's error, relative to the mean size of what the functions stand for.
    """

    breaks: np.ndarray
    coefficients: np.ndarray
    misses: np.ndarray

    @classmethod
    def constant(cls, values: ArrayLike, end: float) -> "Piecewise":
        """Functions that keep their values."""
        return cls(np.array([0.0, end]), np.array(values, dtype=float)[None, None], np.zeros(1))

    @classmethod
    def side_by_side(cls, parts: Sequence["Piecewise"]) -> "Piecewise":
        """All the functions of some parts with the same end, on the cells of them all."""
        breaks = reduce(merged_breaks, [part.breaks for part in parts])
        parts = [part.on(breaks, max(part.order for part in parts)) for part in parts]
        coefficients = np.concatenate([part.coefficients for part in parts], axis=2)
        return cls(breaks, coefficients, np.max([part.misses for part in parts], axis=0))

    @property
    def end(self) -> float:
        """The last break."""
        return float(self.breaks[-1])

    @property
    def order(self) -> int:
        """The number of coefficients of each polynomial."""
        return self.coefficients.shape[1]

    @property
    def is_constant(self) -> bool:
        """Whether it was made by ``constant``."""
        return self.order == 1

    def __len__(self) -> int:
        return self.coefficients.shape[2]

    def _cells_at(self, t: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.breaks, t) - 1).clip(0, len(self.breaks) - 2)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """A row of times lies in the one cell of its mean. The result has an axis more."""
        cell = self._cells_at(t.mean(axis=-1))
        start, stop = self.breaks[cell, None], self.breaks[cell + 1, None]
        basis = legendre.legvander(2 * (t - start) / (stop - start) - 1, self.order - 1)
        return basis @ self.coefficients[cell]

    def just_before(self, times: np.ndarray) -> np.ndarray:
        """The limits from the left, with a row for each time."""
        return self(times[:, None] * [1, 1 - 2 * SHORTEST])[:, 0]

    def on(self, breaks: np.ndarray, order: int | None = None) -> "Piecewise":
        """The functions on other cells, each of which lies within one of the present ones."""
        nodes, transform = gauss_transform(order or self.order)
        times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
        misses = self.misses[self._cells_at(times.mean(axis=1))]
        return Piecewise(breaks, transform @ self(times), misses)

    def breaks_between(self, start: float, stop: float) -> np.ndarray:
        """The two times, with the breaks that lie clearly between them."""
        bounds = start * (1 + SHORTEST), stop * (1 - SHORTEST)
        first, last = np.searchsorted(self.breaks, bounds, side="right")
        return np.r_[start, self.breaks[first:last], stop]

    def until(self, time: float) -> "Piecewise":
        """The functions up to an earlier end."""
        return self if time == self.end else self.on(self.breaks_between(0.0, time))

    def derivative(self) -> "Piecewise":
        """The derivatives within the cells."""
        slopes = legendre.legder(self.coefficients, axis=1) * 2
        return replace(self, coefficients=slopes / np.diff(self.breaks)[:, None, None])

    def telling_times(self) -> tuple[np.ndarray, np.ndarray]:
        """A few times whose values span those of all times, and a row of values for each."""
        nodes = gauss_transform(self.order)[0]
        times = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * nodes
        values = self(times).reshape(times.size, len(self))
        rows = spanning_rows(values, len(self), AIM)
        return times.ravel()[rows], values[rows]

    def shortfall(self, times: np.ndarray) -> tuple[float, float]:
        """The largest relative miss that is felt at any of some times, and about where it lies.

        A miss is averaged over windows of all lengths before a time, since diffusion forgets.
        """
        totals = np.append(0.0, np.cumsum(self.misses * np.diff(self.breaks)))
        windows = times[:, None] * _AGES
        before, after = (np.interp(times[:, None] - w, self.breaks, totals) for w in (windows, 0))
        felt = ((after - before) / windows).mean(axis=1)
        past = self.until(times[felt.argmax()])
        weights = past.misses * importance(past.breaks[:-1], past.breaks[1:], past.end)
        return float(felt.max()), float(past.breaks[weights.argmax()])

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
