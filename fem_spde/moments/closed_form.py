"""The sums that the recursions add up to when b and c do not depend on time.

In coordinates where the scheme reads y_{j+1} = S y_j + R⁻¹(load + g_j ΔW_j), after n steps

    Σ = Sⁿ Σ_0 Sⁿᵀ + Δt Σ_j g_j² Sⁿ⁻¹⁻ʲ R⁻¹ Q R⁻¹ (Sⁿ⁻¹⁻ʲ)ᵀ.

The eigenvectors of (M, R) make R diagonal, and S too if b = 0 and c is a number. The cost is N³,
times log(steps) where S is full.

These coordinates spread rounding over the whole domain. It then grows in a zone that no noise
reaches, or stays behind when a flow has carried the noise out. The recursion's rounding is local,
so it takes over in those cases.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg

from ..assembly.noise import Forcing
from ..assembly.system import System
from ..linalg.series import IDENTITY, geometric_sum, power, sandwich, times, weighted_sum
from ..parallel.communicator import Communicator
from . import recursion
from .law import Dynamics, Law, Moments, Reduced

_EPSILON = math.ulp(1.0)
# The relative rounding error that passes as exact: a tenth of what iterative solves may add up to.
_EXACT = 1e-8


def diagonalise(
    system: System, M: np.ndarray, R: np.ndarray, B: np.ndarray | None
) -> tuple[np.ndarray, Dynamics]:
    """An M-orthonormal basis W and the scheme in it, for the system's matrices or projections."""
    # Unlike those of (A, M), these eigenvalues are accurate for slow modes on graded meshes.
    implicit, W = linalg.eigh(M, R, driver="gvd", check_finite=False)
    implicit = np.maximum(implicit, 1e-16 * implicit[-1])
    W /= np.sqrt(implicit)
    if B is None:
        return W, Dynamics(implicit * (1 + system.dt * system.coefficients.c.value), implicit)
    return W, Dynamics(times(implicit, np.eye(len(W)) + system.dt * (W.T @ B @ W)), implicit)


