"""How far truncating a law, or the noise of a path, moves the expectation of a functional.

The lost part of the law is not known, so a stand-in for it, called a tail, is added to samples of
the part that was kept. sampling/truncation.py makes the tails. An event that is sampled by
importance has no plain samples, so its estimator adds the tail to its own lines.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..sampling.sampler import Truncation, batch_size
from .term import Term

# So many samples measure a variance to within 9%. A mesh on which they fill 0.25 GB gets fewer.
_SAMPLES, _ENTRIES = 256, 2**25
_BATCH, _BATCH_ENTRIES = 32, 2**23  # the samples at a time, and the most values in them: 64 MB
# Factors on a tail. The last takes a loss of 1e-4 of the variance, the usual tol, to about half the
# deviation.
_AMPLIFICATIONS = 1, 4, 16, 64
# An effect counts from so many standard errors. A step needs more, since each amplification gives
# it another chance to stand out by accident. n flips of an indicator are √n errors, so it needs 9.
_SMOOTH_ERRORS, _STEP_ERRORS = 2, 3
# The indices of two stand-ins: the sketch of the lost part, which always comes first, and the
# change that truncation makes in the mean given readings, which is put last.
_SKETCH, _SHIFT = 0, -1


class _Case(NamedTuple):
    """The functional ``column`` on samples plus ``factor`` times the tail of a ``stand_in``."""

    column: int
    stand_in: int
    factor: int


class _Trials:
    """The values of a term's functionals under some stand-ins, all on the same random numbers."""

    def __init__(self, term: Term, truncation: Truncation, seed: int, comm: Communicator) -> None:
        self._term, self._truncation, self._seed = term, truncation, seed
        self._lanes = term.sampler.lanes(comm)  # the ranks that take different batches
        self.shift, nodes = truncation.shift(), len(term.sampler.mean)
        self._size = batch_size(nodes, _BATCH_ENTRIES, fewest=8, most=_BATCH)
        self._batches = range(batch_size(nodes, _ENTRIES, fewest=32, most=_SAMPLES) // self._size)
        self._known: dict[_Case, np.ndarray] = {}

    def _on_batch(self, number: int, cases: Sequence[_Case]) -> np.ndarray:
        """The values on one batch, of shape (cases, samples)."""
        term = self._term
        normals = stream(self._seed, Purpose.TRUNCATION, term.index, number)
        stand_ins, sketch = self._truncation.trial(normals, self._size)
        if self.shift is not None:
            stand_ins.append((stand_ins[_SKETCH][0], self._truncation.law.joined(self.shift)))
        values = np.empty((len(cases), self._size))
        for row, (column, stand_in, factor) in enumerate(cases):
            if column not in term.importance:
                samples, tail = stand_ins[stand_in]
                values[row] = term.smoothly(column, samples + factor * tail)
        for column, importance in term.importance.items():
            own = stream(self._seed, Purpose.TRUNCATION, term.index, number, 0)
            numbers = own.standard_normal((importance.length, self._size))
            for stand_in, fields in (_SKETCH, sketch), (_SHIFT, self.shift or {}):
                if rows := [k for k, case in enumerate(cases) if case[:2] == (column, stand_in)]:
                    factors = [cases[row].factor for row in rows]
                    values[rows] = importance.changed(numbers, fields, factors)
        return values

    def run(self, cases: Sequence[_Case]) -> None:
        """Compute some cases, which share one pass over the law."""
        numbers = self._batches[self._lanes.share(len(self._batches))]
        mine = [self._on_batch(number, cases) for number in numbers]
        values = np.hstack([each for part in self._lanes.gather(mine) for each in part])
        self._known.update(zip(cases, values, strict=True))

    def values(self, column: int, stand_in: int, factor: int) -> np.ndarray:
        """One case's value on each sample. The opposite factor is computed with it."""
        if (case := _Case(column, stand_in, factor)) not in self._known:
            self.run([case, case._replace(factor=-factor)])
        return self._known[case]


def _effect_of_tail(values: Callable[[int], np.ndarray]) -> float:
    """|E f(body + tail) − E f(body)|, or 0 if the samples show none.

    ``values(k)`` are those of f(body + k × tail). Adding the tail with both signs cancels its
    first-order effect, so few samples suffice. A step such as an indicator seldom flips under a
    small tail. So the tail is amplified until it does, and the effect is scaled back with the
    variance.
    """
    plain = values(0)
    for factor in _AMPLIFICATIONS:
        up, down = values(factor) - plain, values(-factor) - plain
        changes = (up + down) / 2
        size, error = abs(changes.mean()), changes.std() / math.sqrt(len(changes))
        # f is a step if most samples do not feel the tail at all.
        is_step = np.count_nonzero(np.abs(up) + np.abs(down)) < len(plain) / 2
        if size > (_STEP_ERRORS if is_step else _SMOOTH_ERRORS) * error:
            return size / factor**2
        if not is_step:
            break
    return 0.0


def truncation_bias(terms: Sequence[Term], seed: int, comm: Communicator) -> np.ndarray:
    """For each functional, how far the last level's truncation moves its expectation.

    That is the larger effect of the two stand-ins, plus that of any change in the mean given
    readings, plus the bias of each coarser level whose truncation does not cancel in the sum.
    """
    term = terms[-1]
    truncation = term.sampler.truncation(stream(seed, Purpose.TRUNCATION, term.index), comm)
    if truncation is None:  # the level has lost the same as the one below
        return terms[-2].truncation_bias
    trials = _Trials(term, truncation, seed, comm)
    columns = range(len(term.evaluators[0]))
    # Sampling by importance needs the whole law, and so cannot do without its last columns.
    stand_ins = [
        range(1 + (truncation.last is not None and k not in term.importance)) for k in columns
    ]
    cases = [
        _Case(k, each, factor) for k in columns for each in stand_ins[k] for factor in (0, 1, -1)
    ]
    trials.run(cases + [_Case(k, _SHIFT, 1) for k in columns if trials.shift is not None])
    bias = np.array(
        [max(_effect_of_tail(partial(trials.values, k, s)) for s in stand_ins[k]) for k in columns]
    )
    if trials.shift is not None:
        bias += [
            abs(np.mean(trials.values(k, _SHIFT, 1) - trials.values(k, _SKETCH, 0)))
            for k in columns
        ]
    # A level's truncation cancels between its two terms, unless the upper one draws it by paths.
    return bias + sum(
        below.truncation_bias for below, above in pairwise(terms) if above.sampler.leaves_open
    )
