"""Adaptive piecewise polynomial fits to a function of time, equally accurate at all times.

The function is first scanned at some ten thousand times. A cell is then cut, at an edge (see
``edges.py``) or else in the middle, until a polynomial gives the scan's values in it and those at
its ends. If that shows many edges, the function is a measured series, which may be far finer than
the scan. Its own grid then gives the cells, or else the scan is made as fine as the series. So the
cost is linear in the length of a series.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..parallel.communicator import ALONE, Communicator
from ..parallel.progress import announced
from .edges import Signal, find_edge, regular_grid
from .piecewise import (
    FIT_TOLERANCE,
    NODES,
    SHORTEST,
    SINGLE_PRECISION,
    Piecewise,
    gauss_transform,
    importance,
)

#: The evenly spaced times of the scan: a prime, against aliasing. So many calls take about 0.2 s.
SCAN_TIMES = 10_007
# The scan has further times just before the end. Their ages are a geometric sequence, in ratios of
# 1.04, from the first to the second of these shares of the whole time.
_RECENT_TIMES, _RECENT_AGES = 400, (1e-2, 1e-9)
_GRID_ORDERS = 2, 4, NODES  # on a series' grid, a line and a cubic are tried before the full order
# A cell is sampled this share of its length inside its ends, or this share of its time if more.
_INSET_OF_LENGTH, _INSET_OF_TIME = 1e-9, 1e-14
# A cut that divides an error below SINGLE_PRECISION by less has met the data's own rounding.
_LEAST_GAIN = 16
_NEGLIGIBLE = 1e-12  # for a cell's error times its importance. This ends the cuts at a singularity
# Coefficients below the first count as zero, and constants that differ by the second as equal.
_ZERO, _EQUAL = FIT_TOLERANCE / 1e3, FIT_TOLERANCE / 1e5
# A fit that reaches so many cells or edges starts again, after a survey of what it will cost.
_SURVEY_CELLS, _SERIES_EDGES = 64, 16
_SURVEY_TIMES = 16  # the cells' lengths at so many times give their number to about 30%
_MOST_VALUES = 3e6  # the budget of evaluations of the function, which take about a minute
_VALUES_ON_GRID, _VALUES_OFF_GRID = 4, 80  # the evaluations for one cell, with and without a grid
_LAST_RESORT_CELLS = 1024  # for a function that exceeds the budget. They crowd towards the end


class _Cells(NamedTuple):
    """Some intervals of time, with their largest errors ``misses`` relative to the signal."""

    starts: np.ndarray
    stops: np.ndarray
    misses: np.ndarray

    def take(self, which: np.ndarray) -> "_Cells":
        return _Cells(*(part[which] for part in self))

    def split(self, cuts: np.ndarray) -> "_Cells":
        """The two parts of each cell on either side of its cut. They inherit its error."""
        starts, stops = np.append(self.starts, cuts), np.append(cuts, self.stops)
        return _Cells(starts, stops, np.tile(self.misses, 2))

    @classmethod
    def between(cls, breaks: np.ndarray) -> "_Cells":
        """The cells between some breaks, with an infinite error since they have no fit yet."""
        return cls(breaks[:-1], breaks[1:], np.full(len(breaks) - 1, np.inf))

    @property
    def insets(self) -> np.ndarray:
        """How far inside its ends each cell is sampled, so that a jump at an end does not count."""
        lengths = self.stops - self.starts
        insets = np.maximum(_INSET_OF_LENGTH * lengths, _INSET_OF_TIME * self.stops)
        return np.minimum(insets, lengths / 4)


@dataclass(frozen=True, eq=False)
class _Fit:
    """Cells with their Legendre coefficients, of shape (cells, order, signals)."""

    cells: _Cells
    coefficients: np.ndarray

    def take(self, which: np.ndarray) -> "_Fit":
        return _Fit(self.cells.take(which), self.coefficients[which])


class _Follower:
    """The state of one adaptive fit.

    Attributes:
        size: The signal's mean size, by which all its values are divided.
        done: The cells that need no further cut, in no order.
        edges: The times of the edges that were found.
    """

    def __init__(self, signal: Signal, end: float, count: int) -> None:
        self._given, self.end = signal, end
        self.size = 1.0
        self.done: list[_Fit] = []
        self.edges: list[float] = []
        self.scan(count)
        self.size = float(np.abs(self._scanned).max(axis=1).mean()) or 1.0
        self._scanned /= self.size

    def signal(self, times: np.ndarray) -> np.ndarray:
        """The signal at some times, scaled to a mean size of one."""
        return self._given(times) / self.size

    def scan(self, count: int) -> None:
        """Evaluate the signal at ``count`` even times and the recent ones, as a check on fits."""
        recent = 1 - np.geomspace(*_RECENT_AGES, _RECENT_TIMES)
        self._times = self.end * np.sort(np.append((np.arange(count) + 0.5) / count, recent))
        self._scanned = self.signal(self._times)

    def _misses(
        self, cells: _Cells, coefficients: np.ndarray, ends: np.ndarray, at_ends: np.ndarray
    ) -> np.ndarray:
        """The largest error of each cell's polynomials, at the scan's times and at its ``ends``.

        ``ends`` has the shape (cells, 2), and ``at_ends`` has the signal's values there.
        """
        indices = np.arange(len(ends))
        firsts, lasts = np.searchsorted(self._times, ends.T)
        owners = np.repeat(indices, lasts - firsts)  # the cell of each time that is checked
        scanned = np.arange(len(owners)) + (lasts - np.cumsum(lasts - firsts))[owners]
        owners = np.append(owners, indices.repeat(2))
        times = np.append(self._times[scanned], ends)
        residuals = np.vstack([self._scanned[scanned], *at_ends])
        places = 2 * (times - cells.starts[owners]) / (cells.stops - cells.starts)[owners] - 1
        for degree, basis in enumerate(legendre.legvander(places, coefficients.shape[1] - 1).T):
            residuals -= basis[:, None] * coefficients[owners, degree]
        misses = np.zeros(len(ends))
        np.maximum.at(misses, owners, np.abs(residuals).max(axis=1))
        return misses

    def _fits(self, cells: _Cells, is_grid: bool) -> Iterator[tuple[np.ndarray, _Fit]]:
        """For each order in turn, the indices of the cells that it fits, and their polynomials.

        The last order takes all cells that remain, whatever their errors.
        """
        ends = np.column_stack([cells.starts + cells.insets, cells.stops - cells.insets])
        at_ends = self.signal(ends.ravel()).reshape(len(ends), 2, -1)
        remaining = np.arange(len(ends))
        for order in _GRID_ORDERS if is_grid else [NODES]:
            chosen = cells.take(remaining)
            nodes, transform = gauss_transform(order)
            times = chosen.starts[:, None] + (chosen.stops - chosen.starts)[:, None] * nodes
            coefficients = transform @ self.signal(times.ravel()).reshape(*times.shape, -1)
            misses = self._misses(chosen, coefficients, ends[remaining], at_ends[remaining])
            fit = _Fit(chosen._replace(misses=misses), coefficients)
            is_final = (misses <= FIT_TOLERANCE) | (order == NODES)
            yield remaining[is_final], fit.take(is_final)
            if not len(remaining := remaining[~is_final]):
                return

    def fit(self, cells: _Cells, is_grid: bool = False) -> _Fit:
        """Fit some cells, add those that need no cut to ``done``, and return the others.

        Low orders are tried only if ``is_grid``, which says that each cell is one interval of a
        series' own grid. Elsewhere, a few values could fit by chance.
        """
        for indices, fit in self._fits(cells, is_grid):
            starts, stops, misses = fit.cells
            has_gained = misses < cells.misses[indices] / _LEAST_GAIN
            is_open = (misses > FIT_TOLERANCE) & ((misses > SINGLE_PRECISION) | has_gained)
            is_open &= misses * importance(starts, stops, self.end) > _NEGLIGIBLE
            is_open &= stops - starts > 10 * SHORTEST * stops
            self.done.append(fit.take(~is_open))
        return fit.take(is_open)  # only the last order can leave cells open

    def cut(self, cells: _Cells) -> _Cells:
        """The two parts of each cell, on either side of an edge if it has one, or its halves."""
        cuts = (cells.starts + cells.stops) / 2
        insets = cells.insets
        for k in np.flatnonzero(cells.misses > SINGLE_PRECISION).tolist():
            start, stop = cells.starts[k], cells.stops[k]
            edge = find_edge(self.signal, start + insets[k], stop - insets[k])
            if edge and min(edge - start, stop - edge) > max(SHORTEST * stop, 10 * insets[k]):
                cuts[k] = edge
                self.edges.append(edge)
        return cells.split(cuts)

    def finish(self, cells: _Cells, most: float, is_grid: bool = False) -> bool:
        """Cut some cells until all are done. Returns False if more than ``most`` are needed."""
        count = len(cells.starts)
        cells = self.fit(cells, is_grid).cells
        while len(cells.starts):
            if (count := count + len(cells.starts)) > most:
                return False
            cells = self.fit(self.cut(cells)).cells
        return True

    def finish_roughly(self, most: float) -> None:
        """Start again, and stop at about ``most`` cells. Those that matter at the end go first."""
        self.done = []
        unfinished = self.fit(_Cells.between(np.array([0.0, self.end])))
        count = 1
        while len((cells := unfinished.cells).starts) and count < most:
            weights = cells.misses * importance(cells.starts, cells.stops, self.end)
            chosen = weights >= weights.max() / 2
            unfinished = _joined([unfinished.take(~chosen), self.fit(self.cut(cells.take(chosen)))])
            count += int(chosen.sum())
        self.done.append(unfinished)

    def count_cells(self, most: float) -> float:
        """Estimate how many cells the whole fit needs, by finishing those that hold a few times.

        The times follow the golden ratio. The survey ends early once the count is beyond ``most``.
        """
        times = self.end * ((np.arange(1, _SURVEY_TIMES + 1) * (5**0.5 - 1) / 2) % 1)
        cells = _Cells.between(np.array([0.0, self.end]))
        lengths = np.empty(len(times))
        while len(cells.starts):
            holds = (cells.starts[:, None] <= times) & (times < cells.stops[:, None])
            owners, held = np.nonzero(holds)
            lengths[held] = (cells.stops - cells.starts)[owners]
            if np.median(lengths) * most < self.end or not len(owners):
                break
            cells = self.cut(self.fit(cells.take(holds.any(axis=1))).cells)
        return float(np.mean(self.end / lengths))

    def result(self) -> Piecewise:
        """The cells that are done. Neighbours with the same constant value become one."""
        fit = _joined(self.done)
        fit = fit.take(np.argsort(fit.cells.starts))
        is_used = np.abs(fit.coefficients).max(axis=(0, 2)) > _ZERO
        coefficients = fit.coefficients[:, : np.flatnonzero(is_used).max(initial=1) + 1]
        is_constant = np.abs(coefficients[:, 1:]).max(axis=(1, 2)) < _ZERO
        is_same = np.abs(np.diff(coefficients[:, 0], axis=0)).max(axis=1) < _EQUAL
        firsts = np.flatnonzero(np.append(True, ~(is_same & is_constant[1:] & is_constant[:-1])))
        breaks = np.append(fit.cells.starts[firsts], self.end)
        misses = np.maximum.reduceat(fit.cells.misses, firsts)
        return Piecewise(breaks, coefficients[firsts], misses)


def _joined(fits: list[_Fit]) -> _Fit:
    """One fit with the cells of all ``fits``. Those of a lower order are padded with zeros."""
    fits = [fit for fit in fits if len(fit.coefficients)] or fits
    order = max(fit.coefficients.shape[1] for fit in fits)
    padded = [
        np.pad(fit.coefficients, ((0, 0), (0, order - fit.coefficients.shape[1]), (0, 0)))
        for fit in fits
    ]
    parts = zip(*(fit.cells for fit in fits), strict=True)
    return _Fit(_Cells(*map(np.concatenate, parts)), np.concatenate(padded))


def follow(
    name: str, signal: Signal, end: float, effort: float = 1.0, comm: Communicator = ALONE
) -> Piecewise:
    """Piecewise polynomials for a signal from 0 to ``end``, scaled to a mean size of one.

    Args:
        name: The signal's name in the progress display.
        signal: The functions to fit, which all get the same cells.
        end: The last time.
        effort: A factor on the times of the scan, and on the cells of a signal that is too rough
            to be fitted within the budget.
        comm: Only shows the progress. The work is not shared.
    """
    scan_times = round(SCAN_TIMES * effort)
    started = time.perf_counter()  # only for the display
    follower = _Follower(signal, end, scan_times)
    seconds_each = (time.perf_counter() - started) / (scan_times + _RECENT_TIMES)
    whole = _Cells.between(np.array([0.0, end]))
    if follower.finish(whole, most=_SURVEY_CELLS) and len(follower.edges) < _SERIES_EDGES:
        return follower.result()

    # The signal is long or rough. Find out what it will cost, and whether it has a grid.
    most_on_grid = _MOST_VALUES / _VALUES_ON_GRID
    needed = follower.count_cells(most=most_on_grid)
    edges, grid = np.unique(follower.edges), None
    if is_series := len(edges) >= _SERIES_EDGES:
        # The survey can miss most of a sparse series, so the grid may be far finer than it found.
        grid = regular_grid(edges, end, most=min(most_on_grid, 1e3 * len(edges) * needed))
    evaluations = needed * _VALUES_OFF_GRID if grid is None else len(grid) * _VALUES_ON_GRID
    if evaluations > _MOST_VALUES:
        follower.finish_roughly(most=effort * _LAST_RESORT_CELLS)
        return follower.result()

    follower.done = []
    with announced(f"following {name} through time", evaluations * seconds_each, comm):
        if is_series and grid is None:  # a short burst may lie between the first scan's times
            short_gap = np.quantile(np.diff(edges), 0.1)
            if (finer := min(2 * end / short_gap, evaluations)) > scan_times:
                follower.scan(round(finer))
        cells = whole if grid is None else _Cells.between(grid)
        most = len(cells.starts) + _MOST_VALUES / _VALUES_OFF_GRID
        if not follower.finish(cells, most, is_grid=grid is not None):
            follower.finish_roughly(most=effort * _LAST_RESORT_CELLS)
    return follower.result()
