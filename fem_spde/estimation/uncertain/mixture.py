"""The estimator under uncertain parameters: which points and inner samples each level gets."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from ...errors import LimitError
from ...functionals.base import BaseFunctional
from ...parallel.communicator import ALONE
from ...parallel.streams import probe_stream
from ...sampling.levels import Levels
from ..derived import Derived, Plain
from ..estimator import Estimator
from ..hidden_bias import HiddenBias
from ..results import Distribution
from ..sensitivity import probability_change
from ..statistics import CORRECTION, Statistics
from ..term import Term
from .outlook import Outlook, measure_of
from .points import Points, normal_laws

T = TypeVar("T")
# The scramblings and the first points of each level. The last entry holds for all further ones.
_SCRAMBLINGS, _FIRST_POINTS = (8, 4), (64, 16, 8, 4)
_OVERHEAD = 0.01  # the seconds of a level's assembly and law that do not depend on its size
# The inner samples take this share of a point's modelled time, and are within these numbers.
_INNER_SHARE, _FEWEST_INNER, _MOST_INNER = 1 / 4, 8, 4096
# A statistic's tail is to hold so many values of the first level, and so many of each further one.
# For that there may be so many inner samples, and so many points.
_IN_TAIL, _MOST_FOR_TAIL, _MOST_FIRST_POINTS = (64, 16), 2**16, 2**10
_OUTLOOK_SAMPLES, _NOMINAL_BATCHES = 128, 4
_SMALLEST = 1e-140  # a probability whose score is not taken from it


class Varied(NamedTuple):
    """A model's ``levels`` at one value of its parameters, and a block for ``working`` there."""

    levels: Levels
    working: Callable[[], AbstractContextManager[None]]


def _for_level(table: Sequence[int], index: int) -> int:
    return table[min(index, len(table) - 1)]


def _power_of_two(count: float) -> int:
    return 2 ** math.ceil(math.log2(count))


