"""What truncating a law, or the noise of a path, changes in the expectation of a functional."""

import math
from collections.abc import Sequence

import numpy as np

from ..moments.law import Law
from ..parallel.streams import Purpose, stream
from ..parallel.team import Team
from ..sampling.gaussian import split_samples
from .term import Term


def truncation_bias(terms: Sequence[Term], seed: int, team: Team) -> np.ndarray:
    """The effect on each E φ of a part as large as the one that the last level has lost.

    Adding the part with both signs cancels its first-order effect, so few samples suffice.
    """
    term = terms[-1]
    normals = stream(seed, Purpose.TRUNCATION, term.index)
    if isinstance(term.law, Law):
        xi = normals.standard_normal((term.rank, min(256, 2 * term.sampler.batch)))
        body, tail = split_samples(term.law, xi[:, team.share(xi.shape[1])])
    elif term.sampler.seconds > 0.1 and term.index and terms[-2].law.error > 0:
        return terms[-2].truncation_bias  # paths are dear, and the modes are the same
    else:
        count = 8 if term.sampler.seconds > 0.01 else 32
        body, tail = (x[team.share(count)] for x in term.law.split_samples(normals, count))
    mine = np.empty((len(body), len(term.evaluators[0])))
    for column, f in enumerate(term.evaluators[0] if len(body) else ()):
        mine[:, column] = (f(body + tail) + f(body - tail)) / 2 - f(body)
    changes = team.stack(mine)
    size, error = np.abs(changes.mean(axis=0)), changes.std(axis=0) / math.sqrt(len(changes))
    # An indicator that flips in one or two samples says nothing about the mean.
    return np.where(size > 2 * error, size, 0.0)
