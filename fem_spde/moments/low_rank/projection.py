"""The covariance by Galerkin projection onto a rational Krylov space that grows as needed.

Each sweep adds the responses to random combinations of the modes' loads. The scheme is projected
onto the space, where its covariance has a closed form. That covariance is accepted once

1. it has settled, so that the changes from sweep to sweep promise a small error,
2. it passes the random trials of the true operator in ``error_estimator.py``, and
3. the errors of rounding and of any time steps fit in the tolerance too.

If the covariance needs time steps, it is too expensive to compute after each sweep. A rough one
without the drift then stands in for it in 1, and the true one is computed only for 3.
"""

import math
from collections.abc import Iterator
from functools import partial, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from ...linalg.failures import NoProjection
from ...linalg.partition import Partition
from ...linalg.principal import canonical_columns, spectrum
from ...model.covariance import Source, Timing, summed_by_timing
from ...parallel.streams import probe_stream
from ...schemes.scheme import Dynamics, Scheme
from ..inputs import of_memory
from ..moments import Moments, Reduced
from .budget import Budget
from .error_estimator import ErrorEstimator, Trials
from .expansion import Expansion, forcings, total_modes
from .stepping import SKETCH_SIZE

MOST_SWEEPS = 200  # only ends a space that stalls: the plate's levels take under ten
_GROWTH = 0.3  # a sweep's share of all loads so far, so that the projections cost a geometric sum
_STEPS_SHARE = 0.4  # of the tolerance, for time steps. Their cost grows only with its fourth root
_SWEEPS_AHEAD = 8  # a space that fails the trials typically needs this many more
# A covariance that has died away is pursued up to this dimension, beyond twice the modes.
# The slowest modes, which are all that is left under diffusion, take about a third of it.
_DECAYED_DIMENSION = 60
# A relative error ε in the solutions makes one of at most 2ε in the covariance. So at most this
# many times the trial solutions' error is put down to the space.
_ERROR_AMPLIFICATION = 10.0


def remaining_error(changes: list[float]) -> float:
    """The error that an iteration has left, from the sizes of its changes so far.

    It is the last change, or the tail of their geometric series if they shrink slowly.
    """
    if len(changes) < 2:
        return math.inf
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] else 0.0
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def trace_distance(smaller: np.ndarray, larger: np.ndarray) -> float:
    """The distance in the trace norm of two covariances, on a basis and on an extension of it."""
    difference = larger - np.pad(smaller, (0, len(larger) - len(smaller)))
    return float(np.abs(np.linalg.eigvalsh(difference)).sum())


class _Approximation(NamedTuple):
    """The projected problem after a sweep.

    Attributes:
        W: The coordinates y, as columns that combine the vectors of the space's basis.
        dynamics: The scheme in y.
        loads: For each source, its modes' loads in y, of shape (modes, coordinates).
        Q: For each timing, the covariance of those loads.
        covariance: Cov(y), which is only the rough one if the dynamics needs time steps.
        remaining: The error of that covariance, as its changes from sweep to sweep suggest.
    """

    W: np.ndarray
    dynamics: Dynamics
    loads: dict[Source, np.ndarray]
    Q: dict[Timing, np.ndarray]
    covariance: np.ndarray
    remaining: float


