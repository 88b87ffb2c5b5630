"""A problem on one level: its operators, its time scheme and its random inputs.

A ``Discretiser`` holds a problem with the choices for all its levels. Called with a level, it
assembles the problem there, checks it, and returns a ``Discretisation``.
"""

import zlib
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from weakref import WeakKeyDictionary

import numpy as np

from .assembly.courses import Scans, spans
from .assembly.drift import drift_extremes
from .assembly.galerkin import GalerkinOperators, assembly_seconds
from .assembly.rough import UNSCANNED, Roughness
from .assembly.stabilisation import CRITICAL_PECLET
from .errors import InputError, MeshTooCoarse, NoStationaryLaw
from .geometry.levels import Level
from .geometry.mesh import Mesh
from .geometry.separators import is_slender
from .geometry.twins import with_twins
from .model.boundary import Periodic, Robin
from .model.covariance import Timing
from .model.meshing import mesh_for
from .model.spde import SPDE
from .noise.inputs import Inputs
from .parallel.communicator import Communicator
from .parallel.progress import announced
from .schemes.scheme import Scheme
from .solvers.choice import SolverChoice, Solvers

#: The number of nodes from which a level is distributed. That decides the order of the unknowns,
#: and so what a seed means.
DISTRIBUTED_FROM = 50_000
_FEWEST_PER_RANK = 8  # vertices of a distributed level, so that no rank is without cells
_RESOLVED_PECLET = 0.5  # at 1, a cell passes no heat against the flow
_NOTICEABLE = 1e-3  # a smaller missed share of the data is below the error of a typical mesh


