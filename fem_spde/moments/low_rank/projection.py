"""The closed form on a Krylov space, which grows until the answer rests and passes the trials."""

import math
from functools import partial, reduce
from operator import iadd

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ...linalg.failures import NoProjection
from ...linalg.krylov import KrylovSpace, Shifts, shifted_solvers
from ...linalg.partition import Partition
from ...linalg.principal import spectrum
from ...model.covariance import INITIAL, NOISE
from ...parallel.streams import probe_stream
from ...schemes.dynamics import Dynamics
from ...schemes.scheme import Scheme
from ...solvers.ksp import Solver
from ..law import Moments, Reduced
from .budget import Budget
from .error_estimator import ErrorEstimator
from .expansion import Expansion
from .stepping import SKETCH_SIZE
from .surrogate import ReducedSurrogate, Rows, Stepper, Surrogate

_MOST_SWEEPS = 200  # only ends a space that stalls: the plate's levels take under ten
_GROWTH = 0.3  # a sweep's share of all loads so far, so that the projections cost a geometric sum
_SWEEPS_AHEAD = 8  # a space that fails the trials typically needs this many more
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


def shifts_of(scheme: Scheme) -> Shifts:
    """Shifts across the scheme's rates."""
    operators, B = scheme.operators, scheme.operators.B()

    def solver_for(elliptic: sp.csr_matrix) -> Solver:
        if operators.is_symmetric:
            return scheme.solver_for(elliptic - B)
        return scheme.solver_for(elliptic, elliptic - B)

    growth = operators.reaction_range()[1]
    return shifted_solvers(operators.A, scheme.R, scheme.rates, growth, solver_for)


def _space(scheme: Scheme, shifts: Shifts, partition: Partition, floor: float) -> KrylovSpace:
    operators = scheme.operators
    drift = [operators.B()] if operators.reaction is None else []
    return KrylovSpace([operators.M, scheme.R, *drift], shifts, partition, floor)


