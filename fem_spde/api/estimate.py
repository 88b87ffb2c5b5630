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
from .run import Result, run_estimate


class _Keywords(TypedDict, total=False):
    rtol: float | Sequence[float] | None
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
    rtol: Rmse = None,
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
    """Estimate E φ(X(T)) on one level (Petersson 2019, Algorithms 1 and 2).

    ``rmse`` bounds the error against this level's own expectation, since one level cannot show its
    discretisation error. The arguments and the result are otherwise those of ``mlmc``.
    """
    with collective(comm, progress) as comm:
        choices = {"method": method, "solver": solver, "tol": tol, "sampler": sampler}
        levels = [require_level("level", level)]
        return run_estimate(
            problem, levels, functional, choices | {"coupling": "pathwise"}, comm,
            multilevel=False, samples=None if samples is None else [samples], rmse=rmse,
            rtol=rtol, given=given, seed=seed, time_budget=time_budget,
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
    rtol: Rmse = None,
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
        levels: A hierarchy, or a list of levels from coarse to fine.
        functional: φ, or a list of functionals that share the samples.
        samples: The samples on each level. Give this, ``rmse`` or ``rtol``.
        rmse: The root mean square error to reach, bias included, or one for each functional.
        rtol: The same as a share of the estimate.
        given: Observations, on which the expectation is conditional.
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
        return run_estimate(
            problem, levels, functional, choices | {"coupling": coupling}, comm, multilevel=True,
            samples=samples, rmse=rmse, rtol=rtol, given=given, seed=seed, time_budget=time_budget,
            max_levels=max_levels, checkpoint=checkpoint,
        )  # fmt: skip
