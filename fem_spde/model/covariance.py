"""The sources of randomness in an equation, and their covariances in space.

The kinds of covariance live in ``noise/``. Sources are independent of each other, so the
covariances that they cause add up, and the schemes need only one sum for each timing.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..geometry.mesh import Mesh

T = TypeVar("T")


class Timing(Enum):
    """How a source behaves in time."""

    #: It is white in time, and scaled by g(t).
    WHITE = auto()
    #: It acts once, at t = 0.
    START = auto()


class Place(Enum):
    """Where a source's field f acts, and so which loads it has."""

    #: ∫ f Φ_i over the domain, as for a source of heat.
    VOLUME = auto()
    #: ∫ m f Φ_i with the capacity m, as for a value of X.
    STATE = auto()


class Source(NamedTuple):
    """One random input of a problem. It is the same key on all levels and on all ranks."""

    name: str
    timing: Timing
    place: Place


def by_timing(parts: Mapping[Source, T]) -> dict[Timing, list[T]]:
    """Something of each source, in a list for each timing that occurs."""
    lists: dict[Timing, list[T]] = {}
    for source, part in parts.items():
        lists.setdefault(source.timing, []).append(part)
    return lists


def summed_by_timing(covariances: Mapping[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing, the covariance of all its sources' loads together."""
    return {timing: sum(rest, first) for timing, (first, *rest) in by_timing(covariances).items()}


def stacked_by_timing(blocks: Mapping[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing, the rows of all its sources' modes, one source after the other."""
    return {timing: np.vstack(rows) for timing, rows in by_timing(blocks).items()}


class Covariance(ABC):
    """The covariance in space of a source: what a user gives as noise or initial_covariance."""

    #: Whether a few modes can stand for it, as a low-rank law needs.
    _has_modes = True

    @abstractmethod
    def _on(self, mesh: Mesh) -> Any:
        """The ``Noise`` that represents it, with its functions ready for this mesh."""
