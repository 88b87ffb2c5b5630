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

#: Takes n times to the values of a few functions, of shape (n, functions).
Signal = Callable[[np.ndarray], np.ndarray]

# The search samples a window at so many intervals. The stencil of the largest difference of this
# order becomes the next window.
_INTERVALS, _ORDER = 16, 4
_FLAT = 1e-10  # a difference below this share of the function's size counts as zero
_CONTRAST = 1e3  # an edge's differences are so many times larger than the neighbouring ones
_CHECK_OFFSET = 1e-3  # in intervals: how far from an edge its two polynomials are checked
# Relative to a time: its rounding unit, and the distance below which a grid is mostly rounding.
_TIME_ROUNDING, _TIME_RESOLUTION = 1e-16, 1e-14
# In spacings of a grid: an edge this near lies on it, and one this near takes part in fitting it.
_ON_GRID, _NEAR_GRID = 1e-3, 0.05
_LEAST_SHARE_ON_GRID = 0.8  # of the edges, since some may be switches outside the series


def _differences(values: np.ndarray, order: int) -> np.ndarray:
    """The finite differences of some order in time, each as one norm over the functions."""
    return np.linalg.norm(np.diff(values, order, axis=0), axis=1)


def _jump(signal: Signal, times: np.ndarray, values: np.ndarray) -> float | None:
    """The first time after a jump between two ``times``, by bisection.

    Returns None if the step shrinks with the interval, and so was only a steep slope.
    """
    start, stop = times
    left, right = values
    height = np.abs(right - left).max()
    shortest = _TIME_ROUNDING * stop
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
    """Whether the polynomials on a left and a right stencil give the signal right up to an edge.

    This rules out two close edges, which have the same differences as a single one at the place
    where those polynomials cross.
    """
    spacing = times[1] - times[0]
    offsets = (times - edge) / spacing
    checks = np.array([-_CHECK_OFFSET, _CHECK_OFFSET])
    expected = [
        polynomial.polyval(x, polynomial.polyfit(offsets[at], values[at], len(times[at]) - 2))
        for x, at in zip(checks, stencils, strict=True)
    ]
    return bool(np.abs(signal(edge + spacing * checks) - expected).max() < 100 * _FLAT)


def _isolated_edge(signal: Signal, times: np.ndarray, values: np.ndarray) -> float | None:
    """The time of an edge with a polynomial on both sides, from values on an even grid, or None."""
    steps = np.pad(_differences(values, 1), 1)
    k = steps.argmax()
    if steps[k] > _CONTRAST * max(steps[k - 1], steps[k + 1], _FLAT):
        return _jump(signal, times[k - 1 : k + 1], values[k - 1 : k + 1])
    for order in range(2, _ORDER + 1):
        sizes = _differences(values, order)
        # An edge shows as a run of about ``order`` large differences between two flat ones.
        for before, after in pairwise(np.flatnonzero(sizes <= _FLAT).tolist()):
            run = sizes[before + 1 : after]
            if order - 1 <= len(run) <= order and run.max() > _CONTRAST * _FLAT:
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
    """The time of one edge between two times, or None if the roughest place is smooth after all.

    The search zooms in on the largest difference. The signal's typical size must be one.
    """
    times = np.linspace(start, stop, _INTERVALS + 1)
    values = signal(times)
    if _differences(values, _ORDER).max() < 10 * _FLAT:
        return None
    is_new = np.arange(len(times)) % (_INTERVALS // _ORDER) > 0  # the others are known after a zoom
    while (edge := _isolated_edge(signal, times, values)) is None and not _is_smooth(values):
        sizes = _differences(values, _ORDER)
        k = int(sizes.argmax())
        window = slice(k, k + _ORDER + 1)
        if sizes[k] < 10 * _FLAT or times[1] - times[0] < _TIME_RESOLUTION * stop:
            return float(times[window].mean())  # a more exact place would make no difference
        times = np.linspace(times[k], times[k + _ORDER], len(times))
        values[~is_new] = values[window].copy()
        values[is_new] = signal(times[is_new])
    return edge


def _fitted_grid(edges: np.ndarray, origin: float, spacing: float) -> tuple[float, float, float]:
    """Fit an even grid to some edges by least squares, from a guess at its origin and spacing.

    The fit takes in ever more distant edges. Returns the origin, the spacing, and the largest
    distance of an edge on the grid from its point. That misfit is infinite unless most edges lie
    on the grid.
    """
    reach = 4.0  # in spacings from the origin
    while True:
        counts = np.round((edges - origin) / spacing)
        misfits = np.abs(edges - origin - counts * spacing)
        near = (np.abs(counts) <= reach) & (misfits < _NEAR_GRID * spacing)
        if len(np.unique(counts[near])) < 2:
            return origin, spacing, np.inf
        change, shift = np.polyfit(counts[near], (edges - origin - counts * spacing)[near], 1)
        origin, spacing = origin + shift, spacing + change
        if reach > np.abs(counts).max():
            misfits = np.abs(edges - origin - counts * spacing)
            is_on = misfits < _ON_GRID * spacing
            is_regular = is_on.mean() >= _LEAST_SHARE_ON_GRID
            if is_regular and not is_on[near].all():
                return _fitted_grid(edges[is_on], origin, spacing)
            return origin, spacing, misfits[is_on].max() if is_regular else np.inf
        reach *= 4


def regular_grid(edges: np.ndarray, end: float, most: float) -> np.ndarray | None:
    """Breaks from 0 to ``end``, at the even spacing that most of some sorted edges share.

    Returns None if there is no such spacing, or if it would give more than ``most`` cells.
    """
    gaps = np.diff(edges)
    # Ever shorter gaps are tried as the spacing. The shortest come last, since they may end at a
    # switch that is not part of the series.
    for k in np.argsort(gaps)[[len(gaps) // 2, len(gaps) // 5, len(gaps) // 20, 0]].tolist():
        if gaps[k] * most < end:
            break
        origin, spacing, misfit = _fitted_grid(edges, origin=edges[k], spacing=gaps[k])
        if misfit < np.inf:
            even = np.linspace(0, end, max(round(end / spacing), 1) + 1)
            counts = np.arange(len(even) + 1) - np.floor(origin / spacing + 0.5)
            breaks = origin + spacing * counts
            blur = 10 * misfit + _TIME_RESOLUTION * end  # how well the breaks are known
            if np.abs(breaks[:-1] - even).max() <= blur:  # the usual case: a whole number of cells
                return even
            return np.r_[0.0, breaks[(breaks > blur) & (breaks < end - blur)], end]
    return None
