"""The times at which a user asks for the solution."""

import math

import numpy as np

from ..errors import InputError
from .clock import Clock

_ROUNDING = 1e-10  # of the latest time: what adding up many steps leaves
_SINGLE_PRECISION = 2.5e-7  # relative: two roundings, as in a product of float32 numbers
_OFF_STEP = 1e-6  # of a step: a time so close to a step time is meant to be that time


def _differ_by_single_precision(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    """Whether one of two times is a float32 number, and the other one is within its rounding."""
    with np.errstate(over="ignore"):
        one, other = (np.asarray(t, np.float32) == np.asarray(t, float) for t in (first, second))
    is_close = np.abs(first - second) <= _SINGLE_PRECISION * np.minimum(first, second)
    return (one | other) & is_close


def up_to(times: np.ndarray, end_time: float) -> np.ndarray:
    """The times, with ``end_time`` in place of those that only rounding has put beyond it."""
    is_end = (times <= end_time * (1 + _ROUNDING)) | _differ_by_single_precision(times, end_time)
    return np.where(is_end & (times > end_time), end_time, times)


def rising(
    times: object, end_time: float = math.inf, name: str = "times", clock: Clock | None = None
) -> np.ndarray:
    """A user's times as a float array, which must rise and lie between 0 and ``end_time``.

    Dates count from the start of the ``clock``.
    """
    kept = (clock := clock or Clock()).seconds(name, times).ravel()
    if not np.isfinite(kept).all():
        raise InputError(f"each of {name} must be a finite real number, not {times!r:.200}")
    kept = up_to(kept, end_time)
    if not len(kept) or (np.diff(kept) <= 0).any() or kept[0] < 0 or kept[-1] > end_time:
        bounds = "from 0 on" if end_time == math.inf else f"between 0 and end_time={end_time:g}"
        if clock.start is not None and end_time < math.inf:
            bounds = f"between {clock.describe(0.0)} and {clock.describe(end_time)}"
        raise InputError(f"{name} must rise, {bounds}, not {times!r:.200}")
    return kept


def round_to_steps(times: np.ndarray, steps: int | None, end_time: float) -> np.ndarray:
    """Round rising times to a level's step times, or raise an error if they are not such.

    On a level without steps, the times come back as they are.
    """
    if steps is None:
        return times
    dt = end_time / steps
    nearest = dt * np.rint(times / dt)
    is_off = (np.abs(times - nearest) > _OFF_STEP * dt) & ~_differ_by_single_precision(
        times, nearest
    )
    if is_off.any() or not np.diff(nearest).all():
        t = times[is_off.argmax()]
        raise InputError(
            f"times must be different step times of the level. Those next to {t:g} are "
            f"{dt * (t // dt):.12g} and {dt * (t // dt + 1):.12g}. A level without steps takes any "
            "time."
        )
    return nearest


def merged(times: np.ndarray) -> np.ndarray:
    """The distinct times in rising order. Of two that differ by rounding, the later one stays."""
    times = np.unique(times)
    return times[np.append(np.diff(times) > _ROUNDING * times[-1], True)]


def places(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index of each wanted time among some rising ones, or −1 if it is not among them."""
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    is_there = np.abs(times[nearest] - wanted) <= 10 * _ROUNDING * times[-1]
    is_there |= _differ_by_single_precision(times[nearest], wanted)
    return np.where(is_there, nearest, -1)
