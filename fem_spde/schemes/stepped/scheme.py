"""Schemes of equal steps. On the unknowns, a step is

R x_{j+1} = F_j x_j + load_j + g_j ΔW_j.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ...assembly.operators import Operators
from ...errors import InputError
from ...linalg.krylov import KrylovSpace, Shifts
from ...linalg.partition import Map, Partition
from ...parallel.communicator import Communicator
from ...parallel.progress import track
from ...resources import require_memory
from ...solvers.choice import Solvers
from ...solvers.ksp import Scaled, Solver
from ..scheme import Dynamics, Scheme, eigenbasis, spanning_times
from ..surrogate import Surrogate
from .dynamics import SteppedDynamics
from .surrogate import SteppedSurrogate, graded_lengths, steps_needed

_CACHED_NONZEROS = 2e7  # 250 MB
_SHIFT_RATIO = 100  # a further shift costs a factorisation, and closer ones save few sweeps
#: What a solver is for, and the number that tells those of a kind apart.
Key = tuple[str, float]


class Stepped(Scheme):
    """A variant sets ``R``, and gives F, a step's load and the test of stability.

    Attributes:
        explicit_factor: The f of F = f M, if there is one.
    """

    explicit_factor: float | None = None

    def __init__(self, operators: Operators, steps: int, solver_for: Solvers) -> None:
        super().__init__(operators, steps, solver_for)
        if operators.end_time == math.inf:
            raise InputError("end_time=inf needs a level without steps: give Level(mesh)")
        self.steps, self.span, self.dt = steps, operators.end_time, operators.end_time / steps
        self.last_time = self.dt * (steps - 1)
        self.may_grow = bool(operators.reaction_range()[1] * self.span > 4)
        self._explicit: dict[int, sp.csr_array] = {}
        self._solvers: dict[Key, Solver] = {}

    @property
    def stepped(self) -> Self:
        return self

    @property
    def drifts(self) -> list[sp.csr_array]:  # type: ignore[override]
        return [self.operators.B()] if self.operators.reaction is None else []

    def until(self, time: float) -> Self:
        if (steps := round(time / self.dt)) == self.steps:
            return self
        _, other = self.largest_g, copy(self)  # the modes are weighed as for the whole time
        other.steps, other.g = steps, self.g[:steps]
        other.span = other.end_time = steps * self.dt
        other.release()
        return other

    @staticmethod
    def data_times(end_time: float, steps: int, on_walls: bool) -> np.ndarray:
        """When it takes the data: by default at each step's start, and on the walls at its end."""
        require_memory(f"a grid of {steps:.3g} time steps", "Use fewer steps", 50 * steps)
        return end_time / steps * np.arange(steps) + on_walls * end_time / steps

    @abstractmethod
    def _assemble_F(self, t: float) -> sp.csr_array:
        """F for the step that starts at t."""

    @abstractmethod
    def _project_F(self, R: np.ndarray, B: np.ndarray) -> np.ndarray:
        """F where M = I, from the diagonal of R and from B, or its diagonal if that is all."""

    @abstractmethod
    def load(self, j: int) -> np.ndarray:
        """The deterministic right-hand side of step j."""

    @abstractmethod
    def require_stable(self, transport: float, smallest_c: float) -> None:
        """Raise ``InputError`` if the steps are too long for this largest |b|² / a and this c."""

    def check(self, extremes: Callable[[np.ndarray], tuple[float, float, float]]) -> float:
        # Evaluating the data is what checks them.
        _ = self.operators.initial_load(), self.load(0), self.load(self.steps - 1), self.g
        transport, smallest_c, peclet = extremes(self.data_times(self.span, self.steps, False))
        self.require_stable(transport, smallest_c)
        return peclet

    @cached_property
    def g(self) -> np.ndarray:
        """g_j for each step."""
        return self.operators.g(self.data_times(self.operators.end_time, self.steps, False))

    @cached_property
    def largest_g(self) -> float:  # type: ignore[override]
        return np.abs(self.g).max()

    def recent_g(self, rate: float) -> float:
        weights = np.exp(-2 * rate * self.dt) ** np.arange(self.steps)
        return np.sqrt(np.average(self.g[::-1] ** 2, weights=weights))

    def for_smoothing(self, is_timed: bool) -> list[tuple[float, float, float]]:
        # The solution remembers recent times best, so the source is looked at ever less often.
        back = [4**k for k in range(self.steps.bit_length() // 2) if is_timed]
        spans, dt = pairwise([0, *back[:: len(back) // 4 + 1], self.steps]), self.dt
        return [(dt * (self.steps - (a + b + 1) // 2), dt * (b - a), dt * a) for a, b in spans]

    def F(self, j: int) -> sp.csr_array:
        """F_j. As many of them are kept as fit in a modest cache."""
        j = 0 if self.operators.is_autonomous else j
        if j in self._explicit:
            return self._explicit[j]
        matrix = self._assemble_F(j * self.dt)
        if len(self._explicit) * (matrix.nnz + 100) < _CACHED_NONZEROS:
            self._explicit[j] = matrix
        return matrix

    def project(self, M: np.ndarray, R: np.ndarray, drifts: Any) -> tuple[np.ndarray, Dynamics]:
        (implicit, W), c = eigenbasis(M, R), self.operators.reaction
        F = self._project_F(1 / implicit, W.T @ drifts[0] @ W if c is None else np.full(len(W), c))
        timing = self.steps, self.dt, self.g[:1] if self.operators.g.is_constant else self.g
        return W, SteppedDynamics((implicit * F.T).T, implicit, *timing, self.may_grow)

    def _elliptic(self, key: Key) -> sp.csr_array:
        """The symmetric matrix that a solver is for, or that is near a shift's under a flow."""
        (kind, value), operators = key, self.operators
        if kind == "damping":
            return operators.M + value * operators.A
        if kind == "shift":
            matrix = operators.A + value * self.R
            return matrix - operators.B() if operators.is_symmetric else matrix
        matrix = value * self.R if value else operators.M
        return matrix - (value - 1) / 2 * (self.F(0) + self.F(0).T) if value > 1 else matrix

    def _solver(self, key: Key) -> Solver:
        if key not in self._solvers:
            near, has_flow = self._elliptic(key), not self.operators.is_symmetric
            matrix = near - self.operators.B() if has_flow and key[0] == "shift" else None
            self._solvers[key] = self.solver_for(near, matrix)
        return self._solvers[key]

    @property
    def _damping_key(self) -> Key:
        return "damping", 2 * self.span

    def damping(self) -> Map:
        return self._solver(self._damping_key)

    def release_damping(self) -> None:
        self._solvers.pop(self._damping_key, None)

    def long_step(self, m: float) -> Solver:
        """The solver of m R − (m − 1) C for the symmetric part C of F, or for m = 0 that of M."""
        return self._solver(("step", m))

    @property
    def _lengths(self) -> list[float]:
        """Those of the surrogate's steps, longest first."""
        return np.unique(graded_lengths(self.steps, steps_needed(self)))[::-1].tolist()

    @property
    def _growth(self) -> float:
        return max(self.operators.reaction_range()[1], 0.0)

    def _shift_keys(self) -> list[tuple[float, Key]]:
        """The shifts s of K + s R for K = A − B, which is shifted a little to make it stable."""
        slowest, growth = 1 / self.span, self._growth
        count = max(3, math.ceil(math.log(self.steps, _SHIFT_RATIO)) + 1)
        shifts = np.geomspace(slowest, max(1 / self.dt, 4 * slowest), count)
        return [(s, ("shift", s + growth + slowest)) for s in shifts]

    def _shifts(self) -> Shifts:
        operators, shifts = self.operators, self._shift_keys()
        if operators.rows.saves_memory and operators.is_symmetric:
            # Factorisations are much of a large level's memory, and the surrogate's serve too.
            spans, growth = {m: (m - 1) * self.dt for m in self._lengths[:-1]}, self._growth
            if len(spans) >= len(shifts):
                return [(1 / h - growth, Scaled(self.long_step(m), h)) for m, h in spans.items()]
        return [(s, self._solver(key)) for s, key in shifts]

    def share_factorisations(self, comm: Communicator) -> None:
        keys = [self._damping_key, *(("step", m) for m in self._lengths)]
        if self.operators.is_autonomous and self.operators.is_symmetric:
            keys += [key for _, key in self._shift_keys()]
        self.solver_for.share(self._solvers, {k: partial(self._elliptic, k) for k in keys}, comm)

    def krylov_space(self, partition: Partition, floor: float, sources: int = 0) -> KrylovSpace:
        matrices = [self.operators.M, self.R, *self.drifts]
        return KrylovSpace(matrices, self.R, self._shifts(), partition, floor)

    def release(self) -> None:
        self._solvers = {}

    def surrogate(self, partition: Partition, needed: float | None = None) -> Surrogate:
        return SteppedSurrogate(self, partition, needed)

    def mean_loads(self) -> np.ndarray | None:
        if not (self.operators.is_steady and self.operators.is_autonomous):
            return None
        return np.array([self.operators.initial_load(), self.load(0)])

    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """Pairs of step times. The first step is left out, since its start is no vector."""
        steps = np.rint(spanning_times(wanted) / self.dt).clip(min=2)
        return self.dt * np.union1d(steps - 1, steps)

    def mean_residuals(
        self, partition: Partition, loads: np.ndarray, times: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        starts = np.flatnonzero(np.diff(times) < 1.5 * self.dt)
        times_R, times_F = partition.operator(self.R), partition.step_operator(self.F(0))
        residuals = loads[1] + times_F(means[starts]) - times_R(means[starts + 1])
        return times[starts + 1], residuals / self.dt

    def mean_path(self, solve_R: Solver) -> Iterator[np.ndarray]:
        """The mean after 0, 1, 2, … steps: R μ_{j+1} = F_j μ_j + load_j."""
        operators = self.operators
        if (mean := operators.initial_load()[:, None]).any():
            mean = self.solver_for(operators.M)(mean)
        yield mean[:, 0]
        for j in range(self.steps):
            if j == 0 or not (operators.is_steady and operators.is_autonomous):
                load = self.load(j)[:, None]
            mean = solve_R(self.F(j) @ mean + load, guess=mean)
            yield mean[:, 0]

    def means(self, comm: Communicator, times: Any = None) -> np.ndarray:
        """A row for the end, or for each of some later times than the start, step by step."""
        wanted = {self.steps} if times is None else {round(t / self.dt) for t in times}

        def rows() -> np.ndarray:
            path = islice(self.mean_path(self.solver_for(self.R)), 1, None)
            steps = zip(track(range(1, max(wanted) + 1), "mean", comm), path, strict=False)
            return np.array([mean for j, mean in steps if j in wanted])

        return self.operators.once(comm, rows)
