"""Sensor readings, on which a law can be conditioned."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError, table_numbers
from ..geometry.simplices import read_only
from .clock import Clock, read_times
from .times import up_to

_ROUNDING = 1e-12  # relative: coordinates, times, values or weights this close count as equal


def _numbers(name: str, given: object) -> np.ndarray:
    return table_numbers(f"{name} of Observations", given)


def _require_finite(
    name: str, array: np.ndarray, readings: np.ndarray, shape: tuple[int, ...]
) -> None:
    """Raise an error that names the first reading whose row of ``array`` is not finite.

    ``readings`` has each row's flat index into the user's values, which have the given shape.
    """
    if not (is_finite := np.isfinite(array).reshape(len(array), -1).all(axis=1)).all():
        place = [int(k) for k in np.unravel_index(readings[is_finite.argmin()], shape)]
        raise InputError(
            f"{name} of Observations must be finite, but it is missing or infinite for "
            f"values{place}. To leave that reading out, make its value NaN."
        )


def _shaped(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The argument ``name`` broadcast to the shape of the values, and flattened."""
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise InputError(
            f"{name} of Observations has the shape {array.shape}, and values has {shape}. Give one "
            f"number, or one for each {'row of values' if name == 'times' else 'point'}."
        ) from None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations:
    """Readings X(t, point) + error, with independent normal errors.

    The attributes have an entry for each reading.

    Args:
        points: Of shape (sensors, d), or in 1D also (sensors,).
        values: Of shape (sensors,), or (times, sensors) if all are read at each of ``times``.
            A NaN, masked or None entry means that there is no reading.
        noise_std: The errors' deviation: a number, or one for each sensor or value. It may be 0.
        times: A number, a duration or a date, or one for each entry or row of ``values``. By
            default the end time. In the attribute, dates become seconds since the earliest.
    """

    points: np.ndarray
    values: np.ndarray
    noise_std: np.ndarray
    times: np.ndarray | None
    _clock: Clock
    _is_indexed: bool
    #: The different points, and each reading's row among them.
    _sensors: tuple[np.ndarray, np.ndarray]

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise_std: ArrayLike,
        times: ArrayLike | None = None,
    ) -> None:
        x, index = _numbers("points", points), getattr(values, "index", None)
        is_indexed = times is None and getattr(getattr(index, "dtype", None), "kind", "") == "M"
        times = index if is_indexed else times  # the dates of a pandas table
        read = np.atleast_1d(_numbers("values", values))
        if x.ndim < 2:  # several sensors in 1D, or the coordinates of one
            is_one = read.shape[-1] == 1 and x.size <= 3
            x = x.reshape(1, x.size) if is_one else x.reshape(x.size, 1)
        when, clock = (
            (None, Clock()) if times is None else read_times("times of Observations", times)
        )
        if len(x) == 1 == read.ndim and when is not None and when.shape == read.shape:
            read = read[:, None]  # one sensor's series
        if x.ndim > 2 or read.ndim > 2 or read.shape[-1] != len(x) or not read.size * x.size:
            raise InputError(
                "Observations needs points of shape (sensors, d), and values of shape (sensors,) "
                f"or (times, sensors), for one sensor or more. They are {x.shape} and {read.shape}."
            )
        if read.ndim == 2 and len(read) > 1 and (when is None or when.size == 1):
            hint = ". The table's index holds no dates: read it with index_col and parse_dates."
            raise InputError(
                f"values has {len(read)} rows, so give times with a time for each"
                + hint * hasattr(values, "columns")
            )
        arrays = {"points": np.tile(x, (read.size // len(x), 1)), "values": read.ravel()}
        if when is not None:
            is_by_rows = (when.ndim, read.ndim) == (1, 2)
            arrays["times"] = _shaped("times", when[:, None] if is_by_rows else when, read.shape)
        arrays["noise_std"] = _shaped("noise_std", _numbers("noise_std", noise_std), read.shape)
        taken = np.flatnonzero(~np.isnan(read))
        if not len(taken):
            raise InputError("Observations has no reading: all of its values are NaN or masked")
        arrays = {name: array[taken] for name, array in arrays.items()}
        for name, array in arrays.items():
            _require_finite(name, array, taken, read.shape)
            if name in ("times", "noise_std") and array.min() < 0:
                raise InputError(f"{name} of Observations must not be negative: {array.min():g}")
        kept = _without_repeats(**arrays)
        different, rows = _different_rows(x, taken[kept] % len(x))
        vars(self).update(
            {
                "times": None,
                "_clock": clock,
                "_is_indexed": is_indexed,
                "_sensors": (different, rows),
            }
            | {k: read_only(v[kept]) for k, v in arrays.items()}
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Observations: {len(self)} readings at {len(self._sensors[0])} points>"

    def _on_clock(self, clock: Clock) -> "Observations":
        """The readings with any dates counted from the start of a problem's clock."""
        if self.times is None:
            return self
        if self._clock.start is None:
            vars(other := copy(self)).update(_clock=clock)  # for messages
            return other
        if self._is_indexed and clock.start is None and not self.times.any():
            vars(other := copy(self)).update(times=None)  # one row, which is then of the end time
            return other
        times = self.times + clock.offset_of(self._clock, "times of Observations")
        if times.min() < 0:
            raise InputError(
                f"the first of Observations is of {self._clock.describe(0.0)}, which is before the "
                f"start at {clock.describe(0.0)}"
            )
        vars(other := copy(self)).update(times=read_only(times), _clock=clock)
        return other

    def _times_up_to(self, end_time: float) -> np.ndarray:
        """The time of each reading, which is ``end_time`` by default and must not exceed it."""
        if self.times is None:
            return np.full(len(self), end_time)
        if (times := up_to(self.times, end_time)).max() > end_time:
            raise InputError(
                f"times of Observations must lie between 0 and end_time={end_time:g}, but one is "
                f"{self.times.max():g}"
            )
        return times

    def _sensor_matrix(self, evaluation: Callable[[np.ndarray, str], sp.csr_array]) -> sp.csr_array:
        """The matrix from node values to the sensors, by a space's ``evaluation`` at points.

        Weights that only rounding makes are dropped, so a sensor on a wall sees nothing inside.
        """
        matrix = evaluation(self._sensors[0], "the point of Observations")
        matrix.data[np.abs(matrix.data) < _ROUNDING] = 0.0
        matrix.eliminate_zeros()
        return matrix

    def _matrix(self, evaluation: Callable[[np.ndarray, str], sp.csr_array]) -> sp.csr_array:
        """The same with a row for each reading."""
        return self._sensor_matrix(evaluation)[self._sensors[1]]

    def _with(self, **arrays: np.ndarray) -> "Observations":
        """A copy with other times or errors, which are not checked."""
        vars(other := copy(self)).update({name: read_only(x) for name, x in arrays.items()})
        return other

    def _describe(self, reading: int) -> str:
        """A reading's value, place and time, for a message."""
        when = "" if self.times is None else f" and {self._clock.describe(self.times[reading])}"
        return f"{self.values[reading]:g} at {tuple(self.points[reading].tolist())}{when}"


def _different_rows(points: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of ``points[used]``, and the place of each of its rows among them."""
    numbers, first = np.unique(used, return_inverse=True)
    different, second = np.unique(points[numbers], axis=0, return_inverse=True)
    return different, second.ravel()[first]


def _labels(numbers: np.ndarray, rounding: float) -> np.ndarray:
    """An integer for each number. Numbers that differ by at most ``rounding`` share theirs."""
    different, positions = np.unique(numbers, return_inverse=True)
    return np.cumsum(np.diff(different, prepend=-np.inf) > rounding)[positions]


def _without_repeats(
    points: np.ndarray, values: np.ndarray, noise_std: np.ndarray, times: np.ndarray | None = None
) -> np.ndarray:
    """A mask of the readings to keep: all noisy ones, and one exact one at each place and time.

    Raises ``InputError`` if two exact readings contradict each other.
    """
    exact = np.flatnonzero(noise_std == 0)
    labels = [_labels(x, _ROUNDING * np.abs(points).max()) for x in points[exact].T]
    labels += [] if times is None else [_labels(times[exact], _ROUNDING * times.max())]
    places = np.column_stack(labels)
    _, first, same = np.unique(places, axis=0, return_index=True, return_inverse=True)
    own, other = values[exact], values[exact[first[same.ravel()]]]
    if (differs := np.abs(own - other) > _ROUNDING * np.abs(own)).any():
        k = differs.argmax()
        point = tuple(points[exact[k]].tolist())
        raise InputError(
            f"the readings {other[k]:g} and {own[k]:g} at the point {point} contradict each other, "
            "since their noise_std is 0. Give a positive one."
        )
    kept = noise_std != 0
    kept[exact[first]] = True
    return kept
