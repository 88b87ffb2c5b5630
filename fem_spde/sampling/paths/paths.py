"""A batch of paths on one level.

A path is the mean plus a centred fluctuation, so the source is handled once for all paths.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ...discretisation import Discretisation
from ...linalg.partition import Map
from ...model.covariance import Source, Timing, by_timing
from ...moments.costs import FLOP, NORMAL, Costs, draw_seconds
from ...moments.inputs import of_memory
from ...moments.law import Law, Link
from ...moments.low_rank.mean import final_mean
from ...noise.noise import Draws, Factor
from ...parallel.communicator import Communicator, blas_threads
from ...parallel.progress import announced
from ..joint import JointLaw, Normals, batch_size
from ..truncation import LastColumns, Truncation
from .factors import NoiseLink, link, noise_factors
from .memory import PathInputs


class SharedSpan(NamedTuple):
    """A span of time in which neither of two levels ends a step, except at the span's end.

    Attributes:
        variance: The variance of a mode's increment over the span.
        ends_fine, ends_coarse: Whether that level's step ends with it. This is None if the level's
            paths have not yet started, which happens in a stationary problem.
        length: The span's length, if some input has a memory.
    """

    variance: float
    ends_fine: bool | None
    ends_coarse: bool | None
    length: float = 0.0


class Paths(ABC):
    """The paths of X on one level. A subclass says how a step is taken.

    The random input ζ of the start or of a step has standard normal coefficients for the columns of
    the sources' factors. The loads that are drawn for the sources without a factor follow below
    them. The inputs with a memory have a ζ of the same kind, for their modes at the start and for
    each step. A path's state has the unknowns, and below them those modes.

    Args:
        coarser: The paths of the level below, whose steps this level's are to nest in.
        times: The times at which the paths must have the right law, if not only at the end.
        streams: Whether a source that can draw its loads directly is to do without a factor.
        felt_share: The share of the time steps' error that does not cancel in the estimate.

    Attributes:
        mean: The mean of X(T), on all nodes.
        variances, lengths: For each step, the variance of a mode's increment, and its length.
        memory: The inputs with a memory.
        draws: For each timing, what draws the loads of the sources that have no factor.
        ranks: For each timing, the number of columns in the factors of the other sources.
        error, time_error: The share of the variance that is wrong, and the steps' part of it.
        seconds: The modelled cost of one path.
    """

    variances: np.ndarray
    lengths: np.ndarray
    solver: str
    time_error, _solves = 0.0, 1  # the second is the number of sparse solves in a step

    def __init__(
        self,
        level: Discretisation,
        tol: float | None,
        comm: Communicator,
        coarser: Self | None = None,
        *,
        times: np.ndarray | None = None,
        streams: bool = False,
        felt_share: float = 1.0,
    ) -> None:
        self.felt_share = felt_share
        self.operators, self.level, self._tol, self._times = level.operators, level, tol, times
        self._streamed = [source for source, q in level.inputs.items() if streams and q.is_streamed]
        factored, costs = level.inputs.replaced(dict.fromkeys(self._streamed)), Costs(level)
        seconds = costs.projection(min(factored.typical_rank, level.size))
        with announced(f"factorising the noise on {level.size} unknowns", seconds, comm):
            self._factors = comm.on_root(partial(self._factorise, level.with_inputs(factored)))
        columns = {source: f.loads for source, f in self._factors.items()}
        self._loads, self.memory = (
            _side_by_side(columns),
            self._inputs_with(columns, self._streamed),
        )
        self.ranks = {timing: loads.shape[1] for timing, loads in self._loads.items()}
        if self.memory.count:
            self.ranks[Timing.MEMORY] = sum(x.L.shape[2] for x in self.memory if x.L is not None)
        self._noise = self._loads.get(Timing.WHITE, none := np.empty((level.size, 0)))
        self._start = self._from_loads(self._loads.get(Timing.START, none))

        with announced(f"preparing paths of {level.size} unknowns", costs.factorisations(), comm):
            with comm.together():
                self.draws = draws_for([self])
            self._prepare(comm, coarser)
            self.mean = level.at_end(final_mean(level.scheme, comm, tol or 0.0))

        self.error = (
            sum(f.lost for f in self._factors.values()) + self.time_error + level.inputs.error
        )
        self.batch = batch_size(len(self.mean), entries=2**16, fewest=16, most=1024)
        in_steps = Timing.WHITE, Timing.MEMORY
        noise = sum(self.ranks.get(x, 0) for x in in_steps) * (NORMAL + 2 * level.size * FLOP)
        noise += sum(draw_seconds(self.draws[x]) for x in in_steps if x in self.draws)
        self.seconds = len(self.variances) * (self._solves * costs.solve + noise + NORMAL)

    def _inputs_with(
        self, columns: dict[Source, np.ndarray], streamed: Sequence[Source] = ()
    ) -> PathInputs:
        """The inputs with a memory, for some columns of loads and some sources that draw theirs."""
        drawn = dict.fromkeys(source for source in streamed if source.timing is Timing.MEMORY)
        return PathInputs(self.level.inputs.drives, of_memory(columns) | drawn, self.level.size)

    def _factorise(self, level: Discretisation) -> dict[Source, Factor]:
        """The sources' factors as all ranks get them. Their forcings stay on rank 0."""
        # One rank and one thread give the same digits, and so the same paths, in every job.
        with blas_threads(1):
            self._root_factors = factors = noise_factors(level, self._tol)
        return {source: replace(f, forcing=None) for source, f in factors.items()}  # type: ignore[arg-type]

    def links_to(self, coarse: "Paths") -> dict[Timing, NoiseLink]:
        """For each timing, how a coarse level's coefficients follow from ours. For rank 0 only."""
        with blas_threads(1):
            links = {
                source: link(factor, self._root_factors[source])
                for source, factor in coarse._root_factors.items()
            }
        return {
            timing: NoiseLink(
                shared=linalg.block_diag(*(each.shared for each in of_sources)),
                own=linalg.block_diag(*(each.own for each in of_sources)),
            )
            for timing, of_sources in by_timing(links).items()
        }

    @abstractmethod
    def _prepare(self, comm: Communicator, coarser: Self | None) -> None:
        """Set up the steps, and with them ``variances`` and ``solver``."""

    @abstractmethod
    def advance(
        self, x: np.ndarray, j: int, loads: np.ndarray | None, increment: np.ndarray
    ) -> np.ndarray:
        """Take step j from x_j to x_{j+1}, both of shape (unknowns, paths).

        The step's random loads are ``loads @ increment``, or ``increment`` if ``loads`` is None.
        """

    def _remember(
        self, inputs: PathInputs, u: np.ndarray, j: int, increment: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``PathInputs.step`` for the step j. Only a level without steps has such inputs."""
        raise NotImplementedError

    @abstractmethod
    def shared_with(self, coarse: Self) -> Iterable[SharedSpan]:
        """The intervals into which the steps of this level and of a coarse one cut the time."""

    @abstractmethod
    def outputs(
        self, times: np.ndarray, comm: Communicator
    ) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        """The number of steps up to each of some times, and the mean on the unknowns at each."""

    @cached_property
    def _solve_M(self) -> Map:
        return self.level.scheme.solver_for(self.level.operators.M)

    def _from_loads(self, loads: np.ndarray) -> np.ndarray:
        """The fields x with M x = loads, for columns of loads."""
        return self._solve_M(loads) if loads.size else loads

    def inputs(
        self, timing: Timing, normals: Normals, count: int, draws: Draws | None = None
    ) -> list[np.ndarray]:
        """Draw ζ for the start or for one step, with a column for each of ``count`` paths.

        The list has one ζ, or two for the joint ``draws`` of two levels. The second has the same
        coefficients, but the other level's drawn loads.
        """
        coefficients = normals.standard_normal((self.ranks.get(timing, 0), count))
        if (draws := draws or self.draws.get(timing)) is None:
            return [coefficients]
        drawn = draws(normals, count)
        return [np.vstack([coefficients, each]) for each in drawn] if len(coefficients) else drawn

    def start(self, zeta: np.ndarray, modes: np.ndarray | None = None) -> np.ndarray:
        """The initial state, for its ζ and for the ``modes`` of any inputs with a memory."""
        if Timing.START not in self.draws:
            x = self._start @ zeta
        else:
            x = self._from_loads(self._all_loads(Timing.START, zeta))
        return x if modes is None else self._with_modes(x, self.memory, modes)

    def _with_modes(self, x: np.ndarray, inputs: PathInputs, modes: np.ndarray) -> np.ndarray:
        """The initial state, from the unknowns under all other sources and the modes of some."""
        loads = inputs.first_loads(modes)
        return np.vstack([x + self._from_loads(loads) if loads.any() else x, modes])

    def _all_loads(self, timing: Timing, zeta: np.ndarray) -> np.ndarray:
        """The loads of all sources, for a ζ with drawn loads below its coefficients."""
        rank = self.ranks.get(timing, 0)
        return zeta[rank:] + self._loads[timing] @ zeta[:rank] if rank else zeta

    def step(
        self, x: np.ndarray, j: int, increment: np.ndarray, of_modes: np.ndarray | None = None
    ) -> np.ndarray:
        """Take step j under the level's own noise.

        The ``increment`` is √variance × ζ, and that ``of_modes`` with a memory is √length × ζ.
        """
        loads: np.ndarray | None = self._noise
        if Timing.WHITE in self.draws:
            loads, increment = None, self._all_loads(Timing.WHITE, increment)
        if of_modes is None:
            return self.advance(x, j, loads, increment)
        white = increment if loads is None else loads @ increment
        return self._step_with(self.memory, x, j, white, of_modes)

    def _step_with(
        self, inputs: PathInputs, state: np.ndarray, j: int, white: np.ndarray, of_modes: np.ndarray
    ) -> np.ndarray:
        """Take step j under the ``white`` loads and some inputs with a memory."""
        x, u = np.split(state, [self.level.size])
        u, loads = self._remember(inputs, u, j, of_modes)
        return np.vstack([self.advance(x, j, None, white + loads), u])

    def fluctuations(self, normals: Normals, count: int) -> Iterator[np.ndarray]:
        """Simulate ``count`` paths, and yield their states with a column for each path."""

        def of_modes(variance: float) -> np.ndarray | None:
            if not self.memory.count:
                return None
            return math.sqrt(variance) * self.inputs(Timing.MEMORY, normals, count)[0]

        x = self.start(self.inputs(Timing.START, normals, count)[0], of_modes(1.0))
        yield x
        for j, (variance, length) in enumerate(zip(self.variances, self.lengths, strict=True)):
            increment = math.sqrt(variance) * self.inputs(Timing.WHITE, normals, count)[0]
            x = self.step(x, j, increment, of_modes(length))
            yield x

    def on_nodes(self, state: np.ndarray) -> np.ndarray:
        """The fluctuation on all nodes, of shape (nodes, count), for a state."""
        x, u = np.split(state, [self.level.size])
        values, of_walls = self.operators.unknowns.on_nodes(x), self.level.inputs.wall_values
        return sum(
            (of_walls[x.source] @ u[x.rows] for x in self.memory if x.source in of_walls), values
        )

    def field(self, x: np.ndarray) -> np.ndarray:
        """The values of X(T), of shape (count, vertices), for a final state."""
        return self.mean + self.on_nodes(x).T

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """Samples of X(T), as a list of one array of shape (count, vertices)."""
        return [self.field(deque(self.fluctuations(normals, count), maxlen=1).pop())]

    def _sample_factor(
        self, columns: dict[Source, np.ndarray], normals: Normals, count: int, comm: Communicator
    ) -> np.ndarray:
        """A factor of the sample covariance of X(T), if the sources had other ``columns``.

        It has the shape (nodes, count), or no columns if there are no loads. The ranks share the
        paths.
        """
        none, mine, loads = self._noise[:, :0], comm.share(count), _side_by_side(columns)
        if not any(each.size for each in columns.values()):
            return self.operators.unknowns.on_nodes(none)
        memory = self._inputs_with(columns)
        start, noise = loads.get(Timing.START, none), loads.get(Timing.WHITE, none)
        x = start @ normals.standard_normal((start.shape[1], count))[:, mine]
        x = self._from_loads(x) if start.size else x
        if memory.count:
            x = self._with_modes(x, memory, normals.standard_normal((memory.count, count))[:, mine])
        for j, variance in enumerate(self.variances):
            increment = (
                math.sqrt(variance) * normals.standard_normal((noise.shape[1], count))[:, mine]
            )
            if memory.count:
                zeta = normals.standard_normal((memory.count, count))[:, mine]
                x = self._step_with(
                    memory, x, j, noise @ increment, math.sqrt(self.lengths[j]) * zeta
                )
            else:
                x = self.advance(x, j, noise, increment)
        x = comm.stack(x[: self.level.size].T).T
        return self.operators.unknowns.on_nodes(x) / math.sqrt(count)

    def truncation(
        self, normals: Normals, count: int, comm: Communicator, drawn: np.ndarray | None = None
    ) -> Truncation:
        """A law of low rank that stands in for the paths, with stand-ins for what they have lost.

        Its body, its last columns and its sketch each come from ``count`` paths, which are driven
        by that part of the noise alone. If some noise has no factor, ``drawn`` is a sample factor
        of whole paths, which takes the place of the body.
        """
        body, last, lost = {}, {}, {}
        for source, factor in self._factors.items():
            loads = factor.loads
            start, scale = (
                LastColumns(start=loads.shape[1], scale=0.0)
                if factor.effects is None
                else LastColumns.standing_for(factor.lost, factor.effects)
            )
            body[source], last[source] = loads[:, :start], scale * loads[:, start:]
            # The columns of a source with several channels go together, and it has lost none.
            of_steps = [math.sqrt(self.time_error) * loads] if self.time_error else []
            lost[source] = np.hstack([factor.lost_loads, *of_steps])
        main = self._sample_factor(body, normals, count, comm) if drawn is None else drawn
        tail, sketch = (self._sample_factor(part, normals, count, comm) for part in (last, lost))
        if drawn is not None:
            share = self.time_error + self.level.inputs.error
            sketch = np.hstack([sketch, math.sqrt(share) * drawn])
        law = Law.at_end(
            self.level, self.mean, Link.of_factor(np.hstack([main, tail]), lost=sketch)
        )
        columns = LastColumns(start=main.shape[1], scale=1.0) if tail.any() else None
        return Truncation(JointLaw.of(law), columns)


def _side_by_side(columns: dict[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing without a memory, the columns of all its sources. One's are not copied."""
    lists = by_timing({x: f for x, f in columns.items() if x.timing is not Timing.MEMORY})
    return {timing: np.hstack(each) if each[1:] else each[0] for timing, each in lists.items()}


class _Sum(Draws):
    """The draws of independent sources, added up, or if they have a memory, one below the other."""

    def __init__(self, parts: Sequence[Draws], timing: Timing) -> None:
        self._parts, self._are_apart = parts, timing is Timing.MEMORY
        self.normals = sum(part.normals for part in parts)
        self.products = sum(part.products for part in parts)

    def __call__(self, normals: Normals, count: int) -> list[np.ndarray]:
        by_level = zip(*(part(normals, count) for part in self._parts), strict=True)
        return [np.vstack(x) if self._are_apart else sum(x[1:], x[0]) for x in by_level]


def draws_for(paths: Sequence[Paths]) -> dict[Timing, Draws]:
    """For each timing, what draws the sources without a factor jointly on some levels."""
    inputs = [each.level.inputs for each in paths]
    with blas_threads(1):
        draws = {
            source: inputs[0][source].draws(
                [(each[source], each.loads_of(source)) for each in inputs]
            )
            for source in paths[0]._streamed
        }
    return {timing: _Sum(parts, timing) for timing, parts in by_timing(draws).items()}
