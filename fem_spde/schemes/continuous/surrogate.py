"""The surrogate of a level without steps, with the drift B taken explicitly.

A step of length h is (M + h K) x ← (M + h B) x + load, for the mean of B over the step. If
diffusion cannot keep a flow stable, B is applied at a corrected midpoint instead of at x.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linalg.exponential import phi
from ...linalg.partition import Map, Partition
from ...linalg.piecewise import Piecewise
from ...model.covariance import Drive, Source, Timing
from ..surrogate import FEWEST_STEPS, RATIO, REPEATS, ReducedStepper, StepMemory, Stepper, Surrogate
from .data import TimeData
from .dynamics import ContinuousDynamics

MOST_STEPS = 4096  # enough to follow any decay down to rounding


class Rates(NamedTuple):
    """The inverse of the whole time, and about the inverse of a surrogate's shortest step."""

    slowest: float
    fastest: float


def graded_powers(rates: Rates, resolution: float) -> tuple[int, np.ndarray]:
    """The number of the longest steps, and for each step by what power of RATIO it is shorter."""
    # The small margins keep rounding, and so the units, from deciding a count.
    count = math.ceil(max(resolution, FEWEST_STEPS) - 1e-9)
    shorter = math.ceil(math.log(max(rates.fastest / rates.slowest / count, 1.0), RATIO) - 1e-9)
    return count, np.append(np.zeros(count), np.repeat(np.arange(1, shorter + 1), REPEATS))


class StepInputs(NamedTuple):
    """What decides the inputs' sizes in each step: g², the sources with a memory, and any lead."""

    g2: Piecewise
    drives: Mapping[Source, Drive]
    lead: float

    def edges(self, lengths: np.ndarray, span: float) -> np.ndarray:
        """The ends of some steps, scaled to fill the ``span``. Those of the lead are negative."""
        return np.append(0, np.cumsum(lengths)) * (span / lengths.sum()) - self.lead

    def variances(self, edges: np.ndarray) -> dict[Timing, np.ndarray]:
        """A ``Stepper``'s ``variances``."""
        return {Timing.WHITE: self.g2.integrals(edges)[:, 0].clip(min=0), Timing.START: np.ones(1)}

    def memories(self, lengths: np.ndarray, edges: np.ndarray) -> dict[Source, StepMemory]:
        """A ``Stepper``'s ``memories``, from the integrals of each process over the steps.

        Of several channels, each step takes the largest weight.
        """
        found = {}
        for source, drive in self.drives.items():
            weights = drive.weights.integrals(edges)
            weights = weights[:, 0] if len(drive.weights) == 1 else np.abs(weights).max(axis=1)
            _, phi_1, phi_2 = phi(-source.rate * lengths, 2)
            shares = phi_1 / np.sqrt(2 * phi_2)  # of a step's mean, in the value at either end
            found[source] = StepMemory(
                weights * np.sqrt(2 * phi_2), np.append(0, shares[1:] * shares[:-1])
            )
        return found


def _corrected(
    x: np.ndarray, M: Map, B: Map, solve: Map, corrections: int, transposed: bool
) -> np.ndarray:
    """M x + B z for the midpoint z, or the transpose of that map.

    z starts as x, and each of the ``corrections`` replaces it by (x + solve(M x + B z)) / 2.
    """
    if transposed:  # M and B are the transposes here
        total = M(x)
        for _ in range(corrections):
            x = solve(half := B(x) / 2)
            total += half + M(x)
        return total + B(x)
    start, z = M(x), x
    for _ in range(corrections):
        z = (x + solve(start + B(z))) / 2
    return start + B(z)


class ContinuousSurrogate(Surrogate):
    """The long steps on the whole space.

    Args:
        M: The mass matrix.
        data: The drift, as it changes in time.
        inputs: The sizes of the random inputs.
        elliptic: Takes a shift s to the solver of K + s M.
        partition: How the vectors are split over the ranks.
        rates: The range of rates that the steps cover.
        resolution: How many of the longest steps would fill the time.
        corrections: How often the midpoint is corrected in each step.
    """

    def __init__(
        self,
        M: sp.csr_array,
        data: TimeData,
        inputs: StepInputs,
        elliptic: Callable[[float], Map],
        partition: Partition,
        rates: Rates,
        resolution: float,
        corrections: int,
    ) -> None:
        self.resolution, powers = graded_powers(rates, resolution)
        span, self.is_exact = 1 / rates.slowest, self.resolution >= MOST_STEPS
        self.lengths = span / self.resolution / RATIO**powers
        edges = inputs.edges(self.lengths, span)
        self.variances, self.memories = (
            inputs.variances(edges),
            inputs.memories(self.lengths, edges),
        )
        self._drift_weights = data.weights.drift.integrals(edges)
        self._elliptic, self._partition, self._corrections = elliptic, partition, corrections
        self._times_M, self.most_vectors = partition.operator(M), partition.most
        self._drifts = [list(map(partition.operator, (B, B.T))) for B in data.drifts]

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._partition.solve(self._elliptic(1 / self.lengths[i]), rows) / self.lengths[i]

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        terms = list(zip(self._drift_weights[i], self._drifts, strict=True))
        return _corrected(
            rows,
            M=self._times_M,
            B=lambda x: np.asarray(sum(w * times[transposed](x) for w, times in terms)),
            solve=partial(self._implicit, i, transposed=transposed),
            corrections=self._corrections,
            transposed=transposed,
        )

    def reduced(self, dynamics: ContinuousDynamics) -> Stepper:
        def implicit(i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
            return rows / (1 + self.lengths[i] * dynamics.rates)

        def explicit(i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
            terms = list(zip(self._drift_weights[i], dynamics.drifts, strict=True))
            return _corrected(
                rows,
                M=np.copy,
                B=lambda x: np.asarray(sum(w * x @ (B if transposed else B.T) for w, B in terms)),
                solve=partial(implicit, i, transposed=transposed),
                corrections=self._corrections,
                transposed=transposed,
            )

        return ReducedStepper(self, implicit, explicit)
