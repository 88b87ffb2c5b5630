"""What the methods need of a time scheme. On the unknowns, a step is

    R x_{j+1} = F_j x_j + load_j + g_j ΔW_j.

The closed form and the projection take no step. They use only ``R``, ``rates``, ``project`` and
the mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..assembly.operators import Operators
from ..parallel.communicator import Communicator
from ..parallel.progress import track
from ..resources import require_memory
from ..solvers.choice import Solvers
from ..solvers.ksp import Solver
from .dynamics import Dynamics

_CACHED_NONZEROS = 2e7  # 250 MB


class Scheme(ABC):
    """Equal steps for some operators. ``solver_for`` makes a solver of a matrix.

    Attributes:
        R: Symmetric and positive definite.
        explicit_factor: The f of F = f M, if there is one.
    """

    R: sp.csr_matrix
    explicit_factor: float | None = None

    def __init__(self, operators: Operators, steps: int, solver_for: Solvers) -> None:
        self.operators, self.steps, self.solver_for = operators, steps, solver_for
        self.dt = operators.end_time / steps
        self._explicit: dict[int, sp.csr_matrix] = {}

    @staticmethod
    def data_times(end_time: float, steps: int, on_walls: bool) -> np.ndarray:
        """When it takes the data: by default at each step's start, and on the walls at its end."""
        require_memory(f"a grid of {steps:.3g} time steps", "Use fewer steps", 50 * steps)
        return end_time / steps * np.arange(steps) + on_walls * end_time / steps

    @abstractmethod
    def _assemble_F(self, t: float) -> sp.csr_matrix:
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

    @property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest rate of decay that it tells apart."""
        return 1 / self.operators.end_time, 1 / self.dt

    @cached_property
    def g(self) -> np.ndarray:
        """g_j for each step."""
        return self.operators.g(self.data_times(self.operators.end_time, self.steps, False))

    @cached_property
    def may_grow(self) -> bool:
        """Whether growth can pass e⁴. Less costs a covariance under four of its sixteen digits."""
        return bool(self.operators.reaction_range()[1] * self.operators.end_time > 4)

    def F(self, j: int) -> sp.csr_matrix:
        """F_j. As many of them are kept as fit in a modest cache."""
        j = 0 if self.operators.is_autonomous else j
        if j in self._explicit:
            return self._explicit[j]
        matrix = self._assemble_F(j * self.dt)
        if len(self._explicit) * (matrix.nnz + 100) < _CACHED_NONZEROS:
            self._explicit[j] = matrix
        return matrix

    def project(self, M: np.ndarray, R: np.ndarray, B: Any) -> tuple[np.ndarray, Dynamics]:
        """An M-orthonormal basis W and the scheme in it, for its matrices or their projections.

        B is not used if it is a multiple of M.
        """
        # Unlike those of (A, M), these eigenvalues are accurate for slow modes on graded meshes.
        implicit, W = linalg.eigh(M, R, driver="gvd", check_finite=False)
        implicit, c = np.maximum(implicit, 1e-16 * implicit[-1]), self.operators.reaction
        W /= np.sqrt(implicit)
        F = self._project_F(1 / implicit, W.T @ B @ W if c is None else np.full(len(W), c))
        g = self.g[:1] if self.operators.g.is_constant else self.g
        return W, Dynamics((implicit * F.T).T, implicit, self.steps, self.dt, g, self.may_grow)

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

    def mean(self, comm: Communicator) -> np.ndarray:
        """The mean at the end time, step by step."""

        def last() -> np.ndarray:
            path = self.mean_path(self.solver_for(self.R))
            for _ in track(range(self.steps), "mean", comm):
                next(path)
            return next(path)

        return comm.on_root(last)
