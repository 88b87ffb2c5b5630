"""The edges of a function of time: where it, or one of its first three derivatives, jumps.

A measured series has an edge at each of its times, whether it is held, interpolated linearly or by
a cubic spline. Around one edge, the differences of some order on an even grid vanish, except for
those whose stencil holds the edge. These are the values of a B-spline, so their centroid is the
edge itself.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial

#: From n times, the values of a few functions, of shape (n, functions).
Signal = Callable[[np.ndarray], np.ndarray]

_INTERVALS, _ORDER = 16, 4  # of a window, and of the differences whose largest is the next window
_FLAT = 1e-10  # a difference below this share of the function's size counts as zero
_CLEAR = 1e3  # an edge's differences are so many times larger than those beside it
_BESIDE = 1e-3  # of an interval: where an edge's two polynomials are checked
# An edge lies on a grid if it is this share of the spacing from it, and most edges must.
_ON_GRID, _MOST_EDGES = 1e-3, 0.8


def _differences(values: np.ndarray, order: int) -> np.ndarray:
    return np.linalg.norm(np.diff(values, order, axis=0), axis=1)


def _jump(signal: Signal, times: np.ndarray, values: np.ndarray) -> float | None:
    """The first time after a jump between two times, by bisection. None if the step is smooth."""
    (start, stop), (left, right) = times, values
    height, shortest = np.abs(right - left).max(), 1e-16 * stop
    while start < (middle := (start + stop) / 2) < stop and stop - start > shortest:
        value = signal(np.array([middle]))[0]
        if np.abs(value - left).max() > np.abs(right - value).max():
            stop, right = middle, value
        else:
            start, left = middle, value
        if not np.abs(right - left).max() > height / 4:
            return None
    return stop


def _polynomials_meet(
    signal: Signal, times: np.ndarray, values: np.ndarray, stencils: list[slice], edge: float
) -> bool:
    """Whether the polynomials on a stencil to the left and to the right hold up to an edge.

    Two close edges have the same differences as one, which is where those polynomials cross.
    """
    offsets = (times - edge) / (spacing := times[1] - times[0])
    beside = np.array([-_BESIDE, _BESIDE])
    expected = [
        polynomial.polyval(x, polynomial.polyfit(offsets[at], values[at], len(times[at]) - 2))
        for x, at in zip(beside, stencils, strict=True)
    ]
    return bool(np.abs(signal(edge + spacing * beside) - expected).max() < 100 * _FLAT)


def _isolated_edge(signal: Signal, times: np.ndarray, values: np.ndarray) -> float | None:
    """An edge that has a polynomial on both sides, from the values on an even grid."""
    steps = np.pad(_differences(values, 1), 1)
    if steps[k := steps.argmax()] > _CLEAR * max(steps[k - 1], steps[k + 1], _FLAT):
        return _jump(signal, times[k - 1 : k + 1], values[k - 1 : k + 1])
    for order in range(2, _ORDER + 1):
        sizes = _differences(values, order)
        for before, after in pairwise(np.flatnonzero(sizes <= _FLAT).tolist()):
            run = sizes[before + 1 : after]
            if order - 1 <= len(run) <= order and run.max() > _CLEAR * _FLAT:
                centroid = before + 1 + order / 2 + run @ np.arange(len(run)) / run.sum()
                edge = times[0] + centroid * (times[-1] - times[0]) / _INTERVALS
                stencils = [slice(first, first + order + 1) for first in (before, after)]
                if _polynomials_meet(signal, times, values, stencils, edge):
                    return edge
    return None


def _is_smooth(values: np.ndarray) -> bool:
    """Whether higher differences are smaller. At an edge, or among many, they are larger."""
    low, high = (_differences(values, order).max() for order in (_ORDER, _ORDER + 2))
    return bool(high <= low / 2)


def find_edge(signal: Signal, start: float, stop: float) -> float | None:
    """One edge between two times, or None if the roughest place turns out to be smooth.

    The signal's typical size must be one.
    """
    times = np.linspace(start, stop, _INTERVALS + 1)
    values, is_new = signal(times), np.arange(len(times)) % (_INTERVALS // _ORDER) > 0
    if _differences(values, _ORDER).max() < 10 * _FLAT:
        return None
    while (edge := _isolated_edge(signal, times, values)) is None and not _is_smooth(values):
        sizes = _differences(values, _ORDER)
        window = slice(k := int(sizes.argmax()), k + _ORDER + 1)
        if sizes[k] < 10 * _FLAT or times[1] - times[0] < 1e-14 * stop:
            return float(times[window].mean())  # no closer cut would show
        times, known = np.linspace(times[k], times[k + _ORDER], len(times)), values[window].copy()
        values[~is_new], values[is_new] = known, signal(times[is_new])
    return edge


def _fitted_grid(edges: np.ndarray, origin: float, spacing: float) -> tuple[float, float, float]:
    """The origin and spacing, refined on ever more distant edges, and the largest misfit.

    The misfit is infinite unless most edges lie on the grid.
    """
    reach = 4.0
    while True:
        counts = np.round((edges - origin) / spacing)
        misfits = np.abs(edges - origin - counts * spacing)
        near = (np.abs(counts) <= reach) & (misfits < 50 * _ON_GRID * spacing)
        if len(np.unique(counts[near])) < 2:
            return origin, spacing, np.inf
        change, shift = np.polyfit(counts[near], (edges - origin - counts * spacing)[near], 1)
        origin, spacing = origin + shift, spacing + change
        if reach > np.abs(counts).max():
            misfits = np.abs(edges - origin - counts * spacing)
            is_regular = (is_on := misfits < _ON_GRID * spacing).mean() >= _MOST_EDGES
            if is_regular and not is_on[near].all():
                return _fitted_grid(edges[is_on], origin, spacing)
            return origin, spacing, misfits[is_on].max() if is_regular else np.inf
        reach *= 4


def regular_grid(edges: np.ndarray, end: float, most: float) -> np.ndarray | None:
    """Breaks from 0 to ``end``, at the even spacing that most of some sorted edges share.

    Returns None if they share none that gives at ``most`` so many cells.
    """
    gaps = np.diff(edges)
    # The shortest gaps may lie beside a switch that is not part of the series.
    for k in np.argsort(gaps)[[len(gaps) // 2, len(gaps) // 5, len(gaps) // 20, 0]].tolist():
        if gaps[k] * most < end:
            break
        origin, spacing, misfit = _fitted_grid(edges, edges[k], gaps[k])
        if misfit < np.inf:
            even = np.linspace(0, end, max(round(end / spacing), 1) + 1)
            counts = np.arange(len(even) + 1) - np.floor(origin / spacing + 0.5)
            breaks, blur = origin + spacing * counts, 10 * misfit + 1e-14 * end
            if np.abs(breaks[:-1] - even).max() <= blur:  # the usual case, without the rounding
                return even
            return np.r_[0.0, breaks[(breaks > blur) & (breaks < end - blur)], end]
    return None
