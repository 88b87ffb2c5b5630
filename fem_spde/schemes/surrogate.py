"""A scheme's surrogate: a few long steps that show cheaply what becomes of a load by the end time.

Step i is L_i x ← E_i x + load_i, with an implicit matrix L_i and an explicit matrix E_i. The steps
shrink towards the end time, since fine detail survives only from the latest ones. The low-rank
method runs random loads through them to estimate its error.

Vectors are the rows of an array.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..model.covariance import Source, Timing

# Loads are formed for this many steps at once, since reading the modes costs more than using them.
_CHUNK = 12
#: The fewest long steps, the ratio between two lengths, and the steps of each shorter length. Each
#: length costs a factorisation. With these, no step is over 2.5 times as long as all after it, and
#: a mode's stationary variance is right to within 40%.
FEWEST_STEPS, RATIO, REPEATS = 5, 10, 3
#: Takes a step's number, some rows, and whether to transpose, to the rows under the step's matrix.
StepMap = Callable[[int, np.ndarray, bool], np.ndarray]


class ModeLoads(Protocol):
    """The load vectors of some modes, which need not be stored as one array."""

    def __len__(self) -> int: ...

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """A row of loads for each column of ``combinations``, which has a row for each mode."""

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of the modes' loads with a block, of shape (modes, vectors)."""


@dataclass(frozen=True, eq=False)
class Rows:
    """``ModeLoads`` that are stored as ``rows``. For a block, ``total`` sums over the ranks."""

    rows: np.ndarray
    total: Callable[[np.ndarray], np.ndarray] = np.asarray

    def __len__(self) -> int:
        return len(self.rows)

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        return combinations.T @ self.rows

    def inner(self, block: np.ndarray) -> np.ndarray:
        return self.total(self.rows @ block.T)


