"""The moments of y′ = (−Λ + B(t)) y + load(t) + g(t) Ẇ, with a diagonal Λ.

The covariance of y with the ỹ of a finer level, or of the same level, follows

    Σ′ = −ΛΣ − ΣΛ̃ + BΣ + ΣB̃ᵀ + g² Q.

Without B, Σ_ij = Q_ij ∫ g²(T − s) e^{−(λ_i + λ̃_j) s} ds. If B and g are constant, a short
interval is doubled. Both are exact. Otherwise the steps of ``changing_drift.py`` follow the
equation to a tolerance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Self

import numpy as np
from scipy import linalg

from ...linalg import series
from ...linalg.exponential import decay, gramian
from ...linalg.piecewise import Piecewise, gauss_rule, merged_breaks
from ...linalg.responses import responses
from ...model.covariance import Timing
from ..scheme import EXACT, Dynamics, Modal, error_columns
from .changing_drift import drift_steps
from .data import Weights

_EPSILON = math.ulp(1.0)
_AGES_AT_ONCE = 1024  # quadrature points in one matrix product
_FORGOTTEN = 230  # the rate times the age at which ``decay`` gives zero


@dataclass(frozen=True, eq=False)
class ContinuousDynamics(Dynamics):
    """A level without steps in M-orthonormal coordinates.

    Attributes:
        rates: The diagonal of Λ.
        drifts: An array of shape (count, size, size), which ``weights.drift`` combines into B(t).
        weights: The data's dependence on time.
        end_time: The end time, which is infinite for a stationary law.
        span: The end time if it is finite, and else about the time that the law remembers.
        longest_step: The longest explicit step in which B is stable.
        amplifies_rounding: Whether rounding errors can grow where the solution does not.
        is_stiff: Whether B damps some modes so fast that explicit steps would be far too short.
        start: The time at which the covariances start.
    """

    rates: np.ndarray
    drifts: np.ndarray
    weights: Weights
    end_time: float
    span: float
    longest_step: float
    amplifies_rounding: bool = False
    is_stiff: bool = False
    start: float = 0.0

    @property
    def needs_time_steps(self) -> bool:  # type: ignore[override]
        return bool(len(self.drifts)) and not self.is_invariant

    @property
    def damping(self) -> np.ndarray:
        return 1 + 2 * self.span * self.rates.clip(min=0)

    @cached_property
    def generator(self) -> np.ndarray:
        """The matrix −Λ + B, for the mean of B over the time."""
        mean = self.weights.drift.integrals(np.array([0, self.span]))[0] / self.span
        return np.tensordot(mean, self.drifts, 1) - np.diag(self.rates)

    def frozen(self, g2: float | None = None) -> Self:
        """The stationary dynamics under the drift at the start, and under g² there or as given."""
        weights, span = self.weights, self.span
        drift = Piecewise.constant(weights.drift.at_start(), span)
        squares = Piecewise.constant(weights.g2.at_start() if g2 is None else [g2], span)
        return replace(self, weights=replace(weights, drift=drift, g2=squares), end_time=math.inf)

    def quadrature(self, edges: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """The times, weights and ages of a rule for ∫ e^{−λ age} f(t) dt, for all ``rates`` λ.

        f is smooth between the ``edges``, and an age is the time that is left until the last one.
        """
        length, fastest = edges[-1] - edges[0], max(rates.max(), 0.0)
        # Twelve points integrate any decay to rounding on a cell no longer than its age, and a
        # growth by e⁴.
        graded = length * 0.5 ** np.arange(math.ceil(math.log2(2 + length * fastest)) + 1)
        even = np.linspace(0, length, 2 + int(np.clip(-length * rates.min() / 4, 0, 200)))
        ages, weights = gauss_rule(np.unique(np.r_[graded, even, edges[-1] - edges]))
        return edges[-1] - ages, weights.ravel(), ages.ravel()

    def drift_at(self, t: np.ndarray) -> np.ndarray:
        """The matrices B at some times of one cell."""
        return np.tensordot(self.weights.drift(t), self.drifts, 1)

    def generator_at(self, t: np.ndarray) -> np.ndarray:
        """The matrices −Λ + B at some times of one cell."""
        return self.drift_at(t) - np.diag(self.rates)

    def sources_and_masses(self, loads: np.ndarray) -> list[np.ndarray]:
        """The rows of ``loads`` that ``weights.load`` combines, and those of ``weights.wall``."""
        return np.split(loads[1:], [len(self.weights.load)])

    def _exact_means(self, loads: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """z = y + the walls' mass at some times, under a steady drift: z′ = G (z − mass) + load."""
        theta, G = self.weights.forcing, self.generator if len(self.drifts) else -self.rates
        sources, masses = self.sources_and_masses(loads)
        breaks = merged_breaks(np.append(0.0, times), theta.breaks_between(0.0, times[-1]))
        forcing = np.vstack([sources, -series.times(G, masses.T).T])
        return compress(
            responses(G, loads[0], forcing, theta.on(breaks)), np.isin(breaks[1:], times)
        )

    def _stationary_mean(self, source: np.ndarray) -> np.ndarray:
        """The limit of the mean, which is infinite unless all modes decay."""
        if not len(self.drifts):
            return decay_integral(self.rates, math.inf) * source
        return gramian(self.generator, source[:, None], np.zeros((1, 1)), math.inf)[0][:, 0]

    def means(self, loads: np.ndarray, tol: float, times: np.ndarray | None = None) -> np.ndarray:
        if self.end_time == math.inf:
            return self._stationary_mean(loads[1])[None]
        times = np.array([self.end_time] if times is None else times)
        if self.weights.drift.is_constant:
            with np.errstate(over="ignore", invalid="ignore"):  # growth is reported by the caller
                z = list(self._exact_means(loads, times))
        else:
            intervals, state = pairwise([0.0, *times.tolist()]), loads[0]
            steps = drift_steps(self, self, with_noise=False)
            z = [state := steps.mean(state, loads, a, b, tol) for a, b in intervals]
        _, masses = self.sources_and_masses(loads)
        return np.array(z) - self.weights.wall.just_before(times) @ masses

    def without_drift(self, fine: Self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        """The cross-covariance if B were zero, where each entry is an integral of its own."""
        g2, T = fine.weights.g2, self.end_time - self.start
        rates = np.add.outer(self.rates, fine.rates)
        sigma = Q[Timing.START] * decay(rates, T) if Timing.START in Q else np.zeros(rates.shape)
        if Timing.WHITE in Q and g2.is_constant:
            sigma += Q[Timing.WHITE] * g2.coefficients.item() * decay_integral(rates, T)
        elif Timing.WHITE in Q:
            t, w, ages = self.quadrature(g2.breaks_between(self.start, self.end_time), rates)
            w, total = w * g2(t).ravel(), np.zeros(rates.shape)
            for first in range(0, len(w), _AGES_AT_ONCE):
                part = slice(first, first + _AGES_AT_ONCE)
                # In a long series, most ages are remembered by a few slow modes alone.
                alive = [each.rates * ages[first] < _FORGOTTEN for each in (self, fine)]
                left = decay(self.rates[alive[0], None], ages[part])
                right = decay(fine.rates[alive[1], None], ages[part])
                total[np.ix_(*alive)] += left * w[part] @ right.T
            sigma += Q[Timing.WHITE] * total
        return sigma

    def _by_doubling(
        self, fine: Self, Q: dict[Timing, np.ndarray], length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """This level's propagator Φ and the cross-covariance after a time, for constant B and g."""
        noise = Q.get(Timing.WHITE, np.zeros((len(self.rates), len(fine.rates))))
        noise = fine.weights.g2.coefficients.item() * noise
        sigma, left, right = gramian(self.generator, noise, fine.generator, length)
        if Timing.START in Q:
            sigma = sigma + series.sandwich(left, Q[Timing.START], right)
        return left, sigma

    def cross_covariance_and_error(
        self, fine: Self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The cross-covariance, and the estimated error of its time steps if it has taken any."""
        if not (Q and (len(self.drifts) or len(fine.drifts))):
            return self.without_drift(fine, Q), None
        if not (self.needs_time_steps or fine.needs_time_steps):
            return self._by_doubling(fine, Q, self.end_time - self.start)[1], None
        return drift_steps(self, fine).cross_covariance(Q, tol)

    def cross_covariance(self, fine: Self, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        return self.cross_covariance_and_error(fine, Q, tol)[0]

    def covariance(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        symmetric = {timing: (q + q.T) / 2 for timing, q in Q.items()}
        sigma, error = self.cross_covariance_and_error(self, symmetric, tol)
        if error is None or not np.isfinite(error).all():
            return sigma, sigma[:, :0]
        return sigma, error_columns(error)

    @property
    def is_invariant(self) -> bool:
        return self.weights.drift.is_constant and self.weights.g2.is_constant

    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        within = replace(self, start=start, end_time=stop)
        if not len(self.drifts) or stop == math.inf:
            carry = decay(self.rates, stop - start)
        elif self.is_invariant:
            return self._by_doubling(self, Q, stop - start)
        elif self.weights.drift.is_constant:
            column = np.eye(len(self.rates), 1)  # only the exponential is wanted, not the integral
            carry = gramian(self.generator, column, np.zeros((1, 1)), stop - start)[1]
        else:
            return drift_steps(within, within).transition(Q, tol)
        return carry, within.covariance(Q, tol)[0]

    def modal(self, Q: dict[Timing, np.ndarray]) -> Modal | None:
        if len(self.drifts) or not self.is_invariant or self.rates.min() * self.span < -EXACT:
            return None
        rates, eye = self.rates.clip(min=_EPSILON**2 / self.span), np.eye(len(self.rates))
        noise = self.weights.g2.coefficients.item() * Q.get(Timing.WHITE, 0 * eye)
        return Modal(rates, (noise + noise.T) / 2 / np.add.outer(rates, rates), eye, eye)

    def rough_covariance(self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        return self.without_drift(self, Q) if self.needs_time_steps else super().rough_covariance(Q)

    def _gain(self) -> float:
        """About the norm of the propagator over the whole time."""
        if not len(self.drifts):
            return float(decay(self.rates.min(), self.span))
        G = self.generator
        return float(np.linalg.norm(gramian(G, G[:, :1], np.zeros((1, 1)), self.span)[1]))

    def rounding_error(self, Q: dict[Timing, np.ndarray], sigma: np.ndarray) -> float:
        g2_integral = self.weights.g2.integrals(np.array([0, self.span])).item()
        # The rounding of the trace that diffusion alone would leave.
        rounding = _EPSILON * sum(
            np.diag(q) @ ((g2_integral if timing is Timing.WHITE else 1) / self.damping)
            for timing, q in Q.items()
        )
        # A flow may carry the noise out of the domain, and leave the rounding behind.
        is_flushed = len(self.drifts) and rounding > EXACT * np.trace(sigma)
        return rounding * self._gain() ** 2 if self.amplifies_rounding or is_flushed else 0.0

    def spoils_mean(self, mean: np.ndarray, loads: np.ndarray) -> bool:
        if not self.amplifies_rounding:
            return False
        sources = self.sources_and_masses(loads)[0] / self.damping
        largest = np.abs(self.weights.load.coefficients).max(axis=(0, 1))
        data = linalg.norm(loads[0]) + self.span * linalg.norm(largest @ np.abs(sources))
        return bool(_EPSILON * self._gain() * data > EXACT * linalg.norm(mean))


def decay_integral(rates: np.ndarray, time: np.ndarray | float) -> np.ndarray:
    """∫ e^{−rates s} ds from 0 to a time that may be infinite."""
    with np.errstate(all="ignore"):
        return np.where(rates == 0, time, -np.expm1(-rates * time) / rates)
