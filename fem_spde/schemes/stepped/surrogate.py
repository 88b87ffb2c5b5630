"""The long steps of a scheme with steps.

With the symmetric part C and the skew part D of F, a step of length m Δt is

    (m R − (m − 1) C) x ← (F + (m − 1) D) x + load.

For m = 1 that is the scheme itself. Implicit steps overstate growth and understate decay, and
explicit advection smears too little, so the surrogate errs towards a larger and rougher response.
"""

import math
from typing import Any

import numpy as np

from ...linalg.partition import Map, Partition
from ...model.covariance import Timing
from ..surrogate import Stepper, Surrogate
from .dynamics import SteppedDynamics

# Each length costs a factorisation. With these, no step is over 2.5 times as long as all after it,
# and a mode's stationary variance is right to within 40%.
_FEWEST_STEPS, _LENGTH_RATIO, _REPEATS = 5, 10, 3


def steps_needed(scheme: Any) -> float:
    """How many equal steps follow the advection and the growth."""
    operators, (least, greatest) = scheme.operators, scheme.operators.reaction_range()
    # Below Δt c = −1 the scheme oscillates, which an implicit step would hide.
    if not operators.is_autonomous or scheme.dt * least < -1:
        return scheme.steps
    # A step h takes h |b|² / 2 from the diffusion, which is then at most half. And c h ≤ 1/4.
    return max(_FEWEST_STEPS, max(4 * greatest, operators.transport_rate()) * scheme.span)


def graded_lengths(steps: int, needed: float) -> np.ndarray:
    """The m of each step: at most steps / needed, and all 1 unless that saves half the work."""
    longest = max(steps / needed, 1.0)
    # The small margins keep rounding, and so the units, from deciding a count.
    count = math.ceil(math.log(longest, _LENGTH_RATIO) - 1e-9)
    last = np.repeat(np.geomspace(longest, 1, count + 1)[1:], _REPEATS)
    count = math.ceil((steps - last.sum()) / longest - 1e-9)
    if count < 1 or 2 * (count + len(last)) > steps:
        return np.ones(steps)
    return np.append(np.full(count, (steps - last.sum()) / count), last)


class SteppedSurrogate(Surrogate):
    """The steps on the whole space, for blocks. By default as many as the scheme needs."""

    def __init__(self, scheme: Any, partition: Partition, needed: float | None = None) -> None:
        self._scheme, self._partition, self.most = scheme, partition, partition.most
        self.needed = needed or steps_needed(scheme)
        self.lengths, squares = graded_lengths(scheme.steps, self.needed), scheme.g**2
        self.is_exact = len(self.lengths) == scheme.steps
        if not self.is_exact:
            sums, ends = np.cumsum([0, *squares]), np.cumsum([0, *self.lengths])
            squares = np.diff(np.interp(ends, np.arange(len(sums)), sums)).clip(min=0)
        self.variances = {Timing.WHITE: scheme.dt * squares, Timing.START: np.ones(1)}
        self._products: dict[tuple[float, bool], Map] = {}

    def _solve(self, m: float, rows: np.ndarray) -> np.ndarray:
        """With the matrix on the left, or for m = 0 with M."""
        return self._partition.solve(self._scheme.long_step(m), rows)

    def _times(self, j: int, m: float, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply by F_j + (m − 1) D."""
        operators = self._scheme.operators
        key = (1.0, False) if operators.is_symmetric else (m, transposed)
        if key not in self._products or not operators.is_autonomous:
            F = self._scheme.F(j)
            F = F + (m - 1) / 2 * (F - F.T) if key[0] > 1 else F
            self._products[key] = self._partition.operator(F.T if key[1] else F)
        return self._products[key](rows)

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._solve(self.lengths[i], rows)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._times(i, self.lengths[i], rows, transposed)

    def reduced(self, dynamics: SteppedDynamics) -> Stepper:
        return _Reduced(self, dynamics)

    def enter(self, timing: Timing, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """F M⁻¹ takes the loads of X(0) to those of the first step. Those of the noise stay."""
        if timing is Timing.WHITE:
            return rows
        if (factor := self._scheme.explicit_factor) is not None:
            return factor * rows
        if transposed:
            return self._solve(0, self._times(0, 1.0, rows, True))
        return self._times(0, 1.0, self._solve(0, rows), False)


class _Reduced(Stepper):
    """The steps of a surrogate for a projected scheme, in the coordinates of its dynamics."""

    def __init__(self, surrogate: Surrogate, dynamics: SteppedDynamics) -> None:
        self.lengths, self.variances = surrogate.lengths, surrogate.variances
        R = 1 / dynamics.implicit
        F = (R * dynamics.step.T).T
        self._inverses, self._products = {}, {}
        for m in set(self.lengths):
            if F.ndim == 1:
                self._inverses[m] = 1 / (m * R - (m - 1) * F)
            else:
                self._inverses[m] = np.linalg.inv(m * np.diag(R) - (m - 1) / 2 * (F + F.T))
            self._products[m] = F + (m - 1) / 2 * (F - F.T)

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return _applied(self._inverses[self.lengths[i]], rows, False)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return _applied(self._products[self.lengths[i]], rows, transposed)


def _applied(operator: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
    if operator.ndim == 1:
        return rows * operator
    return rows @ (operator if transposed else operator.T)
