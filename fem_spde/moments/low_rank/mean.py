"""The mean, from a Krylov space of its own that is checked by its true residual.

The projected mean x leaves the residual r = load − K x − M x′ in the whole space. Its error e
follows the same equation with r as the load, so a few implicit steps of that give the error. Where
it is too large, the responses to the residuals join the space.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ...errors import LimitError, SolverError
from ...linalg.partition import Partition
from ...linalg.piecewise import merged_breaks
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from ...parallel.streams import probe_stream
from ...resources import require_memory
from ...schemes.scheme import Scheme
from ..closed_form import SPOILT, mean_tol, means_in, whole_space
from .projection import MOST_SWEEPS, remaining_error

# The mean is cheap, and it may be far larger than the deviation, so it ignores ``tol``.
_TOL = 1e-9
# A few long steps miss how the residual cancels in time, so they overstate the error.
_RESIDUAL_MARGIN = 10
# A mean that has all but decayed is resolved relative to these shares of what it was: by its
# changes, and by its residual, whose rounding does not decay with it.
_DECAYED, _DECAYED_RESIDUAL = 1e-6, 1e-2
#: Up to so many unknowns, the eigenvectors cost less than a few factorisations and sweeps.
DENSE_MEAN = 400
_FAST_CONTRACTION = 0.1  # an iteration that gains less in a step is left for a Krylov space
_FIRST_ACCURACY = 1e-3  # of the time steps under a drift that changes, while the space is small


def stationary_mean(scheme: Any, source: np.ndarray, tol: float) -> np.ndarray | None:
    """The solution of K x = source, from the one factorisation of K + s M that a scheme has.

    Each step adds the response to the true residual. Returns None if s is too large for that.
    """
    (shift, solve), M = scheme.stationary_solver, scheme.operators.M
    x = correction = solve(source[:, None])
    while (size := linalg.norm(correction[:, 0])) > tol * linalg.norm(x[:, 0]):
        correction = solve(shift * (M @ correction))
        if not linalg.norm(correction[:, 0], check_finite=False) < _FAST_CONTRACTION * size:
            return None
        x = x + correction
    return x.T


def _distance(previous: np.ndarray, means: np.ndarray) -> float:
    """The largest between two rows of coordinates, on a basis and on an extension of it."""
    padding = (0, 0), (0, means.shape[1] - previous.shape[1])
    return _largest_norm(means - np.pad(previous, padding))


def _largest_norm(rows: np.ndarray) -> float:
    unit = np.abs(rows).max(initial=0.0) or 1.0  # the squares may overflow in extreme units
    return float(unit * np.linalg.norm(rows / unit, axis=1).max())


def projected_means(
    scheme: Scheme, partition: Partition, given: np.ndarray, tol: float, times: Any = None
) -> np.ndarray | None:
    """The mean on the unknowns, with a row for the end or for each of some ``times``.

    ``given`` are the scheme's ``mean_loads``. Returns None if no space reaches ``tol``.
    """
    comm, data = partition.comm, given[:, partition.mine].copy()
    if scheme.stepped and given[0].any():
        data[:1] = scheme.surrogate(partition).enter(Timing.START, data[:1], False)
    wanted = np.array([scheme.end_time] if times is None else times)
    norms = np.sqrt(comm.sum(np.einsum("ki,ki->k", data, data)))
    if not norms.any():
        return np.zeros((len(wanted), partition.size))
    space = scheme.krylov_space(partition, 1e-12, sources=int(np.count_nonzero(norms)))
    loads = np.tile(data[norms > 0] / norms[norms > 0, None], (len(space.shifts), 1))
    checked = scheme.residual_times(wanted)
    both = wanted if scheme.end_time == math.inf else merged_breaks(wanted, checked)
    places = np.searchsorted((both[1:] + both[:-1]) / 2, np.append(wanted, checked))
    has_steps = not scheme.operators.is_autonomous  # as the path takes under a drift that changes
    means, changes, accuracy = np.empty((1, 0)), list[float](), _FIRST_ACCURACY * has_steps
    is_corrected = not (scheme.operators.is_symmetric or space.is_exhaustive) or has_steps

    def project(rows: np.ndarray, accuracy: float) -> np.ndarray:
        """The coordinates at the wanted times, followed by those at the checked ones."""
        W, dynamics = scheme.project(space.M, space.R, space.drifts)
        return dynamics.means(rows @ W, accuracy, both)[places] @ W.T

    for sweep in range(MOST_SWEEPS):
        # With the same loads in every step, the iterates would come to rest.
        space.sweep(probe_stream(2, sweep).standard_normal((len(loads), 1)) * loads)
        rows = partition.inner(data, space.basis)
        if not np.isfinite(found := comm.on_root(partial(project, rows, accuracy))).all():
            if scheme.end_time == math.inf and space.extend_by_arnoldi():
                continue  # a projection of a stable flow need not be stable
            return None
        previous, (means, path) = means, np.split(found, [len(wanted)])
        changes.append(_distance(previous, means))
        size, largest = _largest_norm(means), _largest_norm(np.vstack([path, rows[:1]])) or 1.0
        size = max(size, _DECAYED * largest)
        is_resting = remaining_error(changes) <= tol * size and accuracy <= tol
        if is_resting and (space.is_exhaustive or has_steps):
            return partition.whole(means @ space.basis).T
        if is_resting or is_corrected:
            when, residuals = scheme.mean_residuals(partition, data, checked, path @ space.basis)
            residuals = space.unbalanced(residuals) / max(size, _DECAYED_RESIDUAL * largest)
            if is_resting:
                errors = space.response_norms(residuals, np.diff(when, prepend=0.0))
                if errors[when >= wanted[0] * (1 - 1e-9)].max() <= _RESIDUAL_MARGIN * tol:
                    return partition.whole(means @ space.basis).T
            if not space.correct(residuals) and is_resting and not space.extend_by_arnoldi():
                break
            is_corrected = True
        # The steps need only be a little better than the next change will be.
        accuracy = has_steps * max(min(accuracy, changes[-1] / size / 300), tol / 2)
    return None


def means_at(scheme: Scheme, comm: Communicator, tol: float = 0.0, times: Any = None) -> np.ndarray:
    """A row for the end, or for each of some times after the start, by the fastest way."""
    operators, stepped = scheme.operators, scheme.stepped
    if not operators.size:
        return np.empty((1 if times is None else len(times), 0))
    if (loads := scheme.mean_loads()) is None:
        return stepped.means(comm, times)
    tol = _TOL if operators.is_autonomous else max(mean_tol(tol), _TOL)
    means = stationary_mean(scheme, loads[1], tol) if scheme.end_time == math.inf else None
    if means is not None:
        return means
    if stepped or operators.size > DENSE_MEAN or not operators.rows.allows_dense:
        partition = operators.partition(comm)
        # If the scheme's own steps are as few as a surrogate's, the mean may as well take them.
        is_brief = stepped and scheme.surrogate(partition).is_exact
        means = None if is_brief else projected_means(scheme, partition, loads, tol, times)
        if means is not None:
            return means
        if stepped:
            return stepped.means(comm, times)
    what = f"the mean of {operators.size} unknowns, which no Krylov space follows,"
    if not operators.rows.allows_dense:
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
