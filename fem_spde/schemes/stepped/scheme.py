"""The base class of the schemes with equal time steps. On the unknowns, step j is

    R x_{j+1} = F_j x_j + load_j + g_j ΔW_j,

with a symmetric positive definite R that is the same in all steps.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import islice
from typing import Self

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
from ..scheme import (
    HARMLESS_GROWTH,
    DriftExtremes,
    Dynamics,
    Scheme,
    eigenbasis,
    spanning_times,
)
from ..surrogate import Surrogate
from .dynamics import SteppedDynamics
from .surrogate import SteppedSurrogate, graded_lengths, steps_needed

_CACHED_NONZEROS = 2e7  # in all the matrices F_j that are kept, which is 250 MB
_SHIFT_RATIO = 100  # a further shift costs a factorisation, and closer ones save few sweeps
#: A solver's purpose, with its parameter: ("damping", 2T), ("shift", s) or ("step", m).
Key = tuple[str, float]


class Stepped(Scheme):
    """A scheme with equal steps. A subclass sets ``R``, and gives F, the loads and its stability.

    Attributes:
        steps: The number of steps.
        dt: The length Δt of a step.
        explicit_factor: The number f if F = f M, and otherwise None.
    """

    explicit_factor: float | None = None

    def __init__(self, operators: Operators, steps: int, solver_for: Solvers) -> None:
        super().__init__(operators, steps, solver_for)
        if operators.end_time == math.inf:
            raise InputError("end_time=inf needs a level without steps: give Level(mesh)")
        self.steps, self.span, self.dt = steps, operators.end_time, operators.end_time / steps
        self.last_time = self.dt * (steps - 1)
        self.growth = max(operators.reaction_range()[1], 0.0)
        self.may_grow = bool(self.growth * self.span > HARMLESS_GROWTH)
        self._explicit: dict[int, sp.csr_array] = {}

    @property
    def stepped(self) -> Self:
        return self

    @property
    def drifts(self) -> list[sp.csr_array]:  # type: ignore[override]
        return [self.operators.B()] if self.operators.reaction is None else []

    def until(self, time: float) -> Self:
        if (steps := round(time / self.dt)) == self.steps:
            return self
        other = copy(self)
        other.largest_g = self.largest_g  # the modes are weighted as for the whole time
        other.steps, other.g = steps, self.g[:steps]
        other.span = other.end_time = steps * self.dt
        other.release()
        return other

    @staticmethod
    def data_times(end_time: float, steps: int, on_walls: bool) -> np.ndarray:
        """The start of each step, or for data ``on_walls`` its end."""
        require_memory(f"a grid of {steps:.3g} time steps", "Use fewer steps", 50 * steps)
        return end_time / steps * np.arange(steps) + on_walls * end_time / steps

    @abstractmethod
    def _assemble_F(self, t: float) -> sp.csr_array:
        """The matrix F of the step that starts at t."""

    @abstractmethod
    def _project_F(self, R: np.ndarray, B: np.ndarray) -> np.ndarray:
        """F in coordinates where M = I, from the diagonal of R and from B in those coordinates.

        If B is a vector, it stands for a diagonal matrix, and so does the result.
        """

    @abstractmethod
    def load(self, j: int) -> np.ndarray:
        """The deterministic right-hand side of step j."""

    @abstractmethod
    def require_stable(self, transport: float, smallest_c: float) -> None:
        """Raise ``InputError`` if the steps are too long for this largest |b|² / a and this c."""

    def check(self, extremes: DriftExtremes) -> float:
        # Evaluating the data is what checks them.
        _ = self.operators.initial_load(), self.load(0), self.load(self.steps - 1), self.g
        transport, smallest_c, peclet = extremes(self.data_times(self.span, self.steps, False))
        self.require_stable(transport, smallest_c)
        return peclet

    @cached_property
    def g(self) -> np.ndarray:
        """The noise's scale g_j in each step."""
        return self.operators.g(self.data_times(self.operators.end_time, self.steps, False))

    @cached_property
    def largest_g(self) -> float:  # type: ignore[override]
        return np.abs(self.g).max()

    def recent_g(self, rate: float) -> float:
        weights = np.exp(-2 * rate * self.dt) ** np.arange(self.steps)
        return np.sqrt(np.average(self.g[::-1] ** 2, weights=weights))

    def F(self, j: int) -> sp.csr_array:
        """The explicit matrix F_j of step j. As many are kept as fit in a modest cache."""
        j = 0 if self.operators.is_autonomous else j
        if j in self._explicit:
            return self._explicit[j]
        matrix = self._assemble_F(j * self.dt)
        if len(self._explicit) * (matrix.nnz + 100) < _CACHED_NONZEROS:
            self._explicit[j] = matrix
        return matrix

    def project(
        self, M: np.ndarray, R: np.ndarray, drifts: Sequence[np.ndarray | sp.csr_array]
    ) -> tuple[np.ndarray, Dynamics]:
        (implicit, W), c = eigenbasis(M, R), self.operators.reaction
        F = self._project_F(1 / implicit, W.T @ drifts[0] @ W if c is None else np.full(len(W), c))
        return W, SteppedDynamics(
            step=(implicit * F.T).T,
            implicit=implicit,
            steps=self.steps,
            dt=self.dt,
            g=self.g[:1] if self.operators.g.is_constant else self.g,
            may_grow=self.may_grow,
        )

    def _elliptic(self, key: Key) -> sp.csr_array:
        """The symmetric matrix of a solver. Under a flow, that of a shift leaves out B."""
        (kind, value), operators = key, self.operators
        if kind == "damping":
            return operators.M + value * operators.A
        if kind == "shift":
            matrix = operators.A + value * self.R
            return matrix - operators.B() if operators.is_symmetric else matrix
        matrix = value * self.R if value else operators.M
        return matrix - (value - 1) / 2 * (self.F(0) + self.F(0).T) if value > 1 else matrix

    def _solver(self, key: Key) -> Solver:
        """The solver for a key, which is kept until ``release``."""
        if key not in self._solvers:
            elliptic, has_flow = self._elliptic(key), not self.operators.is_symmetric
            matrix = elliptic - self.operators.B() if has_flow and key[0] == "shift" else None
            self._solvers[key] = self.solver_for(elliptic, matrix)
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
        """The different lengths m of the surrogate's steps, longest first."""
        return np.unique(graded_lengths(self.steps, steps_needed(self)))[::-1].tolist()

    def _shift_keys(self) -> list[tuple[float, Key]]:
        """The Krylov space's shifts s, each with the key of the solver of K + s R for K = A − B.

        The solver's own shift is a little larger, so that growth cannot make it singular.
        """
        slowest = 1 / self.span
        count = max(3, math.ceil(math.log(self.steps, _SHIFT_RATIO)) + 1)
        shifts = np.geomspace(slowest, max(1 / self.dt, 4 * slowest), count)
        return [(s, ("shift", s + self.growth + slowest)) for s in shifts]

    def _shifts(self) -> Shifts:
        """The Krylov space's shifts, each with its solver."""
        operators, shifts = self.operators, self._shift_keys()
        if operators.rows.saves_memory and operators.is_symmetric:
            # Factorisations are much of a large level's memory, and the surrogate's serve too.
            spans, growth = {m: (m - 1) * self.dt for m in self._lengths[:-1]}, self.growth
            if len(spans) >= len(shifts):
                self.long_step(self._lengths[-1])  # its workspace is free before the space grows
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

    def surrogate(self, partition: Partition, resolution: float | None = None) -> Surrogate:
        return SteppedSurrogate(self, partition, resolution)

    def mean_loads(self) -> np.ndarray | None:
        if not (self.operators.is_steady and self.operators.is_autonomous):
            return None
        return np.array([self.operators.initial_load(), self.load(0)])

    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """Pairs of consecutive step times. The first step is left out: its start is only a load."""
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

    def means(self, comm: Communicator, times: np.ndarray | None = None) -> np.ndarray:
        """The mean by plain stepping, with a row for each of some positive times or for the end."""
        wanted = {self.steps} if times is None else {round(t / self.dt) for t in times}

        def rows() -> np.ndarray:
            path = islice(self.mean_path(self.solver_for(self.R)), 1, None)
            steps = zip(track(range(1, max(wanted) + 1), "mean", comm), path, strict=False)
            return np.array([mean for j, mean in steps if j in wanted])

        return self.operators.once(comm, rows)
