"""The random input of a path: a factor of each noise matrix, and its link to a coarser level's."""

import math
from contextlib import suppress

import numpy as np

from ...discretisation import Discretisation
from ...linalg.failures import Unresolved
from ...model.covariance import Source
from ...moments.costs import Costs
from ...moments.low_rank.budget import Budget
from ...moments.low_rank.driver import first_modes
from ...moments.low_rank.expansion import total_effect
from ...noise.noise import Factor
from ...parallel.communicator import ALONE
from ...resources import fits_in_memory

# Up to these numbers of unknowns the noise is exact: without a tol, and with one.
_EXACT_UP_TO, _EXACT_UP_TO_WITH_TOL = 1500, 200
# The error's estimates scatter and err on the high side, so only an excess by this factor counts.
_SLACK = 3.0
_PATIENCE = 3.0  # modelled seconds of a truncation, even if the exact factor would take less


def _truncated(level: Discretisation, tol: float) -> dict[Source, Factor]:
    costs = Costs(level)

    def affordable(rank: float) -> bool:
        is_quick = costs.low_rank(rank) <= max(_PATIENCE, 2 * costs.closed_form())
        return (
            is_quick and rank <= 4 * level.size and fits_in_memory(*costs.low_rank_bytes(rank, 1))
        )

    partition, budget = level.operators.rows, Budget(affordable)
    expansions, estimator = first_modes(level.scheme, level.inputs, partition, tol, 0.4, budget)
    trace, share = estimator.trace(estimator.sample(expansions)), estimator.plain_share(expansions)
    tol *= share
    allowed = _SLACK * tol * trace
    estimator.lengthen(expansions, 0.4 * allowed, affordable)
    total, factors = total_effect(expansions) or 1.0, {}
    for source, expansion in expansions.items():
        allowance = tol * total / len(expansions) - expansion.error
        combinations, effects, lost, dropped = estimator.compressed(
            source, expansion, allowance, allowed / len(expansions)
        )
        sketch = estimator.sketch(source, expansion)
        found = estimator.trace(dropped) + estimator.trace(estimator.sample({source: sketch}))
        factors[source] = Factor(
            expansion.loads(combinations).T,
            expansion.forcing(combinations),
            np.vstack([expansion.without(combinations).rows, sketch.rows]).T,
            max((lost + expansion.error) / total, found / (trace or 1.0)) / share,
            effects / total,
        )
    return factors


def noise_factors(level: Discretisation, tol: float | None) -> dict[Source, Factor]:
    """A factor for each input, as short as ``tol`` allows. One rank computes it."""
    inputs = level.inputs
    is_large = level.size > (_EXACT_UP_TO if tol is None else _EXACT_UP_TO_WITH_TOL)
    if is_large and inputs.typical_rank < math.inf and any(q.costs_pairs for q in inputs.values()):
        with suppress(Unresolved):  # then the exact factor is the shorter one, or the only one
            return _truncated(level, tol or inputs.default_tol)
    return {source: noise.factor(inputs.loads_of(source)) for source, noise in inputs.items()}


def link(coarse: Factor, fine: Factor) -> tuple[np.ndarray, np.ndarray]:
    """C and E such that ζ_c = C ζ_f + E η, with η standard normal and independent of ζ_f."""
    U, cosines, Vt = np.linalg.svd(coarse.forcing.covariance_with(fine.forcing, ALONE))
    cosines = np.minimum(cosines, 1.0)
    squared_sines = 1 - np.pad(cosines, (0, len(U) - len(cosines))) ** 2
    own = squared_sines > 1e-12
    shared = (U[:, : len(cosines)] * cosines) @ Vt[: len(cosines)]
    return shared, U[:, own] * np.sqrt(squared_sines[own])
