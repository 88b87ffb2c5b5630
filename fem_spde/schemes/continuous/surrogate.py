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
from ...model.covariance import INITIAL, NOISE
from ..surrogate import Stepper, Surrogate
from .data import TimeData
from .dynamics import ContinuousDynamics

# With these, a mode's stationary variance is right to within 40%, as for a scheme with steps.
FEWEST_STEPS, RATIO, _REPEATS = 5, 10, 3
_MOST_STEPS = 4096  # enough to follow any decay down to rounding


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
        M: sp.csr_matrix,
        data: TimeData,
        elliptic: Callable[[float], Map],
        partition: Partition,
        rates: tuple[float, float],
        needed: float,
        corrections: int,
    ) -> None:
        self.needed = count = math.ceil(max(needed, FEWEST_STEPS) - 1e-9)
        span, self.is_exact = 1 / rates[0], count >= _MOST_STEPS
        shorter = math.ceil(math.log(max(rates[1] * span / count, 1.0), RATIO) - 1e-9)
        powers = np.append(np.zeros(count), np.repeat(np.arange(1, shorter + 1), _REPEATS))
        self.lengths, weights = span / count / RATIO**powers, data.weights
        edges = np.append(0, np.cumsum(self.lengths)) * (span / self.lengths.sum())
        self.variances = {NOISE: weights.g2.integrals(edges)[:, 0].clip(min=0), INITIAL: np.ones(1)}
        self.drift_weights = weights.drift.integrals(edges)
        self._elliptic, self._partition, self.corrections = elliptic, partition, corrections
        self._times_M, self.most = partition.operator(M), partition.most
        self._drifts = [list(map(partition.operator, (B, B.T))) for B in data.drifts]

    def _implicit(self, i: int, rows: np.ndarray) -> np.ndarray:
        return self._partition.solve(self._elliptic(1 / self.lengths[i]), rows) / self.lengths[i]

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        def drift(x: np.ndarray) -> Any:
            terms = zip(self.drift_weights[i], self._drifts, strict=True)
            return sum(w * times[transposed](x) for w, times in terms)

        solve = partial(self._implicit, i)
        return _corrected(rows, self._times_M, drift, solve, self.corrections, transposed)

    def reduced(self, dynamics: ContinuousDynamics) -> Stepper:
        return _Reduced(self, dynamics)


class _Reduced(Stepper):
    def __init__(self, surrogate: ContinuousSurrogate, dynamics: ContinuousDynamics) -> None:
        self.lengths, self.variances = surrogate.lengths, surrogate.variances
        self._weights, self._dynamics = surrogate.drift_weights, dynamics
        self._corrections = surrogate.corrections

    def _implicit(self, i: int, rows: np.ndarray) -> np.ndarray:
        return rows / (1 + self.lengths[i] * self._dynamics.rates)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        def drift(x: np.ndarray) -> Any:
            terms = zip(self._weights[i], self._dynamics.drifts, strict=True)
            return sum(w * x @ (B if transposed else B.T) for w, B in terms)

        solve = partial(self._implicit, i)
        return _corrected(rows, np.copy, drift, solve, self._corrections, transposed)
