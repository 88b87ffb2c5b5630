"""Arrays that intercept the numpy calls which a user's function makes with its points.

They show what the function's values alone would not: a sum over all points, or the tolerances of
np.isclose. They serve only to check a function, and no result is computed from them.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Function = Callable[..., Any]
_SUMS = np.add, np.multiply
_EXTREMES = np.maximum, np.minimum
_ISCLOSE_RTOL, _ISCLOSE_ATOL = 1e-5, 1e-8  # numpy's defaults


def _plain(value: Any) -> Any:
    """The value with ordinary arrays in place of traced ones, also inside tuples and lists."""
    if isinstance(value, tuple | list):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, np.ndarray) else value


def _with_tracing(function: Function, intercept: Function) -> Function:
    """``function``, with ``intercept(operation, arguments, options)`` making its numpy calls."""

    def traced(value: object) -> object:
        is_numeric = isinstance(value, np.ndarray | np.floating | float)
        return np.asarray(value).view(Traced) if is_numeric else value

    def run(operation: Function, arguments: Iterable, options: Mapping) -> object:
        options = {name: _plain(value) for name, value in options.items()}
        return traced(intercept(operation, _plain(arguments), options))

    class Traced(np.ndarray):
        def __array_ufunc__(
            self, ufunc: np.ufunc, method: str, *arguments: object, **options: object
        ) -> object:
            return run(getattr(ufunc, method), arguments, options)

        def __array_function__(
            self, function: Function, _: object, arguments: Iterable, options: Mapping
        ) -> object:
            return run(function, arguments, options)

        def __getitem__(self, index: Any) -> Any:
            return traced(np.asarray(self)[index])

    return lambda *points: _plain(function(*map(traced, points)))


def noting_reductions(function: Function, ndim: int, seen: set[str]) -> Function:
    """Wrap ``function`` so that it adds "sum" or "extreme" to ``seen`` if it makes one.

    Only a reduction without an axis counts, of an array that has the points' ``ndim`` axes and at
    most three rows. Such a reduction runs over the coordinates and the points alike.
    """

    def intercept(operation: Function, arguments: tuple, options: dict) -> object:
        ufunc = getattr(operation, "__self__", None) if operation.__name__ == "reduce" else None
        is_norm = operation is np.linalg.norm
        is_sum = is_norm or ufunc in _SUMS or operation in (np.sum, np.prod, np.mean)
        if is_sum or ufunc in _EXTREMES or operation in (np.max, np.min, np.amax, np.amin):
            axis = [*arguments[1 + is_norm :], options.get("axis")][0]
            if axis is None and np.ndim(arguments[0]) == ndim and len(arguments[0]) <= 3:
                seen.add("sum" if is_sum else "extreme")
        return operation(*arguments, **options)

    return _with_tracing(function, intercept)


def with_strict_isclose(function: Function, share: float, extent: float) -> Function:
    """Wrap ``function`` so that the default tolerances of its np.isclose suit the domain.

    They become at most ``share`` times the range of the differences that are compared. If those are
    all equal, the domain's ``extent`` stands for their range.
    """

    def intercept(operation: Function, arguments: tuple, options: dict) -> object:
        if operation in (np.isclose, np.allclose):
            given = dict(zip(("a", "b", "rtol", "atol"), arguments, strict=False)) | options
            a, b = given["a"], given["b"]
            bound = share * np.ptp(a - b) or share * extent
            largest = np.abs(b).max()
            rtol = _ISCLOSE_RTOL if _ISCLOSE_RTOL * largest < bound else bound / largest
            atol = min(_ISCLOSE_ATOL, bound)
            return operation(a, b, given.get("rtol", rtol), given.get("atol", atol))
        return operation(*arguments, **options)

    return _with_tracing(function, intercept)
