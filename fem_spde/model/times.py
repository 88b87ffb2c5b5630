"""The times at which a user asks for the solution."""

import math
from typing import Any

import numpy as np

from ..errors import InputError, finite_number

_SAME = 1e-10  # of the latest time: what adding up many steps leaves


def rising(times: Any, end_time: float = math.inf, name: str = "times") -> np.ndarray:
    """Some times in order, between the start and the end."""
    kept = np.array([finite_number(f"each of {name}", t) for t in np.ma.ravel(times).tolist()])
    if (
        not len(kept)
        or (np.diff(kept) <= 0).any()
        or kept[0] < 0
        or kept[-1] > end_time * (1 + 1e-12)
    ):
        bounds = "from 0 on" if end_time == math.inf else f"between 0 and end_time={end_time:g}"
        raise InputError(f"{name} must rise, {bounds}, not {times!r:.200}")
    return kept.clip(max=end_time)


def on_steps(times: np.ndarray, steps: int | None, end_time: float) -> np.ndarray:
    """Rising times as the step times of a level, if it has steps."""
    if steps is None:
        return times
    dt = end_time / steps
    nearest = dt * np.rint(times / dt)
    if (is_off := np.abs(times - nearest) > 1e-6 * dt).any() or not np.diff(nearest).all():
        t = times[is_off.argmax()]
        raise InputError(
            f"times must be different step times of the level. Those next to {t:g} are "
            f"{dt * (t // dt):.12g} and {dt * (t // dt + 1):.12g}. A level without steps takes any "
            "time."
        )
    return nearest


def merged(times: np.ndarray) -> np.ndarray:
    """The different ones in order. Two that differ by rounding are the same."""
    times = np.unique(times)
    return times[np.append(np.diff(times) > _SAME * times[-1], True)]


def places(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index of each wanted time among some rising ones, or −1 if it is not among them."""
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    is_there = np.abs(times[nearest] - wanted) <= 10 * _SAME * times[-1]
    return np.where(is_there, nearest, -1)
