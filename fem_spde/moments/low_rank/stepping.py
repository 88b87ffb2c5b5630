"""The recursion on the columns of a factor, where no projection applies or succeeds.

With Σ_j = Z_j Z_jᵀ, one step is Z ← [R⁻¹F_j Z, √Δt g_j R⁻¹ loads], followed by an SVD that drops
the smallest directions. Those decay quickly, so their plain sum would overstate the error by far.
Instead a few random combinations of what was dropped are carried along to measure it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...linalg.failures import RankTooHigh
from ...linalg.partition import Partition
from ...linalg.principal import columns_needed, make_canonical, probes, spectrum
from ...model.covariance import Source, Timing, stacked_by_timing
from ...noise.noise import Forcing
from ...parallel.communicator import Communicator
from ...parallel.progress import track
from ...parallel.streams import probe_stream
from ...schemes.stepped.scheme import Stepped
from ..law import Law
from ..moments import Moments
from .error_estimator import MARGIN, Compression, ErrorEstimator
from .expansion import Expansion, total_effect

# A mean of 32 squares falls short of half its expectation in under 1% of cases.
SKETCH_SIZE, _SKETCH_MARGIN = 32, 2.0


class _CrossCovariance:
    """Cov(ξ, x_coarse) for the coefficients ξ of the fine factor, as that goes through its steps.

    The coarse solution takes its own exact steps. ``forcing`` has the fine sources' modes.
    """

    def __init__(
        self, coarser: Law, fine: Stepped, forcing: dict[Source, Forcing], comm: Communicator
    ) -> None:
        self._law, self._coarse, self._fine = coarser, coarser.level.scheme.stepped, fine
        self._partition = self._coarse.operators.partition(comm)
        loads_of, mine = coarser.level.inputs.loads_of, self._partition.mine
        loads = stacked_by_timing(
            {
                source: f.covariance_of(loads_of(source).take(mine)).T
                for source, f in forcing.items()
            }
        )
        self._solve = self._coarse.solver_for(self._coarse.R)
        self._noise = loads.get(Timing.WHITE, self._partition.empty())
        self._Y = initial_factor(self._coarse, self._partition, loads)

    def step(self, j: int, combinations: np.ndarray) -> None:
        """Follow fine step j, after which the factor keeps some ``combinations`` of its vectors."""
        K = self._fine.steps // self._coarse.steps
        if j % K == 0:
            self._Y = self._partition.step_operator(self._coarse.F(j // K))(self._Y)
        noise = math.sqrt(self._fine.dt) * self._fine.g[j - j % K] * self._noise
        self._Y = combinations.T @ np.vstack([self._Y, noise])
        if (j + 1) % K == 0:
            self._Y = self._partition.solve(self._solve, self._Y)

    def final(self) -> np.ndarray:
        """Cov(ξ_coarse, ξ) after the last step."""
        return self._partition.inner(self._partition.of_held(self._law.dual().T), self._Y)


def initial_factor(
    scheme: Stepped, partition: Partition, loads: dict[Timing, np.ndarray]
) -> np.ndarray:
    """The factor of the covariance of X(0), as a block."""
    if Timing.START not in loads:
        return partition.empty()
    return partition.solve(scheme.solver_for(scheme.operators.M), loads[Timing.START])


def compressed(
    estimator: ErrorEstimator, expansions: dict[Source, Expansion], tol: float
) -> dict[Source, Compression]:
    """A compression of each input's modes. Together they drop at most a third of ``tol``."""
    share = tol / 3 / len(expansions)
    allowance = share * total_effect(expansions)
    allowed = share * estimator.trace(estimator.sample(expansions))
    return {
        source: estimator.compressed(source, e, allowance, allowed)
        for source, e in expansions.items()
    }


@dataclass(frozen=True, eq=False)
class Step:
    """The result of a step. The new factor is the block ``U.T @ Z``.

    Attributes:
        Z: The block of the old factor taken through the step, followed by the step's noise.
        U: The principal directions of Z, as columns that combine its vectors.
        variances: The squared norm of each vector of the new factor, in decreasing order.
        count: The number of those vectors that the next step keeps.
        dropped: The trace that the earlier steps have dropped, as it is now.
        lost: A block whose outer products stand for what they have dropped.
    """

    Z: np.ndarray
    U: np.ndarray
    variances: np.ndarray
    count: int
    dropped: float
    lost: np.ndarray


