"""The closed form on a Krylov space, which grows until the answer rests and passes the trials."""

import math
from functools import partial, reduce
from operator import iadd

import numpy as np

from ...linalg.failures import NoProjection
from ...linalg.partition import Partition
from ...linalg.principal import canonical_columns, spectrum
from ...model.covariance import Source, Timing, summed_by_timing
from ...parallel.streams import probe_stream
from ...schemes.scheme import Dynamics, Scheme
from ..moments import Moments, Reduced
from .budget import Budget
from .error_estimator import ErrorEstimator
from .expansion import Expansion
from .stepping import SKETCH_SIZE

Blocks = dict[Source, np.ndarray]
MOST_SWEEPS = 200  # only ends a space that stalls: the plate's levels take under ten
_GROWTH = 0.3  # a sweep's share of all loads so far, so that the projections cost a geometric sum
_STEPS_SHARE = 0.4  # of the tolerance. Its cost grows only with the fourth root
_SWEEPS_AHEAD = 8  # a space that fails the trials typically needs this many more
# A covariance that has died away is pursued up to this dimension, beyond twice the modes.
# The slowest modes, which are all that is left under diffusion, take about a third of it.
_PATIENCE = 60
_BORNE_OUT = 10.0  # a relative error ε in the solutions makes one of at most 2ε in the covariance


