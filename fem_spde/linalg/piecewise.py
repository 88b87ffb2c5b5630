"""Functions of time that are a polynomial on each of some cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

#: Gauss nodes in a cell. They follow a whole period of a sine to 1e-5, and half of one to 1e-9.
NODES = 12
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
#: The relative error that a fit aims at.
FIT_TOLERANCE = 1e-9
#: The relative error of data in single precision, which shorter cells cannot reduce.
SINGLE_PRECISION = 1e-6
#: The shortest cell, relative to the time at which it lies. Its nodes are still distinct.
SHORTEST = 1e-13
_WINDOWS = 4.0 ** -np.arange(11)  # as shares of a time: the errors before it are averaged on these
_TIE = 0.999  # rows within this share of the largest squared norm tie, so rounding cannot choose

Times = TypeVar("Times", float, np.ndarray)
_ROUNDING = 1e-12  # of a function's size


class Shortfall(NamedTuple):
    """The relative error of a fit as the solution feels it, and about the time where it arises."""

    share: float
    time: float


@cache
def gauss_transform(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes in (0, 1), and the matrix from the values there to Legendre coefficients."""
    points = legendre.leggauss(order)[0]
    return (1 + points) / 2, np.linalg.inv(legendre.legvander(points, order - 1))


def gauss_rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on the cells between ``edges``, both of shape (cells, NODES)."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _POINTS), half * _WEIGHTS


def importance(start: Times, stop: Times, end: float) -> Times:
    """A cell's length over its age at ``end``. Recent cells count more, since diffusion forgets."""
    return (stop - start) / (end - start)


