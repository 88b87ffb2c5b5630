"""The search for the greatest likelihood, and its curvature there.

With the means m and the variances v of the readings' forecasts, and the innovations z, the gradient
of the log-likelihood and Fisher's information are

    g = Σ z ∂m / √v + (z² − 1) ∂ log v / 2,        F = Σ ∂m ∂mᵀ / v + ∂ log v ∂ log vᵀ / 2.

So one further law for each parameter gives both, by differences of the forecasts. scipy's
trust-region method takes F for the curvature, which is Fisher's scoring.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import NoStationaryLaw, SolverError
from ...sampling.likelihood import Forecasts
from .likelihood import Certain, Likelihood
from .scales import Scale

#: The curvature in u that every parameter is given, so that the search stops where the likelihood
#: is flat.
RIDGE = 1e-2


class _Precision(NamedTuple):
    """What the noise in a likelihood allows.

    Attributes:
        step: The step in u for the forecasts' derivatives.
        remaining: The distance from the maximum, in standard errors, at which the search ends.
        span: The step for the curvature, in standard errors.
    """

    step: float
    remaining: float
    span: float


_EXACT, _TRUNCATED = _Precision(2e-4, 3e-3, 0.2), _Precision(2e-2, 0.05, 1.0)
# A search whose last steps have all failed has met the likelihood's noise. That is good enough
# within this many standard errors of the maximum.
_FAILED_STEPS, _CLOSE = 4, 0.3
_MOST_STEPS, _LONGEST_STEP, _LONGEST_SPAN = 100, 2.0, 0.3
_FREE_UNIT, _UNIT_TRIALS, _UNIT_FACTOR = 100, 4, 1e4  # in standard errors, trials, and per trial


class Slopes(NamedTuple):
    """Some ``forecasts``, and by u the derivatives of their means and their log-variances."""

    forecasts: Forecasts
    of_means: np.ndarray
    of_logs: np.ndarray

    def gradient(self, other: Forecasts | None = None) -> np.ndarray:
        """The log-likelihood's gradient, or about that of a model with ``other`` forecasts."""
        z, variances = (
            (found := self.forecasts if other is None else other).innovations,
            found.variances,
        )
        return self.of_means @ (z / np.sqrt(variances)) + self.of_logs @ (z**2 - 1) / 2

    @property
    def misfit(self) -> float:
        """The innovations' mean square, or 1 if it is less. It multiplies a fit's true variance."""
        return max(float(np.mean(self.forecasts.innovations**2)), 1.0)

    @property
    def information(self) -> np.ndarray:
        """Fisher's matrix. Its part for the variances grows with the misfit, like the Hessian's."""
        of_means = self.of_means / self.forecasts.variances @ self.of_means.T
        return of_means + self.misfit * self.of_logs @ self.of_logs.T / 2

    @property
    def curvature(self) -> np.ndarray:
        """The ``information`` with the ``RIDGE``."""
        return self.information + RIDGE * np.eye(len(self.of_means))

    @property
    def remaining(self) -> float:
        """The distance from the maximum in standard errors, which is Newton's decrement."""
        gradient = self.gradient()
        step = np.linalg.lstsq(self.curvature, gradient, rcond=None)[0]
        return math.sqrt(max(gradient @ step, 0.0) / self.misfit)


class _Done(Exception):
    """Ends scipy's loop."""


