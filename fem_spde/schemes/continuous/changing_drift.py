"""Three ways to follow the equations of ``dynamics.py`` in time if the drift B(t) changes.

Exponential steps take Λ exactly and B explicitly, which suits a flow. A changing Robin coefficient
makes B stiff, so that those steps would be far too short. Then the steps are implicit, or exact
from one switch to the next if B is only switched.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ...linalg import collocation, series
from ...linalg.exponential import Integrator, Slope, decay, gramian
from ...linalg.responses import responses
from ...model.covariance import Timing
from ..scheme import EXACT

if TYPE_CHECKING:
    from .dynamics import ContinuousDynamics

_EXACT_TOL = EXACT / 2  # the tolerance of time steps if tol is zero, so that they pass as exact
_LEAST_MEAN_TOL = 1e-11  # below this, rounding hides the error of a mean's exponential step
_MOST_COLLOCATED = 200  # coordinates: a step solves a dense system several times as large


@dataclass(frozen=True)
class DriftSteps(ABC):
    """A way to step a level, or a pair of levels, through a changing drift.

    Attributes:
        level: The level. Covariances run from its ``start`` to its ``end_time``.
        fine: The other level of a cross-covariance, or the same one.
    """

    level: "ContinuousDynamics"
    fine: "ContinuousDynamics"

    @abstractmethod
    def mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        """Take z = y + the walls' mass from one time to another."""

    @abstractmethod
    def cross_covariance(
        self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The cross-covariance, and the estimated error of its steps unless they are exact."""

    @abstractmethod
    def transition(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        """A single level's propagator and covariance."""

    def _covariance_edges(self) -> np.ndarray:
        """The times between which both drifts and g² are smooth."""
        level, other = self.level, self.fine.weights
        return level.weights.edges(level.start, level.end_time, other.drift, other.g2)

    def _zeros(self) -> np.ndarray:
        return np.zeros((len(self.level.rates), len(self.fine.rates)))


class ExponentialSteps(DriftSteps):
    """Steps that are exact in Λ and explicit in B."""

    def mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        level = self.level
        weights, rates = level.weights, level.rates
        sources, masses = level.sources_and_masses(loads)

        def forcing(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mass = weights.wall(t) @ masses
            return weights.load(t) @ sources + rates * mass, mass

        def slope_at(t: np.ndarray) -> Slope:
            theta, (f, mass) = weights.drift(t), forcing(t)
            return lambda k, z: theta[k] @ (level.drifts @ (z - mass[k])) + f[k]

        edges = weights.edges(start, stop, weights.load, weights.wall)
        t, w, ages = level.quadrature(edges, rates)
        forced = decay(rates, ages[:, None]) * forcing(t)[0].reshape(len(w), -1)
        typical = linalg.norm(np.abs(decay(rates, stop - start) * z) + w @ np.abs(forced))
        integrate = Integrator(rates, slope_at, level.longest_step)
        return integrate(z, edges, max(tol or _EXACT_TOL, _LEAST_MEAN_TOL), typical)[0]

    def cross_covariance(
        self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        level, fine, zero = self.level, self.fine, self._zeros()
        noise, initial = Q.get(Timing.WHITE, zero), Q.get(Timing.START, zero)

        def slope_at(t: np.ndarray) -> Slope:
            squares, left = fine.weights.g2(t)[:, 0], level.drift_at(t)
            right = left if fine is level else fine.drift_at(t)

            def slope(k: int, sigma: np.ndarray) -> np.ndarray:
                moved = left[k] @ sigma
                total = moved + (moved.T if fine is level else sigma @ right[k].T)
                total += squares[k] * noise
                return total

            return slope

        rates = np.add.outer(level.rates, fine.rates)
        typical = linalg.norm(level.without_drift(fine, Q).ravel())
        integrate = Integrator(rates, slope_at, min(level.longest_step, fine.longest_step))
        return integrate(initial, self._covariance_edges(), tol / 2 or _EXACT_TOL, typical)

    def transition(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        level = self.level

        def slope_at(t: np.ndarray) -> Slope:
            B = level.drift_at(t)
            return lambda k, carry: B[k] @ carry

        edges = level.weights.edges(level.start, level.end_time)
        typical = linalg.norm(decay(level.rates, level.end_time - level.start))
        integrate = Integrator(level.rates[:, None], slope_at, level.longest_step)
        carry, _ = integrate(np.eye(len(level.rates)), edges, tol / 2 or _EXACT_TOL, typical)
        return carry, level.covariance(Q, tol)[0]


class ImplicitSteps(DriftSteps):
    """Collocation steps, which are implicit in Λ and B alike."""

    def mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        level, weights = self.level, self.level.weights
        sources, masses = level.sources_and_masses(loads)

        def forcing(t: np.ndarray) -> np.ndarray:
            f = weights.load(t) @ sources
            if len(masses):
                f -= np.einsum("sik,sk->si", level.generator_at(t), weights.wall(t) @ masses)
            return f

        edges, tol = weights.edges(start, stop, weights.load, weights.wall), tol or _EXACT_TOL
        return collocation.forwards(level.generator_at, forcing, z, edges, level.rates.max(), tol)

    def cross_covariance(
        self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self._integrated(Q, tol)[1:]

    def transition(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        return self._integrated(Q, tol)[:2]

    def _integrated(
        self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The level's propagator, the cross-covariance and its error."""
        level, fine, noise = self.level, self.fine, Q.get(Timing.WHITE)

        def added(t: np.ndarray, w: np.ndarray, propagators: list[np.ndarray]) -> np.ndarray:
            if noise is None:
                return self._zeros()
            weighted = (w * fine.weights.g2(t)[:, 0])[:, None, None] * (noise @ propagators[-1])
            return np.tensordot(propagators[0], weighted, axes=((0, 1), (0, 1)))

        systems = [level.generator_at, *[fine.generator_at] * (fine is not level)]
        fastest = max(level.rates.max(), fine.rates.max())
        (sigma, *carries), error = collocation.backwards(
            systems, added, self._covariance_edges(), fastest, tol / 2 or _EXACT_TOL
        )
        if Timing.START in Q:
            sigma = sigma + series.sandwich(carries[0], Q[Timing.START], carries[-1])
        return carries[0], sigma, error


class Switches(DriftSteps):
    """Exact steps, for a drift that is constant between some times, as that of a fan is."""

    def mean(
        self, z: np.ndarray, loads: np.ndarray, start: float, stop: float, tol: float
    ) -> np.ndarray:
        level, theta = self.level, self.level.weights.forcing
        sources, masses = level.sources_and_masses(loads)
        for span in pairwise(level.weights.edges(start, stop).tolist()):
            [G] = level.generator_at(_middle(*span))
            forcing = np.vstack([sources, -masses @ G.T])
            *_, z = responses(G, z, forcing, theta.on(theta.breaks_between(*span)))
        return z

    def cross_covariance(
        self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self.transition(Q, tol)[1], None

    def transition(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        level, fine, zero = self.level, self.fine, self._zeros()
        carry, sigma = np.eye(len(level.rates)), Q.get(Timing.START, zero)
        for start, stop in pairwise(self._covariance_edges().tolist()):
            t = _middle(start, stop)
            noise = fine.weights.g2(t).item() * Q.get(Timing.WHITE, zero)
            G = level.generator_at(t)[0]
            other = G if fine is level else fine.generator_at(t)[0]
            added, left, right = gramian(G, noise, other, stop - start)
            carry, sigma = left @ carry, added + series.sandwich(left, sigma, right)
        return carry, sigma


def _middle(start: float, stop: float) -> np.ndarray:
    return np.array([(start + stop) / 2])


def drift_steps(
    level: "ContinuousDynamics", fine: "ContinuousDynamics", with_noise: bool = True
) -> DriftSteps:
    """The cheapest steps for two levels, which may be the same.

    Exact ones need a g that is only switched too, unless they are for a mean, without noise.
    """
    both = level, fine
    if not all(each.is_stiff for each in both):
        return ExponentialSteps(level, fine)
    is_switched = all(each.weights.drift.is_stepwise for each in both)
    if is_switched and (fine.weights.g2.is_stepwise or not with_noise):
        return Switches(level, fine)
    is_small = max(len(each.rates) for each in both) <= _MOST_COLLOCATED
    return ImplicitSteps(level, fine) if is_small else ExponentialSteps(level, fine)
