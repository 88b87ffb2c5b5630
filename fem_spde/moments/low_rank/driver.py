"""The low-rank method at the end time: truncate the inputs to modes, and propagate those.

The modes are propagated in the first of these ways that applies and succeeds:

1. by block Lanczos, for a stationary law with a symmetric drift and a few modes;
2. by projection onto a Krylov space, unless the level has steps and its drift changes;
3. by taking a factor through every time step.

The tolerance is shared between the truncation and the propagation, and their sum is checked.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...linalg.failures import NoProjection, Unresolved
from ...linalg.partition import Partition
from ...model.covariance import Source
from ...noise.inputs import Inputs
from ...parallel.communicator import Communicator
from ...schemes.scheme import Scheme
from ..closed_form import cross_with
from ..law import Law
from ..moments import USABLE_SHARE, Moments
from . import stationary, stepping
from .budget import Budget
from .error_estimator import MARGIN, ErrorEstimator
from .expansion import Expansion, expansions_of, final_mode_count, lengthen, total_effect
from .mean import means_at
from .projection import Projection

# The shares of the tolerance for the omitted modes and for the propagation of the others. What
# they leave goes to shortening the final factor.
NOISE_SHARE, _PROPAGATION_SHARE = 0.55, 0.35
_LEAST_TOL = 1e-11  # ten times that of the iterative solvers
_ATTEMPTS = 8  # each asks for what the last one lacked, so more than three are rare


def first_modes(
    scheme: Scheme, inputs: Inputs, partition: Partition, tol: float, share: float, budget: Budget
) -> tuple[dict[Source, Expansion], ErrorEstimator]:
    """Modes that by their own estimate leave out a ``share`` of tol, and the error estimator."""
    scheme.share_factorisations(partition.comm)
    least, greatest = scheme.operators.capacities
    expansions = expansions_of(scheme, inputs, partition, tol * least / greatest)
    lengthen(expansions, share * tol, budget.allows)
    effect, at_points = total_effect(expansions), inputs.at_points
    return expansions, ErrorEstimator(scheme, partition, effect, at_points)


def refine_to_tolerance(
    tol: float,
    propagate: Callable[[dict[Source, Expansion], float], Moments],
    expansions: dict[Source, Expansion],
    estimator: ErrorEstimator,
    affordable: Callable[[float], bool],
    partition: Partition,
) -> Moments:
    """Propagate the modes, with more modes or more accuracy each time, until ``tol`` is met.

    ``propagate`` takes the ``expansions`` and a relative tolerance to their moments. The
    result's error includes that of the omitted modes. Raises ``Unresolved`` if it stays too large.
    """
    propagation_tol = _PROPAGATION_SHARE * tol
    for _ in range(_ATTEMPTS):
        moments = propagate(expansions, propagation_tol)
        trace = float(np.trace(moments.covariance))
        left_out = estimator.left_out(expansions)
        spare = USABLE_SHARE * tol * trace - moments.error
        if MARGIN * estimator.trace(left_out) > spare and estimator.calibrate(expansions, trace):
            left_out = estimator.left_out(expansions)
        error = moments.error + MARGIN * estimator.trace(left_out)
        size = max(trace, estimator.negligible)
        if error <= USABLE_SHARE * tol * size:
            return replace(moments, error=error, lost=(*moments.lost, partition.held(left_out)))
        estimator.lengthen(expansions, 0.9 * NOISE_SHARE * tol * size / MARGIN, affordable)
        if moments.error > _PROPAGATION_SHARE * tol * size:
            propagation_tol *= 0.5 * _PROPAGATION_SHARE * tol * size / moments.error
    raise Unresolved


def weighted_tol(
    tol: float, estimator: ErrorEstimator, expansions: dict[Source, Expansion]
) -> float:
    """The tolerance in the norm of M, which has the capacity, that meets ``tol`` in plain L²."""
    return max(tol * estimator.plain_share(expansions), min(tol, _LEAST_TOL))


def lengthen_for_steps(
    expansions: dict[Source, Expansion],
    estimator: ErrorEstimator,
    tol: float,
    affordable: Callable[[float], bool],
) -> float:
    """Add all the modes that stepping will need, since it is too expensive to repeat.

    Returns an estimate of the covariance's trace.
    """
    size = max(estimator.trace(estimator.sample(expansions)), estimator.negligible)
    estimator.lengthen(expansions, NOISE_SHARE * tol * size / MARGIN, affordable)
    return size


def _propagate(
    scheme: Scheme,
    partition: Partition,
    expansions: dict[Source, Expansion],
    estimator: ErrorEstimator,
    coarser: Law | None,
    tol: float,
    budget: Budget,
) -> Moments:
    """The second moments by projection, or else by stepping, for ``tol`` in the norm of M.

    Only stepping gives the cross-covariance with a ``coarser`` law along the way.
    """
    if scheme.operators.is_autonomous or not scheme.stepped:
        with suppress(NoProjection):
            projection = Projection(
                scheme, estimator, partition, tol, budget, sources=final_mode_count(expansions)
            )
            return refine_to_tolerance(
                tol, projection, expansions, estimator, budget.allows, partition
            )
    if not scheme.stepped:
        raise NoProjection
    affordable = partial(budget.allows, stepped=True)
    lengthen_for_steps(expansions, estimator, tol, affordable)
    by_steps = partial(stepping.moments, scheme.stepped, partition, estimator, affordable, coarser)
    return refine_to_tolerance(tol, by_steps, expansions, estimator, budget.allows, partition)


def solve(
    scheme: Scheme,
    inputs: Inputs,
    coarser: Law | None,
    tol: float,
    budget: Budget,
    comm: Communicator,
) -> tuple[np.ndarray, Moments]:
    """The mean on the unknowns and the second moments, at the end time.

    Raises ``Unresolved`` if an exact method must take over.
    """
    partition = scheme.operators.partition(comm)
    expansions, estimator = first_modes(scheme, inputs, partition, tol, NOISE_SHARE, budget)
    if partition.saves_memory:  # more modes are seldom needed
        scheme.release_damping()
    mean = means_at(scheme, comm, tol)[0]
    if partition.saves_memory and scheme.operators.is_autonomous:  # all is assembled by now
        scheme.operators.space.forms.release()
    if total_effect(expansions) == 0:
        return mean, Moments.none(scheme.operators.rows.width)
    if (moments := stationary.moments(scheme, partition, expansions, 0.9 * tol)) is None:
        tol = weighted_tol(tol, estimator, expansions)
        moments = _propagate(scheme, partition, expansions, estimator, coarser, tol, budget)
    if coarser is not None and moments.reduced is not None:
        moments = replace(moments, cross=cross_with(coarser, scheme, moments.reduced, tol, comm))
    return mean, moments
