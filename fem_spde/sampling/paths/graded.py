"""Paths of a level without steps, by the implicit midpoint rule on a time grid of their own.

For M dx = (B − K) x dt + dW, a step of length h solves for its midpoint z:

    (M + hK / 2) z = M x_j + ΔW / 2 + (∫B dt) z / 2,        x_{j+1} = 2 z − x_j.

That rule keeps every mode's stationary variance for any step. But it hardly damps a mode whose
decay rate λ is far above 1 / h. So the last step is cut into ever shorter ones, each of which wipes
out the modes with λh ≈ 2. The equal steps before them are halved until they give the exact law of a
small projection to within the tolerance.

B is explicit, with one correction, or two in a fast flow. That takes at least ρT steps, for ρ =
|b|² / a. A steady flow that would take many is implicit instead. The waves that survive a time τ
then have frequencies up to √(ρ / τ), and the steps follow those.
"""

import math
from collections.abc import Iterable
from functools import lru_cache, partial
from itertools import pairwise
from typing import Self, cast

import numpy as np
from scipy import linalg

from ...linalg.partition import Map
from ...linalg.piecewise import Piecewise
from ...linalg.products import product
from ...model.covariance import Timing
from ...moments.low_rank.mean import means_at
from ...parallel.communicator import Communicator, blas_threads
from ...parallel.streams import probe_stream
from ...schemes.continuous.dynamics import ContinuousDynamics
from ...schemes.continuous.scheme import Continuous
from ...solvers.direct import DENSE_SIZE
from ...solvers.ksp import Solver
from .paths import Paths, SharedSpan

# With three steps of each length, a mode keeps at most 4e-8 of its old variance. They also add up
# to the step that they replace, so the grids of all levels nest.
_RATIO, _REPEATS = 4, 3
_FEWEST, _MOST = 4, 4096  # equal steps. Under diffusion alone, n of them err by 0.03 / n²
_DEFAULT_TOL = 1e-4  # which only a hundred million samples could see
_SWEEPS, _LOADS = 4, 3  # for each shift: a projection of about sixty dimensions
_STAND_INS = 4  # draws in place of a source's missing factor. The projection holds about as many
# Above this size, the slow modes that decide the equal steps are resolved. The next level's fit
# would find the same, for as many factorisations as its steps take.
_FITTED_UP_TO = 3000
_MOST_EXPLICIT = 16  # equal steps, beyond which a steady flow is implicit
_WAVE_STEP = 0.25  # radians of the fastest wave that survives from one time to the next
_KEPT_SOLVERS = 24  # more than any grid has lengths, unless it has uneven output times


def _edges(lengths: np.ndarray) -> np.ndarray:
    """The steps' times less the last one, which keeps the digits of the short steps."""
    return -np.append(np.cumsum(lengths[::-1])[::-1], 0.0)


