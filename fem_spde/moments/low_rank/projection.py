"""The closed form on a Krylov space, which grows until the answer rests and passes the trials."""

import math
from functools import partial, reduce
from operator import iadd

import numpy as np

from ...linalg.failures import NoProjection
from ...linalg.partition import Partition
from ...linalg.principal import spectrum
from ...parallel.streams import probe_stream
from ...schemes.scheme import Scheme
from ..law import Moments, Reduced
from .budget import Budget
from .error_estimator import ErrorEstimator
from .expansion import Expansion
from .stepping import SKETCH_SIZE

MOST_SWEEPS = 200  # only ends a space that stalls: the plate's levels take under ten
_GROWTH = 0.3  # a sweep's share of all loads so far, so that the projections cost a geometric sum
_STEPS_SHARE = 0.4  # of the tolerance. Its cost grows only with the fourth root
_SWEEPS_AHEAD = 8  # a space that fails the trials typically needs this many more
# A covariance that has died away is pursued up to this dimension, beyond twice the modes.
# The slowest modes, which are all that is left under diffusion, take about a third of it.
_PATIENCE = 60


def remaining_error(changes: list[float]) -> float:
    """The error that is left: the last change, or the geometric tail if they shrink slowly."""
    if len(changes) < 2:
        return math.inf
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] else 0.0
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def _distance(smaller: np.ndarray, larger: np.ndarray) -> float:
    """The distance in the trace norm of two covariances, on a basis and on an extension of it."""
    difference = larger - np.pad(smaller, (0, len(larger) - len(smaller)))
    return float(np.abs(np.linalg.eigvalsh(difference)).sum())


class Projection:
    """The covariance. A later call continues with the same space."""

    def __init__(
        self,
        scheme: Scheme,
        estimator: ErrorEstimator,
        partition: Partition,
        tol: float,
        budget: Budget,
    ) -> None:
        self._project, self._estimator, self._budget = scheme.project, estimator, budget
        self._partition, self._random, self._drawn = partition, probe_stream(3), 0
        self._is_stationary = scheme.operators.end_time == math.inf
        self._space = scheme.krylov_space(partition, floor=max(1e-4 * tol, 1e-12))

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

    def _gram(self, loads: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Q, from the modes' loads in the coordinates y."""
        comm = self._partition.comm
        return {n: comm.sum((mine := f[comm.share(len(f))]).T @ mine) for n, f in loads.items()}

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
        ratio, gained = 1.0, math.inf  # the true trace over the rough one, and the last trial
        for _ in range(MOST_SWEEPS):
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
            W, dynamics = comm.on_root(lambda: self._project(space.M, space.R, space.drifts))
            projected = {name: comm.product(f, W) for name, f in loads.items()}
            responses = {name: f / np.sqrt(dynamics.damping) for name, f in projected.items()}
            judge = partial(
                estimator.of_projection, expansions, space.basis, W, dynamics, projected
            )
            # Where the moments take steps, a rough covariance and the trials steer the space.
            Q = self._gram(projected)
            closed = (
                dynamics.rough_covariance
                if dynamics.is_dear
                else partial(dynamics.cross_covariance, dynamics, tol=0.0)
            )
            if not np.isfinite(sigma := comm.on_root(partial(closed, Q))).all():
                if self._is_stationary and len(space) < partition.size:
                    continue  # a projection of a stable flow need not be stable
                raise NoProjection
            previous, current = current, comm.product(W, sigma, W.T)
            changes.append(comm.on_root(partial(_distance, previous, current)))
            trace = ratio * float(np.trace(sigma))
            is_tired = len(space) > 2 * modes + _PATIENCE
            allowed = tol * (max(trace, estimator.negligible) if is_tired else trace)
            if (error := ratio * remaining_error(changes)) <= allowed:
                found, mistakes = judge()
                if found > tol * trace and estimator.calibrate(expansions, trace):
                    found, mistakes = judge()
                of_steps = sigma[:, :0]
                if dynamics.is_dear and max(error, found) <= (1 - _STEPS_SHARE) * allowed:
                    rough = trace / ratio
                    sigma, of_steps = comm.on_root(
                        partial(dynamics.covariance, Q, _STEPS_SHARE * tol)
                    )
                    if not np.isfinite(sigma).all():
                        raise NoProjection
                    ratio = np.trace(sigma) / (rough or 1.0)
                    error = ratio * remaining_error(changes)
                    allowed = tol * max(np.trace(sigma), estimator.negligible * is_tired)
                elif dynamics.is_dear:
                    allowed = 0.0
                rounding = comm.on_root(partial(dynamics.rounding_error, Q, sigma)) + np.sum(
                    of_steps**2
                )
                if (error := max(error, found) + rounding) <= allowed and (
                    allowed or not dynamics.is_dear
                ):
                    break
                if dynamics.is_dear and found < gained / 2:  # the sweeps are still gaining
                    gained = found
                    continue
                is_stuck, gained = rounding > max(found, allowed or math.inf), found
                if is_stuck or self._stepping_is_cheaper(sigma, modes) or not space.deepen():
                    raise NoProjection
        else:
            raise NoProjection
        # The whole error is put where the trial solutions went wrong.
        rest = (error - np.sum(of_steps**2)) / (estimator.trace(mistakes) or np.inf)
        lost = partition.whole(
            np.vstack([math.sqrt(rest) * mistakes, (W @ of_steps).T @ space.basis])
        )
        reduced = Reduced(dynamics, {n: expansions[n].forcing(f) for n, f in projected.items()})
        return Moments(sigma, *partition.maps(space.basis, W), None, error, reduced, (lost,))