def steady_mean(
    system: System, dynamics: Dynamics, first: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """Sⁿ⁻¹ R⁻¹ first + Σ_{j<n} Sʲ R⁻¹ load, where ``first`` is F x_0."""
    S, n = dynamics.step, system.steps
    first, load = (times(dynamics.implicit, vector[:, None]) for vector in (first, load))
    return (times(power(S, n - 1), first) + geometric_sum(S, load, IDENTITY, n))[:, 0]


def cross_covariance(
    coarse: System, fine: System, left: Dynamics, right: Dynamics, Q: dict[str, np.ndarray]
) -> np.ndarray:
    """Cov(y_coarse, y_fine), from the covariances ``Q`` of the two levels' loads."""
    n, K, g = coarse.steps, fine.steps // coarse.steps, fine.coefficients.g
    S_c, S_f, S_K = left.step, right.step, power(right.step, K)
    Q = {name: sandwich(left.implicit, matrix, right.implicit) for name, matrix in Q.items()}
    sigma = np.zeros((len(S_c), len(S_f)))
    if "noise" in Q and g.is_constant:
        one_step = geometric_sum(IDENTITY, Q["noise"], S_f, K)
        sigma = geometric_sum(S_c, fine.dt * g.value**2 * one_step, S_K, n)
    elif "noise" in Q:
        for i in range(K):  # fine step i within each coarse step
            weights = fine.dt * (fine.g[::K] * fine.g[i::K])[::-1]
            sigma = sandwich(IDENTITY, sigma, S_f) + weighted_sum(S_c, Q["noise"], S_K, weights)
    if "initial_covariance" in Q:
        sigma += sandwich(power(S_c, n - 1), Q["initial_covariance"], power(S_f, n * K - 1))
    return sigma


def may_grow(system: System) -> bool:
    """Whether growth can pass e⁴. Less costs a covariance under four of its sixteen digits."""
    return bool(system.c().max() * system.problem.end_time > 4)


def _gain(system: System, dynamics: Dynamics) -> float:
    """‖Sⁿ‖ in the Frobenius norm."""
    return float(np.linalg.norm(power(dynamics.step, system.steps)))


def rounding_error(
    system: System, dynamics: Dynamics, Q: dict[str, np.ndarray], sigma: np.ndarray
) -> float:
    """What the rounding of ``Q`` has become in ``sigma``, or 0 where that cannot matter."""

    def after(gain: float) -> float:
        gains = gain ** np.linspace(2, 0, system.steps)
        weight = {"noise": system.dt * system.g**2 @ gains, "initial_covariance": gains[0]}
        return _EPSILON * sum(weight[name] * np.diag(Q[name]) @ dynamics.implicit**2 for name in Q)

    if system.is_diagonalisable or not (may_grow(system) or after(1) > _EXACT * np.trace(sigma)):
        return 0.0
    return after(_gain(system, dynamics))


def _mean_is_spoilt(system: System, dynamics: Dynamics, data: np.ndarray, y: np.ndarray) -> bool:
    """Whether the rounding of the loads ``data`` may have grown to a part of the mean y."""
    if system.is_diagonalisable or not may_grow(system):
        return False
    rounding = _EPSILON * _gain(system, dynamics) * np.linalg.norm(dynamics.implicit * data)
    return bool(rounding > _EXACT * np.linalg.norm(y))


def cross_with(coarser: Law, system: System, reduced: Reduced, comm: Communicator) -> np.ndarray:
    """Cov(ξ_coarse, y), in closed form if the coarser law came from one."""
    left, whitening = coarser.reduced, coarser.whitening
    if left is None:
        return comm.on_root(lambda: recursion.cross_with_reduced(coarser, system, reduced))
    assert whitening is not None
    Q = {
        name: forcing.covariance_with(reduced.forcing[name], comm)
        for name, forcing in left.forcing.items()
    }
    pair = coarser.system, system, left.dynamics, reduced.dynamics
    return comm.on_root(lambda: whitening.T @ cross_covariance(*pair, Q))


def solve(
    system: System, coarser: Law | None, solver: str, comm: Communicator
) -> tuple[np.ndarray, Moments] | None:
    """The mean and the second moments, or None if rounding has spoilt them."""
    B = None if system.is_diagonalisable else system.B
    W, dynamics = comm.on_root(
        lambda: diagonalise(system, system.M.toarray(), system.R.toarray(), B)
    )

    def first_step(y0: np.ndarray) -> np.ndarray:
        return times(dynamics.step, y0) / dynamics.implicit[:, None]

    if system.is_steady:
        first, load = first_step((system.initial_load @ W)[:, None])[:, 0], system.load(0) @ W
        y = comm.on_root(lambda: steady_mean(system, dynamics, first, load))
        data = np.hypot(first, system.steps * load)
        if comm.on_root(lambda: _mean_is_spoilt(system, dynamics, data, y)):
            return None
        mean = comm.on_root(lambda: W @ y)
    else:
        mean = recursion.mean(system, solver, comm)

    forcing = {
        name: Forcing.of_loads(q, system, W if name == "noise" else first_step(W.T).T)
        for name, q in system.covariances.items()
    }
    Q = {name: vector.covariance_with(vector, comm) for name, vector in forcing.items()}
    sigma = cross_covariance(system, system, dynamics, dynamics, Q) if comm.is_root else np.empty(0)
    if comm.on_root(lambda: rounding_error(system, dynamics, Q, sigma) > _EXACT * np.trace(sigma)):
        return None
    reduced = Reduced(dynamics, forcing)
    cross = None if coarser is None else cross_with(coarser, system, reduced, comm)
    return mean, Moments(sigma, partial(comm.product, W), lambda f: f @ W, cross, 0.0, reduced)
