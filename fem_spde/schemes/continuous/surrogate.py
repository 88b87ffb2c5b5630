"""The long steps (M + h K) x ← (M + h B) x + load, for the mean of B over each step.

A flow that diffusion cannot keep stable has B applied at a corrected midpoint instead of at x.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linalg.partition import Map, Partition
from ...linalg.piecewise import Piecewise
from ...model.covariance import Timing
from ..surrogate import Stepper, Surrogate
from .data import TimeData
from .dynamics import ContinuousDynamics

# With these, a mode's stationary variance is right to within 40%, as for a scheme with steps.
FEWEST_STEPS, RATIO, REPEATS = 5, 10, 3
MOST_STEPS = 4096  # enough to follow any decay down to rounding


def graded_powers(rates: tuple[float, float], needed: float) -> tuple[int, np.ndarray]:
    """The number of the longest steps, and for each step by what power of RATIO it is shorter.

    ``rates`` are the inverse of the time, and about the inverse of the shortest step.
    """
    count = math.ceil(max(needed, FEWEST_STEPS) - 1e-9)
    shorter = math.ceil(math.log(max(rates[1] / rates[0] / count, 1.0), RATIO) - 1e-9)
    return count, np.append(np.zeros(count), np.repeat(np.arange(1, shorter + 1), REPEATS))


def step_variances(
    lengths: np.ndarray, span: float, g2: Piecewise
) -> tuple[np.ndarray, dict[Timing, np.ndarray]]:
    """The times between steps that about fill a ``span``, and a ``Stepper``'s variances."""
    edges = np.append(0, np.cumsum(lengths)) * (span / lengths.sum())
    return edges, {Timing.WHITE: g2.integrals(edges)[:, 0].clip(min=0), Timing.START: np.ones(1)}


def _corrected(
    x: np.ndarray, M: Map, B: Map, solve: Map, corrections: int, transposed: bool
) -> np.ndarray:
    """M x + B z for the midpoint z = (x + solve(M x + B z)) / 2, or that map's transpose."""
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
    """On the whole space. ``elliptic(s)`` solves with K + s M, and ``fastest`` bounds the rates."""

    def __init__(
        self,
        M: sp.csr_array,
        data: TimeData,
        elliptic: Callable[[float], Map],
        partition: Partition,
        rates: tuple[float, float],
        needed: float,
        corrections: int,
    ) -> None:
        self.needed, powers = graded_powers(rates, needed)
        span, self.is_exact = 1 / rates[0], self.needed >= MOST_STEPS
        self.lengths = span / self.needed / RATIO**powers
        edges, self.variances = step_variances(self.lengths, span, data.weights.g2)
        self.drift_weights = data.weights.drift.integrals(edges)
        self._elliptic, self._partition, self.corrections = elliptic, partition, corrections
        self._times_M, self.most = partition.operator(M), partition.most
        self._drifts = [list(map(partition.operator, (B, B.T))) for B in data.drifts]

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._partition.solve(self._elliptic(1 / self.lengths[i]), rows) / self.lengths[i]

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        def drift(x: np.ndarray) -> Any:
            terms = zip(self.drift_weights[i], self._drifts, strict=True)
            return sum(w * times[transposed](x) for w, times in terms)

        solve = partial(self._implicit, i, transposed=transposed)
        return _corrected(rows, self._times_M, drift, solve, self.corrections, transposed)

    def reduced(self, dynamics: ContinuousDynamics) -> Stepper:
        return _Reduced(self, dynamics)


class _Reduced(Stepper):
    def __init__(self, surrogate: ContinuousSurrogate, dynamics: ContinuousDynamics) -> None:
        self.lengths, self.variances = surrogate.lengths, surrogate.variances
        self._weights, self._dynamics = surrogate.drift_weights, dynamics
        self._corrections = surrogate.corrections

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return rows / (1 + self.lengths[i] * self._dynamics.rates)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        def drift(x: np.ndarray) -> Any:
            terms = zip(self._weights[i], self._dynamics.drifts, strict=True)
            return sum(w * x @ (B if transposed else B.T) for w, B in terms)

        solve = partial(self._implicit, i, transposed=transposed)
        return _corrected(rows, np.copy, drift, solve, self._corrections, transposed)
