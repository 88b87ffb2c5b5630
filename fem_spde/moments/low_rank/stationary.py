"""The stationary law of a symmetric drift under a few modes, from one to three factorisations.

Block Lanczos with H = (K + sM)⁻¹M builds the space. For the residual of K Σ M + M Σ K = F Fᵀ,

    ‖error‖ ≤ ‖K^−½ residual K^−½‖ / 2

in the trace norm. The space and its image under H hold all of that residual, so the bound needs no
trials. Rough modes, such as one material's, also get two larger shifts for their fast parts.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ...linalg.krylov import KrylovSpace
from ...linalg.partition import Map, Partition
from ...model.covariance import Source, Timing
from ..moments import Moments, Reduced
from .expansion import Expansion, count_modes
from .projection import remaining_error, trace_distance

_MOST_MODES = 48  # each costs a solve a block, where the random sweeps share theirs
# Smooth modes need 5 blocks for 1e-5 and 18 for 1e-8. Beyond these, further shifts are cheaper.
_MOST_BLOCKS = 24
_WIDEST_RANGE = 1e7  # of the rates: faster modes have too little variance to matter
_AIM = 0.2  # the share of tol at which the space is taken to rest, since the bound is larger
_LOST_COLUMNS = 16  # the leading directions of the error, which hold nearly all of it


def suits(expansions: dict[Source, Expansion]) -> bool:
    """Whether the modes of all sources are there, and few."""
    return 0 < count_modes(expansions) <= _MOST_MODES


def _padded(matrix: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(matrix, ((0, rows - len(matrix)), (0, 0)))


def error_bound(
    sigma: np.ndarray, V: np.ndarray, HV: np.ndarray, G: np.ndarray, rates: np.ndarray, s: float
) -> float:
    """Of V σ Vᵀ, for G = (K + sM)⁻¹F. All are in coordinates where M = I and K = diag(rates)."""
    half = (V - s * HV) @ sigma @ HV.T
    weights = (rates + s) / np.sqrt(rates)
    residual = weights[:, None] * (half + half.T - G @ G.T) * weights
    return float(np.abs(np.linalg.eigvalsh(residual)).sum() / 2)


def _is_hopeless(bounds: list[float], tol: float) -> bool:
    """Whether they would miss ``tol`` if they kept falling as a power of the blocks."""
    if (count := len(bounds)) < 6:
        return False
    order = math.log(bounds[-3] / bounds[-1]) / math.log(count / (count - 2))
    return bounds[-1] * (count / _MOST_BLOCKS) ** order > tol


def _larger_shifts(scheme: Any) -> list[Map]:
    """The solvers of K + sM for two s, which cut the rates that matter into equal ratios."""
    ratio = min(scheme.span * scheme.fastest, _WIDEST_RANGE)
    return [scheme.shifted_solver(ratio ** (k / 3) / scheme.span) for k in (1, 2)]


def moments(
    scheme: Any, partition: Partition, expansions: dict[Source, Expansion], tol: float
) -> Moments | None:
    """The moments with a relative error of at most ``tol``, or None if the bound stays above it.

    ``tol`` holds in the plain L² norm, though the moments' error has the capacity as its weight.
    """
    comm, operators, (s, solve) = partition.comm, scheme.operators, scheme.stationary_solver
    space = KrylovSpace([operators.M, scheme.R], operators.M, [], partition, 0.0)
    times_M = partition.operator(operators.M)
    modes = np.vstack([each.loads(np.eye(len(each))) for each in expansions.values()])
    G = space.include(partition.solve(solve, modes))
    G, HV, loads = scheme.largest_g * G, np.empty((0, 0)), np.empty((len(modes), 0))

    def in_space() -> tuple[np.ndarray, Any, np.ndarray]:
        W, dynamics = scheme.project(space.M, space.R, [])
        return W, dynamics, dynamics.rough_covariance({Timing.WHITE: W.T @ loads.T @ loads @ W})

    def project() -> tuple[np.ndarray, Any, np.ndarray]:
        """The space's eigenvectors W, the scheme in them, and the covariance."""
        nonlocal loads
        loads = np.hstack([loads, partition.inner(modes, space.basis[loads.shape[1] :])])
        return comm.on_root(in_space)

    def judge() -> tuple[float, np.ndarray]:
        """The bound of the law before the last images, and what those have changed."""
        to_y = after[0].T @ space.M
        V, images, first = (to_y @ _padded(part, len(space)) for part in (W, HV @ W, G))
        return error_bound(sigma, V, images, first, after[1].rates, s), after[2] - V @ sigma @ V.T

    def sweep_until_rest(aim: float) -> None:
        """Grow the space by all three shifts, until the covariance changes by less than ``aim``."""
        solvers, newest = [*_larger_shifts(scheme), solve], space.basis[-len(modes) :]
        before, changes = np.empty((0, 0)), list[float]()
        while len(newest) and len(changes) < _MOST_BLOCKS and remaining_error(changes) > aim:
            for solver in solvers:
                size = len(space)
                if len(newest):
                    space.include(partition.solve(solver, times_M(newest)))
                newest = space.basis[size:]
            W, _, sigma = project()
            distance = comm.on_root(partial(trace_distance, before, before := W @ sigma @ W.T))
            changes.append(distance / np.trace(sigma))

    def plain_share() -> float:
        """The relative error in the norm of M that is at most 1 in the plain norm."""
        if operators.plain_M is None:
            return 1.0
        basis = space.basis[: len(W)]
        gram = partition.inner_with_image(basis, partition.operator(operators.plain_M), basis)
        return operators.capacities[0] * np.sum(W.T @ gram @ W * sigma) / np.trace(sigma)

    after, bounds, aims = project(), list[float](), [_AIM * tol, _AIM**3 * tol]
    while True:
        if len(aims) < 2 or _is_hopeless(bounds, tol):
            if not aims:
                return None
            sweep_until_rest(aims.pop(0) * plain_share())
            after = project()
        (W, dynamics, sigma), size = after, len(space)
        images = space.include(partition.solve(solve, times_M(space.basis[HV.shape[1] :])))
        HV = np.hstack([_padded(HV, len(space)), images])
        if (after := project())[1].rates.min() <= 0:
            return None
        error, change = comm.on_root(judge)
        bounds.append(error / np.trace(sigma))
        if bounds[-1] <= tol and bounds[-1] <= tol * plain_share():
            break
        if len(space) == size:
            return None
    sizes, directions = comm.on_root(partial(np.linalg.eigh, change))
    largest = np.argsort(-(sizes := np.abs(sizes)))[:_LOST_COLUMNS]
    sizes *= error / (sizes[largest].sum() or 1.0)
    lost = after[0] @ (directions[:, largest] * np.sqrt(sizes[largest]))
    parts = np.split(loads[:, :size] @ W, np.cumsum([*map(len, expansions.values())])[:-1])
    forcing = {
        source: each.forcing(part)
        for (source, each), part in zip(expansions.items(), parts, strict=True)
    }
    reduced = Reduced(dynamics, forcing)
    maps = partition.maps(space.basis[:size], W)
    return Moments(sigma, *maps, None, error, reduced, (partition.held(lost.T @ space.basis),))
