"""The pilots that give each statistic its anchor on a level (functionals/statistics.py).

A linear functional is normal, so its anchor is the answer. Otherwise level 0 takes its anchor from
samples. A finer level takes the one below, and moves it by the difference between coupled samples,
which far fewer of them give. A pilot doubles until the anchor's error is harmless.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..errors import LimitError
from ..functionals.base import CURVE_SCORES, Anchor, BaseFunctional
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from .term import Term

_HARMLESS = 1 / 8  # of the rmse, for each level's part in the error that the anchor causes
_GOOD_WIDTH = 0.15  # the relative error of a width, and so of a quantile's stated standard error
_PICTURE_SECONDS, _PICTURE_SAMPLES = 0.3, 4096  # for the curve on level 0
#: A plain pilot has at least so many samples in the tail.
FEWEST_IN_TAIL = 16
_ATOM_SAMPLES = 256  # in the tail, from which on equal values around the quantile show an atom
_SEARCH_SECONDS = 1.0  # for a functional to vary at all
_MOST_SAMPLES = 2**24  # of a pilot, whose values are kept
_GROUPS = 8  # of the jackknife
_FEWEST_LINES, _MOST_LINES, _NEWTON_STEPS = 64, 2**16, 12
_LINES_DOUBT = 0.03  # of a width from lines, which differences over a half of it
_MOST_FOR_LINES = 0.5  # of a tail's probability: beyond it, plain samples do as well


def residual(anchor: Anchor, error: float, is_step: bool) -> float:
    """The error of an estimate whose anchor is off by ``error``."""
    return error * (is_step * anchor.doubt + error / (2 * anchor.width)) if anchor.width else 0.0


def _summary(values: np.ndarray, tail: Any) -> np.ndarray:
    """The mean, deviation, quantile and width of each row of values, of shape (rows, 4).

    The last two come from a window of order statistics, which shrinks slowly as the samples grow.
    """
    mean, deviation = values.mean(axis=1), values.std(axis=1, ddof=1) * (np.ptp(values, axis=1) > 0)
    if tail is None:
        return np.column_stack([mean, deviation, mean, deviation])
    count = values.shape[1]
    beyond = tail.probability * count
    half = max(round(min(beyond, count - beyond) ** 0.75), 1)
    first = int(np.clip(round(beyond) - half, 0, count - 2 * half))
    window = np.sort(-tail.side * values, axis=1)[:, first : first + 2 * half]
    ranks = np.arange(first, first + 2 * half) + 0.5 - beyond
    centred = window - window[:, :1]
    slope = centred @ (ranks - ranks.mean()) / np.sum((ranks - ranks.mean()) ** 2)
    quantile = -tail.side * (window[:, 0] + centred.mean(axis=1) - slope * ranks.mean())
    return np.column_stack([mean, deviation, quantile, slope * beyond])


def _moved(below: Anchor | None, summary: np.ndarray) -> np.ndarray:
    """A level's own ``_summary``, or the anchor ``below`` moved by the difference of a pair's."""
    if below is None:
        return summary[0]
    fine, coarse = summary
    with np.errstate(all="ignore"):
        ratios = np.array(below[:4]) * fine / coarse
    return np.where([False, True, False, True], ratios, np.array(below[:4]) + fine - coarse)


@dataclass(frozen=True, eq=False)
class Pilot:
    """Finds the anchor of one statistic on a term's level.

    Attributes:
        functional: The functional in the term's ``column``.
        below: Its anchor on the level below, if there is one.
        rmse: The error that the estimate is to reach, or infinity if that is not known.
        fewest: The samples that the pilot is to have at least.
    """

    term: Term
    column: int
    functional: BaseFunctional
    below: Anchor | None
    rmse: float
    fewest: float
    seed: int
    comm: Communicator

    @property
    def _statistic(self) -> Any:
        return self.functional._statistic

    @cached_property
    def faces(self) -> list[Any]:
        """For each level, the half-spaces of the tail from the threshold zero on, or None."""
        joint, tail = self.term.sampler.joint, self._statistic._tail
        if joint is None:
            return [None] * len(self.term.evaluators)
        event = self.functional._passing(0.0, below=bool(tail and tail.side < 0))
        return event.faces(joint, self.term.outputs.get(self.column, ()))

    @property
    def may_take_lines(self) -> bool:
        """Whether the statistic has a tail that is made of half-spaces on all levels."""
        tail = self._statistic._tail
        return bool(tail and tail.probability <= _MOST_FOR_LINES and all(self.faces))

    def anchor(self) -> Anchor:
        """The anchor on the term's fine level."""
        if not self.term.sampler.level.inputs:
            return self._of_normal(self.term.at_mean(self.column), 0.0)
        if self.faces[0] and (law := self.faces[0].normal_law()):
            return self._of_normal(*law)
        sampler = self.term.sampler
        count = np.clip(_PICTURE_SECONDS / sampler.seconds, sampler.fewest, _PICTURE_SAMPLES)
        values = self._more(None, 2 ** round(math.log2(sampler.fewest if self.below else count)))
        anchor = self._by_lines(values) if self.may_take_lines else None
        return (anchor or self._by_samples(values))._replace(rmse=min(self.rmse, 1e300))

    def _of_normal(self, mean: float, deviation: float) -> Anchor:
        """The exact anchor of a normal law."""
        score, width = (tail.score, tail.width) if (tail := self._statistic._tail) else (0.0, 1.0)
        curve = (mean + deviation * CURVE_SCORES).tolist()
        exact = float(self._statistic._of_normal(mean, deviation))
        return Anchor(mean, deviation, mean + score * deviation, width * deviation, curve, exact)

    def _drawn(
        self, draw: Callable[[Any, int], np.ndarray], first: int, count: int, key: int
    ) -> np.ndarray:
        """The samples from ``first`` to ``count`` along the last axis, which the ranks share."""
        sampler, found = self.term.sampler, []
        lanes, starts = sampler.lanes(self.comm), range(first, count, sampler.batch)
        with self.comm.together():
            for start in starts[lanes.share(len(starts))]:
                random = stream(self.seed, Purpose.ANCHORS, self.term.index, key, start)
                found.append(draw(random, min(sampler.batch, count - start)))
        return np.concatenate([batch for part in lanes.gather(found) for batch in part], axis=-1)

    def _more(self, values: np.ndarray | None, count: int) -> np.ndarray:
        """The values of φ on each level, of shape (levels, count), which start with any so far."""

        def draw(random: Any, size: int) -> np.ndarray:
            return self.term.plain_values(random, size, [self.column])[:, 0]

        new = self._drawn(draw, 0 if values is None else values.shape[1], count, key=0)
        return new if values is None else np.hstack([values, new])

    def _curve(self, values: np.ndarray) -> list[float]:
        """The level's quantiles for a picture."""
        fine, *coarse = np.quantile(values, special.ndtr(CURVE_SCORES), axis=1).T
        return np.sort(fine + (self.below.curve - coarse[0] if self.below else 0.0)).tolist()

    def _is_good(self, anchor: Anchor, error: float, doubt: float) -> bool:
        """Whether this level's own ``error`` and ``doubt``, of those of an anchor, are harmless."""
        is_step = self._statistic._is_step
        is_close = residual(anchor, error, is_step) <= _HARMLESS * self.rmse
        return is_close and (doubt <= _GOOD_WIDTH or not is_step)

    def _by_samples(self, values: np.ndarray) -> Anchor:
        """The anchor from order statistics or moments, with their errors by the jackknife."""
        tail, seconds = self._statistic._tail, self.term.sampler.seconds
        share = min(tail.probability, 1 - tail.probability) if tail else 1.0
        if FEWEST_IN_TAIL / share > _MOST_SAMPLES:
            raise LimitError(
                f"{type(self._statistic).__name__} at a tail of {share:.2g} needs importance "
                "sampling, which takes a maximum, a minimum or a linear functional, and the law "
                "in place of paths. Ask for a probability that is further from 0 and 1."
            )
        count = 2 ** math.ceil(math.log2(max(FEWEST_IN_TAIL / share, self.fewest, len(values.T))))
        while True:
            count = min(count, _MOST_SAMPLES)
            values = self._more(values, count) if count > values.shape[1] else values
            summary = _summary(values, tail)
            below = self.below if self.below and self.below.width and summary[:, 3].all() else None
            found = _moved(below, summary)
            groups = np.arange(count) % _GROUPS
            others = [_moved(below, _summary(values[:, groups != k], tail)) for k in range(_GROUPS)]
            errors = np.nan_to_num(np.std(others, axis=0), nan=np.inf) * math.sqrt(_GROUPS - 1)
            error = float(errors[2] if tail else np.hypot(*errors[:2]))
            doubt = float(errors[3] / found[3]) if found[3] else 0.0
            anchor = Anchor(*found.tolist())._replace(
                curve=self._curve(values),
                error=math.hypot(error, below.error if below else 0.0),
                doubt=math.hypot(doubt, below.doubt if below else 0.0),
            )
            if anchor.width:
                is_done = self._is_good(anchor, error, doubt)
            else:
                is_done = (
                    count * share >= _ATOM_SAMPLES if tail else count * seconds > _SEARCH_SECONDS
                )
            if is_done or count == _MOST_SAMPLES:
                is_atom = self._statistic._is_step and not anchor.width
                return anchor._replace(exact=anchor.quantile) if is_atom else anchor
            count *= 2

    def _by_lines(self, values: np.ndarray) -> Anchor | None:
        """The anchor by Newton's method for the tail's normal score, or None if that fails."""
        tail, below, joint = self._statistic._tail, self.below, self.term.sampler.joint
        summary = _summary(values, None)
        if not summary[:, 1].all() or (below and not below.width):
            return None
        mean, deviation = _moved(below, summary)[:2].tolist()
        quantile, width = mean + tail.score * deviation, tail.width * deviation
        if below:
            ratio = deviation / below.deviation
            quantile, width = mean + ratio * (below.quantile - below.mean), ratio * below.width
        count = max(_FEWEST_LINES * (1 if below else 4), min(int(self.fewest), _MOST_LINES))
        for _ in range(_NEWTON_STEPS):
            thresholds = [quantile, *([below.quantile] if below else [])]
            if (lines := self._statistic._lines_at(joint, self.faces, thresholds)) is None:
                return None
            found = self._probabilities(lines, tail.side * width / 4, count)
            with np.errstate(all="ignore"):
                scores = special.ndtri(found.mean(axis=2))  # by level and by threshold
                widths = tail.width * (width / 2) / (scores[:, 0] - scores[:, 2])
            if not (np.isfinite(scores).all() and (widths > 0).all() and np.isfinite(widths).all()):
                return None
            fine, *coarse = found[:, 1] / found[:, 1].mean(axis=1, keepdims=True)
            # The level below is at its quantile, so what its lines are off by is noise.
            miss = scores[0, 1] - (scores[1, 1] if below else special.ndtri(tail.probability))
            width = float(below.width * widths[0] / widths[1] if below else widths[0])
            step = tail.side * miss * width / tail.width
            quantile += float(step)
            error = width * float(np.std(fine - sum(coarse))) / math.sqrt(count)
            total = math.hypot(error, below.error if below else 0.0)
            doubt = math.hypot(_LINES_DOUBT, below.doubt if below else 0.0)
            anchor = Anchor(
                mean, deviation, quantile, width, self._curve(values), None, total, doubt
            )
            excess = residual(anchor, error, is_step=True) / (_HARMLESS * self.rmse)
            if excess > 1 and count < _MOST_LINES:
                count = min(count * 2 ** math.ceil(math.log2(excess**2)), _MOST_LINES)
            elif abs(step) < width / 4 and self._is_good(anchor, abs(step) / 4, 0.0):
                return anchor
        return None

    def _probabilities(self, lines: Any, rise: float, count: int) -> np.ndarray:
        """The lines' values at three thresholds ``rise`` apart, of shape (levels, 3, lines)."""

        def draw(random: Any, size: int) -> np.ndarray:
            numbers = random.standard_normal((lines.length, size))
            return lines.with_thresholds_raised(numbers, rise * np.array([[-1], [0], [1]]))

        change, fine = self._drawn(draw, 0, count, key=1).swapaxes(0, 1)
        return np.array([fine, fine - change][: len(self.faces)])