class Search:
    """The best point ``u`` so far, with the ``slopes`` there.

    Args:
        report: Called with the log-likelihood after each step that has raised it.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        scales: Mapping[str, Scale],
        start: Mapping[str, float],
        report: Callable[[float], None],
    ) -> None:
        self.likelihood, self.scales, self._report = likelihood, dict(scales), report
        (first,) = likelihood.each([start])
        for name, scale in scales.items():
            if scale.is_free:
                self.scales[name] = scale._replace(unit=self._unit(start, name, first))
        self._failures = 0
        self.move_to(
            np.array([x.coordinate(start[name]) for name, x in self.scales.items()]), first
        )

    def _unit(self, start: Mapping[str, float], name: str, first: Forecasts) -> float:
        """A large change of a parameter without bounds, whose guess may say nothing of its size."""
        step = _TRUNCATED.step * (abs(start[name]) or 1.0)
        for _ in range(_UNIT_TRIALS):
            (other,) = self.likelihood.each([{**start, name: start[name] + step}])
            if not (squares := np.sum(_changes(first, other) ** 2)):
                return abs(start[name]) or 1.0
            step *= (factor := float(np.clip(squares**-0.5, 1 / _UNIT_FACTOR, _UNIT_FACTOR)))
            if 1 / _UNIT_FACTOR < factor < _UNIT_FACTOR:
                break
        return max(abs(start[name]), _FREE_UNIT * step)

    @property
    def _precision(self) -> _Precision:
        return _EXACT if self.likelihood.is_exact else _TRUNCATED

    def values(self, u: np.ndarray) -> dict[str, float]:
        """The parameters at a point."""
        return {name: x.value(t) for (name, x), t in zip(self.scales.items(), u, strict=True)}

    def move_to(self, u: np.ndarray, found: Forecasts) -> None:
        """Take a point with its forecasts as the best one."""
        step = self._precision.step
        others = self.likelihood.each([self.values(u + e) for e in step * np.eye(len(u))])
        of_means = np.array([each.means - found.means for each in others]) / step
        of_logs = np.log([each.variances / found.variances for each in others]) / step
        self.u, self.slopes, self._failures = u.copy(), Slopes(found, of_means, of_logs), 0
        self._report(found.log_likelihood)

    def _try(self, u: np.ndarray) -> float:
        """The log-likelihood at a point, which becomes the best one if it is."""
        value, self._failures = -math.inf, self._failures + 1
        with suppress(NoStationaryLaw, SolverError, Certain):  # the step was too long
            (found,) = self.likelihood.each([self.values(u)])
            if (value := found.log_likelihood) > self.slopes.forecasts.log_likelihood:
                self.move_to(u, found)
        return value if math.isfinite(value) else -math.inf

    def run(self) -> None:
        """Climb to the maximum."""
        known = {self.u.tobytes(): self.slopes.forecasts.log_likelihood}

        def visit(u: np.ndarray) -> tuple[float, Slopes]:
            """The value at u, and the best point's slopes. scipy drops those of a worse one."""
            if u.tobytes() not in known:
                known[u.tobytes()] = self._try(u)
            is_stuck = self._failures >= _FAILED_STEPS and self.has_converged
            if is_stuck or self.slopes.remaining <= self._precision.remaining:
                raise _Done
            return known[u.tobytes()], self.slopes

        with suppress(_Done):
            scipy.optimize.minimize(
                lambda u: -visit(u)[0],
                self.u,
                method="trust-exact",
                jac=lambda u: -visit(u)[1].gradient(),
                hess=lambda u: visit(u)[1].curvature,
                options={"maxiter": _MOST_STEPS, "max_trust_radius": _LONGEST_STEP, "gtol": 0.0},
            )

    @property
    def has_converged(self) -> bool:
        """Whether the best point is close to a maximum."""
        return self.slopes.remaining <= _CLOSE

    def expected_information(self, is_varied: np.ndarray) -> np.ndarray:
        """Fisher's matrix for those u that are varied, less any part that is only its own error."""
        matrix = self.slopes.information[np.ix_(is_varied, is_varied)]
        units = np.sqrt(np.diag(matrix)) + np.finfo(float).tiny ** 0.25
        sizes, axes = np.linalg.eigh(matrix / np.outer(units, units))
        axes *= units[:, None]
        return axes * np.where(sizes > (self._precision.step / 2) ** 2, sizes, 0.0) @ axes.T

    def observed_information(self, is_varied: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood's Hessian by those u that are varied.

        The forecasts are differenced along the eigenvectors of Fisher's matrix. Differences of the
        likelihood itself would take a narrow ridge that bends for a peak.
        """
        curvature = self.slopes.curvature[np.ix_(is_varied, is_varied)]
        sizes, axes = np.linalg.eigh(curvature)
        lengths = np.minimum(self._precision.span / np.sqrt(sizes.clip(RIDGE)), _LONGEST_SPAN)
        steps = np.zeros((count := len(sizes), len(self.u)))
        steps[:, is_varied] = (axes * lengths).T
        pairs = list(combinations(range(count), 2))
        moves = [*steps, *(steps[i] + steps[k] for i, k in pairs)]
        found = self.likelihood.each([self.values(self.u + s * x) for x in moves for s in (1, -1)])

        # Rows with the changes of the means, in deviations, and of the variances' logarithms.
        centre, z = self.slopes.forecasts, self.slopes.forecasts.innovations
        changes = np.array([_changes(centre, each) for each in found])
        first = (changes[::2] - changes[1::2])[:count] / 2
        of_means, of_logs = first.swapaxes(0, 1)
        mixed = of_means * z @ of_logs.T
        matrix = of_means @ of_means.T + mixed + mixed.T + of_logs * z**2 @ of_logs.T / 2

        # The second derivatives are weighed as at the very maximum, where the gradient is zero.
        newton = axes.T @ self.slopes.gradient()[is_varied] / sizes.clip(RIDGE) / lengths
        weights = np.array([z - newton @ of_means, (z**2 - 1 - newton @ of_logs) / 2])
        second = np.tensordot(changes[::2] + changes[1::2], weights)
        matrix -= np.diag(second[:count])
        for (i, k), both in zip(pairs, second[count:], strict=True):
            matrix[[i, k], [k, i]] -= (both - second[i] - second[k]) / 2
        return axes / lengths @ matrix @ (axes / lengths).T


def _changes(old: Forecasts, new: Forecasts) -> np.ndarray:
    """A row with the means' changes in old deviations, and one with those of the log-variances."""
    of_means = (new.means - old.means) / np.sqrt(old.variances)
    return np.array([of_means, np.log(new.variances / old.variances)])
