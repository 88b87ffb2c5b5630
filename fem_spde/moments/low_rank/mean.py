"""The mean, from a Krylov space of its own."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ...errors import LimitError, SolverError
from ...geometry.simplices import some_of
from ...linalg.partition import Partition
from ...model.covariance import INITIAL, NOISE
from ...parallel.communicator import Communicator
from ...parallel.streams import probe_stream
from ...resources import require_memory
from ...schemes.scheme import EXACT, Scheme
from ...schemes.surrogate import Rows, Stepper, Surrogate
from ..closed_form import SPOILT, mean_tol, means_in, whole_space
from .projection import MOST_SWEEPS, remaining_error

# The mean is cheap, and it may be far larger than the deviation, so it ignores ``tol``.
_TOL = 1e-9
# The surrogate is not what the space was grown for, so it is followed a digit less closely.
_TRIAL_MARGIN = 10
# Residuals are taken in so many of the data's cells, and at these shares of the time, which crowd
# where a rough start decays and where fine detail is still remembered.
_CELLS_SEEN, _SHARES_SEEN = 17, np.array([1, 4, 8, 16, 24, 32, 40, 48, 56, 60, 63]) / 64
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
    space = scheme.krylov_space(partition, 1e-12, sources=int(np.count_nonzero(norms)))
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

    truth = data if space.is_exhaustive else coarsely(surrogate, given[:, partition.mine])
    times_M = partition.operator(scheme.operators.M)
    for sweep in range(MOST_SWEEPS):
        # With the same loads in every step, the iterates would come to rest.
        space.sweep(probe_stream(2, sweep).standard_normal((len(loads), 1)) * loads)
        rows = partition.inner(data, space.basis)
        previous, means = means, comm.on_root(partial(project, rows, False))
        if not np.isfinite(means).all():
            return None
        changes.append(_distance(previous, means))
        # A mean that has all but decayed is resolved relative to where it started.
        size = max(linalg.norm(means.ravel()), 1e-6 * linalg.norm(rows[0]))
        if remaining_error(changes) <= tol * size:
            if space.is_exhaustive:
                return partition.whole(means @ space.basis).T
            trial = comm.on_root(partial(project, rows, True))
            error = (truth - trial @ space.basis) / (max(size, linalg.norm(trial[0])) or 1.0)
            if partition.inner(error, times_M(error)).item() <= (_TRIAL_MARGIN * tol) ** 2:
                return partition.whole(means @ space.basis).T
            if not space.deepen():
                break
    return None


def _distance(previous: np.ndarray, means: np.ndarray) -> float:
    """Of rows of coordinates, on a basis and on an extension of it."""
    padding = (0, 0), (0, means.shape[1] - previous.shape[1])
    return float(linalg.norm((means - np.pad(previous, padding)).ravel()))


def corrected_means(
    scheme: Any, partition: Partition, given: np.ndarray, tol: float, times: Any = None
) -> np.ndarray | None:
    """The same under a drift that changes. The space grows by the residuals along the way."""
    comm, data, weights = partition.comm, given[:, partition.mine], scheme.data.weights
    norms = np.sqrt(comm.sum(np.einsum("ki,ki->k", data, data)))
    wanted = np.array([scheme.span] if times is None else times)
    if not norms.any():
        return np.zeros((len(wanted), partition.size))
    space = scheme.krylov_space(partition, floor=1e-12)
    loads = np.tile(data[norms > 0] / norms[norms > 0, None], (len(space.shifts), 1))
    cells = some_of(weights.edges(0, wanted[-1], weights.load), _CELLS_SEEN)
    seen = np.unique(np.r_[wanted, (cells[1:] + cells[:-1]) / 2, wanted[-1] * _SHARES_SEEN])
    seen = seen[np.append(np.diff(seen) > 1e-9 * seen[1:], True) | np.isin(seen, wanted)]
    theta, sources = (
        part(seen[:, None] * (1 - 1e-14))[:, 0] for part in (weights.drift, weights.load)
    )
    times_K, *times_B = map(partition.operator, [scheme.K, *scheme.drifts])
    means, changes, accuracy = np.empty((1, 0)), list[float](), 1e-3

    def project(rows: np.ndarray, accuracy: float) -> np.ndarray:
        W, dynamics = scheme.project(space.M, space.R, space.drifts)
        return dynamics.means(rows @ W, accuracy, seen) @ W.T

    for sweep in range(MOST_SWEEPS):
        space.sweep(probe_stream(2, sweep).standard_normal((len(loads), 1)) * loads)
        rows = partition.inner(data, space.basis)
        if not np.isfinite(path := comm.on_root(partial(project, rows, accuracy))).all():
            return None
        previous, means = means, path[np.isin(seen, wanted)]
        size = max(
            linalg.norm(means.ravel()), 1e-6 * np.abs(path).max(), 1e-6 * linalg.norm(rows[0])
        )
        changes.append(_distance(previous, means))
        if remaining_error(changes) <= tol * size and accuracy <= tol:
            return partition.whole(means @ space.basis).T
        # The steps need only be a little better than the next change will be.
        accuracy = max(min(accuracy, changes[-1] / size / 300), tol / 2)
        x = path @ space.basis
        residuals = sources @ data[1 : 1 + len(weights.load)] - times_K(x)
        space.correct(
            sum((w[:, None] * B(x) for w, B in zip(theta.T, times_B, strict=True)), residuals)
        )
    return None


def means_at(
    scheme: Scheme,
    comm: Communicator,
    tol: float = 0.0,
    times: Any = None,
    surrogate: Surrogate | None = None,
) -> np.ndarray:
    """A row for the end, or for each of some times after the start, by the fastest way."""
    operators, stepped = scheme.operators, scheme.stepped
    if not operators.size:
        return np.empty((1 if times is None else len(times), 0))
    if (loads := scheme.mean_loads()) is None:
        return stepped.means(comm, times)
    tol = _TOL if operators.is_autonomous else max(mean_tol(tol), _TOL)
    if scheme.drifts and not (stepped or operators.is_steady):  # then it takes steps
        tol = max(tol, EXACT)
    if stepped or operators.size > _DENSE or operators.rows.is_spread:
        partition = operators.partition(comm)
        means, surrogate = None, surrogate or scheme.surrogate(partition)
        if not operators.is_autonomous:
            means = corrected_means(scheme, partition, loads, tol, times)
        elif not (stepped and surrogate.is_exact):  # if the trial takes every step, so may the mean
            means = projected_means(scheme, surrogate, partition, loads, tol, times)
        if means is not None:
            return means
        if stepped:
            return stepped.means(comm, times)
    what = f"the mean of {operators.size} unknowns, which no Krylov space follows,"
    if operators.rows.is_spread:
        raise LimitError(f"{what} needs dense matrices. Give the level time steps.")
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
