"""The scheme on a few long steps, which shows cheaply what becomes of a load by the end time.

With the symmetric part C and the skew part D of B, a step of length m Δt is

    (M + m Δt A − (m − 1) Δt C) x ← (F + (m − 1) Δt D) x + load.

For m = 1 that is the scheme itself. The steps shrink towards the end time, since fine detail
survives only from the latest ones. Implicit steps overstate growth and understate decay, and
explicit advection smears too little, so the surrogate errs towards a larger and rougher response.

Vectors are the rows of an array, as in a block.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...assembly.system import System
from ...linalg.partition import Partition
from ...linalg.products import product
from ...solvers.choice import make_solver
from ...solvers.ksp import Solver
from ..law import Dynamics

NOISE, INITIAL = "noise", "initial_covariance"
# Each length costs a factorisation. With these, no step is over 2.5 times as long as all after it,
# and a mode's stationary variance is right to within 40%.
_FEWEST_STEPS, _LENGTH_RATIO, _REPEATS = 5, 10, 3
# Loads are formed for this many steps at once, since reading the modes costs more than using them.
_CHUNK = 12


class Loads(Protocol):
    """The loads of some modes."""

    def __len__(self) -> int: ...

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        """The loads of the combinations that are given as columns."""

    def inner(self, block: np.ndarray) -> np.ndarray:
        """The inner products of each mode's loads with each of some vectors."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Loads that are at hand. ``total`` sums over the ranks if they are a block."""

    rows: np.ndarray
    total: Callable[[np.ndarray], np.ndarray] = np.asarray

    def __len__(self) -> int:
        return len(self.rows)

    def loads(self, combinations: np.ndarray) -> np.ndarray:
        return combinations.T @ self.rows

    def inner(self, block: np.ndarray) -> np.ndarray:
        return self.total(self.rows @ block.T)


def steps_needed(system: System) -> float:
    """How many equal steps follow the advection and the growth."""
    if not system.is_autonomous:
        return system.steps
    c = system.c()
    if system.dt * c.min() < -1:
        return system.steps  # the scheme oscillates, which an implicit step would hide
    # A step h takes h |b|² / 2 from the diffusion, which is then at most half. And c h ≤ 1/4.
    rate = 4 * c.max()
    if not system.coefficients.b.is_zero:
        rate = max(rate, ((system.b() ** 2).sum(axis=0) / system.a()).max())
    return max(_FEWEST_STEPS, rate * system.problem.end_time)


def graded_lengths(steps: int, needed: float) -> np.ndarray:
    """The m of each step: at most steps / needed, and all 1 unless that saves half the work."""
    longest = max(steps / needed, 1.0)
    # The small margins keep rounding, and so the units, from deciding a count.
    count = math.ceil(math.log(longest, _LENGTH_RATIO) - 1e-9)
    last = np.repeat(np.geomspace(longest, 1, count + 1)[1:], _REPEATS)
    count = math.ceil((steps - last.sum()) / longest - 1e-9)
    if count < 1 or 2 * (count + len(last)) > steps:
        return np.ones(steps)
    return np.append(np.full(count, (steps - last.sum()) / count), last)


