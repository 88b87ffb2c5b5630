"""The operators of continuous Lagrange elements, with an unknown at each free node.

With the shape functions Φ_i, and the equation's letters as in ``SPDE``:

    M[i, k] = ∫ m Φ_k Φ_i
    A[i, k] = ∫ a ∇Φ_k·∇Φ_i, plus the Robin terms and any stabilisation
    B[i, k] = ∫ (b·∇Φ_k + c Φ_k) Φ_i, plus what a Robin coefficient is below its largest value

Each is assembled on all nodes and then restricted to the unknowns. Its columns for the fixed
nodes turn the Dirichlet values into loads.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Self, cast

import numpy as np
import scipy.sparse as sp

from ..geometry.mesh import Mesh
from ..geometry.patch import Patch
from ..geometry.simplices import diameters, evenly_spaced
from ..linalg.piecewise import SINGLE_PRECISION, Piecewise
from ..linalg.sparse import csr
from ..model.boundary import Condition, Dirichlet
from ..model.claims import claims
from ..model.coefficients import Coefficient
from ..model.places import Selection
from ..model.sources import Inlet
from ..model.spde import SPDE
from ..parallel.communicator import ALONE, Communicator
from ..resources import require_memory
from .boundary import BoundaryTerms
from .channels import Channels, channels_of
from .courses import Changing, Scans, course_of, with_products
from .distributed import DistributedSpace
from .fluxes import SolverFor, WallFlow
from .material import Diffusion, Positive
from .operators import DRIFT, SCALE, SOURCE, WALLS, Operators, T
from .pieces import Pieces
from .quadrature import Entries, reference_rule
from .rough import Roughness
from .sampled import Field, Sampled
from .space import Space
from .stabilisation import Stabilisation

# Measured: the bytes of the rule, the coefficients and dolfinx's copies at a point of a rank's own
# cells, and those that each rank takes for any cell of the mesh.
_BYTES_PER_QUADRATURE_POINT, _BYTES_PER_CELL = 170, 150
_SECONDS_PER_QUADRATURE_POINT = 1.5e-6

#: The times at which a scheme takes the data: on the walls if given True, and else inside.
DataTimes = Callable[[bool], np.ndarray | None]
#: Boundary conditions, each with the pieces on which it holds.
Walls = Sequence[tuple[Condition, Pieces]]
# Without steps, a datum is scanned in space at so many evenly spaced times, and in the middle of so
# many intervals of its course.
_EVEN_TIMES, _INTERVAL_TIMES = 32, 200
# Measured: degree 2 takes about so many times the memory and the time on the same cells.
_QUADRATIC_FACTOR = 2.5
_MOST_CELLS = 0.9  # cells that are crossed over twice as fast as this share of them count as few


def _cell_equivalents(mesh: Mesh) -> float:
    """The number of linear cells that take as much work as a mesh's own."""
    return len(mesh.cells) * _QUADRATIC_FACTOR ** (mesh._degree - 1)


def _with_entries(matrix: sp.csr_array, further: Sequence[Entries]) -> sp.csr_array:
    """A matrix plus further entries. Unlike a sum of matrices, it keeps those that are zero."""
    if not further:
        return matrix
    own = matrix.tocoo()
    values, *places = map(np.concatenate, zip((own.data, own.row, own.col), *further, strict=True))
    return csr((values, places), matrix.shape)


def assembly_bytes(mesh: Mesh, ranks: int) -> float:
    """About the bytes on each rank to assemble on a mesh that is distributed over ``ranks``."""
    per_point = len(reference_rule(mesh.dim)[1]) * _BYTES_PER_QUADRATURE_POINT
    return _cell_equivalents(mesh) * (per_point / ranks + _BYTES_PER_CELL)


def assembly_seconds(mesh: Mesh) -> float:
    """About the time to assemble on a mesh on one rank, for data that is smooth and steady."""
    return (
        _cell_equivalents(mesh) * len(reference_rule(mesh.dim)[1]) * _SECONDS_PER_QUADRATURE_POINT
    )


