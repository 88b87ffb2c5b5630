"""The course of a datum in time: a piecewise polynomial that shows when it changes, anywhere.

The datum is watched at a few hundred points, and a few random sums of its values there are
approximated in time.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..linalg.edges import Signal
from ..linalg.following import follow
from ..linalg.piecewise import FIT_TOLERANCE, Piecewise
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .pieces import Pieces
from .sampled import Field, scattered_points

#: The parts of the data that may change in time: b, c and Robin's coefficient; d; the walls' values
#: and fluxes; and g.
DRIFT, SOURCE, WALLS, SCALE = "drift", "source", "walls", "scale"
# The search for places that change takes a million values, about 0.1 s. WATCHED points are kept.
_HUNT_TIMES, _HUNT_POINTS, WATCHED = 128, 8192, 256
# A feature can hardly cancel in all the sums, and they tell apart so many series in one datum.
_SIGNALS = 8
# A related course is tried at so many even times, and at these places in each of its cells.
_TRIED_TIMES, _TRIED_PLACES = 257, np.array([1e-7, 0.38, 1 - 1e-7])


class Scans(dict[tuple[str | int, float], Piecewise]):
    """The course in time of each datum, by its name or its condition's id, and by the effort.

    One such dict serves all levels of a problem, whatever their end time.

    Args:
        related: The courses of the same model at other parameters, which may serve again.
    """

    def __init__(self, related: Iterable[Piecewise] = ()) -> None:
        self.related = list(related)


class Changing(NamedTuple):
    """A datum that changes in time.

    Attributes:
        key: Tells it from the problem's other data, and is the same on all levels.
        pieces: The cells or facets that it is on, or None if it depends on the time alone.
        known: Takes an end time to the courses that it combines, or to None if it must be watched.
    """

    key: str | int
    name: str
    field: Field
    pieces: Pieces | None
    known: Callable[[float], list[Piecewise] | None]


def with_products(
    left: list[Piecewise] | None, right: list[Piecewise] | None
) -> list[Piecewise] | None:
    """The courses that the product of two data combines, from those of each."""
    if left is None or right is None:
        return None
    return [*left, *right, *(a.times_each(b) for a in left for b in right)]


def watched_points(field: Field, pieces: Pieces, end_time: float, count: int) -> np.ndarray:
    """The points at which to watch a field in time, of shape (3, count).

    Up to half are those where a search among many points has found the largest changes between two
    times. The others are evenly distributed. If the pieces are points, there are just four.
    """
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


def spans(course: Piecewise, other: Piecewise) -> bool:
    """Whether another course's functions are constants plus combinations of a course's."""
    return _spans(course, lambda times: other(times[:, None])[:, 0], other.breaks)


def _spans(course: Piecewise, signal: Signal, breaks: np.ndarray) -> bool:
    """The same for a signal, which is tried between all ``breaks`` and at even times."""
    in_cells = breaks[:-1, None] + np.diff(breaks)[:, None] * _TRIED_PLACES
    even = (np.arange(_TRIED_TIMES) + 0.5) * course.end / _TRIED_TIMES
    for times in even[::16], np.append(even, in_cells):  # a few times refuse most courses
        basis = np.column_stack([np.ones(len(times)), course(times[:, None])[:, 0]])
        values = signal(times)
        misses = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        if np.abs(misses).max() > 10 * FIT_TOLERANCE * np.abs(values).max():
            return False
    return True


def course_of(
    datum: Changing, end: float, effort: float, comm: Communicator, related: Iterable[Piecewise]
) -> Piecewise:
    """The course of a datum up to the time ``end``. That of a series is exact.

    If one of some ``related`` courses spans the datum, that is taken.
    """
    _, name, field, pieces, known = datum
    if courses := known(end):
        return Piecewise.side_by_side([each.normalised() for each in courses])
    nowhere = np.empty((3, 0))
    if related := [course for course in related if course.end == end]:
        x = nowhere if pieces is None else scattered_points(pieces, WATCHED if pieces.dim else 4)
        signal = _signal(field, x, end)
        for course in related:
            if _spans(course, signal, course.breaks):
                return course
    x = nowhere if pieces is None else watched_points(field, pieces, end, WATCHED)
    return follow(name, _signal(field, x, end), end, effort, comm)


def _signal(field: Field, x: np.ndarray, end: float) -> Signal:
    """A few random sums of a field's values at the points x, as a function of the time."""
    count = np.size(field(x, end / 2))
    mixing = probe_stream(13).standard_normal((count, min(count, _SIGNALS)))

    def signal(times: np.ndarray) -> np.ndarray:
        values = np.empty((len(times), mixing.shape[1]))
        for row, t in zip(values, times.tolist(), strict=True):
            np.dot(field(x, t).ravel(), mixing, out=row)
        return values

    return signal
