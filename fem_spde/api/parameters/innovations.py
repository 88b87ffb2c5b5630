"""Tests of whether a fit's innovations are independent and standard normal, as they should be.

A departure is reported if chance cannot explain it, and if it is also large enough to matter. Any
model is measurably wrong on a long enough log.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ...model.observations import Observations

_FALSE_ALARM = 1e-3  # the chance that any of the tests fails for a right model
_LAGS = 24  # of the autocorrelation: a day of hourly readings
# The least mean, ratio of variances and autocorrelation that matter.
_LEAST_MEAN, _LEAST_RATIO, _LEAST_CORRELATION = 0.1, 1.3, 0.1
_FEWEST_FOR_SMALL = 10  # readings that fit too well: fewer can, by rounding or by the fit itself
_MOST_NAMED = 3


def _departures(z: np.ndarray, chance: float) -> Iterator[str]:
    """Yield what is wrong with a series of innovations, by three tests of this ``chance`` each."""
    count, mean, square = len(z), float(z.mean()), float(np.mean(z**2))
    limit = -special.ndtri(chance / 2)
    if abs(mean) > max(limit * math.sqrt(max(square, 1.0) / count), _LEAST_MEAN):
        side = "above" if mean > 0 else "below"
        yield f"lie {abs(mean):.2g} standard deviations {side} their forecasts on average"
    tail = special.chdtrc(count, count * square)
    if count >= _FEWEST_FOR_SMALL:
        tail = min(tail, special.chdtr(count, count * square))
    if tail < chance / 2 and not 1 / _LEAST_RATIO < square < _LEAST_RATIO:
        yield f"scatter about their forecasts {math.sqrt(square):.2g} times as widely as expected"
    if (lags := min(_LAGS, count // 8)) and (centred := z - mean).any():
        sums = [centred[k:] @ centred[:-k] / (centred @ centred) for k in range(1, lags + 1)]
        lag = int(np.argmax(np.abs(sums)))
        if abs(sums[lag]) > max(-special.ndtri(chance / 2 / lags) / count**0.5, _LEAST_CORRELATION):
            yield f"have innovations with a correlation of {sums[lag]:.2f} at the lag {lag + 1}"


def innovation_warning(given: Observations, z: np.ndarray, places: np.ndarray) -> Iterator[str]:
    """Yield a warning if the innovations z, of readings at the times ``places``, fail any test."""
    (points, sensors), faults = given._sensors, []
    chance = _FALSE_ALARM / (3 * len(points) + 4)
    order = np.lexsort((places, sensors))
    for point, own in zip(points, np.split(z[order], np.bincount(sensors).cumsum()), strict=False):
        if found := list(_departures(own, chance)):
            faults.append(f"the readings at {tuple(point.tolist())} {', and '.join(found)}")
    if not faults and (found := list(_departures(z[order], chance))):
        faults.append(f"the readings {', and '.join(found)}")
    if (further := len(faults) - _MOST_NAMED) > 0:
        faults[_MOST_NAMED:] = [f"{further} more sensors fail too"]
    worst = int(np.argmax(np.abs(z)))
    if 2 * len(z) * special.ndtr(-abs(z[worst])) < chance:
        outlier = (
            f"the reading {given._describe(worst)} is {abs(z[worst]):.2g} standard deviations from "
            "its forecast (make it NaN if it is an error)"
        )
        faults = [outlier, *faults]
    if faults:
        yield (
            f"the innovations do not look like the model's: {'; '.join(faults)}. So the parameters "
            "may be further off than their errors say. Check the units of the times and the "
            "values, and that the columns are in the order of the points. Then look at fit.plot() "
            "for a faulty sensor, a missing random input or a wrong noise_std."
        )