class Projection:
    """A Krylov space that gives the moments for some modes. A later call continues with it.

    Args:
        scheme: The scheme to project.
        estimator: The estimator of the error at the scheme's end time.
        partition: How the vectors are split over the ranks.
        tol: The tolerance of the law, which decides how small a new direction may be.
        budget: The limits on the dimension of the space.
        sources: The number of modes if no more will come, and else 0.

    Attributes:
        space: The Krylov space.
        latest: The approximation that the last call has accepted.
    """

    latest: _Approximation

    def __init__(
        self,
        scheme: Scheme,
        estimator: ErrorEstimator,
        partition: Partition,
        tol: float,
        budget: Budget,
        sources: int = 0,
    ) -> None:
        self._scheme, self._estimator, self._budget = scheme, estimator, budget
        self._partition, self._random, self._drawn = partition, probe_stream(3), 0
        self.space = scheme.krylov_space(partition, max(1e-4 * tol, 1e-12), sources)
        self._sweeps: list[tuple[int, int]] = []  # the modes of each, and the dimension after it
        self._has_new_end, self._is_stationary = (
            False,
            scheme.end_time == math.inf or scheme.lead > 0,
        )

    def move_to(self, scheme: Scheme, estimator: ErrorEstimator) -> None:
        """Go on to another end time, for which the space so far may be enough."""
        self._scheme, self._estimator, self._has_new_end = scheme, estimator, True

    def covariance_of(self, expansion: Expansion) -> np.ndarray:
        """The covariance of some modes' own loads, in the ``latest`` coordinates."""
        loads = expansion.inner(self.space.basis) @ self.latest.W
        return loads.T @ loads

    def __call__(self, expansions: dict[Source, Expansion], tol: float) -> Moments:
        """The moments for these modes, with a relative error of at most ``tol``.

        Raises ``NoProjection`` if no affordable space reaches that.
        """
        comm, estimator, modes = self._partition.comm, self._estimator, total_modes(expansions)
        if not self._sweeps:
            self._include_undamped(expansions)
        scale, last_trial_error = 1.0, math.inf  # scale is the true trace over the rough one
        for sweep, current in enumerate(self._approximations(expansions)):
            dynamics, sigma = current.dynamics, current.covariance
            has_steps, rough_trace = dynamics.needs_time_steps, float(np.trace(sigma))
            if has_steps and sweep == 0:
                scale = estimator.trace(estimator.sample(expansions)) / (rough_trace or 1.0)
            least_trace = estimator.negligible * (len(self.space) > 2 * modes + _DECAYED_DIMENSION)
            allowed = tol * max(scale * rough_trace, least_trace) * (1 - _STEPS_SHARE * has_steps)

            # 1. Sweep until the covariance has settled.
            if scale * current.remaining > allowed:
                continue

            # 2. Test it against the true operator. Only a space that passes is worth time steps.
            trials = self._run_trials(expansions, current, scale * rough_trace, tol)
            if has_steps and trials.error > allowed:
                if trials.error > last_trial_error / 2:  # the sweeps have stopped gaining
                    self._extend_by_arnoldi()
                last_trial_error = trials.error
                continue

            # 3. Add the errors of time steps and of rounding.
            step_errors = sigma[:, :0]
            if has_steps:
                stepped = partial(dynamics.covariance, current.Q, _STEPS_SHARE * tol)
                sigma, step_errors = comm.on_root(stepped)
                scale = np.trace(sigma) / (rough_trace or 1.0)
                allowed = tol * max(np.trace(sigma), least_trace)
            space_error = max(scale * current.remaining, trials.error)
            rounding = comm.on_root(partial(dynamics.rounding_error, current.Q, sigma))
            if (error := space_error + rounding + np.sum(step_errors**2)) <= allowed:
                self.latest = current._replace(covariance=sigma)
                lost = self._lost_columns(trials, space_error, rounding, step_errors)
                return self._moments(expansions, error, lost)

            # A larger space cannot help if the other errors are too large by themselves.
            can_improve = error - space_error <= max(trials.error, allowed)
            if not can_improve or self._stepping_is_cheaper(sigma, modes):
                break
            self._extend_by_arnoldi()
        raise NoProjection

    def _include_undamped(self, expansions: dict[Source, Expansion]) -> None:
        """Add the fields that some inputs are a part of directly, with no time to decay."""
        scheme, partition = self._scheme, self._partition
        for source, drive in scheme.drives.items():
            count = len(expansions[source])
            if direct := count - count // drive.channels * len(drive.weights):
                loads = expansions[source].loads(np.eye(count)[:, -direct:])
                fields = partition.solve(scheme.solver_for(scheme.operators.M), loads)
                sizes = np.sqrt(partition.comm.sum(np.einsum("ki,ki->k", fields, fields)))
                self.space.include(fields / np.where(sizes > 0, sizes, 1.0)[:, None])

    def _approximations(self, expansions: dict[Source, Expansion]) -> Iterator[_Approximation]:
        """The projected problem after each sweep. They end if a covariance is not finite."""
        comm, modes = self._partition.comm, total_modes(expansions)
        in_basis = {source: np.empty((len(each), 0)) for source, each in expansions.items()}
        responses, W, before, changes = in_basis, np.empty((0, 0)), np.empty((0, 0)), list[float]()
        # At a new end time, the last sweep shows by its change whether another one is needed.
        reused = [size for count, size in self._sweeps[-2:] if count == modes and self._has_new_end]
        self._has_new_end = False
        for _ in range(MOST_SWEEPS):
            size = reused.pop(0) if reused else self._sweep(expansions, responses, W)
            in_basis = {
                source: self._loads_in_basis(source, each, in_basis[source], size)
                for source, each in expansions.items()
            }
            W, dynamics = comm.on_root(partial(self._project, size))
            loads = {source: comm.product(f, W) for source, f in in_basis.items()}
            dynamics = dynamics.driven_by(of_memory(loads))
            responses = {source: f / np.sqrt(dynamics.damping) for source, f in loads.items()}
            Q = self._load_covariances(loads)
            if np.isfinite(sigma := comm.on_root(partial(dynamics.rough_covariance, Q))).all():
                after = comm.product(W, sigma, W.T)
                changes.append(comm.on_root(partial(trace_distance, before, after)))
                before = after
                yield _Approximation(W, dynamics, loads, Q, sigma, remaining_error(changes))
            elif not self._is_stationary or len(self.space) >= self._partition.size:
                return  # a stationary law goes on: a projection of a stable flow need not be stable

    def _sweep(
        self,
        expansions: dict[Source, Expansion],
        responses: dict[Source, np.ndarray],
        W: np.ndarray,
    ) -> int:
        """Add the responses to some random loads to the space, and return its dimension."""
        space, modes = self.space, total_modes(expansions)
        if not self._budget.allows(len(space)):
            raise NoProjection
        wanted, shifts = max(modes / 4, _GROWTH * self._drawn), len(space.shifts)
        count = shifts * min(modes, math.ceil(wanted / shifts) + 2)
        loads = (
            self._random_loads(source, each, responses[source], W, count)
            for source, each in expansions.items()
        )
        space.sweep(reduce(iadd, loads))
        self._drawn += count
        self._sweeps.append((modes, len(space)))
        return len(space)

    def _random_loads(
        self, source: Source, expansion: Expansion, responses: np.ndarray, W: np.ndarray, count: int
    ) -> np.ndarray:
        """A block of ``count`` random loads, weighted by the size of their response.

        An error e in a response x changes the covariance by 2‖x‖‖e‖, so large ones need more care.
        ``responses`` has about the response to each mode, as a row in the coordinates W.
        """
        normals, effects = self._random.standard_normal, expansion.effects.clip(min=0)
        # The first sweep has only each mode's own effect to go by. Later a floor keeps all in play.
        floor = 0.1 * effects.min(initial=np.inf) if responses.size else effects[:, None]
        # The numbers belong to the basis, so the loads do not depend on how rounding has turned W.
        weighted = math.sqrt(expansion.strength) * responses @ (W.T @ normals((len(W), count)))
        others = np.sqrt(floor) * normals((len(expansion), count))
        loads = expansion.loads(math.sqrt(expansion.strength) * (weighted + others))
        return self._estimator.surrogate.enter(source.timing, loads, transposed=False)

    def _extend_by_arnoldi(self) -> None:
        """Add directions that the sweeps do not find, or give up if there are none."""
        if not self.space.extend_by_arnoldi():
            raise NoProjection

    def _loads_in_basis(
        self, source: Source, expansion: Expansion, known: np.ndarray, size: int
    ) -> np.ndarray:
        """The modes' loads on the first ``size`` basis vectors. Some columns are ``known``."""
        vectors = self.space.basis[known.shape[1] : size]
        entered = self._estimator.surrogate.enter(source.timing, vectors, transposed=True)
        return np.hstack([known, expansion.inner(entered)])

    def _project(self, size: int) -> tuple[np.ndarray, Dynamics]:
        """The coordinates W and the scheme in them, for the first ``size`` basis vectors."""
        M, R, *drifts = (A[:size, :size] for A in (self.space.M, self.space.R, *self.space.drifts))
        return self._scheme.project(M, R, drifts)

    def _load_covariances(self, loads: dict[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
        """Q, from the modes' loads in the coordinates y. Each rank sums over some of the modes."""
        comm = self._partition.comm
        mine = {x: f[comm.share(len(f))] for x, f in loads.items() if x.timing is not Timing.MEMORY}
        return summed_by_timing({source: comm.sum(f.T @ f) for source, f in mine.items()})

    def _run_trials(
        self, expansions: dict[Source, Expansion], current: _Approximation, trace: float, tol: float
    ) -> Trials:
        """The errors that the trials find. A failure counts only on a calibrated surrogate."""
        if self.space.is_exhaustive:
            return Trials(0.0, self._partition.empty())
        run = partial(
            self._estimator.of_projection,
            expansions,
            basis=self.space.basis,
            W=current.W,
            dynamics=current.dynamics,
            loads=current.loads,
        )
        trials = run()
        is_recalibrated = trials.error > tol * trace and self._estimator.calibrate(
            expansions, trace
        )
        return run() if is_recalibrated else trials

    def _stepping_is_cheaper(self, sigma: np.ndarray, modes: int) -> bool:
        """Whether stepping a factor would take less time than some more sweeps.

        A spill in a fast flow needs a large space for its whole way, yet has a low rank.
        """
        rank = self._partition.comm.on_root(lambda: len(spectrum(sigma, must_be_definite=False)[0]))
        stepping = self._budget.seconds(rank + modes + SKETCH_SIZE, stepped=True)
        return stepping < _SWEEPS_AHEAD * self._budget.seconds(len(sigma))

    def _lost_columns(
        self, trials: Trials, space_error: float, rounding: float, step_errors: np.ndarray
    ) -> np.ndarray:
        """Columns on the held unknowns, whose outer products stand for the ``latest`` error.

        The errors of the space and of rounding are put where the trial solutions went wrong, as
        far as those bear them out. Beyond that they would only magnify their own rounding.
        """
        found, trace = (
            self._estimator.trace(trials.solution_errors),
            np.trace(self.latest.covariance),
        )
        borne_out = min(
            space_error, _ERROR_AMPLIFICATION * math.sqrt(found) * math.sqrt(abs(trace))
        )
        of_space = trials.solution_errors * math.sqrt((borne_out + rounding) / (found or np.inf))
        of_steps = canonical_columns(np.sum(step_errors**2, axis=0), self.latest.W @ step_errors)
        return self._partition.held(np.vstack([of_space, of_steps.T @ self.space.basis]))

    def _moments(
        self, expansions: dict[Source, Expansion], error: float, lost: np.ndarray
    ) -> Moments:
        """The ``latest`` approximation as the method's result."""
        latest = self.latest
        lift, restrict = self._partition.maps(self.space.basis, latest.W)
        reduced = Reduced(latest.dynamics, forcings(self._scheme, expansions, latest.loads))
        return Moments(
            latest.covariance, lift, restrict, error=error, reduced=reduced, lost=(lost,)
        )
