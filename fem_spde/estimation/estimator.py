"""The terms of an estimator, built one level after the other. Each law is computed once."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile
from weakref import WeakKeyDictionary

import numpy as np

from ..errors import OutOfMemory
from ..functionals.base import Anchor, BaseFunctional, Evaluator, of_shares
from ..parallel.communicator import Communicator
from ..parallel.progress import announced, bar, log
from ..sampling.levels import Discretisation, Levels
from ..sampling.sampler import Sampler, Stored
from .anchors import residual
from .hidden_bias import Checks, DifferenceChecks, HiddenBias, score_steps
from .results import Distribution
from .statistics import CORRECTION, FINE, Statistics
from .term import Term
from .treatment import choose_treatments
from .truncation import truncation_bias

# An event's score has not settled while it rises by a deviation from level to level. Importance
# sampling reaches the second score, which is that of p = 1e-140.
_LARGE_STEP, _LEAST_SCORE = 1.0, -25.0
# An anchor is made again if it causes this share of the rmse, and was made for this multiple of it.
_ROUGH_ANCHOR, _LARGER_RMSE = 1 / 4, 1.5


class Estimator:
    """The state of an estimate: its terms, its seed and its current tolerance."""

    def __init__(
        self,
        levels: Levels,
        functionals: Sequence[BaseFunctional],
        seed: int,
        comm: Communicator,
        time_budget: float = math.inf,
    ) -> None:
        self.levels, self.functionals, self.seed, self.comm = levels, functionals, seed, comm
        self.terms: list[Term] = []
        self.tol = levels.tol
        #: The variance of each φ, as the terms showed it that were dropped for a smaller tol.
        self.variance: np.ndarray | None = None
        #: Whether the rmse to reach follows the estimate.
        self.has_relative_goal = False
        #: Whether terms may be antithetic. Given numbers of samples are the paper's plain ones.
        self.may_be_antithetic = False
        #: Whether the hidden biases include those that references on finer meshes show.
        self.checks_mesh = True
        #: Called after each piece of work that is worth keeping.
        self.save: Callable[[], None] = lambda: None
        self._evaluators: WeakKeyDictionary[object, list[Evaluator]] = WeakKeyDictionary()
        # By a term and a rounded rmse, its checks, or None if they did not fit in memory.
        self._checks: dict[Term, dict[tuple, Checks | DifferenceChecks | None]] = {}
        self._start, self._time_budget = time.perf_counter(), time_budget

    def clock(self) -> float:
        """The seconds since the start, as rank 0 sees them."""
        return self.comm.gather(time.perf_counter() - self._start)[0]

    def seconds_left(self) -> float:
        """The seconds that remain of the time budget."""
        return self._time_budget - self.clock()

    def evaluators(self, level: Discretisation) -> list[Evaluator]:
        """Each functional as a map from a level's samples to its values."""
        if level.operators not in self._evaluators:
            self._evaluators[level.operators] = [f._on(level) for f in self.functionals]
        return self._evaluators[level.operators]

    def append(
        self,
        tol: float | None,
        stored: Stored | None = None,
        samples: float | None = None,
        rmse: np.ndarray | None = None,
        anchors: Mapping[int, Anchor] | None = None,
    ) -> Term:
        """Make the next level a term, with no samples yet.

        A checkpoint gives what it has ``stored`` and its ``anchors``. The others are as in ``add``.
        """
        index = len(self.terms)
        self.evaluators(self.levels[index])  # their errors come before the work
        below = self.terms[-1].sampler if index else None
        sampler = self.levels.sampler(index, below, tol, stored, samples)
        return self.append_with(sampler, samples, rmse, anchors)

    def append_with(
        self,
        sampler: Sampler,
        samples: float | None,
        rmse: np.ndarray | None,
        anchors: Mapping[int, Anchor] | None = None,
    ) -> Term:
        """The same, given the next level's sampler."""
        index, count = len(self.terms), len(self.functionals)
        ranks = sampler.level.space.comm  # they share the samples of a whole level below
        evaluators = [
            [of_shares(evaluate, level.space.lanes(ranks)) for evaluate in self.evaluators(level)]
            for level in sampler.drawn_on
        ]
        statistics = Statistics.empty(count, sampler.scramblings)
        term = Term(index, sampler, self.functionals, evaluators, statistics, np.zeros(count))
        term.is_antithetic = self.may_be_antithetic and not (sampler.steps or sampler.scramblings)
        terms = [*self.terms, term]
        choose_treatments(terms, self.seed, self.comm, rmse, samples or 0, anchors or {})
        self.terms.append(term)
        return term

    def add(self, samples: float, rmse: np.ndarray | None = None) -> Term:
        """Compute the next level, in the way that is cheapest for about so many samples.

        ``rmse`` has the errors to reach, unless the number of samples is given.
        """
        start, term = self.clock(), self.append(self.tol, samples=samples, rmse=rmse)
        sampler = term.sampler
        if sampler.error > 0 and sampler.is_random:
            with announced(f"measuring the truncation of level {term.index}", 0.0, self.comm):
                term.truncation_bias = truncation_bias(self.terms, self.seed, self.comm)
        term.setup_seconds = self.clock() - start
        log(
            self.comm,
            f"level {term.index}: {sampler.unknowns} unknowns, {sampler.steps or 'no'} steps, "
            f"{sampler.method}, rank {sampler.rank}, {term.setup_seconds:.1f} s",
        )
        return term

    def hidden_biases(self, rmse: np.ndarray, index: int = -1) -> list[HiddenBias]:
        """The biases from what a level does not resolve, each known to a fraction of ``rmse``."""
        term = self.terms[index]
        if not (term.index and term.sampler.unknowns):
            return []
        key: tuple[float, ...] = ()
        if self.has_relative_goal:  # the result must not depend on when a run was resumed
            key = tuple(rmse := 4 ** np.floor(np.log(rmse) / np.log(4)))
        known = self._checks.setdefault(term, {})
        work = f"checking what level {term.index} does not resolve"
        seconds = 0.0 if key in known else term.setup_seconds
        try:
            with self.comm.together(), announced(work, seconds, self.comm):
                if key not in known:
                    known[key] = self._new_checks(term, rmse)
                if checks := known[key]:
                    return checks.biases(term.statistics.mean[CORRECTION])
        except OutOfMemory:
            known[key] = None
        cause = "the memory ran out before that could be ruled out"
        return [HiddenBias(cause, np.full(len(rmse), math.inf))]

    def _new_checks(self, term: Term, rmse: np.ndarray) -> Checks | DifferenceChecks:
        below = self.terms[term.index - 1]
        return Checks(term, below, self.functionals, rmse, self.seed, self.comm, self.checks_mesh)

    @property
    def knows_hidden_biases(self) -> bool:
        """Whether the finest level's hidden biases are known, and so take no time."""
        return bool(self._checks.get(self.terms[-1]))

    def nears_threshold(self, column: int) -> bool:
        """Whether a functional is an event that one more level may bring within reach."""
        steps = score_steps(self.terms[-1], self.functionals) if len(self.terms) > 1 else {}
        score, step = steps.get(column, (0.0, 0.0))
        return step > _LARGE_STEP and score + step > _LEAST_SCORE

    def distribution(self, column: int) -> Distribution | None:
        """The law of a statistic's functional, as the pilots have shown it."""
        if (statistic := self.functionals[column]._statistic) is None:
            return None
        anchor, (probability, side) = (
            self.terms[-1].anchors[column][0],
            statistic._tail or (None, 1),
        )
        return Distribution(
            statistic._name, anchor.curve, anchor.mean, anchor.quantile, probability, side
        )

    def drop_unsampled(self) -> None:
        """Give up the levels that have no samples yet, and free their memory."""
        self.terms = list(takewhile(lambda term: term.statistics.count > 1, self.terms))
        self.levels.forget_from(max(len(self.terms), 1))

    def has_rough_anchors(self, rmse: np.ndarray) -> bool:
        """Whether some statistic's anchors were made for a larger rmse, and spoil this one."""
        for column, (anchor, *_) in self.terms[-1].anchors.items():
            made_for = max(term.anchors[column][0].rmse for term in self.terms)
            is_rough = residual(anchor, anchor.error, is_step=True) > _ROUGH_ANCHOR * rmse[column]
            if is_rough and made_for > _LARGER_RMSE * rmse[column]:
                return True
        return False

    def tighten(self, tol: float | None, allowed: float = 0.0) -> None:
        """Lower the tolerance, and keep the first terms whose error is at most ``allowed``."""
        self.tol, self.variance = tol, self.terms[0].statistics.variance[FINE]
        self.terms = list(takewhile(lambda term: term.sampler.error <= allowed, self.terms))
        self._checks = {term: self._checks[term] for term in self.terms if term in self._checks}

    def sample_to_targets(self) -> bool:
        """Sample each term up to its target. Returns False if the time runs out first."""
        for term in self.terms:
            missing = term.target - term.statistics.count
            each = term.sampler.seconds / self.comm.size
            if term.sampling_seconds:
                each = term.sampling_seconds / max(term.statistics.count, 1)
            with bar(
                missing, f"sampling level {term.index}", self.comm, missing * each
            ) as progress:
                while (before := term.statistics.count) < term.target:
                    if before and self.seconds_left() <= 0:
                        break
                    start = self.clock()
                    term.sample_round(self.seed, self.comm, self._time_budget - start)
                    term.sampling_seconds += self.clock() - start
                    progress.update(term.statistics.count - before)
                    self.save()
        return all(term.statistics.count >= term.target for term in self.terms)