def steady_mean(
    scheme: Scheme, surrogate: Surrogate, shifts: Shifts, partition: Partition
) -> np.ndarray | None:
    """The mean for data that do not depend on time, in a few dozen solves. None if that fails."""
    initial = scheme.operators.initial_load()
    given = np.array([initial, scheme.load(0)])[:, partition.mine]
    data = given.copy()
    if initial.any():
        data[:1] = surrogate.enter(INITIAL, data[:1], False)
    norms = np.sqrt(np.diag(partition.inner(data, data)))
    if not norms.any():
        return np.zeros(partition.size)
    loads = np.tile(data[norms > 0] / norms[norms > 0, None], (len(shifts), 1))
    space = _space(scheme, shifts, partition, floor=1e-12)
    mean, changes = np.empty(0), list[float]()

    def coarsely(stepper: Stepper, start: np.ndarray, load: np.ndarray) -> np.ndarray:
        weights = {INITIAL: np.ones((1, 1, 1)), NOISE: stepper.lengths[:, None, None]}
        return stepper.respond({INITIAL: Rows(start[None]), NOISE: Rows(load[None])}, weights)

    def project(first: np.ndarray, load: np.ndarray) -> np.ndarray:
        W, dynamics = scheme.project(space.M, space.R, space.B)
        return W @ dynamics.steady_mean(first @ W, load @ W)

    def project_coarsely(first: np.ndarray, load: np.ndarray) -> np.ndarray:
        W, dynamics = scheme.project(space.M, space.R, space.B)
        return coarsely(ReducedSurrogate(surrogate, dynamics), first @ W, load @ W) @ W.T

    truth, times_M = coarsely(surrogate, *given), partition.operator(scheme.operators.M)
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
    """The covariance of an autonomous scheme. A later call continues with the same space."""

    def __init__(
        self,
        scheme: Scheme,
        estimator: ErrorEstimator,
        shifts: Shifts,
        partition: Partition,
        tol: float,
        budget: Budget,
    ) -> None:
        self._project, self._estimator, self._budget = scheme.project, estimator, budget
        self._partition, self._random, self._drawn = partition, probe_stream(3), 0
        self._space = _space(scheme, shifts, partition, floor=max(1e-4 * tol, 1e-12))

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
        return self._estimator.surrogate.enter(name, expansion.loads(combinations), False)

    def _covariance(
        self, dynamics: Dynamics, loads: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, float]:
        """The closed form for loads in the coordinates of the dynamics, and its rounding error."""
        comm = self._partition.comm
        Q = {name: comm.sum((mine := f[comm.share(len(f))]).T @ mine) for name, f in loads.items()}

        def closed() -> tuple[np.ndarray, float]:
            sigma = dynamics.cross_covariance(dynamics, Q)
            return sigma, dynamics.rounding_error(Q, sigma)

        return comm.on_root(closed)

    def _stepping_is_cheaper(self, sigma: np.ndarray, modes: int) -> bool:
        """A spill in a fast flow needs a large space for its whole way, yet has a low rank."""
        rank = self._partition.comm.on_root(lambda: len(spectrum(sigma, must_be_definite=False)[0]))
        stepping = self._budget.seconds(rank + modes + SKETCH_SIZE, stepped=True)
        return stepping < _SWEEPS_AHEAD * self._budget.seconds(len(sigma))

    def __call__(self, expansions: dict[str, Expansion], tol: float) -> Moments:
        """The moments for these modes, with a relative error of at most ``tol``."""
        partition, space, comm = self._partition, self._space, self._partition.comm
        modes, estimator, shifts = (
            sum(map(len, expansions.values())),
            self._estimator,
            len(space.shifts),
        )
        loads = {name: np.empty((len(expansion), 0)) for name, expansion in expansions.items()}
        current, changes, responses = np.empty((0, 0)), list[float](), dict(loads)
        for _ in range(_MOST_SWEEPS):
            if not self._budget.allows(len(space)):
                raise NoProjection
            wanted = max(modes / 4, _GROWTH * self._drawn)
            count = shifts * min(modes, math.ceil(wanted / shifts) + 2)
            space.sweep(
                reduce(
                    iadd,
                    (self._random_loads(n, e, responses[n], count) for n, e in expansions.items()),
                )
            )
            self._drawn += count
            for name, known in loads.items():
                new = estimator.surrogate.enter(name, space.basis[known.shape[1] :], True)
                loads[name] = np.hstack([known, expansions[name].inner(new)])
            W, dynamics = comm.on_root(lambda: self._project(space.M, space.R, space.B))
            projected = {name: comm.product(f, W) for name, f in loads.items()}
            sigma, rounding = self._covariance(dynamics, projected)
            if not np.isfinite(sigma).all():
                raise NoProjection
            previous, current = current, comm.product(W, sigma, W.T)
            changes.append(comm.on_root(partial(_distance, previous, current)))
            responses = {name: f / np.sqrt(dynamics.damping) for name, f in projected.items()}
            trace = float(np.trace(sigma))
            is_tired = len(space) > 2 * modes + _PATIENCE
            allowed = tol * (max(trace, estimator.negligible) if is_tired else trace)
            if (error := _remaining(changes)) <= allowed:
                judge = partial(
                    estimator.of_projection, expansions, space.basis, W, dynamics, projected
                )
                found, mistakes = judge()
                if found > tol * trace and estimator.calibrate(expansions, trace):
                    found, mistakes = judge()
                if (error := max(error, found) + rounding) <= allowed:
                    break
                is_stuck = rounding > max(found, allowed)
                if is_stuck or self._stepping_is_cheaper(sigma, modes) or not space.deepen():
                    raise NoProjection
        else:
            raise NoProjection
        # The whole error is put where the trial solutions went wrong.
        lost = partition.whole(mistakes) * math.sqrt(error / (estimator.trace(mistakes) or np.inf))
        reduced = Reduced(dynamics, {n: expansions[n].forcing(f) for n, f in projected.items()})
        return Moments(sigma, *partition.maps(space.basis, W), None, error, reduced, (lost,))
