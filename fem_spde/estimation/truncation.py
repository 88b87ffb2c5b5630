"""What truncating a law, or the noise of a path, changes in the expectation of a functional."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise, product

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..sampling.sampler import batch_size
from .term import Term

# A variance is then measured to within 9%. Only a mesh on which they fill 0.25 GB gets fewer.
_SAMPLES, _ENTRIES = 256, 2**25
_HELD = 2**23  # values of one array at a time: 64 MB
# The last takes a loss of 1e-4 of the variance, the usual tol, to about half the deviation.
_AMPLIFICATIONS = 1, 4, 16, 64
Trial = tuple[int, bool, int]  # the functional, whether the tail is the lost part, and its factor


def trial_count(term: Term) -> int:
    """The samples on which a truncation is tried: a power of two, and at least 32."""
    return batch_size(len(term.sampler.mean), _ENTRIES, 32, _SAMPLES)


def effect_of_tail(values: Callable[[int], np.ndarray]) -> float:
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
        is_step = np.count_nonzero(np.abs(up) + np.abs(down)) < len(plain) / 2
        # Up to eight flips say nothing, and a step has more chances to stand out by accident.
        if size > (3 if is_step else 2) * error:
            return size / factor**2
        if not is_step:
            break
    return 0.0


def truncation_bias(terms: Sequence[Term], seed: int, comm: Communicator) -> np.ndarray:
    """The effect on each E φ of what the last level has lost, by the larger of its two views."""
    term = terms[-1]
    normals = stream(seed, Purpose.TRUNCATION, term.index)
    if (parts := term.sampler.split(normals, comm)) is None:
        return terms[-2].truncation_bias
    count = trial_count(term)
    lanes, size = term.sampler.lanes(comm), max(_HELD // len(term.sampler.mean), 8)
    factors, evaluators = (parts.body, parts.last, parts.lost), term.evaluators[0]
    numbers = [normals.standard_normal((Z.shape[1], count))[:, lanes.share(count)] for Z in factors]

    @lru_cache(maxsize=1)
    def fields(first: int) -> list[np.ndarray]:
        body, last, lost = (
            (Z @ xi[:, first : first + size]).T for xi, Z in zip(numbers, factors, strict=True)
        )
        body += term.sampler.mean_here
        return [body, last, lost]

    def tried(trials: Sequence[Trial]) -> dict[Trial, np.ndarray]:
        """The values of some trials, which share one pass over the factors."""
        found = [np.empty((len(trials), 0))]
        for body, last, lost in map(fields, range(0, numbers[0].shape[1], size)):
            found.append(np.array([
                evaluators[number](body + last + k * lost if of_lost else body + k * last)
                for number, of_lost, k in trials
            ]))  # fmt: skip
        return dict(zip(trials, lanes.stack(np.hstack(found).T).T, strict=True))

    known = tried(list(product(range(len(evaluators)), (False, True), (0, 1, -1))))

    def values(number: int, of_lost: bool, k: int) -> np.ndarray:
        if (number, of_lost, k) not in known:
            known.update(tried([(number, of_lost, k), (number, of_lost, -k)]))
        return known[number, of_lost, k]

    left_open = sum(below.truncation_bias for below, t in pairwise(terms) if t.sampler.leaves_open)
    return left_open + np.array([
        max(effect_of_tail(partial(values, number, of_lost)) for of_lost in (False, True))
        for number in range(len(evaluators))
    ])  # fmt: skip
