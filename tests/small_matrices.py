"""Operators of small random matrices, for numerical routines that need no mesh."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from fem_spde.assembly.operators import Operators
from fem_spde.model.coefficients import TimeCoefficient
from fem_spde.schemes.stepped.euler import Euler
from fem_spde.solvers.choice import Solvers


def definite(size, random, spread):
    """A symmetric matrix whose eigenvalues run from 1 to ``spread``."""
    Q = np.linalg.qr(random.standard_normal((size, size)))[0]
    return (Q * np.geomspace(1, spread, size)) @ Q.T


@dataclass
class RandomOperators(Operators):
    """With ``reaction=None`` the drift is a full matrix, mostly skew."""

    count: int
    seed: int = 0
    reaction: float | None = None
    scale: object = 1.0
    end_time = 0.7
    is_autonomous = is_steady = True
    is_uniform = False

    def __post_init__(self):
        size, random = self.count, np.random.default_rng(self.seed)
        self.M, self.A = (sp.csr_array(definite(size, random, s)) for s in (3, 500))
        G = random.standard_normal((size, size)) / size**0.5
        self.is_symmetric = self.reaction is not None
        self._B = self.reaction * self.M if self.is_symmetric else sp.csr_array(G - 0.9 * G.T)
        self._initial, self._source = random.standard_normal((2, size))
        self.g = TimeCoefficient("g", self.scale)

    def B(self, t=0.0):
        return self._B

    def reaction_range(self, t=0.0):
        return tuple(
            linalg.eigvalsh((self._B + self._B.T).toarray() / 2, self.M.toarray())[[0, -1]]
        )

    def transport_rate(self, t=0.0):
        return 0.0 if self.is_symmetric else 4.0

    def initial_load(self):
        return self._initial

    def source(self, t):
        return self._source

    def wall_load(self, t):
        return 0.0 * self._source

    wall_mass = wall_load
    diffusivity = on_nodes = channels = flow_through = start_from = None  # no scheme uses them


def euler(operators, steps):
    return Euler(operators, steps, Solvers())


def stein_residual(scheme, sigma, Q):
    """The sum Σ of n steps has R Σ Rᵀ − F Σ Fᵀ = Δt (Q − Pⁿ Q Pⁿᵀ) for P = F R⁻¹."""
    R, F = scheme.R.toarray(), scheme.F(0).toarray()
    P = np.linalg.matrix_power(F @ np.linalg.inv(R), scheme.steps)
    residual = R @ sigma @ R.T - F @ sigma @ F.T - scheme.dt * (Q - P @ Q @ P.T)
    return np.abs(residual).max() / (scheme.dt * np.abs(Q).max())
