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

from ...linalg.failures import RankTooHigh, Unresolved
from ...linalg.partition import Map, Partition
from ...linalg.principal import spectrum
from ...linalg.stored_block import StoredBlock
from ...model.covariance import Source, Timing
from ...noise.inputs import Inputs
from ...noise.noise import Forcing, ModeSource
from ...parallel.streams import probe_stream
from ...schemes.scheme import Scheme
from ...schemes.surrogate import Rows

# Up to this many modes are weighed one by one. A mean of 16 trials is good to about a third.
FIRST_STAGE, _TRIALS = 32, 16
# A stage multiplies the number of modes by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.8
# Errors fall faster than a power at first. So the predicted rank can end the method only from so
# many modes on, and only if it is this many times more than is affordable.
_TRUSTED_RANK, _GROSS_EXCESS = 200, 3
# From this tolerance on, whitening amplifies the rounding of single precision to far less than it.
# Rounding also lets the numbers of ranks differ in the seventh digit, so it is for large levels.
_SINGLE_TOL, _SINGLE_SIZE = 1e-4, 200_000


class Expansion:
    """The modes of one input on one level, which are added in stages.

    Args:
        source: Makes the modes.
        partition: How the modes' loads are split over the ranks.
        damping: Returns the solver of M + 2T A.
        strength: The factor T max g² for white noise, and 1 for the initial value.
        is_single: Whether the modes of a kernel are kept in single precision.

    Attributes:
        effects: Each mode's effect on the solution, as an average over its stage if that is long.
        error: The estimated effect of the modes that are left out.
        is_complete: Whether the input has a finite number of modes, which are all there.
    """

    def __init__(
        self,
        source: ModeSource,
        partition: Partition,
        damping: Callable[[], Map],
        strength: float,
        is_single: bool = False,
    ) -> None:
        self._is_single = is_single and not source.is_complete
        self._source, self._partition, self._damping = source, partition, damping
        self.strength, self.is_complete = strength, source.is_complete
        self.effects, self.error = np.empty(0), 0.0
        self._stages = [StoredBlock(partition.empty())]
        self._history: list[tuple[int, float]] = []  # the rank and the error after each stage
        self._extend(FIRST_STAGE)

    def __len__(self) -> int:
        return len(self.effects)

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """The block of the loads of some combinations of the modes, given as columns."""
        weights, first = self._source.whitened(combinations, transposed=True), 0
        block = np.zeros((weights.shape[1], self._partition.width))
        for stage in self._stages:
            stage.add_to(block, weights[first : first + len(stage)])
            first += len(stage)
        return block

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of the modes' loads with a block, of shape (modes, vectors)."""
        local = np.vstack([stage.inner(block) for stage in self._stages])
        return self._source.whitened(self._partition.comm.sum(local))

    def _gram(self, loads: np.ndarray) -> np.ndarray:
        """The Gram matrix of the effects of some loads."""
        partition = self._partition
        return self.strength * partition.inner(partition.solve(self._damping(), loads), loads)

    def _extend(self, count: int) -> None:
        """Add a stage of about ``count`` modes, measure their effects, and update the ``error``."""
        source, old = self._source, len(self)
        self._stages.append(StoredBlock(source.extend(count), self._is_single))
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
        """The rank at which the error would reach ``error``, if it kept falling as a power."""
        if len(self._history) < 3:
            return math.inf
        # Two stages back if the last one was short, since each error is an estimate.
        rank, latest = self._history[-1]
        early_rank, early_error = self._history[-2 if rank >= 1.5 * self._history[-2][0] else -3]
        slope = max(math.log(early_error / latest) / math.log(rank / early_rank), 0.1)
        return rank * math.exp(min(math.log(latest / error) / slope, 20))

    def reach(self, error: Callable[[], float], affordable: Callable[[float], bool]) -> None:
        """Add modes until the estimated error is at most ``error()``, which may rise with them."""
        while self.error > error():
            rank, predicted = len(self), self._rank_for(max(error(), 1e-30 * self.error))
            least, most = _LEAST_GROWTH * rank + 1, _MOST_GROWTH * rank + 1
            target = round(np.clip(1.03 * predicted, least, most))
            trusted = predicted if rank >= _TRUSTED_RANK and predicted < math.inf else 0
            if not affordable(max(target, trusted / _GROSS_EXCESS)):
                raise RankTooHigh(max(target, trusted))
            self._extend(target - rank)

    def improve(
        self, factor: float, sensitivity: np.ndarray, affordable: Callable[[float], bool]
    ) -> None:
        """Add modes to shrink the error by about a ``factor``.

        From now on they are chosen by the ``sensitivity``, which is a weight at each point.
        """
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
        """The loads that remain when some orthonormal combinations of the modes are taken out."""
        if combinations.shape[1] == len(self):
            return Rows(self._partition.empty())
        rest = np.eye(len(self)) - combinations @ combinations.T
        return Rows(self.loads(rest), self._partition.comm.sum)

    def forcing(self, combinations: np.ndarray) -> Forcing:
        """The vector ``combinations.T @ ζ``, for the modes' standard normal coefficients ζ."""
        return self._source.forcing(self._source.whitened(combinations, transposed=True))

    def principal(self) -> tuple[np.ndarray, np.ndarray]:
        """The falling effects of the modes' principal combinations, and those as columns."""
        gram = self._gram(self.loads(np.eye(len(self))))
        return self._partition.comm.on_root(partial(spectrum, gram))


