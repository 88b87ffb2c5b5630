"""A problem on one level: its operators, its time scheme and its random inputs, checked."""

import zlib
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from .assembly.drift import drift_extremes
from .assembly.p1 import P1Operators, Scans, assembly_seconds
from .assembly.rough import Roughness
from .errors import InputError
from .geometry.levels import Level
from .geometry.mesh import Mesh
from .geometry.twins import with_twins
from .model.boundary import Periodic, Robin
from .model.covariance import Timing
from .model.spde import SPDE
from .noise.inputs import Inputs
from .parallel.communicator import Communicator
from .parallel.progress import announced
from .schemes.scheme import Scheme
from .solvers.choice import SolverChoice

#: The number of vertices from which a level is distributed. That decides the order of the unknowns,
#: and so what a seed means.
DISTRIBUTED_FROM = 50_000
_FEWEST = 8  # vertices for each rank, so that none is without cells
_NOTICEABLE = 1e-3  # of the data: less is below the error of a typical mesh


@dataclass(frozen=True, eq=False)
class Discretiser:
    """A problem, with the choices that hold on all its levels."""

    problem: SPDE
    scheme_of: Callable[[Level], Any]
    solver: SolverChoice
    #: Whether large levels are to get low-rank laws, which can be distributed over the ranks.
    may_distribute: bool = False
    scans: Scans = field(default_factory=dict)

    def __call__(self, level: Level, comm: Communicator) -> "Discretisation":
        """Assemble on a level, and find a wrong model before any long computation."""
        mesh = level.mesh
        mine = zlib.crc32(mesh.points.tobytes()), zlib.crc32(mesh.cells.tobytes()), level.steps
        if len(set(comm.gather(mine))) > 1:
            raise InputError(
                "the ranks were given different levels. Give all the same one, or pass "
                "comm=MPI.COMM_SELF to let each rank solve its own problem."
            )
        if periodic := [each for each in self.problem.boundary if isinstance(each, Periodic)]:
            level = _matching(level, periodic, comm)
        work = f"assembling on {len(mesh.points)} vertices"
        with comm.together(), announced(work, assembly_seconds(mesh), comm):
            is_large = mesh.dim > 1 and len(mesh.points) >= max(
                DISTRIBUTED_FROM, _FEWEST * comm.size
            )
            discrete = self.assemble(
                level, 1.0, comm if self.may_distribute and is_large else None, comm
            )
        if discrete.operators.claims.has_default and (
            doubt := _default_in_doubt(self.problem, mesh)
        ):
            comm.warn(doubt)
        discrete.peclet = discrete.operators.once(comm, discrete.check)
        return discrete

    def stabilises(self, level: Level) -> bool:
        """Whether a strong flow is stabilised on a level."""
        return level.steps is None if (wish := self.problem.stabilise) is None else bool(wish)

    def assemble(
        self,
        level: Level,
        effort: float = 1.0,
        comm: Communicator | None = None,
        scanners: Communicator | None = None,
    ) -> "Discretisation":
        """Without the checks, and distributed over any ``comm``.

        ``effort`` is that on rough data, for which any ``scanners`` look together.
        """
        times = partial(self.scheme_of(level).data_times, self.problem.end_time, level.steps)
        how = effort, self.scans, self.stabilises(level), comm, scanners
        operators = P1Operators(self.problem, level.mesh, times, *how)
        return Discretisation(self, level, operators, Inputs(self.problem, operators, scanners))


def _default_in_doubt(problem: SPDE, mesh: Mesh) -> str | None:
    """The warning if X = 0 is probably not meant on the walls that no condition claims."""
    kinds = {type(condition) for condition in problem.boundary}
    if mesh._origin.is_periodic and Periodic not in kinds:
        return (
            "the mesh's file has periodic walls, but the problem has no Periodic condition, "
            "so X = 0 there. Give boundary=[Periodic(shift)], or Dirichlet() if that is meant."
        )
    if Robin in kinds:
        return (
            "beside the Robin condition, some walls have no condition and so are held at X = 0. "
            "Add Neumann(0) to boundary if they are insulated, or Dirichlet(0) if zero is meant. "
            "Without where=, either holds on all walls that no other condition claims."
        )
    return None


