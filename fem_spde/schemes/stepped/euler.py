"""The semi-implicit Euler scheme of Petersson (2019): R = M + Δt A and F_j = M + Δt B(t_j).

Diffusion and boundary data are implicit, at t_{j+1}. All else is explicit, at t_j.
"""

import math

import numpy as np
import scipy.sparse as sp

from ...assembly.operators import Operators
from ...errors import InputError
from ...parallel.streams import probe_stream
from ...solvers.choice import Solvers
from .scheme import Stepped

# A scheme is unstable if a state exceeds the bound of the maximum principle by this factor. The
# true solution stays below 1, and the rest allows for the elements' overshoot.
_BLOW_UP = 2.0


class Euler(Stepped):
    """The semi-implicit Euler scheme."""

    def __init__(self, operators: Operators, steps: int, solver_for: Solvers) -> None:
        super().__init__(operators, steps, solver_for)
        self.R = operators.M + self.dt * operators.A
        if operators.reaction is not None:
            self.explicit_factor = 1 + self.dt * operators.reaction

    def _assemble_F(self, t: float) -> sp.csr_array:
        if self.operators.reaction == 0:
            return self.operators.M
        return self.operators.M + self.dt * self.operators.B(t)

    def _project_F(self, R: np.ndarray, B: np.ndarray) -> np.ndarray:
        return (1 if B.ndim == 1 else np.eye(len(B))) + self.dt * B

    def load(self, j: int) -> np.ndarray:
        operators, start, end = self.operators, j * self.dt, j * self.dt + self.dt
        source, before = operators.source(start), operators.wall_mass(start)
        return self.dt * (source + operators.wall_load(end)) + (before - operators.wall_mass(end))

    def require_stable(self, transport: float, smallest_c: float) -> None:
        # By von Neumann's analysis no wave grows if Δt |b|² ≤ 2a and Δt c ≥ −2. That is sufficient,
        # but a bounded domain often allows more, so a longer step is tried before it is refused.
        needed = math.ceil(self.operators.end_time * max(transport, -smallest_c) / 2)
        if self.steps < needed and self.operators.size and self._blows_up():
            cause = "advection" if transport > -smallest_c else "reaction"
            raise InputError(
                f"with steps={self.steps} the scheme is unstable: {cause} is explicit, and it blows"
                f" up where the true solution does not. Use at least {needed} steps on every level."
            )

    def _blows_up(self) -> bool:
        """Whether some trial states outgrow the bound exp ∫ max(c, 0) of the maximum principle."""
        operators, solve = self.operators, self.solver_for(self.R)
        random = probe_stream(5).standard_normal((operators.size, 4))
        x = np.column_stack([np.ones(operators.size), random, solve(operators.M @ np.sign(random))])
        growth = np.ones(x.shape[1])
        for j in range(self.steps):
            x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
            if j == 0 or not operators.is_autonomous:
                allowed = 1 + self.dt * max(operators.reaction_range(j * self.dt)[1], 0.0)
            x = solve(self.F(j) @ x)
            growth = np.maximum(growth * np.abs(x).max(axis=0) / allowed, 1.0)
            if growth.max() > _BLOW_UP:
                return True
        return False
