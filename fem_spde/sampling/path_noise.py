"""The random input of a path: a factor of each noise matrix, and its link to a coarser level's."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..assembly.noise import Forcing, PointSums, noise_matrix
from ..assembly.system import System
from ..linalg.failures import Unresolved
from ..linalg.partition import Partition
from ..linalg.principal import spectrum
from ..model.covariances import Modes, WhiteNoise
from ..moments.costs import low_rank_bytes
from ..moments.low_rank.error_estimator import ErrorEstimator
from ..moments.low_rank.expansion import expansions_of, lengthen, total_effect
from ..moments.methods import default_tol
from ..parallel.communicator import Communicator
from ..resources import fits_in_memory, require_memory

# Up to these numbers of unknowns the noise is exact: without a tol, and with one.
_EXACT_UP_TO, _EXACT_UP_TO_WITH_TOL = 1500, 200
# The audit's estimates scatter and err on the high side, so only an excess by this factor counts.
_SLACK = 3.0
# Rounding takes this share of a vertex's noise only if it is far quieter than another.
_NOTICEABLE = 1e-3


@dataclass(frozen=True, eq=False)
class Factor:
    """The loads of W(1), or of X(0), are ``loads @ ζ`` with ζ standard normal.

    Attributes:
        forcing: ζ as an image of the field, which links it to another level's.
        effects: Each column's share of the solution's variance, if the factor is truncated.
        lost: The share that the truncation has lost.
        lost_loads: Columns whose outer products stand for the loads that it has lost.
    """

    loads: np.ndarray
    forcing: Forcing
    effects: np.ndarray | None = None
    lost: float = 0.0
    lost_loads: np.ndarray | None = None


def _exact(name: str, system: System) -> Factor:
    covariance = system.covariances[name]
    if isinstance(covariance, Modes):
        loads = PointSums.loads(system).of_modes(covariance)
        return Factor(loads, Forcing(covariance, system, np.eye(loads.shape[1])))
    require_memory(
        f"a dense noise matrix of {system.size} unknowns",
        "Use a smoother kernel, a larger tol or a coarser mesh",
        each_rank=32.0 * system.size**2,
    )
    variances, U = spectrum(Q := noise_matrix(covariance, system, system))
    # Smaller directions would be all rounding in the correlation with another level.
    large = variances > 1e-12 * variances.max(initial=0.0)
    U, deviations = U[:, large], np.sqrt(variances[large])
    loads, forcing = U * deviations, Forcing(covariance, system, U / deviations)
    quiet = np.flatnonzero((loads**2).sum(axis=1) < (1 - _NOTICEABLE) * np.diag(Q))
    rest = Q[np.ix_(quiet, quiet)] - loads[quiet] @ loads[quiet].T
    squares, V = spectrum(rest, must_be_definite=False)
    if not len(squares):
        return Factor(loads, forcing)
    lost_loads = np.zeros((system.size, len(squares)))
    lost_loads[quiet] = V * np.sqrt(squares)
    return Factor(loads, forcing, None, squares.sum() / variances.sum(), lost_loads)


def _truncated(system: System, solver: str, tol: float) -> dict[str, Factor]:
    def affordable(rank: float) -> bool:
        return rank <= 4 * system.size and fits_in_memory(*low_rank_bytes(system, rank, 1))

    partition = Partition(Communicator(), system.M)
    expansions = expansions_of(system, partition, solver, tol)
    lengthen(expansions, 0.4 * tol, affordable)
    audit = ErrorEstimator(system, solver, partition, total_effect(expansions))
    trace = audit.trace(audit.sample(expansions))
    allowed = _SLACK * tol * trace
    audit.lengthen(expansions, 0.4 * allowed, affordable)
    total, factors = total_effect(expansions) or 1.0, {}
    for name, expansion in expansions.items():
        allowance = tol * total / len(expansions) - expansion.error
        combinations, effects, lost, dropped = audit.compressed(
            name, expansion, allowance, allowed / len(expansions)
        )
        sketch = audit.sketch(name, expansion)
        found = audit.trace(dropped) + audit.trace(audit.sample({name: sketch}))
        factors[name] = Factor(
            expansion.loads(combinations).T,
            expansion.forcing(combinations),
            effects / total,
            max((lost + expansion.error) / total, found / (trace or 1.0)),
            np.vstack([expansion.without(combinations).rows, sketch.rows]).T,
        )
    return factors


def noise_factors(system: System, solver: str, tol: float | None) -> dict[str, Factor]:
    """A factor for each covariance, as short as ``tol`` allows. One rank computes it."""
    covariances = system.covariances.values()
    has_kernel = not all(isinstance(q, Modes) for q in covariances)
    is_large = system.size > (_EXACT_UP_TO if tol is None else _EXACT_UP_TO_WITH_TOL)
    if has_kernel and is_large and not any(isinstance(q, WhiteNoise) for q in covariances):
        with suppress(Unresolved):  # then the exact factor is the shorter one, or the only one
            return _truncated(system, solver, tol or default_tol(system))
    return {name: _exact(name, system) for name in system.covariances}


def link(coarse: Factor, fine: Factor) -> tuple[np.ndarray, np.ndarray]:
    """C and E such that ζ_c = C ζ_f + E η, with η standard normal and independent of ζ_f."""
    U, cosines, Vt = np.linalg.svd(coarse.forcing.covariance_with(fine.forcing, Communicator()))
    cosines = np.minimum(cosines, 1.0)
    squared_sines = 1 - np.pad(cosines, (0, len(U) - len(cosines))) ** 2
    own = squared_sines > 1e-12
    shared = (U[:, : len(cosines)] * cosines) @ Vt[: len(cosines)]
    return shared, U[:, own] * np.sqrt(squared_sines[own])
