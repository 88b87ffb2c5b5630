"""The forms in which a function may take points, each turned into the one that we use.

A function takes one set of points, or two if it is a kernel. Ours have the shape (3, n), and the
values get the shape (components, n) or (components, n, m).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .values import Mismatch, called, ignores_arguments, numbers, stacked

Sets = Sequence[np.ndarray]


@dataclass(frozen=True)
class Call:
    """A user's function at one time."""

    name: str
    function: Callable[..., Any]
    is_vector: bool


class Collapsed(Mismatch):
    """A function has made one value of many points."""


def _shape(sets: Sets) -> tuple[int, ...]:
    return tuple(points.shape[1] for points in sets)


def _components(call: Call, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From a row for each point or pair."""
    if values.shape[1] > (9 if call.is_vector else 1):
        raise Mismatch(f"gave {values.shape[1]} numbers for one point")
    return numbers(call.name, values.T, values.T.shape).reshape(-1, *shape)


class Reading(ABC):
    """One form. A function gets copies, since it may change its arguments."""

    @abstractmethod
    def __call__(self, call: Call, sets: Sets) -> np.ndarray:
        """The values. Raises ``Mismatch`` if the function does not take this form."""


@dataclass(frozen=True)
class Columns(Reading):
    """The shape (width, n), as in dolfinx. A kernel gets (width, n, 1) and (width, 1, m).

    Attributes:
        may_collapse: Whether one value for all points passes even if the function has used them.
    """

    width: int
    may_collapse: bool = False

    def __call__(self, call: Call, sets: Sets) -> np.ndarray:
        shape, (x, *others) = _shape(sets), (points[: self.width].copy() for points in sets)
        arguments = (x[:, :, None], others[0][:, None]) if others else (x,)
        parts = [result := called(call.function, *arguments)]
        if call.is_vector and (isinstance(result, tuple | list) or np.ndim(result)):
            # A vector is asked for at over three points, so a short axis lists its components.
            if len(result) != shape[0]:
                parts = list(result)
            elif np.ndim(result) == 2 and np.shape(result)[1] <= 3:
                parts = list(np.transpose(result))
        values = [numbers(call.name, part, shape) for part in parts]
        is_one = not self.may_collapse and all(
            isinstance(part, float) or np.size(part) == 1 for part in parts
        )
        if is_one and math.prod(shape) > 1 and not ignores_arguments(call.function, len(sets)):
            raise Collapsed("gave one value for all points")
        return values[0][None] if len(values) == 1 else np.array(values)

    def __str__(self) -> str:
        return f"points of shape ({self.width}, n)"


@dataclass(frozen=True, eq=False)
class Anchored(Reading):
    """Columns with the domain's outermost vertices added, so that x[0].max() is the domain's."""

    anchors: np.ndarray

    def __call__(self, call: Call, sets: Sets) -> np.ndarray:
        values = Columns(3, True)(call, [np.hstack([points, self.anchors]) for points in sets])
        return values[(slice(None), *map(slice, _shape(sets)))]


@dataclass(frozen=True)
class Rows(Reading):
    """The shape (n, width), as in scipy. With ``paired``, a kernel gets a row for each pair."""

    width: int
    paired: bool = False

    def __call__(self, call: Call, sets: Sets) -> np.ndarray:
        shape = expected = _shape(sets)
        rows = [points[: self.width].T.copy() for points in sets]
        if self.paired:
            rows = [r[i.ravel()] for r, i in zip(rows, np.indices(shape), strict=True)]
            expected = (math.prod(shape),)
        result = called(call.function, *rows)
        if call.is_vector and isinstance(result, tuple):
            result = np.transpose([numbers(call.name, part, expected) for part in result])
        values = numbers(call.name, result, called(np.shape, result))
        if values.shape[: len(expected)] != expected:
            raise Mismatch(f"gave the shape {values.shape} in place of {expected}")
        return _components(call, values.reshape(math.prod(shape), -1), shape)

    def __str__(self) -> str:
        return f"points of shape (n, {self.width})"


@dataclass(frozen=True)
class OneByOne(Reading):
    """One point at a time, with ``ndim`` axes: a number, a vector, or a batch of one."""

    width: int
    ndim: int

    def __call__(self, call: Call, sets: Sets) -> np.ndarray:
        form = (self.width, 1, 1)[: self.ndim]
        points = [x[: self.width].T.reshape(-1, *form).copy() for x in sets]

        def results() -> list[Any]:
            if len(points) == 1:
                return list(map(call.function, points[0]))
            return [call.function(x.copy(), y.copy()) for x, y in product(*points)]

        return _components(call, stacked(call.name, called(results)), _shape(sets))

    def __str__(self) -> str:
        return f"one point of shape {(self.width, 1, 1)[: self.ndim]}"
