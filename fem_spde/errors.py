"""The errors and warnings of the library, and the checks of plain numbers that raise them."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


class Error(Exception):
    """The base of all errors that fem_spde raises."""


class InputError(Error, ValueError):
    """An argument or a file is wrong. The message names it and the cause."""


class LimitError(Error):
    """The request would exceed ``fem_spde.limits``."""


class SolverError(Error):
    """An iteration did not converge, or a matrix could not be factorised."""


class StorageError(Error, OSError):
    """A file could not be written. What was there before is unchanged."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than it looks. The message says why."""


def warn(message: str) -> None:
    """Issue an ``AccuracyWarning`` that points at the caller's line, outside the library."""
    frame, depth = sys._getframe(), 1
    inner = ("fem_spde.", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inner):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


def unwrapped(value: Any) -> Any:
    """What a numpy scalar, an array of one entry or a dolfinx Constant holds, or else ``value``."""
    held = getattr(value, "value", value) if hasattr(value, "ufl_shape") else value
    has_one = getattr(held, "size", None) == 1 and hasattr(held, "item")
    return held.item() if has_one and not np.ma.is_masked(held) else value


def finite_number(name: str, value: Any) -> float:
    """Return ``value`` as a float, or raise an error that names the argument."""
    number = unwrapped(value)
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"{name} must be a finite real number, not {value!r:.200}")
    return float(number)


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` as a float above zero."""
    if (number := finite_number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {number!r}")
    return number


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``. A float such as 1e6 is accepted."""
    value = unwrapped(value)
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