def remaining_error(changes: list[float]) -> float:
    """The error that is left: the last change, or the geometric tail if they shrink slowly."""
    if len(changes) < 2:
        return math.inf
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] else 0.0
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def trace_distance(smaller: np.ndarray, larger: np.ndarray) -> float:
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
        sources: int = 0,
    ) -> None:
        self._project, self._estimator, self._budget = scheme.project, estimator, budget
        self._partition, self._random, self._drawn = partition, probe_stream(3), 0
        self._is_stationary = scheme.operators.end_time == math.inf
        self._space = scheme.krylov_space(partition, max(1e-4 * tol, 1e-12), sources)
        self._sweeps: list[tuple[int, int]] = []  # the modes of each, and the dimension after it
        self._resumes = False
        #: The combinations of the space's basis in the latest moments, and the loads' covariances.
        self.W, self.Q = np.empty((0, 0)), dict[Timing, np.ndarray]()

    def move_to(self, scheme: Scheme, estimator: ErrorEstimator) -> None:
        """Take another end time, for which the space so far may be enough."""
        self._project, self._estimator, self._resumes = scheme.project, estimator, True

    def include(self, vectors: np.ndarray) -> None:
        """Let the space hold some vectors."""
        self._space.include(vectors)

    def covariance_of(self, expansion: Expansion) -> np.ndarray:
        """That of some modes' own loads, in the latest coordinates."""
        loads = expansion.inner(self._space.basis) @ self.W
        return loads.T @ loads

    def _random_loads(
        self, source: Source, expansion: Expansion, responses: np.ndarray, W: np.ndarray, count: int
    ) -> np.ndarray:
        """Random loads, weighed by the size of their response as far as the space has shown it.

        An error e in a response x changes the covariance by 2‖x‖‖e‖, so large ones need more care.
        """
        normals, effects = self._random.standard_normal, expansion.effects.clip(min=0)
        # The first sweep has only each mode's own effect to go by. Later a floor keeps all in play.
        floor = 0.1 * effects.min(initial=np.inf) if responses.size else effects[:, None]
        # The numbers belong to the basis, and so turn with W, however rounding has that.
        seen = math.sqrt(expansion.strength) * responses @ (W.T @ normals((len(W), count)))
        others = np.sqrt(floor) * normals((len(expansion), count))
        combinations = math.sqrt(expansion.strength) * (seen + others)
        return self._estimator.surrogate.enter(source.timing, expansion.loads(combinations), False)

    def _gram(self, loads: dict[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
        """Q, from the modes' loads in the coordinates y."""
        comm = self._partition.comm
        return summed_by_timing(
            {n: comm.sum((mine := f[comm.share(len(f))]).T @ mine) for n, f in loads.items()}
        )

    def _stepping_is_cheaper(self, sigma: np.ndarray, modes: int) -> bool:
        """A spill in a fast flow needs a large space for its whole way, yet has a low rank."""
        rank = self._partition.comm.on_root(lambda: len(spectrum(sigma, must_be_definite=False)[0]))
        stepping = self._budget.seconds(rank + modes + SKETCH_SIZE, stepped=True)
        return stepping < _SWEEPS_AHEAD * self._budget.seconds(len(sigma))

    def _sweep(self, expansions: dict[Source, Expansion], responses: Blocks, W: np.ndarray) -> int:
        """Grow the space, and return its dimension."""
        space, modes = self._space, sum(map(len, expansions.values()))
        if not self._budget.allows(len(space)):
            raise NoProjection
        wanted, shifts = max(modes / 4, _GROWTH * self._drawn), len(space.shifts)
        count = shifts * min(modes, math.ceil(wanted / shifts) + 2)
        drawn = (self._random_loads(n, e, responses[n], W, count) for n, e in expansions.items())
        space.sweep(reduce(iadd, drawn))
        self._drawn += count
        self._sweeps.append((modes, len(space)))
        return len(space)

    def _extend(self, loads: Blocks, expansions: dict[Source, Expansion], size: int) -> None:
        """Take the modes' loads in the first so many vectors of the basis."""
        for source, known in loads.items():
            vectors = self._space.basis[known.shape[1] : size]
            new = self._estimator.surrogate.enter(source.timing, vectors, True)
            loads[source] = np.hstack([known, expansions[source].inner(new)])

    def _in_first(self, size: int) -> tuple[np.ndarray, Dynamics]:
        M, R, *drifts = (
            A[:size, :size] for A in (self._space.M, self._space.R, *self._space.drifts)
        )
        return self._project(M, R, drifts)

    def __call__(self, expansions: dict[Source, Expansion], tol: float) -> Moments:
        """The moments for these modes, with a relative error of at most ``tol``.

        Where they take steps, a rough covariance and the trials steer the space until the end.
        """
        partition, space, estimator = self._partition, self._space, self._estimator
        comm, modes = partition.comm, sum(map(len, expansions.values()))
        loads = {source: np.empty((len(expansion), 0)) for source, expansion in expansions.items()}
        current, changes, responses = np.empty((0, 0)), list[float](), dict(loads)
        W = np.empty((0, 0))
        ratio, before = 1.0, math.inf  # the true trace over the rough one, and the last trial
        # At a new end time, the last sweep shows by its change whether another one is needed.
        known = [size for count, size in self._sweeps[-2:] if count == modes and self._resumes]
        self._resumes = False
        for _ in range(MOST_SWEEPS):
            size = known.pop(0) if known else self._sweep(expansions, responses, W)
            self._extend(loads, expansions, size)
            W, dynamics = comm.on_root(partial(self._in_first, size))
            projected = {source: comm.product(f, W) for source, f in loads.items()}
            responses = {source: f / np.sqrt(dynamics.damping) for source, f in projected.items()}
            Q = self._gram(projected)
            if not np.isfinite(sigma := comm.on_root(partial(dynamics.rough_covariance, Q))).all():
                if self._is_stationary and len(space) < partition.size:
                    continue  # a projection of a stable flow need not be stable
                raise NoProjection
            previous, current = current, comm.product(W, sigma, W.T)
            changes.append(comm.on_root(partial(trace_distance, previous, current)))
            rough, of_steps = float(np.trace(sigma)), sigma[:, :0]
            if dynamics.needs_time_steps and len(changes) == 1:
                ratio = estimator.trace(estimator.sample(expansions)) / (rough or 1.0)
            least = estimator.negligible * (len(space) > 2 * modes + _PATIENCE)
            allowed = (
                tol * max(ratio * rough, least) * (1 - _STEPS_SHARE * dynamics.needs_time_steps)
            )
            if ratio * remaining_error(changes) > allowed:
                continue

            judge = partial(
                estimator.of_projection, expansions, space.basis, W, dynamics, projected
            )
            found, mistakes = (0.0, partition.empty()) if space.is_exhaustive else judge()
            if found > tol * ratio * rough and estimator.calibrate(expansions, ratio * rough):
                found, mistakes = judge()
            if dynamics.needs_time_steps and found > allowed:
                if (
                    found > before / 2 and not space.extend_by_arnoldi()
                ):  # the sweeps have stopped gaining
                    raise NoProjection
                before = found
                continue
            if dynamics.needs_time_steps:
                sigma, of_steps = comm.on_root(partial(dynamics.covariance, Q, _STEPS_SHARE * tol))
                ratio, allowed = np.trace(sigma) / (rough or 1.0), tol * max(np.trace(sigma), least)
            of_space = max(ratio * remaining_error(changes), found)
            rounding = comm.on_root(partial(dynamics.rounding_error, Q, sigma))
            if (error := of_space + rounding + np.sum(of_steps**2)) <= allowed:
                break
            is_stuck = not error - of_space <= max(found, allowed)
            if is_stuck or self._stepping_is_cheaper(sigma, modes) or not space.extend_by_arnoldi():
                raise NoProjection
        else:
            raise NoProjection
        # The error of the space is put where the trial solutions went wrong, as far as they bear
        # it out. Beyond that they would only magnify their own rounding.
        seen = estimator.trace(mistakes)
        of_space = min(of_space, _BORNE_OUT * math.sqrt(seen) * math.sqrt(abs(np.trace(sigma))))
        mistakes *= math.sqrt((of_space + rounding) / (seen or np.inf))
        of_steps = canonical_columns(np.sum(of_steps**2, axis=0), W @ of_steps)
        lost = partition.held(np.vstack([mistakes, of_steps.T @ space.basis]))
        self.W, self.Q = W, Q
        reduced = Reduced(dynamics, {n: expansions[n].forcing(f) for n, f in projected.items()})
        return Moments(sigma, *partition.maps(space.basis, W), None, error, reduced, (lost,))
