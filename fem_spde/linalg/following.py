"""Follows a function of time by piecewise polynomials, equally well at all times.

The function is first scanned at some ten thousand times. A cell is then cut, at an edge or else in
the middle, until a polynomial gives the scan's values in it and those at its ends. If that shows
many edges, the function is a measured series, which may be far finer than the scan. Its own grid
then gives the cells, or else the scan is made as fine as the series. So the cost is linear in the
length of a series.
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
from .piecewise import AIM, NODES, NOISE, SHORTEST, Piecewise, gauss_transform, importance

SCAN_TIMES = 10_007  # a prime, against aliasing. One call each takes about 0.2 s
_RECENT_TIMES = 400  # in ratios of 1.04, back to a hundredth of the time from 1e-9 of it
_ORDERS = (
    2,
    4,
    NODES,
)  # the values that are tried on a series' grid: for a line, a cubic and the rest
_NEGLIGIBLE = 1e-12  # a cell's relative miss times its importance. It ends a singularity's cuts
_SURVEY_CELLS, _SERIES_EDGES = 64, 16  # from so many of either, the whole job is surveyed first
_SURVEY_TIMES = 16  # at which the cells' lengths are found, which gives their number to about 30%
#: The most values of the function, which take about a minute.
MOST_VALUES = 3e6
_VALUES_ON_GRID, _VALUES_OFF_GRID = 4, 80  # that one cell takes
_LAST_RESORT_CELLS = 1024  # for a function that would take more. They crowd towards the end


class _Cells(NamedTuple):
    """Some cells. ``misses`` are the largest errors in them, relative to the signal's size."""

    starts: np.ndarray
    stops: np.ndarray
    misses: np.ndarray

    def take(self, which: np.ndarray) -> "_Cells":
        return _Cells(*(part[which] for part in self))

    def split(self, cuts: np.ndarray) -> "_Cells":
        """The two parts of each cell, which inherit its miss."""
        starts, stops = np.append(self.starts, cuts), np.append(cuts, self.stops)
        return _Cells(starts, stops, np.tile(self.misses, 2))

    @classmethod
    def between(cls, breaks: np.ndarray) -> "_Cells":
        return cls(breaks[:-1], breaks[1:], np.full(len(breaks) - 1, np.inf))

    @property
    def insets(self) -> np.ndarray:
        """The ends are looked at this far inside, so that a jump between cells does not count."""
        lengths = self.stops - self.starts
        return np.minimum(np.maximum(1e-9 * lengths, 1e-14 * self.stops), lengths / 4)


@dataclass(frozen=True, eq=False)
class _Fit:
    """Cells with their Legendre coefficients, of shape (cells, order, signals)."""

    cells: _Cells
    coefficients: np.ndarray

    def take(self, which: np.ndarray) -> "_Fit":
        return _Fit(self.cells.take(which), self.coefficients[which])


