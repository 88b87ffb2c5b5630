"""Checks that a function of one number is meant as a profile in x, and not as one in time.

In 1D a function of one number is a profile. But ``interp1d(seconds, values)`` is such a function
too, and would silently be read at the first few seconds of its log.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...errors import InputError, warn
from ...geometry.mesh import Mesh

_ADVICE = "For a function of time give lambda x, t: f(t), and for a profile lambda x: f(x[0])."
_TRIALS = 64  # values across the domain, and over the time
# A profile takes in the domain more than this share of the range that it has over the time.
_FLAT = 0.02
_SAME_RANGE = 0.05  # a table that is within this share of the run's length was made for it
_TURNS = 3  # with so many maxima and minima beyond the domain, it is no simple formula of x


def _knots(function: object) -> np.ndarray | None:
    """The abscissae of one of scipy's interpolators of one variable, or of a partial np.interp."""
    if isinstance(function, partial) and function.func is np.interp:
        return np.asarray(function.keywords.get("xp", ()), float)
    if not any(kind.__module__.startswith("scipy.interpolate") for kind in type(function).__mro__):
        return None
    knots = function.get_knots() if hasattr(function, "get_knots") else None
    knots = getattr(function, "x", getattr(function, "t", knots))
    return knots if isinstance(knots, np.ndarray) and knots.ndim == 1 else None


def _misfit(knots: np.ndarray, start: float, stop: float) -> float:
    """By what factor, as a logarithm, a table is longer or shorter than a range."""
    return abs(math.log(np.ptp(np.append(knots, [start, stop])) / min(np.ptp(knots), stop - start)))


def _varies_only_over_time(f: Callable[..., float], mesh: Mesh, end_time: float) -> bool:
    """Whether f is nearly constant across the domain, and goes up and down over the time."""
    # One point in each of equal intervals, at irregular offsets, so that no period is missed.
    shares = (np.arange(_TRIALS) + (np.arange(_TRIALS) * 5**0.5) % 1) / _TRIALS
    places = mesh.points.min() + np.ptp(mesh.points) * shares
    with suppress(Exception), np.errstate(all="ignore"):  # a profile need not be defined there
        across, over = (np.array([float(f(s)) for s in x]) for x in (places, end_time * shares))
        slopes = np.sign(np.diff(over))
        turns = np.count_nonzero(np.diff(slopes[slopes != 0]))
        is_switched = np.count_nonzero(slopes) and not np.ptp(across)
        return bool(np.ptp(across) < _FLAT * np.ptp(over) and (turns >= _TURNS or is_switched))
    return False


def check_is_profile(
    name: str, f: Callable[..., float], mesh: Mesh, end_time: float, is_on_wall: bool
) -> None:
    """Refuse a table that can only be meant in time, and warn of a function that may be.

    ``f`` takes one argument, and stands for a datum that may also depend on time.
    """
    low, high = mesh.points.min(), mesh.points.max()
    knots = _knots(f)
    suspicion = None
    if knots is not None and mesh.dim > 1:
        raise InputError(f"{name} is a table of one variable, on a {mesh.dim}D mesh. {_ADVICE}")
    if knots is not None and len(knots) > _TURNS + 1:
        misfit_in_space, misfit_in_time = _misfit(knots, low, high), _misfit(knots, 0.0, end_time)
        suits = f"its table from {knots.min():g} to {knots.max():g} suits end_time={end_time:g}"
        # A profile's table may well reach beyond the domain, but it has knots inside it.
        if misfit_in_time < misfit_in_space and not ((low < knots) & (knots < high)).any():
            raise InputError(
                f"{name} would be read as a profile on {low:g} ≤ x ≤ {high:g}, but {suits}. "
                + _ADVICE
            )
        if misfit_in_time < _SAME_RANGE and (misfit_in_time < misfit_in_space or is_on_wall):
            suspicion = suits
    if mesh.dim == 1 and end_time < math.inf and _varies_only_over_time(f, mesh, end_time):
        suspicion = f"it hardly changes there, and much between 0 and end_time={end_time:g}"
    if suspicion:
        warn(f"{name} is read as a profile on {low:g} ≤ x ≤ {high:g}, but {suspicion}. {_ADVICE}")
