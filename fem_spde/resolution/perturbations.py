"""The two ways to ask what something unresolved does to a functional.

A perturbation is no correction. It has about the size and the place of what the level misses, so
the change that it makes in E φ tells whether that matters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..assembly.system import System

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True, eq=False)
class FieldPerturbation:
    """Something to add to the level's samples.

    Attributes:
        cause: The term and the place or time, as a warning names them.
        change: From samples of shape (n, vertices) and random numbers, what to add.
        has_no_sign: Whether it is added and subtracted, so that a linear φ feels nothing.
    """

    cause: str
    change: Change
    has_no_sign: bool = False

    @classmethod
    def shift(cls, cause: str, values: np.ndarray) -> "FieldPerturbation":
        """The same vertex values for each sample."""
        return cls(cause, lambda fields, random: values)

    @classmethod
    def detail(cls, cause: str, sizes: np.ndarray) -> "FieldPerturbation":
        """Structure finer than the mesh: values of a given size, with random signs."""

        def change(fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
            return np.copysign(sizes, random.random(fields.shape) - 0.5)

        return cls(cause, change, has_no_sign=True)


@dataclass(frozen=True, eq=False)
class DataPerturbation:
    """The level with other data, whose law is to be compared with the level's own.

    Attributes:
        system: Builds it, which is not worth while unless ``size`` is large enough.
        size: The relative change of the data.
        share: The part of the effect that the level really misses.
        moves_only_the_mean: Whether the two have the same covariance.
    """

    cause: str
    system: Callable[[], System]
    size: float
    share: float = 1.0
    moves_only_the_mean: bool = False


Perturbation = FieldPerturbation | DataPerturbation


def near(point: np.ndarray) -> str:
    """A place, for a warning."""
    return f"near x = ({', '.join(f'{value:.6g}' for value in point)})"
