"""The stationary law of a symmetric drift under a few modes, from a single factorisation.

Block Lanczos with H = (K + sM)⁻¹M builds the space. For the residual of K Σ M + M Σ K = F Fᵀ,

    ‖error‖ ≤ ‖K^−½ residual K^−½‖ / 2

in the trace norm. The next block holds all of that residual, so the bound needs no trials.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ...linalg.krylov import KrylovSpace
from ...linalg.partition import Partition
from ...model.covariance import NOISE
from ..law import Moments, Reduced
from .expansion import Expansion

_MOST_MODES = 48  # each costs a solve a block, where the random sweeps share theirs
# Smooth modes need 5 blocks for 1e-5 and 18 for 1e-8. Beyond these, further shifts are cheaper.
_MOST_BLOCKS = 24
_LOST_COLUMNS = 16  # the leading directions of the error, which hold nearly all of it


def suits(modes: Expansion) -> bool:
    """Whether the modes are all there, and few."""
    return modes.is_complete and len(modes) <= _MOST_MODES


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


def moments(scheme: Any, partition: Partition, modes: Expansion, tol: float) -> Moments | None:
    """The moments with a relative error of at most ``tol``, or None if the modes are too rough."""
    comm, M, (s, solve) = partition.comm, scheme.operators.M, scheme.stationary_solver
    space, times_M = KrylovSpace([M, scheme.R], M, [], partition, 0.0), partition.operator(M)
    G = space.include(partition.solve(solve, modes.loads(np.eye(len(modes)))))
    G, HV, loads = scheme.largest_g * G, np.empty((0, 0)), np.empty((len(modes), 0))

    def project() -> tuple[np.ndarray, Any, np.ndarray]:
        W, dynamics = scheme.project(space.M, space.R, [])
        return W, dynamics, dynamics.rough_covariance({NOISE: W.T @ loads.T @ loads @ W})

    def judge() -> tuple[float, np.ndarray]:
        """The bound of the law before the last block, and what that block has changed."""
        to_y = after[0].T @ space.M
        V, images, first = (to_y @ _padded(part, len(space)) for part in (W, HV @ W, G))
        return error_bound(sigma, V, images, first, after[1].rates, s), after[2] - V @ sigma @ V.T

    loads = modes.inner(space.basis)
    after, bounds = comm.on_root(project), list[float]()
    while not _is_hopeless(bounds, tol):
        (W, dynamics, sigma), size = after, len(space)
        images = space.include(partition.solve(solve, times_M(space.basis[HV.shape[1] :])))
        HV = np.hstack([_padded(HV, len(space)), images])
        loads = np.hstack([loads, modes.inner(space.basis[size:])])
        if (after := comm.on_root(project))[1].rates.min() <= 0:
            return None
        error, change = comm.on_root(judge)
        bounds.append(error / np.trace(sigma))
        if bounds[-1] <= tol:
            sizes, directions = comm.on_root(partial(np.linalg.eigh, change))
            largest = np.argsort(-(sizes := np.abs(sizes)))[:_LOST_COLUMNS]
            sizes *= error / (sizes[largest].sum() or 1.0)
            lost = after[0] @ (directions[:, largest] * np.sqrt(sizes[largest]))
            reduced = Reduced(dynamics, {NOISE: modes.forcing(loads[:, :size] @ W)})
            maps = partition.maps(space.basis[:size], W)
            return Moments(
                sigma, *maps, None, error, reduced, (partition.held(lost.T @ space.basis),)
            )
        if len(space) == size:
            break
    return None