class Stepper(ABC):
    """The steps and their adjoints, in the coordinates of a subclass.

    Attributes:
        variances: For each covariance, the variance of a mode's coefficient in each step that it
            enters. The initial value enters the first alone.
    """

    def __init__(self, system: System, lengths: np.ndarray) -> None:
        self.lengths = lengths
        if len(lengths) == system.steps:
            squares = system.g**2
        else:
            sums, ends = np.cumsum([0, *system.g**2]), np.cumsum([0, *lengths])
            squares = np.diff(np.interp(ends, np.arange(len(sums)), sums)).clip(min=0)
        self.variances = {NOISE: system.dt * squares, INITIAL: np.ones(1)}

    @abstractmethod
    def _implicit(self, i: int, rows: np.ndarray) -> np.ndarray:
        """Solve with the matrix on the left of step i, which is symmetric."""

    @abstractmethod
    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply by the matrix on the right of step i."""

    def enter(self, name: str, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """Take a covariance's loads to those of a step."""
        return rows

    def _loads(
        self, name: str, modes: Loads, weights: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        weights = iter(weights)
        while chunk := list(islice(weights, _CHUNK)):
            yield from np.split(self.enter(name, modes.loads(np.hstack(chunk)), False), len(chunk))

    def respond(
        self, modes: Mapping[str, Loads], weights: Mapping[str, Iterable[np.ndarray]]
    ) -> np.ndarray:
        """The final states, for an array of shape (modes, states) in each step that they enter."""
        sources = [self._loads(name, modes[name], weights[name]) for name in modes]
        x = self._implicit(0, np.sum([next(source) for source in sources], axis=0))
        for i in range(1, len(self.lengths)):
            load = sum(next(source, 0.0) for source in sources)
            x = self._implicit(i, self._explicit(i, x, False) + load)
        return x

    def sample(
        self, modes: Mapping[str, Loads], count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Random final states, scaled so that their outer products add up to the covariance."""

        def weights(name: str) -> Iterator[np.ndarray]:
            for variance in self.variances[name]:
                yield math.sqrt(variance / count) * random.choice(
                    [-1, 1], (len(modes[name]), count)
                )

        return self.respond(modes, {name: weights(name) for name in modes})

    def adjoints(self, probes: np.ndarray) -> Iterator[np.ndarray]:
        """From the last step to the first, the u with u · load = probe · (its final state)."""
        for i in reversed(range(len(self.lengths))):
            yield (u := self._implicit(i, probes))
            probes = self._explicit(i, u, True)

    def covariance_times(self, modes: Mapping[str, Loads], probes: np.ndarray) -> np.ndarray:
        """Σ times each probe."""
        adjoints, seen = self.adjoints(probes), {name: list[np.ndarray]() for name in modes}
        while chunk := list(islice(adjoints, _CHUNK)):
            first = chunk[-1]
            if NOISE in modes:
                seen[NOISE] += np.hsplit(modes[NOISE].inner(np.vstack(chunk)), len(chunk))
        if INITIAL in modes:
            seen[INITIAL].append(modes[INITIAL].inner(self.enter(INITIAL, first, True)))
        weights = {name: map(np.multiply, self.variances[name], seen[name][::-1]) for name in modes}
        return self.respond(modes, weights)


class Surrogate(Stepper):
    """The steps on the whole finite element space, for partition."""

    def __init__(self, system: System, solver: str, partition: Partition, needed: float) -> None:
        super().__init__(system, graded_lengths(system.steps, needed))
        self.is_exact = len(self.lengths) == system.steps
        self._system, self._solver, self._partition = system, solver, partition
        self._solvers: dict[float, Solver] = {}
        self._products: dict[float, sp.csr_matrix] = {}

    def _solve(self, m: float, rows: np.ndarray) -> np.ndarray:
        if m not in self._solvers:
            system = self._system
            matrix = system.M + m * system.dt * system.A
            if m > 1:
                matrix -= (m - 1) * system.dt / 2 * (system.B + system.B.T)
            self._solvers[m] = make_solver(system, self._solver, matrix)
        return self._partition.solve(self._solvers[m], rows)

    def _times(self, F: sp.csr_matrix, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return self._partition.apply(F.T.dot if transposed else partial(product, F), rows)

    def _implicit(self, i: int, rows: np.ndarray) -> np.ndarray:
        return self._solve(self.lengths[i], rows)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        system, m = self._system, self.lengths[i]
        if m == 1 or system.coefficients.b.is_zero:
            return self._times(system.F(i), rows, transposed)
        if m not in self._products:
            self._products[m] = system.F(0) + (m - 1) * system.dt / 2 * (system.B - system.B.T)
        return self._times(self._products[m], rows, transposed)

    def enter(self, name: str, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """F M⁻¹ takes the loads of X(0) to those of the first step. Those of the noise stay."""
        system = self._system
        if name == NOISE:
            return rows
        if system.is_diagonalisable:
            return (1 + system.dt * system.coefficients.c.value) * rows
        if transposed:
            return self._solve(0, self._times(system.F(0), rows, True))
        return self._times(system.F(0), self._solve(0, rows), False)


class ReducedSurrogate(Stepper):
    """The same steps for a projected scheme, in the coordinates of its dynamics."""

    def __init__(self, system: System, lengths: np.ndarray, dynamics: Dynamics) -> None:
        super().__init__(system, lengths)
        R = 1 / dynamics.implicit
        F = (R * dynamics.step.T).T
        self._inverses, self._products = {}, {}
        for m in set(lengths):
            if F.ndim == 1:
                self._inverses[m] = 1 / (m * R - (m - 1) * F)
            else:
                self._inverses[m] = np.linalg.inv(m * np.diag(R) - (m - 1) / 2 * (F + F.T))
            self._products[m] = F + (m - 1) / 2 * (F - F.T)

    def _implicit(self, i: int, rows: np.ndarray) -> np.ndarray:
        return _applied(self._inverses[self.lengths[i]], rows, False)

    def _explicit(self, i: int, rows: np.ndarray, transposed: bool) -> np.ndarray:
        return _applied(self._products[self.lengths[i]], rows, transposed)


def _applied(operator: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
    if operator.ndim == 1:
        return rows * operator
    return rows @ (operator if transposed else operator.T)
