"""How far a change of a level's samples moves the expectation of each functional.

The change is measured on pairs of samples with and without it. An event is not counted on those,
since few samples would meet it. It is judged by its score z: the mean of its margin, which is its
functional less the threshold, in units of the margin's deviation. If a change moves the score by
Δz, it takes the probability p to Φ(Φ⁻¹(p) + Δz). That holds however close p is to 0 or 1. A
quantile or another statistic moves as that of the normal law with φ's mean and deviation does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from ..functionals.base import BaseFunctional, Evaluator, as_it_is
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..resolution.perturbations import Pairs
from ..sampling.levels import Discretisation
from ..sampling.sampler import Finer, Lift, as_they_are
from .extrapolation import CLEAR_ERRORS
from .term import Term

# The samples double until an effect is known. From the first count on, they also stop once the
# plain ones have cost these modelled seconds, since the check only needs the effect's rough size.
_ENOUGH_SAMPLES, _ENOUGH_SECONDS = 256, 0.25
MINOR = 1 / 8  # an effect below this share of the rmse adds under 1% to it
_SIGNIFICANT_ERRORS = 2  # an effect within so many standard errors of zero is taken as noise
_FAR = 1e12  # the score of a margin without variance


def measures(
    functionals: Sequence[BaseFunctional], term: Term, level: Discretisation
) -> list[Evaluator]:
    """Each functional on a ``level``, for samples at a term's times. An event gives its margin."""
    times = len(term.sampler.mean) // term.sampler.level.space.size
    found = []
    for functional, outputs in ((f, term.outputs.get(_index(f, term))) for f in functionals):
        event = functional._event()
        if outputs is None:
            found.append(
                event.margin(event.inner._on(level), times) if event else functional._on(level)
            )
            continue
        is_coarse = len(outputs) > 1 and level is term.sampler.drawn_on[1]
        outer = (
            event.margin(event.inner._of_innermost(as_it_is), times)
            if event
            else functional._of_innermost(as_it_is)
        )
        found.append(partial(_composed, outer, outputs[is_coarse].stand_in(level)))
    return found


def _index(functional: BaseFunctional, term: Term) -> int:
    return next(k for k, each in enumerate(term.functionals) if each is functional)


def _composed(outer: Evaluator, inner: Evaluator, samples: np.ndarray) -> np.ndarray:
    return outer(inner(samples))


