"""Chooses a method, runs it, and turns its result into a law."""

import numpy as np

from ..assembly.noise import noise_matrix
from ..assembly.system import System
from ..errors import InputError, SolverError
from ..linalg.failures import RankTooHigh, Unresolved
from ..linalg.principal import (
    Indefinite,
    columns_needed,
    make_canonical,
    probes,
    spectrum,
    tail_sums,
    white_loads,
)
from ..model.covariances import Kernel, Modes, WhiteNoise
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..resources import fits_in_memory, require_memory
from ..solvers.choice import solver_name
from . import closed_form, costs, recursion
from .law import Law, Moments, Options
from .low_rank import driver as low_rank

# "auto" prefers an exact law while it takes at most these seconds: without a tol, and with one.
_PATIENCE, _PATIENCE_WITH_TOL = 20.0, 0.2
# The modes that a typical kernel needs, and how many are tried even on a mesh of fewer unknowns.
_TYPICAL_RANK, _ALWAYS_TRIED = 300, 2000
# So many random combinations give the dropped variance at any place to within about 18%.
_COMBINATIONS = 64


def default_tol(system: System) -> float:
    """Given modes are cheap to resolve. For a kernel, each further digit doubles the rank."""
    return 1e-8 if all(isinstance(q, Modes) for q in system.covariances.values()) else 1e-4


def _exact_method(system: System, options: Options) -> str:
    if options.method == "closed-form" and not system.is_autonomous:
        raise InputError(
            "method='closed-form' needs advection and reaction that do not depend on time. "
            "Use method='recursion', 'low-rank' or 'auto'."
        )
    return "closed-form" if system.is_autonomous and options.method != "recursion" else "recursion"


def require_method_fits(system: System, options: Options, comm: Communicator) -> None:
    """Refuse an exact method that was asked for and cannot run. This takes no time."""
    exact = _exact_method(system, options)
    if options.method == exact:
        require_memory(
            f"a dense covariance of {system.size} unknowns",
            "Use method='low-rank' or a coarser mesh",
            *costs.exact_bytes(system, exact, comm.size),
        )


def _fits(comm: Communicator, each_rank: float, once: float) -> bool:
    return all(comm.gather(fits_in_memory(each_rank, once)))


def _worth_trying_low_rank(system: System, options: Options, exact_seconds: float) -> bool:
    covariances = system.covariances.values()
    if any(isinstance(q, WhiteNoise) for q in covariances):
        return False  # it has no decaying expansion
    if options.method != "auto":
        return options.method == "low-rank"
    rank = sum(4 * len(q.functions) if isinstance(q, Modes) else _TYPICAL_RANK for q in covariances)
    patience = _PATIENCE if options.tol is None else _PATIENCE_WITH_TOL
    return exact_seconds > max(patience, costs.low_rank_seconds(system, rank))


def _moments(
    system: System, coarser: Law | None, options: Options, comm: Communicator
) -> tuple[np.ndarray, Moments, str, float]:
    """The mean, the moments, the method that gave them, and the tolerance for the factor."""
    exact, tol = _exact_method(system, options), 0.0
    if system.size == 0:
        return np.empty(0), Moments.none(system), exact, tol
    require_method_fits(system, options, comm)
    exact_bytes = costs.exact_bytes(system, exact, comm.size)
    exact_seconds = costs.exact_seconds(system, exact) if _fits(comm, *exact_bytes) else np.inf
    alternative = "WhiteNoise has no low rank. Use a coarser mesh or a Matern noise"

    def affordable(rank: float, stepped: bool = False) -> bool:
        seconds = costs.low_rank_seconds(system, rank, stepped)
        if options.method == "auto" and seconds > exact_seconds:
            return False
        memory = costs.low_rank_bytes(system, rank, comm.size)
        return rank <= max(system.size, _ALWAYS_TRIED) and _fits(comm, *memory)

    if _worth_trying_low_rank(system, options, exact_seconds):
        tol = options.tol or default_tol(system)
        try:
            mean, moments = low_rank.solve(system, coarser, options.solver, tol, affordable, comm)
        except RankTooHigh as error:
            size = sum(costs.low_rank_bytes(system, error.rank, 1)) / 1e9
            alternative = (
                f"The low-rank method would need a rank of about {error.rank:.0f} ({size:.3g} GB) "
                f"for tol={tol:g}. Use a larger tol, smoother noise or a coarser mesh"
            )
        except Unresolved:
            alternative = (
                f"The low-rank method did not reach tol={tol:g}. Use a larger tol or a coarser mesh"
            )
        else:
            return mean, moments, "low-rank", tol
    require_memory(f"a dense covariance of {system.size} unknowns", alternative, *exact_bytes)
    if exact == "closed-form":
        if solution := closed_form.solve(system, coarser, options.solver, comm):
            return *solution, exact, tol
        require_memory(
            f"the recursion for {system.size} unknowns, which rounding calls for here,",
            "Use method='low-rank' or a coarser mesh",
            *costs.exact_bytes(system, "recursion", comm.size),
        )
    mean = recursion.mean(system, options.solver, comm)
    return mean, recursion.moments(system, coarser, options.solver, comm), "recursion", tol


