"""The discrete scheme of a problem on one level.

On the free vertices, with R = M + Δt A and F_j = M + Δt B(t_j):

    R x_{j+1} = F_j x_j + load_j + g(t_j) ΔW_j,        M x_0 = the loads of X(0).

Diffusion and boundary data are implicit, at t_{j+1}. All else is explicit, at t_j.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..geometry.levels import Level
from ..geometry.search.locate import interpolation_matrix
from ..model.boundary import Condition
from ..model.claims import claims
from ..model.covariances import WhiteNoise, covariance_on
from ..model.spde import SPDE
from ..resources import require_memory
from .boundary import BoundaryTerms
from .pieces import Pieces
from .quadrature import Quadrature, reference_rule
from .rough import Roughness
from .sampled import Diffusion, Sampled, covariance_roughness
from .space import space_of

_BYTES_PER_QUADRATURE_POINT = 250
_CACHED_NONZEROS = 2e7


class System:
    """The matrices and vectors of the scheme.

    ``effort`` scales the work on integrating rough data. With zero, the standard rule takes it.
    """

    def __init__(self, problem: SPDE, level: Level, effort: float = 1.0) -> None:
        self.problem, self.level, self.mesh, self.steps = problem, level, level.mesh, level.steps
        self.coefficients = problem._coefficients.on(level.mesh, problem.end_time)
        b, c, d = self.coefficients.b, self.coefficients.c, self.coefficients.d
        self.dt = problem.end_time / level.steps
        points = len(self.mesh.cells) * len(reference_rule(self.mesh.dim)[1])
        require_memory(
            f"assembling on {self.mesh!r}",
            "Use a coarser mesh",
            points * _BYTES_PER_QUADRATURE_POINT,
        )
        self.space = space_of(self.mesh)
        self.x = self.space.quadrature.x
        self.effort = effort
        explicit = self._times(b.depends_on_time or c.depends_on_time or d.depends_on_time)
        #: The coefficients' values at ``x`` as functions of t, which integrate right if rough.
        self.a = Diffusion(self.coefficients.a, self.space, explicit, effort)
        self.b, self.c, self.d, self.x0 = (
            Sampled(f, self.space, explicit, effort) for f in (b, c, d, self.coefficients.x0)
        )
        self.boundary = self.boundary_on([
            (condition, Pieces.whole(self.mesh.points, facets))
            for condition, facets in claims(problem.boundary, self.mesh)
        ])  # fmt: skip
        #: Whether F_j is the same for all j.
        self.is_autonomous = not (b.depends_on_time or c.depends_on_time)
        #: Whether B is a multiple of M, so that one basis diagonalises the whole scheme.
        self.is_diagonalisable = b.is_zero and c.is_constant
        #: Whether load_j is the same for all j, provided that F_j is.
        self.is_steady = not (d.depends_on_time or self.boundary.depends_on_time)
        given = {"noise": problem.noise, "initial_covariance": problem.initial_covariance}
        #: The covariances that the problem has, under the names of their arguments.
        self.covariances = {
            name: covariance_on(q, self.mesh) for name, q in given.items() if q is not None
        }
        #: Whether the pointwise variance grows without bound as the mesh is refined.
        self.has_no_limit = self.mesh.dim > 1 and isinstance(problem.noise, WhiteNoise)
        self._assemble()

    def _assemble(self) -> None:
        vertices = self.space.vertex_of_dof
        #: The vertex of each unknown.
        self.free = vertices[~self.boundary.is_fixed[vertices]]
        self.size = len(self.free)

        #: A on all vertices.
        self.stiffness = self.space.stiffness(self.a()) + self.boundary.matrix
        self.M, self.A = self._restrict(self.space.mass), self._restrict(self.stiffness)
        self.R = self.M + self.dt * self.A
        self._explicit: dict[int, sp.csr_matrix] = {}

    def with_data(self, **data: Any) -> "System":
        """The same scheme with other values for some of a, b, c, g and boundary."""
        other = copy(self)
        for name in ("B", "initial_load", "prolongations"):
            vars(other).pop(name, None)
        vars(other).update(data)
        other._assemble()
        return other

    def boundary_on(self, walls: Sequence[tuple[Condition, Pieces]]) -> BoundaryTerms:
        """The terms of some conditions, each on its part of the boundary."""
        timed = any(condition._datum.depends_on_time for condition, _ in walls)
        return BoundaryTerms(walls, self.mesh, self._times(timed) + self.dt, self.effort)

    def _times(self, needed: bool) -> np.ndarray:
        """t_j for each step, or only t_0 if they are not needed."""
        if not needed:
            return np.zeros(1)
        require_memory(f"a grid of {self.steps:.3g} time steps", "Use fewer steps", 50 * self.steps)
        return self.dt * np.arange(self.steps)

    @cached_property
    def _rough_noise(self) -> Roughness | None:
        return covariance_roughness(self.covariances, self.space, self.effort)

    @cached_property
    def noise_quadrature(self) -> Quadrature:
        """The rule for the covariances."""
        rough = self._rough_noise
        return self.space.noise_quadrature if rough is None else rough.pieces.quadrature()

    @property
    def rough(self) -> list[Roughness]:
        """The data for which the standard rule does not do."""
        found = [f.rough for f in (self.a, self.b, self.c, self.d, self.x0)] + [self._rough_noise]
        return [rough for rough in found if rough is not None] + self.boundary.rough

    def _restrict(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        return matrix[self.free][:, self.free]

    def _drift(self, j: int) -> sp.csr_matrix:
        """B(t_j) on all vertices."""
        if self.is_diagonalisable:
            return self.coefficients.c.value * self.space.mass
        return self.space.advection_reaction(self.b(j * self.dt), self.c(j * self.dt))

    @cached_property
    def B(self) -> sp.csr_matrix:
        """The matrix of b·∇ + c of an autonomous system."""
        return self._restrict(self._drift(0))

    def F(self, j: int) -> sp.csr_matrix:
        """M + Δt B(t_j). As many of them are kept as fit in a modest cache."""
        j = 0 if self.is_autonomous else j
        if j in self._explicit:
            return self._explicit[j]
        matrix = self.M + self.dt * self._restrict(self._drift(j))
        if len(self._explicit) * (matrix.nnz + 100) < _CACHED_NONZEROS:
            self._explicit[j] = matrix
        return matrix

    @cached_property
    def g(self) -> np.ndarray:
        """g(t_j) for each step."""
        return self.coefficients.g(self._times(needed=True))

    @cached_property
    def _first_source(self) -> np.ndarray:
        return self.space.load(self.d())

    def load(self, j: int) -> np.ndarray:
        """The deterministic right-hand side of step j: source, fluxes and Dirichlet values."""
        d, t = self.coefficients.d, j * self.dt
        source = self.space.load(self.d(t)) if j and d.depends_on_time else self._first_source
        load = self.dt * (source + self.boundary.load(t + self.dt))
        old, new = self.boundary.values(t), self.boundary.values(t + self.dt)
        if old.any() or new.any():
            load += self.space.mass @ (old - new) - self.dt * (self.stiffness @ new)
            load += self.dt * (self._drift(j) @ old)
        return load[self.free]

    @cached_property
    def initial_load(self) -> np.ndarray:
        """M x_0 for the mean, where x_0 is the L² projection with the Dirichlet values at t = 0."""
        loads = self.space.load(self.x0())
        return (loads - self.space.mass @ self.boundary.values(0.0))[self.free]

    def on_all_vertices(self, x: np.ndarray, j: int | None = None) -> np.ndarray:
        """Extend columns from the free vertices by zero, or a vector by the values of step j."""
        full = np.zeros((len(self.mesh.points), *x.shape[1:]))
        if j is not None:
            full += self.boundary.values(j * self.dt)
        full[self.free] = x
        return full

    @cached_property
    def prolongations(self) -> list[sp.csr_matrix]:
        """The interpolations from each coarser mesh of the level to the next, finest first."""
        matrices, points = [], self.mesh.points[self.free]
        for mesh in self.level._coarser:
            if 2 * len(mesh.points) <= len(points):  # a mesh that is barely coarser adds only cost
                matrix = interpolation_matrix(mesh, points)
                used = np.flatnonzero(abs(matrix).max(axis=0).toarray() > 1e-8)
                matrices.append(matrix[:, used])
                points = mesh.points[used]
        return matrices
