"""The closed form: the sums that the recursions add up to when b and c do not depend on time.

In coordinates where the scheme reads y_{j+1} = S y_j + R⁻¹(load + g_j ΔW_j), after n steps

    Σ = Sⁿ Σ_0 Sⁿᵀ + Δt Σ_j g_j² Sⁿ⁻¹⁻ʲ R⁻¹ Q R⁻¹ (Sⁿ⁻¹⁻ʲ)ᵀ.

The eigenvectors of (M, R) make R diagonal, and S too if b = 0 and c is a number. The cost is N³,
times log(steps) where S is full. The initial value counts as the load F x_0 of the first step.
That is smoother than x_0, and so easier for a subspace to follow.

These coordinates spread rounding over the whole domain. It then grows in a zone that no noise
reaches, or stays behind when a flow has carried the noise out.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from ...linalg import series
from ...linalg.series import IDENTITY, geometric_sum, power, sandwich, weighted_sum
from ...model.covariance import Timing
from ..scheme import EXACT, Dynamics

_EPSILON = math.ulp(1.0)


@dataclass(frozen=True, eq=False)
class SteppedDynamics(Dynamics):
    """A scheme with steps in M-orthonormal coordinates, if b and c do not depend on time.

    Attributes:
        step: The matrix S = R⁻¹F, or its diagonal as a vector if it is diagonal.
        implicit: The diagonal of R⁻¹.
        steps, dt: The number n of steps, and their length Δt.
        g: The noise's scale, with a value for each step or with one for all.
        may_grow: Whether the reaction can amplify rounding errors.
    """

    step: np.ndarray
    implicit: np.ndarray
    steps: int
    dt: float
    g: np.ndarray
    may_grow: bool = False

    @property
    def damping(self) -> np.ndarray:
        return 1 + 2 * self.steps * (1 / self.implicit - 1)

    def first_loads(self, y0: np.ndarray) -> np.ndarray:
        """The loads F y_0 of the first step, for some columns y_0."""
        return series.times(self.step, y0) / self.implicit[:, None]

    def means(self, loads: np.ndarray, tol: float, times: np.ndarray | None = None) -> np.ndarray:
        """The mean after n steps is Sⁿ⁻¹ R⁻¹ first + Σ_{j<n} Sʲ R⁻¹ load, for the two loads."""
        S, (first, load) = self.step, (self.implicit * loads)[:, :, None]
        ends = [self.steps] if times is None else self._step_numbers(times)
        n, *later = np.diff(ends, prepend=0).tolist()
        means = [series.times(power(S, n - 1), first) + geometric_sum(S, load, IDENTITY, n)]
        # Evenly spaced times are one of at most two numbers of steps apart.
        interval = lru_cache(2)(lambda n: (power(S, n), geometric_sum(S, load, IDENTITY, n)))
        for carry, added in map(interval, later):
            means.append(series.times(carry, means[-1]) + added)
        return np.hstack(means).T

    def _step_numbers(self, times: np.ndarray | list[float]) -> np.ndarray:
        return np.rint(np.divide(times, self.dt)).astype(int)

    @property
    def is_invariant(self) -> bool:
        return len(self.g) == 1

    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        first, last = self._step_numbers([start, stop]).tolist()
        g = self.g if self.is_invariant else self.g[first:last]
        part = replace(self, steps=last - first, g=g)
        return power(self.step, part.steps), part.cross_covariance(part, Q, tol)

    def cross_covariance(self, fine: Self, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        """The sum over n coarse steps, each of which has K fine ones."""
        n, K, g = self.steps, fine.steps // self.steps, fine.g
        S_c, S_f, S_K = self.step, fine.step, power(fine.step, K)
        Q = {timing: sandwich(self.implicit, matrix, fine.implicit) for timing, matrix in Q.items()}
        sigma = np.zeros((len(S_c), len(S_f)))
        if Timing.WHITE in Q and len(g) == 1:
            one_step = geometric_sum(IDENTITY, Q[Timing.WHITE], S_f, K)
            sigma = geometric_sum(S_c, fine.dt * g[0] ** 2 * one_step, S_K, n)
        elif Timing.WHITE in Q:
            for i in range(K):  # fine step i within each coarse step
                weights = fine.dt * (g[::K] * g[i::K])[::-1]
                sigma = sandwich(IDENTITY, sigma, S_f) + weighted_sum(
                    S_c, Q[Timing.WHITE], S_K, weights
                )
        if Timing.START in Q:
            sigma += sandwich(power(S_c, n - 1), Q[Timing.START], power(S_f, n * K - 1))
        return sigma

    def _gain(self) -> float:
        """The Frobenius norm of Sⁿ, which bounds how much the steps amplify an error."""
        return float(np.linalg.norm(power(self.step, self.steps)))

    def rounding_error(self, Q: dict[Timing, np.ndarray], sigma: np.ndarray) -> float:
        def amplified(gain: float) -> float:
            """The error if all steps together amplify by ``gain``, and each by the same factor."""
            gains = gain ** np.linspace(2, 0, self.steps)
            weight = {Timing.WHITE: self.dt * np.sum(self.g**2 * gains), Timing.START: gains[0]}
            return _EPSILON * sum(
                weight[timing] * np.diag(Q[timing]) @ self.implicit**2 for timing in Q
            )

        if self.step.ndim == 1 or not (self.may_grow or amplified(1) > EXACT * np.trace(sigma)):
            return 0.0
        return amplified(self._gain())

    def spoils_mean(self, mean: np.ndarray, loads: np.ndarray) -> bool:
        if self.step.ndim == 1 or not self.may_grow:
            return False
        data = np.linalg.norm(self.implicit * np.hypot(loads[0], self.steps * loads[1]))
        return bool(_EPSILON * self._gain() * data > EXACT * np.linalg.norm(mean))
