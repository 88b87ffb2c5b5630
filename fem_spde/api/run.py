"""The work that ``mc`` and ``mlmc`` share: checking the arguments, and running the estimator."""

import math
from collections.abc import Sequence, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np

from ..errors import InputError, one_of, positive_number, whole_number
from ..estimation.adaptive import run_given, run_to_goal
from ..estimation.diagnostics import summarise
from ..estimation.estimator import Estimator
from ..estimation.goal import Goal, RelativeGoal
from ..estimation.results import Estimate
from ..functionals.custom import as_functional
from ..geometry.levels import Hierarchy, Level
from ..model.clock import duration
from ..model.observations import Observations
from ..model.spde import SPDE
from ..output.archive import PathLike
from ..output.checkpoint import Checkpoint
from ..output.plots.estimates import plot_distribution, plot_levels
from ..output.plots.panels import Labels
from ..output.tables import optional
from ..parallel.communicator import Communicator
from ..parallel.streams import agreed_seed
from ..resolution.adaptivity import adapted_mesh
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
from .parameters.uncertain import Uncertain
from .question import question_of, sampled_plainly

# Where white noise rules out a limit, finer levels with steps would only cost more.
_LEVELS_WITHOUT_LIMIT = 3
#: The share of tol that may go to shortening a factor. It is small, since a longer factor makes
#: samples only a little more expensive, while every lost column adds to the bias.
TRIM = 0.05

#: An rmse or an rtol: one for all functionals, or one for each.
Target = float | Sequence[float] | None