class GradedPaths(Paths):
    """Paths whose law is right at the end, and at any other ``times`` that are given."""

    def _prepare(self, comm: Communicator, coarser: Self | None) -> None:
        self._scheme = scheme = cast(Continuous, self.level.scheme)
        operators, tol = self.operators, self._tol or _DEFAULT_TOL
        self._corrections = max(scheme.corrections, 1)
        # A stationary law starts so long before that e^−2λT is below the tolerance.
        is_stationary = operators.end_time == math.inf
        self._horizon = scheme.span * (1 - math.log(tol) / 5 if is_stationary else 1)
        self._is_implicit = (
            operators.is_autonomous and scheme.drift_rate * scheme.span > _MOST_EXPLICIT
        )
        self._drifts = [] if self._is_implicit else scheme.drifts  # the explicit ones

        self._longest: float = self._stable_step(
            scheme.span / _FEWEST if coarser is None else coarser._longest
        )
        # Levels are coupled closely only if they share their steps, so a later one asks less.
        allowed = tol / 2 if coarser is None else 2 * tol
        allowed /= 2 if self.level.inputs.error else 1  # noise on a grid takes its share
        if (
            coarser is not None
            and self._longest == coarser._longest
            and self.draws
            and coarser.level.size > _FITTED_UP_TO
        ):
            self.time_error = coarser.time_error
        else:
            self._longest, self.time_error = comm.on_root(partial(self._fit, allowed))
        self._lengths, self._ends = self._grid(
            self._longest, self._times if np.any(self._times) else None
        )
        self.variances, self._drift_weights = self._weights(self._lengths)

        self._solver_of = lru_cache(_KEPT_SOLVERS)(self._solver)
        self._dense = lru_cache(_KEPT_SOLVERS)(self._dense_step)
        self._is_dense = (
            operators.is_autonomous
            and self.level.size <= DENSE_SIZE
            and Timing.WHITE not in self.draws
        )
        self._solves = 1 + self._corrections if self._drifts and not self._is_dense else 1
        self.solver = self._solver_of(self._lengths[-1]).name

    def _stable_step(self, h: float) -> float:
        """The step h, halved until it follows the flow and any growth of the solution."""
        scheme, rate = self._scheme, self._scheme.drift_rate
        if self._is_implicit:
            intervals = np.diff([scheme.span] if self._times is None else self._times, prepend=0.0)
            shortest = intervals.min(where=intervals > 0, initial=scheme.span)
            rate = min(rate, math.sqrt(self.operators.transport_rate() / shortest) / _WAVE_STEP)
        while h * max(rate, 2 * scheme.growth) > 1:
            h /= 2
        return h

    def _solver(self, h: float) -> Solver:
        """The solver for the implicit part of a step of length h."""
        elliptic = self.operators.M + h / 2 * self._scheme.K
        matrix = elliptic - h / 2 * self.operators.B() if self._is_implicit else None
        return self._scheme.solver_for(elliptic, matrix)

    def _grid(
        self, longest: float, times: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps' lengths, and the number of steps up to each of some times, or to the end.

        Between two times come an odd step for any remainder, then equal steps of at most
        ``longest``, and then the ever shorter ones into which the last equal step is cut.
        """
        end, parts = longest * math.ceil(self._horizon / longest - 1e-9), []
        for start, stop in pairwise([0.0, *([end] if times is None else times)]):
            h = longest  # an early time needs as many steps as the end does
            while stop > start and h > 1.000001 * min(stop - start, 2 * longest * stop / end):
                h /= _RATIO
            count = math.floor((stop - start) / h + 1e-9)
            odd = stop - start - count * h
            depth = math.ceil(math.log(max(h * self._scheme.fastest / 2, 1), _RATIO) - 1e-9)
            short = np.append(np.repeat(np.arange(1, depth + 1), _REPEATS), depth)
            steps = np.r_[
                [odd] * int(odd > 1e-9 * h), [h] * (count - 1), h / float(_RATIO) ** short
            ]
            parts.append(steps if count else [])
        return np.concatenate(parts), np.cumsum([len(part) for part in parts])

    def _integrals(self, part: Piecewise, edges: np.ndarray) -> np.ndarray:
        """The integrals of some data between consecutive ``edges``, with a row for each step."""
        return part.integrals(
            edges if part.is_constant else (edges - edges[0]).clip(max=self._horizon)
        )

    def _weights(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∫ g² and the weights of the explicit ∫ B, over each step."""
        weights, edges = self._scheme.data.weights, _edges(lengths)
        drifts = self._integrals(weights.drift, edges)[:, : len(self._drifts)]
        return self._integrals(weights.g2, edges)[:, 0].clip(min=0), drifts

    def _fit(self, allowed: float) -> tuple[float, float]:
        """The longest step whose relative error on a projection is ``allowed``, and that error."""
        scheme, longest, random = self._scheme, self._longest, probe_stream(15)
        loads = dict(self._loads)
        for timing, draw in self.draws.items():
            f = draw(random, _STAND_INS)[0]
            loads[timing] = np.hstack([loads.get(timing, f[:, :0]), f / math.sqrt(_STAND_INS)])
        if not (loads := {timing: f for timing, f in loads.items() if f.any()}):
            return longest, 0.0
        with blas_threads(1):
            space = scheme.krylov_space(self.operators.rows, floor=1e-6)
            for _ in range(_SWEEPS):
                count = _LOADS * len(space.shifts)
                drawn = [
                    random.standard_normal((count, f.shape[1])) @ f.T / linalg.norm(f)
                    for f in loads.values()
                ]
                space.sweep(np.sum(drawn, axis=0))
            W, projected = scheme.project(space.M, space.R, space.drifts)
            dynamics = cast(ContinuousDynamics, projected)
            Q = {timing: (seen := W.T @ (space.basis @ f)) @ seen.T for timing, f in loads.items()}
            exact = dynamics.covariance(Q, allowed / 10)[0]
            # An initial variance that has died away counts relative to what it was.
            size = max(np.trace(exact), 1e-12 * np.trace(Q.get(Timing.START, 0 * exact))) or 1.0
            while True:
                with np.errstate(all="ignore"):
                    miss = np.nan_to_num(self._covariance(dynamics, Q, longest) - exact, nan=np.inf)
                error = (
                    np.abs(np.linalg.eigvalsh(miss)).sum() / size
                    if np.isfinite(miss).all()
                    else 1.0
                )
                if error <= allowed or self._horizon >= _MOST * longest:
                    return longest, min(float(error), 1.0)
                longest /= 2

    def _covariance(
        self, dynamics: ContinuousDynamics, Q: dict[Timing, np.ndarray], longest: float
    ) -> np.ndarray:
        """The final covariance that a grid gives on a projection, whose inputs have covariances Q.

        A step maps x to S x + N ΔW.
        """
        lengths, eye = self._grid(longest)[0], np.eye(len(dynamics.rates))
        sigma = Q.get(Timing.START, 0 * eye)
        noise, before = Q.get(Timing.WHITE, 0 * eye), None
        for h, variance, weights in zip(lengths, *self._weights(lengths), strict=True):
            if h != before or not self.level.operators.is_autonomous:
                solve: Map = partial(np.multiply, 1 / (1 + h / 2 * dynamics.rates[:, None]))
                if self._is_implicit:
                    solve = np.linalg.inv(eye - h / 2 * dynamics.generator).dot
                drift = np.tensordot(weights, dynamics.drifts, 1).dot if len(weights) else None
                S = self._midpoint(eye, eye, solve, drift)
                N = self._midpoint(0 * eye, eye / 2, solve, drift)
                added, before = N @ noise @ N.T, h
            sigma = S @ sigma @ S.T + variance * added
        return sigma

    def _sparse_step(
        self, x: np.ndarray, h: float, weights: Iterable[float], loads: np.ndarray
    ) -> np.ndarray:
        """A step of length h from x under some loads ΔW. ``weights`` combine the drifts to ∫B."""
        terms = [B * w for w, B in zip(weights, self._drifts, strict=True)]
        rhs = product(self.level.operators.M, x)
        rhs += loads / 2
        drift = partial(product, sum(terms[1:], terms[0])) if terms else None
        return self._midpoint(x, rhs, self._solver_of(h), drift)

    def _dense_step(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrices S and N for which a step of length h is S x + N × increment."""
        eye, weights = np.eye(len(self._noise)), [h] * len(self._drifts)
        S = self._sparse_step(eye, h, weights, 0 * eye)
        return S, self._sparse_step(0 * self._noise, h, weights, self._noise)

    def advance(
        self, x: np.ndarray, j: int, loads: np.ndarray | None, increment: np.ndarray
    ) -> np.ndarray:
        if self._is_dense and loads is self._noise:
            S, N = self._dense(self._lengths[j])
            x = S @ x
            x += N @ increment
            return x
        forcing = increment if loads is None else np.matmul(loads, increment, out=np.empty_like(x))
        return self._sparse_step(x, self._lengths[j], self._drift_weights[j], forcing)

    def shared_with(self, coarse: Self) -> Iterable[SharedSpan]:
        # The edges are whole multiples of the shortest step.
        unit = min(self._lengths[-1], coarse._lengths[-1])
        own, theirs = (np.rint(_edges(each._lengths) / unit) for each in (self, coarse))
        both = np.union1d(own, theirs)
        variances = self._integrals(self._scheme.data.weights.g2, unit * both)[:, 0].clip(min=0)
        ends_fine, ends_coarse = (
            [
                is_edge if stop > edges[0] else None
                for stop, is_edge in zip(both[1:], np.isin(both[1:], edges), strict=True)
            ]
            for edges in (own, theirs)
        )
        return map(SharedSpan, variances, ends_fine, ends_coarse)

    def outputs(
        self, times: np.ndarray, comm: Communicator
    ) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        initial = self._from_loads(self.operators.initial_load()[:, None])[:, 0]
        later = times[times > 0]
        means: Iterable[np.ndarray] = (
            means_at(self._scheme, comm, self._tol or 0.0, later) if len(later) else []
        )
        return self._ends * (times > 0), [*[initial] * (len(times) - len(later)), *means]

    def _midpoint(
        self, x: np.ndarray, rhs: np.ndarray, solve: Map, drift: Map | None
    ) -> np.ndarray:
        """The step whose midpoint z has (M + hK / 2) z = rhs + ∫B z / 2, for rhs = M x + ΔW / 2."""
        if drift is None:
            return 2 * solve(rhs) - x
        z = x
        for _ in range(1 + self._corrections):
            z = solve(rhs + drift(z) / 2)
        return 2 * z - x
