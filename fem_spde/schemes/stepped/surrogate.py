"""The surrogate of a scheme with steps, which takes m of them at once.

With the symmetric part C and the skew part D of F, a step of length m Δt is

    (m R − (m − 1) C) x ← (F + (m − 1) D) x + load.

For m = 1 that is the scheme itself. Implicit steps overstate growth and understate decay, and
explicit advection smears too little, so the surrogate errs towards a larger and rougher response.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...linalg.partition import Map, Partition
from ...model.covariance import Timing
from ..surrogate import FEWEST_STEPS, RATIO, REPEATS, ReducedStepper, Stepper, Surrogate
from .dynamics import SteppedDynamics

if TYPE_CHECKING:
    from .scheme import Stepped


def steps_needed(scheme: "Stepped") -> float:
    """The number of equal long steps that it takes to follow the advection and the growth."""
    operators, (least, greatest) = scheme.operators, scheme.operators.reaction_range()
    # Below Δt c = −1 the scheme oscillates, which an implicit step would hide.
    if not operators.is_autonomous or scheme.dt * least < -1:
        return scheme.steps
    # A step h takes h |b|² / 2 from the diffusion, which is then at most half. And c h ≤ 1/4.
    return max(FEWEST_STEPS, max(4 * greatest, operators.transport_rate()) * scheme.span)


def graded_lengths(steps: int, resolution: float) -> np.ndarray:
    """The m of each long step, in falling order. They add up to ``steps``.

    None is above steps / resolution, and all are 1 unless longer ones save half the work.
    """
    longest = max(steps / resolution, 1.0)
    # The small margins keep rounding, and so the units, from deciding a count.
    count = math.ceil(math.log(longest, RATIO) - 1e-9)
    last = np.repeat(np.geomspace(longest, 1, count + 1)[1:], REPEATS)
    count = math.ceil((steps - last.sum()) / longest - 1e-9)
    if count < 1 or 2 * (count + len(last)) > steps:
        return np.ones(steps)
    return np.append(np.full(count, (steps - last.sum()) / count), last)


class SteppedSurrogate(Surrogate):
    """The long steps on the whole space. The default ``resolution`` is ``steps_needed``."""

    def __init__(
        self, scheme: "Stepped", partition: Partition, resolution: float | None = None
    ) -> None:
        self._scheme, self._partition, self.most_vectors = scheme, partition, partition.most
        self.resolution = resolution or steps_needed(scheme)
        self.lengths, squares = graded_lengths(scheme.steps, self.resolution), scheme.g**2
        self.is_exact = len(self.lengths) == scheme.steps
        if not self.is_exact:
            sums, ends = np.cumsum([0, *squares]), np.cumsum([0, *self.lengths])
            squares = np.diff(np.interp(ends, np.arange(len(sums)), sums)).clip(min=0)
        self.variances = {Timing.WHITE: scheme.dt * squares, Timing.START: np.ones(1)}
        self._products: dict[tuple[float, bool], Map] = {}

    def _solve(self, m: float, rows: np.ndarray) -> np.ndarray:
        """Solve with m R − (m − 1) C, or for m = 0 with M."""
        return self._partition.solve(self._scheme.long_step(m), rows)

    def _times(self, j: int, m: float, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply by F_j + (m − 1) D, or by its transpose."""
        operators = self._scheme.operators
        m, transposed = key = (1.0, False) if operators.is_symmetric else (m, transposed)
        if key not in self._products or not operators.is_autonomous:
            F = self._scheme.F(j)
            F = F + (m - 1) / 2 * (F - F.T) if m > 1 else F
            self._products[key] = self._partition.operator(F.T if transposed else F)
        return self._products[key](rows)

    def _implicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._solve(self.lengths[i], rows)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._times(i, self.lengths[i], rows, transposed)

    def reduced(self, dynamics: SteppedDynamics) -> Stepper:
        R, lengths = 1 / dynamics.implicit, self.lengths
        F = (R * dynamics.step.T).T  # like R, a vector if it is diagonal
        products = {m: F + (m - 1) / 2 * (F - F.T) for m in set(lengths)}
        inverses = {
            m: 1 / (m * R - (m - 1) * F)
            if F.ndim == 1
            else np.linalg.inv(m * np.diag(R) - (m - 1) / 2 * (F + F.T))
            for m in products
        }
        return ReducedStepper(
            self,
            implicit=lambda i, rows, _: _applied(inverses[lengths[i]], rows, transposed=False),
            explicit=lambda i, rows, transposed: _applied(products[lengths[i]], rows, transposed),
        )

    def enter(self, timing: Timing, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """F M⁻¹ takes the loads of X(0) to those of the first step. Those of the noise stay."""
        if timing is Timing.WHITE:
            return rows
        if (factor := self._scheme.explicit_factor) is not None:
            return factor * rows
        if transposed:
            return self._solve(0, self._times(0, 1.0, rows, True))
        return self._times(0, 1.0, self._solve(0, rows), False)


def _applied(operator: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
    """A matrix or its transpose times each row. A vector stands for a diagonal matrix."""
    if operator.ndim == 1:
        return rows * operator
    return rows @ (operator if transposed else operator.T)
