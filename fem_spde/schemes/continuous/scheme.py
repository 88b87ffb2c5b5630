"""The scheme of a level without steps, which follows the semi-discrete equation itself.

    M dx = (−K x + B(t) x + load(t)) dt + g(t) dW

A symmetric drift that does not change is merged into K = A − B. Every other drift stays apart as
B(t), with K = A. The moments are exact, or are integrated to a tolerance if the drift changes.

This class does not compute moments itself. It gives the methods in ``moments/`` three tools, whose
contracts are documented in the base class ``Scheme``:

1. ``krylov_space``, a small subspace that holds the solution. It is spanned by the responses
   (K + sM)⁻¹ to the loads, for a few shifts s between the slowest decay rate and the fastest.
2. ``project``, the equation in the eigenvectors of that subspace, or of the whole space. There the
   mean and the covariance have a closed form (dynamics.py).
3. ``surrogate``, a few long implicit time steps of the lengths 1 / s, with the same factorisations.
   They roughly show what becomes of a load by the end time, and serve only to estimate what a
   subspace misses. These are the only "steps" that this file speaks of.

A flow has two rates. The transport rate |b|² / (a m) limits an explicit step of B that relies on
diffusion for its stability. The crossing rate Σ |b·∇Φ| / m is twice the number of cells that the
flow crosses in unit time.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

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
from ..scheme import (
    HARMLESS_GROWTH,
    DriftExtremes,
    Dynamics,
    MissedData,
    Scheme,
    eigenbasis,
    spanning_times,
)
from ..surrogate import RATIO, Surrogate
from .data import TimeData
from .driven import DrivenDynamics
from .dynamics import ContinuousDynamics
from .flow_surrogate import FlowSurrogate
from .stationary import least_shift, memory_time, settled_mean
from .surrogate import ContinuousSurrogate, Rates, StepInputs

# For both degrees the fastest rate is up to four times the largest A_ii / M_ii, which smooth loads
# hardly excite. It is the end of the shifts and of the surrogate's steps.
_FASTEST = 4.0
_MEMORIES = 3.0  # a stationary variance is built up to 99.8% in so many times the slowest decay
_CROSSING = 1.25  # the fastest wave's frequency is up to twice this times the crossing rate
# With more loads or more steps than these, marching a Krylov space costs more than it saves.
_MARCHED_LOADS, _MARCHED_STEPS = 16, 1e4
_EXTRA_STEPS = 32  # of a march beyond the end time, since its weights in time fade only gradually
# From so many unknowns in 1D, 2D and 3D, a factorisation costs more than the sweeps that it saves.
_ONE_SHIFT_FROM = math.inf, 10_000, 1000
_ONE_SHIFT = 8  # over T. A path's usual step of T / 4 has the same matrix
_CHECKED_CELLS = 8  # a mean's residual is taken in up to so many of the data's cells of time
# A drift that changes is sampled at so many even times, and in up to so many of its cells of time.
_CHECKED_TIMES, _DRIFT_CELLS = 64, 1025


def _middles(edges: np.ndarray, most: int) -> np.ndarray:
    """The middles of up to ``most`` of the cells between some edges, taken at equal strides."""
    return (edges[1:] + edges[:-1])[:: len(edges) // most + 1] / 2


class Continuous(Scheme):
    """The semi-discrete equation of one level.

    Attributes:
        K: The symmetric stiffness matrix.
        R: M + τ K for a short time τ. It has the eigenvectors of K, but is positive definite.
        span: The end time, or for a stationary law about the time that it remembers.
        growth: The greatest c / m, or zero. Shifts are raised by it to keep K + sM regular.
        data: The drift, the loads and g², separated into fixed vectors and weights in time.
        fastest: An upper bound on the decay rates of K.
        drift_rate: The rate that a surrogate's explicit step of B has to follow.
        corrections: How often such a step corrects its midpoint. Two corrections make it stable
            without diffusion.
    """

    def __init__(self, operators: Operators, steps: None, solver_for: Solvers) -> None:
        super().__init__(operators, steps, solver_for)
        self._has_drift = not (operators.is_symmetric and operators.is_autonomous)
        self.K = operators.A if self._has_drift else operators.A - operators.B()
        M, self.span = operators.M, operators.end_time
        diagonal_rate = np.abs(operators.diagonal(self.K) / operators.diagonal(M)).max(initial=0.0)
        if self.span == math.inf or operators.starts_settled:
            memory, self._least_shift = 1.0, least_shift(operators, diagonal_rate)
            if operators.size:
                solve = self.shifted_solver(self._least_shift, t=0.0)
                memory = _MEMORIES * memory_time(operators, solve, diagonal_rate)
            if operators.starts_settled and operators.size:
                operators.start_from(settled_mean(operators, self._least_shift, solve))
            self.span, self.lead = (
                (self.span, memory) if operators.starts_settled else (memory, 0.0)
            )
        self.fastest = max(_FASTEST * diagonal_rate, 4 / self.span)
        self.last_time = self.span * (1 - 1e-9)
        self.data = TimeData(operators, self.span, self._has_drift)
        self.drifts, self._times = self.data.drifts, self._drift_times()
        self.growth, self.drift_rate, self.corrections = self._measure_drift()
        self.may_grow = bool(self.growth * self.span > HARMLESS_GROWTH)
        # In R, the time τ balances the eigenvalues' rounding between the slowest mode and the
        # fastest. The lift keeps R positive definite if K includes growth.
        self._tau = math.sqrt(self._horizon / self.fastest)
        self._lift = 0.0 if self._has_drift else self.growth
        self.R = M + self._tau * (self.K + self._lift * M)

    @property
    def _horizon(self) -> float:
        """The whole time over which the covariance builds up."""
        return self.span + self.lead

    def _drift_times(self) -> np.ndarray:
        """The times at which the extremes of the drift are taken."""
        if self.operators.is_autonomous:
            return np.zeros(1)
        even = (np.arange(_CHECKED_TIMES) + 0.5) * self.span / _CHECKED_TIMES
        return np.union1d(even, _middles(self.data.weights.drift.breaks, _DRIFT_CELLS))

    def _measure_drift(self) -> tuple[float, float, int]:
        """The attributes ``growth``, ``drift_rate`` and ``corrections``."""
        operators, times = self.operators, self._times.tolist()
        least, greatest = np.transpose([operators.reaction_range(t) for t in times])
        growth, corrections = max(greatest.max(), 0.0), 0
        if not self._has_drift:
            return growth, 0.0, corrections
        transport = max(map(operators.transport_rate, times))
        # A step with two corrections takes three solves, but need only follow the fastest wave.
        if 3 * (crossing := _CROSSING * operators.crossing_rate) < transport:
            transport, corrections = crossing, 2
        return growth, max(transport, -least.min(), greatest.max()), corrections

    def _key(self, shift: float, t: float | None = None) -> tuple[float, float | None]:
        """The key of a solver, which shifts that differ only by rounding have in common."""
        return float(f"{shift:.12g}"), t if self._has_drift else None

    def _elliptic(self, shift: float) -> sp.csr_array:
        return self.K + shift * self.operators.M

    def shifted_solver(self, shift: float, t: float | None = None) -> Solver:
        """The solver of K + shift M, or of K − B(t) + shift M if a time is given."""
        if (key := self._key(shift, t)) not in self._solvers:
            elliptic = self._elliptic(shift)
            matrix = elliptic - self.operators.B(t) if self._has_drift and t is not None else None
            self._solvers[key] = self.solver_for(elliptic, matrix)
        return self._solvers[key]

    def _flow_solver(self, shift: float, transposed: bool) -> Solver:
        """The solver of A − B + shift M for a steady drift, or that of the transposed matrix."""
        solve = self.shifted_solver(shift, 0.0)
        # Shifts are positive, so a negative one is free as the key of the transposed solver.
        if transposed and (key := self._key(-shift)) not in self._solvers:
            elliptic = self._elliptic(shift)
            matrix = (elliptic - self.operators.B()).T.tocsr()
            self._solvers[key] = solve.transposed() or self.solver_for(elliptic, matrix)
        return self._solvers[key] if transposed else solve

    @property
    def stationary_solver(self) -> tuple[float, Solver] | None:
        if self.operators.end_time < math.inf:
            return None
        return self._least_shift, self.shifted_solver(self._least_shift, t=0.0)

    def until(self, time: float) -> Self:
        if time == self.end_time or self.end_time == math.inf:
            return self
        other = copy(self)
        other.span = other.end_time = time
        other.release()
        return other

    def missed(self, times: np.ndarray | None = None) -> MissedData:
        return self.data.missed(np.array([self.span]) if times is None else times[times > 0])

    def check(self, extremes: DriftExtremes) -> float:
        _, _, peclet = extremes(self._times)  # no step has to be checked for stability
        return peclet

    def _dynamics(self, rates: np.ndarray, drifts: list[np.ndarray]) -> ContinuousDynamics:
        """The scheme in coordinates where K is diag(rates), with the drifts in those."""
        kind: Callable[..., ContinuousDynamics] = ContinuousDynamics
        if self.drives or self.lead:
            kind = partial(DrivenDynamics, drives=self.drives, lead=self.lead)
        return kind(
            rates=rates,
            drifts=np.reshape(drifts, (len(drifts), len(rates), len(rates))),
            weights=self.data.weights,
            end_time=self.end_time,
            span=self.span,
            longest_step=min(self.span / 2, 2 / (self.drift_rate or 1 / self.span)),
            is_stiff=self.operators.has_changing_walls,
            # Growth that is faster in some places lifts the rounding there above the solution.
            amplifies_rounding=self.may_grow and self.operators.reaction is None,
        )

    def project(
        self, M: np.ndarray, R: np.ndarray, drifts: Sequence[np.ndarray | sp.csr_array]
    ) -> tuple[np.ndarray, Dynamics]:
        inverse, W = eigenbasis(M, R)
        rates = (1 / inverse - 1) / self._tau - self._lift
        return W, self._dynamics(rates, [W.T @ (B @ W) for B in drifts])

    def project_locally(self) -> tuple[np.ndarray, Dynamics] | None:
        """The scheme in the Cholesky basis of M. K is full there, so B and g must be steady."""
        operators, weights = self.operators, self.data.weights
        if not (weights.drift.is_constant and weights.g2.is_constant):
            return None
        L = linalg.cholesky(operators.M.toarray(), lower=True)
        W = linalg.solve_triangular(L, np.eye(len(L)), lower=True).T
        dynamics = self._dynamics(np.zeros(len(W)), [W.T @ ((operators.B() - operators.A) @ W)])
        weights = replace(weights, drift=Piecewise.constant([1.0], self.span))
        return W, replace(dynamics, weights=weights, amplifies_rounding=False)

    @property
    def _rates(self) -> list[float]:
        """The inverse lengths of the surrogate's steps."""
        span = 2 * self._horizon
        count = max(3, math.ceil(math.log(span * self.fastest / _FASTEST, RATIO) - 1e-9))
        return (RATIO ** np.arange(count) / span).tolist()

    def share_factorisations(self, comm: Communicator) -> None:
        if not self._has_drift and self.end_time < math.inf:  # a stationary law may need only one
            shifts = [s + self.growth for s in self._rates]
            matrices = {self._key(s): partial(self._elliptic, s) for s in shifts}
            self.solver_for.share(self._solvers, matrices, comm)

    def krylov_space(self, partition: Partition, floor: float, sources: int = 0) -> KrylovSpace:
        """An empty space whose shifts are the rates of the surrogate's steps, to share solvers.

        Under a strong steady flow with few loads, the space also marches them through time.
        """
        shifts: Shifts = []
        for s in self._rates:
            # A mode of the rate s remembers the drift of about 1 / s before the end. The slowest
            # ones take it a quarter into the time, since the drift at the start may be untypical.
            t = 0.0 if self.operators.is_autonomous else self.span - min(1 / s, self.span * 0.75)
            shifts.append((s, self.shifted_solver(s + self.growth, t)))
        if (
            self.operators.has_changing_walls
        ):  # the surrogate's steps have a layer of their own there
            shifts += [(s, self.shifted_solver(s + self.growth)) for s in self._rates]
        M, changes = self.operators.M, not self.operators.is_autonomous
        matrices = [M, self.R, *self.drifts]
        s = self.operators.wave_rate / 2  # a step then carries the flow across two cells
        can_march = 0 < sources <= _MARCHED_LOADS and not (changes or self.may_grow)
        if not (self.corrections and can_march and s * self._horizon < _MARCHED_STEPS):
            return KrylovSpace(matrices, M, shifts, partition, floor, changes)
        solve = self.shifted_solver(s + self.growth, t=0.0)
        steps = s * self._horizon + _EXTRA_STEPS
        return MarchedSpace(
            matrices, M, shifts, partition, floor, shift=s, solve=solve, steps=steps
        )

    def space_for_mean(self, partition: Partition, floor: float, sources: int) -> KrylovSpace:
        """Under steady data one shift serves, since no fast mode is left at the end time."""
        operators = self.operators
        is_settling = operators.is_steady and not (self._has_drift or self.may_grow)
        if not is_settling or operators.size < _ONE_SHIFT_FROM[operators.space.mesh.dim - 1]:
            return self.krylov_space(partition, floor, sources)
        s = _ONE_SHIFT / self.span
        shifts: Shifts = [(s, self.shifted_solver(s + self.growth))]
        return KrylovSpace([operators.M, self.R], operators.M, shifts, partition, floor)

    def surrogate(self, partition: Partition, resolution: float | None = None) -> Surrogate:
        operators, span = self.operators, self._horizon
        rates = Rates(1 / span, self.fastest / _FASTEST / RATIO)
        inputs = StepInputs(self.data.weights.g2, self.drives, self.lead)
        for_growth = 4 * self.growth * span  # steps with c h ≤ 1/4
        if self._has_drift and operators.is_autonomous:
            return FlowSurrogate(
                M=operators.M,
                K=self.K - operators.B(),
                solver=self._flow_solver,
                inputs=inputs,
                partition=partition,
                rates=rates,
                resolution=resolution or for_growth,
                transport=operators.transport_rate(),
                fastest_wave=operators.wave_rate,
            )
        # An explicit step h takes h |b|² / 2 from the diffusion, which is then at most half.
        resolution = resolution or max(span * self.drift_rate, for_growth)
        if not operators.is_autonomous:  # a cell holds up to half a period
            resolution = max(resolution, 4 * (len(self.data.weights.drift.breaks) - 1))
        return ContinuousSurrogate(
            M=operators.M,
            data=self.data,
            inputs=inputs,
            elliptic=self.shifted_solver,
            partition=partition,
            rates=rates,
            resolution=resolution,
            corrections=self.corrections,
        )

    def mean_loads(self) -> np.ndarray:
        return self.data.loads

    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """The ``spanning_times`` and the middles of some cells of the data, which may be short."""
        if self.end_time == math.inf:
            return wanted
        edges = self.data.weights.edges(0, wanted[-1], self.data.weights.load)
        return merged_breaks(spanning_times(wanted), _middles(edges, _CHECKED_CELLS))

    def mean_residuals(
        self, partition: Partition, loads: np.ndarray, times: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, when = self.data.weights, times.clip(max=self.span)
        # After the initial value's row come those of the loads, and of M times the walls' values.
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
        """The solver of M + 2T K, which weighs a load by about its effect at the end time."""
        shift = 1 / (2 * self._horizon)
        # A stationary law without a drift has a solver that is close enough.
        at_hand = None if self._has_drift else self.stationary_solver
        return Scaled(at_hand[1] if at_hand else self.shifted_solver(shift + self.growth), shift)

    def busiest_times(self) -> np.ndarray:
        """The start and the middle of the cell of time that has the most load."""
        load = self.data.weights.load
        k = (np.linalg.norm(load.coefficients[:, 0], axis=1) * np.diff(load.breaks)).argmax()
        return np.array([load.breaks[k], load.breaks[k : k + 2].mean()])
