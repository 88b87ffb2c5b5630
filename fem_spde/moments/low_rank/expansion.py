"""The noise, or the initial value, as a finite sum of modes that is as long as a tolerance needs.

The heat flow damps fine modes strongly, so a mode is weighed by its effect on the solution. For
the loads f that effect is close to fᵀ (M + 2T A)⁻¹ f, times T max g² for the noise. The modes that
are left out are finer than the newest ones, so they have less effect per unit of variance. That
gives a first estimate of the error. It knows nothing of b, of c or of where a is small, so the
audit has the last word.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas

from ...assembly.noise import Forcing, PointSums
from ...assembly.quadrature import quadratic_loads
from ...assembly.system import System
from ...linalg.failures import RankTooHigh, Unresolved
from ...linalg.partition import Partition
from ...linalg.pivots import Pivots
from ...linalg.principal import columns_needed, spectrum, tail_sums
from ...model.covariances import Covariance, CovarianceFunction, Matern, Modes
from ...parallel.streams import probe_stream
from ...solvers.choice import make_solver
from ...solvers.ksp import Solver
from .surrogate import Rows

_FIRST_STAGE, _TRIALS = 32, 16
# The share of tol for inexact loads. They enter a covariance twice, and the driver leaves room.
_INTERPOLATION_SHARE = 0.02
# A witness costs as much as a mode. A Matérn kernel loses alike everywhere, while a user's may have
# quiet places, each of which needs some of its own.
_SKETCH_SIZE_OF_MATERN, _SKETCH_SIZE = 32, 256


def _loads_within(
    covariance: Covariance, system: System, partition: Partition, error: float
) -> PointSums:
    """This rank's loads: by quadratic interpolation if that has at most this relative error.

    Only a Matérn kernel looks the same around every point, so that a few points can tell.
    """
    exact = PointSums.loads(system).take(partition.mine)
    if not isinstance(covariance, Matern) or system.mesh.dim == 1:
        return exact
    cheap = PointSums(*quadratic_loads(system.mesh.points, system.space.cells))
    cheap = cheap.take(system.free[partition.mine])
    rule = system.space.quadrature
    x = rule.x[:, [rule.weights.argmax(), *(len(rule.weights) * np.array([1, 2, 3]) // 4)]]
    loads, rough = (sums.weights @ covariance._matrix(sums.x, x) for sums in (exact, cheap))
    squares = np.square([rough - loads, loads]).sum(axis=1)
    differences, norms = partition.comm.sum(squares)
    return cheap if (differences <= error**2 * norms).all() else exact


class Expansion:
    """The modes of one covariance on one level.

    The modes of a kernel are L⁻¹ q(P, ·). Only the loads of q(P, ·) are stored, and L⁻¹ is applied
    to the small matrices that they meet.

    Attributes:
        strength: The factor T max g² for the noise, and 1 for the initial value.
        effects: Each mode's effect on the solution, as an average over its stage if that is long.
        error: The estimated effect of what is left out.
    """

    def __init__(
        self, name: str, system: System, partition: Partition, damping: Solver, tol: float
    ) -> None:
        covariance = system.covariances[name]
        assert isinstance(covariance, CovarianceFunction | Modes)
        self._covariance, self._system, self._partition = covariance, system, partition
        self._damping = damping
        self._mine = _loads_within(covariance, system, partition, _INTERPOLATION_SHARE * tol)
        noise_strength = system.problem.end_time * np.abs(system.g).max() ** 2
        self.strength = noise_strength if name == "noise" else 1.0
        self.effects, self.error = np.empty(0), 0.0
        self._stages = [partition.empty()]
        self._pivots: Pivots | None = None
        self._x, self._L = np.empty((3, 0)), np.empty((0, 0))
        self._history: list[tuple[int, float]] = []
        if isinstance(covariance, Modes):
            self._stages.append(self._mine.of_modes(covariance).T)
            self.effects = np.diag(self._gram(self._stages[-1]))
        else:
            self._pivots = Pivots(covariance, system.noise_quadrature, partition.comm)
            self._extend(_FIRST_STAGE)

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def is_complete(self) -> bool:
        """Whether the modes were given, so that nothing is left out."""
        return self._pivots is None

    def _whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times a matrix that all ranks have. Given modes need neither."""
        if self._L.size == 0 or matrix.size == 0:
            return matrix
        comm = self._partition.comm
        mine = matrix[:, comm.share(matrix.shape[1])]
        if mine.size:
            mine = blas.dtrsm(1.0, self._L.T, mine, trans_a=not transposed)
        return comm.stack(mine.T).T

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """The block of the loads of some combinations of the modes, given as columns."""
        weights, first = self._whitened(combinations, transposed=True), 0
        block = np.zeros((weights.shape[1], self._partition.width))
        for stage in self._stages:
            if (
                stage.size and block.size
            ):  # in place, since a temporary costs as much as the product
                part = weights[first : first + len(stage)]
                block = blas.dgemm(1.0, stage, part, 1.0, block.T, trans_a=True, overwrite_c=True).T
            first += len(stage)
        return block

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of each mode's loads with each vector of a block."""
        local = np.vstack([stage @ block.T for stage in self._stages])
        return self._whitened(self._partition.comm.sum(local))

    def _gram(self, loads: np.ndarray) -> np.ndarray:
        """The Gram matrix of the effects of some loads."""
        return self.strength * self._partition.inner(
            self._partition.solve(self._damping, loads), loads
        )

    def _extend(self, count: int) -> None:
        kernel, pivots, old = self._covariance, self._pivots, len(self)
        assert isinstance(kernel, CovarianceFunction)
        assert pivots is not None
        pivots.extend(count)
        self._x, self._L = pivots.x, pivots.L
        self.error, count = 0.0, len(self._L) - old
        if count:
            self._stages.append(self._mine.of_kernel(kernel, self._x[:, old:]).T)
            # Many modes of a like size are measured by a few combinations with random signs.
            trials: np.ndarray = np.eye(count)
            if count > _FIRST_STAGE:
                trials = probe_stream(6, old).choice([-1.0, 1.0], (count, _TRIALS))
            effects = np.diag(self._gram(self.loads(np.pad(trials, ((old, 0), (0, 0))))))
            if count > _FIRST_STAGE:
                effects = np.full(count, effects.mean() / count)
            self.effects = np.append(self.effects, effects)
            self.error = pivots.left_out and pivots.left_out * effects.sum() / pivots.newest
        self._history.append((len(self), self.error))

    def _rank_for(self, error: float) -> float:
        """Where the error would reach ``error`` if it kept falling as a power of the rank."""
        if len(self._history) < 3:
            return math.inf
        # Two stages back if the last one was short, since each error is an estimate.
        rank, latest = self._history[-1]
        early_rank, early_error = self._history[-2 if rank >= 1.5 * self._history[-2][0] else -3]
        slope = max(math.log(early_error / latest) / math.log(rank / early_rank), 0.1)
        return rank * math.exp(min(math.log(latest / error) / slope, 20))

    def reach(self, error: Callable[[], float], affordable: Callable[[float], bool]) -> None:
        """Add modes until the estimated error is at most ``error()``."""
        while self.error > error():
            rank, predicted = len(self), self._rank_for(max(error(), 1e-30 * self.error))
            target = round(np.clip(1.03 * predicted, 1.15 * rank + 1, 1.8 * rank + 1))
            # Errors fall faster than a power at first, so only a gross excess is believed early.
            believed = predicted if rank >= 200 and predicted < math.inf else 0
            if not affordable(max(target, believed / 3)):
                raise RankTooHigh(max(target, believed))
            self._extend(target - rank)

    def improve(
        self, factor: float, sensitivity: np.ndarray, affordable: Callable[[float], bool]
    ) -> None:
        """Add modes, by ``sensitivity`` from now on, to shrink the error by about this factor."""
        pivots, rank = self._pivots, len(self)
        assert pivots is not None
        if (pivots.sensitivity is None and np.ptp(sensitivity)) or self.error == 0:
            # The estimate starts afresh from one stage that the new weights have chosen.
            pivots.sensitivity, self._history = sensitivity, []
            pivots.look_again(0)
            if not affordable(rank + (count := max(_FIRST_STAGE, rank // 4))):
                raise RankTooHigh(rank + count)
            self._extend(count)
        else:
            target = min(factor, 0.7) * self.error  # a smaller gain is lost in the audit's scatter
            self.reach(lambda: target, affordable)
        if len(self) == rank:
            raise Unresolved

    def sketch(self, sensitivity: np.ndarray) -> np.ndarray:
        """A block of loads whose outer products add up to about those that are left out."""
        kernel = self._covariance
        assert isinstance(kernel, CovarianceFunction)
        assert self._pivots is not None
        count = _SKETCH_SIZE_OF_MATERN if isinstance(kernel, Matern) else _SKETCH_SIZE
        y, modes, scales = self._pivots.sketch(count, sensitivity)
        return scales[:, None] * (self._mine.of_kernel(kernel, y).T - self.loads(modes))

    def without(self, combinations: np.ndarray) -> Rows:
        """The loads of all that some orthonormal combinations of the modes drop."""
        if combinations.shape[1] == len(self):
            return Rows(self._partition.empty())
        rest = np.eye(len(self)) - combinations @ combinations.T
        return Rows(self.loads(rest), self._partition.comm.sum)

    def forcing(self, combinations: np.ndarray) -> Forcing:
        """The vector ``combinations.T @ ζ``, for the modes' standard normal coefficients ζ."""
        weights = self._whitened(combinations, transposed=True)
        return Forcing(self._covariance, self._system, weights, self._x)

    def loads_on(self, other: System, partition: Partition, combinations: np.ndarray) -> np.ndarray:
        """The block of the same combinations' loads on another level."""
        mine, q = PointSums.loads(other).take(partition.mine), self._covariance
        loads = mine.of_modes(q) if isinstance(q, Modes) else mine.of_kernel(q, self._x)
        return (loads @ self._whitened(combinations, transposed=True)).T

    def compressed(self, allowance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The fewest orthonormal combinations of the modes, their effects, and the effect lost."""
        gram = self._gram(self.loads(np.eye(len(self))))
        effects, combinations = self._partition.comm.on_root(partial(spectrum, gram))
        count = columns_needed(effects, allowance)
        return combinations[:, :count], effects[:count], float(tail_sums(effects)[count])


def expansions_of(
    system: System, partition: Partition, solver: str, tol: float
) -> dict[str, Expansion]:
    """A first few modes for each covariance of the problem."""
    damping = make_solver(system, solver, system.M + 2 * system.problem.end_time * system.A)
    return {name: Expansion(name, system, partition, damping, tol) for name in system.covariances}


def total_effect(expansions: dict[str, Expansion]) -> float:
    """A stand-in for the trace of the solution's covariance, known before that is."""
    return float(sum(expansion.effects.sum() for expansion in expansions.values()))


def lengthen(
    expansions: dict[str, Expansion], share: float, affordable: Callable[[float], bool]
) -> None:
    """Add modes until those left out have at most ``share`` of the total effect."""
    for expansion in expansions.values():
        expansion.reach(lambda: share * total_effect(expansions) / len(expansions), affordable)
