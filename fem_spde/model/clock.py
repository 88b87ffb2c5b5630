"""Dates and durations, as the seconds since a problem's start.

Times may come from numpy, pandas or ``datetime``. pandas is never imported: its scalars derive from
those of ``datetime``, and its columns convert to numpy's.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, positive_number, table_numbers, unwrapped

_SECOND, _DATES = np.timedelta64(1, "s"), "datetime64[us]"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Clock:
    """The date at which some times start, if they have one.

    Attributes:
        start: That date, in UTC if it has a zone.
        zone: The zone in which the user gave it, or None.
    """

    start: np.datetime64 | None = None
    zone: tzinfo | None = None

    @classmethod
    def starting(cls, start: object) -> "Clock":
        """The clock of a user's ``start``: a date, its ISO text, or None."""
        if start is None:
            return cls()
        try:
            given = datetime.fromisoformat(start) if isinstance(start, str) else start
            seconds, clock = read_times("start", given)
        except ValueError:
            seconds, clock = np.empty(0), cls()
        if seconds.size != 1 or clock.start is None:
            raise InputError(
                f"start must be a date, such as '2026-01-31 08:00', not {start!r:.200}"
            )
        return clock

    def offset_of(self, other: "Clock", name: str) -> float:
        """The seconds to add to the times ``name`` of another clock, for them to be of this one."""
        if other.start is None:
            return 0.0
        if self.start is None:
            raise InputError(
                f"{name} has dates, but the problem has no date at which it starts. "
                "Give SPDE(…, start=date)."
            )
        if (self.zone is None) != (other.zone is None):
            zoned, plain = (name, "start") if self.zone is None else ("start", name)
            raise InputError(
                f"{zoned} has a time zone and {plain} has none, so they cannot be compared. "
                "Give a zone to both or to neither."
            )
        return float((other.start - self.start) / _SECOND)

    def seconds(self, name: str, given: object) -> np.ndarray:
        """A user's numbers, durations or dates as times of this clock."""
        seconds, clock = read_times(name, given)
        return seconds + self.offset_of(clock, name)

    def dates(self, seconds: np.ndarray) -> np.ndarray:
        """The dates of some times, as ``datetime`` objects in this clock's zone."""
        dates = (self.start + np.rint(1e6 * seconds).astype("timedelta64[us]")).tolist()
        if self.zone is not None:
            dates = [each.replace(tzinfo=UTC).astimezone(self.zone) for each in dates]
        return np.array(dates, dtype=object)

    def describe(self, time: float) -> str:
        """A time for a message: as a date if the clock has a start, and else as t."""
        if self.start is None:
            return f"t = {time:.10g}"
        return str(self.dates(np.array([time]))[0])

    def stored(self) -> str | None:
        """The start as a text that ``starting`` reads. A zone becomes its offset at that date."""
        if self.start is None:
            return None
        start = self.dates(np.zeros(1))[0]
        return (start.astimezone(timezone(start.utcoffset())) if self.zone else start).isoformat()


class Times(NamedTuple):
    """Some times as numbers, with NaN for any that is missing. Dates count from the earliest."""

    seconds: np.ndarray
    clock: Clock


def _from_objects(name: str, entries: np.ndarray) -> tuple[np.ndarray, tzinfo | None]:
    """A numpy array of dates or durations, and their zone, from Python objects and None."""
    # pandas' missing date is a datetime that differs from itself.
    is_given = np.array([each is not None and each == each for each in entries.flat], dtype=bool)
    given = entries.ravel()[is_given].tolist()
    are_durations = [isinstance(each, timedelta | np.timedelta64) for each in given]
    are_dates = [isinstance(each, date | np.datetime64) for each in given]
    if not (all(are_durations) or all(are_dates)):
        raise InputError(f"{name} must be all numbers, all durations or all dates, and not a mix")
    zones = [getattr(each, "tzinfo", None) for each in given]
    if any(zones) and not all(zones):
        raise InputError(f"some of {name} have a time zone and others have none. Give all one.")
    if any(zones):
        given = [each.astimezone(UTC).replace(tzinfo=None) for each in given]
    converted = np.array(given, dtype=_DATES if any(are_dates) else "timedelta64[ns]")
    array = np.full(entries.size, "NaT", dtype=converted.dtype)
    array[is_given] = converted
    return array.reshape(entries.shape), next(iter(zones), None)


def _as_array(name: str, given: Any) -> tuple[np.ndarray | None, tzinfo | None]:
    """Dates or durations as a numpy array, with their zone. The array is None for anything else."""
    if (zone := getattr(getattr(given, "dtype", None), "tz", None)) is not None:
        return given.to_numpy(dtype=_DATES), zone  # a column of pandas, which this takes to UTC
    kind = getattr(getattr(given, "dtype", None), "kind", "O")
    if kind in "mM":
        return np.asarray(given), None
    if kind in "OUT" and not hasattr(given, "ufl_shape"):
        entries = np.array(given, dtype=object)
        if entries.size and all(isinstance(x, str) and _ISO_DATE.match(x) for x in entries.flat):
            with suppress(ValueError):
                entries = np.vectorize(datetime.fromisoformat, otypes=[object])(entries)
        kinds = date | timedelta | np.datetime64 | np.timedelta64
        if any(isinstance(each, kinds) for each in entries.flat):
            return _from_objects(name, entries)
    return None, None


def read_times(name: str, given: object) -> Times:
    """A user's numbers, durations or dates, in any shape. Durations count in seconds."""
    array, zone = _as_array(name, given)
    if array is None:
        return Times(table_numbers(name, given), Clock())
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"{name} must be in a unit of a fixed length, not {array.dtype}")
        return Times(np.asarray(array / _SECOND), Clock())
    dates = array.astype(_DATES)
    if np.isnat(dates).all():
        return Times(np.full(dates.shape, np.nan), Clock())
    first = dates[~np.isnat(dates)].min()
    return Times(np.asarray((dates - first) / _SECOND), Clock(first, zone))


class SecondsToDate(float):
    """The seconds from a start to a ``date``. A problem with another start counts them anew."""

    date: object

    def __new__(cls, seconds: float, date: object = None) -> "SecondsToDate":
        own = super().__new__(cls, seconds)
        own.date = date
        return own


def duration(name: str, given: object, clock: Clock | None = None) -> float:
    """A positive or infinite number or duration. With a ``clock``, it may be the time to a date."""
    given = given.date if isinstance(given, SecondsToDate) else given
    if _as_array(name, given)[0] is not None:
        seconds, own = read_times(name, given)
        if own.start is not None and clock is None:
            raise InputError(f"{name} must be a number or a duration, not the date {given}")
        seconds = seconds + (clock or Clock()).offset_of(own, name)
        if own.start is not None and not (seconds > 0).all():
            raise InputError(f"{name} must be after start, not {given}")
        if own.start is not None:
            return SecondsToDate(positive_number(name, seconds), given)
        given = seconds
    if isinstance(number := unwrapped(given), float) and number == np.inf:
        return number
    return positive_number(name, given, ", a duration such as np.timedelta64(12, 'h') or math.inf")
