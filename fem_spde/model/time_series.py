"""Measured series, which a level without steps follows exactly."""

from copy import copy
from typing import Any, Self

import numpy as np

from ..errors import InputError, table_numbers, warn
from ..geometry.simplices import read_only
from ..linalg.piecewise import Piecewise
from .clock import Clock, read_times
from .sums import Summable, Term

_LONG_GAP = 6  # usual intervals: a quarter of a day in an hourly log
_FEWEST_FOR_A_LOG = 10  # with fewer readings, uneven times are a schedule and have no gaps
_ROUNDING = 1e-9  # of the run, by which a series may fall short of covering it


class TimeSeries(Summable):
    """Values at some times, with straight lines in between.

    It can stand wherever a function of time can. It can be added to other data and multiplied by
    them, as in ``20 + 0.5 * series`` or ``series * profile``.

    Args:
        times: Rising numbers, durations or dates. Or a pandas Series, whose index has the times.
        values: A number for each time. Where one is NaN, None or masked, the gap is bridged.
        hold: Whether each value holds until the next time, as a switch or an hourly mean does.

    Attributes:
        times: The times of the readings that are not missing. Dates become seconds since the first.
        values: Those readings.
    """

    def __init__(self, times: Any, values: Any = None, hold: bool = False) -> None:
        if values is None:
            if not (hasattr(times, "index") and hasattr(times, "to_numpy")):
                raise InputError("TimeSeries takes times and values, or one pandas Series")
            times, values = times.index, times
        if not isinstance(hold, bool | np.bool_):
            raise InputError(f"hold must be True or False, not {hold!r}")
        when, self._clock = read_times("the times of TimeSeries", times)
        read = table_numbers("the values of TimeSeries", values)
        if when.ndim != 1 or read.shape not in (when.shape, (*when.shape, 1)):
            raise InputError(
                "TimeSeries needs one value for each time, but the times have the shape "
                f"{when.shape} and the values {read.shape}"
            )
        self.hold, read = bool(hold), read.ravel()
        self._require_valid(when, read)
        is_read = ~np.isnan(read)
        self.times, self.values = read_only(when[is_read]), read_only(read[is_read])
        self._interval = _usual_interval(when)

    def _require_valid(self, times: np.ndarray, values: np.ndarray) -> None:
        if not (is_finite := np.isfinite(times)).all():
            raise InputError(
                f"time number {is_finite.argmin()} of TimeSeries is missing or infinite"
            )
        if len(back := np.flatnonzero(np.diff(times) <= 0)):
            first, then = (self._clock.describe(t) for t in times[back[0] : back[0] + 2])
            raise InputError(
                f"the times of TimeSeries must rise, but {then} follows {first}. Sort them, and "
                "drop repeats. If the clocks were put back there, give the dates their time zone."
            )
        if np.isinf(values).any():
            when = self._clock.describe(times[np.isinf(values).argmax()])
            raise InputError(f"TimeSeries is infinite at {when}. Make a missing value NaN.")
        if np.count_nonzero(~np.isnan(values)) < 2:
            raise InputError("TimeSeries needs at least two values that are not missing")

    @property
    def _terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (Term(series=(self,)),)

    def __repr__(self) -> str:
        first, last = (self._clock.describe(t) for t in self.times[[0, -1]])
        return f"<TimeSeries of {len(self.times)} values from {first} to {last}>"

    def _on_clock(self, clock: Clock, name: str) -> Self:
        """This series with its times counted from the start of a problem's clock."""
        other = copy(self)
        other.times = self.times + clock.offset_of(self._clock, f"the TimeSeries in {name}")
        other._clock = clock
        return other

    def _check_covers(self, end: float, name: str) -> None:
        """Refuse a series that does not cover the times from 0 to ``end``, and warn of a long gap.

        A last value that holds does so for the usual interval, or for good in a schedule.
        """
        times, describe = self.times, self._clock.describe
        last = times[-1] + ((self._interval or np.inf) if self.hold else 0.0)
        if times[0] > _ROUNDING * end or last < (1 - _ROUNDING) * end:
            raise InputError(
                f"the TimeSeries in {name} has values from {describe(times[0])} to "
                f"{describe(times[-1])}, but the run goes from {describe(0.0)} to {describe(end)}. "
                "Shorten the run, or extend the series."
            )
        gaps = np.diff(times) * ((times[1:] > 0) & (times[:-1] < end))
        if self._interval and gaps[k := gaps.argmax()] > _LONG_GAP * self._interval * (1 + 1e-9):
            bridge = "holding the last value" if self.hold else "a straight line"
            warn(
                f"the TimeSeries in {name} has no values between {describe(times[k])} and "
                f"{describe(times[k + 1])}, which is {gaps[k] / self._interval:.0f} times its "
                f"usual interval. That gap is bridged by {bridge}. If that is right, fill it in."
            )

    def _at(self, t: np.ndarray | float) -> np.ndarray:
        """The values at some times. Beyond its ends, the series is constant."""
        if self.hold:
            return self.values[np.maximum(np.searchsorted(self.times, t, side="right") - 1, 0)]
        return np.asarray(np.interp(t, self.times, self.values))

    def _course(self, end: float) -> Piecewise:
        """The series from 0 to ``end``, as polynomials of degree one."""
        breaks = Piecewise(self.times, np.empty(0), np.empty(0)).breaks_between(0.0, end)
        slopes = np.diff(self._at(breaks)) / 2 * (not self.hold)
        coefficients = np.column_stack([self._at((breaks[1:] + breaks[:-1]) / 2), slopes])
        return Piecewise(breaks, coefficients[:, :, None], np.zeros(len(slopes)))


def _usual_interval(times: np.ndarray) -> float:
    """The interval of a log that is mostly regular, or zero for a schedule of uneven times."""
    intervals = np.diff(times)
    median = float(np.median(intervals))
    is_regular = np.mean(np.abs(intervals - median) < median / 4) > 1 / 2
    return median if is_regular and len(times) >= _FEWEST_FOR_A_LOG else 0.0


def course_of_product(series: tuple[TimeSeries, ...], end: float) -> Piecewise:
    """The product of some series from 0 to ``end``, which is one if there are none."""
    course = Piecewise.constant([1.0], end)
    for each in series:
        course = course.times_each(each._course(end))
    return course
