"""A likelihood whose law is computed again, with ever smaller tolerances, until it is accurate."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import Error
from ..geometry.levels import Level
from ..model.observations import Observations
from ..model.spde import SPDE
from ..moments.law import Law
from ..moments.methods import SMALLEST_TOL, Options
from ..moments.solve import solve_law
from ..parallel.communicator import ALONE
from ..sampling.likelihood import log_likelihood
from .choices import discretiser

#: The error of a log-likelihood that is allowed. It moves a fitted parameter far less than its own.
ALLOWED = 0.05
# The tolerance falls by the first factor. The likelihood's error is taken to fall by the second.
_TOL_FACTOR, _ERROR_FACTOR = 10, 3
_SAME_MEAN = 1e-6  # relative: a thousand times the tolerance of a mean


def accurate_tol(
    evaluate: Callable[[float | None], tuple[float, float]], first: float, tol: float | None = None
) -> tuple[float | None, float]:
    """The first tolerance from ``tol`` on whose log-likelihood is good to ``ALLOWED``, and that.

    ``evaluate`` gives the log-likelihood and a bound on its error. None stands for the tolerance
    ``first``. A bound is mostly far too large, so a small change from the last tolerance does too.
    """
    value, bound = evaluate(tol)
    while bound > ALLOWED and (smaller := (tol or first) / _TOL_FACTOR) >= SMALLEST_TOL * 0.99:
        tol, before = max(smaller, SMALLEST_TOL), value
        value, bound = evaluate(tol)
        bound = min(bound, abs(value - before) / (_ERROR_FACTOR - 1) if value > -math.inf else 0.0)
    return tol, value


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a history at the default tolerance ``tol`` was computed from."""

    problem: SPDE
    level: Level
    solver: str
    options: Options
    tol: float
    _laws: dict[float, Law] = field(default_factory=dict)

    def _law(self, first: Law, tol: float | None) -> Law:
        """The ``first`` law at a smaller tolerance, if it can be had."""
        if tol is not None and tol not in self._laws:
            self._laws[tol] = self._laws[min(self._laws)] if self._laws else first
            with suppress(Error):
                level = discretiser(self.problem, self.solver)(self.level, ALONE)
                law = solve_law(level, replace(self.options, tol=tol), ALONE, first.times, True)
                if _is_same(first, law, level.operators.is_autonomous):
                    self._laws[tol] = law.without_inputs()
        return first if tol is None else self._laws[tol]

    def log_likelihood(self, law: Law, given: Observations, places: np.ndarray) -> float:
        """The log-likelihood of some readings under the history with this ``law``."""
        return accurate_tol(
            lambda tol: log_likelihood(self._law(law, tol), given, places), self.tol
        )[1]

    def __reduce__(self) -> tuple:
        return type(None), ()  # a problem's functions cannot be pickled


def _is_same(first: Law, again: Law, has_exact_mean: bool) -> bool:
    """Whether a law is that of the same problem, whose functions may have changed meanwhile."""
    slack = 10 * first.error + _SAME_MEAN
    if np.abs(again.means - first.means).max() > np.abs(first.means).max() * (
        _SAME_MEAN if has_exact_mean else slack
    ):
        return False
    j = int(first.times[0] == 0 and len(first.times) > 1)
    before, now = (np.sum((x.basis @ x.dense_shock) ** 2) for x in (first.link(j), again.link(j)))
    return bool(abs(now - before) <= math.sqrt(slack) * before)
