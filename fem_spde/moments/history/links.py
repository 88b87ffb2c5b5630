"""The links of a law at several times, from the transition over each interval between them."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...discretisation import Discretisation
from ...linalg.principal import make_canonical, probes, spectrum
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from ...parallel.progress import track
from ...resources import require_memory
from ..inputs import mode_columns
from ..law import InputCoordinates, Link
from ..moments import Reduced


class Loss(NamedTuple):
    """A covariance's relative ``error``, and columns on the held nodes that stand for it."""

    error: float
    lost: np.ndarray


def require_room(times: int, entries: float) -> None:
    """Refuse a history whose matrices have too many entries."""
    what, alternative = f"the law at {times} times", "Use fewer or evenly spaced times"
    require_memory(what, f"{alternative}, a larger tol or a coarser mesh", 8.0 * entries)


def principal(
    level: Discretisation, basis: np.ndarray, covariance: np.ndarray, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """A principal factor of a covariance in a ``basis``, and the variance of each of its columns.

    The factor has a row for each coordinate. Its signs and rotations do not depend on rounding.
    """
    variances, U = comm.on_root(partial(spectrum, covariance, must_be_definite=False))
    factor = U.reshape(len(covariance), len(variances)) * np.sqrt(variances)
    signature = level.space.product(probes(variances, level.space.size), basis)
    make_canonical(variances, signature @ factor, factor)
    return factor, variances


def in_one_basis(
    level: Discretisation,
    basis: np.ndarray,
    reduced: Reduced,
    Q: dict[Timing, np.ndarray],
    times: np.ndarray,
    losses: Iterable[Loss],
    tol: float,
    comm: Communicator,
) -> list[Link]:
    """The links of a projected scheme, whose coordinates are the same at all times.

    Intervals of the same length share their matrices, unless the dynamics changes in time.

    Args:
        level: The level of the law.
        basis: The coordinates' vectors, of shape (held nodes, coordinates).
        reduced: The scheme in those coordinates, with the modes of its inputs.
        Q: The covariances of the loads there. If the first time is zero, it has X(0)'s own.
        times: The rising times.
        losses: The error of the law at each time.
        tol: The relative tolerance of any time steps within an interval.
        comm: The ranks that call together.
    """
    dynamics, inputs, first = reduced.dynamics, {}, basis.shape[1]
    for source, (units, _) in dynamics.input_modes().items():
        columns = slice(first, first := first + len(units))
        inputs[source] = InputCoordinates(reduced.forcing[source], columns, units)
    if sources := tuple(inputs):
        basis = np.hstack([basis, mode_columns(level, basis.dot, dynamics, sources)])
        dynamics = dynamics.showing(sources)
    intervals, size = list(pairwise([0.0, *times.tolist()])), basis.shape[1]
    if level.operators.end_time == math.inf:
        intervals[0] = 0.0, math.inf
    keys = [
        f"{stop - start:.11g}" if j and dynamics.is_invariant else j
        for j, (start, stop) in enumerate(intervals)
    ]
    require_room(len(times), 2 * len(set(keys)) * size**2)
    later, known = dict(Q), {}
    later.pop(Timing.START, None)
    for j in track(range(len(times)), f"history, {level.size} unknowns", comm):
        if keys[j] not in known:
            if j:
                task = partial(dynamics.transition, *intervals[j], later, tol)
                carry, covariance = comm.on_root(task)
            else:
                at_start = partial(dynamics.first_covariance, intervals[0][1], Q, tol)
                carry, covariance = np.empty(0), comm.on_root(at_start)
            shock, variances = principal(level, basis, covariance, comm)
            known[keys[j]] = partial(Link, basis, carry, shock, variances, inputs=inputs)
    return [known[key](loss.error, loss.lost) for key, loss in zip(keys, losses, strict=True)]


def without_noise(level: Discretisation, count: int) -> list[Link]:
    """The links at ``count`` times of a solution that is not random."""
    none = np.empty((level.space.held_size, 0))
    return count * [Link.of_factor(none, lost=none)]
