"""Checks of what a user's function returns, and of how its call fails."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ...errors import InputError

# What numpy, scipy and math raise when they get another shape than they were written for.
_SHAPE_ERRORS = (TypeError, ValueError, IndexError, AttributeError, np.linalg.LinAlgError)
_AGREEMENT = 1e-6  # relative: a function may work in single precision

Result = TypeVar("Result")


class Mismatch(InputError):
    """A function does not take its arguments in the form that was tried."""


def guarded_call(function: Callable[..., Result], *arguments: object) -> Result:
    """``function(*arguments)``, with ``Mismatch`` for the errors that a wrong shape causes.

    Other errors pass through, since a user's function may raise them on purpose.
    """
    try:
        return function(*arguments)
    except Exception as error:
        is_from_a_library = type(error).__name__ in ("AxisError", "OverflowError", "UFLException")
        if type(error) in _SHAPE_ERRORS or is_from_a_library:
            raise Mismatch(f"raised {type(error).__name__}: {error}".rstrip(".")) from error
        raise


def _succeeds(function: Callable[..., object], *arguments: object) -> bool:
    """Whether a call ends without an error."""
    with suppress(Exception):
        function(*arguments)
        return True
    return False


def check_time(name: str, at: Callable[[float], object], t: float, others: Iterable[float]) -> None:
    """Raise an error that blames the time if ``at(t)`` fails, but works at one of ``others``."""
    try:
        at(t)
    except Mismatch as error:
        if error.__cause__ and any(_succeeds(at, other) for other in others):
            raise InputError(
                f"{name} works at other times, but at t = {t:g} it {error}. It must take every "
                "time from 0 to end_time, so a log must cover the whole run."
            ) from error.__cause__


def ignores_arguments(function: Callable[..., object], count: int) -> bool:
    """Whether a function makes no use of its ``count`` arguments.

    It is called with bare objects, on which any operation would fail.
    """
    return _succeeds(function, *(object() for _ in range(count)))


def broadcast_real(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
    """The result of the user's function ``name``, as a float array of the given shape.

    A wrong shape raises ``Mismatch``, whose message leaves the name to the caller. NaN and infinity
    pass.
    """
    # The scans in time make ten thousand calls, so the usual results take a short way.
    if isinstance(values, float):
        return np.full(shape, values)
    if type(values) is np.ndarray and values.shape == shape and values.dtype == float:
        return values
    if np.ma.is_masked(values):
        raise InputError(
            f"{name} gave masked values, where there are no data. Fill the gaps with what is "
            "meant there, as with values.filled(0)."
        )
    try:
        array = np.asarray(values)
    except ValueError:
        raise Mismatch("gave parts of different shapes") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} gave complex values. Return real numbers, such as the real part.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must give real numbers, not {values!r:.80}")
    while array.ndim > len(shape) and len(array) == 1:
        array = array[0]
    try:
        return np.broadcast_to(array.astype(float, copy=False), shape)
    except ValueError:
        raise Mismatch(f"gave the shape {array.shape} in place of {shape}") from None


def real_array(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
    """The result of the user's function ``name``, as finite floats of the given shape."""
    try:
        array = broadcast_real(name, values, shape)
    except Mismatch as error:
        raise InputError(f"{name} {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} gave NaN or infinity. Make it finite wherever it is evaluated.")
    return array


def stack_results(name: str, results: list[Any]) -> np.ndarray:
    """The results of many calls as one array, of shape (calls, numbers in each result)."""
    if any(isinstance(result, np.ma.MaskedArray) for result in results):
        results = [broadcast_real(name, result, np.shape(result)) for result in results]
    try:
        return np.array(results).reshape(len(results), -1)
    except ValueError:  # such as a number from one branch, and an array of one from another
        rows = [np.hstack(r if isinstance(r, tuple | list) else [r]).ravel() for r in results]
    if len({len(row) for row in rows}) > 1:
        raise Mismatch("gave results of different shapes")
    return np.array(rows)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays are equal to single precision, relative to the first's largest entry."""
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=0, atol=_AGREEMENT * size, equal_nan=True))