class Mixture(Derived):
    """The estimator of a ``nominal`` one's functionals, if the parameters are random.

    Args:
        dimension: The number of random parameters.
        vary: Takes their scores and a level's index to the model there, from that level on. All
            ranks call it, and one then uses the result alone.
    """

    def __init__(
        self, nominal: Estimator, dimension: int, vary: Callable[[np.ndarray, int], Varied]
    ) -> None:
        super().__init__(nominal, asked := nominal.functionals)
        self._asked, self._dimension, self._vary = asked, dimension, vary
        self._inner = [Plain(f) if f._statistic else f for f in asked]
        self._points: dict[int, Points] = {}
        measures = [measure_of(f, len(nominal.levels.question.wanted)) for f in asked]
        self._outlooks = {
            k: Outlook.of(f, partial(self._moments, measures[k]), dimension)
            for k, f in enumerate(asked)
            if f._event() or f._statistic
        }
        stand_ins = {k: outlook.stand_in(measures[k]) for k, outlook in self._outlooks.items()}
        self.nominal = Estimator(
            nominal.levels, [stand_ins.get(k, f) for k, f in enumerate(asked)], self.seed, self.comm
        )
        self.nominal.may_be_antithetic = self.nominal.has_relative_goal = True

    def _task(
        self,
        functionals: Sequence[BaseFunctional],
        index: int,
        samples: int,
        z: np.ndarray,
        use: Callable[[Term], T],
    ) -> Callable[[], T]:
        """A task that sets up the term of a level at some scores z, and gives what ``use`` does."""
        levels, working = self._vary(z, max(index - 1, 0))

        def task() -> T:
            with working():
                estimator = Estimator(levels, functionals, self.seed, ALONE)
                estimator.may_be_antithetic = True
                for _ in range(1 + (index > 0)):
                    term = estimator.append(self.tol, samples=samples)
                levels.forget_from(0)  # the task outlives its work
                return use(term)

        return task

    def _moments(self, measure: BaseFunctional, scores: np.ndarray) -> np.ndarray:
        """A row with a measure's mean and deviation on the first level, for each row of scores."""

        def moments(term: Term) -> tuple[float, float]:
            if term.exact:
                return term.exact[0][1], 0.0
            values = term.plain_values(probe_stream(32), _OUTLOOK_SAMPLES, [0], (1, -1))
            return float(values.mean()), float(values.std())

        tasks = [self._task([measure], 0, _OUTLOOK_SAMPLES, z, moments) for z in scores]
        return np.array(self.comm.each(tasks))

    def _for_tails(self, index: int, linear: set[int], inner: int, points: int) -> tuple[int, int]:
        """A level's inner samples and first points, raised to meet the statistics' tails."""
        for column, outlook in self._outlooks.items():
            if not (statistic := self._asked[column]._statistic):
                continue
            points = max(points, 2 * _for_level(_FIRST_POINTS, index))
            if (tail := statistic._tail) and column not in linear:
                share = special.ndtr(-outlook.score) / 4 if outlook.score else tail.probability
                values = _for_level(_IN_TAIL, index) / share / 2  # each has a mirror image
                if values > _MOST_FOR_TAIL * _MOST_FIRST_POINTS:
                    raise LimitError(
                        f"with Uncertain, the {statistic._name} needs {values:.1g} samples, since "
                        "only that of a linear functional is exact at each value of the "
                        "parameters. Ask for Exceeds, which is sampled by importance."
                    )
                inner = max(inner, min(_power_of_two(values / points), _MOST_FOR_TAIL))
                points = max(points, _power_of_two(values / inner))
        return inner, points

    def _term(self, base: Term, samples: float, rmse: np.ndarray | None) -> Term:
        index, sampler, count = base.index, copy(base.sampler), len(self._asked)
        seconds = sampler.level_seconds + _OVERHEAD * len(sampler.drawn_on)
        inner = np.clip(_INNER_SHARE * seconds / sampler.seconds, _FEWEST_INNER, _MOST_INNER)
        base.aim_at(_NOMINAL_BATCHES * (inner := 2 ** int(math.log2(inner))))
        while base.statistics.count < base.target:
            base.sample_round(self.seed, self.comm)
        statistics = (k for k, f in enumerate(self._asked) if f._statistic)
        linear = {k for k in statistics if normal_laws(base, self._asked[k], k)}
        inner, points = self._for_tails(index, linear, inner, _for_level(_FIRST_POINTS, index))
        sampler.fewest, sampler.scramblings = points, _for_level(_SCRAMBLINGS, index)
        sampler.seconds = seconds + inner * sampler.seconds
        sampler.level_seconds += points * sampler.seconds
        self._points[index] = Points(
            index, sampler, self.functionals, [], Statistics.empty(count, sampler.scramblings),
            np.zeros(count), base=base, asked=self._asked, outlooks=self._outlooks, linear=linear,
            dimension=self._dimension, inner=inner,
            task=partial(self._task, self._inner, index, inner),
        )  # fmt: skip
        return self._points[index]

    def _events(self) -> dict[int, tuple[float, float]]:
        """By its index, each event's score Φ⁻¹(p), and the margin that moves that by one."""
        found = {}
        for column, outlook in self._outlooks.items():
            if self._asked[column]._event():
                p = sum(term.statistics.mean[CORRECTION, column] for term in self.terms)
                margin = sum(x.statistics.mean[CORRECTION, column] for x in self.nominal.terms)
                is_known = _SMALLEST < p < 1 - 1e-12
                score = special.ndtri(p) if is_known else margin / outlook.total
                found[column] = float(score), outlook.total
        return found

    def _effect(self, sizes: np.ndarray) -> np.ndarray:
        effects = sizes.copy()
        for k, (score, unit) in self._events().items():
            effects[k] = np.abs(
                probability_change(score, sizes[k] / unit * np.array([1, -1]))
            ).max()
        return effects

    def _nominal_rmse(self, rmse: np.ndarray) -> np.ndarray:
        own = rmse.copy()
        for k, (score, unit) in self._events().items():
            tail = special.ndtr(-abs(score))
            own[k] = unit * min(special.ndtri(min(tail + rmse[k], 1.0)) + abs(score), 1.0)
        return own

    def hidden_biases(self, rmse: np.ndarray, index: int = -1) -> list[HiddenBias]:
        sizes, base = np.zeros(len(rmse)), self.nominal.terms[self.terms[index].index]
        for k, (score, unit) in self._events().items() if base.index else ():
            step = base.statistics.mean[CORRECTION, k] / unit
            ahead, behind = np.abs(probability_change(score, np.array([step, -step])))
            sizes[k] = max(ahead - behind, 0.0)
        moving = HiddenBias("the event's functional still moves towards the threshold", sizes)
        return [*super().hidden_biases(rmse, index), moving]

    def distribution(self, column: int) -> Distribution | None:
        if (statistic := self._asked[column]._statistic) is None:
            return None
        pools = (self._points[term.index].pools(column) for term in self.terms)
        changes = [fine.summary() - sum(x.summary() for x in coarse) for fine, *coarse in pools]
        mean, start, *curve = np.sum(changes, axis=0).tolist()
        probability, side = statistic._tail or (None, 1)
        return Distribution(statistic._name, sorted(curve), mean, start, probability, side)