class StepMemory(NamedTuple):
    """The coefficients of a mode with a memory in the steps, as an autoregressive sequence.

    Attributes:
        deviations: The deviation in each step.
        correlations: The correlation of each step's coefficient with that of the step before.
    """

    deviations: np.ndarray
    correlations: np.ndarray

    def sequence(self, normals: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The coefficients, from independent numbers of variance one for each step."""
        state: Any = 0.0
        for deviation, rho, new in zip(self.deviations, self.correlations, normals, strict=False):
            state = rho * state + math.sqrt(max(1 - rho**2, 0.0)) * new
            yield deviation * state

    def covariance_times(self, arrays: list[np.ndarray]) -> np.ndarray:
        """The covariance matrix of the steps' coefficients, times an array for each step."""
        deviations, rho = self.deviations[:, None, None], self.correlations
        own = deviations * np.array(arrays)
        earlier, later = own.copy(), own.copy()
        for i in range(1, len(own)):
            earlier[i] += rho[i] * earlier[i - 1]
            later[-i - 1] += rho[-i] * later[-i]
        return deviations * (earlier + later - own)


class Stepper(ABC):
    """The long steps and their adjoints, in the coordinates of a subclass.

    Attributes:
        lengths: The length of each step, in a unit that the subclass chooses.
        variances: For each timing, the variance of a mode's coefficient in each step that it
            enters. The initial value enters only the first.
        memories: The coefficients of each source that has a memory.
        most_vectors: The most vectors that the loads of several steps may have together.
    """

    lengths: np.ndarray
    variances: dict[Timing, np.ndarray]
    memories: Mapping[Source, StepMemory] = {}
    most_vectors = sys.maxsize

    def _chunks(self, steps: Iterable[np.ndarray], axis: int) -> Iterator[list[np.ndarray]]:
        """Group the arrays of consecutive steps, whose vectors lie along ``axis``."""
        steps = iter(steps)
        for first in steps:
            count = min(_CHUNK, max(self.most_vectors // max(first.shape[axis], 1), 1))
            yield [first, *islice(steps, count - 1)]

    @abstractmethod
    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve with L_i, or with its transpose."""

    @abstractmethod
    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply by E_i, or by its transpose."""

    def enter(self, timing: Timing, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Turn the loads of a source with this timing into those of a step, or do the transpose."""
        return rows

    def _loads(
        self, source: Source, modes: ModeLoads, weights: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """The loads of one source in each step that it enters."""
        for chunk in self._chunks(weights, axis=1):
            loads = self.enter(source.timing, modes.loads(np.hstack(chunk)), transposed=False)
            yield from np.split(loads, len(chunk))

    def respond(
        self, modes: Mapping[Source, ModeLoads], weights: Mapping[Source, Iterable[np.ndarray]]
    ) -> np.ndarray:
        """The final states as rows, for given coefficients of the modes.

        A source's ``weights`` have an array of shape (modes, states) for each step that it enters.
        """
        loads = [self._loads(source, modes[source], weights[source]) for source in modes]
        x = self._implicit(0, np.sum([next(each) for each in loads], axis=0), False)
        for i in range(1, len(self.lengths)):
            load = sum(next(each, 0.0) for each in loads)
            x = self._implicit(i, self._explicit(i, x, False) + load, False)
        return x

    def sample(
        self, modes: Mapping[Source, ModeLoads], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """``count`` random final states as rows, whose outer products add up to about Σ."""

        def signs(source: Source, variances: np.ndarray) -> Iterator[np.ndarray]:
            for variance in variances:
                yield math.sqrt(variance / count) * random.choice(
                    [-1, 1], (len(modes[source]), count)
                )

        def weights(source: Source) -> Iterator[np.ndarray]:
            if source in self.memories:
                return self.memories[source].sequence(signs(source, np.ones(len(self.lengths))))
            return signs(source, self.variances[source.timing])

        return self.respond(modes, {source: weights(source) for source in modes})

    def adjoints(self, probes: np.ndarray) -> Iterator[np.ndarray]:
        """For each step from the last to the first, the u with u · load = probe · final state."""
        for i in reversed(range(len(self.lengths))):
            yield (u := self._implicit(i, probes, True))
            probes = self._explicit(i, u, True)

    def covariance_times(self, modes: Mapping[Source, ModeLoads], probes: np.ndarray) -> np.ndarray:
        """The final covariance Σ times each probe, by one pass backwards and one forwards."""
        products = {source: list[np.ndarray]() for source in modes}  # with each step's adjoints
        for chunk in self._chunks(self.adjoints(probes), axis=0):
            for source in (each for each in modes if each.timing is not Timing.START):
                products[source] += np.hsplit(modes[source].inner(np.vstack(chunk)), len(chunk))
        # The last chunk ends with the adjoints of the first step.
        for source in (each for each in modes if each.timing is Timing.START):
            products[source] = [modes[source].inner(self.enter(Timing.START, chunk[-1], True))]
        weights: dict[Source, Iterable[np.ndarray]] = {
            source: self.memories[source].covariance_times(products[source][::-1])
            if source in self.memories
            else map(np.multiply, self.variances[source.timing], products[source][::-1])
            for source in modes
        }
        return self.respond(modes, weights)


class Surrogate(Stepper):
    """The long steps on the whole space, for blocks.

    Attributes:
        resolution: How many of the longest steps would fill the whole time.
        is_exact: Whether a higher resolution would change nothing.
    """

    resolution: float
    is_exact: bool

    @abstractmethod
    def reduced(self, dynamics: Any) -> Stepper:
        """The long steps in the coordinates of a projection, whose ``Dynamics`` is given."""


class ReducedStepper(Stepper):
    """The steps of a ``surrogate`` in a few coordinates, where two maps apply L_i⁻¹ and E_i."""

    def __init__(self, surrogate: Surrogate, implicit: StepMap, explicit: StepMap) -> None:
        self.lengths, self.variances = surrogate.lengths, surrogate.variances
        self.memories = surrogate.memories
        self._solve, self._multiply = implicit, explicit

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._solve(i, rows, transposed)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._multiply(i, rows, transposed)
