"""The mean, from a Krylov space of its own that is checked by its true residual.

The projected mean x leaves the residual r = load − K x − M x′ in the whole space. Its error e
follows the same equation with r as the load, so a few implicit steps of that give the error. Where
it is too large, the responses to the residuals join the space.
"""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ...errors import LimitError, SolverError
from ...linalg.partition import Map, Partition
from ...linalg.piecewise import merged_breaks
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from ...parallel.streams import probe_stream
from ...resources import require_memory
from ...schemes.scheme import Scheme
from ..closed_form import SPOILT, mean_tol, means_in, whole_space
from .projection import MOST_SWEEPS, remaining_error

# The mean's own relative tolerance. A mean is cheap, and it may be far larger than the deviation.
_TOL = 1e-9
# A few long steps miss how the residual cancels in time, so they overstate the error.
_RESIDUAL_MARGIN = 10
# A mean that has all but decayed is resolved relative to these shares of what it was: by its
# changes, and by its residual, whose rounding does not decay with it.
_DECAYED, _DECAYED_RESIDUAL = 1e-6, 1e-2
#: Up to so many unknowns, the eigenvectors cost less than a few factorisations and sweeps.
DENSE_MEAN = 400
_FAST_CONTRACTION = 0.1  # an iteration that gains less in a step is left for a Krylov space
# Under a drift that changes, the time steps start with this tolerance, while the space is small.
# They then stay so many times below the last change, which is a little better than the next one.
_FIRST_STEP_TOL, _STEP_TOL_MARGIN = 1e-3, 300


def stationary_mean(
    M: sp.csr_array, shift: float, solve: Map, source: np.ndarray, tol: float
) -> np.ndarray | None:
    """The solution of K x = source as one row, by iteration with the solver of K + shift M.

    Each step adds the response to the true residual. Returns None if the shift is too large.
    """
    x = correction = solve(source[:, None])
    while (size := linalg.norm(correction[:, 0])) > tol * linalg.norm(x[:, 0]):
        correction = solve(shift * (M @ correction))
        if not linalg.norm(correction[:, 0], check_finite=False) < _FAST_CONTRACTION * size:
            return None
        x = x + correction
    return x.T


def _largest_norm(rows: np.ndarray) -> float:
    """The largest Euclidean norm of a row."""
    unit = np.abs(rows).max(initial=0.0) or 1.0  # the squares may overflow in extreme units
    return float(unit * np.linalg.norm(rows / unit, axis=1).max())


def projected_means(
    scheme: Scheme,
    partition: Partition,
    loads: np.ndarray,
    tol: float,
    times: np.ndarray | None = None,
) -> np.ndarray | None:
    """The mean on the unknowns, with a row for each of some ``times`` or for the end.

    ``loads`` are the scheme's ``mean_loads``. Returns None if no space reaches ``tol``.
    """
    block = loads[:, partition.mine].copy()
    if scheme.stepped and loads[0].any():
        block[:1] = scheme.surrogate(partition).enter(Timing.START, block[:1], transposed=False)
    wanted = np.array([scheme.end_time] if times is None else times)
    norms = np.sqrt(partition.comm.sum(np.einsum("ki,ki->k", block, block)))
    if not norms.any():
        return np.zeros((len(wanted), partition.size))
    unit_loads = block[norms > 0] / norms[norms > 0, None]
    means = _sweep_until_accurate(scheme, partition, block, unit_loads, wanted, tol)
    return None if means is None else partition.whole(means).T


