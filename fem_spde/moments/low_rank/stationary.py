"""The stationary law of a symmetric drift under a few modes, from one to three factorisations.

Block Lanczos with H = (K + sM)⁻¹M builds the space. For the residual of K Σ M + M Σ K = F Fᵀ,

    ‖error‖ ≤ ‖K^−½ residual K^−½‖ / 2

in the trace norm. The space and its image under H hold all of that residual, so the bound needs no
trials. Rough modes, such as one material's, also get two larger shifts for their fast parts.

For a mode with a memory that fades at the rate κ, the right side is F Yᵀ M + M Y Fᵀ, where
(K + κM) Y = F. The space gives Y too, and the residual of that equation adds to the bound.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...linalg.krylov import KrylovSpace
from ...linalg.partition import Partition
from ...model.covariance import Source, Timing
from ...schemes.scheme import Scheme, error_columns
from ..inputs import of_memory
from ..moments import Moments, Reduced
from .expansion import Expansion, final_mode_count, forcings
from .projection import remaining_error, trace_distance

_MOST_MODES = 48  # each costs a solve a block, where the random sweeps share theirs
# Smooth modes need 5 blocks for 1e-5 and 18 for 1e-8. Beyond these, further shifts are cheaper.
_MOST_BLOCKS = 24
_WIDEST_RANGE = 1e7  # of the rates: faster modes have too little variance to matter
_AIM = 0.2  # the share of tol at which the space is taken to rest, since the bound is larger


def _padded(matrix: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(matrix, ((0, rows - len(matrix)), (0, 0)))


def error_bound(
    sigma: np.ndarray,
    V: np.ndarray,
    HV: np.ndarray,
    G: np.ndarray,
    rates: np.ndarray,
    s: float,
    HY: np.ndarray | None = None,
) -> float:
    """The bound on the error of the covariance V σ Vᵀ, for HV = H V and G = (K + sM)⁻¹F.

    All are in coordinates where M = I and K = diag(rates). The right side is F Yᵀ + Y Fᵀ,
    where Y = F / 2 unless H Y is given.
    """
    half = (V - s * HV) @ sigma @ HV.T - G @ (G / 2 if HY is None else HY).T
    weights = (rates + s) / np.sqrt(rates)
    residual = weights[:, None] * (half + half.T) * weights
    return float(np.abs(np.linalg.eigvalsh(residual)).sum() / 2)


def _is_hopeless(bounds: list[float], tol: float) -> bool:
    """Whether the error bounds would miss ``tol`` if they kept falling as a power of the blocks."""
    if (count := len(bounds)) < 6:
        return False
    order = math.log(bounds[-3] / bounds[-1]) / math.log(count / (count - 2))
    return bounds[-1] * (count / _MOST_BLOCKS) ** order > tol


class _Galerkin(NamedTuple):
    """The space's eigenvectors ``W``, the scheme's ``dynamics`` in them, and the covariance."""

    W: np.ndarray
    dynamics: Any
    sigma: np.ndarray


class _Lanczos:
    """The space, with the images of its vectors under H. ``scheme`` is one without steps.

    Attributes:
        space: The Krylov space, which starts with the responses G to the block of the ``modes``.
        loads: The inner products of the modes with the basis, of shape (modes, vectors).
    """

    def __init__(
        self, scheme: Any, partition: Partition, expansions: dict[Source, Expansion]
    ) -> None:
        modes = np.vstack([each.loads(np.eye(len(each))) for each in expansions.values()])
        self._scheme, self._partition, self._modes = scheme, partition, modes
        counts = [len(each) for each in expansions.values()]
        self._sources, self._starts = list(expansions), np.cumsum(counts)[:-1]
        # For each mode its weight, and the rate κ of its memory, which is infinite if it is white.
        drives = scheme.drives
        of_sources = [
            (drives[x].weights.at_start()[0], x.rate) if x in drives else (scheme.largest_g, np.inf)
            for x in expansions
        ]
        self._weights, self._kappa = np.repeat(of_sources, counts, axis=0).T
        M, (self._shift, self._solve) = scheme.operators.M, scheme.stationary_solver
        self.space = KrylovSpace([M, scheme.R], M, shifts=[], partition=partition, floor=0.0)
        self._times_M = partition.operator(M)
        # G and HV are columns of coordinates in the basis.
        self._G = self._weights * self.space.include(partition.solve(self._solve, modes))
        self._HV, self.loads = np.empty((0, 0)), np.empty((len(modes), 0))

    def by_source(self, rows: np.ndarray) -> dict[Source, np.ndarray]:
        """The rows of each source, from a row for each mode."""
        return dict(zip(self._sources, np.split(rows, self._starts), strict=True))

    def project(self) -> _Galerkin:
        """The Galerkin solution in the space as it is now."""
        new = self._partition.inner(self._modes, self.space.basis[self.loads.shape[1] :])
        self.loads = F = np.hstack([self.loads, new])

        def solve() -> _Galerkin:
            W, dynamics = self._scheme.project(self.space.M, self.space.R, [])
            dynamics, white = (
                dynamics.driven_by(of_memory(self.by_source(F @ W))),
                F[self._kappa == np.inf],
            )
            Q = {Timing.WHITE: W.T @ white.T @ white @ W}
            return _Galerkin(W, dynamics, dynamics.rough_covariance(Q))

        return self._partition.comm.on_root(solve)

    def add_images(self) -> None:
        """Take a Lanczos step: add the images under H of all vectors that have none yet."""
        loads = self._times_M(self.space.basis[self._HV.shape[1] :])
        images = self.space.include(self._partition.solve(self._solve, loads))
        self._HV = np.hstack([_padded(self._HV, len(self.space)), images])

    def error_of(self, before: _Galerkin, after: _Galerkin) -> tuple[float, np.ndarray]:
        """The error bound of the solution before a Lanczos step, and the step's change to it."""
        to_y, size = after.W.T @ self.space.M, len(self.space)
        V, HV, G = (to_y @ _padded(x, size) for x in (before.W, self._HV @ before.W, self._G))
        rates, s, has_memory = after.dynamics.rates, self._shift, self._kappa < np.inf
        kappa, HY = self._kappa[has_memory], G / 2
        F = (self._weights[:, None] * self.loads[:, : len(before.W)] @ before.W)[has_memory].T
        Y = F / np.add.outer(before.dynamics.rates, kappa)
        HY[:, has_memory], weights = HV @ Y, ((rates + s) / np.sqrt(rates))[:, None]
        residuals = G[:, has_memory] - V @ Y - (kappa - s) * (HV @ Y)
        norms = (np.linalg.norm(weights * x, axis=0) for x in (G[:, has_memory], residuals))
        bound = error_bound(before.sigma, V, HV, G, rates, s, HY)
        bound += float(np.sum(np.multiply(*norms) / (rates.min() + kappa)))
        return bound, after.sigma - V @ before.sigma @ V.T

    def sweep_until_settled(self, aim: float) -> None:
        """Grow the space by three shifts, until the covariance's relative error is about ``aim``.

        The two larger shifts cut the rates that matter into equal ratios.
        """
        scheme, space, partition = self._scheme, self.space, self._partition
        ratio = min(scheme.span * scheme.fastest, _WIDEST_RANGE)
        larger = [scheme.shifted_solver(ratio ** (k / 3) / scheme.span) for k in (1, 2)]
        newest, before, changes = space.basis[-len(self._modes) :], np.empty((0, 0)), list[float]()
        while len(newest) and len(changes) < _MOST_BLOCKS and remaining_error(changes) > aim:
            for solver in *larger, self._solve:
                size = len(space)
                if len(newest):
                    space.include(partition.solve(solver, self._times_M(newest)))
                newest = space.basis[size:]
            W, _, sigma = self.project()
            distance = partial(trace_distance, before, before := W @ sigma @ W.T)
            changes.append(partition.comm.on_root(distance) / np.trace(sigma))

    def plain_share(self, solution: _Galerkin) -> float:
        """The factor on a tolerance in the norm of M that makes it hold in the plain L² norm."""
        operators, partition, (W, _, sigma) = self._scheme.operators, self._partition, solution
        if operators.plain_M is None:
            return 1.0
        basis = self.space.basis[: len(W)]
        gram = partition.inner_with_image(basis, partition.operator(operators.plain_M), basis)
        return operators.capacities[0] * np.sum(W.T @ gram @ W * sigma) / np.trace(sigma)


