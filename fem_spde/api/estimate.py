"""Monte Carlo and multilevel Monte Carlo estimates of E φ(X(T))."""

import math
from collections.abc import Callable, Sequence, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ..errors import InputError, positive_number, whole_number
from ..estimation.adaptive import run_given, run_to_rmse
from ..estimation.diagnostics import summarise
from ..estimation.estimator import Estimator
from ..estimation.results import Estimate
from ..functionals.custom import as_functional
from ..geometry.levels import Hierarchy, Level
from ..geometry.mesh import Mesh
from ..model.spde import SPDE
from ..output.archive import PathLike
from ..output.checkpoint import Checkpoint
from ..output.plots import plot_levels
from ..parallel.communicator import Communicator, collective
from ..parallel.streams import agreed_seed
from ..resources import require_samples
from ..sampling.levels import Levels
from ..sampling.sampler import Settings
from .choices import COUPLINGS, SAMPLERS, chosen, discretiser, options_of, require_level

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


def _targets(rmse: Any, functionals: int) -> np.ndarray:
    targets = (
        list(rmse) if np.iterable(rmse) and not isinstance(rmse, str) else [rmse] * functionals
    )
    if len(targets) != functionals:
        raise InputError(f"rmse must be a number, or one for each of the {functionals} functionals")
    return np.array([positive_number("rmse", target) for target in targets])


def _counts(samples: Any, most_levels: float) -> list[int]:
    counts = [whole_number("samples", n) for n in samples] if np.iterable(samples) else []
    if not 0 < len(counts) <= most_levels:
        there_are = f", of which there are {most_levels}" if most_levels < math.inf else ""
        raise InputError(f"samples must list a count for each level{there_are}, not {samples!r}")
    require_samples(sum(counts), "Ask for fewer samples")
    return counts


def _estimate(
    problem: SPDE,
    levels: Any,
    functional: Any,
    choices: dict[str, Any],
    comm: Communicator,
    *,
    multilevel: bool,
    samples: Any,
    rmse: Any,
    seed: int | None,
    time_budget: float | None,
    max_levels: int | None = None,
    checkpoint: PathLike | None = None,
) -> Result | list[Result]:
    options = options_of(choices["method"], choices["tol"], _TRIM)
    settings = Settings(options, chosen("coupling", choices["coupling"], COUPLINGS), comm)
    kind, most = chosen("sampler", choices["sampler"], SAMPLERS), math.inf
    if is_list := not isinstance(levels, Hierarchy):
        if not np.iterable(levels) or not (levels := list(levels)):
            raise InputError(f"levels must be a Hierarchy or a list of levels, not {levels!r}")
        levels, most = [require_level("each of levels", level) for level in levels], len(levels)
    is_several = isinstance(functional, list | tuple)
    if not (
        functionals := [as_functional(f) for f in (functional if is_several else [functional])]
    ):
        raise InputError("functional must not be an empty list")
    if (samples is None) == (rmse is None):
        raise InputError("give either samples or rmse, and not both")
    if is_list and isinstance(samples, Sized) and np.iterable(samples) and len(samples) < most:
        raise InputError(f"samples has {len(samples)} counts for {most} levels: give one for each")
    if max_levels is not None:
        most = min(most, whole_number("max_levels", max_levels))
    counts = None if samples is None else _counts(samples, most)
    kind.require_count(max(counts or [0]))
    targets = None if rmse is None else _targets(rmse, len(functionals))
    budget = math.inf if time_budget is None else positive_number("time_budget", time_budget)
    discretise = discretiser(problem, choices["solver"], options if kind.spreads else None)
    discrete = Levels(levels, discretise, kind, settings)
    estimator = Estimator(discrete, functionals, agreed_seed(seed, comm), comm, budget)

    # Check all levels that are sure to be needed, or that cost no meshing, before any is solved.
    most = len(counts) if counts else most
    for index in range(int(most) if counts or is_list else 1):
        if counts or index == 0:
            kind.require_possible(discrete[index], settings)
        estimator.evaluators(index)
    discrete.choose_grids(int(most) if counts or is_list else None)
    if counts and discrete.gridded and options.tol is None:  # far below the sampling error
        estimator.tol = float(np.clip(0.1 / math.sqrt(sum(counts)), 1e-4, 1e-2))
    stored: AbstractContextManager[None] = nullcontext()
    if checkpoint is not None:
        goal = {"samples": counts, "rmse": None if targets is None else targets.tolist()}
        store = Checkpoint(checkpoint, estimator, goal, choices | {"tol": options.tol})
        stored = store.attached(None if seed is None else estimator.seed, most)

    with stored:
        if targets is None:
            shortfall = run_given(estimator, counts or [])
        else:
            rough = any(f._white_noise_warning(discrete[0].has_no_limit) for f in functionals)
            if rough and most == math.inf and discrete[0].level.steps:
                most = _LEVELS_WITHOUT_LIMIT
            with discrete.meshing_ahead(most):
                shortfall = run_to_rmse(estimator, targets, most, multilevel)
    discrete[len(estimator.terms) - 1].warn_of_peclet(comm)
    if not multilevel:
        discrete[0].warn_of_time(comm)
    outcome = shortfall, multilevel, targets, choices["sampler"]
    results = [Result(**vars(summarise(estimator, k, *outcome))) for k in range(len(functionals))]
    for message in dict.fromkeys(text for result in results for text in result.warnings):
        comm.warn(message)
    return results if is_several else results[0]


