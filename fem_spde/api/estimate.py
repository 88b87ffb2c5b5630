"""Monte Carlo and multilevel Monte Carlo estimates of E φ(X(T))."""

from collections.abc import Callable, Sequence
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ..geometry.levels import Hierarchy, Level
from ..geometry.mesh import Mesh
from ..model.observations import Observations
from ..model.spde import SPDE
from ..output.archive import PathLike
from ..parallel.communicator import collective
from .choices import require_level
from .parameters.uncertain import Uncertain
from .run import Result, Target, run_estimate


class _Keywords(TypedDict, total=False):
    """The keywords of ``mc``, for the overloads that tell one result from a list of them."""

    rtol: Target
    given: Observations | None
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


Problem = SPDE | Uncertain
# The argument ``functional``: one functional, or several that share the samples.
One = Callable[[np.ndarray, Mesh], Any]
Several = list[Any] | tuple[One, ...]


# fmt: off
@overload
def mc(problem: Problem, level: Level | Mesh, functional: Several, samples: int | None = None,
       rmse: Target = None, **keywords: Unpack[_Keywords]) -> list[Result]: ...
@overload
def mc(problem: Problem, level: Level | Mesh, functional: One, samples: int | None = None,
       rmse: Target = None, **keywords: Unpack[_Keywords]) -> Result: ...
# fmt: on
def mc(
    problem: Problem,
    level: Level | Mesh,
    functional: One | Several,
    samples: int | None = None,
    rmse: Target = None,
    *,
    rtol: Target = None,
    given: Observations | None = None,
    sampler: str = "covariance",
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    time_budget: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Result | list[Result]:
    """Estimate E φ(X(T)) by Monte Carlo on one level (Petersson 2019, Algorithms 1 and 2).

    Args:
        problem: The equation with its data, or an ``Uncertain`` model.
        level: A mesh with a number of time steps, or a mesh alone for no steps in time.
        functional: φ, or a list of functionals that share the samples.
        samples: The number of samples. Give this, ``rmse`` or ``rtol``.
        rmse: The root mean square error to reach, or one for each functional. It is measured
            against this level's own expectation, since one level cannot show its discretisation
            error.
        rtol: The same error, as a share of the estimate.
        given: Observations, on which the expectation is conditional.
        sampler: "covariance", "qmc" for scrambled Sobol points, or "path".
        seed: The same seed gives the same estimate on any number of ranks. None takes a new one.
        method, solver, tol: As in ``solve``. By default ``tol`` follows from ``rmse``.
        time_budget: About the most seconds to take. Running out of them gives the best estimate so
            far, with ``converged=False`` and a warning.
        comm, progress: As in ``solve``.

    Returns:
        A ``Result``, or for a list of functionals a list of them.
    """
    with collective(comm, progress) as comm:
        return run_estimate(
            problem,
            [require_level("level", level)],
            functional,
            comm,
            multilevel=False,
            samples=None if samples is None else [samples],
            rmse=rmse,
            rtol=rtol,
            given=given,
            sampler=sampler,
            seed=seed,
            method=method,
            solver=solver,
            tol=tol,
            time_budget=time_budget,
        )


# fmt: off
@overload
def mlmc(problem: Problem, levels: Hierarchy | Sequence[Level | Mesh], functional: Several,
         samples: Sequence[int] | None = None, rmse: Target = None,
         **keywords: Unpack[_MultilevelKeywords]) -> list[Result]: ...
@overload
def mlmc(problem: Problem, levels: Hierarchy | Sequence[Level | Mesh], functional: One,
         samples: Sequence[int] | None = None, rmse: Target = None,
         **keywords: Unpack[_MultilevelKeywords]) -> Result: ...
# fmt: on
def mlmc(
    problem: Problem,
    levels: Hierarchy | Sequence[Level | Mesh],
    functional: One | Several,
    samples: Sequence[int] | None = None,
    rmse: Target = None,
    *,
    rtol: Target = None,
    given: Observations | None = None,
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
        problem: The equation with its data, or an ``Uncertain`` model.
        levels: A hierarchy, or a list of levels from coarse to fine.
        functional: φ, or a list of functionals that share the samples.
        samples: The number of samples on each level. Give this, ``rmse`` or ``rtol``.
        rmse: The root mean square error to reach, bias included, or one for each functional.
        rtol: The same error, as a share of the estimate.
        given: Observations, on which the expectation is conditional.
        sampler: "covariance", "qmc" for scrambled Sobol points, or "path".
        coupling: "pathwise" or "optimal", as in ``solve_pair``.
        seed: The same seed gives the same estimate on any number of ranks. None takes a new one.
        method, solver, tol: As in ``solve``. By default ``tol`` follows from ``rmse``.
        max_levels, time_budget: The most levels, and about the most seconds. Running out of
            either gives the best estimate so far, with ``converged=False`` and a warning.
        checkpoint: A folder that keeps the work, from which the same call resumes.
        comm, progress: As in ``solve``.

    Returns:
        A ``Result``, or for a list of functionals a list of them.
    """
    with collective(comm, progress) as comm:
        return run_estimate(
            problem,
            levels,
            functional,
            comm,
            multilevel=True,
            samples=samples,
            rmse=rmse,
            rtol=rtol,
            given=given,
            sampler=sampler,
            coupling=coupling,
            seed=seed,
            method=method,
            solver=solver,
            tol=tol,
            max_levels=max_levels,
            time_budget=time_budget,
            checkpoint=checkpoint,
        )
