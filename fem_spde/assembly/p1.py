"""The operators of continuous, piecewise linear elements, with an unknown at each free vertex."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.search.locate import interpolation_matrix
from ..linalg.piecewise import SHORTEST
from ..model.boundary import Condition
from ..model.claims import claims
from ..model.coefficients import Coefficient
from ..model.spde import SPDE
from ..resources import require_memory
from .boundary import BoundaryTerms
from .breaks import smooth_cells
from .operators import DRIFT, SCALE, SOURCE, WALLS, Operators
from .pieces import Pieces
from .quadrature import reference_rule
from .rough import Roughness
from .sampled import Diffusion, Field, Sampled
from .space import space_of

_BYTES_PER_QUADRATURE_POINT = 250  # measured: the rule, the coefficients and dolfinx's copies

#: The times at which a scheme takes the data: on the walls if given True, and else inside.
DataTimes = Callable[[bool], np.ndarray | None]
#: The breaks that have been found of each datum. They serve all levels of one call.
Scans = dict[tuple[int, float], np.ndarray]
_EVEN_TIMES = 32  # at which data without steps is scanned in space, besides one in each cell


class P1Operators(Operators):
    """A problem on a mesh.

    Attributes:
        a, b, c, d, x0: The values at the points ``x`` by time, which integrate right if rough.
        free: The vertex of each unknown.
        stiffness: A on all vertices.
    """

    def __init__(
        self, problem: SPDE, mesh: Mesh, times: DataTimes, effort: float, scans: Scans
    ) -> None:
        self.mesh, self.end_time, self.effort = mesh, problem.end_time, effort
        self.coefficients = given = problem._coefficients.on(mesh, problem.end_time)
        b, c, d, self.g, self._data_times = given.b, given.c, given.d, given.g, times
        points = len(mesh.cells) * len(reference_rule(mesh.dim)[1])
        what = f"assembling on {mesh!r}"
        require_memory(what, "Use a coarser mesh", points * _BYTES_PER_QUADRATURE_POINT)
        self.space = space_of(mesh)
        self.x, self._scans, self._breaks = self.space.quadrature.x, scans, dict[str, list[Any]]()
        self.is_autonomous = not (b.depends_on_time or c.depends_on_time)

        def sampled(part: str, key: Coefficient, f: Coefficient, field: Field) -> Sampled:
            cells = self.space.pieces if f.depends_on_time else None
            inside = self._times(part, key, field, cells) if f.depends_on_time else np.zeros(1)
            return Sampled(f, self.space, inside, effort)

        keys, flow = problem._coefficients, partial(b.components, dim=mesh.dim)
        self.a = Diffusion(given.a, self.space, np.zeros(1), effort)
        self.b, self.c = sampled(DRIFT, keys.b, b, flow), sampled(DRIFT, keys.c, c, c)
        self.d, self.x0 = (
            sampled(SOURCE, keys.d, d, d),
            Sampled(given.x0, self.space, np.zeros(1), effort),
        )
        if not self.g.is_constant and times(False) is None:
            self._times(SCALE, problem._coefficients.g, lambda x, t: self.g(np.array([t])), None)
        walls = claims(problem.boundary, mesh)
        self.boundary = self.boundary_on([(on, Pieces.whole(mesh.points, f)) for on, f in walls])
        self.is_steady = not (d.depends_on_time or self.boundary.depends_on_time)
        self.is_symmetric = b.is_zero
        self.reaction = c.value if b.is_zero and c.is_constant else None
        self.is_uniform = self.reaction is not None and given.a.is_constant
        self._assemble()

    def _assemble(self) -> None:
        vertices = self.space.vertex_of_dof
        self.free = vertices[~self.boundary.is_fixed[vertices]]
        self.stiffness = self.space.stiffness(self.a()) + self.boundary.matrix
        self.M, self.A = self._restrict(self.space.mass), self._restrict(self.stiffness)
        self._latest: dict[str, tuple[float, Any]] = {}

    def with_data(self, **data: Any) -> Self:
        """The same operators with other values for some of a, b, c and boundary."""
        other = copy(self)
        vars(other).update(data)
        other._assemble()
        return other

    def boundary_on(self, walls: Sequence[tuple[Condition, Pieces]]) -> BoundaryTerms:
        """The terms of some conditions, each on its part of the boundary."""
        return BoundaryTerms(
            walls, self.mesh, self.end_time, partial(self._times, WALLS), self.effort
        )

    def _times(self, part: str, datum: object, field: Field, pieces: Pieces | None) -> np.ndarray:
        """When a datum that changes is taken: at the scheme's times, or in its own smooth cells."""
        if (times := self._data_times(part == WALLS)) is not None:
            return times
        if (key := (id(datum), max(self.effort, 1.0))) not in self._scans:
            self._scans[key] = smooth_cells(field, pieces, self.end_time, key[1])
        self._breaks.setdefault(part, []).append(breaks := self._scans[key])
        even = (np.arange(_EVEN_TIMES) + 0.5) * self.end_time / _EVEN_TIMES
        return np.union1d(even, (breaks[1:] + breaks[:-1]) / 2)

    def breaks(self, *parts: str) -> np.ndarray | None:
        if not (found := [each for part in parts for each in self._breaks.get(part, [])]):
            return None
        merged = np.unique(np.concatenate(found))  # two data may find one switch a rounding apart
        return merged[np.append(np.diff(merged) > SHORTEST * merged[1:], True)]

    @property
    def rough(self) -> list[Roughness]:
        """The data inside the domain for which the standard rule does not do."""
        return [f.rough for f in (self.a, self.b, self.c, self.d, self.x0) if f.rough is not None]

    def _restrict(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        return matrix[self.free][:, self.free]

    def _kept(self, name: str, t: float, compute: Callable[[float], Any]) -> Any:
        """``compute(t)``, which is not repeated while the time stays the same."""
        if name not in self._latest or self._latest[name][0] != t:
            self._latest[name] = t, compute(t)
        return self._latest[name][1]

    def _drift(self, t: float) -> sp.csr_matrix:
        """B on all vertices."""
        if self.reaction is not None:
            return self.reaction * self.space.mass
        assemble, t = self.space.advection_reaction, 0.0 if self.is_autonomous else t
        return self._kept("drift", t, lambda t: assemble(self.b(t), self.c(t)))

    def _of_walls(self, matrix: Callable[[], sp.csr_matrix], t: float) -> np.ndarray:
        """What a matrix on all vertices makes of the Dirichlet values."""
        values = self._kept("values", t, self.boundary.values)
        return (matrix() @ values if values.any() else values)[self.free]

    def B(self, t: float = 0.0) -> sp.csr_matrix:
        return self._restrict(self._drift(t))

    def reaction_range(self, t: float = 0.0) -> tuple[float, float]:
        c = self.c(t)
        return c.min(), c.max()

    def transport_rate(self, t: float = 0.0) -> float:
        return 0.0 if self.is_symmetric else ((self.b(t) ** 2).sum(axis=0) / self.a()).max()

    def initial_load(self) -> np.ndarray:
        """That of the L² projection which has the Dirichlet values of t = 0."""
        loads = self._kept("initial", 0.0, lambda t: self.space.load(self.x0()))
        return loads[self.free] - self.wall_mass(0.0)

    def source(self, t: float) -> np.ndarray:
        when = t * self.coefficients.d.depends_on_time
        loads = self._kept("source", when, lambda t: self.space.load(self.d(t)))
        return loads[self.free] + self._of_walls(partial(self._drift, t), t)

    def wall_load(self, t: float) -> np.ndarray:
        return self.boundary.load(t)[self.free] - self._of_walls(lambda: self.stiffness, t)

    def wall_mass(self, t: float) -> np.ndarray:
        return self._of_walls(lambda: self.space.mass, t)

    def on_all_vertices(self, x: np.ndarray, t: float | None = None) -> np.ndarray:
        """Extend columns from the unknowns by zero, or a vector by the Dirichlet values at t."""
        full = np.zeros((len(self.mesh.points), *x.shape[1:]))
        if t is not None:
            full += self.boundary.values(t)
        full[self.free] = x
        return full

    def prolongations(self, coarser: Sequence[Mesh]) -> list[sp.csr_matrix]:
        """The interpolations from each of some coarser meshes to the next, finest first."""
        matrices, points = [], self.mesh.points[self.free]
        for mesh in coarser:
            if 2 * len(mesh.points) <= len(points):  # a mesh that is barely coarser adds only cost
                matrix = interpolation_matrix(mesh, points)
                used = np.flatnonzero(abs(matrix).max(axis=0).toarray() > 1e-8)
                matrices.append(matrix[:, used])
                points = mesh.points[used]
        return matrices
