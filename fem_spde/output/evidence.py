"""What a run's own samples tell about a functional, where fixed probes see nothing of it."""

import math

import numpy as np

from ..estimation.statistics import FINE, Statistics
from ..estimation.term import Term
from ..functionals.base import Evaluator
from ..parallel.streams import probe_stream

# The chance of refusing an unchanged functional: none in the life of any project.
_FALSE_ALARM = 1e-9
# The longest that a level is sampled for a comparison, which is a few rounds of the run itself.
_MOST_SECONDS = 5.0
_STREAM = 101  # apart from the keys of the methods and of the probes


class ExtremeRecorder:
    """An evaluator that keeps the samples with the least and the greatest value so far.

    A narrow window can lie between all probes. If it has added to the sums, a sample fell into it.
    """

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate, self._records = evaluate, {-1: -math.inf, 1: -math.inf}
        self._news: dict[int, tuple[np.ndarray, float]] = {}

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """The functional's values."""
        values = self._evaluate(fields)
        for sign, i in ((-1, values.argmin()), (1, values.argmax())):
            if sign * values[i] > self._records[sign]:
                self._records[sign] = sign * values[i]
                self._news[sign] = fields[i].copy(), values[i]
        return values

    def report(self) -> list[tuple[np.ndarray, float]]:
        """The samples that have set a record since the last report, with their values."""
        news, self._news = self._news, {}
        return list(news.values())


def first_contradicted(term: Term) -> int | None:
    """The first functional whose stored mean fresh samples rule out.

    If the functional is the same, the fresh values are a random subset of all values. Bernstein's
    inequality then bounds how far their mean is from that of all, however rare an event is.
    """
    stored, batch = term.statistics, term.sampler.batch
    if not stored.count:
        return None
    seconds = max(term.sampler.seconds, term.sampling_seconds / stored.count)
    count = math.ceil(min(stored.count, _MOST_SECONDS / seconds))
    normals = probe_stream(_STREAM, term.index)
    fresh = Statistics.empty(stored.mean.shape[1], len(stored.scramblings))
    for first in range(0, count, batch):
        fresh = fresh.including(term.values(normals, min(batch, count - first)))
    both, share = stored + fresh, math.log(2 / _FALSE_ALARM) / count
    bound = np.sqrt(2 * share * both.m2 / both.count) + 2 / 3 * share * (both.high - both.low)
    rounding = 1e-9 * np.abs(both.mean)
    ruled_out = np.flatnonzero((np.abs(fresh.mean - both.mean) > bound + rounding)[FINE])
    return int(ruled_out[0]) if len(ruled_out) else None
