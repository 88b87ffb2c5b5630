"""The bias that corrections cannot show, because all levels so far miss the same thing.

Each perturbation of the finest level is tried on its samples. The result depends on the level,
the seed and the rmse alone, so a resumed run finds the same.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import Error
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..resolution.perturbations import Pairs, Perturbation
from ..resolution.resolution import Resolution
from .statistics import CORRECTION, FINE, Statistics
from .term import Term

_FIRST_SAMPLES, _MOST_SECONDS = 64, 1.0  # modelled, for each perturbation
_MINOR = 1 / 8  # an effect below this share of the rmse adds under 1% to it
# How many times more E φ may change than the data does, relatively: as exp(−λT) does at λT = 10.
_SENSITIVITY = 10.0


@dataclass(frozen=True, eq=False)
class HiddenBias:
    """Something that the finest level does not resolve, and about how far it moves each E φ.

    ``stiffness`` is that of its perturbation.
    """

    cause: str
    sizes: np.ndarray
    stiffness: float = 0.0


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Measures what perturbations do to the functionals on one level, to a fraction of ``rmse``."""

    term: Term
    rmse: np.ndarray
    seed: int
    comm: Communicator

    @cached_property
    def resolution(self) -> Resolution:
        """The level's perturbations."""
        return Resolution(self.term.sampler, self.comm)

    def _values(self, fields: np.ndarray) -> np.ndarray:
        return np.array([evaluate(fields) for evaluate in self.term.evaluators[0]])

    @cached_property
    def _scale(self) -> np.ndarray:
        """The size of each φ."""
        normals = stream(self.seed, Purpose.PERTURBATIONS, self.term.index)
        largest = np.abs(self._values(self.resolution.plain.draw(normals, _FIRST_SAMPLES)[0])).max(
            axis=1
        )
        return np.where(largest > 0, largest, np.inf)

    def _changes(self, pairs: Pairs, random: np.random.Generator, count: int) -> np.ndarray:
        """The changes of φ and its values, as ``Term.values`` gives them."""
        fields, perturbed = pairs(random, count)
        before = self._values(fields)
        return np.array([np.mean([self._values(x) for x in perturbed], axis=0) - before, before])

    def _mean_change(self, pairs: Pairs, key: int) -> np.ndarray:
        """|E change|, from as many samples as tell it from zero or show it to be minor."""
        comm, sampler = self.term.sampler.lanes(self.comm), self.resolution.plain
        statistics, drawn = Statistics.empty(len(self.rmse), 0), 0
        while True:
            wanted = max(_FIRST_SAMPLES, statistics.count)
            size = min(wanted, sampler.whole_batch)
            numbers, drawn = range(drawn, drawn + wanted // size), drawn + wanted // size
            mine = Statistics.empty(len(self.rmse), 0)
            for number in numbers[comm.rank :: comm.size]:
                random = stream(self.seed, Purpose.PERTURBATIONS, self.term.index, key, number)
                mine = mine.including(self._changes(pairs, random, size))
            statistics = sum(comm.gather(mine), statistics)
            change, error = (
                np.abs(statistics.mean[CORRECTION]),
                np.sqrt(statistics.variance_of_mean),
            )
            # An indicator may flip in none of the samples so far.
            jump = np.where(
                statistics.is_two_valued, statistics.high[FINE] - statistics.low[FINE], 0.0
            )
            if sampler.dimension and not statistics.varies[FINE].all():
                jump = np.where(statistics.varies[FINE], jump, self.term.inflated_range)
            known = np.maximum(error, jump / statistics.count) <= np.maximum(
                change / 4, _MINOR * self.rmse
            )
            if known.all() or (
                statistics.count >= 256 and statistics.count * sampler.seconds > _MOST_SECONDS / 4
            ):
                return np.where(change > 2 * error, change, 0.0)

    def effect(self, perturbation: Perturbation, key: int) -> np.ndarray:
        """How far a perturbation moves each E φ. ``key`` selects the random numbers."""
        size = perturbation.size
        if not size or (
            size < math.inf and all(_SENSITIVITY * size * self._scale <= _MINOR * self.rmse)
        ):
            return np.zeros(len(self.rmse))
        try:
            with self.comm.together(), np.errstate(all="ignore"):
                sizes = self._mean_change(self.resolution.pairs(perturbation), key)
        except Error:  # such as a blow-up under the other data, which is no reason to stop
            return np.full(len(self.rmse), math.inf)
        return perturbation.share * sizes


def _lasting_overshoot(
    fine: Sensitivity, coarse: Sensitivity, ratio: float
) -> Iterator[HiddenBias]:
    """Limiting changes a smooth field too, but by O(h). What does not shrink so is a fault."""
    if (limiting := fine.resolution.overshoots()) is None:
        return
    sizes = fine.effect(limiting, 0)
    matters = (sizes > _MINOR * fine.rmse).any() and ratio > 1.1 and np.isfinite(sizes).all()
    if matters and (before := coarse.resolution.overshoots()) is not None:
        sizes = np.clip((ratio * sizes - coarse.effect(before, 0)) / (ratio - 1), 0.0, sizes)
    yield HiddenBias(limiting.cause, sizes)


def find_hidden_biases(
    term: Term, coarser: Term, rmse: np.ndarray, seed: int, comm: Communicator
) -> list[HiddenBias]:
    """Those of a level, given the one below it."""
    fine, coarse = (Sensitivity(each, rmse, seed, comm) for each in (term, coarser))
    with comm.together():
        ratio = coarser.sampler.refinement_to(term.sampler)[0]
        found = enumerate(fine.resolution.perturbations(coarser.sampler, ratio), 1)
        biases = [
            HiddenBias(each.cause, fine.effect(each, key), each.stiffness) for key, each in found
        ]
        return [*biases, *_lasting_overshoot(fine, coarse, ratio)]
