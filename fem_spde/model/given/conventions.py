"""Calling conventions: the shapes in which a user's function may expect its points.

A function takes one set of points, or two if it is a kernel. In the library each set has the shape
(3, n). A convention reshapes the sets for the call, and returns the values in the shape
(components, n), or (components, n, m) for a kernel.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .values import Mismatch, broadcast_real, guarded_call, ignores_arguments, stack_results

PointSets = Sequence[np.ndarray]
_MOST_COMPONENTS = 9  # the entries of a tensor in 3D


@dataclass(frozen=True)
class Call:
    """A user's function with its time fixed, so that it takes only points."""

    name: str
    function: Callable[..., Any]
    is_vector: bool


class Collapsed(Mismatch):
    """A function has returned a single value for many points, although it uses them."""


def _shape(sets: PointSets) -> tuple[int, ...]:
    return tuple(points.shape[1] for points in sets)


def _components(call: Call, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reshape values with a row for each point, or pair of points, to (components, *shape)."""
    if values.shape[1] > (_MOST_COMPONENTS if call.is_vector else 1):
        raise Mismatch(f"gave {values.shape[1]} numbers for one point")
    return broadcast_real(call.name, values.T, values.T.shape).reshape(-1, *shape)


class Convention(ABC):
    """One way to pass points. A function gets copies, since it may change its arguments."""

    @abstractmethod
    def __call__(self, call: Call, sets: PointSets) -> np.ndarray:
        """The values, of shape (components, n) or (components, n, m).

        Raises ``Mismatch`` if the function does not follow this convention.
        """


@dataclass(frozen=True)
class Columns(Convention):
    """The shape (width, n), as in dolfinx. A kernel gets (width, n, 1) and (width, 1, m).

    Attributes:
        may_collapse: Whether one value for all points passes even if the function has used them.
    """

    width: int
    may_collapse: bool = False

    def __call__(self, call: Call, sets: PointSets) -> np.ndarray:
        shape = _shape(sets)
        x, *others = (points[: self.width].copy() for points in sets)
        arguments = (x[:, :, None], others[0][:, None]) if others else (x,)
        result = guarded_call(call.function, *arguments)
        parts = [result]
        if call.is_vector and (isinstance(result, tuple | list) or np.ndim(result)):
            # A vector is asked for at over three points, so a short axis lists its components.
            if len(result) != shape[0]:
                parts = list(result)
            elif np.ndim(result) == 2 and np.shape(result)[1] <= 3:
                parts = list(np.transpose(result))
        values = [broadcast_real(call.name, part, shape) for part in parts]
        is_one_value = not self.may_collapse and all(
            isinstance(part, float) or np.size(part) == 1 for part in parts
        )
        if (
            is_one_value
            and math.prod(shape) > 1
            and not ignores_arguments(call.function, len(sets))
        ):
            raise Collapsed("gave one value for all points")
        return values[0][None] if len(values) == 1 else np.array(values)

    def __str__(self) -> str:
        return f"points of shape ({self.width}, n)"


@dataclass(frozen=True, eq=False)
class Anchored(Convention):
    """Columns with the domain's outermost vertices added, so that x[0].max() is the domain's."""

    anchors: np.ndarray

    def __call__(self, call: Call, sets: PointSets) -> np.ndarray:
        values = Columns(3, may_collapse=True)(
            call, [np.hstack([points, self.anchors]) for points in sets]
        )
        return values[(slice(None), *map(slice, _shape(sets)))]


@dataclass(frozen=True)
class Rows(Convention):
    """The shape (n, width), as in scipy. With ``paired``, a kernel gets a row for each pair."""

    width: int
    paired: bool = False

    def __call__(self, call: Call, sets: PointSets) -> np.ndarray:
        shape = expected = _shape(sets)
        rows = [points[: self.width].T.copy() for points in sets]
        if self.paired:
            rows = [r[i.ravel()] for r, i in zip(rows, np.indices(shape), strict=True)]
            expected = (math.prod(shape),)
        result = guarded_call(call.function, *rows)
        if call.is_vector and isinstance(result, tuple):
            result = np.transpose([broadcast_real(call.name, part, expected) for part in result])
        values = broadcast_real(call.name, result, guarded_call(np.shape, result))
        if values.shape[: len(expected)] != expected:
            raise Mismatch(f"gave the shape {values.shape} in place of {expected}")
        return _components(call, values.reshape(math.prod(shape), -1), shape)

    def __str__(self) -> str:
        return f"points of shape (n, {self.width})"


@dataclass(frozen=True)
class OneByOne(Convention):
    """A call for each point, which has ``ndim`` axes: a number, a vector, or a batch of one."""

    width: int
    ndim: int

    def __call__(self, call: Call, sets: PointSets) -> np.ndarray:
        form = (self.width, 1, 1)[: self.ndim]
        points = [x[: self.width].T.reshape(-1, *form).copy() for x in sets]

        def results() -> list[object]:
            if len(points) == 1:
                return list(map(call.function, points[0]))
            return [call.function(x.copy(), y.copy()) for x, y in product(*points)]

        return _components(call, stack_results(call.name, guarded_call(results)), _shape(sets))

    def __str__(self) -> str:
        return f"one point of shape {(self.width, 1, 1)[: self.ndim]}"
