"""The choice between the low-rank method and an exact one, and the fallbacks between them.

Unless the user has named a method, the low-rank one runs if the cost model expects it to be the
faster, and the exact one to take longer than is worth waiting for. It gives way to the exact
method once its rank makes it the slower, or if it cannot reach its tolerance.

The exact method is the closed form, or the recursion if the level has steps and its drift changes.
A closed form that rounding has spoilt is repeated in a local basis, or left for the recursion.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError, LimitError, SolverError
from ..linalg.failures import RankTooHigh, Unresolved
from ..parallel.communicator import Communicator
from ..parallel.progress import announced
from ..resources import fits_in_memory, require_memory
from . import closed_form, recursion
from .costs import Costs, Memory
from .law import Law
from .low_rank import driver as low_rank
from .low_rank.budget import Budget
from .low_rank.expansion import FIRST_STAGE
from .low_rank.mean import DENSE_MEAN, final_mean
from .moments import Moments

SMALLEST_TOL = 1e-10  # a hundred times the tolerance of the iterative solvers
# The modelled seconds that an exact law may take although a low-rank one would be faster. A user
# who gives no tol gets an exact law if the wait is bearable.
_LONG_WAIT = 20.0
# Without steps, a long wait gains too little under ``Modes``, whose default tol is 1e-8, and it
# would be many times as long with a flow.
_SHORT_WAIT = 0.5
_WAIT_WITH_TOL = 0.2  # with a tol, or without noise, exactness is taken only if it is nearly free
# The tolerance of the closed form's time steps under a drift that changes, if the user gives none.
# It is about what the errors of iterative solves add up to.
_STEPS_TOL = 1e-7
# The default of both tolerances if a Robin coefficient changes, when each digit doubles the time.
_CHANGING_WALLS_TOL = 1e-5
_AFFORDABLE_MODES = 2000  # allowed even on a mesh with fewer unknowns, as they take a few seconds
_NO_LOW_RANK = (
    "WhiteNoise has no low rank. Use a coarser mesh, or a level without steps and the default "
    "method, sampler and coupling, which then draw paths"
)
T = TypeVar("T")


@dataclass(frozen=True)
class Exact:
    """An exact method: its ``name``, its modelled ``seconds``, and its ``bytes`` on some ranks."""

    name: str
    seconds: Callable[[Costs], float]
    bytes: Callable[[Costs, int], Memory]


CLOSED_FORM = Exact("closed-form", Costs.closed_form, Costs.closed_form_bytes)
RECURSION = Exact("recursion", Costs.recursion, Costs.recursion_bytes)


@dataclass(frozen=True)
class Method:
    """The user's choice: an ``exact`` method, the low-rank one, or by default the cheapest."""

    exact: Exact | None = None
    is_low_rank: bool = False


@dataclass(frozen=True)
class Options:
    """The settings for computing a law.

    Attributes:
        method: The user's choice of method.
        tol: The relative error of the covariance in the L² trace norm, or None for the default.
        trim: The largest share of ``tol`` that may go to shortening the factor. The factor gets
            only what the method has left.
    """

    method: Method = field(default_factory=Method)
    tol: float | None = None
    trim: float = 1.0


def exact_method(level: Discretisation, method: Method) -> Exact:
    """The exact method for a level. Raises ``InputError`` if the user's choice does not apply."""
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
    """The functions by which each method computes a result, such as moments or links.

    Attributes:
        low_rank: Takes the tolerance and the budget. Raises ``Unresolved`` if it fails.
        closed_form: Takes the tolerance of any time steps, and whether to use the local basis.
            Returns None if rounding has spoilt the result.
        recursion: Takes nothing, and always succeeds.
    """

    low_rank: Callable[[float, Budget], T]
    closed_form: Callable[[float, bool], T | None]
    recursion: Callable[[], T]


class Outcome(NamedTuple, Generic[T]):
    """A ``result``, the name of its ``method``, and the low-rank method's ``tol`` if that ran."""

    result: T
    method: str
    tol: float = 0.0


def moments_of(
    level: Discretisation, coarser: Law | None, options: Options, comm: Communicator
) -> Outcome[tuple[np.ndarray, Moments]]:
    """The mean on the unknowns and the second moments at the end time, by the cheapest method."""
    scheme, inputs = level.scheme, level.inputs
    if level.size == 0:
        return Outcome((np.empty(0), Moments.none(0)), exact_method(level, options.method).name)
    # Without steps, a drift takes many dense products for each length of time in the data. A Krylov
    # space then gives the mean faster than the closed form.
    has_krylov_mean = bool(scheme.drifts) and not scheme.stepped and level.size > DENSE_MEAN

    def in_closed_form(tol: float, is_local: bool) -> tuple[np.ndarray, Moments] | None:
        mean = final_mean(scheme, comm, tol) if has_krylov_mean else None
        return closed_form.solve(scheme, inputs, coarser, tol, comm, is_local, mean)

    ways = Ways(
        low_rank=lambda tol, budget: low_rank.solve(scheme, inputs, coarser, tol, budget, comm),
        closed_form=in_closed_form,
        recursion=lambda: recursion.solve(scheme.stepped, inputs, coarser, comm),
    )
    return by_cheapest(ways, level, options, comm)


