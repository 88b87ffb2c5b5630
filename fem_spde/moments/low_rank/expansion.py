"""The noise, or the initial value, as a finite sum of modes that is as long as a tolerance needs.

The heat flow damps fine modes strongly, so a mode is weighed by its effect on the solution. For
the loads f that effect is close to fᵀ (M + 2T A)⁻¹ f, times T max g² for the noise. The modes that
are left out are finer than the newest ones, so they have less effect per unit of variance. That
gives a first estimate of the error. It knows nothing of b, of c or of where a is small, so the
error estimator has the last word.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas

from ...linalg.failures import RankTooHigh, Unresolved
from ...linalg.partition import Map, Partition
from ...linalg.principal import columns_needed, spectrum, tail_sums
from ...model.covariance import Source, Timing
from ...noise.inputs import Inputs
from ...noise.noise import Forcing, ModeSource
from ...parallel.streams import probe_stream
from ...schemes.scheme import Scheme
from ...schemes.surrogate import Rows

# Up to this many modes are weighed one by one. A mean of 16 trials is good to about a third.
FIRST_STAGE, _TRIALS = 32, 16


class Expansion:
    """The modes of one input on one level. ``damping`` gives the solver of M + 2T A.

    Attributes:
        strength: The factor T max g² for the noise, and 1 for the initial value.
        effects: Each mode's effect on the solution, as an average over its stage if that is long.
        error: The estimated effect of what is left out.
    """

    def __init__(
        self, source: ModeSource, partition: Partition, damping: Callable[[], Map], strength: float
    ) -> None:
        self._source, self._partition, self._damping = source, partition, damping
        self.strength, self.is_complete = strength, source.is_complete
        self.effects, self.error = np.empty(0), 0.0
        self._stages = [partition.empty()]
        self._history: list[tuple[int, float]] = []
        self._extend(FIRST_STAGE)

    def __len__(self) -> int:
        return len(self.effects)

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """The block of the loads of some combinations of the modes, given as columns."""
        weights, first = self._source.whitened(combinations, transposed=True), 0
        block = np.zeros((weights.shape[1], self._partition.width))
        for stage in self._stages:
            if stage.size and block.size:  # in place: a temporary costs as much as the product
                part = weights[first : first + len(stage)]
                block = blas.dgemm(1.0, stage, part, 1.0, block.T, trans_a=True, overwrite_c=True).T
            first += len(stage)
        return block

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of each mode's loads with each vector of a block."""
        local = np.vstack([stage @ block.T for stage in self._stages])
        return self._source.whitened(self._partition.comm.sum(local))

    def _gram(self, loads: np.ndarray) -> np.ndarray:
        """The Gram matrix of the effects of some loads."""
        partition = self._partition
        return self.strength * partition.inner(partition.solve(self._damping(), loads), loads)

    def _extend(self, count: int) -> None:
        source, old = self._source, len(self)
        self._stages.append(source.extend(count))
        self.error, count = 0.0, len(self._stages[-1])
        if count:
            # Many modes of a like size are measured by a few combinations with random signs.
            trials: np.ndarray = np.eye(count)
            if is_sampled := count > FIRST_STAGE and not self.is_complete:
                trials = probe_stream(6, old).choice([-1.0, 1.0], (count, _TRIALS))
            effects = np.diag(self._gram(self.loads(np.pad(trials, ((old, 0), (0, 0))))))
            if is_sampled:
                effects = np.full(count, effects.mean() / count)
            self.effects = np.append(self.effects, effects)
            self.error = source.left_out and source.left_out * effects.sum() / source.newest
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
        rank = len(self)
        if self._source.weigh(sensitivity, anew=self.error == 0):
            self._history = []  # the estimate starts from one stage that the weights have chosen
            if not affordable(rank + (count := max(FIRST_STAGE, rank // 4))):
                raise RankTooHigh(rank + count)
            self._extend(count)
        else:
            target = min(factor, 0.7) * self.error  # a smaller gain is lost in the trials' scatter
            self.reach(lambda: target, affordable)
        if len(self) == rank:
            raise Unresolved

    def sketch(self, sensitivity: np.ndarray) -> np.ndarray:
        """A block of loads whose outer products add up to about those that are left out."""
        rows, combinations = self._source.sketch(sensitivity)
        rows -= self.loads(combinations)
        return rows

    def without(self, combinations: np.ndarray) -> Rows:
        """The loads of all that some orthonormal combinations of the modes drop."""
        if combinations.shape[1] == len(self):
            return Rows(self._partition.empty())
        rest = np.eye(len(self)) - combinations @ combinations.T
        return Rows(self.loads(rest), self._partition.comm.sum)

    def forcing(self, combinations: np.ndarray) -> Forcing:
        """The vector ``combinations.T @ ζ``, for the modes' standard normal coefficients ζ."""
        return self._source.forcing(self._source.whitened(combinations, transposed=True))

    def compressed(self, allowance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The fewest orthonormal combinations of the modes, their effects, and the effect lost."""
        gram = self._gram(self.loads(np.eye(len(self))))
        effects, combinations = self._partition.comm.on_root(partial(spectrum, gram))
        count = columns_needed(effects, allowance)
        return combinations[:, :count], effects[:count], float(tail_sums(effects)[count])


def expansions_of(
    scheme: Scheme, inputs: Inputs, partition: Partition, tol: float
) -> dict[Source, Expansion]:
    """A first few modes for each input."""
    expansions = {}
    for source, noise in inputs.items():
        modes = noise.modes(inputs.loads_of(source), partition.mine, tol, partition.comm)
        strength = scheme.span * scheme.largest_g**2 if source.timing is Timing.WHITE else 1.0
        expansions[source] = Expansion(modes, partition, scheme.damping, strength)
    return expansions


def count_modes(expansions: dict[Source, Expansion]) -> int:
    """The number of modes if they are all there, and else zero."""
    is_complete = all(expansion.is_complete for expansion in expansions.values())
    return is_complete * sum(map(len, expansions.values()))


def total_effect(expansions: dict[Source, Expansion]) -> float:
    """A stand-in for the trace of the solution's covariance, known before that is."""
    return float(sum(expansion.effects.sum() for expansion in expansions.values()))


def lengthen(
    expansions: dict[Source, Expansion], share: float, affordable: Callable[[float], bool]
) -> None:
    """Add modes until those left out have at most ``share`` of the total effect."""
    for expansion in expansions.values():
        expansion.reach(lambda: share * total_effect(expansions) / len(expansions), affordable)
