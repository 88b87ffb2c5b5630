"""The scheme on a few long steps, which shows cheaply what becomes of a load by the end time.

The steps shrink towards the end time, since fine detail survives only from the latest ones.
Vectors are the rows of an array, as in a block.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np

from ..model.covariance import Source, Timing

# Loads are formed for this many steps at once, since reading the modes costs more than using them.
_CHUNK = 12


class ModeLoads(Protocol):
    """The loads of some modes."""

    def __len__(self) -> int: ...

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """The loads of the combinations that are given as columns."""

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of each mode's loads with each of some vectors."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Loads that are at hand. ``total`` sums over the ranks if they are a block."""

    rows: np.ndarray
    total: Callable[[np.ndarray], np.ndarray] = np.asarray

    def __len__(self) -> int:
        return len(self.rows)

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        return combinations.T @ self.rows

    def inner(self, block: np.ndarray) -> np.ndarray:
        return self.total(self.rows @ block.T)


class Stepper(ABC):
    """The steps and their adjoints, in the coordinates of a subclass.

    Attributes:
        variances: For each timing, the variance of a mode's coefficient in each step that it
            enters. The initial value enters the first alone.
    """

    lengths: np.ndarray
    variances: dict[Timing, np.ndarray]
    #: The most vectors in the loads of several steps.
    most = sys.maxsize

    def _chunks(self, steps: Iterable[np.ndarray], axis: int) -> Iterator[list[np.ndarray]]:
        steps = iter(steps)
        for first in steps:
            count = min(_CHUNK, max(self.most // max(first.shape[axis], 1), 1))
            yield [first, *islice(steps, count - 1)]

    @abstractmethod
    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with the matrix on the left of step i."""

    @abstractmethod
    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply by the matrix on the right of step i."""

    def enter(self, timing: Timing, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """The loads of a step, from those of a source with this timing."""
        return rows

    def _loads(
        self, source: Source, modes: ModeLoads, weights: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        for chunk in self._chunks(weights, axis=1):
            yield from np.split(
                self.enter(source.timing, modes.loads(np.hstack(chunk)), False), len(chunk)
            )

    def respond(
        self, modes: Mapping[Source, ModeLoads], weights: Mapping[Source, Iterable[np.ndarray]]
    ) -> np.ndarray:
        """The final states, for an array of shape (modes, states) in each step that they enter."""
        loads = [self._loads(source, modes[source], weights[source]) for source in modes]
        x = self._implicit(0, np.sum([next(each) for each in loads], axis=0), False)
        for i in range(1, len(self.lengths)):
            load = sum(next(each, 0.0) for each in loads)
            x = self._implicit(i, self._explicit(i, x, False) + load, False)
        return x

    def sample(
        self, modes: Mapping[Source, ModeLoads], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Random final states, scaled so that their outer products add up to the covariance."""

        def weights(source: Source) -> Iterator[np.ndarray]:
            for variance in self.variances[source.timing]:
                yield math.sqrt(variance / count) * random.choice(
                    [-1, 1], (len(modes[source]), count)
                )

        return self.respond(modes, {source: weights(source) for source in modes})

    def adjoints(self, probes: np.ndarray) -> Iterator[np.ndarray]:
        """From the last step to the first, the u with u · load = probe · (its final state)."""
        for i in reversed(range(len(self.lengths))):
            yield (u := self._implicit(i, probes, True))
            probes = self._explicit(i, u, True)

    def covariance_times(self, modes: Mapping[Source, ModeLoads], probes: np.ndarray) -> np.ndarray:
        """Σ times each probe."""
        adjoints, seen = self.adjoints(probes), {source: list[np.ndarray]() for source in modes}
        for chunk in self._chunks(adjoints, axis=0):
            first = chunk[-1]
            for source in (each for each in modes if each.timing is Timing.WHITE):
                seen[source] += np.hsplit(modes[source].inner(np.vstack(chunk)), len(chunk))
        for source in (each for each in modes if each.timing is Timing.START):
            seen[source].append(modes[source].inner(self.enter(Timing.START, first, True)))
        weights = {
            source: map(np.multiply, self.variances[source.timing], seen[source][::-1])
            for source in modes
        }
        return self.respond(modes, weights)


class Surrogate(Stepper):
    """The steps on the whole space, for blocks.

    Attributes:
        needed: How many of the longest steps there are.
        is_exact: Whether more steps would change nothing.
    """

    needed: float
    is_exact: bool

    @abstractmethod
    def reduced(self, dynamics: Any) -> Stepper:
        """The same steps in the coordinates of the scheme's projection."""