@dataclass(frozen=True, eq=False)
class Discretiser:
    """A problem, with the choices that hold on all its levels.

    Attributes:
        scheme_of: Gives the class of a level's time scheme.
        may_distribute: Whether large levels get low-rank laws, and so can be distributed.
        cuts_outflow_off: Whether to stabilise as the releases before checkpoint version 3 did.
        scans: The courses in time of the data, which all levels share.
        solved: By mesh, the deterministic solutions that judging and adapting the levels has made.
    """

    problem: SPDE
    scheme_of: Callable[[Level], type[Scheme]]
    solver: SolverChoice
    may_distribute: bool = False
    cuts_outflow_off: bool = False
    scans: Scans = field(default_factory=Scans)
    solved: WeakKeyDictionary[Mesh, dict[tuple, list[np.ndarray]]] = field(
        default_factory=WeakKeyDictionary
    )

    def __call__(self, level: Level, comm: Communicator) -> "Discretisation":
        """Assemble on a level, and find a wrong model before any long computation."""
        mesh = level.mesh
        signature = zlib.crc32(mesh.points.tobytes()), zlib.crc32(mesh.cells.tobytes())
        if len(set(comm.gather((*signature, level.steps, level.degree)))) > 1:
            raise InputError(
                "the ranks were given different levels. Give all the same one, or pass "
                "comm=MPI.COMM_SELF to let each rank solve its own problem."
            )
        if level.steps is not None:
            _refuse_what_steps_lack(self.problem)
        level = self._on_own_mesh(self.with_matching_walls(level, comm))
        mesh = level.mesh
        is_large = mesh._element.size >= DISTRIBUTED_FROM
        is_large &= len(mesh.points) >= _FEWEST_PER_RANK * comm.size
        ranks = comm if self.may_distribute and mesh.dim > 1 and is_large else None
        work = f"assembling on {len(mesh.points)} vertices"
        with comm.together(), announced(work, assembly_seconds(mesh), comm):
            discrete = self.assemble(level, comm=ranks, scanners=comm)
        if discrete.operators.claims.has_default:
            _warn_of_default_walls(self.problem, mesh, comm)
        if message := mesh._origin.warning(level.degree):
            comm.warn(message)
        discrete.peclet = discrete.operators.once(comm, discrete.check)
        return discrete

    def with_matching_walls(self, level: Level, comm: Communicator) -> Level:
        """The level, on a new mesh if its periodic walls do not match and we have meshed it."""

        def other() -> Mesh | None:
            mesh = with_twins(plain := level.mesh._plain, self.problem._shifts_on(plain))
            return None if mesh is plain else mesh

        is_periodic = any(isinstance(each, Periodic) for each in self.problem.boundary)
        if not is_periodic or (mesh := comm.on_root(other)) is None:
            return level
        vars(matching := copy(level)).update(mesh=mesh)
        return matching

    def _on_own_mesh(self, level: Level) -> Level:
        """The level with a mesh of its degree, cut at any contacts and turned about any axis."""
        if (mesh := mesh_for(self.problem, level.mesh, level.degree)) is level.mesh:
            return level
        vars(other := copy(level)).update(mesh=mesh)
        return other

    def stabilises(self, level: Level) -> bool:
        """Whether a strong flow is stabilised on a level: by default, if that has no steps."""
        return level.steps is None if (wish := self.problem.stabilise) is None else bool(wish)

    def for_variant(self, problem: SPDE, is_related: bool = True) -> "Discretiser":
        """The discretiser of the same model at other parameters, whose levels are all whole.

        If its data ``is_related`` to this one's, it tries these courses in time first.
        """
        scans, solved = (
            Scans(self.scans.values() if is_related else ()),
            WeakKeyDictionary[Mesh, dict](),
        )
        return replace(self, problem=problem, may_distribute=False, scans=scans, solved=solved)

    def like(self, known: "Discretisation", is_related: bool = True) -> "Discretisation":
        """Assemble and check on the level of a ``known`` discretisation of the same model.

        If the data ``is_related`` to that one's, it is scanned only if that one's was rough.
        """
        if known.level.steps is not None:
            _refuse_what_steps_lack(self.problem)
        discrete = self.assemble(known.level, UNSCANNED if is_related and not known.rough else 1.0)
        discrete.peclet = discrete.check()
        return discrete

    def assemble(
        self,
        level: Level,
        effort: float = 1.0,
        comm: Communicator | None = None,
        scanners: Communicator | None = None,
        like: "Discretisation | None" = None,
    ) -> "Discretisation":
        """Assemble on a level, without the checks.

        Args:
            effort: A factor on the work for rough data.
            comm: The ranks to distribute the level over, or None for each to hold it whole.
            scanners: The ranks that share the scans for rough data.
            like: The same level for a problem with the same matrices, which are then shared.
        """
        level = self._on_own_mesh(level)
        operators = GalerkinOperators(
            self.problem,
            level.mesh,
            times=partial(self.scheme_of(level).data_times, self.problem.end_time, level.steps),
            effort=effort,
            scans=self.scans,
            stabilise=self.stabilises(level),
            cuts_outflow_off=self.cuts_outflow_off,
            comm=comm,
            scanners=scanners,
            like=like.operators if like else None,
        )
        try:
            inputs = Inputs(self.problem, operators, scanners)
            solvers = like.scheme.solver_for if like else None
            return Discretisation(self, level, operators, inputs, solvers)
        except NoStationaryLaw as error:
            _blame_unresolved_flow(operators, error)
            raise


def _refuse_what_steps_lack(problem: SPDE) -> None:
    """Refuse a problem that only a level without time steps can take, and name the reason."""
    lacking = [f"{x.name} has a memory" for x in problem._inputs if x.timing is Timing.MEMORY]
    lacking += ["initial is 'stationary'"] * problem._starts_settled
    transfers = (each._transfer for each in problem.boundary if isinstance(each, Robin))
    lacking += [f"{f.name} depends on time" for f in transfers if f.depends_on_time]
    if lacking:
        raise InputError(
            f"{lacking[0]}, which needs a level without time steps. Give a mesh in place of "
            "Level(mesh, steps), or leave steps0 out of Hierarchy."
        )


