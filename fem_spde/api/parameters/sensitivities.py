"""The derivatives of an expectation or a statistic by a model's parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, whole_number
from ...estimation.differences import MOVES, Differences, EffectsGoal, Moved
from ...estimation.estimator import Estimator
from ...functionals.custom import as_functional
from ...geometry.levels import Hierarchy, Level
from ...geometry.mesh import Mesh
from ...model.clock import duration
from ...model.observations import Observations
from ...model.spde import SPDE
from ...parallel.communicator import collective
from ...parallel.streams import agreed_seed
from ...resolution.adaptivity import adapted_mesh
from ...sampling.from_laws import LawSampler
from ...sampling.levels import Levels
from ...sampling.sampler import Sampler, Settings
from ...sampling.variants import Variant
from ..choices import COUPLINGS, discretiser, options_of
from ..question import question_of
from ..run import TRIM, Result, as_levels, goal_of, prepare_levels, reach, results_of
from .fit import Fit
from .model import Model, Values, numbers_by_name, working_at
from .sizes import STEP, size_of

# With an rtol, a step's share of its parameter is at most this times the root of that. The error of
# a power or an exponential is then a small part of the goal.
_STEP_PER_ROOT = 0.25
# If a step's error exceeds this share of the rmse, it is cut to aim at half of that, so many times.
_HARMLESS, _ATTEMPTS = 1 / 4, 4


def _moved(nominal: Estimator, model: Model, values: Values, is_related: bool) -> Moved:
    """The estimator at other ``values``, whose samples follow the nominal ones."""
    try:
        problem = model.varied(values)
    except InputError as error:
        reason = "A derivative needs the model at values a little below and above those in at."
        raise InputError(f"{str(error).rstrip('.')}. {reason}") from error.__cause__
    levels = Variant(nominal.levels, problem, nominal.comm, is_related=is_related)
    estimator = Estimator(levels, nominal.functionals, nominal.seed, nominal.comm)
    estimator.may_be_antithetic = True

    def sampler(*arguments: Any) -> Sampler:
        with working_at(values):
            return levels.aligned(*arguments)

    return Moved(estimator, sampler)


def _targets(name: str, given: object, names: Sequence[str]) -> Any:
    """An rmse or an rtol as a number, or as a list from a dict by the parameters' names."""
    if not isinstance(given, Mapping):
        return given
    if set(given) != set(names):
        raise InputError(f"{name} must be a number, or a dict with the keys {list(names)}")
    return [given[each] for each in names]


def sensitivities(
    model: Callable[..., SPDE],
    levels: Hierarchy | Sequence[Level | Mesh] | Level | Mesh,
    functional: Any,
    at: Mapping[str, float] | Fit,
    rmse: float | Mapping[str, float] | None = None,
    *,
    rtol: float | Mapping[str, float] | None = None,
    given: Observations | None = None,
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    max_levels: int | None = None,
    time_budget: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> dict[str, Result]:
    """Estimate the derivative of E φ, or of a statistic of φ, by each parameter of a model.

    Args:
        model: A function from named parameters to an ``SPDE``.
        levels: As in ``mlmc``, and then the errors include the mesh's. With a single mesh or level
            they are as in ``mc``.
        functional: φ, which may be an event or a statistic.
        at: The value of each parameter by its name, or a ``Fit``. The model must also take values
            that are a few per cent off. A fit's ``noise_std`` is left out.
        rmse: The error to reach in each derivative, as a number or a dict by name.
        rtol: The same error, as a share of the derivative. Give this or ``rmse``. A parameter whose
            size times its derivative is under 1% of the largest such gets the error of that 1%.
        given: Observations, on which the expectation is conditional.
        seed, method, solver, tol, max_levels, time_budget, comm, progress: As in ``mlmc``.

    Returns:
        A ``Result`` for each parameter, by its name.
    """
    with collective(comm, progress) as comm:
        if isinstance(functional, list | tuple):
            raise InputError("sensitivities takes one functional. Call it for each of the list.")
        at = at.parameters if isinstance(at, Fit) else at
        options, own, values = (
            options_of(method, tol, TRIM),
            Model(model),
            numbers_by_name("at", at),
        )
        if not (names := own.own(values)):
            raise InputError("at must have a parameter of the model, and not only noise_std")
        values, phi = {name: values[name] for name in names}, as_functional(functional, True)
        if (rmse is None) == (rtol is None):
            raise InputError("give either rmse or rtol, and only one of them")
        goal = goal_of(_targets("rmse", rmse, names), _targets("rtol", rtol, names), len(names))

        multilevel = not (isinstance(levels, Level | Mesh) or hasattr(levels, "topology"))
        checked = as_levels(levels if multilevel else [levels])
        most = len(checked) if isinstance(checked, list) else math.inf
        most = min(most, math.inf if max_levels is None else whole_number("max_levels", max_levels))
        budget = math.inf if time_budget is None else duration("time_budget", time_budget)
        own = replace(own, is_mean_only=given is None and phi._needs_mean_only)
        question, placed = question_of([phi], given, problem := own(values))
        settings = Settings(options, COUPLINGS["pathwise"], comm, replace(question, needs_law=True))
        discrete = Levels(checked, discretiser(problem, solver), LawSampler, settings, adapted_mesh)
        nominal = Estimator(discrete, placed, agreed_seed(seed, comm), comm, budget)
        nominal.may_be_antithetic = True
        most = min(most, discrete.skip_singular()) if multilevel else most
        prepare_levels(nominal, None, int(most) if isinstance(checked, list) else None)

        units = np.array([size_of(name, values, own, discrete, comm) for name in names])
        steps = units * STEP
        if goal.is_relative:
            goal = EffectsGoal(goal.targets, units)
            steps = units * np.minimum(_STEP_PER_ROOT * np.sqrt(goal.targets), STEP)
        for attempt in range(1, _ATTEMPTS + 1):
            moved = [
                # Data that a parameter of zero switches off has not been scanned.
                [_moved(nominal, own, values | {name: x + k * step}, x != 0) for k in MOVES]
                for (name, x), step in zip(values.items(), steps.tolist(), strict=True)
            ]
            estimator = Differences(nominal, moved, units, steps)
            shortfall, errors = reach(goal, estimator, most, multilevel), estimator.step_errors()
            excess = errors / (_HARMLESS * goal.rmse(estimator.terms))
            if not (excess > 1).any() or attempt == _ATTEMPTS or estimator.seconds_left() <= 0:
                break
            steps = steps / np.where(excess > 1, np.sqrt(2 * excess).clip(max=30), 1.0)
        if shortfall is None and (excess > 1).any():
            name = names[int(excess.argmax())]
            shortfall = f"the differences by {name} do not settle, so there may be no derivative"

        discrete[len(estimator.terms) - 1].warn_of_peclet(comm)
        if not multilevel:
            discrete[0].warn_of_time(comm, question.times)
        words = [f"the derivative by {name}" for name in names]
        results = results_of(estimator, shortfall, multilevel, goal, "covariance", words)
        return {
            name: replace(result, bias=math.hypot(result.bias, error))
            for name, result, error in zip(names, results, errors.tolist(), strict=True)
        }