def _least_default_tol(level: Discretisation) -> float:
    return _CHANGING_WALLS_TOL if level.operators.has_changing_walls else 0.0


def _acceptable_wait(level: Discretisation, options: Options) -> float:
    """The modelled seconds that an exact law may take, although a low-rank one would be faster."""
    if options.tol is not None or not level.inputs:
        return _WAIT_WITH_TOL
    has_kernel = any(noise.costs_pairs for noise in level.inputs.values())
    is_worth_waiting = level.scheme.stepped or (has_kernel and not level.scheme.drifts)
    return _LONG_WAIT if is_worth_waiting else _SHORT_WAIT


def _fits(memory: Memory, comm: Communicator) -> bool:
    """Whether all ranks have room."""
    return all(comm.gather(fits_in_memory(*memory)))


def by_cheapest(
    ways: Ways[T], level: Discretisation, options: Options, comm: Communicator
) -> Outcome[T]:
    """The result of the method that the user has chosen, or else of the cheapest that succeeds."""
    method, costs, rank = options.method, Costs(level), level.inputs.typical_rank
    exact, allows_dense = exact_method(level, method), level.operators.rows.allows_dense
    require_method_fits(level, method, comm)
    exact_bytes = exact.bytes(costs, comm.size)
    may_be_exact = _fits(exact_bytes, comm) and allows_dense and not method.is_low_rank
    exact_seconds = exact.seconds(costs) if may_be_exact else math.inf

    def affordable(rank: float, stepped: bool = False) -> bool:
        return (
            costs.low_rank(rank, stepped) <= exact_seconds
            and rank <= max(level.size, _AFFORDABLE_MODES)
            and _fits(costs.low_rank_bytes(rank, comm.size), comm)
        )

    tol, advice = 0.0, _NO_LOW_RANK
    if (rank < math.inf and not method.exact) and (
        method.is_low_rank
        or exact_seconds > max(_acceptable_wait(level, options), costs.low_rank(rank))
    ):
        tol = options.tol or max(level.inputs.default_tol, _least_default_tol(level))
        work = f"computing the law of {level.size} unknowns by the low-rank method"
        seconds = (costs.low_rank(rank) + costs.factorisations()) / comm.size
        try:
            with announced(work, seconds + costs.exponential_steps(rank), comm):
                return Outcome(
                    ways.low_rank(tol, Budget(affordable, costs.low_rank)), "low-rank", tol
                )
        except RankTooHigh as error:
            size = sum(costs.low_rank_bytes(error.rank, ranks=1)) / 1e9
            advice = (
                f"The low-rank method would need a rank of about {error.rank:.0f} ({size:.3g} GB) "
                f"for tol={tol:g}. Use a larger tol, smoother noise or a coarser mesh"
            )
        except Unresolved:
            advice = (
                f"The low-rank method did not reach tol={tol:g}. Use a larger tol or a coarser mesh"
            )
        finally:
            level.scheme.release()
    require_memory(f"a dense covariance of {level.size} unknowns", advice, *exact_bytes)
    if not allows_dense:
        raise LimitError(f"{advice}, more nodes, or the dense method='{exact.name}'.")
    if exact is CLOSED_FORM and (result := _in_closed_form(ways, level, options, comm)):
        return Outcome(result, CLOSED_FORM.name, tol)
    return Outcome(ways.recursion(), RECURSION.name, tol)


def _in_closed_form(
    ways: Ways[T], level: Discretisation, options: Options, comm: Communicator
) -> T | None:
    """The closed form's result, or None if rounding has spoilt it and the recursion can follow."""
    costs, (least, greatest) = Costs(level), level.operators.capacities
    has_steps = not (level.scheme.stepped or level.operators.is_autonomous)
    # The steps' norm is weighted with the capacity, so their tolerance is tighter by its range.
    tol = (
        max(
            (options.tol or max(_STEPS_TOL, _least_default_tol(level))) * least / greatest,
            SMALLEST_TOL,
        )
        if has_steps
        else 0.0
    )
    seconds = costs.closed_form() + costs.exponential_steps(level.size)
    with announced(f"computing the law of {level.size} unknowns in closed form", seconds, comm):
        if result := ways.closed_form(tol, False) or ways.closed_form(tol, True):
            return result
    if not level.scheme.stepped:
        raise SolverError(closed_form.SPOILT)
    require_memory(
        f"the recursion for {level.size} unknowns, which rounding calls for here,",
        "Use method='low-rank' or a coarser mesh",
        *costs.recursion_bytes(comm.size),
    )
    return None
