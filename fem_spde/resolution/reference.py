"""Deterministic solutions with their error indicators, on ever more refined meshes.

One such solution is the problem's mean. The others stand for its fluctuation. Each of those is the
response to typical values of one random source, with all other data zero, so it has the layers,
the corners and the thin parts that the samples have.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..assembly.cells import Cells
from ..assembly.galerkin import assembly_seconds
from ..assembly.residual import Indicators, Instant, Residual
from ..discretisation import Discretisation
from ..errors import Error
from ..geometry.bisection import refined
from ..geometry.mesh import Mesh
from ..model.coefficients import Coefficient
from ..model.covariance import Place, Source, Timing
from ..model.sources import Inlet
from ..model.spde import SPDE
from ..moments.low_rank.mean import means_at
from ..parallel.communicator import Communicator

# The residual is taken at so many times, or under a flow once for every few cells that it crosses.
_FEWEST_TIMES, _MOST_TIMES, _CELLS_CROSSED = 4, 32, 4
_RECENT_AGES = 0, 1 / 256, 1 / 16  # further times, as shares of T before the end
_SHORT_LAG = 1e-7  # of T: without steps, the data is taken so much earlier, and differenced over it
_FLOW_TOL = 1e-4  # the tolerance of a mean under a flow that changes
#: No cell is cut below this share of the coordinates. The decay rates then span fourteen digits.
SMALLEST_CELL = 2e-7
# The modelled cost of a solution: a fixed part in seconds, and a multiple of its assembly. A mean
# that has to take each time step adds a fixed part and a share of the assembly for each.
_FIXED_SECONDS, _ASSEMBLIES, _STEP_SECONDS, _STEP_SHARE = 0.015, 3.0, 1e-4, 0.05
# Under a strong flow, a Krylov space has about a vector for each cell that is crossed, or half as
# many for steady loads. It costs these seconds for each cell and each pair of its vectors.
_VECTOR_SECONDS = 6e-9
_CLOSURE = 1.5  # refinement cuts about so many times the marked cells, to keep the mesh conforming


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution of a level's problem without its noise.

    Attributes:
        values: The solution at the end time, on all nodes.
        indicators: Its estimated errors in the ``cells``.
    """

    level: Discretisation
    cells: Cells
    values: np.ndarray
    indicators: Indicators

    @classmethod
    def on(
        cls,
        level: Discretisation,
        comm: Communicator,
        mean: np.ndarray | None = None,
        cells: Cells | None = None,
    ) -> "Solution":
        """Solve on a level. Give its final ``mean`` and its ``cells`` if they are known."""
        scheme, operators, times = level.scheme, level.operators, _times(level)
        given, known = operators.coefficients, level.maker.solved.setdefault(level.mesh, {})
        key = given.d.name, given.x0.name, operators.end_time, level.level.steps
        if mean is not None and len(times) == 1:
            known[key] = [mean]
        if (rows := known.get(key)) is None or len(rows) != len(times):
            means = means_at(scheme, comm, _FLOW_TOL, times if len(times) > 1 else None)
            rows = [*map(operators.on_nodes, means[:-1], times.tolist()), level.at_end(means[-1])]
            known[key] = rows
            scheme.release()
        lag = scheme.stepped.dt if scheme.stepped else _SHORT_LAG * scheme.span
        lengths = np.diff(times, prepend=0.0 if operators.end_time < math.inf else -math.inf)
        instants = [
            Instant(values, time=t, lag=lag, length=length, age=times[-1] - t)
            for values, t, length in zip(rows, times.tolist(), lengths.tolist(), strict=True)
        ]
        cells = Cells.of(operators) if cells is None else cells.for_data_of(operators)
        indicators = operators.once(comm, lambda: Residual(cells).indicators(instants))
        return cls(level, cells, rows[-1], indicators)

    def seconds(self, cells: float) -> float:
        """The modelled cost of this solution on a mesh with so many cells."""
        operators, stepped = self.level.operators, self.level.scheme.stepped
        growth = cells / len(self.cells)
        assembly = assembly_seconds(self.level.mesh) * growth
        seconds = _FIXED_SECONDS + _ASSEMBLIES * assembly
        if stepped and not (operators.is_steady and operators.is_autonomous):
            seconds += stepped.steps * (_STEP_SECONDS + _STEP_SHARE * assembly)
        elif not stepped and max(operators.crossing_rate, operators.end_time) < math.inf:
            crossed = min(cells ** (1 / self.level.mesh.dim), _crossed(self.level) * growth)
            seconds += _VECTOR_SECONDS * cells * (crossed / (1 + operators.is_steady)) ** 2
        return seconds

    def marked(self, allowed: np.ndarray | float, fits: Callable[[float], bool]) -> np.ndarray:
        """A mask of the cells whose indicators are above the ``allowed`` ones.

        Only the worst are marked if the number of cells that would result no longer ``fits``.
        """
        can_be_cut = self.cells.h > SMALLEST_CELL * np.abs(self.level.mesh.points).max()
        return worst_that_fit(
            can_be_cut * self.indicators.sizes / allowed, self.level.mesh.dim, fits
        )

    def refined_mesh(self, is_marked: np.ndarray) -> Mesh:
        """The mesh with the marked cells refined."""
        mesh, problem = self.level.mesh, self.level.maker.problem
        return refined(mesh, is_marked[self.cells.of_mesh], problem._shifts_on(mesh))

    def on_mesh(self, mesh: Mesh, comm: Communicator) -> "Solution | None":
        """This solution on a refinement of its mesh, or None if it cannot be had there."""
        with suppress(Error), comm.together(), np.errstate(all="ignore"):
            level = self.level.with_problem(self.level.maker.problem._without_noise(), mesh)
            found = Solution.on(level, comm)
            return found if np.isfinite(found.indicators.sizes).all() else None
        return None


