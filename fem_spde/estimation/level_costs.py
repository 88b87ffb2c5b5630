"""A model of what a further level takes. Like that of the methods, it never reads a clock."""

from collections.abc import Sequence

import numpy as np

from ..moments import costs
from ..sampling.paths import PathScheme
from .term import Term

# Measured: one step's call of dolfinx, one value of a coefficient, and assembly for each point.
_STEP_SECONDS, _VALUE_SECONDS, _POINT_SECONDS = 2e-4, 4e-8, 3e-6
FEWEST_PATHS = 16


def level_seconds(term: Term) -> float:
    """The time for a level's law and its pilot."""
    system, seconds = term.law.system, costs.low_rank_seconds(term.law.system, max(term.rank, 1))
    if isinstance(term.law, PathScheme):
        seconds += FEWEST_PATHS * term.sampler.seconds
    elif term.law.method in ("closed-form", "recursion"):
        seconds = min(seconds, costs.exact_seconds(system, term.law.method))
    points, step = system.x.shape[1], _VALUE_SECONDS  # g is taken at every step
    if not (system.is_steady and system.is_autonomous):
        step += _STEP_SECONDS + points * _VALUE_SECONDS
    return seconds + system.steps * step + points * _POINT_SECONDS


def next_level_seconds(terms: Sequence[Term]) -> float:
    """The same for the next level, if the cost grows as it last did, and at least with the mesh."""
    before, last = (level_seconds(term) for term in [*terms, *terms][-2:])
    cells = 2.0 ** terms[-1].law.system.mesh.dim
    return last * float(np.clip(last / before, cells, 4 * cells))
