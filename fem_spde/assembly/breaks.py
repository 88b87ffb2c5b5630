"""The times between which data is smooth: where it switches, and around its pulses and cycles.

The data is watched at a few hundred points, at some ten thousand times. Cells are cut until a
polynomial on each gives all those values.
"""

import heapq
import math
from collections.abc import Callable

import numpy as np

from ..linalg.piecewise import NODES, SHORTEST, gauss_rule, importance, interpolated
from ..parallel.streams import probe_stream
from .pieces import Pieces
from .sampled import Field, scattered_points

SCAN_TIMES = 10_007  # a prime, against aliasing. One call each takes about 0.2 s
_RECENT_TIMES = 400  # in ratios of 1.04, back to a hundredth of the time from 1e-9 of it
# The search takes a million values, which is about 0.1 s.
_HUNT_TIMES, _HUNT_POINTS, WATCHED = 128, 8192, 256
_SIGNALS = 4  # random sums of the watched values: a feature can hardly cancel in all
# Relative errors. Single precision stays below the first, and the second is negligible.
_SMOOTH, _NEGLIGIBLE = 1e-6, 1e-10
_MOST_CELLS = 1024  # each costs twelve assemblies on every level


def watched_points(field: Field, pieces: Pieces, end_time: float, count: int) -> np.ndarray:
    """Evenly spread points, and those where a hunt among many more has found the most change."""
    if pieces.dim == 0:
        return scattered_points(pieces, 4)
    times = end_time * ((np.arange(_HUNT_TIMES + 1) * (5**0.5 - 1) / 2 + 0.01) % 1)
    found, changes = np.empty((3, _HUNT_TIMES)), np.empty(_HUNT_TIMES)
    for k in range(_HUNT_TIMES):
        x = scattered_points(pieces, _HUNT_POINTS, k)
        change = np.abs(field(x, float(times[k])) - field(x, float(times[k + 1])))
        change = change.reshape(-1, _HUNT_POINTS).sum(axis=0)
        found[:, k], changes[k] = x[:, change.argmax()], change.max()
    hot = np.argsort(-changes, kind="stable")[: min(count // 2, np.count_nonzero(changes))]
    return np.hstack([found[:, hot], scattered_points(pieces, count - len(hot))])


def _jump(signal: Callable[[float], np.ndarray], t: np.ndarray, values: np.ndarray) -> float | None:
    """Where the signal jumps, if it does so between the two times at which it differs most."""
    k = np.abs(np.diff(values, axis=0)).max(axis=1).argmax()
    (start, stop), (left, right) = t[k : k + 2], values[k : k + 2]
    height = np.abs(right - left).max()
    while start < (middle := (start + stop) / 2) < stop and stop - start > 1e-16 * t[-1]:
        value = signal(middle)
        if np.abs(value - left).max() > np.abs(right - value).max():
            stop, right = middle, value
        else:
            start, left = middle, value
        if not np.abs(right - left).max() > height / 4:
            return None
    return stop


def smooth_cells(field: Field, pieces: Pieces | None, end: float, effort: float) -> np.ndarray:
    """The breaks from 0 to ``end``. Without ``pieces`` the data has no place."""
    x = np.empty((3, 0)) if pieces is None else watched_points(field, pieces, end, WATCHED)
    mixing = probe_stream(13).standard_normal((np.size(field(x, end / 2)), _SIGNALS))

    def signal(t: float) -> np.ndarray:
        return np.ravel(field(x, float(t))) @ mixing

    count = round(SCAN_TIMES * effort)
    times = np.append((np.arange(count) + 0.5) / count, 1 - np.geomspace(1e-2, 1e-9, _RECENT_TIMES))
    times = end * np.sort(times)
    scanned = np.array([signal(t) for t in times])
    scale = np.abs(scanned).max(axis=1).mean()

    def cell(start: float, stop: float) -> tuple[float, float, float, np.ndarray, np.ndarray]:
        """What it misses, negated for the heap, its ends, and the times and values within it."""
        nodes, inset = gauss_rule(np.array([start, stop]))[0][0], 1e-9 * (stop - start)
        inset = max(inset, 4 * math.ulp(stop))
        own = np.r_[nodes, start + inset, stop - inset]
        within = slice(*np.searchsorted(times, own[-2:]))
        t, values = np.append(own, times[within]), np.vstack([*map(signal, own), scanned[within]])
        miss = np.abs(values - interpolated(values[:NODES], start, stop, t)).max()
        is_done = miss <= _SMOOTH * scale or stop - start < 10 * SHORTEST * stop
        order = np.argsort(t)
        return (
            -miss * importance(start, stop, end) * (not is_done),
            start,
            stop,
            t[order],
            values[order],
        )

    cells = [cell(0.0, end)]
    while scale and -cells[0][0] > _NEGLIGIBLE * scale and len(cells) < effort * _MOST_CELLS:
        _, start, stop, t, values = heapq.heappop(cells)
        cut = _jump(signal, t, values)
        if cut is None or min(cut - start, stop - cut) < max(
            SHORTEST * stop, 1e-6 * (stop - start)
        ):
            cut = (start + stop) / 2
        for ends in (start, cut), (cut, stop):
            heapq.heappush(cells, cell(*ends))
    return np.array([*sorted(each[1] for each in cells), end])
