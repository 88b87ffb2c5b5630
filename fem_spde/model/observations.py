"""What sensors have read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import InputError, unwrapped
from ..geometry.mesh import Mesh
from ..geometry.search.locate import sensor_matrix

_ROUNDING = 1e-12


def _finite(name: str, given: Any) -> np.ndarray:
    try:
        array: Any = np.ma.asarray(unwrapped(given))
    except ValueError:
        array = np.ma.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} of Observations must be an array of numbers, not {given!r:.200}")
    array = np.array(np.ma.filled(array.astype(float), np.nan))
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"{name} of Observations must be finite, but {name}{place} is NaN, infinite or masked. "
            "Leave a missing reading out, with a point and a time for each of the others."
        )
    return array


def _shaped(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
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
        noise_std: The errors' deviation: a number, or one for each sensor or value. It may be 0.
        times: A number, or one for each entry or row of ``values``. By default the end time.
    """

    points: np.ndarray
    values: np.ndarray
    noise_std: np.ndarray
    times: np.ndarray | None

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise_std: ArrayLike,
        times: ArrayLike | None = None,
    ) -> None:
        x, read = _finite("points", points), np.atleast_1d(_finite("values", values))
        if x.ndim < 2:  # several sensors in 1D, or the coordinates of one
            is_one = read.shape[-1] == 1 and x.size <= 3
            x = x.reshape(1, x.size) if is_one else x.reshape(x.size, 1)
        when = None if times is None else _finite("times", times)
        if len(x) == 1 == read.ndim and when is not None and when.shape == read.shape:
            read = read[:, None]  # one sensor's series
        if x.ndim > 2 or read.ndim > 2 or read.shape[-1] != len(x) or not read.size * x.size:
            raise InputError(
                "Observations needs points of shape (sensors, d), and values of shape (sensors,) "
                f"or (times, sensors), for one sensor or more. They are {x.shape} and {read.shape}."
            )
        if read.ndim == 2 and len(read) > 1 and (when is None or when.size == 1):
            raise InputError(f"values has {len(read)} rows, so give times with a time for each")
        if when is not None:
            if (when < 0).any():
                raise InputError(f"times of Observations must not be negative: {when.min():g}")
            is_by_rows = (when.ndim, read.ndim) == (1, 2)
            when = _shaped("times", when[:, None] if is_by_rows else when, read.shape)
        deviations = _shaped("noise_std", _finite("noise_std", noise_std), read.shape)
        if (deviations < 0).any():
            raise InputError(f"noise_std must not be negative, not {deviations.min():g}")
        x, read = np.tile(x, (read.size // len(x), 1)), read.ravel()
        kept = _without_repeats(x, read, deviations, when)
        arrays = {"points": x, "values": read, "noise_std": deviations, "times": when}
        for name, array in arrays.items():
            if array is not None:
                (array := array[kept]).flags.writeable = False
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return (
            f"<Observations: {len(self)} readings at {len(np.unique(self.points, axis=0))} points>"
        )

    def _times_up_to(self, end_time: float) -> np.ndarray:
        """Each reading's."""
        if self.times is None:
            return np.full(len(self), end_time)
        if self.times.max() > end_time * (1 + 1e-10):
            raise InputError(
                f"times of Observations must lie between 0 and end_time={end_time:g}, but one is "
                f"{self.times.max():g}"
            )
        return self.times.clip(max=end_time)

    def _matrix(self, mesh: Mesh) -> sp.csr_matrix:
        """From the vertex values to the readings. A sensor on a wall sees nothing inside."""
        points, rows = np.unique(self.points, axis=0, return_inverse=True)
        matrix = sensor_matrix(mesh, points, "the point of Observations")
        matrix.data[matrix.data < _ROUNDING] = 0.0
        matrix.eliminate_zeros()
        return matrix[rows.ravel()]

    def _name(self, reading: int) -> str:
        when = "" if self.times is None else f" and t = {self.times[reading]:g}"
        return f"{self.values[reading]:g} at {tuple(self.points[reading].tolist())}{when}"


def _without_repeats(
    points: np.ndarray, values: np.ndarray, deviations: np.ndarray, times: np.ndarray | None
) -> np.ndarray:
    """Which readings to keep. An exact one says no more for being repeated."""
    exact = np.flatnonzero(kept := deviations == 0)
    places = points if times is None else np.column_stack([points, times])
    _, first, same = np.unique(places[exact], axis=0, return_index=True, return_inverse=True)
    own, other = values[exact], values[exact[first[same.ravel()]]]
    if (differs := np.abs(own - other) > _ROUNDING * np.abs(own)).any():
        point = tuple(points[exact[k := differs.argmax()]].tolist())
        raise InputError(
            f"the readings {other[k]:g} and {own[k]:g} at the point {point} contradict each other, "
            "since their noise_std is 0. Give a positive one."
        )
    kept = ~kept
    kept[exact[first]] = True
    return kept
