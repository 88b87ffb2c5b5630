"""The surrogate of a level without steps under a steady flow, which it takes implicitly.

For K = A − B, a step of length h is (M + θh K) x ← (M − (1 − θ) h K) x + load.

The steps are functions of K alone and have the Krylov space's shifts. So a space that holds the
true solution holds theirs too, which it would not if they took the flow explicitly.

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
from ..surrogate import RATIO, REPEATS, ReducedStepper, Stepper, Surrogate
from .dynamics import ContinuousDynamics
from .surrogate import MOST_STEPS, Rates, StepInputs, graded_powers

# With twice the steps that build up a wave's variance, it is right to within 40% for any shift.
_BUILD_UPS = 2.0


def _steps(shifts: np.ndarray, span: float, transport: float, fastest_wave: float) -> np.ndarray:
    """Two rows, with the shift 1 / θh and the θ of each step. The last step is the shortest.

    The steps are laid out backwards from the end time, from the largest of the rising ``shifts``.
    """
    steps, time_left = list[tuple[float, float]](), span
    for shift in shifts[::-1].tolist():
        has_waves = shift < min(transport, fastest_wave) * (1 - 1e-9)
        theta, count = (0.5, _BUILD_UPS * transport / shift) if has_waves else (1.0, REPEATS)
        fitting = time_left * theta * shift
        # The small margins keep rounding, and so the units, from deciding a count.
        is_last = shift == shifts[0] or fitting < count + RATIO
        count = max(math.floor((fitting if is_last else count) + 0.5 + 1e-9), REPEATS)
        steps += count * [(shift, theta)]
        time_left -= count / (theta * shift)
        if is_last:
            break
    return np.array(steps[::-1]).T


class FlowSurrogate(Surrogate):
    """The long steps on the whole space.

    Args:
        M: The mass matrix.
        K: The matrix A − B.
        solver: Takes a shift s, and whether to transpose, to the solver of K + s M.
        inputs: The sizes of the random inputs.
        partition: How the vectors are split over the ranks.
        rates: The range of rates that the steps cover.
        resolution: How many of the longest Euler steps would fill the time.
        transport: The rate ρ.
        fastest_wave: The highest frequency that the mesh carries.
    """

    def __init__(
        self,
        M: sp.csr_array,
        K: sp.csr_array,
        solver: Callable[[float, bool], Map],
        inputs: StepInputs,
        partition: Partition,
        rates: Rates,
        resolution: float,
        transport: float,
        fastest_wave: float,
    ) -> None:
        self.resolution, powers = graded_powers(rates, resolution)
        self.is_exact, span = self.resolution >= MOST_STEPS, 1 / rates.slowest
        shifts = self.resolution / span * RATIO ** np.unique(powers)
        self.shifts, self.thetas = _steps(shifts, span, transport, fastest_wave)
        self.lengths = 1 / (self.thetas * self.shifts)
        edges = inputs.edges(self.lengths, span)
        self.variances, self.memories = (
            inputs.variances(edges),
            inputs.memories(self.lengths, edges),
        )
        self._solver, self._partition, self.most_vectors = solver, partition, partition.most
        self._times_M, self._times_K = partition.operator(M), [*map(partition.operator, (K, K.T))]

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        shift = self.shifts[i]
        return shift * self._partition.solve(self._solver(shift, transposed), rows)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if self.thetas[i] == 1:
            return self._times_M(rows)
        return self._times_M(rows) - self._times_K[transposed](rows) / self.shifts[i]

    def reduced(self, dynamics: ContinuousDynamics) -> Stepper:
        G = dynamics.generator  # in these coordinates M = I and K = −G
        inverse = cache(lambda shift: np.linalg.inv(np.eye(len(G)) - G / shift))

        def implicit(i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
            return rows @ (inverse(self.shifts[i]) if transposed else inverse(self.shifts[i]).T)

        def explicit(i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
            if self.thetas[i] == 1:
                return rows
            return rows + rows @ (G if transposed else G.T) / self.shifts[i]

        return ReducedStepper(self, implicit, explicit)