def _matching(level: Level, periodic: Sequence[Periodic], comm: Communicator) -> Level:
    """The level, on another mesh if that is one of our own and its walls do not match."""

    def other() -> Mesh | None:
        mesh = with_twins(level.mesh, [each._shift_on(level.mesh) for each in periodic])
        return None if mesh is level.mesh else mesh

    if (mesh := comm.on_root(other)) is None:
        return level
    vars(matching := copy(level)).update(mesh=mesh)
    return matching


class Discretisation:
    """The three parts. Numerical routines get those that they use, and not the whole."""

    def __init__(
        self, maker: Discretiser, level: Level, operators: P1Operators, inputs: Inputs
    ) -> None:
        self.maker, self.level, self.operators, self.inputs = maker, level, operators, inputs
        self.mesh, self.size, self.peclet = level.mesh, operators.size, 0.0
        grids = cache(partial(operators.unknowns.prolongations, level._coarser))
        self.space, is_advective = operators.space, operators.crossing_rate < np.inf
        solvers = maker.solver.on(operators.rows, self.mesh.dim, grids, is_advective)
        self.scheme: Scheme = maker.scheme_of(level)(operators, level.steps, solvers)
        #: Whether the pointwise variance grows without bound as the mesh is refined.
        self.has_no_limit = self.mesh.dim > 1 and any(
            noise.is_distribution for noise in inputs.with_timing(Timing.WHITE).values()
        )

    @property
    def rough(self) -> list[Roughness]:
        """The data for which the standard rule does not do."""
        of_inputs = [] if self.inputs.rough is None else [self.inputs.rough]
        return self.operators.rough + of_inputs + self.operators.boundary.rough

    def with_effort(self, effort: float) -> "Discretisation":
        """The same with more or less work on rough data."""
        return self._again(effort, self._distributed_over)

    def whole(self) -> "Discretisation":
        """The same with all of it on each rank, as paths need it."""
        return self._again(self.operators.effort, None) if self.space.is_distributed else self

    def below(self, finer: "Discretisation") -> "Discretisation":
        """This level for a pair with a finer one, where it is distributed only if that one is."""
        return self if finer.space.is_distributed else self.whole()

    @property
    def _distributed_over(self) -> Communicator | None:
        return self.space.comm if self.space.is_distributed else None

    def _again(self, effort: float, comm: Communicator | None) -> "Discretisation":
        other = self.maker.assemble(self.level, effort, comm)
        other.peclet = self.peclet
        return other

    def until(self, time: float) -> "Discretisation":
        """The level of the same problem with an earlier end, at one of its step times if any."""
        maker, level, end = self.maker, copy(self.level), self.operators.end_time
        if end == np.inf or time >= end * (1 - 1e-12):
            return self
        vars(level).update(steps=level.steps and round(level.steps * time / end))
        maker = replace(maker, problem=replace(maker.problem, end_time=time))
        return maker.assemble(level, self.operators.effort, self._distributed_over)

    def with_data(self, g: np.ndarray | None = None, **data: Any) -> "Discretisation":
        """The same with other values for the steps' g, or for some of a, b, c and boundary."""
        operators = self.operators.with_data(**data)
        other = Discretisation(
            self.maker, self.level, operators, self.inputs.on_unknowns(operators.unknowns)
        )
        if stepped := other.scheme.stepped:
            stepped.g = self.scheme.stepped.g if g is None else g
        return other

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
        """For a level that stands alone: warn if it misses data before the end, or some times."""
        if (missed := self.scheme.missed(times)).share > _NOTICEABLE:
            comm.warn(
                f"{missed.cause}, so X may be off by {100 * missed.share:.2g}% of its effect. "
                "Give its running mean over a time that the solution hardly feels, or a shorter "
                "end_time."
            )

    def warn_of_peclet(self, comm: Communicator) -> None:
        """For the level that an answer rests on: warn if it does not resolve the advection."""
        if (peclet := self.peclet) > 1 + 1e-9 and not self.maker.stabilises(self.level):
            comm.warn(
                f"the mesh Péclet number |b| h / 2a reaches {peclet:.3g} on the finest level. "
                "Above 1 the solution can oscillate and is unreliable: use a mesh "
                f"{peclet:.2g} times finer, or SPDE(stabilise=True)."
            )
