"""Shares ``tol`` between the truncation of the noise and its propagation, and checks the sum."""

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
from ..moments import Moments
from . import stationary, stepping
from .budget import Budget
from .error_estimator import MARGIN, ErrorEstimator
from .expansion import Expansion, count_modes, expansions_of, lengthen, total_effect
from .mean import means_at
from .projection import Projection

# What these two leave of the tolerance goes to shortening the final factor.
NOISE_SHARE, _PROPAGATION_SHARE = 0.55, 0.35
_LEAST_TOL = 1e-11  # ten times that of the iterative solvers
_ATTEMPTS = 8  # each asks for what the last one lacked, so more than three are rare


def first_modes(
    scheme: Scheme, inputs: Inputs, partition: Partition, tol: float, share: float, budget: Budget
) -> tuple[dict[Source, Expansion], ErrorEstimator]:
    """Modes that by their own estimate leave out a ``share`` of tol, and what will judge them."""
    scheme.share_factorisations(partition.comm)
    least, greatest = scheme.operators.capacities
    expansions = expansions_of(scheme, inputs, partition, tol * least / greatest)
    lengthen(expansions, share * tol, budget.allows)
    effect, at_points = total_effect(expansions), inputs.loads.at_points
    return expansions, ErrorEstimator(scheme, partition, effect, at_points)


def refine_to_tolerance(
    tol: float,
    propagate: Callable[[float], Moments],
    expansions: dict[Source, Expansion],
    estimator: ErrorEstimator,
    affordable: Callable[[float], bool],
    partition: Partition,
) -> Moments:
    """Propagate the modes, with more modes or more care each time, until the error is small."""
    propagation_tol = _PROPAGATION_SHARE * tol
    for _ in range(_ATTEMPTS):
        moments = propagate(propagation_tol)
        trace = float(np.trace(moments.covariance))
        left_out = estimator.left_out(expansions)
        spare = 0.95 * tol * trace - moments.error
        if MARGIN * estimator.trace(left_out) > spare and estimator.calibrate(expansions, trace):
            left_out = estimator.left_out(expansions)
        error, size = (
            moments.error + MARGIN * estimator.trace(left_out),
            max(trace, estimator.negligible),
        )
        if error <= 0.95 * tol * size:
            return replace(moments, error=error, lost=(*moments.lost, partition.held(left_out)))
        estimator.lengthen(expansions, 0.9 * NOISE_SHARE * tol * size / MARGIN, affordable)
        if moments.error > _PROPAGATION_SHARE * tol * size:
            propagation_tol *= 0.5 * _PROPAGATION_SHARE * tol * size / moments.error
    raise Unresolved


def weighted_tol(
    tol: float, estimator: ErrorEstimator, expansions: dict[Source, Expansion]
) -> float:
    """The tolerance in the norm with the capacity that meets ``tol`` without it."""
    return max(tol * estimator.plain_share(expansions), min(tol, _LEAST_TOL))


def lengthen_for_steps(
    expansions: dict[Source, Expansion],
    estimator: ErrorEstimator,
    tol: float,
    affordable: Callable[[float], bool],
) -> float:
    """Stepping is too dear to find out afterwards that it needed more modes. Returns the trace."""
    size = max(estimator.trace(estimator.sample(expansions)), estimator.negligible)
    estimator.lengthen(expansions, NOISE_SHARE * tol * size / MARGIN, affordable)
    return size


def solve(
    scheme: Scheme,
    inputs: Inputs,
    coarser: Law | None,
    tol: float,
    budget: Budget,
    comm: Communicator,
) -> tuple[np.ndarray, Moments]:
    """The mean and the second moments. Raises ``Unresolved`` if an exact method must take over."""
    partition = scheme.operators.partition(comm)
    expansions, estimator = first_modes(scheme, inputs, partition, tol, NOISE_SHARE, budget)
    if partition.saves_memory:  # more modes are seldom needed
        scheme.release_damping()
    mean = means_at(scheme, comm, tol)[0]
    if total_effect(expansions) == 0:
        return mean, Moments.none(scheme.operators.rows.width)

    def by(propagate: Callable[..., Moments]) -> Moments:
        propagate = partial(propagate, expansions)
        return refine_to_tolerance(tol, propagate, expansions, estimator, budget.allows, partition)

    def paired(moments: Moments) -> Moments:
        if coarser is None or moments.reduced is None:
            return moments
        return replace(moments, cross=cross_with(coarser, scheme, moments.reduced, tol, comm))

    is_simple = scheme.stationary_solver and not scheme.drifts and stationary.suits(expansions)
    if is_simple and (found := stationary.moments(scheme, partition, expansions, 0.9 * tol)):
        return mean, paired(found)
    tol = weighted_tol(tol, estimator, expansions)
    if scheme.operators.is_autonomous or not scheme.stepped:
        sources = count_modes(expansions)
        with suppress(NoProjection):
            return mean, paired(by(Projection(scheme, estimator, partition, tol, budget, sources)))
    if not scheme.stepped:
        raise NoProjection
    stepped = partial(budget.allows, stepped=True)
    lengthen_for_steps(expansions, estimator, tol, stepped)
    return mean, by(
        partial(stepping.moments, scheme.stepped, partition, estimator, stepped, coarser)
    )