class _Keywords(TypedDict, total=False):
    sampler: str
    seed: int | None
    method: str
    solver: str
    tol: float | None
    time_budget: float | None
    comm: Any
    progress: bool


class _MultilevelKeywords(_Keywords, total=False):
    coupling: str
    max_levels: int | None
    checkpoint: PathLike | None


One = Callable[[np.ndarray, Mesh], Any]
Several = list[Any] | tuple[One, ...]
Rmse = float | Sequence[float] | None


# fmt: off
@overload
def mc(problem: SPDE, level: Level | Mesh, functional: Several, samples: int | None = None,
       rmse: Rmse = None, **keywords: Unpack[_Keywords]) -> list[Result]: ...
@overload
def mc(problem: SPDE, level: Level | Mesh, functional: One, samples: int | None = None,
       rmse: Rmse = None, **keywords: Unpack[_Keywords]) -> Result: ...
# fmt: on
def mc(
    problem: SPDE,
    level: Level | Mesh,
    functional: One | Several,
    samples: int | None = None,
    rmse: Rmse = None,
    *,
    sampler: str = "covariance",
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    time_budget: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Result | list[Result]:
    """Estimate E φ(X(T)) on one level (Petersson 2019, Algorithms 1 and 2).

    ``rmse`` bounds the error against this level's own expectation, since one level cannot show its
    discretisation error. The arguments and the result are otherwise those of ``mlmc``.
    """
    with collective(comm, progress) as comm:
        choices = {"method": method, "solver": solver, "tol": tol, "sampler": sampler}
        levels = [require_level("level", level)]
        return _estimate(
            problem, levels, functional, choices | {"coupling": "pathwise"}, comm,
            multilevel=False, samples=None if samples is None else [samples], rmse=rmse,
            seed=seed, time_budget=time_budget,
        )  # fmt: skip


# fmt: off
@overload
def mlmc(problem: SPDE, levels: Hierarchy | Sequence[Level | Mesh], functional: Several,
         samples: Sequence[int] | None = None, rmse: Rmse = None,
         **keywords: Unpack[_MultilevelKeywords]) -> list[Result]: ...
@overload
def mlmc(problem: SPDE, levels: Hierarchy | Sequence[Level | Mesh], functional: One,
         samples: Sequence[int] | None = None, rmse: Rmse = None,
         **keywords: Unpack[_MultilevelKeywords]) -> Result: ...
# fmt: on
def mlmc(
    problem: SPDE,
    levels: Hierarchy | Sequence[Level | Mesh],
    functional: One | Several,
    samples: Sequence[int] | None = None,
    rmse: Rmse = None,
    *,
    sampler: str = "covariance",
    coupling: str = "pathwise",
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    max_levels: int | None = None,
    time_budget: float | None = None,
    checkpoint: PathLike | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Result | list[Result]:
    """Estimate E φ(X(T)) by multilevel Monte Carlo (Petersson 2019, Algorithms 3 and 4).

    Args:
        levels: A hierarchy, or a list of levels from coarse to fine.
        functional: φ, or a list of functionals that share the samples.
        samples: The samples on each level. Give this or ``rmse``.
        rmse: The root mean square error to reach, bias included, or one for each functional.
        sampler: "covariance", "qmc" for scrambled Sobol points, or "path".
        coupling: "pathwise" or "optimal", as in ``solve_pair``.
        seed: The same seed gives the same estimate on any number of ranks.
        method, solver, tol: As in ``solve``. By default ``tol`` follows from ``rmse``.
        max_levels, time_budget: The most levels, and about the most seconds. Running out of
            either gives the best estimate so far, with ``converged=False`` and a warning.
        checkpoint: A folder that keeps the work, from which the same call resumes.
        comm, progress: As in ``solve``.

    Returns:
        A ``Result``, or for a list of functionals a list of them.
    """
    with collective(comm, progress) as comm:
        choices = {"method": method, "solver": solver, "tol": tol, "sampler": sampler}
        return _estimate(
            problem, levels, functional, choices | {"coupling": coupling}, comm, multilevel=True,
            samples=samples, rmse=rmse, seed=seed, time_budget=time_budget, max_levels=max_levels,
            checkpoint=checkpoint,
        )  # fmt: skip