def moments(
    scheme: Scheme, partition: Partition, expansions: dict[Source, Expansion], tol: float
) -> Moments | None:
    """The moments with a relative error of at most ``tol``, or None if the bound stays above it.

    It is also None unless the law is stationary, the drift symmetric, and the modes few and no
    Dirichlet values.
    ``tol`` holds in the plain L² norm, though the moments' error has the capacity as its weight.
    """
    is_stationary = scheme.end_time == math.inf
    if not is_stationary or scheme.drifts or not 0 < final_mode_count(expansions) <= _MOST_MODES:
        return None
    if any(drive.channels > 1 for drive in scheme.drives.values()):
        return None
    lanczos, bounds = _Lanczos(scheme, partition, expansions), list[float]()
    space, aims = lanczos.space, [_AIM * tol, _AIM**3 * tol]
    solution = after = lanczos.project()
    while True:
        # Once Lanczos steps alone are hopeless, the larger shifts get one attempt for each aim.
        if len(aims) < 2 or _is_hopeless(bounds, tol):
            if not aims:
                return None
            lanczos.sweep_until_settled(aims.pop(0) * lanczos.plain_share(solution))
            after = lanczos.project()
        solution, size = after, len(space)
        lanczos.add_images()
        if (after := lanczos.project()).dynamics.rates.min() <= 0:
            return None
        error, change = partition.comm.on_root(partial(lanczos.error_of, solution, after))
        bounds.append(error / np.trace(solution.sigma))
        if bounds[-1] <= tol and bounds[-1] <= tol * lanczos.plain_share(solution):
            break
        if len(space) == size:
            return None

    # The error is put in the directions in which the last step has changed the covariance.
    lost = after.W @ partition.comm.on_root(partial(error_columns, change, total=error))
    forcing = forcings(scheme, expansions, lanczos.by_source(lanczos.loads[:, :size] @ solution.W))
    lift, restrict = partition.maps(space.basis[:size], solution.W)
    return Moments(
        solution.sigma,
        lift,
        restrict,
        error=error,
        reduced=Reduced(solution.dynamics, forcing),
        lost=(partition.held(lost.T @ space.basis),),
    )