def _blame_unresolved_flow(operators: GalerkinOperators, error: NoStationaryLaw) -> None:
    """Raise ``MeshTooCoarse`` if heat has a way out, which an unresolved flow may have closed."""
    _, least_reaction, peclet = drift_extremes(operators, np.zeros(1))
    boundary = operators.boundary
    has_way_out = boundary.is_fixed.any() or boundary.matrix.count_nonzero() or least_reaction < 0
    if has_way_out and peclet > _RESOLVED_PECLET:
        raise MeshTooCoarse(
            f"{error} Or the mesh is at fault, since its Péclet number |b| h / 2a is {peclet:.3g}: "
            f"try one that is {peclet / _RESOLVED_PECLET:.2g} times finer."
        ) from None


def _warn_of_default_walls(problem: SPDE, mesh: Mesh, comm: Communicator) -> None:
    """Warn if X = 0 is probably not meant on the walls that no condition claims."""
    kinds = {type(condition) for condition in problem.boundary}
    if mesh._origin.is_periodic and Periodic not in kinds:
        comm.warn(
            "the mesh's file has periodic walls, but the problem has no Periodic condition, "
            "so X = 0 there. Give boundary=[Periodic(shift)], or Dirichlet() if that is meant."
        )
    elif Robin in kinds:
        comm.warn(
            "beside the Robin condition, some walls have no condition and so are held at X = 0. "
            "Add Neumann(0) to boundary if they are insulated, or Dirichlet(0) if zero is meant. "
            "Without where=, either holds on all walls that no other condition claims."
        )


