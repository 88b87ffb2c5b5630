"""The course of a datum in time: a piecewise polynomial that shows when it changes, anywhere.

The datum is watched at a few hundred points, and a few random sums of its values there are
approximated in time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg.following import follow
from ..linalg.piecewise import Piecewise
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


def course_of(datum: Changing, end: float, effort: float, comm: Communicator) -> Piecewise:
    """The course of a datum up to the time ``end``. That of a series is exact."""
    _, name, field, pieces, known = datum
    if courses := known(end):
        return Piecewise.side_by_side([each.normalised() for each in courses])
    x = np.empty((3, 0)) if pieces is None else watched_points(field, pieces, end, WATCHED)
    count = np.size(field(x, end / 2))
    mixing = probe_stream(13).standard_normal((count, min(count, _SIGNALS)))

    def signal(times: np.ndarray) -> np.ndarray:
        values = np.empty((len(times), mixing.shape[1]))
        for row, t in zip(values, times.tolist(), strict=True):
            np.dot(field(x, t).ravel(), mixing, out=row)
        return values

    return follow(name, signal, end, effort, comm)