def expansions_of(
    scheme: Scheme, inputs: Inputs, partition: Partition, tol: float
) -> dict[Source, Expansion]:
    """A first few modes for each input."""
    is_large = partition.saves_memory and partition.size >= _SINGLE_SIZE
    expansions, is_single = {}, is_large and tol >= _SINGLE_TOL
    for source, noise in inputs.items():
        modes = noise.modes(inputs.loads_of(source), partition.mine, tol, partition.comm)
        expansions[source] = Expansion(
            modes, partition, scheme.damping, _strength(scheme, source), is_single
        )
    return expansions


def _strength(scheme: Scheme, source: Source) -> float:
    """About the variance that a unit load of a source gives a mode that does not decay."""
    span = scheme.span + scheme.lead
    if source.timing is Timing.MEMORY:
        return span * scheme.drives[source].weights.sizes.max() ** 2 / (source.rate / 2 + 1 / span)
    return span * scheme.largest_g**2 if source.timing is Timing.WHITE else 1.0


def forcings(
    scheme: Scheme, expansions: dict[Source, Expansion], loads: dict[Source, np.ndarray]
) -> dict[Source, Forcing]:
    """The ``Reduced.forcing`` for the modes' ``loads`` in some coordinates, which are rows."""

    def combinations(source: Source) -> np.ndarray:
        if (drive := scheme.drives.get(source)) is None:
            return loads[source]
        return np.eye(len(loads[source]), len(loads[source]) // drive.channels)

    return {source: each.forcing(combinations(source)) for source, each in expansions.items()}


def total_modes(expansions: dict[Source, Expansion]) -> int:
    """The number of modes that all inputs have so far."""
    return sum(map(len, expansions.values()))


def final_mode_count(expansions: dict[Source, Expansion]) -> int:
    """The number of modes if no more can come, and otherwise zero."""
    return total_modes(expansions) if all(each.is_complete for each in expansions.values()) else 0


def total_effect(expansions: dict[Source, Expansion]) -> float:
    """The effect of all modes, which stands in for the covariance's trace until that is known."""
    return float(sum(expansion.effects.sum() for expansion in expansions.values()))


def lengthen(
    expansions: dict[Source, Expansion], share: float, affordable: Callable[[float], bool]
) -> None:
    """Add modes until those left out have at most ``share`` of the total effect."""
    for expansion in expansions.values():
        expansion.reach(lambda: share * total_effect(expansions) / len(expansions), affordable)
