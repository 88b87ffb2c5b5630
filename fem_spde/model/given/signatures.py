"""The parameters of a user's function, which tell whether it takes the time."""

import dis
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError

_TIME_NAMES = ("t", "time")


@dataclass(frozen=True)
class Signature:
    """The parameters of a function of x, or of x and t.

    Attributes:
        required: How many positional arguments it needs.
        time: A parameter that is named as a time, but need not or cannot be given by position.
        is_misleading: Whether the names suggest f(x, y), f(t) or f(t, x).
    """

    required: int
    time: inspect.Parameter | None = None
    is_misleading: bool = False

    @classmethod
    def of(cls, function: Callable[..., object]) -> "Signature":
        """The signature of a callable. One that cannot be inspected counts as f(x)."""
        if isinstance(function, np.ufunc):
            return cls(required=function.nin)
        try:
            parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters
        except (TypeError, ValueError):
            return cls(required=1)
        positional = [p for p in parameters.values() if p.kind < p.KEYWORD_ONLY]
        required = sum(p.default is p.empty and p.kind != p.VAR_POSITIONAL for p in positional)
        required = max(required, min(len(positional), 1))
        names = [parameter.name for parameter in positional[:required]]
        frozen = function.keywords if isinstance(function, partial) else {}
        times = [p for name, p in parameters.items() if name in _TIME_NAMES and name not in frozen]
        times = [p for p in times if p.name not in names and p.kind != p.POSITIONAL_ONLY]
        times = [p for p in times if p.default is p.empty or _may_use(function, p.name)]
        is_misleading = names == ["x", "y"] or any(name in _TIME_NAMES for name in names[:1])
        time = times[0] if times and required == 1 else None
        return cls(required=required, time=time, is_misleading=is_misleading)


def _may_use(function: object, parameter: str) -> bool:
    """Whether a function may read a parameter: False only if its bytecode never names it."""
    code = getattr(function, "__code__", None)
    if code is None or hasattr(function, "__wrapped__") or {"locals", "eval"} & {*code.co_names}:
        return True
    operands = (instruction.argval for instruction in dis.get_instructions(code))
    return any(parameter in (each if isinstance(each, tuple) else (each,)) for each in operands)


def require_arguments(name: str, function: Callable[..., object], *arguments: str) -> None:
    """Raise an error unless ``function`` can be called with these positional arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:
        return  # a compiled function that does not tell
    except TypeError:
        raise InputError(
            f"{name} must be a function of ({', '.join(arguments)}), not {function!r}"
        ) from None
