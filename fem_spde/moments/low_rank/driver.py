"""Shares ``tol`` between the truncation of the noise and its propagation, and checks the sum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...assembly.system import System
from ...linalg.failures import NoProjection, Unresolved
from ...linalg.krylov import Shifts, shifted_solvers
from ...linalg.partition import Partition
from ...parallel.communicator import Communicator
from .. import recursion
from ..law import Law, Moments
from . import stepping
from .error_estimator import MARGIN, ErrorEstimator
from .expansion import Expansion, expansions_of, lengthen, total_effect
from .projection import Projection, steady_mean
from .surrogate import Surrogate, steps_needed

# What these two leave of the tolerance goes to shortening the final factor.
_NOISE_SHARE, _PROPAGATION_SHARE = 0.55, 0.35
_ATTEMPTS = 8


def _mean(
    system: System,
    solver: str,
    partition: Partition,
    surrogate: Surrogate,
    shifts: Callable[[], Shifts],
) -> np.ndarray:
    # If the check would take every step, so may the mean itself.
    if system.is_steady and not surrogate.is_exact:
        projected = steady_mean(system, surrogate, shifts(), partition)
        if projected is not None:
            return projected
    return recursion.mean(system, solver, partition.comm)


def mean(system: System, solver: str, comm: Communicator) -> np.ndarray:
    """The mean alone, by the fastest way that applies."""
    if not system.size:
        return np.empty(0)
    partition = Partition(comm, system.M)
    surrogate = Surrogate(system, solver, partition, steps_needed(system))
    return _mean(system, solver, partition, surrogate, partial(shifted_solvers, system, solver))


def _within(
    tol: float,
    propagate: Callable[[float], Moments],
    expansions: dict[str, Expansion],
    audit: ErrorEstimator,
    affordable: Callable[[float], bool],
    partition: Partition,
) -> Moments:
    """Propagate the modes, with more modes or more care each time, until the audit is content."""
    propagation_tol = _PROPAGATION_SHARE * tol
    for _ in range(_ATTEMPTS):
        moments = propagate(propagation_tol)
        trace = float(np.trace(moments.covariance))
        left_out = audit.left_out(expansions)
        spare = 0.95 * tol * trace - moments.error
        if MARGIN * audit.trace(left_out) > spare and audit.calibrate(expansions, trace):
            left_out = audit.left_out(expansions)
        error, size = moments.error + MARGIN * audit.trace(left_out), max(trace, audit.negligible)
        if error <= 0.95 * tol * size:
            assert moments.lost is not None
            lost = np.hstack([moments.lost, partition.whole(left_out)])
            return replace(moments, error=error, lost=lost)
        audit.lengthen(expansions, 0.9 * _NOISE_SHARE * tol * size / MARGIN, affordable)
        if moments.error > _PROPAGATION_SHARE * tol * size:
            propagation_tol *= 0.5 * _PROPAGATION_SHARE * tol * size / moments.error
    raise Unresolved


def solve(
    system: System,
    coarser: Law | None,
    solver: str,
    tol: float,
    affordable: Callable[..., bool],
    comm: Communicator,
) -> tuple[np.ndarray, Moments]:
    """The mean and the second moments. Raises ``Unresolved`` if an exact method must take over.

    ``affordable(rank, stepped=False)`` says whether a rank may be tried.
    """
    partition = Partition(comm, system.M)
    expansions = expansions_of(system, partition, solver, tol)
    lengthen(expansions, _NOISE_SHARE * tol, affordable)
    audit = ErrorEstimator(system, solver, partition, total_effect(expansions))
    shifts = cache(partial(shifted_solvers, system, solver))
    first_moment = _mean(system, solver, partition, audit.surrogate, shifts)
    if total_effect(expansions) == 0:
        return first_moment, Moments.none(system)

    def by(propagate: Callable[..., Moments]) -> Moments:
        propagate = partial(propagate, expansions, coarser=coarser)
        return _within(tol, propagate, expansions, audit, affordable, partition)

    if system.is_autonomous:
        with suppress(NoProjection):
            return first_moment, by(Projection(system, audit, shifts(), partition, tol, affordable))
    stepped = partial(affordable, stepped=True)
    # Stepping is too dear to find out afterwards that it needed more modes.
    size = max(audit.trace(audit.sample(expansions)), audit.negligible)
    audit.lengthen(expansions, _NOISE_SHARE * tol * size / MARGIN, stepped)
    return first_moment, by(partial(stepping.moments, system, solver, partition, audit, stepped))
