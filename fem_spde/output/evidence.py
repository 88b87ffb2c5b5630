"""Recognising a functional by a run's own samples, where the probes of probes.py see nothing."""

import math

import numpy as np

from ..estimation.statistics import FINE, Statistics
from ..estimation.term import Term
from ..functionals.base import Evaluator
from ..parallel.streams import probe_stream
from .probes import VALUE_ROUNDING

# The chance of refusing an unchanged functional: none in the life of any project.
_FALSE_ALARM = 1e-9
# The longest that a level is sampled for a comparison, which is a few rounds of the run itself.
_MOST_SECONDS = 5.0
_STREAM = 101  # a key that neither the methods nor the probes use


class ExtremeRecorder:
    """An evaluator that keeps the samples with the least and the greatest value so far.

    A functional may differ from zero only in a narrow window that lies between all probes. If that
    window has added to the estimate, a sample fell into it, and that sample can become a probe.
    """

    def __init__(self, evaluate: Evaluator) -> None:
        # The keys are −1 for the least value and 1 for the greatest. A record is sign × value.
        self._evaluate, self._records = evaluate, {-1: -math.inf, 1: -math.inf}
        self._unreported: dict[int, tuple[np.ndarray, float]] = {}

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """The functional's value for each row of ``fields``."""
        values = self._evaluate(fields)
        for sign, i in ((-1, values.argmin()), (1, values.argmax())):
            if sign * values[i] > self._records[sign]:
                self._records[sign] = sign * values[i]
                self._unreported[sign] = fields[i].copy(), values[i]
        return values

    def report(self) -> list[tuple[np.ndarray, float]]:
        """The samples that have set a record since the last report, with their values."""
        unreported, self._unreported = self._unreported, {}
        return list(unreported.values())


def first_contradicted(term: Term) -> int | None:
    """The index of the first functional whose stored mean is ruled out by fresh samples, or None.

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
    both = stored + fresh
    # Bernstein's bound is √(2 t variance) + ⅔ t range.
    t = math.log(2 / _FALSE_ALARM) / count
    bound = np.sqrt(2 * t * both.m2 / both.count) + 2 / 3 * t * (both.high - both.low)
    rounding = VALUE_ROUNDING * np.abs(both.mean)
    ruled_out = np.flatnonzero((np.abs(fresh.mean - both.mean) > bound + rounding)[FINE])
    return int(ruled_out[0]) if len(ruled_out) else None