def _sweep_until_accurate(
    scheme: Scheme,
    partition: Partition,
    loads: np.ndarray,
    unit_loads: np.ndarray,
    wanted: np.ndarray,
    tol: float,
) -> np.ndarray | None:
    """The block of the means at the ``wanted`` times, or None if the space stops short of ``tol``.

    The block ``loads`` drives the mean, and ``unit_loads`` are its nonzero rows, normalised.
    """
    is_at_end = wanted[0] == scheme.end_time < math.inf
    new_space = scheme.space_for_mean if is_at_end else scheme.krylov_space
    space = new_space(partition, floor=1e-12, sources=len(unit_loads))
    unit_loads, checked = np.tile(unit_loads, (len(space.shifts), 1)), scheme.residual_times(wanted)
    all_times = wanted if scheme.end_time == math.inf else merged_breaks(wanted, checked)
    places = np.searchsorted((all_times[1:] + all_times[:-1]) / 2, np.append(wanted, checked))
    has_steps = not scheme.operators.is_autonomous  # a drift that changes needs time steps
    means, changes, step_tol = np.empty((1, 0)), list[float](), _FIRST_STEP_TOL * has_steps
    corrects_always = not (scheme.operators.is_symmetric or space.is_exhaustive) or has_steps

    def project(rows: np.ndarray, step_tol: float) -> np.ndarray:
        """The coordinates at the wanted times, followed by those at the checked ones."""
        W, dynamics = scheme.project(space.M, space.R, space.drifts)
        return dynamics.means(rows @ W, step_tol, all_times)[places] @ W.T

    for sweep in range(MOST_SWEEPS):
        # 1. Grow the space and solve in it. With the same loads each time, it would stop growing.
        space.sweep(probe_stream(2, sweep).standard_normal((len(unit_loads), 1)) * unit_loads)
        rows = partition.inner(loads, space.basis)
        if not np.isfinite(found := partition.comm.on_root(partial(project, rows, step_tol))).all():
            if scheme.end_time == math.inf and space.extend_by_arnoldi():
                continue  # a projection of a stable flow need not be stable
            return None

        # 2. See whether the mean has settled.
        previous = np.pad(means, ((0, 0), (0, found.shape[1] - means.shape[1])))
        means, path = np.split(found, [len(wanted)])
        changes.append(_largest_norm(means - previous))
        peak = _largest_norm(np.vstack([path, rows[:1]])) or 1.0
        size = max(_largest_norm(means), _DECAYED * peak)
        has_settled = remaining_error(changes) <= tol * size and step_tol <= tol
        if has_settled and (space.is_exhaustive or has_steps):
            return means @ space.basis

        # 3. Check it by the true residual, and add the responses to that to the space.
        if has_settled or corrects_always:
            when, residuals = scheme.mean_residuals(partition, loads, checked, path @ space.basis)
            residuals = space.unbalanced(residuals) / max(size, _DECAYED_RESIDUAL * peak)
            if has_settled:
                errors = space.response_norms(residuals, np.diff(when, prepend=0.0))
                if errors[when >= wanted[0] * (1 - 1e-9)].max() <= _RESIDUAL_MARGIN * tol:
                    return means @ space.basis
            if not space.correct(residuals) and has_settled and not space.extend_by_arnoldi():
                break
            corrects_always = True
        step_tol = has_steps * max(min(step_tol, changes[-1] / size / _STEP_TOL_MARGIN), tol / 2)
    return None


def _dense_means(
    scheme: Scheme, loads: np.ndarray, tol: float, times: np.ndarray | None
) -> np.ndarray:
    """The means on the whole space: in its eigenvectors, or else in a local basis."""
    for project in partial(whole_space, scheme), scheme.project_locally:
        if (basis := project()) and (means := means_in(*basis, loads, tol, times)) is not None:
            return means
    raise SolverError(SPOILT)


def means_at(
    scheme: Scheme, comm: Communicator, tol: float = 0.0, times: np.ndarray | None = None
) -> np.ndarray:
    """The mean on the unknowns, with a row for each of some positive ``times`` or for the end.

    It takes the fastest way that applies. ``tol`` is the tolerance of the covariance, and matters
    only under a drift that changes.
    """
    operators, stepped = scheme.operators, scheme.stepped
    if not operators.size:
        return np.empty((1 if times is None else len(times), 0))
    if (loads := scheme.mean_loads()) is None:
        return stepped.means(comm, times)
    tol = _TOL if operators.is_autonomous else max(mean_tol(tol), _TOL)
    if solver := scheme.stationary_solver:
        shift, solve = solver
        if (means := stationary_mean(operators.M, shift, solve, loads[1], tol)) is not None:
            return means
    if stepped or operators.size > DENSE_MEAN or not operators.rows.allows_dense:
        partition = operators.partition(comm)
        # If the scheme's own steps are as few as a surrogate's, the mean may as well take them.
        has_few_steps = stepped and scheme.surrogate(partition).is_exact
        means = None if has_few_steps else projected_means(scheme, partition, loads, tol, times)
        if means is not None:
            return means
        if stepped:
            return stepped.means(comm, times)
    what = f"the mean of {operators.size} unknowns, which no Krylov space follows,"
    if not operators.rows.allows_dense:
        raise LimitError(f"{what} needs dense matrices. Give the level time steps.")
    require_memory(what, "Give the level time steps", 0.0, 48.0 * operators.size**2)
    return comm.on_root(partial(_dense_means, scheme, loads, tol, times))


def final_mean(scheme: Scheme, comm: Communicator, tol: float = 0.0) -> np.ndarray:
    """The mean on the unknowns at the end time. The scheme's factorisations are then freed."""
    mean = means_at(scheme, comm, tol)[0]
    scheme.release()
    return mean
