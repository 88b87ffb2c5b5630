"""The bias that corrections cannot show, because all levels so far miss the same thing.

A perturbation changes the finest level by about as much as that level may be missing. Its effect on
E φ is measured on pairs of samples with and without it. The result depends on the level, the seed
and the rmse alone, so a resumed run finds the same.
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
from .extrapolation import CLEAR_ERRORS
from .statistics import CORRECTION, FINE, Statistics
from .term import Term

# A perturbation's samples start at the first count, and double until its effect is known. From the
# second count on, they also stop once the plain ones have cost these modelled seconds, since the
# check only needs the effect's rough size.
_FIRST_SAMPLES, _ENOUGH_SAMPLES, _ENOUGH_SECONDS = 64, 256, 0.25
_MINOR = 1 / 8  # an effect below this share of the rmse adds under 1% to it
_SIGNIFICANT_ERRORS = 2  # an effect within so many standard errors of zero is taken as noise
# How many times more E φ may change than the data does, relatively: as exp(−λT) does at λT = 10.
_SENSITIVITY = 10.0
# Extrapolating to h = 0 divides by the ratio of two mesh sizes less 1, so it needs a ratio above
# this, or it would amplify the noise over tenfold.
_LEAST_RATIO = 1.1


@dataclass(frozen=True, eq=False)
class HiddenBias:
    """Something that a level does not resolve.

    Attributes:
        cause: The words in which a warning names it.
        sizes: About how far it moves each E φ.
        stiffness: For time steps that are too long, the λ Δt / 2 of the modes that they miss.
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
        """The level's perturbations, and the means to sample it with and without them."""
        return Resolution(self.term.sampler, self.comm)

    def _values(self, fields: np.ndarray) -> np.ndarray:
        """φ of some fields, of shape (functionals, fields)."""
        return np.array([evaluate(fields) for evaluate in self.term.evaluators[0]])

    @cached_property
    def _scale(self) -> np.ndarray:
        """The largest |φ| on a few samples, for each functional, or infinity if all gave zero."""
        normals = stream(self.seed, Purpose.PERTURBATIONS, self.term.index)
        fields = self.resolution.plain.draw(normals, _FIRST_SAMPLES)[0]
        largest = np.abs(self._values(fields)).max(axis=1)
        return np.where(largest > 0, largest, np.inf)

    def _changes(self, pairs: Pairs, random: np.random.Generator, count: int) -> np.ndarray:
        """The changes of φ and its unperturbed values, of shape (2, functionals, count)."""
        fields, perturbed = pairs(random, count)
        before = self._values(fields)
        return np.array([np.mean([self._values(x) for x in perturbed], axis=0) - before, before])

    def _is_known(self, changes: Statistics) -> bool:
        """Whether the samples tell each mean change from zero, or show it to be minor."""
        # An indicator may have flipped in none of the n samples, so its error is at least 1/n.
        jump = np.where(changes.is_two_valued, changes.high[FINE] - changes.low[FINE], 0.0)
        if self.resolution.plain.dimension and not changes.varies[FINE].all():
            jump = np.where(changes.varies[FINE], jump, self.term.amplified_range)
        error = np.maximum(np.sqrt(changes.variance_of_mean), jump / changes.count)
        allowed = np.maximum(np.abs(changes.mean[CORRECTION]) / CLEAR_ERRORS, _MINOR * self.rmse)
        return bool((error <= allowed).all())

    def _mean_change(self, pairs: Pairs, key: int) -> np.ndarray:
        """|E φ(perturbed) − E φ(plain)| for each functional, or 0 where that is only noise."""
        comm, sampler = self.term.sampler.lanes(self.comm), self.resolution.plain
        statistics, batches = Statistics.empty(len(self.rmse)), range(0)
        while True:
            wanted = max(_FIRST_SAMPLES, statistics.count)
            size = min(wanted, sampler.whole_batch)
            batches = range(batches.stop, batches.stop + wanted // size)
            mine = Statistics.empty(len(self.rmse))
            for number in batches[comm.rank :: comm.size]:
                random = stream(self.seed, Purpose.PERTURBATIONS, self.term.index, key, number)
                mine = mine.including(self._changes(pairs, random, size))
            statistics = sum(comm.gather(mine), statistics)
            is_long = statistics.count * sampler.seconds > _ENOUGH_SECONDS
            if self._is_known(statistics) or (is_long and statistics.count >= _ENOUGH_SAMPLES):
                change = np.abs(statistics.mean[CORRECTION])
                noise = _SIGNIFICANT_ERRORS * np.sqrt(statistics.variance_of_mean)
                return np.where(change > noise, change, 0.0)

    def effect(self, perturbation: Perturbation, key: int) -> np.ndarray:
        """How far a perturbation moves each E φ. ``key`` selects the random numbers."""
        # A small enough change of the data needs no samples.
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
    """The hidden bias of overshoots, if the fine level has any.

    Limiting the values changes a smooth field too, but by O(h). So its effects on two levels, whose
    mesh sizes have this ``ratio``, are extrapolated to h = 0, and only what is left counts.
    """
    if (limiting := fine.resolution.overshoots()) is None:
        return
    sizes = fine.effect(limiting, key=0)
    matters = (
        (sizes > _MINOR * fine.rmse).any() and ratio > _LEAST_RATIO and np.isfinite(sizes).all()
    )
    if matters and (before := coarse.resolution.overshoots()) is not None:
        sizes = np.clip((ratio * sizes - coarse.effect(before, key=0)) / (ratio - 1), 0.0, sizes)
    yield HiddenBias(limiting.cause, sizes)


def find_hidden_biases(
    term: Term, coarser: Term, rmse: np.ndarray, seed: int, comm: Communicator
) -> list[HiddenBias]:
    """The hidden biases of a term's level, one for each perturbation, given the level below."""
    fine, coarse = (Sensitivity(each, rmse, seed, comm) for each in (term, coarser))
    with comm.together():
        ratio = coarser.sampler.refinement_to(term.sampler)[0]
        biases = [
            HiddenBias(each.cause, fine.effect(each, key), each.stiffness)
            for key, each in enumerate(fine.resolution.perturbations(coarser.sampler, ratio), 1)
        ]
        return [*biases, *_lasting_overshoot(fine, coarse, ratio)]
