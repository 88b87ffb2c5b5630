"""What truncating a law, or the noise of a path, changes in the expectation of a functional."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..functionals.base import Evaluator
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..sampling.sampler import batch_size
from .term import Term

# A variance is then measured to within 9%. Only a mesh on which they fill 0.25 GB gets fewer.
_SAMPLES, _ENTRIES = 256, 2**25
# The last takes a loss of 1e-4 of the variance, the usual tol, to about half the deviation.
_AMPLIFICATIONS = 1, 4, 16, 64


def _effect(f: Evaluator, body: np.ndarray, tail: np.ndarray, comm: Communicator) -> float:
    """|E f(body + tail) − E f(body)| from this rank's samples, or 0 if they show none.

    Adding the tail with both signs cancels its first-order effect, so few samples suffice. A step
    such as an indicator seldom flips under a small tail. So the tail is amplified until it does,
    and the effect is scaled back with the variance.
    """

    def values(x: np.ndarray) -> np.ndarray:
        return comm.stack(np.reshape(f(x) if len(x) else [], (-1, 1)))[:, 0]

    plain = values(body)
    for factor in _AMPLIFICATIONS:
        up, down = values(body + factor * tail) - plain, values(body - factor * tail) - plain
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
    count = batch_size(len(term.sampler.mean), _ENTRIES, 32, _SAMPLES)
    body, last, lost = (
        normals.standard_normal((factor.shape[1], count))[:, comm.share(count)].T @ factor.T
        for factor in (parts.body, parts.last, parts.lost)
    )
    body += term.sampler.mean
    left_open = sum(below.truncation_bias for below, t in pairwise(terms) if t.sampler.leaves_open)
    return left_open + np.array([
        max(_effect(f, body, last, comm), _effect(f, body + last, lost, comm))
        for f in term.evaluators[0]
    ])  # fmt: skip