class GalerkinOperators(Operators):
    """The matrices and loads of a problem on a mesh.

    Args:
        times: Gives the times at which the scheme takes the data.
        effort: A factor on the work for rough data.
        scans: The courses in time that other levels have found, to which this one adds.
        stabilise: Whether a strong flow is stabilised.
        cuts_outflow_off: As for ``Stabilisation``.
        comm: The ranks that the level is distributed over, or None if each holds it whole.
        scanners: The ranks that share the scans for rough data.
        like: Operators on this mesh that differ only in their loads, and have a steady drift.

    Attributes:
        claims: The part of the boundary that each condition holds on.
        boundary: The terms of those conditions.
        x: The quadrature points of the cells that this rank holds, of shape (3, points).
        m, a, b, c, d, x0: Functions of the time that give each coefficient at ``x``. A rough
            coefficient's values are adjusted, so that the standard rule integrates it right.
        capacity: m as a number, or as positive values at the points.
        mass, stiffness: M and A on all nodes.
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
        cuts_outflow_off: bool = False,
        comm: Communicator | None = None,
        scanners: Communicator | None = None,
        like: "GalerkinOperators | None" = None,
    ) -> None:
        if like is not None:
            vars(self).update(vars(like))
        self.mesh, self.end_time, self.effort = mesh, problem.end_time, effort
        self._joints = list(
            zip(problem._contacts, mesh._joints.sides if mesh._joints else (), strict=True)
        )
        self.starts_settled = problem._starts_settled
        self._settled_load: np.ndarray | None = None
        self.coefficients = given = problem._coefficients.on(mesh, problem.end_time)
        self.g, self._data_times, self._scans, self._scanners = given.g, times, scans, scanners
        self._courses: dict[str, dict[str | int, tuple[str, Piecewise]]] = {}
        self.claims = claims(problem.boundary, mesh)
        self._latest: dict[str, tuple[float, object]] = {}
        self._flows: dict[Selection, WallFlow] = {}
        if like is not None:
            self._sample_loads()
            return
        self.point_count = len(mesh.cells) * len(reference_rule(mesh.dim)[1])
        size = assembly_bytes(mesh, (comm or ALONE).size)
        require_memory(f"assembling on {mesh!r}", "Use a coarser mesh", size)
        stabilise = stabilise and not given.b.is_zero
        layers = 2 if stabilise else 1  # the stabilisation of a cell depends on its neighbours
        patch = None if comm is None else Patch(mesh, comm, self.claims.leaders, layers)
        self.space = Space(mesh) if patch is None else DistributedSpace(patch)
        self.forms, self.x = self.space.forms, self.space.forms.quadrature.x
        self._sample_operator()
        self._sample_loads()
        self._classify()
        self.mass = self.forms.mass if self._has_unit_capacity else self._weighted_mass()
        self._stabilisation = self._stabilisation_if_needed(cuts_outflow_off) if stabilise else None
        self._assemble()

    def _sampled(self, part: str, f: Coefficient, field: Field) -> Sampled:
        """A coefficient at the quadrature points, whose course is filed under a ``part``."""
        times, forms = None, self.forms
        if f.depends_on_time:
            times = self._times(
                part, Changing(f.name, f.name, field, forms.pieces, f.known_courses)
            )
        return Sampled(f, forms, times, self.effort, self._scanners)

    def _sample_operator(self) -> None:
        """Take the matrices' coefficients at the quadrature points, rough ones more finely."""
        given, forms, effort, scanners = self.coefficients, self.forms, self.effort, self._scanners
        self.m = Positive(given.m, forms, effort=effort, scanners=scanners)
        self.a = Diffusion(given.a, forms, effort=effort, scanners=scanners)
        self.b = self._sampled(DRIFT, given.b, partial(given.b.components, dim=self.mesh.dim))
        self.c = self._sampled(DRIFT, given.c, given.c)

    def _sample_loads(self) -> None:
        """Do the same for the source, the initial value, the noise's scale and the walls."""
        given = self.coefficients
        self.d = self._sampled(SOURCE, given.d, given.d)
        self.x0 = Sampled(given.x0, self.forms, effort=self.effort, scanners=self._scanners)
        if not (g := self.g).is_constant:  # a scheme without steps needs the course of its square

            def known(end: float) -> list[Piecewise] | None:
                return with_products(*2 * [g.known_courses(end)])

            self._times(SCALE, Changing(g.name, g.name, lambda x, t: g(np.array([t])), None, known))
        self.boundary = self.boundary_on(self._as_pieces(self.claims.outer))
        self.is_steady = not (given.d.depends_on_time or self.boundary.depends_on_time)

    def _classify(self) -> None:
        """Find the structure of the data that schemes and solvers can exploit."""
        given = self.coefficients
        m, b, c = given.m, given.b, given.c
        self.has_changing_walls = walls_change = self.boundary.has_changing_matrix
        self.is_autonomous = not (b.depends_on_time or c.depends_on_time or walls_change)
        self.is_symmetric, self.has_rough_capacity = b.is_zero, self.m.rough is not None
        self.capacities = least, greatest = self.forms.comm.range(self.m.positive)
        self._has_unit_capacity = least == greatest == 1.0 and not self.has_rough_capacity
        self.capacity: float | np.ndarray = least if m.is_constant else self.m.positive
        is_multiple_of_mass = b.is_zero and (c.is_zero or (c.is_constant and m.is_constant))
        is_multiple_of_mass &= not walls_change
        self.reaction = c.value / least if is_multiple_of_mass else None
        self.is_uniform = is_multiple_of_mass and given.a.is_constant and least == greatest

    def _weighted_mass(self) -> sp.csr_array:
        m, of_cut_cells = self.m.for_matrix()
        return _with_entries(self.forms.reaction(m), of_cut_cells)

    def _stabilisation_if_needed(self, cuts_outflow_off: bool) -> Stabilisation | None:
        """The stabilisation if some cell has a Péclet number above 1. Sets the flow's rates."""
        flows = [partial(self.b, t) for t in evenly_spaced(self.b.times, _EVEN_TIMES).tolist()]
        comm, mesh = self.forms.comm, self.mesh
        # A cheap upper bound on the Péclet numbers settles most cases.
        speed = comm.max(max(np.abs(flow()).max() for flow in flows)) * mesh.dim**1.5
        widest = comm.max(diameters(mesh.points[self.forms.cells]).max())
        if speed * widest <= 2 * comm.range(self.a())[0]:
            return None
        found = Stabilisation(self.space, flows, self.a.along, cuts_outflow_off)
        if not comm.max(found.is_swift.any()):
            return None
        rates = self.space.degree * self.forms.on_all_cells(found.crossings) / self.m.means()
        of_most = np.quantile(rates[self.forms.on_all_cells(1.0 * found.is_swift) > 0], _MOST_CELLS)
        self.crossing_rate = float(rates.max())
        self.wave_rate = min(self.crossing_rate, 2 * float(of_most))
        return found

    def _assemble(self) -> None:
        """Choose the unknowns, and build the matrices that do not change in time."""
        self.unknowns = self.space.unknowns(self.boundary.is_fixed, self.claims.leaders)
        self.rows, restrict = self.unknowns.rows, self.unknowns.restrict
        self.stiffness, self.stabilising = self.forms.stiffness(self.a.for_form()), None
        if self._stabilisation is not None:
            self.stabilising = self._stabilisation.matrix(self.boundary, self.stiffness)
            self.stiffness = self.stiffness + self.stabilising
        self.stiffness = self.stiffness + self.boundary.matrix
        self.M, self.A = restrict(self.mass), restrict(self.stiffness)
        self.plain_M = None if self._has_unit_capacity else restrict(self.forms.mass)
        self._latest, self._flows = {}, {}

    def with_data(self, **data: object) -> Self:
        """A copy with other values for some of the attributes a, b, c and boundary."""
        other = copy(self)
        vars(other).update(data)
        other._assemble()
        return other

    def _as_pieces(self, parts: Sequence[tuple[Condition, np.ndarray]]) -> Walls:
        """Conditions with their simplices, each of which becomes one piece."""
        return [(on, Pieces.whole(self.mesh._element, simplices)) for on, simplices in parts]

    def boundary_on(self, walls: Walls, has_pins: bool = True) -> BoundaryTerms:
        """The terms of the conditions on some ``walls``, and of the Dirichlet values inside.

        Without ``has_pins``, the values inside that are given on less than a facet are left out.
        """
        inner = [
            (condition, part)
            for condition, part in self.claims.inner
            if has_pins or part.shape[1] == self.mesh.dim or not isinstance(condition, Dirichlet)
        ]
        walls, times = [*walls, *self._as_pieces(inner)], self._times
        terms = BoundaryTerms(
            walls, self.mesh, self.end_time, times, effort=self.effort, leaders=self.claims.leaders
        )
        flow = partial(self.coefficients.b.components, t=self.b.times[-1], dim=self.mesh.dim)
        for contact, sides in self._joints:
            terms.add_joint(contact, sides, flow)
        return terms

    def _times(self, part: str, datum: Changing) -> np.ndarray:
        """The times at which a datum that changes is taken.

        With steps, these are the scheme's. Without, the datum's course is found and filed under its
        ``part`` of the data, and the times sample that course.
        """
        if (times := self._data_times(part == WALLS)) is not None:
            return times
        end, comm = self.end_time, self._scanners or ALONE
        # More effort is only for a datum that could not be followed.
        for effort in sorted({1.0, max(self.effort, 1.0)}):
            if (key := (datum.key, effort)) not in self._scans or self._scans[key].end < end:
                self._scans[key] = course_of(datum, end, effort, comm, self._scans.related)
            if (course := self._scans[key].until(end)).misses.max() <= SINGLE_PRECISION:
                break
        self._courses.setdefault(part, {})[datum.key] = datum.name, course
        even = (np.arange(_EVEN_TIMES) + 0.5) * end / _EVEN_TIMES
        middles = evenly_spaced((course.breaks[1:] + course.breaks[:-1]) / 2, _INTERVAL_TIMES)
        return np.unique(np.r_[even, middles, course.spanning_times()[0]])

    def courses(self, *parts: str) -> list[tuple[str, Piecewise]]:
        return [each for part in parts for each in self._courses.get(part, {}).values()]

    @property
    def rough(self) -> list[Roughness]:
        """The coefficients inside the domain for which the standard rule does not do."""
        data = self.m, self.a, self.b, self.c, self.d, self.x0
        return [f.rough for f in data if f.rough is not None]

    def on_unknowns(self, loads: np.ndarray) -> np.ndarray:
        """The loads of all unknowns, from those of all nodes."""
        return self.rows.complete(self.unknowns.loads(loads))

    @cached_property
    def lumped(self) -> np.ndarray:
        """For degree 2 it is the diagonal of M, whose row sums can be zero or less."""
        return super().lumped if self.space.degree == 1 else self.diagonal(self.M)

    def diffusivity(self) -> float:
        return float(np.exp(np.log(self.a.means() / self.m.means()).mean()))

    def _kept(self, name: str, t: float, compute: Callable[[float], T]) -> T:
        """The result of ``compute(t)``, which is kept under a name until another time is asked."""
        if name not in self._latest or self._latest[name][0] != t:
            self._latest[name] = t, compute(t)
        return cast(T, self._latest[name][1])

    def _assembled_drift(self, t: float) -> sp.csr_array:
        """The matrix B on all nodes, which has the same stored entries at all times."""
        (b, of_b), (c, of_c) = (
            f.for_matrix(t) if isinstance(f, Sampled) else (f(t), []) for f in (self.b, self.c)
        )
        further = [*of_b, *of_c, *self.boundary.below_largest(t)]
        return _with_entries(self.forms.advection_reaction(b, c), further)

    def drift_on_nodes(self, t: float) -> sp.csr_array:
        """The matrix B on all nodes."""
        if self.reaction is not None:
            return self.reaction * self.mass
        return self._kept("drift", 0.0 if self.is_autonomous else t, self._assembled_drift)

    def channels(self, inlets: Sequence[Inlet]) -> Channels:
        return channels_of(inlets, self)

    def flow_through(self, selection: Selection, solver_for: SolverFor) -> WallFlow:
        if selection not in self._flows:
            self._flows[selection] = WallFlow(self, selection, solver_for)
        return self._flows[selection]

    def _on_wall_values(self, matrix: Callable[[], sp.csr_array], t: float) -> np.ndarray:
        """A matrix on all nodes times the Dirichlet values, as loads of the unknowns.

        The matrix is not built if those values are zero.
        """
        values = self._kept("values", t, self.boundary.values)
        return self.on_unknowns(matrix() @ values if values.any() else values)

    def B(self, t: float = 0.0) -> sp.csr_array:
        if self.reaction is not None:
            return self.reaction * self.M
        return self.unknowns.restrict(self.drift_on_nodes(t))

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
        """The product m X(0) at the points, with a rule of its own if m's does not serve."""
        m, x0 = self.coefficients.m, self.coefficients.x0
        is_shaped = self.space.degree > 1 and not x0.is_constant  # the product's degree is too high
        if self.m.rough is None or not (self.x0.rough or is_shaped):
            return self.m() * self.x0()
        heat = Coefficient(x0.name, lambda x: m(x) * x0(x)).on(self.mesh)
        return Sampled(heat, self.forms, effort=self.effort)()

    def initial_load(self) -> np.ndarray:
        """M x(0) for the projection that conserves heat, and has the Dirichlet values of t = 0."""
        if self._settled_load is not None:
            return self._settled_load
        loads = self._kept("initial", 0.0, lambda t: self.forms.load(self._initial_heat()))
        return self.on_unknowns(loads) - self.wall_mass(0.0)

    def start_from(self, x: np.ndarray) -> None:
        self._settled_load = self.rows.complete(self.M @ x)

    def source_on_nodes(self, t: float) -> np.ndarray:
        """The loads of the source d on all nodes."""
        when = t if self.coefficients.d.depends_on_time else 0.0
        return self._kept("source", when, lambda t: self.forms.load(self.d(t)))

    def source(self, t: float) -> np.ndarray:
        loads = self.on_unknowns(self.source_on_nodes(t))
        return loads + self._on_wall_values(partial(self.drift_on_nodes, t), t)

    def wall_load(self, t: float) -> np.ndarray:
        return self.on_unknowns(self.boundary.load(t)) - self._on_wall_values(
            lambda: self.stiffness, t
        )

    def wall_mass(self, t: float) -> np.ndarray:
        return self._on_wall_values(lambda: self.mass, t)

    def on_nodes(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.unknowns.on_nodes(x) + self.boundary.values(t)

    def on_nodes_at(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        changes = any(wall.is_fixed and wall.datum.depends_on_time for wall in self.boundary.walls)
        values = [*map(self.boundary.values, (times if changes else times[:1]).tolist())]
        return np.array(values) + np.ascontiguousarray(self.unknowns.on_nodes(x.T).T)
