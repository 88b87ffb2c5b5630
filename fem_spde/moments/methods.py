"""Chooses a method for a level, and runs it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError, LimitError, SolverError
from ..linalg.failures import RankTooHigh, Unresolved
from ..parallel.communicator import Communicator
from ..parallel.progress import announced
from ..resources import fits_in_memory, require_memory
from . import closed_form, recursion
from .costs import Costs
from .law import Law
from .low_rank import driver as low_rank
from .low_rank.budget import Budget
from .low_rank.expansion import FIRST_STAGE
from .low_rank.mean import DENSE_MEAN, final_mean
from .moments import Moments

SMALLEST_TOL = 1e-10  # a hundred times that of the iterative solvers
# "auto" prefers an exact law while it takes at most these seconds: see ``_patience``.
_PATIENCE, _BRIEF_PATIENCE, _PATIENCE_WITH_TOL = 20.0, 0.5, 0.2
_STEPS_TOL = 1e-7  # for a drift that changes, without a tol: that of the iterative solvers
_ALWAYS_TRIED = 2000  # modes, even on a mesh of fewer unknowns: they take a few seconds
T = TypeVar("T")


@dataclass(frozen=True)
class Exact:
    """An exact method with its costs."""

    name: str
    seconds: Callable[[Costs], float]
    bytes: Callable[[Costs, int], tuple[float, float]]


CLOSED_FORM = Exact("closed-form", Costs.closed_form, Costs.closed_form_bytes)
RECURSION = Exact("recursion", Costs.recursion, Costs.recursion_bytes)


@dataclass(frozen=True)
class Method:
    """What the user has asked for. By default, the cheapest that applies."""

    exact: Exact | None = None
    is_low_rank: bool = False


@dataclass(frozen=True)
class Options:
    """How to compute a law. ``tol`` is a relative error in the L² trace norm.

    What a method leaves of ``tol`` goes to shortening the factor, up to ``trim`` times ``tol``.
    """

    method: Method = field(default_factory=Method)
    tol: float | None = None
    trim: float = 1.0


def exact_method(level: Discretisation, method: Method) -> Exact:
    if not level.scheme.stepped:
        if method.exact is RECURSION:
            raise InputError(
                "method='recursion' is the paper's loop over time steps, and this level has none. "
                "Give Level(mesh, steps) or Hierarchy(…, steps0=), or use method='auto'."
            )
        return CLOSED_FORM
    if method.exact is CLOSED_FORM and not level.operators.is_autonomous:
        raise InputError(
            "method='closed-form' needs advection and reaction that do not depend on time. "
            "Use method='recursion', 'low-rank' or 'auto'."
        )
    return method.exact or (CLOSED_FORM if level.operators.is_autonomous else RECURSION)


def require_method_fits(level: Discretisation, method: Method, comm: Communicator) -> None:
    """Refuse a distributed level or a chosen exact method that cannot fit. This takes no time."""
    if not level.operators.rows.allows_dense and level.inputs:
        require_memory(
            f"a low-rank law of {level.size} unknowns",
            "Use more nodes, solver='multigrid' or a coarser mesh",
            *Costs(level).low_rank_bytes(min(level.inputs.typical_rank, FIRST_STAGE), comm.size),
        )
    if method.exact:
        require_memory(
            f"a dense covariance of {level.size} unknowns",
            "Use method='low-rank' or a coarser mesh",
            *exact_method(level, method).bytes(Costs(level), comm.size),
        )


@dataclass(frozen=True)
class Ways(Generic[T]):
    """How each method gives a result. The closed form gives None if rounding has spoilt it."""

    low_rank: Callable[[float, Budget], T]
    closed_form: Callable[[float, bool], T | None]
    recursion: Callable[[], T]


def moments_of(
    level: Discretisation, coarser: Law | None, options: Options, comm: Communicator
) -> tuple[tuple[np.ndarray, Moments], str, float]:
    """The mean with the moments, the method that gave them, and the tolerance for the factor."""
    given = level.scheme, level.inputs, coarser
    # Without steps, a drift takes many dense products for each length of time in the data.
    has_own_mean = (
        bool(level.scheme.drifts) and not level.scheme.stepped and level.size > DENSE_MEAN
    )

    def mean_of(tol: float) -> np.ndarray | None:
        return final_mean(level.scheme, comm, tol) if has_own_mean else None

    ways = Ways(
        lambda tol, budget: low_rank.solve(*given, tol, budget, comm),
        lambda tol, is_local: closed_form.solve(*given, tol, comm, is_local, mean_of(tol)),
        lambda: recursion.solve(level.scheme.stepped, level.inputs, coarser, comm),
    )
    if level.size == 0:
        return (np.empty(0), Moments.none(0)), exact_method(level, options.method).name, 0.0
    return by_cheapest(ways, level, options, comm)


def _patience(level: Discretisation, options: Options) -> float:
    """The modelled seconds that an exact law may take, although a low-rank one would be cheaper.

    Without steps, a long wait gains too little under ``Modes``, whose default tol is 1e-8, and
    it would be many times as long with a flow.
    """
    if options.tol is not None or not level.inputs:
        return _PATIENCE_WITH_TOL
    has_kernel = any(noise.costs_pairs for noise in level.inputs.values())
    is_worth_waiting = level.scheme.stepped or (has_kernel and not level.scheme.drifts)
    return _PATIENCE if is_worth_waiting else _BRIEF_PATIENCE


def by_cheapest(
    ways: Ways[T], level: Discretisation, options: Options, comm: Communicator
) -> tuple[T, str, float]:
    """The result, the method that gave it, and the tolerance of a low-rank one."""
    method, scheme, inputs = options.method, level.scheme, level.inputs
    costs, tol, exact = Costs(level), 0.0, exact_method(level, method)
    require_method_fits(level, method, comm)

    def fits(each_rank: float, once: float) -> bool:
        return all(comm.gather(fits_in_memory(each_rank, once)))

    def affordable(rank: float, stepped: bool = False) -> bool:
        if not method.is_low_rank and costs.low_rank(rank, stepped) > exact_seconds:
            return False
        return rank <= max(level.size, _ALWAYS_TRIED) and fits(
            *costs.low_rank_bytes(rank, comm.size)
        )

    exact_bytes = exact.bytes(costs, comm.size)
    allows_dense = level.operators.rows.allows_dense
    exact_seconds = exact.seconds(costs) if fits(*exact_bytes) and allows_dense else math.inf
    alternative = (
        "WhiteNoise has no low rank. Use a coarser mesh, or a level without steps and the default "
        "method, sampler and coupling, which then draw paths"
    )
    patience, rank = _patience(level, options), inputs.typical_rank
    work = f"computing the law of {level.size} unknowns"
    may_try = rank < math.inf and not method.exact
    if may_try and (method.is_low_rank or exact_seconds > max(patience, costs.low_rank(rank))):
        tol = options.tol or inputs.default_tol
        budget = Budget(affordable, costs.low_rank)
        try:
            seconds = (costs.low_rank(rank) + costs.factorisations()) / comm.size
            seconds += costs.exponential_steps(rank)
            with announced(f"{work} by the low-rank method", seconds, comm):
                return ways.low_rank(tol, budget), "low-rank", tol
        except RankTooHigh as error:
            size = sum(costs.low_rank_bytes(error.rank, 1)) / 1e9
            alternative = (
                f"The low-rank method would need a rank of about {error.rank:.0f} ({size:.3g} GB) "
                f"for tol={tol:g}. Use a larger tol, smoother noise or a coarser mesh"
            )
        except Unresolved:
            alternative = (
                f"The low-rank method did not reach tol={tol:g}. Use a larger tol or a coarser mesh"
            )
        finally:
            scheme.release()
    require_memory(f"a dense covariance of {level.size} unknowns", alternative, *exact_bytes)
    if not allows_dense:
        raise LimitError(f"{alternative}, more nodes, or the dense method='{exact.name}'.")
    if exact is CLOSED_FORM:
        least, greatest = level.operators.capacities
        has_steps = not (scheme.stepped or level.operators.is_autonomous)
        of_steps = has_steps * max((options.tol or _STEPS_TOL) * least / greatest, SMALLEST_TOL)
        seconds = exact_seconds + costs.exponential_steps(level.size)
        with announced(f"{work} in closed form", seconds, comm):
            solution = ways.closed_form(of_steps, False) or ways.closed_form(of_steps, True)
        if solution:
            return solution, exact.name, tol
        if not scheme.stepped:
            raise SolverError(closed_form.SPOILT)
        require_memory(
            f"the recursion for {level.size} unknowns, which rounding calls for here,",
            "Use method='low-rank' or a coarser mesh",
            *RECURSION.bytes(costs, comm.size),
        )
    return ways.recursion(), RECURSION.name, tol