def steps(
    scheme: Stepped,
    partition: Partition,
    loads: dict[Timing, np.ndarray],
    tol: float,
    affordable: Callable[[float], bool],
) -> Iterator[Step]:
    """Take a factor through all steps, dropping about a third of ``tol`` of its trace at most.

    ``loads`` has the block of the modes' loads for each timing. Raises ``RankTooHigh`` if the
    factor's rank is no longer ``affordable``.
    """
    comm, solve = partition.comm, scheme.solver_for(scheme.R)
    Z, sketch = initial_factor(scheme, partition, loads), np.zeros((SKETCH_SIZE, partition.width))
    noise = math.sqrt(scheme.dt) * partition.solve(
        solve, loads.get(Timing.WHITE, partition.empty())
    )
    times_M, approved = partition.operator(scheme.operators.M), 0.0
    for j in track(range(scheme.steps), f"low-rank recursion, {partition.size} unknowns", comm):
        both = partition.step(solve, scheme.F(j), np.vstack([sketch, Z]))
        sketch, Z = both[:SKETCH_SIZE], np.vstack([both[SKETCH_SIZE:], scheme.g[j] * noise])
        dropped = _SKETCH_MARGIN * np.trace(partition.inner(sketch, times_M(sketch))) / SKETCH_SIZE
        variances, U = comm.on_root(partial(spectrum, partition.inner(Z, times_M(Z))))
        U = U.reshape(len(Z), len(variances))
        # The budget is asked for a fifth more than is needed, and again when that is used up.
        if len(variances) > approved and not affordable(approved := 1.2 * len(variances)):
            raise RankTooHigh(approved)
        if len(variances) < len(Z):  # what is below rounding here may yet grow
            mixing = probe_stream(11, j).standard_normal((len(Z), SKETCH_SIZE))
            sketch += (mixing - U @ (U.T @ mixing)).T @ Z
        lost = sketch / math.sqrt(SKETCH_SIZE)
        # Drop at most a quarter of what the budget still allows, and nothing in the last step.
        spare = max(tol * variances.sum() / 3 - dropped, 0.0) if j + 1 < scheme.steps else 0.0
        count = columns_needed(variances, spare / 4 / _SKETCH_MARGIN)
        if count < len(variances):
            signature = partition.inner(
                probes(variances[count:], partition.size)[:, partition.mine], Z
            )
            make_canonical(variances[count:], signature @ U[:, count:], U[:, count:])
            mixing = probe_stream(4, j).standard_normal((len(variances) - count, SKETCH_SIZE))
            sketch += (U[:, count:] @ mixing).T @ Z
        yield Step(Z, U, variances, count, dropped, lost)
        Z = U[:, :count].T @ Z


def moments(
    scheme: Stepped,
    partition: Partition,
    estimator: ErrorEstimator,
    affordable: Callable[[float], bool],
    coarser: Law | None,
    expansions: dict[Source, Expansion],
    tol: float,
) -> Moments:
    """The moments for these modes, aiming at a relative error of ``tol``.

    With a ``coarser`` law, they include the cross-covariance with it.
    """
    compressions, pair = compressed(estimator, expansions, tol), None
    kept = {source: each.combinations for source, each in compressions.items()}
    loads = stacked_by_timing({source: e.loads(kept[source]) for source, e in expansions.items()})
    if coarser is not None:
        forcing = {source: e.forcing(kept[source]) for source, e in expansions.items()}
        pair = _CrossCovariance(coarser, scheme, forcing, partition.comm)
    for j, step in enumerate(steps(scheme, partition, loads, tol, affordable)):
        if pair is not None:
            pair.step(j, step.U[:, : step.count])

    deviations = np.sqrt(step.variances)
    unused = np.vstack([each.dropped for each in compressions.values()])
    lift, restrict = partition.maps(step.U.T @ step.Z, np.diag(1 / deviations))
    return Moments(
        np.diag(step.variances),
        lift,
        restrict,
        cross=None if pair is None else pair.final() * deviations,
        error=step.dropped + MARGIN * estimator.trace(unused),
        lost=(partition.held(np.vstack([step.lost, unused])),),
    )
