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

from ..model.covariance import INITIAL, NOISE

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
        variances: For each covariance, the variance of a mode's coefficient in each step that it
            enters. The initial value enters the first alone.
    """

    lengths: np.ndarray
    variances: dict[str, np.ndarray]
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

    def enter(self, name: str, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Take a covariance's loads to those of a step."""
        return rows

    def _loads(
        self, name: str, modes: ModeLoads, weights: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        for chunk in self._chunks(weights, axis=1):
            yield from np.split(self.enter(name, modes.loads(np.hstack(chunk)), False), len(chunk))

    def respond(
        self, modes: Mapping[str, ModeLoads], weights: Mapping[str, Iterable[np.ndarray]]
    ) -> np.ndarray:
        """The final states, for an array of shape (modes, states) in each step that they enter."""
        sources = [self._loads(name, modes[name], weights[name]) for name in modes]
        x = self._implicit(0, np.sum([next(source) for source in sources], axis=0), False)
        for i in range(1, len(self.lengths)):
            load = sum(next(source, 0.0) for source in sources)
            x = self._implicit(i, self._explicit(i, x, False) + load, False)
        return x

    def sample(
        self, modes: Mapping[str, ModeLoads], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Random final states, scaled so that their outer products add up to the covariance."""

        def weights(name: str) -> Iterator[np.ndarray]:
            for variance in self.variances[name]:
                yield math.sqrt(variance / count) * random.choice(
                    [-1, 1], (len(modes[name]), count)
                )

        return self.respond(modes, {name: weights(name) for name in modes})

    def adjoints(self, probes: np.ndarray) -> Iterator[np.ndarray]:
        """From the last step to the first, the u with u · load = probe · (its final state)."""
        for i in reversed(range(len(self.lengths))):
            yield (u := self._implicit(i, probes, True))
            probes = self._explicit(i, u, True)

    def covariance_times(self, modes: Mapping[str, ModeLoads], probes: np.ndarray) -> np.ndarray:
        """Σ times each probe."""
        adjoints, seen = self.adjoints(probes), {name: list[np.ndarray]() for name in modes}
        for chunk in self._chunks(adjoints, axis=0):
            first = chunk[-1]
            if NOISE in modes:
                seen[NOISE] += np.hsplit(modes[NOISE].inner(np.vstack(chunk)), len(chunk))
        if INITIAL in modes:
            seen[INITIAL].append(modes[INITIAL].inner(self.enter(INITIAL, first, True)))
        weights = {name: map(np.multiply, self.variances[name], seen[name][::-1]) for name in modes}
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
