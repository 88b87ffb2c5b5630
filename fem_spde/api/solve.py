"""The law of X(T) on one level or on two, and whole trajectories."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import whole_number
from ..geometry.levels import Level
from ..geometry.mesh import Mesh
from ..geometry.pairs import check_pair
from ..model.spde import SPDE
from ..moments.factorisation import solve_level
from ..moments.law import Law
from ..moments.methods import require_method_fits
from ..parallel.communicator import collective
from ..parallel.streams import agreed_seed
from ..resources import require_memory
from ..sampling.path_scheme import PathScheme
from ..sampling.trajectories import trajectories
from .choices import COUPLINGS, chosen, discretiser, options_of, require_level
from .fields import GaussianField, GaussianPair


def _field(law: Law) -> GaussianField:
    about = law.error, law.method, law.solver, law.level.has_no_limit
    return GaussianField(law.level.mesh, law.mean, law.factor, *about)


def solve(
    problem: SPDE,
    level: Level,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
) -> GaussianField:
    """The mean and the covariance of X(T) on a level (Petersson 2019, Theorem 3.1).

    Args:
        method: "recursion", "closed-form", "low-rank", or "auto" for the cheapest that applies.
        solver: "direct", "multigrid" or "auto", for the sparse systems.
        tol: The low-rank method's relative error in the L² trace norm. By default it is 1e-4, or
            1e-8 for ``Modes``, and "auto" stays exact for as long as that is affordable.
        comm: The ranks that make this call together, by default ``MPI.COMM_WORLD``.
        progress: Whether long work shows a bar on a terminal.
    """
    with collective(comm, progress) as comm:
        options = options_of(method, tol)
        discrete = discretiser(problem, solver)(require_level("level", level), comm)
        discrete.warn_of_peclet(comm)
        return _field(solve_level(discrete, options, comm)[0])


def solve_pair(
    problem: SPDE,
    coarse: Level,
    fine: Level,
    coupling: str = "pathwise",
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
) -> GaussianPair:
    """The joint law of X(T) on two levels whose meshes need not be nested (Theorem 4.1).

    With ``coupling="pathwise"`` one Wiener process drives both, and the fine level's steps must be
    a multiple of the coarse level's. ``"optimal"`` minimises E‖X_f − X_c‖² and takes any steps.
    The other arguments are those of ``solve``.
    """
    with collective(comm, progress) as comm:
        options, coupler = options_of(method, tol), chosen("coupling", coupling, COUPLINGS)
        check_pair(
            require_level("coarse", coarse), require_level("fine", fine), coupler.shares_noise
        )
        fine, discretise = (
            fine if fine._coarser else fine._above(coarse),
            discretiser(problem, solver),
        )
        below, above = discretise(coarse, comm), discretise(fine, comm)
        above.warn_of_peclet(comm)
        require_method_fits(above, options.method, comm)
        coarse_law, _ = solve_level(below, options, comm)
        fine_law, link = coupler.solve_above(coarse_law, above, options, comm)
        return GaussianPair(_field(coarse_law), _field(fine_law), link)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """Whole paths: ``values[i, j]`` holds the vertex values of path i at ``times[j]``."""

    mesh: Mesh
    times: np.ndarray
    values: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<Trajectories: {len(self.values)} paths at {len(self.times)} times on {self.mesh!r}>"
        )


def sample_paths(
    problem: SPDE,
    level: Level,
    n: int,
    seed: int | None = None,
    *,
    every: int = 1,
    solver: str = "auto",
    tol: float | None = None,
    comm: Any = None,
) -> Trajectories:
    """Simulate ``n`` paths, and keep the start, every ``every``-th step and the end."""
    with collective(comm) as comm:
        tol, n = options_of("auto", tol).tol, whole_number("n", n)
        discrete = discretiser(problem, solver)(require_level("level", level), comm)
        discrete.warn_of_peclet(comm)
        kept = np.append(np.arange(0, level.steps, whole_number("every", every)), level.steps)
        require_memory(
            f"{n} paths at {len(kept)} times",
            "Take fewer paths or a larger every",
            each_rank=16.0 * n * len(kept) * len(level.mesh.points),
        )
        values = trajectories(
            PathScheme(discrete, tol, comm), n, kept, agreed_seed(seed, comm), comm
        )
        return Trajectories(level.mesh, discrete.scheme.dt * kept, values)
