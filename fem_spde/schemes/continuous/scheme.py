"""No steps: the semi-discrete equation itself, exactly or to a tolerance.

A symmetric drift that does not change joins A in K. Any other stays apart as B(t).
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ...assembly.operators import Operators
from ...linalg.krylov import KrylovSpace, Shifts
from ...linalg.marching import MarchedSpace
from ...linalg.partition import Map, Partition
from ...linalg.piecewise import Piecewise, merged_breaks
from ...parallel.communicator import Communicator
from ...solvers.choice import Solvers
from ...solvers.ksp import Scaled, Solver
from ..scheme import Dynamics, MissedData, Scheme, eigenbasis, spanning_times
from ..surrogate import Surrogate
from .data import TimeData
from .dynamics import ContinuousDynamics
from .flow_surrogate import FlowSurrogate
from .stationary import least_shift, memory_time
from .surrogate import RATIO, ContinuousSurrogate

# For P1 elements the fastest rate is up to four times the largest A_ii / M_ii, which smooth loads
# hardly excite. It is the end of the shifts and of the surrogate's steps.
_FASTEST = 4.0
_MEMORIES = 3.0  # a stationary variance is built up to 99.8% in so many times the slowest decay
_CROSSING = 1.25  # the fastest wave's frequency is up to twice this times the crossing rate
_MARCHED_LOADS, _MARCHED_STEPS = 16, 1e4  # beyond these, the snapshots cost more than they save
_CHECKED_CELLS = 8  # of the data, in which a mean's residual is taken
_CHECKED_TIMES, _DRIFT_CELLS = 64, 1025  # the drift's extremes are taken at these, and in those


class Continuous(Scheme):
    """``K`` is symmetric, and ``fastest`` bounds its rates."""

    def __init__(self, operators: Operators, steps: None, solver_for: Solvers) -> None:
        super().__init__(operators, steps, solver_for)
        self._has_drift = not (operators.is_symmetric and operators.is_autonomous)
        self.K = operators.A if self._has_drift else operators.A - operators.B()
        self._solvers: dict[tuple[float, float | None], Solver] = {}
        M, self.span = operators.M, operators.end_time
        typical = np.abs(operators.diagonal(self.K) / operators.diagonal(M)).max(initial=0.0)
        if self.span == math.inf:
            self.span, self._least_shift = 1.0, least_shift(operators, typical)
            if operators.size:
                solve = self.shifted_solver(self._least_shift, 0.0)
                self.span = _MEMORIES * memory_time(operators, solve, typical)
        self.fastest = max(_FASTEST * typical, 4 / self.span)
        self.last_time = self.span * (1 - 1e-9)
        self.data = TimeData(operators, self.span, self._has_drift)
        self.drifts = self.data.drifts
        cells = self.data.weights.drift.breaks
        self._times = np.zeros(1)
        if not operators.is_autonomous:
            even = (np.arange(_CHECKED_TIMES) + 0.5) * self.span / _CHECKED_TIMES
            middles = (cells[1:] + cells[:-1])[:: len(cells) // _DRIFT_CELLS + 1] / 2
            self._times = np.union1d(even, middles)
        least, greatest = np.transpose([operators.reaction_range(t) for t in self._times.tolist()])
        self.growth = max(greatest.max(), 0.0)
        #: The rate that an explicit step of B has to follow.
        self.drift_rate = 0.0
        #: How often such a step corrects B's midpoint. Twice makes it stable without diffusion.
        self.corrections = 0
        if self._has_drift:
            transport = max(map(operators.transport_rate, self._times.tolist()))
            if 3 * (crossing := _CROSSING * operators.crossing_rate) < transport:
                transport, self.corrections = crossing, 2
            self.drift_rate = max(transport, -least.min(), greatest.max())
        # This balances the eigenvalues' rounding between the slowest mode and the fastest.
        self._tau = math.sqrt(self.span / self.fastest)
        self._lift = self.growth * (not self._has_drift)
        self.R = M + self._tau * (self.K + self._lift * M)
        self.may_grow = bool(self.growth * self.span > 4)

    def _key(self, shift: float, t: float | None = None) -> tuple[float, float | None]:
        return float(f"{shift:.12g}"), t if self._has_drift else None

    def _elliptic(self, shift: float) -> sp.csr_array:
        return self.K + shift * self.operators.M

    def shifted_solver(self, shift: float, t: float | None = None) -> Solver:
        """The solver of K + shift M, less B(t) if a time is given."""
        if (key := self._key(shift, t)) not in self._solvers:
            elliptic = self._elliptic(shift)
            if key[1] is None:
                self._solvers[key] = self.solver_for(elliptic)
            else:
                self._solvers[key] = self.solver_for(elliptic, elliptic - self.operators.B(key[1]))
        return self._solvers[key]

    def _either_way(self, shift: float, transposed: bool) -> Solver:
        """The solver of A − B + shift M for a steady drift, or that of the transposed matrix."""
        solve = self.shifted_solver(shift, 0.0)
        if transposed and (key := self._key(-shift)) not in self._solvers:
            elliptic = self._elliptic(shift)
            matrix = (elliptic - self.operators.B()).T.tocsr()
            self._solvers[key] = solve.transposed() or self.solver_for(elliptic, matrix)
        return self._solvers[key] if transposed else solve

    @property
    def stationary_solver(self) -> tuple[float, Solver] | None:
        if self._has_drift or self.operators.end_time < math.inf:
            return None
        return self.least_shifted()

    def least_shifted(self) -> tuple[float, Solver]:
        """For a stationary law: a small s that makes A − B + s M regular, and its solver."""
        return self._least_shift, self.shifted_solver(self._least_shift, 0.0)

    def until(self, time: float) -> Self:
        if time == self.end_time or self.end_time == math.inf:
            return self
        other = copy(self)
        other.span = other.end_time = time
        other.release()
        return other

    def missed(self, times: np.ndarray | None = None) -> MissedData:
        return self.data.missed(np.array([self.span]) if times is None else times[times > 0])

    def check(self, extremes: Callable[[np.ndarray], tuple[float, float, float]]) -> float:
        return extremes(self._times)[2]

    def _dynamics(self, rates: np.ndarray, drifts: list[np.ndarray]) -> ContinuousDynamics:
        operators, shape = self.operators, (len(drifts), len(rates), len(rates))
        longest = min(self.span / 2, 2 / (self.drift_rate or 1 / self.span))
        spreads = self.may_grow and operators.reaction is None
        timing = self.data.weights, self.end_time, self.span, longest
        return ContinuousDynamics(rates, np.reshape(drifts, shape), *timing, spreads)

    def project(self, M: np.ndarray, R: np.ndarray, drifts: Any) -> tuple[np.ndarray, Dynamics]:
        inverse, W = eigenbasis(M, R)
        rates = (1 / inverse - 1) / self._tau - self._lift
        return W, self._dynamics(rates, [W.T @ (B @ W) for B in drifts])

    def project_locally(self) -> tuple[np.ndarray, Dynamics] | None:
        """In the Cholesky basis of M. That has no diagonal part, so B and g must be steady."""
        operators, weights = self.operators, self.data.weights
        if not (weights.drift.is_constant and weights.g2.is_constant):
            return None
        L = linalg.cholesky(operators.M.toarray(), lower=True)
        W = linalg.solve_triangular(L, np.eye(len(L)), lower=True).T
        dynamics = self._dynamics(np.zeros(len(W)), [W.T @ ((operators.B() - operators.A) @ W)])
        weights = replace(weights, drift=Piecewise.constant([1.0], self.span))
        return W, replace(dynamics, weights=weights, spreads_growth=False)

    @property
    def _rates(self) -> list[float]:
        """The inverse lengths of the surrogate's steps."""
        count = max(3, math.ceil(math.log(2 * self.span * self.fastest / _FASTEST, RATIO) - 1e-9))
        return (RATIO ** np.arange(count) / (2 * self.span)).tolist()

    def share_factorisations(self, comm: Communicator) -> None:
        if not self._has_drift and self.end_time < math.inf:  # a stationary law may need only one
            shifts = [s + self.growth for s in self._rates]
            matrices = {self._key(s): partial(self._elliptic, s) for s in shifts}
            self.solver_for.share(self._solvers, matrices, comm)

    def krylov_space(self, partition: Partition, floor: float, sources: int = 0) -> KrylovSpace:
        """Its shifts are the rates of the surrogate's steps, so they share solvers."""
        shifts: Shifts = []
        for s in self._rates:
            # A mode of the rate s remembers the drift of about 1 / s before the end.
            t = 0.0 if self.operators.is_autonomous else self.span - min(1 / s, self.span * 0.75)
            shifts.append((s, self.shifted_solver(s + self.growth, t)))
        M, changes = self.operators.M, not self.operators.is_autonomous
        arguments = [M, self.R, *self.drifts], M, shifts, partition, floor, changes
        s = self.operators.crossing_rate / 2  # a step then carries the flow across two cells
        is_simple = 0 < sources <= _MARCHED_LOADS and not (changes or self.may_grow)
        if not (self.corrections and is_simple and s * self.span < _MARCHED_STEPS):
            return KrylovSpace(*arguments)
        solve = self.shifted_solver(s + self.growth, 0.0)
        return MarchedSpace(*arguments, shift=s, solve=solve, steps=s * self.span + 32)

    def release(self) -> None:
        self._solvers = {}

    def surrogate(self, partition: Partition, needed: float | None = None) -> Surrogate:
        operators, rates = self.operators, (1 / self.span, self.fastest / _FASTEST / RATIO)
        for_growth = 4 * self.growth * self.span  # steps with c h ≤ 1/4
        if self._has_drift and operators.is_autonomous:
            return FlowSurrogate(
                operators.M, self.K - operators.B(), self._either_way, self.data.weights.g2,
                partition, rates, needed or for_growth,
                waves=(operators.transport_rate(), operators.crossing_rate),
            )  # fmt: skip
        # An explicit step h takes h |b|² / 2 from the diffusion, which is then at most half.
        needed = needed or max(self.span * self.drift_rate, for_growth)
        if not operators.is_autonomous:  # a cell holds up to half a period
            needed = max(needed, 4 * (len(self.data.weights.drift.breaks) - 1))
        return ContinuousSurrogate(
            self.operators.M,
            self.data,
            self.shifted_solver,
            partition,
            rates,
            needed,
            self.corrections,
        )

    def mean_loads(self) -> np.ndarray:
        return self.data.loads

    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """Any scheme's times, and the middles of some of the data's cells, which may be short."""
        if self.end_time == math.inf:
            return wanted
        cells = self.data.weights.edges(0, wanted[-1], self.data.weights.load)
        middles = (cells[1:] + cells[:-1])[:: len(cells) // _CHECKED_CELLS + 1] / 2
        return merged_breaks(spanning_times(wanted), middles)

    def mean_residuals(
        self, partition: Partition, loads: np.ndarray, times: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, when = self.data.weights, times.clip(max=self.span)
        sources, masses = np.split(loads[1:], [len(weights.load)])
        residuals = weights.load.just_before(when) @ sources - partition.operator(self.K)(means)
        if len(masses):
            residuals -= weights.wall.derivative().just_before(when) @ masses
        for theta, B in zip(weights.drift.just_before(when).T, self.drifts, strict=True):
            residuals += theta[:, None] * partition.operator(B)(means)
        return times, residuals

    def recent_g(self, rate: float) -> float:
        start = self.span * (1 - float(np.clip(1 / (rate * self.span), 1e-9, 1)))
        total = self.data.weights.g2.integrals(np.array([start, self.span])).item()
        return math.sqrt(max(total, 0.0) / (self.span - start))

    @property
    def largest_g(self) -> float:
        return math.sqrt(np.abs(self.data.weights.g2.coefficients).sum(axis=1).max())

    def damping(self) -> Map:
        shift = 1 / (2 * self.span) + self.growth
        solve = (self.stationary_solver or (shift, self.shifted_solver(shift)))[1]
        return Scaled(solve, 1 / (2 * self.span))

    def for_smoothing(self, is_timed: bool) -> list[tuple[float, float, float]]:
        if not is_timed:
            return [(self.span / 2, self.span, 0.0)]
        ages = self.span * np.array([0, 1 / 256, 1 / 16, 1])
        looks = [(self.span - (a + b) / 2, b - a, a) for a, b in pairwise(ages.tolist())]
        load = self.data.weights.load
        if len(cells := load.breaks) > 2:  # those may all miss a pulse
            k = (np.linalg.norm(load.coefficients[:, 0], axis=1) * np.diff(cells)).argmax()
            looks.append(
                (cells[k : k + 2].mean(), cells[k + 1] - cells[k], self.span - cells[k + 1])
            )
        return looks
