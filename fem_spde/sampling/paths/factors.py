"""The random input of a path: a factor of each noise matrix, and its link to a coarser level's."""

import math
from contextlib import suppress
from typing import NamedTuple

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
_MODES_SHARE = 0.4  # of the error, for the modes that are never computed. Compression gets the rest
_PATIENCE = 3.0  # modelled seconds of a truncation, even if the exact factor would take less


def _truncated(level: Discretisation, tol: float) -> dict[Source, Factor]:
    """Short factors that together lose about ``tol`` of the solution's variance.

    Each source is expanded in modes until those left out hardly affect the solution. The modes are
    then compressed to the combinations with the largest effect. This raises ``Unresolved`` if too
    many modes would be needed.
    """
    costs = Costs(level)

    def affordable(rank: float) -> bool:
        # No factor is taken through the steps, even where a law's would be.
        is_quick = costs.projection(rank) <= max(_PATIENCE, 2 * costs.closed_form())
        return (
            is_quick and rank <= 4 * level.size and fits_in_memory(*costs.low_rank_bytes(rank, 1))
        )

    partition, budget = level.operators.rows, Budget(affordable)
    expansions, estimator = first_modes(
        level.scheme, level.inputs, partition, tol, _MODES_SHARE, budget
    )
    trace, share = estimator.trace(estimator.sample(expansions)), estimator.plain_share(expansions)
    tol *= share
    allowed = _SLACK * tol * trace
    estimator.lengthen(expansions, _MODES_SHARE * allowed, affordable)
    total, factors = total_effect(expansions) or 1.0, {}
    for source, expansion in expansions.items():
        if source in level.inputs.drives and level.inputs.drives[source].channels > 1:
            factors[source] = level.inputs[source].factor(level.inputs.loads_of(source))
            continue  # a combination of its modes would mix the channels
        allowance = tol * total / len(expansions) - expansion.error
        combinations, effects, lost, dropped = estimator.compressed(
            source, expansion, allowance, allowed / len(expansions)
        )
        sketch = estimator.sketch(source, expansion)
        found = estimator.trace(dropped) + estimator.trace(estimator.sample({source: sketch}))
        factors[source] = Factor(
            loads=expansion.loads(combinations).T,
            forcing=expansion.forcing(combinations),
            lost_loads=np.vstack([expansion.without(combinations).rows, sketch.rows]).T,
            lost=max((lost + expansion.error) / total, found / (trace or 1.0)) / share,
            effects=effects / total,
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


class NoiseLink(NamedTuple):
    """The coarse coefficients ζ_c = shared ζ_f + own η, with η standard normal and independent."""

    shared: np.ndarray
    own: np.ndarray


def link(coarse: Factor, fine: Factor) -> NoiseLink:
    """The link between two levels' factors of one source, from the SVD of Cov(ζ_c, ζ_f)."""
    U, cosines, Vt = np.linalg.svd(coarse.forcing.covariance_with(fine.forcing, ALONE))
    cosines = np.minimum(cosines, 1.0)
    squared_sines = 1 - np.pad(cosines, (0, len(U) - len(cosines))) ** 2
    own = squared_sines > 1e-12
    shared = (U[:, : len(cosines)] * cosines) @ Vt[: len(cosines)]
    return NoiseLink(shared, own=U[:, own] * np.sqrt(squared_sines[own]))
