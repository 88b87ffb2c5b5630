"""The moments of y′ = (−Λ + B(t)) y + load(t) + g(t) Ẇ, with a diagonal Λ.

The covariance of y with the ỹ of a finer level, or of the same level, follows

    Σ′ = −ΛΣ − ΣΛ̃ + BΣ + ΣB̃ᵀ + g² Q.

Without B, Σ_ij = Q_ij ∫ g²(T − s) e^{−(λ_i + λ̃_j) s} ds. If B and g are constant, a short
interval is doubled. Both are exact. Otherwise exponential steps follow the equation to a tolerance.
If B is stiff, the steps are implicit, or exact from one switch to the next if it is only switched.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Self

import numpy as np
from scipy import linalg

from ...linalg import collocation, series
from ...linalg.exponential import Integrator, Slope, decay, gramian
from ...linalg.piecewise import Piecewise, gauss_rule, merged_breaks
from ...linalg.responses import responses
from ...model.covariance import Timing
from ..scheme import EXACT, Dynamics, Modal, error_columns
from .data import Weights

_EPSILON = math.ulp(1.0)
_AGES_AT_ONCE = 1024  # quadrature points in one matrix product
_FORGOTTEN = 230  # the rate times the age at which ``decay`` gives zero
_EXACT_TOL = EXACT / 2  # the tolerance of time steps if tol is zero, so that they pass as exact
_MOST_COLLOCATED = 200  # coordinates: a step solves a dense system several times as large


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

    @property
    def _is_collocated(self) -> bool:
        """Whether implicit steps take a drift that changes, in place of exponential ones."""
        return self.is_stiff and len(self.rates) <= _MOST_COLLOCATED

    @cached_property
    def _is_switched(self) -> bool:
        """Whether a stiff drift is constant between some times, as that of a fan is."""
        return self.is_stiff and self.weights.drift.is_stepwise

    def _generator_in(self, start: float, stop: float) -> np.ndarray:
        """The matrix −Λ + B between two switches."""
        return self._generators(np.array([(start + stop) / 2]))[0]

    def _switched_mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        """As ``_stepped_mean``, but exactly."""
        theta = self.weights.forcing
        sources, masses = np.split(loads[1:], [len(self.weights.load)])
        for span in pairwise(self.weights.edges(start, stop).tolist()):
            G = self._generator_in(*span)
            forcing = np.vstack([sources, -masses @ G.T])
            *_, z = responses(G, z, forcing, theta.on(theta.breaks_between(*span)))
        return z

    def _switched(self, fine: Self, Q: dict[Timing, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """This level's propagator and the cross-covariance, if g is only switched too."""
        g2, zero = fine.weights.g2, np.zeros((len(self.rates), len(fine.rates)))
        carry, sigma = np.eye(len(self.rates)), Q.get(Timing.START, zero)
        edges = self.weights.edges(self.start, self.end_time, fine.weights.drift, g2)
        for start, stop in pairwise(edges.tolist()):
            noise = g2(np.array([(start + stop) / 2])).item() * Q.get(Timing.WHITE, zero)
            G = self._generator_in(start, stop)
            other = G if fine is self else fine._generator_in(start, stop)
            added, left, right = gramian(G, noise, other, stop - start)
            carry, sigma = left @ carry, added + series.sandwich(left, sigma, right)
        return carry, sigma

    def _generators(self, t: np.ndarray) -> np.ndarray:
        """The matrices −Λ + B at some times of one cell."""
        return np.tensordot(self.weights.drift(t), self.drifts, 1) - np.diag(self.rates)

    def _collocated_mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        """As ``_stepped_mean``, by implicit steps."""
        weights = self.weights
        sources, masses = np.split(loads[1:], [len(weights.load)])

        def forcing(t: np.ndarray) -> np.ndarray:
            f = weights.load(t) @ sources
            if len(masses):
                f -= np.einsum("sik,sk->si", self._generators(t), weights.wall(t) @ masses)
            return f

        edges, tol = weights.edges(start, stop, weights.load, weights.wall), tol or _EXACT_TOL
        return collocation.forwards(self._generators, forcing, z, edges, self.rates.max(), tol)

    def _collocated(
        self, fine: Self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This level's propagator, the cross-covariance and its error, by implicit steps."""
        g2, noise = fine.weights.g2, Q.get(Timing.WHITE)

        def added(t: np.ndarray, w: np.ndarray, propagators: list[np.ndarray]) -> np.ndarray:
            if noise is None:
                return np.zeros((len(self.rates), len(fine.rates)))
            weighted = (w * g2(t)[:, 0])[:, None, None] * (noise @ propagators[-1])
            return np.tensordot(propagators[0], weighted, axes=((0, 1), (0, 1)))

        systems = [self._generators, *[fine._generators] * (fine is not self)]
        edges = self.weights.edges(self.start, self.end_time, fine.weights.drift, g2)
        fastest = max(self.rates.max(), fine.rates.max())
        (sigma, *carries), error = collocation.backwards(
            systems, added, edges, fastest, tol / 2 or _EXACT_TOL
        )
        if Timing.START in Q:
            sigma = sigma + series.sandwich(carries[0], Q[Timing.START], carries[-1])
        return carries[0], sigma, error

    def _stepped_mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        """Take z = y + the walls' mass from one time to another, under a drift that changes."""
        weights, rates = self.weights, self.rates
        sources, masses = np.split(loads[1:], [len(weights.load)])

        def forcing(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mass = weights.wall(t) @ masses
            return weights.load(t) @ sources + rates * mass, mass

        def slope_at(t: np.ndarray) -> Slope:
            theta, (f, mass) = weights.drift(t), forcing(t)
            return lambda k, z: theta[k] @ (self.drifts @ (z - mass[k])) + f[k]

        edges = weights.edges(start, stop, weights.load, weights.wall)
        t, w, ages = self.quadrature(edges, rates)
        forced = decay(rates, ages[:, None]) * forcing(t)[0].reshape(len(w), -1)
        typical = linalg.norm(np.abs(decay(rates, stop - start) * z) + w @ np.abs(forced))
        integrate = Integrator(rates, slope_at, self.longest_step)
        return integrate(z, edges, max(tol or _EXACT_TOL, 1e-11), typical)[0]

    def _exact_means(self, loads: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """z = y + the walls' mass at some times, under a steady drift: z′ = G (z − mass) + load."""
        theta, G = self.weights.forcing, self.generator if len(self.drifts) else -self.rates
        sources, masses = np.split(loads[1:], [len(self.weights.load)])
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
            advance = self._collocated_mean if self._is_collocated else self._stepped_mean
            advance = self._switched_mean if self._is_switched else advance
            z = [state := advance(state, loads, a, b, tol) for a, b in intervals]
        masses = loads[1 + len(self.weights.load) :]
        return np.array(z) - self.weights.wall.just_before(times) @ masses

    def _without_drift(self, fine: Self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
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
            return self._without_drift(fine, Q), None
        if not (self.needs_time_steps or fine.needs_time_steps):
            return self._by_doubling(fine, Q, self.end_time - self.start)[1], None
        if self._is_switched and fine._is_switched and fine.weights.g2.is_stepwise:
            return self._switched(fine, Q)[1], None
        if self._is_collocated and fine._is_collocated:
            return self._collocated(fine, Q, tol)[1:]
        g2, zero = fine.weights.g2, np.zeros((len(self.rates), len(fine.rates)))
        noise, initial = Q.get(Timing.WHITE, zero), Q.get(Timing.START, zero)

        def slope_at(t: np.ndarray) -> Slope:
            squares, left = g2(t)[:, 0], np.tensordot(self.weights.drift(t), self.drifts, 1)
            right = left if fine is self else np.tensordot(fine.weights.drift(t), fine.drifts, 1)

            def slope(k: int, sigma: np.ndarray) -> np.ndarray:
                moved = left[k] @ sigma
                total = moved + (moved.T if fine is self else sigma @ right[k].T)
                total += squares[k] * noise
                return total

            return slope

        rates, typical = np.add.outer(self.rates, fine.rates), self._without_drift(fine, Q)
        edges = self.weights.edges(self.start, self.end_time, fine.weights.drift, g2)
        integrate = Integrator(rates, slope_at, min(self.longest_step, fine.longest_step))
        return integrate(initial, edges, tol / 2 or _EXACT_TOL, linalg.norm(typical.ravel()))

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

    def _stepped_carry(self, start: float, stop: float, tol: float) -> np.ndarray:
        """The solution of Φ′ = (−Λ + B(t)) Φ from the identity."""

        def slope_at(t: np.ndarray) -> Slope:
            B = np.tensordot(self.weights.drift(t), self.drifts, 1)
            return lambda k, carry: B[k] @ carry

        integrate = Integrator(self.rates[:, None], slope_at, self.longest_step)
        eye, typical = np.eye(len(self.rates)), linalg.norm(decay(self.rates, stop - start))
        return integrate(eye, self.weights.edges(start, stop), tol / 2 or _EXACT_TOL, typical)[0]

    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.drifts) or stop == math.inf:
            carry = decay(self.rates, stop - start)
        elif self.is_invariant:
            return self._by_doubling(self, Q, stop - start)
        elif self.weights.drift.is_constant:
            column = np.eye(len(self.rates), 1)  # only the exponential is wanted, not the integral
            carry = gramian(self.generator, column, np.zeros((1, 1)), stop - start)[1]
        elif self._is_switched and self.weights.g2.is_stepwise:
            within = replace(self, start=start, end_time=stop)
            return within._switched(within, Q)
        elif self._is_collocated:
            within = replace(self, start=start, end_time=stop)
            return within._collocated(within, Q, tol)[:2]
        else:
            carry = self._stepped_carry(start, stop, tol)
        return carry, replace(self, start=start, end_time=stop).covariance(Q, tol)[0]

    def modal(self, Q: dict[Timing, np.ndarray]) -> Modal | None:
        if len(self.drifts) or not self.is_invariant or self.rates.min() * self.span < -EXACT:
            return None
        rates, eye = self.rates.clip(min=_EPSILON**2 / self.span), np.eye(len(self.rates))
        noise = self.weights.g2.coefficients.item() * Q.get(Timing.WHITE, 0 * eye)
        return Modal(rates, (noise + noise.T) / 2 / np.add.outer(rates, rates), eye, eye)

    def rough_covariance(self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        return (
            self._without_drift(self, Q) if self.needs_time_steps else super().rough_covariance(Q)
        )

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
        sources = loads[1 : 1 + len(self.weights.load)] / self.damping
        largest = np.abs(self.weights.load.coefficients).max(axis=(0, 1))
        data = linalg.norm(loads[0]) + self.span * linalg.norm(largest @ np.abs(sources))
        return bool(_EPSILON * self._gain() * data > EXACT * linalg.norm(mean))


def decay_integral(rates: np.ndarray, time: np.ndarray | float) -> np.ndarray:
    """∫ e^{−rates s} ds from 0 to a time that may be infinite."""
    with np.errstate(all="ignore"):
        return np.where(rates == 0, time, -np.expm1(-rates * time) / rates)