@dataclass(frozen=True, repr=False)
class Result(Estimate):
    __doc__ = Estimate.__doc__

    def plot(self, kind: str | None = None, *, label: str = "", unit: str = "") -> Any:
        """A matplotlib figure of the levels, or of the distribution behind a statistic.

        Args:
            kind: "levels" for the mean, the variance, the samples and the cost on each level. Or
                "distribution", which is the default for a statistic such as a quantile.
            label, unit: The functional's name and unit, for the axes of a distribution.
        """
        if kind == "distribution" and self._distribution is None:
            raise InputError(
                "only a statistic has a distribution. Ask for a Quantile, for example."
            )
        kinds = ("distribution", "levels") if self._distribution else ("levels",)
        if one_of("kind", kind or kinds[0], kinds) == "levels" or self._distribution is None:
            return plot_levels(self)
        return plot_distribution(self, self._distribution, Labels(label, unit))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each level. Its ``attrs`` hold the estimate."""
        frame = optional("pandas").DataFrame([asdict(level) for level in self.levels])
        names = "estimate", "standard_error", "bias", "rmse", "converged"
        frame.index.name, frame.attrs = "level", {name: getattr(self, name) for name in names}
        return frame

    def to_xarray(self) -> Any:
        """An xarray Dataset of the same."""
        frame = self.to_dataframe()
        dataset = optional("xarray").Dataset.from_dataframe(frame)
        return dataset.assign_attrs(frame.attrs | {"converged": int(self.converged)})


def goal_of(rmse: Target, rtol: Target, functionals: int) -> Goal:
    """The accuracy to reach for each of so many functionals, from ``rmse`` or else ``rtol``."""
    name, given, kind = ("rmse", rmse, Goal) if rtol is None else ("rtol", rtol, RelativeGoal)
    is_list = np.iterable(given) and not isinstance(given, str)
    targets = list(cast(Sequence[float], given)) if is_list else [given] * functionals
    if len(targets) != functionals:
        raise InputError(
            f"{name} must be a number, or one for each of the {functionals} functionals"
        )
    goal = kind(np.array([positive_number(name, target) for target in targets]))
    if goal.is_relative and goal.targets.max() >= 1:
        raise InputError(f"rtol must be below 1, such as 0.02 for 2%, not {rtol!r}")
    return goal


def _counts(samples: object, most_levels: float) -> list[int]:
    """The checked number of samples on each level."""
    counts = [whole_number("samples", n) for n in samples] if np.iterable(samples) else []
    if not 0 < len(counts) <= most_levels:
        there_are = f", of which there are {most_levels}" if most_levels < math.inf else ""
        raise InputError(f"samples must list a count for each level{there_are}, not {samples!r}")
    require_samples(sum(counts), "Ask for fewer samples")
    return counts


def as_levels(levels: object) -> Hierarchy | list[Level]:
    """The checked argument ``levels``. A mesh in a list becomes a level without steps."""
    if isinstance(levels, Hierarchy):
        return levels
    if not np.iterable(levels) or not (levels := list(levels)):
        raise InputError(f"levels must be a Hierarchy or a list of levels, not {levels!r}")
    return [require_level("each of levels", level) for level in levels]


def results_of(
    estimator: Estimator,
    shortfall: str | None,
    multilevel: bool,
    goal: Goal | None,
    sampler: str,
    names: Sequence[str] = (),
) -> list[Result]:
    """The result for each functional. Their warnings are also issued, each once.

    ``shortfall`` says why the run ended before its goal, if it did. ``names`` has the words for
    each estimate, unless they are the functionals of a list.
    """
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
        if shortfall and rmse is not None and len(rmse) > 1 and found.rmse <= rmse[k]:
            name = names[k] if names else f"functional {k + 1} of the list"
            notes.append(
                f"{name} seems to be within its own goal, but the run ended before that of "
                "another was met"
            )
        notes += [surprise] if surprise else []
        results.append(Result(**vars(replace(found, warnings=(*found.warnings, *notes)))))
    for message in dict.fromkeys(text for result in results for text in result.warnings):
        whose = [x for x, result in zip(names, results, strict=False) if message in result.warnings]
        is_about_one = len(whose) == 1 < len(names) and not message.startswith(whose[0])
        estimator.comm.warn(f"for {whose[0]}, {message}" if is_about_one else message)
    return results


def prepare_levels(estimator: Estimator, counts: list[int] | None, count: int | None) -> None:
    """Check the levels before any is solved, and choose how they represent the noise.

    ``count`` is the number of levels if it is known, and ``counts`` has any given sample sizes.
    Only those levels are checked that are sure to be needed, or that cost no meshing.
    """
    levels = estimator.levels
    if any(f._event() or f._statistic for f in estimator.functionals):
        levels.prefer_laws(count or 1)
    for index in range(count or 1):
        if counts or index == 0:
            levels.require_possible(index)
        estimator.evaluators(levels[index])
    levels.choose_representation(count)
    if counts and levels.has_linear_error and levels.tol is None:  # far below the sampling error
        estimator.tol = float(np.clip(0.1 / math.sqrt(sum(counts)), 1e-4, 1e-2))


def reach(goal: Goal, estimator: Estimator, most_levels: float, multilevel: bool) -> str | None:
    """Add levels and samples until the goal is reached. Returns why it was not, or None."""
    first = estimator.levels[0]
    has_no_limit = any(f._white_noise_warning(first.has_no_limit) for f in estimator.functionals)
    if has_no_limit and most_levels == math.inf and first.level.steps:
        most_levels = _LEVELS_WITHOUT_LIMIT
    with estimator.levels.meshing_ahead(most_levels):
        return run_to_goal(estimator, goal, most_levels, multilevel)


def run_estimate(
    problem: SPDE | Uncertain,
    levels: object,
    functional: object,
    comm: Communicator,
    *,
    multilevel: bool,
    samples: object,
    rmse: Target,
    rtol: Target,
    given: Observations | None,
    sampler: str,
    seed: int | None,
    method: str,
    solver: str,
    tol: float | None,
    time_budget: float | None,
    coupling: str = "pathwise",
    max_levels: int | None = None,
    checkpoint: PathLike | None = None,
) -> Result | list[Result]:
    """Run ``mlmc`` with its arguments, or ``mc`` on a list of one level if not ``multilevel``."""
    options, coupler = options_of(method, tol, TRIM), chosen("coupling", coupling, COUPLINGS)
    kind, levels = chosen("sampler", sampler, SAMPLERS), as_levels(levels)
    several = functional if isinstance(functional, list | tuple) else [functional]
    if not (functionals := [as_functional(f, may_be_statistic=True) for f in several]):
        raise InputError("functional must not be an empty list")

    # When to stop: after given counts of samples, or at a goal, and within the limits.
    if sum(aim is not None for aim in (samples, rmse, rtol)) != 1:
        raise InputError("give either samples or rmse or rtol, and only one of them")
    most = len(levels) if isinstance(levels, list) else math.inf
    if isinstance(samples, Sized) and np.iterable(samples) and len(samples) < most < math.inf:
        raise InputError(f"samples has {len(samples)} counts for {most} levels: give one for each")
    if max_levels is not None:
        most = min(most, whole_number("max_levels", max_levels))
    counts = None if samples is None else _counts(samples, most)
    kind.require_count(max(counts or [0]))
    goal, most = (None, len(counts)) if counts else (goal_of(rmse, rtol, len(functionals)), most)
    budget = math.inf if time_budget is None else duration("time_budget", time_budget)

    uncertain = None
    if isinstance(problem, Uncertain):
        problem._refuse(given, checkpoint)
        uncertain = problem._for(functionals)
        problem, uncertain = uncertain._nominal(), uncertain if uncertain._laws else None
    if isinstance(problem, SPDE) and given is None and all(f._is_linear for f in functionals):
        problem, kind = problem._without_noise(), SAMPLERS["covariance"]  # the mean will do
    may_distribute = kind.may_distribute and uncertain is None
    discretise = discretiser(problem, solver, options if may_distribute else None)
    question, functionals = question_of(functionals, given, problem)
    settings = Settings(options, coupler, comm, question)
    discrete = Levels(levels, discretise, kind, settings, adapt=adapted_mesh)
    estimator = Estimator(discrete, functionals, agreed_seed(seed, comm), comm, budget)
    estimator.may_be_antithetic = not counts
    if multilevel and not counts:
        most = min(most, discrete.skip_singular())
    prepare_levels(estimator, counts, int(most) if counts or isinstance(levels, list) else None)
    if uncertain is not None:
        estimator = uncertain._estimator(estimator)

    saving: AbstractContextManager[None] = nullcontext()
    if checkpoint is not None:
        aims: dict[str, object] = {"samples": counts, "rmse": None}
        aims |= {"rtol" if goal.is_relative else "rmse": goal.targets.tolist()} if goal else {}
        choices = {
            "method": method,
            "solver": solver,
            "tol": options.tol,
            "sampler": sampler,
            "coupling": coupling,
        }
        store = Checkpoint(checkpoint, estimator, aims, choices)
        saving = store.attached(None if seed is None else estimator.seed, most)
    with saving:
        shortfall = (
            reach(goal, estimator, most, multilevel) if goal else run_given(estimator, counts or [])
        )

    discrete[len(estimator.terms) - 1].warn_of_peclet(comm)
    if not multilevel:
        discrete[0].warn_of_time(comm, question.times)
    results = results_of(estimator, shortfall, multilevel, goal, sampler)
    return results if isinstance(functional, list | tuple) else results[0]
