"""From what a method knows of each interval to the links of a law."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import numpy as np

from ...discretisation import Discretisation
from ...linalg.principal import make_canonical, probes, spectrum
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from ...parallel.progress import track
from ...resources import require_memory
from ...schemes.scheme import Dynamics
from ..law import Link

#: A relative error, and columns on the held nodes that stand for it.
Loss = tuple[float, np.ndarray]


def require_room(times: int, entries: float) -> None:
    """Refuse a history whose matrices have too many entries."""
    what, alternative = f"the law at {times} times", "Use fewer or evenly spaced times"
    require_memory(what, f"{alternative}, a larger tol or a coarser mesh", 8.0 * entries)


def principal(
    level: Discretisation, basis: np.ndarray, covariance: np.ndarray, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """A factor of a covariance that does not depend on rounding, and its columns' variances."""
    variances, U = comm.on_root(partial(spectrum, covariance, must_be_definite=False))
    factor = U.reshape(len(covariance), len(variances)) * np.sqrt(variances)
    signature = level.space.product(probes(variances, level.space.size), basis)
    make_canonical(variances, signature @ factor, factor)
    return factor, variances


def in_one_basis(
    level: Discretisation,
    basis: np.ndarray,
    dynamics: Dynamics,
    Q: dict[Timing, np.ndarray],
    times: np.ndarray,
    losses: Iterable[Loss],
    tol: float,
    comm: Communicator,
) -> list[Link]:
    """The links of a projected scheme. If the first time is zero, ``Q`` has X(0)'s own loads."""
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
            carry, covariance = np.empty(0), Q.get(Timing.START, np.zeros((size, size)))
            if intervals[j][1] > 0:
                task = partial(dynamics.transition, *intervals[j], later if j else Q, tol)
                carry, covariance = comm.on_root(task)
            known[keys[j]] = carry if j else np.empty(0), *principal(level, basis, covariance, comm)
    return [Link(basis, *known[key], *loss) for key, loss in zip(keys, losses, strict=True)]


def without_noise(level: Discretisation, count: int) -> list[Link]:
    """The links of a solution that is not random."""
    none = np.empty((level.space.held_size, 0))
    return count * [Link.of_factor(none, lost=none)]
