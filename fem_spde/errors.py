"""The errors and warnings of the library, and the checks of plain numbers that raise them."""

import math
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np


class Error(Exception):
    """The base of all errors that fem_spde raises."""


class InputError(Error, ValueError):
    """An argument or a file is wrong. The message names it and the cause."""


class NoStationaryLaw(InputError):
    """The discrete problem has a mode that does not decay."""


class MeshTooCoarse(NoStationaryLaw):
    """A mode does not decay, which may be the fault of a mesh too coarse for a flow."""


class LimitError(Error):
    """The request would exceed ``fem_spde.limits``."""


class OutOfMemory(LimitError, MemoryError):
    """The system has refused memory, although the estimates had said that the work would fit."""

    @classmethod
    def in_place_of(cls, error: MemoryError) -> "OutOfMemory":
        """The error to raise for a ``MemoryError``. The arrays of the failed work are freed."""
        traceback.clear_frames(error.__traceback__)
        detail = f" ({error})" if str(error) else ""
        return cls(
            f"the memory ran out{detail}. Use a coarser mesh or a larger tol, or give the job "
            "more memory."
        )


class SolverError(Error):
    """An iteration did not converge, or a matrix could not be factorised."""


class StorageError(Error, OSError):
    """A file could not be written. What was there before is unchanged."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than it looks. The message says why."""


def warn(message: str) -> None:
    """Issue an ``AccuracyWarning`` that points at the caller's line, outside the library."""
    frame, depth = sys._getframe(), 1
    skipped = ("fem_spde.", "contextlib", "functools", "dataclasses")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(skipped):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Prefix the message of any ``InputError`` or ``PermissionError`` with its ``source``."""
    try:
        yield
    except (InputError, PermissionError) as error:
        raise InputError(f"{source}: {error}") from None


def _is_date_or_duration(value: object) -> bool:
    """Whether a value is a date or a duration, of Python or of numpy.

    numpy's would otherwise pass for numbers: a ``timedelta64`` counts as an integer, and the
    ``item()`` of either kind is an integer if its unit is nanoseconds.
    """
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("m", "M") or isinstance(value, date | timedelta)


def _refuse_dates(name: str, value: object) -> None:
    if _is_date_or_duration(value):
        raise InputError(
            f"{name} must be given in plain numbers, not as dates or durations: {value!r:.200}"
        )


def unwrapped(value: object) -> Any:
    """The Python scalar in a numpy scalar, an array of one entry or a dolfinx Constant.

    Any other value comes back unchanged, and so do dates, durations and masked entries.
    """
    if _is_date_or_duration(value):
        return value
    held: Any = getattr(value, "value", value) if hasattr(value, "ufl_shape") else value
    has_one_entry = getattr(held, "size", None) == 1 and hasattr(held, "item")
    return held.item() if has_one_entry and not np.ma.is_masked(held) else value


def finite_number(name: str, value: object, others: str = "") -> float:
    """Return ``value`` as a float, or raise an ``InputError`` that names the argument.

    ``others`` lists what else the argument may be. The message appends it to "must be a finite
    real number", so it reads like " or a function".
    """
    number = unwrapped(value)
    _refuse_dates(name, number)
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"{name} must be a finite real number{others}, not {value!r:.200}")
    return float(number)


def positive_number(name: str, value: object, others: str = "") -> float:
    """Return ``value`` as a float above zero. ``others`` is as for ``finite_number``."""
    if (number := finite_number(name, value, others)) <= 0:
        raise InputError(f"{name} must be positive, not {number!r}")
    return number


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``. A float such as 1e6 is accepted."""
    number = unwrapped(value)
    _refuse_dates(name, number)
    is_whole = isinstance(number, Integral) or (isinstance(number, float) and number.is_integer())
    if isinstance(number, bool) or not is_whole or int(number) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {number!r}")
    return int(number)


def table_numbers(name: str, given: object) -> np.ndarray:
    """A new float array of a column or a table, with NaN for each entry that is missing.

    The entries may be Python objects, as in a table that also has text. Masked entries, None and
    pandas' NA are missing.
    """
    _refuse_dates(name, given)
    refusal = f"{name} must be an array of real numbers with rows of one length"
    try:
        array = np.ma.asarray(unwrapped(given))
    except ValueError:
        raise InputError(f"{refusal}, not {given!r:.200}") from None
    _refuse_dates(name, array.data)
    if array.dtype.kind in "iuf":
        return np.array(np.ma.filled(array.astype(float), np.nan))
    numbers = np.full(array.shape, np.nan)
    for index, entry in np.ndenumerate(np.asarray(array.data)):
        is_missing = entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"
        if not (is_missing or (array.mask.ndim and array.mask[index])):
            if array.ndim == 2 and array.shape[1] > 1 and _is_date_or_duration(entry):
                raise InputError(
                    f"{refusal}, but its column {index[1]} holds dates or durations. Leave that "
                    "column out, and give it as the times."
                )
            _refuse_dates(name, entry)
            if isinstance(entry, bool) or not isinstance(entry, Real | Decimal):
                raise InputError(f"{refusal}, but it holds {entry!r:.200}")
            numbers[index] = entry
    return numbers


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``, or raise an ``InputError`` that lists them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
