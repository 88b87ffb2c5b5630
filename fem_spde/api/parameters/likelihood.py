"""The forecasts of some readings on one level, as a function of a model's parameters."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...geometry.levels import Level
from ...model.observations import Observations
from ...model.spde import SPDE
from ...model.times import merged, places, round_to_steps
from ...moments.methods import Options
from ...moments.solve import solve_law
from ...parallel.communicator import ALONE, Communicator
from ...sampling.choice import require_law
from ...sampling.likelihood import Forecasts, forecasts
from ..accurate_likelihood import accurate_tol
from ..choices import discretiser
from ..question import require_observations
from .model import NOISE_STD, Model, Values, working_at


def with_noise_std(given: Observations, values: Values) -> Observations:
    """The readings with any fitted error. Errors that differ keep their proportions."""
    if NOISE_STD not in values:
        return given
    size = math.sqrt(np.mean(given.noise_std**2))
    shares = given.noise_std / size if np.ptp(given.noise_std) else np.ones(len(given))
    return given._with(noise_std=values[NOISE_STD] * shares)


class Likelihood:
    """A model on a level, with all that it shares between values near some nominal ``values``.

    Attributes:
        nominal: The level at those values, which has been scanned and checked.
        tol: The tolerance of the laws.
        is_exact: Whether all laws so far were exact, and so are smooth in the parameters.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        options: Options,
        solver: str,
        comm: Communicator,
        level: Level,
        values: Values,
    ) -> None:
        self._model, self._observations, self._values = model, observations, values
        self._options, self._comm = options, comm
        self.nominal = discretiser(problem := model(values), solver)(level, comm)
        self._placed: dict[object, tuple[Observations, np.ndarray, np.ndarray]] = {}
        self.placed(problem)[0]._sensor_matrix(self.nominal.space.evaluation)
        require_law("fit", self.nominal, options, comm)
        self.tol = options.tol or self.nominal.inputs.default_tol
        self.is_exact = self.nominal.operators.is_autonomous

    def placed(self, problem: SPDE) -> tuple[Observations, np.ndarray, np.ndarray]:
        """The readings on a problem's clock, their different times, and each one's place there."""
        if (key := (problem._clock, end := problem.end_time)) not in self._placed:
            given = require_observations("observations", self._observations, problem._clock)
            when = given._times_up_to(0.0 if end == math.inf and given.times is None else end)
            times = merged(when)
            steps = self.nominal.level.steps
            self._placed[key] = given, round_to_steps(times, steps, end), places(when, times)
        return self._placed[key]

    def _solved(self, problem: SPDE, values: Values) -> tuple[Forecasts, bool]:
        """The forecasts, and whether the law behind them is exact."""
        with working_at(values):
            level = self.nominal.maker.for_variant(problem).like(self.nominal)
            given, times, where = self.placed(problem)
            options = replace(self._options, tol=self.tol)
            law = solve_law(level, options, ALONE, times, may_be_lazy=True)
            if (found := forecasts(law, with_noise_std(given, values), where)) is None:
                raise Certain(
                    "some readings have no variance, given the model and the other readings, so "
                    "they have no density to maximise. Give Observations a larger noise_std."
                )
            return found, not law.error

    def each(self, points: Sequence[Values]) -> list[Forecasts]:
        """The forecasts at several values of the parameters, which the ranks share out."""
        tasks = [partial(self._solved, self._model.varied(values), values) for values in points]
        found, are_exact = zip(*self._comm.each(tasks), strict=True)
        self.is_exact &= all(are_exact)
        return list(found)

    def made_accurate(self, tol: float) -> Forecasts:
        """The nominal forecasts, at the user's tolerance or one that has fallen from ``tol``."""
        found = []

        def evaluate(smaller: float | None) -> tuple[float, float]:
            self.tol = smaller or tol
            found.extend(self.each([self._values]))
            has_time_steps = not (self.nominal.operators.is_autonomous or self.nominal.level.steps)
            doubt = math.inf if has_time_steps else found[-1].doubt
            return found[-1].log_likelihood, 0.0 if self._options.tol else doubt

        accurate_tol(evaluate, tol)
        return found[-1]


class Certain(InputError):
    """Some readings have no density, since the model and the other readings fix them."""