class Discretisation:
    """The operators, the time scheme and the random inputs of a problem on one level.

    Numerical routines get those of the three that they use, and not the whole.

    Attributes:
        maker: The ``Discretiser`` that has assembled the level.
        size: The number of unknowns.
        peclet: The largest mesh Péclet number, once the level has been checked.
        has_no_limit: Whether the pointwise variance grows without bound as the mesh is refined.
        has_white_flux: Whether it does so on a wall, whose flux is white in time.
    """

    def __init__(
        self,
        maker: Discretiser,
        level: Level,
        operators: GalerkinOperators,
        inputs: Inputs,
        solvers: Solvers | None = None,
    ) -> None:
        self.maker, self.level, self.operators, self.inputs = maker, level, operators, inputs
        self.mesh, self.size, self.peclet = level.mesh, operators.size, 0.0
        linear = (level.mesh,) * (level.degree > 1)  # multigrid first lowers the degree
        grids = cache(partial(operators.unknowns.prolongations, linear + level._coarser))
        self.space, is_advective = operators.space, operators.crossing_rate < np.inf
        solvers = solvers or maker.solver.on(
            operators.rows, self.mesh.dim, grids, is_advective, partial(is_slender, self.mesh)
        )
        self.scheme: Scheme = maker.scheme_of(level)(operators, level.steps, solvers)
        self.scheme.drives, white = inputs.drives, inputs.with_timing(Timing.WHITE)
        self.has_white_flux = not all(map(inputs.is_inside, white))
        self.has_no_limit = self.mesh.dim > 1 and any(
            noise.is_distribution and inputs.is_inside(source) for source, noise in white.items()
        )
        if inputs.wall_values and not self.size:
            raise InputError(
                f"{self.mesh!r} has no vertex inside, which a random Dirichlet value needs. Use a "
                "finer mesh."
            )

    @property
    def rough(self) -> list[Roughness]:
        """The data for which the standard rule does not do."""
        of_inputs = [] if self.inputs.rough is None else [self.inputs.rough]
        return self.operators.rough + of_inputs + self.operators.boundary.rough

    def with_effort(self, effort: float) -> "Discretisation":
        """This level assembled again, with another factor on the work for rough data."""
        return self._reassembled(effort, self._distributed_over)

    def with_outflow_cut_off(self) -> "Discretisation":
        """This level with the stabilisation of earlier releases, for their checkpoints."""
        vars(other := copy(self)).update(maker=replace(self.maker, cuts_outflow_off=True))
        return other._reassembled(self.operators.effort, self._distributed_over)

    def whole(self) -> "Discretisation":
        """This level with all of it on each rank, as paths need it."""
        return self._reassembled(self.operators.effort, None) if self.space.is_distributed else self

    def below(self, finer: "Discretisation") -> "Discretisation":
        """This level as the coarse one of a pair: distributed only if the finer one is."""
        return self if finer.space.is_distributed else self.whole()

    @property
    def _distributed_over(self) -> Communicator | None:
        """The ranks that the level is distributed over, or None if each holds it whole."""
        return self.space.comm if self.space.is_distributed else None

    def _reassembled(self, effort: float, comm: Communicator | None) -> "Discretisation":
        """This level assembled again, which needs no second check."""
        other = self.maker.assemble(self.level, effort, comm)
        other.peclet = self.peclet
        return other

    def until(self, time: float) -> "Discretisation":
        """This level for the problem that ends at an earlier ``time``, which must end a step."""
        maker, level, end = self.maker, copy(self.level), self.operators.end_time
        if end == np.inf or time >= end * (1 - 1e-12):  # the end itself, up to rounding
            return self
        vars(level).update(steps=level.steps and round(level.steps * time / end))
        maker = replace(maker, problem=maker.problem._with(end_time=time))
        return maker.assemble(level, self.operators.effort, self._distributed_over)

    def with_data(self, g: np.ndarray | None = None, **data: object) -> "Discretisation":
        """A copy with other values for the steps' g, or for the operators' a, b, c or boundary."""
        operators = self.operators.with_data(**data)
        other = Discretisation(
            self.maker, self.level, operators, self.inputs.on_operators(operators)
        )
        if stepped := other.scheme.stepped:
            stepped.g = self.scheme.stepped.g if g is None else g
        return other

    def with_problem(self, problem: SPDE, mesh: Mesh | None = None) -> "Discretisation":
        """Another problem with the same operator, on this level or on a refinement of its mesh."""
        level = self.level if mesh is None else self.level._on(mesh)._above(self.level)
        maker = replace(self.maker, problem=problem)
        like = self if mesh is None and self.operators.is_autonomous else None
        return maker.assemble(level, self.operators.effort, self._distributed_over, like=like)

    def foresees(self, problem: SPDE) -> bool:
        """Whether this level's scans show all that those of the model's other ``problem`` do."""
        maker = self.maker.for_variant(problem, is_related=False)
        if maker.assemble(self.level).rough and not self.rough:
            return False
        shared = self.maker.for_variant(problem)
        shared.assemble(self.level, UNSCANNED)
        return all(spans(shared.scans[key], course) for key, course in maker.scans.items())

    def with_inputs(self, inputs: Inputs) -> "Discretisation":
        """This level with other random inputs on the same unknowns."""
        other = copy(self)
        other.inputs = inputs
        return other

    def at_end(self, mean: np.ndarray) -> np.ndarray:
        """The final mean on all nodes, from that on the unknowns."""
        stepped = self.scheme.stepped
        end = stepped.steps * stepped.dt if stepped else self.scheme.span
        return self.operators.on_nodes(mean, end)

    def check(self) -> float:
        """Raise ``InputError`` if the model is wrong here. Returns the mesh Péclet number."""
        self.inputs.check()
        return self.scheme.check(partial(drift_extremes, self.operators))

    def warn_of_time(self, comm: Communicator, times: np.ndarray | None = None) -> None:
        """Warn if a level that is used alone misses data before the end, or before some times."""
        if (missed := self.scheme.missed(times)).share > _NOTICEABLE:
            comm.warn(
                f"{missed.cause}, so X may be off by {100 * missed.share:.2g}% of its effect. "
                "Give its running mean over a time that the solution hardly feels, or a shorter "
                "end_time."
            )

    def warn_of_peclet(self, comm: Communicator) -> None:
        """Warn if the level that an answer rests on does not resolve the advection."""
        if (peclet := self.peclet) > CRITICAL_PECLET and not self.maker.stabilises(self.level):
            comm.warn(
                f"the mesh Péclet number |b| h / 2a reaches {peclet:.3g} on the finest level. "
                "Above 1 the solution can oscillate and is unreliable: use a mesh "
                f"{peclet:.2g} times finer, or SPDE(stabilise=True)."
            )
