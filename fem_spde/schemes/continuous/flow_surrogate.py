"""The long steps (M + θh K) x ← (M − (1 − θ) h K) x + load, for K = A − B with a steady flow.

They are functions of K alone and have the Krylov space's shifts. So a space that holds the true
solution holds theirs too, which it would not if they took the flow explicitly.

A wave of frequency ω decays at the rate ω² / ρ, where ρ = |b|² / a. Implicit Euler steps (θ = 1)
would wipe out the waves with ω < ρ, so the shifts below ρ take midpoint steps (θ = ½). Those keep
a wave's stationary variance, and about ρ / s steps of the shift s build it up. That makes at most
√(ρT) steps, where explicit ones would take ρT.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp

from ...linalg.partition import Map, Partition
from ...linalg.piecewise import Piecewise
from ..surrogate import Stepper, Surrogate
from .dynamics import ContinuousDynamics
from .surrogate import MOST_STEPS, RATIO, REPEATS, graded_powers, step_variances

# With twice the steps that build up a wave's variance, it is right to within 40% for any shift.
_BUILD_UPS = 2.0


def _steps(
    shifts: np.ndarray, span: float, transport: float, fastest_wave: float
) -> tuple[np.ndarray, np.ndarray]:
    """The shift 1 / θh and the θ of each step, for some rising ``shifts``. The last is shortest."""
    steps, left = list[tuple[float, float]](), span
    for shift in shifts[::-1].tolist():
        has_waves = shift < min(transport, fastest_wave) * (1 - 1e-9)
        theta, count = (0.5, _BUILD_UPS * transport / shift) if has_waves else (1.0, REPEATS)
        fitting = left * theta * shift
        # The small margins keep rounding, and so the units, from deciding a count.
        is_last = shift == shifts[0] or fitting < count + RATIO
        count = max(math.floor((fitting if is_last else count) + 0.5 + 1e-9), REPEATS)
        steps += count * [(shift, theta)]
        left -= count / (theta * shift)
        if is_last:
            break
    return np.array(steps[::-1]).T  # type: ignore[return-value]


class FlowSurrogate(Surrogate):
    """The steps on the whole space.

    Args:
        solver: From a shift s, and whether to transpose, the solver of K + s M.
        g2: The square of the noise's scale.
        rates: The inverse of the time, and about the inverse of the shortest step.
        needed: How many of the longest Euler steps would fill the time.
        waves: The rate ρ, and the highest frequency that the mesh carries.
    """

    def __init__(
        self,
        M: sp.csr_array,
        K: sp.csr_array,
        solver: Callable[[float, bool], Map],
        g2: Piecewise,
        partition: Partition,
        rates: tuple[float, float],
        needed: float,
        waves: tuple[float, float],
    ) -> None:
        self.needed, powers = graded_powers(rates, needed)
        self.is_exact, span = self.needed >= MOST_STEPS, 1 / rates[0]
        shifts = self.needed / span * RATIO ** np.unique(powers)
        self.shifts, self.thetas = _steps(shifts, span, *waves)
        self.lengths = 1 / (self.thetas * self.shifts)
        self.variances = step_variances(self.lengths, span, g2)[1]
        self._solver, self._partition, self.most = solver, partition, partition.most
        self._times_M, self._times_K = partition.operator(M), [*map(partition.operator, (K, K.T))]

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        shift = self.shifts[i]
        return shift * self._partition.solve(self._solver(shift, transposed), rows)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if self.thetas[i] == 1:
            return self._times_M(rows)
        return self._times_M(rows) - self._times_K[transposed](rows) / self.shifts[i]

    def reduced(self, dynamics: ContinuousDynamics) -> Stepper:
        return _Reduced(self, dynamics.generator)


class _Reduced(Stepper):
    """A ``Stepper`` in a small space, where M = I and K = −G."""

    def __init__(self, surrogate: FlowSurrogate, G: np.ndarray) -> None:
        self.lengths, self.variances = surrogate.lengths, surrogate.variances
        self._shifts, self._thetas, self._G = surrogate.shifts, surrogate.thetas, G
        self._inverse = cache(lambda shift: np.linalg.inv(np.eye(len(G)) - G / shift))

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        inverse = self._inverse(self._shifts[i])
        return rows @ (inverse if transposed else inverse.T)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if self._thetas[i] == 1:
            return rows
        return rows + rows @ (self._G if transposed else self._G.T) / self._shifts[i]
