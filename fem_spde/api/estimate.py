"""Monte Carlo and multilevel Monte Carlo estimates of E φ(X(T))."""

import math
from collections.abc import Sequence, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, one_of, positive_number, whole_number
from ..estimation.adaptive import run_given, run_to_rmse
from ..estimation.diagnostics import summarise, white_noise_warning
from ..estimation.estimator import SAMPLERS, Estimator, Job
from ..estimation.functionals import as_functional
from ..estimation.results import Estimate
from ..geometry.levels import Hierarchy, Level
from ..model.spde import SPDE
from ..moments.checks import warn_of_peclet
from ..moments.law import Options
from ..moments.methods import require_method_fits
from ..moments.prepare import require_level
from ..output.archive import PathLike
from ..output.checkpoint import Checkpoint
from ..output.plots import plot_levels
from ..parallel.communicator import Communicator, collective
from ..parallel.streams import agreed_seed
from ..resources import require_samples
from ..sampling.coupling import COUPLINGS
from ..sampling.sobol import require_points

# Where white noise rules out a limit, finer levels would only cost more.
_LEVELS_WITHOUT_LIMIT = 3


@dataclass(frozen=True, repr=False)
class Result(Estimate):
    __doc__ = Estimate.__doc__

    def plot(self) -> Any:
        """A matplotlib figure of the mean, the variance, the samples and the cost on each level."""
        return plot_levels(self)


def _job(
    problem: SPDE, levels: Any, functional: Any, options: Options, sampler: str, coupling: str
) -> Job:
    if not isinstance(levels, Hierarchy):
        if not np.iterable(levels) or not (levels := list(levels)):
            raise InputError(f"levels must be a Hierarchy or a list of levels, not {levels!r}")
        levels = [require_level("each of levels", level) for level in levels]
    functionals = functional if isinstance(functional, list | tuple) else [functional]
    if not functionals:
        raise InputError("functional must not be an empty list")
    one_of("coupling", coupling, COUPLINGS)
    if one_of("sampler", sampler, SAMPLERS) == "path" and coupling == "optimal":
        raise InputError("coupling='optimal' needs the laws: use sampler='covariance' or 'qmc'")
    return Job(problem, levels, [as_functional(f) for f in functionals], options, sampler, coupling)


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
    job: Job,
    comm: Communicator,
    *,
    multilevel: bool,
    samples: Any,
    rmse: Any,
    seed: int | None,
    time_budget: float | None,
    max_levels: int | None = None,
    checkpoint: PathLike | None = None,
) -> list[Result]:
    if (samples is None) == (rmse is None):
        raise InputError("give either samples or rmse, and not both")
    is_list = not isinstance(job.levels, Hierarchy)
    most: float = len(job.levels) if isinstance(job.levels, list) else math.inf
    if is_list and isinstance(samples, Sized) and np.iterable(samples) and len(samples) < most:
        raise InputError(f"samples has {len(samples)} counts for {most} levels: give one for each")
    if max_levels is not None:
        most = min(most, whole_number("max_levels", max_levels))
    counts = None if samples is None else _counts(samples, most)
    if counts and job.sampler == "qmc":
        require_points(max(counts))
    targets = None if rmse is None else _targets(rmse, len(job.functionals))
    budget = math.inf if time_budget is None else positive_number("time_budget", time_budget)
    estimator = Estimator(job, agreed_seed(seed, comm), comm, budget)

    # Check all levels that are sure to be needed, or that cost no meshing, before any is solved.
    most = len(counts) if counts else most
    for index in range(int(most) if counts or is_list else 1):
        system = estimator.rung(index).system
        if job.sampler != "path" and (counts or index == 0):
            require_method_fits(system, job.options, comm)
    stored: AbstractContextManager[None] = nullcontext()
    if checkpoint is not None:
        goal = {"samples": counts, "rmse": None if targets is None else targets.tolist()}
        store = Checkpoint(checkpoint, estimator, goal)
        stored = store.attached(None if seed is None else estimator.seed, most)

    with stored:
        if targets is None:
            shortfall = run_given(estimator, counts or [])
        else:
            rough = any(white_noise_warning(system.has_no_limit, f) for f in job.functionals)
            if rough and most == math.inf:
                most = _LEVELS_WITHOUT_LIMIT
            shortfall = run_to_rmse(estimator, targets, most, multilevel)
    warn_of_peclet(estimator.rung(len(estimator.terms) - 1).peclet, comm)
    results = [
        Result(**vars(summarise(estimator, column, shortfall, multilevel, targets)))
        for column in range(len(job.functionals))
    ]
    for message in dict.fromkeys(text for result in results for text in result.warnings):
        comm.warn(message)
    return results


def mc(
    problem: SPDE,
    level: Level,
    functional: Any,
    samples: int | None = None,
    rmse: float | Sequence[float] | None = None,
    *,
    sampler: str = "covariance",
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    time_budget: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Any:
    """Estimate E φ(X(T)) on one level (Petersson 2019, Algorithms 1 and 2).

    ``rmse`` bounds the error against this level's own expectation, since one level cannot show its
    discretisation error. The arguments and the result are otherwise those of ``mlmc``.
    """
    with collective(comm, progress) as comm:
        levels = [require_level("level", level)]
        job = _job(problem, levels, functional, Options(method, solver, tol), sampler, "pathwise")
        results = _estimate(
            job, comm, multilevel=False, samples=None if samples is None else [samples],
            rmse=rmse, seed=seed, time_budget=time_budget,
        )  # fmt: skip
        return results if isinstance(functional, list | tuple) else results[0]


def mlmc(
    problem: SPDE,
    levels: Hierarchy | Sequence[Level],
    functional: Any,
    samples: Sequence[int] | None = None,
    rmse: float | Sequence[float] | None = None,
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
) -> Any:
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
        job = _job(problem, levels, functional, Options(method, solver, tol), sampler, coupling)
        results = _estimate(
            job, comm, multilevel=True, samples=samples, rmse=rmse, seed=seed,
            time_budget=time_budget, max_levels=max_levels, checkpoint=checkpoint,
        )  # fmt: skip
        return results if isinstance(functional, list | tuple) else results[0]
