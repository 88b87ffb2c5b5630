"""What ``mc`` and ``mlmc`` share: the checks of their arguments, and the run."""

import math
from collections.abc import Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, positive_number, whole_number
from ..estimation.adaptive import run_given, run_to_goal
from ..estimation.diagnostics import summarise
from ..estimation.estimator import Estimator
from ..estimation.goal import Goal, RelativeGoal
from ..estimation.results import Estimate
from ..functionals.custom import as_functional
from ..geometry.levels import Hierarchy, Level
from ..model.spde import SPDE
from ..output.archive import PathLike
from ..output.checkpoint import Checkpoint
from ..output.plots import plot_levels
from ..parallel.communicator import Communicator
from ..parallel.streams import agreed_seed
from ..resources import require_samples
from ..sampling.levels import Levels
from ..sampling.sampler import Settings
from .choices import (
    COUPLINGS,
    SAMPLERS,
    chosen,
    discretiser,
    options_of,
    require_level,
)
from .question import question_of, sampled_plainly

# Where white noise rules out a limit, finer levels with steps would only cost more.
_LEVELS_WITHOUT_LIMIT = 3
# A longer factor makes samples only a little dearer, while every lost column adds to the bias.
_TRIM = 0.05


@dataclass(frozen=True, repr=False)
class Result(Estimate):
    __doc__ = Estimate.__doc__

    def plot(self) -> Any:
        """A matplotlib figure of the mean, the variance, the samples and the cost on each level."""
        return plot_levels(self)


def _goal(rmse: Any, rtol: Any, functionals: int) -> Goal:
    name, given, kind = ("rmse", rmse, Goal) if rtol is None else ("rtol", rtol, RelativeGoal)
    is_list = np.iterable(given) and not isinstance(given, str)
    if len(targets := list(given) if is_list else [given] * functionals) != functionals:
        raise InputError(
            f"{name} must be a number, or one for each of the {functionals} functionals"
        )
    goal = kind(np.array([positive_number(name, target) for target in targets]))
    if goal.is_relative and goal.targets.max() >= 1:
        raise InputError(f"rtol must be below 1, such as 0.02 for 2%, not {rtol!r}")
    return goal


def _counts(samples: Any, most_levels: float) -> list[int]:
    counts = [whole_number("samples", n) for n in samples] if np.iterable(samples) else []
    if not 0 < len(counts) <= most_levels:
        there_are = f", of which there are {most_levels}" if most_levels < math.inf else ""
        raise InputError(f"samples must list a count for each level{there_are}, not {samples!r}")
    require_samples(sum(counts), "Ask for fewer samples")
    return counts


def _as_levels(levels: Any) -> Hierarchy | list[Level]:
    if isinstance(levels, Hierarchy):
        return levels
    if not np.iterable(levels) or not (levels := list(levels)):
        raise InputError(f"levels must be a Hierarchy or a list of levels, not {levels!r}")
    return [require_level("each of levels", level) for level in levels]


def _results(
    estimator: Estimator, shortfall: str | None, multilevel: bool, goal: Goal | None, sampler: str
) -> list[Result]:
    finest, rmse = estimator.terms[-1], goal.rmse(estimator.terms) if goal else None
    posterior = finest.sampler.posterior
    contradiction = posterior.contradiction() if posterior else None
    surprise = posterior.surprise() if posterior else None
    if contradiction and not multilevel:
        raise InputError(contradiction)
    results = []
    for k, functional in enumerate(estimator.functionals):
        found = summarise(estimator, k, contradiction or shortfall, multilevel, rmse, sampler)
        notes = [] if found.converged else list(sampled_plainly(finest, functional, k))
        notes += [surprise] if surprise else []
        results.append(Result(**vars(replace(found, warnings=(*found.warnings, *notes)))))
    for message in dict.fromkeys(text for result in results for text in result.warnings):
        estimator.comm.warn(message)
    return results


def run_estimate(
    problem: SPDE,
    levels: Any,
    functional: Any,
    choices: dict[str, Any],
    comm: Communicator,
    *,
    multilevel: bool,
    samples: Any,
    rmse: Any,
    rtol: Any,
    given: Any,
    seed: int | None,
    time_budget: float | None,
    max_levels: int | None = None,
    checkpoint: PathLike | None = None,
) -> Result | list[Result]:
    """``choices`` has the arguments that name a variant, and ``tol``."""
    options = options_of(choices["method"], choices["tol"], _TRIM)
    coupler = chosen("coupling", choices["coupling"], COUPLINGS)
    kind, levels = chosen("sampler", choices["sampler"], SAMPLERS), _as_levels(levels)
    most = len(levels) if (is_list := isinstance(levels, list)) else math.inf
    is_several = isinstance(functional, list | tuple)
    if not (
        functionals := [as_functional(f) for f in (functional if is_several else [functional])]
    ):
        raise InputError("functional must not be an empty list")
    if sum(aim is not None for aim in (samples, rmse, rtol)) != 1:
        raise InputError("give either samples or rmse or rtol, and only one of them")
    if is_list and isinstance(samples, Sized) and np.iterable(samples) and len(samples) < most:
        raise InputError(f"samples has {len(samples)} counts for {most} levels: give one for each")
    if max_levels is not None:
        most = min(most, whole_number("max_levels", max_levels))
    counts = None if samples is None else _counts(samples, most)
    kind.require_count(max(counts or [0]))
    goal = None if counts else _goal(rmse, rtol, len(functionals))
    budget = math.inf if time_budget is None else positive_number("time_budget", time_budget)
    discretise = discretiser(problem, choices["solver"], options if kind.may_distribute else None)
    question, functionals = question_of(functionals, given, problem.end_time)
    settings = Settings(options, coupler, comm, question)
    discrete = Levels(levels, discretise, kind, settings)
    estimator = Estimator(discrete, functionals, agreed_seed(seed, comm), comm, budget)

    # Check all levels that are sure to be needed, or that cost no meshing, before any is solved.
    most = len(counts) if counts else most
    known = int(most) if counts or is_list else 1
    if any(functional._event() for functional in functionals):
        discrete.prefer_laws(known)
    for index in range(known):
        if counts or index == 0:
            discrete.require_possible(index)
        estimator.evaluators(estimator.levels[index])
    discrete.choose_representation(known if counts or is_list else None)
    if counts and discrete.has_linear_error and options.tol is None:  # far below the sampling error
        estimator.tol = float(np.clip(0.1 / math.sqrt(sum(counts)), 1e-4, 1e-2))
    stored: AbstractContextManager[None] = nullcontext()
    if checkpoint is not None:
        aims: dict[str, Any] = {"samples": counts, "rmse": None}
        aims |= {"rtol" if goal.is_relative else "rmse": goal.targets.tolist()} if goal else {}
        store = Checkpoint(checkpoint, estimator, aims, choices | {"tol": options.tol})
        stored = store.attached(None if seed is None else estimator.seed, most)

    with stored:
        if goal is None:
            shortfall = run_given(estimator, counts or [])
        else:
            rough = any(f._white_noise_warning(discrete[0].has_no_limit) for f in functionals)
            if rough and most == math.inf and discrete[0].level.steps:
                most = _LEVELS_WITHOUT_LIMIT
            with discrete.meshing_ahead(most):
                shortfall = run_to_goal(estimator, goal, most, multilevel)
    discrete[len(estimator.terms) - 1].warn_of_peclet(comm)
    if not multilevel:
        discrete[0].warn_of_time(comm, question.times)
    results = _results(estimator, shortfall, multilevel, goal, choices["sampler"])
    return results if is_several else results[0]