def merged_breaks(breaks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The sorted union of rising ``breaks`` and ``others``, without others that repeat a break.

    A time repeats a break if only rounding separates the two.
    """
    nearest = breaks[np.searchsorted((breaks[1:] + breaks[:-1]) / 2, others)]
    return np.union1d(breaks, others[np.abs(others - nearest) > SHORTEST * others])


def spanning_rows(matrix: np.ndarray, most: int, accuracy: float = 1e-4) -> list[int]:
    """The indices of up to ``most`` rows that span all others to a relative ``accuracy``.

    This is Gram–Schmidt with pivoting, so the largest row comes first.
    """
    rest = matrix / (np.abs(matrix).max() or 1.0)
    rows: list[int] = []
    while len(rows) < most and (squares := np.einsum("ij,ij->i", rest, rest)).max() > accuracy**2:
        rows.append(int(np.argmax(squares > _TIE * squares.max())))
        direction = rest[rows[-1]] / np.sqrt(squares[rows[-1]])
        rest -= np.outer(rest @ direction, direction)
    return rows


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Some piecewise polynomial functions of time on the same cells. ``len`` gives their number.

    Attributes:
        breaks: The ends of the cells, from 0 on.
        coefficients: The Legendre coefficients, of shape (cells, order, functions).
        misses: Each cell's error, relative to the mean size of the data that was fitted.
    """

    breaks: np.ndarray
    coefficients: np.ndarray
    misses: np.ndarray

    @classmethod
    def constant(cls, values: ArrayLike, end: float) -> "Piecewise":
        """Constant functions with these ``values``, on one cell from 0 to ``end``."""
        return cls(np.array([0.0, end]), np.array(values, dtype=float)[None, None], np.zeros(1))

    @classmethod
    def side_by_side(cls, parts: Sequence["Piecewise"]) -> "Piecewise":
        """The functions of all ``parts``, which share their end, on the union of their breaks."""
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
        """Whether the order is one, as only ``constant`` makes it."""
        return self.order == 1

    @property
    def is_stepwise(self) -> bool:
        """Whether the functions are constant within each cell, up to rounding."""
        return bool((np.abs(self.coefficients[:, 1:]) <= _ROUNDING * self.sizes).all())

    def __len__(self) -> int:
        return self.coefficients.shape[2]

    def _cells_at(self, t: np.ndarray) -> np.ndarray:
        """The index of each time's cell. A break belongs to the cell before it."""
        return (np.searchsorted(self.breaks, t) - 1).clip(0, len(self.breaks) - 2)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The values at the times t, of shape (*t.shape, functions).

        All times along the last axis of t use the polynomials of one cell, which holds their mean.
        """
        cell = self._cells_at(t.mean(axis=-1))
        start, stop = self.breaks[cell, None], self.breaks[cell + 1, None]
        basis = legendre.legvander(2 * (t - start) / (stop - start) - 1, self.order - 1)
        return basis @ self.coefficients[cell]

    def just_before(self, times: np.ndarray) -> np.ndarray:
        """The limits from the left, of shape (times, functions)."""
        # A slightly earlier partner moves each row's mean into the cell on the left.
        return self(times[:, None] * [1, 1 - 2 * SHORTEST])[:, 0]

    def on(self, breaks: np.ndarray, order: int | None = None) -> "Piecewise":
        """The functions on other cells, each of which lies within one of the present ones."""
        nodes, transform = gauss_transform(order or self.order)
        times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
        misses = self.misses[self._cells_at(times.mean(axis=1))]
        return Piecewise(breaks, transform @ self(times), misses)

    def times_each(self, other: "Piecewise") -> "Piecewise":
        """The product of each of these functions with each of another's, which has the same end."""
        breaks, order = merged_breaks(self.breaks, other.breaks), self.order + other.order - 1
        nodes, transform = gauss_transform(order)
        times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
        values = (self(times)[..., None] * other(times)[:, :, None]).reshape(*times.shape, -1)
        misses = (each.misses[each._cells_at(times.mean(axis=1))] for each in (self, other))
        return Piecewise(breaks, transform @ values, np.maximum(*misses))

    @property
    def sizes(self) -> np.ndarray:
        """A close upper bound on the absolute value of each function."""
        return np.abs(self.coefficients).sum(axis=1).max(axis=0)

    def scaled(self, factors: np.ndarray | float) -> "Piecewise":
        """The functions times a factor for each, or one for all."""
        return replace(self, coefficients=self.coefficients * factors)

    def normalised(self) -> "Piecewise":
        """The functions scaled to the size one."""
        return self.scaled(1 / np.where(self.sizes > 0, self.sizes, 1.0))

    def at_start(self) -> np.ndarray:
        """The value of each function at time zero."""
        return (-1.0) ** np.arange(self.order) @ self.coefficients[0]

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

    def spanning_times(self) -> tuple[np.ndarray, np.ndarray]:
        """A few times whose values span those of all times, and a row of values for each."""
        nodes = gauss_transform(self.order)[0]
        times = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * nodes
        values = self(times).reshape(times.size, len(self))
        rows = spanning_rows(values, most=len(self), accuracy=FIT_TOLERANCE)
        return times.ravel()[rows], values[rows]

    def shortfall(self, times: np.ndarray) -> Shortfall:
        """The largest effect that the errors of the fit have at any of some times.

        Since diffusion forgets, the errors are averaged over windows of many lengths before a time.
        """
        totals = np.append(0.0, np.cumsum(self.misses * np.diff(self.breaks)))
        windows = times[:, None] * _WINDOWS
        before, after = (np.interp(times[:, None] - w, self.breaks, totals) for w in (windows, 0))
        felt = ((after - before) / windows).mean(axis=1)
        past = self.until(times[felt.argmax()])
        weights = past.misses * importance(past.breaks[:-1], past.breaks[1:], past.end)
        return Shortfall(share=float(felt.max()), time=float(past.breaks[weights.argmax()]))

    def integrals(self, edges: np.ndarray) -> np.ndarray:
        """The integrals between rising times ``edges``, of shape (intervals, functions).

        Before time zero, the functions have the values that they start with.
        """
        if self.is_constant:
            return np.diff(edges)[:, None] * self.coefficients[0]
        if edges[0] < 0:
            before = np.diff(edges.clip(max=0))[:, None] * self.at_start()
            return before + self.integrals(edges.clip(min=0))
        merged = np.union1d(edges, self.breaks.clip(edges[0], edges[-1]))
        nodes, weights = gauss_rule(merged)
        totals = np.zeros((len(edges) - 1, len(self)))
        owner = np.searchsorted(edges, merged[:-1], side="right") - 1
        np.add.at(totals, owner, np.einsum("cn,cnk->ck", weights, self(nodes)))
        return totals