def _means(values: np.ndarray) -> np.ndarray:
    """The mean along the last axis, followed by the means without each entry in turn."""
    total, count = values.sum(axis=-1, keepdims=True), values.shape[-1]
    return np.concatenate([total / count, (total - values) / (count - 1)], axis=-1)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``_means`` and the like deviations, from values of the shape (versions, samples)."""
    centre = values.mean()
    unit = np.abs(values - centre).max() or 1.0
    first, second = (_means(((values - centre) / unit) ** k).mean(axis=0) for k in (1, 2))
    return centre + unit * first, unit * np.sqrt((second - first**2).clip(min=0))


def scores(margins: np.ndarray) -> np.ndarray:
    """The ``_means`` of some margins over their deviation, from the shape (versions, samples)."""
    mean, deviation = _moments(margins)
    return mean / np.maximum(deviation, np.maximum(np.abs(mean) / _FAR, np.finfo(float).tiny))


def probability_change(score: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
    """Φ(score + step) − Φ(score), which keeps its digits in both tails."""
    side = np.where(score > 0, -1.0, 1.0)
    return side * (special.ndtr(side * (score + step)) - special.ndtr(side * score))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Measures changes of the functionals on one term's level, to a fraction of ``rmse``.

    Attributes:
        lift: Takes the fields that are drawn to samples at all the functionals' times.
        batch, seconds: The most samples to draw at once, and the modelled cost of one.
    """

    term: Term
    functionals: Sequence[BaseFunctional]
    rmse: np.ndarray
    seed: int
    comm: Communicator
    lift: Lift = as_they_are
    batch: int = 1
    seconds: float = 0.0

    @cached_property
    def _bound(self) -> WeakKeyDictionary[Discretisation, list[Evaluator]]:
        return WeakKeyDictionary()

    @cached_property
    def is_event(self) -> np.ndarray:
        """For each functional, whether it is the indicator of an event."""
        return np.array([functional._event() is not None for functional in self.functionals])

    def values(self, fields: np.ndarray, finer: Finer | None = None) -> np.ndarray:
        """The ``measures`` of fields on the level or a ``finer`` one: (functionals, fields)."""
        if finer is None:
            return self._on(self.term.sampler.level, self.lift(fields, None))
        try:
            return self._on(finer.level, self.lift(fields, finer))
        except Exception:  # a user's functional may be written for the levels' own meshes alone
            return self.values(finer.restricted(fields))

    def _on(self, level: Discretisation, samples: np.ndarray) -> np.ndarray:
        if level not in self._bound:
            self._bound[level] = measures(self.functionals, self.term, level)
        return np.array([evaluate(samples) for evaluate in self._bound[level]])

    def steepness(self, column: int, margins: np.ndarray) -> float:
        """About how far an event's probability moves, per relative change of its functional."""
        event, score = self.functionals[column]._event(), float(scores(margins[None])[0])
        size = np.abs(margins).max() + abs(event.threshold if event else 0.0)
        known = self.term.scores.get(column, score)
        tail = max(float(special.ndtr(-abs(known))) * max(abs(known), 1.0), self.rmse[column])
        return tail * size / margins.std() if margins.std() else math.inf

    def _change(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean changes, and their standard errors by the jackknife.

        ``values`` has the shape (versions, functionals, samples). The first version is unperturbed.
        """
        changes = _means(values[1:].mean(axis=0) - values[0])
        for column in np.flatnonzero(self.is_event).tolist():
            before, after = scores(values[:1, column]), scores(values[1:, column])
            known = self.term.scores.get(column, before)
            changes[column] = probability_change(known, after - before)
        for column in self.term.anchors:
            statistic: Any = self.functionals[column]._statistic
            before, after = (
                statistic._of_normal(*_moments(x)) for x in np.split(values[:, column], [1])
            )
            changes[column] = after - before
        return changes[:, 0], changes[:, 1:].std(axis=1) * math.sqrt(values.shape[2] - 1)

    def _unseen(self, plain: np.ndarray) -> np.ndarray:
        """The jump of each functional that may be an indicator, and may not yet have flipped."""
        low, high = plain.min(axis=1, keepdims=True), plain.max(axis=1, keepdims=True)
        is_two_valued = ((plain == low) | (plain == high)).all(axis=1) & ~self.is_event
        is_two_valued &= ~self.term.is_exact
        jump = np.where(is_two_valued, (high - low)[:, 0], 0.0)
        if self.term.sampler.is_random and (is_constant := is_two_valued & (jump == 0)).any():
            return np.where(is_constant, self.term.amplified_range, jump)
        return jump

    def effect(
        self,
        pairs: Pairs,
        key: int,
        first: int,
        finer: Finer | None = None,
        is_centred: bool = False,
    ) -> np.ndarray:
        """E φ(perturbed) − E φ(plain) for each functional, or 0 where that is only noise.

        Args:
            key: Selects the random numbers.
            first: The number of samples to start with.
            finer: The refinement of the level that the pairs are on, if they are not on the level.
            is_centred: Whether the samples change by zero on average.
        """
        feels_it = np.array([not (is_centred and f._is_linear) for f in self.functionals])
        comm, found, count = self.term.sampler.lanes(self.comm), list[np.ndarray](), 0
        while True:
            wanted = max(first, count)
            size = min(wanted, self.batch)
            numbers, mine = range(len(found), len(found) + wanted // size), []
            for number in numbers[comm.share(len(numbers))]:
                random = stream(self.seed, Purpose.PERTURBATIONS, self.term.index, key, number)
                plain, perturbed = pairs(random, size)
                mine.append(np.array([self.values(x, finer) for x in (plain, *perturbed)]))
            found += [batch for part in comm.gather(mine) for batch in part]
            count = (values := np.concatenate(found, axis=2)).shape[2]
            change, error = np.where(feels_it, self._change(values), 0.0)
            allowed = np.maximum(np.abs(change) / CLEAR_ERRORS, MINOR * self.rmse)
            is_open = np.maximum(error, self._unseen(values[0]) / count) > allowed
            is_long = count >= _ENOUGH_SAMPLES and count * self.seconds > _ENOUGH_SECONDS
            if is_long or not is_open.any():
                significant = np.where(np.abs(change) > _SIGNIFICANT_ERRORS * error, change, 0.0)
                return np.where(np.isfinite(change), significant, math.inf)