def worst_that_fit(excess: np.ndarray, dim: int, fits: Callable[[float], bool]) -> np.ndarray:
    """A mask of the cells whose ``excess`` is above 1, or else above √2, 2, ….

    The first bound is taken for which about the number of cells after the refinement ``fits``.
    """
    while (is_marked := excess > 1).any():
        if fits(len(excess) + min(_CLOSURE * is_marked.sum(), len(excess)) * (2**dim - 1)):
            break
        excess = excess / math.sqrt(2)
    return is_marked


def _crossed(level: Discretisation) -> float:
    """The number of cells that a strong flow crosses by the end time, or zero without one."""
    rate = level.operators.wave_rate
    return level.scheme.span * rate / 2 if rate < math.inf else 0.0


def _times(level: Discretisation) -> np.ndarray:
    """The rising times at which a level's residual is taken. The last is the end time."""
    scheme, operators, T = level.scheme, level.operators, level.scheme.span
    is_settling = operators.is_steady and operators.is_autonomous and operators.is_symmetric
    if is_settling or operators.end_time == math.inf:  # an earlier error then only fades
        return np.array([T])
    count = int(np.clip(_crossed(level) / _CELLS_CROSSED, _FEWEST_TIMES, _MOST_TIMES))
    even = (np.arange(count) + math.sqrt(0.5)) / count  # no cycle is met in the same phase in all
    times = np.r_[T * even, T - T * np.array(_RECENT_AGES), scheme.busiest_times()]
    if scheme.stepped:
        times = scheme.stepped.dt * np.round(times / scheme.stepped.dt)
    return np.unique(times[times > 2 * _SHORT_LAG * T])


def _driven_by(level: Discretisation, source: Source) -> SPDE:
    """The problem whose only data are typical values of one of a level's sources."""
    noise, mesh, scheme = level.inputs[source], level.mesh, level.scheme
    scale = scheme.recent_g(1 / scheme.span) if source.timing is Timing.WHITE else 1.0
    places: dict[Place | int, list[Inlet]] = {}
    for inlet in level.inputs.given[source].inlets:
        places.setdefault(id(inlet.condition) if inlet.condition else inlet.place, []).append(inlet)

    def datum(inlets: list[Inlet]) -> Coefficient:
        factors = [inlet.largest_on(mesh) for inlet in inlets]
        is_on_wall = inlets[0].place is Place.WALL
        # White noise has no values at points. Its mean over the domain has this deviation.
        extent = mesh.measure ** (1 - is_on_wall / mesh.dim)
        of_white = extent**-0.5 if noise.is_distribution else 0.0

        def typical(x: np.ndarray) -> np.ndarray:
            return scale * (noise.typical(x) + of_white) * sum(f(x) for f in factors)

        is_rough = level.inputs.rough is not None and not noise.costs_pairs
        return Coefficient.derived(source.name, typical, may_be_rough=is_rough)

    return level.maker.problem._driven_by(source.name, {x: datum(y) for x, y in places.items()})


def fluctuations(mean: Solution, comm: Communicator) -> list[tuple[Solution, float]]:
    """For each source on the level of a ``mean``, a solution that stands for its fluctuation.

    With it comes about the factor that takes it to the size of that fluctuation. A mode of the
    decay rate λ answers a steady source s with u = s / (m λ), and white noise of the deviation s
    with the variance s² / (2 m² λ), which is u² times s / (2 m u). A short memory τ acts as white
    noise of the deviation s √(2τ). On a wall it also stirs a skin, which a second solution shows.
    """
    with mean.level.scheme.solver_for.keeping():
        return list(_fluctuations(mean, comm))


def _fluctuations(mean: Solution, comm: Communicator) -> Iterator[tuple[Solution, float]]:
    level = mean.level
    for source in level.inputs:
        problem = _driven_by(level, source)
        solution = Solution.on(level.with_problem(problem), comm, cells=mean.cells)
        factor = _white_factor(solution) if source.timing is Timing.WHITE else 1.0
        if source.rate:
            factor = min(math.sqrt(2 / source.rate) * _white_factor(solution), 1.0)
        yield solution, factor
        if source.rate * problem.end_time > 1 and not level.inputs.is_inside(source):
            brief = problem._with(end_time=1 / source.rate, _starts_settled=False)
            yield Solution.on(level.with_problem(brief), comm, cells=mean.cells), 1.0


def _white_factor(solution: Solution) -> float:
    """The root of s / (2 m u), as a mean over the domain that is weighted with m u²."""
    operators = solution.level.operators
    u, unit = solution.values[operators.unknowns.nodes], np.abs(solution.values).max() or 1.0
    energy = (u / unit) @ operators.rows.complete(operators.M @ (u / unit))
    power = abs((operators.source(0.0) + operators.wall_load(0.0)) @ (u / unit))
    return math.sqrt(power / (2 * unit * energy)) if energy else 0.0