class _Follower:
    """The scan of one signal, the cells that are done, and the edges that were found."""

    def __init__(self, signal: Signal, end: float, count: int) -> None:
        self._given, self.end, self.size = signal, end, 1.0
        self.done: list[_Fit] = []
        self.edges: list[float] = []
        self.scan(count)
        self.size = float(np.abs(self._scanned).max(axis=1).mean()) or 1.0
        self._scanned /= self.size

    def signal(self, times: np.ndarray) -> np.ndarray:
        return self._given(times) / self.size

    def scan(self, count: int) -> None:
        recent = 1 - np.geomspace(1e-2, 1e-9, _RECENT_TIMES)
        self._times = self.end * np.sort(np.append((np.arange(count) + 0.5) / count, recent))
        self._scanned = self.signal(self._times)

    def _fits(self, cells: _Cells, is_grid: bool) -> Iterator[tuple[np.ndarray, _Fit]]:
        """Polynomials of the lowest order that fits, each with the numbers of its cells."""
        ends = np.column_stack([cells.starts + cells.insets, cells.stops - cells.insets])
        at_ends = self.signal(ends.ravel()).reshape(len(ends), 2, -1)
        left = np.arange(len(ends))
        for order in _ORDERS if is_grid else _ORDERS[-1:]:
            (starts, stops, _), (nodes, transform) = cells.take(left), gauss_transform(order)
            times = starts[:, None] + (stops - starts)[:, None] * nodes
            coefficients = transform @ self.signal(times.ravel()).reshape(*times.shape, -1)
            firsts, lasts = np.searchsorted(self._times, ends[left].T)
            owners = np.repeat(np.arange(len(left)), lasts - firsts)
            scanned = np.arange(len(owners)) + (lasts - np.cumsum(lasts - firsts))[owners]
            owners = np.append(owners, np.arange(len(left)).repeat(2))
            times = np.append(self._times[scanned], ends[left])
            values = np.vstack([self._scanned[scanned], *at_ends[left]])
            places = 2 * (times - starts[owners]) / (stops - starts)[owners] - 1
            for basis, each in zip(
                legendre.legvander(places, order - 1).T, coefficients.swapaxes(0, 1), strict=True
            ):
                values -= basis[:, None] * each[owners]
            np.maximum.at(misses := np.zeros(len(left)), owners, np.abs(values).max(axis=1))
            fit, is_final = _Fit(_Cells(starts, stops, misses), coefficients), misses <= AIM
            is_final |= order == NODES
            yield left[is_final], fit.take(is_final)
            if not len(left := left[~is_final]):
                return

    def fit(self, cells: _Cells, is_grid: bool = False) -> _Fit:
        """Keep those of some cells that need no cut, and return the others.

        Few values can fit by chance, unless each cell is one interval of a series' own grid.
        """
        for numbers, fit in self._fits(cells, is_grid):
            starts, stops, misses = fit.cells
            # Single precision leaves a small miss on which halving gains nothing.
            is_open = (misses > AIM) & ((misses > NOISE) | (misses < cells.misses[numbers] / 16))
            is_open &= misses * importance(starts, stops, self.end) > _NEGLIGIBLE
            is_open &= stops - starts > 10 * SHORTEST * stops
            self.done.append(fit.take(~is_open))
        return fit.take(is_open)

    def cut(self, cells: _Cells) -> _Cells:
        """The two parts of each cell, on either side of an edge if it has one."""
        cuts, insets = (cells.starts + cells.stops) / 2, cells.insets
        for k in np.flatnonzero(cells.misses > NOISE).tolist():
            start, stop = cells.starts[k], cells.stops[k]
            edge = find_edge(self.signal, start + insets[k], stop - insets[k])
            if edge and min(edge - start, stop - edge) > max(SHORTEST * stop, 10 * insets[k]):
                cuts[k] = edge
                self.edges.append(edge)
        return cells.split(cuts)

    def finish(self, cells: _Cells, most: float, is_grid: bool = False) -> bool:
        """Cut some cells until all are done. Returns False if more than ``most`` are needed."""
        count, cells = len(cells.starts), self.fit(cells, is_grid).cells
        while len(cells.starts):
            if (count := count + len(cells.starts)) > most:
                return False
            cells = self.fit(self.cut(cells)).cells
        return True

    def finish_the_latest(self, most: float) -> None:
        """Make about so many cells. Those that matter most to the end are cut first."""
        left, count = self.fit(_Cells.between(np.array([0.0, self.end]))), 1
        while len((cells := left.cells).starts) and count < most:
            weights = cells.misses * importance(cells.starts, cells.stops, self.end)
            chosen = weights >= weights.max() / 2
            kept, new = left.take(~chosen), self.fit(self.cut(cells.take(chosen)))
            left = _joined([kept, new])
            count += int(chosen.sum())
        self.done.append(left)

    def count_cells(self, most: float) -> float:
        """About how many cells are needed, from the lengths of those at a few times."""
        times = self.end * ((np.arange(1, _SURVEY_TIMES + 1) * (5**0.5 - 1) / 2) % 1)
        cells, lengths = _Cells.between(np.array([0.0, self.end])), np.empty(len(times))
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
        (starts, _, misses), coefficients = fit.cells, fit.coefficients
        is_used = np.abs(coefficients).max(axis=(0, 2)) > AIM / 1e3
        coefficients = coefficients[:, : np.flatnonzero(is_used).max(initial=1) + 1]
        is_constant = np.abs(coefficients[:, 1:]).max(axis=(1, 2)) < AIM / 1e3
        is_same = np.abs(np.diff(coefficients[:, 0], axis=0)).max(axis=1) < AIM / 1e5
        firsts = np.flatnonzero(np.append(True, ~(is_same & is_constant[1:] & is_constant[:-1])))
        breaks, misses = np.append(starts[firsts], self.end), np.maximum.reduceat(misses, firsts)
        return Piecewise(breaks, coefficients[firsts], misses)


def _joined(fits: list[_Fit]) -> _Fit:
    """All their cells, with zeros for the coefficients that some lack."""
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
        name: What the signal stands for, as the progress display of ``comm`` shows it.
        effort: A factor on the scan, and on the cells for a signal that cannot be followed.
    """
    start, count = time.perf_counter(), round(SCAN_TIMES * effort)
    follower, whole = _Follower(signal, end, count), _Cells.between(np.array([0.0, end]))
    seconds_each = (time.perf_counter() - start) / (count + _RECENT_TIMES)  # only for the display
    if follower.finish(whole, _SURVEY_CELLS) and len(follower.edges) < _SERIES_EDGES:
        return follower.result()

    needed, grid = follower.count_cells(MOST_VALUES / _VALUES_ON_GRID), None
    edges, follower.done = np.unique(follower.edges), []
    if is_series := len(edges) >= _SERIES_EDGES:
        grid = regular_grid(
            edges, end, min(MOST_VALUES / _VALUES_ON_GRID, 1e3 * len(edges) * needed)
        )
    values = needed * _VALUES_OFF_GRID if grid is None else len(grid) * _VALUES_ON_GRID
    if values > MOST_VALUES:
        follower.finish_the_latest(effort * _LAST_RESORT_CELLS)
        return follower.result()
    with announced(f"following {name} through time", values * seconds_each, comm):
        if is_series and grid is None:  # a shower may lie between the times of the first scan
            shortest = np.quantile(np.diff(edges), 0.1)
            if (finer := min(2 * end / shortest, values)) > count:
                follower.scan(round(finer))
        cells = whole if grid is None else _Cells.between(grid)
        most = len(cells.starts) + MOST_VALUES / _VALUES_OFF_GRID
        if not follower.finish(cells, most, is_grid=grid is not None):
            follower.done = []
            follower.finish_the_latest(effort * _LAST_RESORT_CELLS)
    return follower.result()
