"""The law of X(T) on one level or on two, and whole trajectories."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..assembly.space import Space
from ..discretisation import Discretisation
from ..errors import InputError, whole_number
from ..geometry.levels import Level
from ..geometry.mesh import Mesh
from ..geometry.pairs import check_pair
from ..linalg.row_file import RowFile
from ..model.spde import SPDE
from ..model.times import rising, round_to_steps
from ..moments.law import Law
from ..moments.methods import require_method_fits
from ..moments.solve import solve_law
from ..noise.representation import DEFAULT_TOL
from ..output import tables
from ..output.scratch import gather_to_file
from ..parallel.communicator import Communicator, collective
from ..parallel.progress import announced
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.choice import (
    SMALL,
    cheapest_representation,
    is_only_drawn,
    represented,
    require_law,
)
from ..sampling.paths.graded import GradedPaths
from ..sampling.paths.paths import Paths
from ..sampling.paths.stepped import SteppedPaths
from ..sampling.paths.trajectories import trajectories
from ..sampling.process import Process
from .accurate_likelihood import Recipe
from .choices import COUPLINGS, chosen, discretiser, options_of, require_level
from .drawn_field import DrawnField
from .fields import FiledField, GaussianField
from .history import GaussianHistory
from .origin import Origin
from .pair import GaussianPair

_DEFAULT_TIMES = 10  # enough for a first picture


def _all_rows(space: Space, rows: np.ndarray) -> np.ndarray | RowFile:
    """The rows of all nodes in a form that any one rank can read alone, from the held rows."""
    if space.comm.size > 1 and rows.shape[1]:
        return gather_to_file(space, rows)
    return space.whole(rows)


def _field(law: Law) -> GaussianField:
    """A law at the end time, as users get it."""
    factor, lost = _all_rows(law.space, law.factor), _all_rows(law.space, law.links[0].lost)
    kind: Callable[..., GaussianField] = (
        FiledField if isinstance(factor, RowFile) else GaussianField
    )
    return kind(
        law.space.node_mesh,
        law.mean,
        factor,
        error=law.error,
        method=law.method,
        solver=law.solver,
        _has_no_limit=law.level.has_no_limit,
        _lost=lost,
        _time=law.level.operators.end_time,
        _clock=law.level.maker.problem._clock,
        _random_inputs=law.level.maker.problem._randoms,
        _origin=Origin.of(law.level),
    )


def _for_paths(level: Discretisation, tol: float | None) -> Discretisation:
    """A level with its sources in the representation from which paths are drawn most cheaply."""
    if level.size <= SMALL:
        return level
    return represented(level, cheapest_representation(level, tol), tol)


def _warn_if_unresolved(
    level: Discretisation, comm: Communicator, times: np.ndarray | None = None
) -> None:
    """Warn if the level that an answer rests on misses the advection, or data in time."""
    level.warn_of_peclet(comm)
    level.warn_of_time(comm, times)


def solve(
    problem: SPDE,
    level: Level | Mesh,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
) -> GaussianField:
    """Compute the mean and the covariance of X(T) on a level (Petersson 2019, Theorem 3.1).

    Args:
        problem: The equation with its data.
        level: A mesh with a number of time steps, or a mesh alone for no steps in time.
        method: "recursion", "closed-form", "low-rank", or "auto" for the cheapest that applies.
        solver: "direct", "multigrid" or "auto", for the sparse systems.
        tol: The low-rank method's relative error in the L² trace norm. By default it is 1e-4, or
            1e-8 for ``Modes``, and "auto" stays exact for as long as that is affordable.
        comm: The ranks that make this call together, by default ``MPI.COMM_WORLD``.
        progress: Whether long work shows a bar on a terminal.

    Returns:
        The law of X(T), on every rank. Under white or rough noise on a fine level without steps, it
        has only a mean and samples.
    """
    with collective(comm, progress) as comm:
        options = options_of(method, tol)
        discrete = discretiser(problem, solver, options)(require_level("level", level), comm)
        _warn_if_unresolved(discrete, comm)
        if is_only_drawn(discrete, options, comm):
            drawn = _for_paths(discrete, options.tol)
            return DrawnField(GradedPaths(drawn, options.tol or DEFAULT_TOL, comm, streams=True))
        return _field(solve_law(discrete, options, comm))


def solve_history(
    problem: SPDE,
    level: Level | Mesh,
    times: Sequence[float] | np.ndarray,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
) -> GaussianHistory:
    """Compute the joint law of X at several times.

    Args:
        problem: The equation with its data.
        level: A mesh with a number of time steps, or a mesh alone for no steps in time.
        times: Rising times from 0 to the end time, as numbers, durations or dates. On a level with
            steps they must be step times.
        method, solver: As in ``solve``.
        tol: As in ``solve``. It holds at each of the times.
        comm, progress: As in ``solve``.

    Returns:
        The joint law, on every rank.
    """
    with collective(comm, progress) as comm:
        options, level = options_of(method, tol), require_level("level", level)
        discretise, end = discretiser(problem, solver, options), problem.end_time
        kept = rising(times, end, clock=problem._clock)
        discrete = discretise(level, comm)
        kept = round_to_steps(kept, level.steps, end)
        _warn_if_unresolved(discrete, comm, kept)
        require_law("solve_history", discrete, options, comm)
        law, recipe = solve_law(discrete, options, comm, kept, may_be_lazy=True), None
        if law.method == "low-rank" and tol is None:
            recipe = Recipe(problem, discrete.level, solver, options, discrete.inputs.default_tol)
        law = law.without_inputs().on(
            Space(discrete.space.node_mesh), partial(_all_rows, law.space)
        )
        return GaussianHistory(
            Process(law),
            end,
            discrete.has_no_limit,
            problem._clock,
            problem._randoms,
            Origin.of(discrete),
            recipe,
        )


def solve_pair(
    problem: SPDE,
    coarse: Level | Mesh,
    fine: Level | Mesh,
    coupling: str = "pathwise",
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
) -> GaussianPair:
    """Compute the joint law of X(T) on two levels (Petersson 2019, Theorem 4.1).

    Args:
        problem: The equation with its data.
        coarse, fine: The two levels. Their meshes need not be nested.
        coupling: With "pathwise" one Wiener process drives both levels, and the fine level's steps
            must be a multiple of the coarse level's. "optimal" minimises E‖X_f − X_c‖², and takes
            any steps.
        method, solver, tol, comm, progress: As in ``solve``.

    Returns:
        The two laws and their coupling, on every rank.
    """
    with collective(comm, progress) as comm:
        options, coupler = options_of(method, tol), chosen("coupling", coupling, COUPLINGS)
        coarse, fine = require_level("coarse", coarse), require_level("fine", fine)
        check_pair(coarse, fine, coupler.shares_noise)
        discretise = discretiser(problem, solver, options)
        below = discretise(coarse, comm)
        above = discretise(fine if fine._coarser else fine._above(coarse), comm)
        _warn_if_unresolved(above, comm)
        require_method_fits(above, options.method, comm)
        coarse_law = solve_law(below, options, comm).below(above)
        fine_law, (coupling_at_end,) = coupler.solve_above(coarse_law, above, options, comm)
        return GaussianPair(_field(coarse_law), _field(fine_law), coupling_at_end)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The paths that ``sample_paths`` has simulated.

    Attributes:
        mesh: The mesh that they are on.
        times: The times at which they were kept.
        values: The vertex values, of shape (paths, times, vertices).
    """

    mesh: Mesh
    times: np.ndarray
    values: np.ndarray

    @property
    def _table(self) -> tables.Table:
        return tables.Table("vertex", self.mesh.points, {"value": self.values}, self.times)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each path, time and vertex."""
        return tables.frame(self._table)

    def to_xarray(self) -> Any:
        """An xarray Dataset with the values by path, time and vertex."""
        return tables.dataset(self._table)

    def __repr__(self) -> str:
        return (
            f"<Trajectories: {len(self.values)} paths at {len(self.times)} times on {self.mesh!r}>"
        )


def _kept_times(level: Level, problem: SPDE, every: int, times: object) -> np.ndarray:
    """The ``times`` that are given, or else every so many steps, or each tenth of the time."""
    if (end_time := problem.end_time) == math.inf:
        raise InputError("paths need a finite end_time. For the stationary law, use solve.")
    if every != 1 and (times is not None or level.steps is None):
        raise InputError("every counts the steps of a level. Give it or times, and here times.")
    dt = end_time / (steps := level.steps or _DEFAULT_TIMES)
    if times is None:
        return dt * np.append(np.arange(0, steps, every), steps)
    return round_to_steps(rising(times, end_time, clock=problem._clock), level.steps, end_time)


def sample_paths(
    problem: SPDE,
    level: Level | Mesh,
    n: int,
    seed: int | None = None,
    *,
    every: int = 1,
    times: Sequence[float] | np.ndarray | None = None,
    solver: str = "auto",
    tol: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Trajectories:
    """Simulate paths of X, and keep them at several times.

    Args:
        problem: The equation with its data. Its end time must be finite.
        level: A mesh with a number of time steps, or a mesh alone, for which steps are chosen.
        n: The number of paths.
        seed: The same seed gives the same paths on any number of ranks. None takes a new one.
        every: On a level with steps, keep the start, every so many steps and the end.
        times: The rising times to keep, in place of ``every``. On a level without steps, the
            default is the start and each tenth of the time.
        solver, tol, comm, progress: As in ``solve``.

    Returns:
        All the paths, on every rank.
    """
    with collective(comm, progress) as comm:
        tol, n = options_of("auto", tol).tol, whole_number("n", n)
        discretise, level = discretiser(problem, solver), require_level("level", level)
        kept = _kept_times(level, problem, whole_number("every", every), times)
        require_memory(
            f"{n} paths at {len(kept)} times",
            "Take fewer paths, fewer times or a larger every",
            each_rank=16.0 * n * len(kept) * len(level.mesh.points) * level.degree**level.mesh.dim,
        )
        discrete = discretise(level, comm)
        _warn_if_unresolved(discrete, comm, kept)
        kind: type[Paths] = SteppedPaths if level.steps else GradedPaths
        paths = kind(_for_paths(discrete, tol), tol, comm, times=kept, streams=not level.steps)
        with announced(f"drawing {n} paths", n * paths.seconds / comm.size, comm):
            values = trajectories(paths, n, kept, agreed_seed(seed, comm), comm)
        return Trajectories(discrete.space.node_mesh, kept, values)
