"""The recursion on the columns of a factor, where no projection applies or succeeds.

With Σ_j = Z_j Z_jᵀ, one step is Z ← [R⁻¹F_j Z, √Δt g_j R⁻¹ loads], followed by an SVD that drops
the smallest directions. Those decay quickly, so their plain sum would overstate the error by far.
Instead a few random combinations of what was dropped are carried along to measure it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...assembly.system import System
from ...linalg.failures import RankTooHigh
from ...linalg.partition import Partition
from ...linalg.principal import columns_needed, make_canonical, probes, spectrum
from ...linalg.products import product
from ...parallel.progress import track
from ...parallel.streams import probe_stream
from ...solvers.choice import make_solver
from ..law import Law, Moments
from .error_estimator import MARGIN, ErrorEstimator
from .expansion import Expansion, total_effect

SKETCH_SIZE = 32
# A mean of 32 squares falls short of half its expectation in under 1% of cases.
_SKETCH_MARGIN = 2.0


class _Companion:
    """Cov(ξ, x_coarse) for the current coefficients ξ of the factor, by the exact coarse scheme."""

    def __init__(
        self,
        law: Law,
        fine: System,
        solver: str,
        partition: Partition,
        loads: dict[str, np.ndarray],
    ) -> None:
        self._system, self._fine, self._partition = law.system, fine, partition
        self._solve = make_solver(law.system, solver, law.system.R)
        self._noise = loads.get("noise", partition.empty())
        self.Y = _initial(law.system, solver, partition, loads)

    def step(self, j: int, combinations: np.ndarray) -> None:
        K = self._fine.steps // self._system.steps
        if j % K == 0:
            self.Y = self._partition.apply(partial(product, self._system.F(j // K)), self.Y)
        noise = math.sqrt(self._fine.dt) * self._fine.g[j - j % K] * self._noise
        self.Y = combinations.T @ np.vstack([self.Y, noise])
        if (j + 1) % K == 0:
            self.Y = self._partition.solve(self._solve, self.Y)


def _initial(
    system: System, solver: str, partition: Partition, loads: dict[str, np.ndarray]
) -> np.ndarray:
    if "initial_covariance" not in loads:
        return partition.empty()
    return partition.solve(make_solver(system, solver, system.M), loads["initial_covariance"])


def moments(
    system: System,
    solver: str,
    partition: Partition,
    audit: ErrorEstimator,
    affordable: Callable[[float], bool],
    expansions: dict[str, Expansion],
    tol: float,
    coarser: Law | None,
) -> Moments:
    """The moments for these modes, aiming at a relative error of ``tol``."""
    comm, solve = partition.comm, make_solver(system, solver, system.R)
    share = tol / 3 / len(expansions)
    allowance, allowed = (
        share * total_effect(expansions),
        share * audit.trace(audit.sample(expansions)),
    )
    kept = {name: audit.compressed(name, e, allowance, allowed) for name, e in expansions.items()}
    loads = {name: e.loads(kept[name][0]) for name, e in expansions.items()}
    Z, sketch = _initial(system, solver, partition, loads), np.zeros((SKETCH_SIZE, partition.width))
    noise = math.sqrt(system.dt) * partition.solve(solve, loads.get("noise", partition.empty()))
    times_M, companion, widest = partition.operator(system.M), None, 0.0
    if coarser is not None:
        theirs = Partition(comm, coarser.system.M)
        shared = {n: e.loads_on(coarser.system, theirs, kept[n][0]) for n, e in expansions.items()}
        companion = _Companion(coarser, system, solver, theirs, shared)

    def advance(j: int, x: np.ndarray) -> np.ndarray:
        return solve(product(system.F(j), x), guess=x)

    def gram(block: np.ndarray) -> np.ndarray:
        return partition.inner(block, times_M(block))

    for j in track(range(system.steps), f"low-rank recursion, {system.size} unknowns", comm):
        both = partition.apply(partial(advance, j), np.vstack([sketch, Z]), solve.block)
        sketch, Z = both[:SKETCH_SIZE], np.vstack([both[SKETCH_SIZE:], system.g[j] * noise])
        dropped = _SKETCH_MARGIN * np.trace(gram(sketch)) / SKETCH_SIZE
        variances, U = comm.on_root(partial(spectrum, gram(Z)))
        U = U.reshape(len(Z), len(variances))
        if len(variances) > widest and not affordable(widest := 1.2 * len(variances)):
            raise RankTooHigh(widest)
        if len(variances) < len(Z):  # what is below rounding here may yet grow
            mixing = probe_stream(11, j).standard_normal((len(Z), SKETCH_SIZE))
            sketch += (mixing - U @ (U.T @ mixing)).T @ Z
        # Drop at most a quarter of what the budget still allows, and nothing in the last step.
        spare = max(tol * variances.sum() / 3 - dropped, 0.0) if j + 1 < system.steps else 0.0
        count = columns_needed(variances, spare / 4 / _SKETCH_MARGIN)
        if count < len(variances):
            signature = partition.inner(
                probes(variances[count:], system.size)[:, partition.mine], Z
            )
            make_canonical(variances[count:], signature @ U[:, count:], U[:, count:])
            mixing = probe_stream(4, j).standard_normal((len(variances) - count, SKETCH_SIZE))
            sketch += (U[:, count:] @ mixing).T @ Z
        Z = U[:, :count].T @ Z
        if companion is not None:
            companion.step(j, U[:, :count])

    deviations, cross = np.sqrt(variances), None
    if coarser is not None and companion is not None:
        cross = theirs.inner(coarser.dual()[theirs.mine].T, companion.Y) * deviations
    unused = np.vstack([sample for *_, sample in kept.values()])
    error = dropped + MARGIN * audit.trace(unused)
    lost = partition.whole(np.vstack([sketch / math.sqrt(SKETCH_SIZE), unused]))
    maps = partition.maps(Z, np.diag(1 / deviations))
    return Moments(np.diag(variances), *maps, cross, error, lost=lost)
