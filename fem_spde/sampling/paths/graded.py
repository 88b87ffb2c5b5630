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
from ...model.covariance import Source, Timing
from ...moments.inputs import of_memory
from ...moments.low_rank.mean import means_at
from ...parallel.communicator import Communicator, blas_threads
from ...parallel.streams import probe_stream
from ...schemes.continuous.dynamics import ContinuousDynamics
from ...schemes.continuous.scheme import Continuous
from ...solvers.direct import DENSE_SIZE
from ...solvers.ksp import Scaled, Solver
from .memory import PathInputs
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


def _few_modes(loads: np.ndarray, channels: int) -> np.ndarray:
    """A source's columns of loads, with no more modes than its channels have rows together."""
    stacked = np.vstack(np.hsplit(loads, channels))
    return np.hstack(np.vsplit(np.linalg.qr(stacked.T, mode="r").T, channels))


class GradedPaths(Paths):
    """Paths whose law is right at the end, and at any other ``times`` that are given."""

    _stops_early: bool

    def _prepare(self, comm: Communicator, coarser: Self | None) -> None:
        self._scheme = scheme = cast(Continuous, self.level.scheme)
        operators, tol = self.operators, self._tol or _DEFAULT_TOL
        self._corrections = max(scheme.corrections, 1)
        # A stationary law starts so long before that e^−2λT is below the tolerance.
        is_stationary = operators.end_time == math.inf
        self._horizon = scheme.span * (1 - math.log(tol) / 5 if is_stationary else 1)
        self._lead = scheme.lead * (1 - math.log(tol) / 5)  # and so does a settled start
        self._fastest = max([scheme.fastest, *(each.source.rate for each in self.memory)])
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
            self.time_error, self._stops_early = coarser.time_error, coarser._stops_early
        else:
            fit = partial(self._fit, allowed / self.felt_share)
            self._longest, self._stops_early, error = comm.on_root(fit)
            self.time_error = self.felt_share * error
        self.lengths, self._ends = self._grid(
            self._longest,
            self._stops_early,
            self._times if np.any(self._times) or self._lead else None,
        )
        self.variances, self._drift_weights = self._weights(self.lengths)
        self._input_weights = self._weights_of(self.memory, self.lengths)

        self._solver_of = lru_cache(_KEPT_SOLVERS)(self._solver)
        self._dense = lru_cache(_KEPT_SOLVERS)(self._dense_step)
        self._is_dense = (
            operators.is_autonomous
            and self.level.size <= DENSE_SIZE
            and not (Timing.WHITE in self.draws or self.memory.count)
        )
        self._solves = 1 + self._corrections if self._drifts and not self._is_dense else 1
        self.solver = self._solver_of(self.lengths[0]).name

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
        elliptic = self._scheme.K + 2 / h * self.operators.M
        matrix = elliptic - self.operators.B() if self._is_implicit else None
        return Scaled(self._scheme.solver_for(elliptic, matrix), 2 / h)

    def _grid(
        self, longest: float, stops_early: bool, times: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps' lengths, and the number of steps up to each of some times, or to the end.

        Between two times come an odd step for any remainder, then equal steps of at most
        ``longest``, and then the ever shorter ones into which the last equal step is cut. A
        settled start comes after equal steps too. If the grid ``stops_early``, it lacks the
        shortest length, which leaves the fastest modes short of up to 1% of their variance.
        """
        end, parts = longest * math.ceil(self._horizon / longest - 1e-9), []
        lead, fastest = (
            longest * math.ceil(self._lead / longest),
            self._fastest / _RATIO**stops_early,
        )
        for start, stop in pairwise([0.0, *(lead + np.array([end] if times is None else times))]):
            h = longest  # an early time needs as many steps as the end does
            while stop > start and h > 1.000001 * min(stop - start, 2 * longest * stop / end):
                h /= _RATIO
            count = math.floor((stop - start) / h + 1e-9)
            odd = stop - start - count * h
            depth = math.ceil(math.log(max(h * fastest / 2, 1), _RATIO) - 1e-9)
            short = np.append(np.repeat(np.arange(1, depth + 1), _REPEATS), depth)
            steps = np.r_[
                [odd] * int(odd > 1e-9 * h), [h] * (count - 1), h / float(_RATIO) ** short
            ]
            parts.append(steps if count else [])
        return np.concatenate(parts), np.cumsum([len(part) for part in parts])

    def _integrals(self, part: Piecewise, edges: np.ndarray) -> np.ndarray:
        """The integrals of some data between consecutive ``edges``, with a row for each step."""
        if part.is_constant:
            return part.integrals(edges)
        last = self._times[-1] if self._times is not None else self._horizon
        return part.integrals(
            (edges + last if self._lead else edges - edges[0]).clip(max=self._horizon)
        )

    def _weights_of(
        self, inputs: PathInputs, lengths: np.ndarray
    ) -> list[dict[Source, np.ndarray]]:
        """For each step, the integrals of the weights of each input with a memory."""
        found = {x: self._integrals(y.weights, _edges(lengths)) for x, y in inputs.drives.items()}
        return [{source: rows[j] for source, rows in found.items()} for j in range(len(lengths))]

    def _remember(
        self, inputs: PathInputs, u: np.ndarray, j: int, increment: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return inputs.step(u, self.lengths[j], self._input_weights[j], increment)

    def _weights(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∫ g² and the weights of the explicit ∫ B, over each step."""
        weights, edges = self._scheme.data.weights, _edges(lengths)
        drifts = self._integrals(weights.drift, edges)[:, : len(self._drifts)]
        return self._integrals(weights.g2, edges)[:, 0].clip(min=0), drifts

    def _fit(self, allowed: float) -> tuple[float, bool, float]:
        """The cheapest grid whose relative error on a projection is ``allowed``.

        Returns its longest step, whether it stops early, and that error.
        """
        scheme, longest, random = self._scheme, self._longest, probe_stream(15)
        loads, remembered = (
            dict(self._loads),
            of_memory({x: f.loads for x, f in self._factors.items()}),
        )
        for timing, draw in self.draws.items():
            f = draw(random, _STAND_INS)[0]
            if timing is Timing.MEMORY:
                drawn = [each.source for each in self.memory if each.L is None]
                remembered |= zip(
                    drawn, np.split(f / math.sqrt(_STAND_INS), len(drawn)), strict=True
                )
            else:
                loads[timing] = np.hstack([loads.get(timing, f[:, :0]), f / math.sqrt(_STAND_INS)])
        loads = {timing: f for timing, f in loads.items() if f.any()}
        if not (every := [f for f in (*loads.values(), *remembered.values()) if f.any()]):
            return longest, False, 0.0
        with blas_threads(1):
            space = scheme.krylov_space(self.operators.rows, floor=1e-6)
            for _ in range(_SWEEPS):
                count = _LOADS * len(space.shifts)
                each = (
                    random.standard_normal((count, f.shape[1])) @ f.T / linalg.norm(f)
                    for f in every
                )
                space.sweep(np.sum(list(each), axis=0))
            W, projected = scheme.project(space.M, space.R, space.drifts)
            remembered = {
                source: _few_modes(W.T @ (space.basis @ f), scheme.drives[source].channels)
                for source, f in remembered.items()
            }
            rows = {source: f.T for source, f in remembered.items()}
            dynamics = cast(ContinuousDynamics, projected.driven_by(rows))
            memory = PathInputs(scheme.drives, remembered, len(W))
            Q = {timing: (seen := W.T @ (space.basis @ f)) @ seen.T for timing, f in loads.items()}
            exact = dynamics.covariance(Q, allowed / 10)[0]
            # An initial variance that has died away counts relative to what it was.
            size = max(np.trace(exact), 1e-12 * np.trace(Q.get(Timing.START, 0 * exact))) or 1.0

            def error_of(lengths: np.ndarray) -> float:
                with np.errstate(all="ignore"):
                    miss = self._covariance(dynamics, Q, memory, lengths) - exact
                if not np.isfinite(miss).all():
                    return 1.0
                return min(float(np.abs(np.linalg.eigvalsh(miss)).sum() / size), 1.0)

            # The shortest length is worth saving only where each step draws a whole field. Under
            # white noise, its modes have much of a correction's variance.
            is_white = any(noise.is_distribution for noise in self.level.inputs.values())
            while True:
                for stops_early in (True, False) if self.draws and not is_white else (False,):
                    if (error := error_of(self._grid(longest, stops_early)[0])) <= allowed:
                        return longest, stops_early, error
                if self._horizon >= _MOST * longest:
                    return longest, False, error
                longest /= 2

    def _covariance(
        self,
        dynamics: ContinuousDynamics,
        Q: dict[Timing, np.ndarray],
        memory: PathInputs,
        lengths: np.ndarray,
    ) -> np.ndarray:
        """The final covariance that a grid gives on a projection, whose inputs have covariances Q.

        A step maps x to S x + N ΔW, and its ``memory`` adds to ΔW.
        """
        eye = np.eye(len(dynamics.rates))
        sigma = Q.get(Timing.START, 0 * eye)
        noise, before = Q.get(Timing.WHITE, 0 * eye), None
        modes, size = np.eye(memory.count), len(eye)
        state = np.vstack([memory.first_loads(modes), modes])
        remembered = state @ state.T  # the covariance of x and the modes, under those alone
        steps = zip(
            lengths, *self._weights(lengths), self._weights_of(memory, lengths), strict=True
        )
        for h, variance, weights, thetas in steps:
            if h != before or not self.level.operators.is_autonomous:
                solve: Map = partial(np.multiply, 1 / (1 + h / 2 * dynamics.rates[:, None]))
                if self._is_implicit:
                    solve = np.linalg.inv(eye - h / 2 * dynamics.generator).dot
                drift = np.tensordot(weights, dynamics.drifts, 1).dot if len(weights) else None
                S = self._midpoint(eye, eye, solve, drift)
                N = self._midpoint(0 * eye, eye / 2, solve, drift)
                added, before = N @ noise @ N.T, h
            sigma = S @ sigma @ S.T + variance * added
            if memory.count:
                (kept, of_kept), (new, of_new) = (
                    memory.step(u, h, thetas, increment)
                    for u, increment in [(modes, 0 * modes), (0 * modes, math.sqrt(h) * modes)]
                )
                carry = np.block([[S, N @ of_kept], [np.zeros((memory.count, size)), kept]])
                shock = np.vstack([N @ of_new, new])
                remembered = carry @ remembered @ carry.T + shock @ shock.T
        with_mass = np.hstack([eye, memory.mass(modes)])  # the dynamics' coordinates have that
        return sigma + with_mass @ remembered @ with_mass.T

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
            S, N = self._dense(self.lengths[j])
            x = S @ x
            x += N @ increment
            return x
        forcing = increment if loads is None else np.matmul(loads, increment, out=np.empty_like(x))
        return self._sparse_step(x, self.lengths[j], self._drift_weights[j], forcing)

    def shared_with(self, coarse: Self) -> Iterable[SharedSpan]:
        # The edges are whole multiples of the shortest step.
        unit = min(self.lengths[-1], coarse.lengths[-1])
        own, theirs = (np.rint(_edges(each.lengths) / unit) for each in (self, coarse))
        both = np.union1d(own, theirs)
        variances = self._integrals(self._scheme.data.weights.g2, unit * both)[:, 0].clip(min=0)
        ends_fine, ends_coarse = (
            [
                is_edge if stop > edges[0] else None
                for stop, is_edge in zip(both[1:], np.isin(both[1:], edges), strict=True)
            ]
            for edges in (own, theirs)
        )
        return map(SharedSpan, variances, ends_fine, ends_coarse, unit * np.diff(both))

    def outputs(
        self, times: np.ndarray, comm: Communicator
    ) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        initial = self._from_loads(self.operators.initial_load()[:, None])[:, 0]
        later = times[times > 0]
        means: Iterable[np.ndarray] = (
            means_at(self._scheme, comm, self._tol or 0.0, later) if len(later) else []
        )
        steps = self._ends if self._lead else self._ends * (times > 0)
        return steps, [*[initial] * (len(times) - len(later)), *means]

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