def _spectrum(system: System, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of the solution's covariance. A kernel is blamed only if it is at fault."""
    try:
        return spectrum(covariance)
    except Indefinite:
        for q in system.covariances.values():
            if isinstance(q, Kernel) and fits_in_memory(32.0 * system.size**2):
                spectrum(noise_matrix(q, system, system))
        if not closed_form.may_grow(system):  # so little is left that it is mostly rounding
            return spectrum(covariance, must_be_definite=False)
        raise SolverError(
            "growth has amplified rounding until it swamps the covariance. Reduce reaction or "
            "end_time, or give the noise as Modes."
        ) from None


def _lost_columns(
    system: System, moments: Moments, variances: np.ndarray, directions: np.ndarray
) -> np.ndarray | None:
    """The method's own lost columns, and random combinations of the directions that are dropped."""
    parts = [] if moments.lost is None else [moments.lost]
    if len(variances):
        # White noise in L² gives weights that turn with the directions, however rounding has them.
        white = moments.restrict(white_loads(system.M, _COMBINATIONS, probe_stream(12)))
        weights = white @ directions * np.sqrt(variances / _COMBINATIONS)
        parts.append(moments.lift(directions @ weights.T))
    return system.on_all_vertices(np.hstack(parts)) if parts else None


def solve_level(
    system: System, options: Options, comm: Communicator, coarser: Law | None = None
) -> tuple[Law, np.ndarray]:
    """A level's law, and Cov(ξ_coarse, ξ) for a coarser level driven by the same Wiener process.

    The law does not depend on ``coarser``, so a level has the same one in both its pairs.
    """
    coarse_rank = 0 if coarser is None else len(coarser.variances)
    mean, moments, method, tol = _moments(system, coarser if coarse_rank else None, options, comm)
    if not np.isfinite(mean).all():
        raise InputError("the mean overflowed. Reduce reaction or end_time.")

    def principal_part() -> tuple[np.ndarray, np.ndarray, int, float]:
        variances, U = _spectrum(system, moments.covariance)
        trace = variances.sum()
        spare = 0.95 * tol * trace - moments.error
        count = columns_needed(variances, min(spare, options.trim * tol * trace))
        error = (moments.error + tail_sums(variances)[count]) / trace if trace else 0.0
        return variances, U, count, float(error)

    variances, U, count, error = comm.on_root(principal_part)
    lost = _lost_columns(system, moments, variances[count:], U[:, count:])
    variances, U = variances[:count], U[:, :count]
    whitening, factor = U / np.sqrt(variances), np.empty((len(system.mesh.points), 0))
    if len(variances):
        factor = system.on_all_vertices(moments.lift(U * np.sqrt(variances)))
        make_canonical(variances, probes(variances, len(factor)) @ factor, factor, whitening)
    solver = solver_name(system, options.solver)
    if method == "closed-form" and system.is_steady:
        solver = "none"
    mean = system.on_all_vertices(mean, system.steps)
    law = Law(
        system, mean, factor, variances, error, method, solver, moments.reduced, whitening, lost
    )
    if moments.cross is None:
        return law, np.zeros((coarse_rank, len(variances)))
    return law, moments.cross @ whitening
