"""The closed form on a Krylov space, which grows until the answer rests and passes the audit."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import iadd

import numpy as np
from scipy import linalg

from ...assembly.system import System
from ...linalg.failures import NoProjection
from ...linalg.krylov import KrylovSpace, Shifts
from ...linalg.partition import Partition
from ...linalg.principal import spectrum
from ...parallel.streams import probe_stream
from .. import closed_form, costs
from ..law import Dynamics, Law, Moments, Reduced
from .error_estimator import ErrorEstimator
from .expansion import Expansion
from .stepping import SKETCH_SIZE
from .surrogate import INITIAL, NOISE, ReducedSurrogate, Rows, Stepper, Surrogate

_MOST_SWEEPS = 200
_GROWTH = 0.3
_SWEEPS_AHEAD = 8  # a space that fails the audit typically needs this many more
# The mean is cheap, and it may be far larger than the deviation, so it ignores ``tol``.
_MEAN_TOL = 1e-9
# The surrogate is not what the space was grown for, so it is followed a digit less closely.
_MEAN_TRIAL_TOL = 1e-8
# A covariance that has died away is pursued up to this dimension, beyond twice the modes.
# The slowest modes, which are all that is left under diffusion, take about a third of it.
_PATIENCE = 60


def _remaining(changes: list[float]) -> float:
    """The error that is left: the last change, or the geometric tail if they shrink slowly."""
    if len(changes) < 2:
        return math.inf
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] else 0.0
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def _distance(smaller: np.ndarray, larger: np.ndarray) -> float:
    """The distance in the trace norm of two covariances, on a basis and on an extension of it."""
    difference = larger - np.pad(smaller, (0, len(larger) - len(smaller)))
    return float(np.abs(np.linalg.eigvalsh(difference)).sum())


def steady_mean(
    system: System, surrogate: Surrogate, shifts: Shifts, partition: Partition
) -> np.ndarray | None:
    """The mean for data that do not depend on time, in a few dozen solves. None if that fails."""
    given = np.array([system.initial_load, system.load(0)])[:, partition.mine]
    data = given.copy()
    if system.initial_load.any():
        data[:1] = surrogate.enter(INITIAL, data[:1], False)
    norms = np.sqrt(np.diag(partition.inner(data, data)))
    if not norms.any():
        return np.zeros(system.size)
    loads = np.tile(data[norms > 0] / norms[norms > 0, None], (len(shifts), 1))
    space = KrylovSpace(system, shifts, partition, floor=1e-12)
    mean, changes = np.empty(0), list[float]()

    def coarsely(stepper: Stepper, start: np.ndarray, load: np.ndarray) -> np.ndarray:
        weights = {INITIAL: np.ones((1, 1, 1)), NOISE: stepper.lengths[:, None, None]}
        return stepper.respond({INITIAL: Rows(start[None]), NOISE: Rows(load[None])}, weights)

    def project(first: np.ndarray, load: np.ndarray) -> np.ndarray:
        W, dynamics = space.dynamics()
        return W @ closed_form.steady_mean(system, dynamics, first @ W, load @ W)

    def project_coarsely(first: np.ndarray, load: np.ndarray) -> np.ndarray:
        W, dynamics = space.dynamics()
        reduced = ReducedSurrogate(system, surrogate.lengths, dynamics)
        return coarsely(reduced, first @ W, load @ W) @ W.T

    truth, times_M = coarsely(surrogate, *given), partition.operator(system.M)
    for sweep in range(_MOST_SWEEPS):
        # With the same loads in every step, the iterates would come to rest.
        space.sweep(probe_stream(2, sweep).standard_normal((len(loads), 1)) * loads)
        first, load = partition.inner(data, space.basis)
        previous, mean = mean, partition.comm.on_root(partial(project, first, load))
        if not np.isfinite(mean).all():
            return None
        changes.append(float(linalg.norm(mean - np.pad(previous, (0, len(mean) - len(previous))))))
        # A mean that has all but decayed is resolved relative to where it started.
        size = max(linalg.norm(mean), 1e-6 * linalg.norm(first))
        if _remaining(changes) <= _MEAN_TOL * size:
            trial = partition.comm.on_root(partial(project_coarsely, first, load))
            error = (truth - trial @ space.basis) / max(size, linalg.norm(trial[0]))
            if partition.inner(error, times_M(error)).item() <= _MEAN_TRIAL_TOL**2:
                return partition.whole(mean[None] @ space.basis)[:, 0]
            if not space.deepen():
                break
    return None


class Projection:
    """The covariance of an autonomous system. A later call continues with the same space."""

    def __init__(
        self,
        system: System,
        audit: ErrorEstimator,
        shifts: Shifts,
        partition: Partition,
        tol: float,
        affordable: Callable[[float], bool],
    ) -> None:
        self._system, self._partition, self._affordable = system, partition, affordable
        self._shifts, self._random, self._drawn = len(shifts), probe_stream(3), 0
        self._space = KrylovSpace(system, shifts, partition, floor=max(1e-4 * tol, 1e-12))
        self._audit = audit

    def _random_loads(
        self, name: str, expansion: Expansion, responses: np.ndarray, count: int
    ) -> np.ndarray:
        """Random loads, weighed by the size of their response as far as the space has shown it.

        An error e in a response x changes the covariance by 2‖x‖‖e‖, so large ones need more care.
        """
        normals, effects = self._random.standard_normal, expansion.effects.clip(min=0)
        # The first sweep has only each mode's own effect to go by. Later a floor keeps all in play.
        floor = 0.1 * effects.min(initial=np.inf) if responses.size else effects[:, None]
        seen = math.sqrt(expansion.strength) * responses @ normals((responses.shape[1], count))
        others = np.sqrt(floor) * normals((len(expansion), count))
        combinations = math.sqrt(expansion.strength) * (seen + others)
        return self._audit.surrogate.enter(name, expansion.loads(combinations), False)

    def _covariance(
        self, dynamics: Dynamics, loads: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, float]:
        """The closed form for loads in the coordinates of the dynamics, and its rounding error."""
        system, comm = self._system, self._partition.comm
        Q = {name: comm.sum((mine := f[comm.share(len(f))]).T @ mine) for name, f in loads.items()}

        def closed() -> tuple[np.ndarray, float]:
            sigma = closed_form.cross_covariance(system, system, dynamics, dynamics, Q)
            return sigma, closed_form.rounding_error(system, dynamics, Q, sigma)

        return comm.on_root(closed)

    def _stepping_is_cheaper(self, sigma: np.ndarray, modes: int) -> bool:
        """A spill in a fast flow needs a large space for its whole way, yet has a low rank."""
        rank = self._partition.comm.on_root(lambda: len(spectrum(sigma, must_be_definite=False)[0]))
        stepping = costs.low_rank_seconds(self._system, rank + modes + SKETCH_SIZE, stepped=True)
        return stepping < _SWEEPS_AHEAD * costs.low_rank_seconds(self._system, len(sigma))

    def __call__(
        self, expansions: dict[str, Expansion], tol: float, coarser: Law | None
    ) -> Moments:
        """The moments for these modes, with a relative error of at most ``tol``."""
        system, partition, space, comm = (
            self._system,
            self._partition,
            self._space,
            self._partition.comm,
        )
        modes, audit = sum(map(len, expansions.values())), self._audit
        loads = {name: np.empty((len(expansion), 0)) for name, expansion in expansions.items()}
        current, changes, responses = np.empty((0, 0)), list[float](), dict(loads)
        for _ in range(_MOST_SWEEPS):
            if not self._affordable(len(space)):
                raise NoProjection
            wanted = max(modes / 4, _GROWTH * self._drawn)
            count = self._shifts * min(modes, math.ceil(wanted / self._shifts) + 2)
            space.sweep(
                reduce(
                    iadd,
                    (self._random_loads(n, e, responses[n], count) for n, e in expansions.items()),
                )
            )
            self._drawn += count
            for name, known in loads.items():
                new = audit.surrogate.enter(name, space.basis[known.shape[1] :], True)
                loads[name] = np.hstack([known, expansions[name].inner(new)])
            W, dynamics = comm.on_root(space.dynamics)
            projected = {name: comm.product(f, W) for name, f in loads.items()}
            sigma, rounding = self._covariance(dynamics, projected)
            if not np.isfinite(sigma).all():
                raise NoProjection
            previous, current = current, comm.product(W, sigma, W.T)
            changes.append(comm.on_root(partial(_distance, previous, current)))
            damping = 1 + 2 * system.steps * (1 / dynamics.implicit - 1)
            responses = {name: f / np.sqrt(damping) for name, f in projected.items()}
            trace = float(np.trace(sigma))
            is_tired = len(space) > 2 * modes + _PATIENCE
            allowed = tol * (max(trace, audit.negligible) if is_tired else trace)
            if (error := _remaining(changes)) <= allowed:
                judge = partial(
                    audit.of_projection, expansions, space.basis, W, dynamics, projected
                )
                found, mistakes = judge()
                if found > tol * trace and audit.calibrate(expansions, trace):
                    found, mistakes = judge()
                if (error := max(error, found) + rounding) <= allowed:
                    break
                is_stuck = rounding > max(found, allowed)
                if is_stuck or self._stepping_is_cheaper(sigma, modes) or not space.deepen():
                    raise NoProjection
        else:
            raise NoProjection
        # The whole error is put where the trial solutions went wrong.
        lost = partition.whole(mistakes) * math.sqrt(error / (audit.trace(mistakes) or np.inf))
        reduced = Reduced(dynamics, {n: expansions[n].forcing(f) for n, f in projected.items()})
        cross = None if coarser is None else closed_form.cross_with(coarser, system, reduced, comm)
        return Moments(sigma, *partition.maps(space.basis, W), cross, error, reduced, lost)
