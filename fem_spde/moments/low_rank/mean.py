"""The mean, from a Krylov space of its own."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ...errors import SolverError
from ...linalg.partition import Partition
from ...model.covariance import INITIAL, NOISE
from ...parallel.communicator import Communicator
from ...parallel.streams import probe_stream
from ...resources import require_memory
from ...schemes.scheme import Scheme
from ...schemes.surrogate import Rows, Stepper, Surrogate
from ..closed_form import SPOILT, mean_tol, means_in, whole_space
from .projection import MOST_SWEEPS, remaining_error

# The mean is cheap, and it may be far larger than the deviation, so it ignores ``tol``.
_TOL = 1e-9
# The surrogate is not what the space was grown for, so it is followed a digit less closely.
_TRIAL_MARGIN = 10
_DENSE = 400  # up to this size, the eigenvectors cost less than a few factorisations and sweeps


def projected_means(
    scheme: Scheme,
    surrogate: Surrogate,
    partition: Partition,
    given: np.ndarray,
    tol: float,
    times: Any = None,
) -> np.ndarray | None:
    """Rows of means for the ``given`` loads, in a few dozen solves each. None if that fails."""
    comm, data = partition.comm, given[:, partition.mine].copy()
    if given[0].any():
        data[:1] = surrogate.enter(INITIAL, data[:1], False)
    norms = np.sqrt(comm.sum(np.einsum("ki,ki->k", data, data)))
    if not norms.any():
        return np.zeros((1 if times is None else len(times), partition.size))
    space = scheme.krylov_space(partition, floor=1e-12)
    loads = np.tile(data[norms > 0] / norms[norms > 0, None], (len(space.shifts), 1))
    means, changes = np.empty((1, 0)), list[float]()

    def coarsely(stepper: Stepper, rows: np.ndarray) -> np.ndarray:
        weights = {INITIAL: np.ones((1, 1, 1)), NOISE: surrogate.load_weights[:, :, None]}
        return stepper.respond({INITIAL: Rows(rows[:1]), NOISE: Rows(rows[1:])}, weights)

    def project(rows: np.ndarray, is_trial: bool) -> np.ndarray:
        W, dynamics = scheme.project(space.M, space.R, space.drifts)
        if is_trial:
            return coarsely(surrogate.reduced(dynamics), rows @ W) @ W.T
        return dynamics.means(rows @ W, tol / 4, times) @ W.T

    truth, times_M = (
        coarsely(surrogate, given[:, partition.mine]),
        partition.operator(scheme.operators.M),
    )
    # Where the drift changes, a projection takes many steps, so the trial comes first.
    waits = not scheme.operators.is_autonomous
    for sweep in range(MOST_SWEEPS):
        # With the same loads in every step, the iterates would come to rest.
        space.sweep(probe_stream(2, sweep).standard_normal((len(loads), 1)) * loads)
        rows = partition.inner(data, space.basis)
        # A mean that has all but decayed is resolved relative to where it started.
        size = 1e-6 * linalg.norm(rows[0])
        if not waits:
            previous, means = means, comm.on_root(partial(project, rows, False))
            if not np.isfinite(means).all():
                return None
            change = means - np.pad(previous, ((0, 0), (0, len(space) - previous.shape[1])))
            changes.append(float(linalg.norm(change.ravel())))
            size = max(linalg.norm(means.ravel()), size)
        if waits or remaining_error(changes) <= tol * size:
            trial = comm.on_root(partial(project, rows, True))
            error = (truth - trial @ space.basis) / (max(size, linalg.norm(trial[0])) or 1.0)
            if partition.inner(error, times_M(error)).item() <= (_TRIAL_MARGIN * tol) ** 2:
                if not waits:
                    return partition.whole(means @ space.basis).T
                waits = False
            elif not space.deepen():
                if not waits:
                    break
                waits = False
        elif not scheme.operators.is_autonomous:
            space.deepen()
    return None


def means_at(
    scheme: Scheme,
    comm: Communicator,
    tol: float = 0.0,
    times: Any = None,
    surrogate: Surrogate | None = None,
) -> np.ndarray:
    """A row for the end, or without steps for each of some times, by the fastest way."""
    operators, stepped = scheme.operators, scheme.stepped
    if not operators.size:
        return np.empty((1 if times is None else len(times), 0))
    if (loads := scheme.mean_loads()) is None:
        return stepped.mean(comm)[None]
    tol = _TOL if operators.is_autonomous else max(mean_tol(tol), _TOL)
    if scheme.drifts and not (stepped or operators.is_steady):  # then it takes steps
        tol = max(tol, EXACT)
    if stepped or operators.size > _DENSE:
        partition = Partition(comm, operators.M)
        surrogate = surrogate or scheme.surrogate(partition)
        # If the check would take every step, so may the mean itself.
        if not (stepped and surrogate.is_exact):
            means = projected_means(scheme, surrogate, partition, loads, tol, times)
            if means is not None:
                return means
        if stepped:
            return stepped.mean(comm)[None]
    what = f"the mean of {operators.size} unknowns, which no Krylov space follows,"
    require_memory(what, "Give the level time steps", 0.0, 48.0 * operators.size**2)

    def dense() -> np.ndarray:
        means, is_spoilt = means_in(*whole_space(scheme), loads, tol, times)
        if is_spoilt and (local := scheme.project_locally()):
            means, is_spoilt = means_in(*local, loads, tol, times)
        if is_spoilt:
            raise SolverError(SPOILT)
        return means

    return comm.on_root(dense)


def final_mean(scheme: Scheme, comm: Communicator, tol: float = 0.0) -> np.ndarray:
    """The mean alone."""
    mean = means_at(scheme, comm, tol)[0]
    scheme.release()
    return mean
