"""The operators of continuous, piecewise linear elements, with an unknown at each free vertex."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.patch import Patch
from ..geometry.simplices import diameters, evenly_spaced
from ..linalg.piecewise import SINGLE_PRECISION, Piecewise
from ..model.boundary import Condition
from ..model.claims import claims
from ..model.coefficients import Coefficient
from ..model.spde import SPDE
from ..parallel.communicator import ALONE, Communicator
from ..resources import require_memory
from .boundary import BoundaryTerms
from .courses import course_of
from .distributed import DistributedSpace
from .material import Diffusion, Positive
from .operators import DRIFT, SCALE, SOURCE, WALLS, Operators
from .pieces import Pieces
from .quadrature import reference_rule
from .rough import Roughness
from .sampled import Field, Sampled
from .space import Space
from .stabilisation import Stabilisation

# Measured: the rule, the coefficients and dolfinx's copies, and what each rank has of any cell.
_BYTES_PER_QUADRATURE_POINT, _BYTES_PER_CELL = 170, 150
_SECONDS_PER_QUADRATURE_POINT = 1.5e-6

#: The times at which a scheme takes the data: on the walls if given True, and else inside.
DataTimes = Callable[[bool], np.ndarray | None]
#: The course of each datum in time, by its name or its condition's id, and the effort. It serves
#: all levels of one call, whatever their end time.
Scans = dict[tuple[str | int, float], Piecewise]
Walls = Sequence[tuple[Condition, Pieces]]
# Data without steps is scanned in space at so many even times, and in so many cells of its course.
_EVEN_TIMES, _CELL_TIMES = 32, 200


def assembly_bytes(mesh: Mesh, ranks: int) -> float:
    """About the bytes on each rank to assemble on a mesh that is distributed over ``ranks``."""
    per_point = len(reference_rule(mesh.dim)[1]) * _BYTES_PER_QUADRATURE_POINT
    return len(mesh.cells) * (per_point / ranks + _BYTES_PER_CELL)


def assembly_seconds(mesh: Mesh) -> float:
    """About the time of that on one rank, for data that is smooth and steady."""
    return len(mesh.cells) * len(reference_rule(mesh.dim)[1]) * _SECONDS_PER_QUADRATURE_POINT


class P1Operators(Operators):
    """The matrices and loads of a problem for linear elements on a mesh.

    Args:
        times: Gives the times at which the scheme takes the data.
        effort: A factor on the work for rough data.
        scans: The courses in time that other levels have found, to which this one adds.
        stabilise: Whether a strong flow is stabilised.
        comm: The ranks that the level is distributed over, or None if each holds it whole.
        scanners: The ranks that share the scans for rough data.

    Attributes:
        x: The quadrature points of the cells that this rank holds, of shape (3, points).
        m, a, b, c, d, x0: Functions of the time that give each coefficient at ``x``. A rough
            coefficient's values are adjusted, so that the standard rule integrates it right.
        capacity: A number, or positive values at the points.
        mass, stiffness: M and A on all vertices.
        stabilising: The part of ``stiffness`` that is there for a strong flow, if any.
    """

    def __init__(
        self,
        problem: SPDE,
        mesh: Mesh,
        times: DataTimes,
        effort: float,
        scans: Scans,
        stabilise: bool = False,
        comm: Communicator | None = None,
        scanners: Communicator | None = None,
    ) -> None:
        self.mesh, self.end_time, self.effort = mesh, problem.end_time, effort
        self.coefficients = given = problem._coefficients.on(mesh, problem.end_time)
        b, c, d, self.g, self._data_times = given.b, given.c, given.d, given.g, times
        self.point_count = len(mesh.cells) * len(reference_rule(mesh.dim)[1])
        size = assembly_bytes(mesh, (comm or ALONE).size)
        require_memory(f"assembling on {mesh!r}", "Use a coarser mesh", size)
        self.claims, stabilise = claims(problem.boundary, mesh), stabilise and not b.is_zero
        if comm is None:
            self.space = Space(mesh)
        else:  # the stabilisation of a cell depends on its neighbours, and so needs a second layer
            patch = Patch(mesh, comm, self.claims.leaders, layers=2 if stabilise else 1)
            self.space = DistributedSpace(patch)
        self.forms = self.space.forms
        self.x, self._scans, self._display = self.forms.quadrature.x, scans, scanners or ALONE
        self._courses: dict[str, dict[str | int, tuple[str, Piecewise]]] = {}
        self.is_autonomous = not (b.depends_on_time or c.depends_on_time)

        taken: dict[Coefficient, np.ndarray] = {}

        def sampled(part: str, f: Coefficient, field: Field) -> Sampled:
            taken[f] = np.zeros(1)
            if f.depends_on_time:
                taken[f] = self._times(part, None, f.name, field, self.forms.pieces)
            return Sampled(f, self.forms, taken[f], effort, scanners)

        flow = partial(b.components, dim=mesh.dim)
        self.m = Positive(given.m, self.forms, np.zeros(1), effort, scanners)
        self.a = Diffusion(given.a, self.forms, np.zeros(1), effort, scanners)
        self.b, self.c = sampled(DRIFT, b, flow), sampled(DRIFT, c, c)
        self.d = sampled(SOURCE, d, d)
        self.x0 = Sampled(given.x0, self.forms, np.zeros(1), effort, scanners)
        if not self.g.is_constant and times(False) is None:
            self._times(SCALE, None, self.g.name, lambda x, t: self.g(np.array([t])), None)
        self.boundary = self.boundary_on(self._whole(self.claims.outer))
        self.is_steady = not (d.depends_on_time or self.boundary.depends_on_time)
        self.is_symmetric = b.is_zero

        capacity, self.has_rough_capacity = self.m.positive(), self.m.rough is not None
        self.capacities = least, greatest = self.forms.comm.range(capacity)
        self.capacity: float | np.ndarray = least if given.m.is_constant else capacity
        self.mass = self.forms.mass if self._has_no_capacity else self.forms.reaction(self.m())
        is_multiple = b.is_zero and (c.is_zero or (c.is_constant and given.m.is_constant))
        self.reaction = c.value / least if is_multiple else None
        self.is_uniform = self.reaction is not None and given.a.is_constant and least == greatest
        self._stabilisation = self._for_flow(taken[b]) if stabilise else None
        self._assemble()

    @property
    def _has_no_capacity(self) -> bool:
        return self.capacities == (1.0, 1.0) and self.m.rough is None

    def _for_flow(self, times: np.ndarray) -> Stabilisation | None:
        flows = [partial(self.b, t) for t in evenly_spaced(times, _EVEN_TIMES).tolist()]
        comm, mesh = self.forms.comm, self.mesh
        speed = comm.max(max(np.abs(flow()).max() for flow in flows)) * mesh.dim**1.5
        widest = comm.max(diameters(mesh.points[self.forms.cells]).max())
        if speed * widest <= 2 * comm.range(self.a())[0]:
            return None
        if not (found := Stabilisation(self.space, flows, self.a.along)):
            return None
        self.crossing_rate = float(
            (self.forms.on_all_cells(found.crossings) / self.m.means()).max()
        )
        return found

    def _assemble(self) -> None:
        self.unknowns = self.space.unknowns(self.boundary.is_fixed, self.claims.leaders)
        self.rows, restrict = self.unknowns.rows, self.unknowns.restrict
        self.stiffness, self.stabilising = self.forms.stiffness(self.a.for_form()), None
        if self._stabilisation:
            self.stabilising = self._stabilisation.matrix(self.boundary, self.stiffness)
            self.stiffness = self.stiffness + self.stabilising
        self.stiffness = self.stiffness + self.boundary.matrix
        self.M, self.A = restrict(self.mass), restrict(self.stiffness)
        self.plain_M = None if self._has_no_capacity else restrict(self.forms.mass)
        self._latest: dict[str, tuple[float, Any]] = {}

    def with_data(self, **data: Any) -> Self:
        """The same operators with other values for some of a, b, c and boundary."""
        other = copy(self)
        vars(other).update(data)
        other._assemble()
        return other

    def _whole(self, parts: Sequence[tuple[Condition, np.ndarray]]) -> Walls:
        return [(on, Pieces.whole(self.mesh.points, simplices)) for on, simplices in parts]

    def boundary_on(self, walls: Walls, has_pins: bool = True) -> BoundaryTerms:
        """The terms of some conditions on parts of the boundary, and of the values inside.

        Pins are those on less than a facet.
        """
        inner = [
            part for part in self.claims.inner if has_pins or part[1].shape[1] == self.mesh.dim
        ]
        walls, times = [*walls, *self._whole(inner)], partial(self._times, WALLS)
        return BoundaryTerms(
            walls, self.mesh, self.end_time, times, self.effort, self.claims.leaders
        )

    def _times(
        self, part: str, wall: Condition | None, name: str, field: Field, pieces: Pieces | None
    ) -> np.ndarray:
        """When a datum that changes is taken: at the scheme's times, or along its own course."""
        if (times := self._data_times(part == WALLS)) is not None:
            return times
        end, efforts = self.end_time, [1.0, self.effort][: 1 + (self.effort > 1)]
        datum = name if wall is None else id(wall)
        for effort in efforts:  # more effort is only for a datum that could not be followed
            if (key := (datum, effort)) not in self._scans or self._scans[key].end < end:
                self._scans[key] = course_of(name, field, pieces, end, effort, self._display)
            if (course := self._scans[key].until(end)).misses.max() <= SINGLE_PRECISION:
                break
        self._courses.setdefault(part, {})[datum] = name, course
        even = (np.arange(_EVEN_TIMES) + 0.5) * end / _EVEN_TIMES
        middles = evenly_spaced((course.breaks[1:] + course.breaks[:-1]) / 2, _CELL_TIMES)
        return np.unique(np.r_[even, middles, course.spanning_times()[0]])

    def courses(self, *parts: str) -> list[tuple[str, Piecewise]]:
        return [each for part in parts for each in self._courses.get(part, {}).values()]

    @property
    def rough(self) -> list[Roughness]:
        """The data inside the domain for which the standard rule does not do."""
        data = self.m, self.a, self.b, self.c, self.d, self.x0
        return [f.rough for f in data if f.rough is not None]

    def on_unknowns(self, loads: np.ndarray) -> np.ndarray:
        """The loads of all unknowns, from those of all vertices."""
        return self.rows.complete(self.unknowns.loads(loads))

    def diffusivity(self) -> float:
        return float(np.exp(np.log(self.a.means() / self.m.means()).mean()))

    def _kept(self, name: str, t: float, compute: Callable[[float], Any]) -> Any:
        """``compute(t)``, which is not repeated while the time stays the same."""
        if name not in self._latest or self._latest[name][0] != t:
            self._latest[name] = t, compute(t)
        return self._latest[name][1]

    def _drift(self, t: float) -> sp.csr_array:
        """B on all vertices."""
        if self.reaction is not None:
            return self.reaction * self.mass
        assemble, t = self.forms.advection_reaction, 0.0 if self.is_autonomous else t
        return self._kept("drift", t, lambda t: assemble(self.b(t), self.c(t)))

    def _of_walls(self, matrix: Callable[[], sp.csr_array], t: float) -> np.ndarray:
        """What a matrix on all vertices makes of the Dirichlet values."""
        values = self._kept("values", t, self.boundary.values)
        return self.on_unknowns(matrix() @ values if values.any() else values)

    def B(self, t: float = 0.0) -> sp.csr_array:
        return (
            self.unknowns.restrict(self._drift(t))
            if self.reaction is None
            else self.reaction * self.M
        )

    def reaction_range(self, t: float = 0.0) -> tuple[float, float]:
        if self.reaction is not None:
            return self.reaction, self.reaction
        return self.forms.comm.range(self.c(t) / self.capacity)

    def transport_rate(self, t: float = 0.0) -> float:
        if self.is_symmetric:
            return 0.0
        rates = ((b := self.b(t)) ** 2).sum(axis=0) / self.a.along(b) / self.capacity
        return self.forms.comm.max(rates.max())

    def _initial_heat(self) -> np.ndarray:
        """m X(0) at the points."""
        if self.m.rough is None or self.x0.rough is None:
            return self.m() * self.x0()
        m, x0 = self.coefficients.m, self.coefficients.x0
        heat = Coefficient(x0.name, lambda x: m(x) * x0(x)).on(self.mesh)
        return Sampled(heat, self.forms, np.zeros(1), self.effort)()

    def initial_load(self) -> np.ndarray:
        """M x(0) for the projection that conserves heat, and has the Dirichlet values of t = 0."""
        loads = self._kept("initial", 0.0, lambda t: self.forms.load(self._initial_heat()))
        return self.on_unknowns(loads) - self.wall_mass(0.0)

    def source(self, t: float) -> np.ndarray:
        when = t * self.coefficients.d.depends_on_time
        loads = self._kept("source", when, lambda t: self.forms.load(self.d(t)))
        return self.on_unknowns(loads) + self._of_walls(partial(self._drift, t), t)

    def wall_load(self, t: float) -> np.ndarray:
        return self.on_unknowns(self.boundary.load(t)) - self._of_walls(lambda: self.stiffness, t)

    def wall_mass(self, t: float) -> np.ndarray:
        return self._of_walls(lambda: self.mass, t)

    def on_nodes(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.unknowns.on_nodes(x) + self.boundary.values(t)
