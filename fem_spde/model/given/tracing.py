"""Points that trace what a function does with them, where its values alone would not tell.

They are only ever used to judge a function. No result is computed from them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]
_SUMS, _EXTREMES = (np.add, np.multiply), (np.maximum, np.minimum)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, np.ndarray) else value


def _with_tracing(function: Function, intercept: Function) -> Function:
    """``function``, with ``intercept(operation, arguments, options)`` making its numpy calls."""

    def traced(value: Any) -> Any:
        is_numeric = isinstance(value, np.ndarray | np.floating | float)
        return np.asarray(value).view(Traced) if is_numeric else value

    def run(operation: Function, arguments: Any, options: dict[str, Any]) -> Any:
        options = {name: _plain(value) for name, value in options.items()}
        return traced(intercept(operation, _plain(arguments), options))

    class Traced(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
            return run(getattr(ufunc, method), arguments, options)

        def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
            return run(function, arguments, options)

        def __getitem__(self, index: Any) -> Any:
            return traced(np.asarray(self)[index])

    return lambda *points: _plain(function(*map(traced, points)))


def noting_reductions(function: Function, ndim: int, seen: set[str]) -> Function:
    """``function``, which notes a "sum" or an "extreme" over coordinates and points alike."""

    def intercept(operation: Any, arguments: Any, options: dict[str, Any]) -> Any:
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
    """``function``, whose np.isclose has default tolerances of at most a share of the domain."""

    def intercept(operation: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if operation in (np.isclose, np.allclose):
            given = dict(zip(("a", "b", "rtol", "atol"), arguments, strict=False)) | options
            a, b, bound = given["a"], given["b"], share * np.ptp(given["a"] - given["b"])
            bound = bound or share * extent  # a single point
            largest = np.abs(b).max()
            rtol = given.get("rtol", 1e-5 if 1e-5 * largest < bound else bound / largest)
            return operation(a, b, rtol, given.get("atol", min(1e-8, bound)))
        return operation(*arguments, **options)

    return _with_tracing(function, intercept)
