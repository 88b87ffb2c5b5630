"""A batch of paths on one level.

A path is the mean plus a centred fluctuation, so the source is handled once for all paths.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from ...discretisation import Discretisation
from ...linalg.partition import Map
from ...model.covariance import Source, Timing, by_timing
from ...moments.costs import FLOP, NORMAL, Costs, draw_seconds
from ...moments.law import Law, Link
from ...moments.low_rank.mean import final_mean
from ...noise.noise import Draws, Factor
from ...parallel.communicator import Communicator, blas_threads
from ...parallel.progress import announced
from ..sampler import Normals, batch_size
from ..truncation import LastColumns, Truncation
from .factors import link, noise_factors


class Paths(ABC):
    """The fluctuation of X on one level.

    The random input ζ of the start or of a step has standard normal coefficients for the columns of
    the sources' factors. With ``streams``, a source may do without a factor. The loads that are
    drawn for all such sources then follow those coefficients.

    Attributes:
        variances: That of a mode's increment in each step.
        links: For each timing, how the ``coarser`` level's coefficients follow from this one's.
        draws: For each timing, what draws the loads of the sources that have no factor.
        ranks: For each timing, the columns of the factors of the other sources.
        error, time_error: The share of the variance that is wrong, and the steps' part of it.
        seconds: The modelled cost of one path.
    """

    variances: np.ndarray
    solver: str
    time_error, _solves = 0.0, 1

    def __init__(
        self,
        level: Discretisation,
        tol: float | None,
        comm: Communicator,
        coarser: Self | None,
        streams: bool = False,
    ) -> None:
        self.operators, self._level = level.operators, level
        self._factors: dict[Source, Factor] = {}
        self._streamed = [source for source, q in level.inputs.items() if streams and q.is_streamed]
        factored = level.inputs.replaced(dict.fromkeys(self._streamed))

        def factors() -> dict[Source, tuple]:
            # One rank and one thread give the same digits, and so the same paths, in every job.
            with blas_threads(1):
                self._factors = found = noise_factors(level.with_inputs(factored), tol)
            return {n: (f.loads, f.effects, f.lost, f.lost_loads) for n, f in found.items()}

        costs = Costs(level)
        seconds = costs.low_rank(min(factored.typical_rank, level.size))
        with announced(f"factorising the noise on {level.size} unknowns", seconds, comm):
            self._inputs, self.links = comm.on_root(factors), self._links(coarser, comm)
        self._loads = _side_by_side({source: loads for source, (loads, *_) in self._inputs.items()})
        self.ranks = {timing: loads.shape[1] for timing, loads in self._loads.items()}
        self._noise = self._loads.get(Timing.WHITE, none := np.empty((level.size, 0)))
        self._start = self._from_loads(self._loads.get(Timing.START, none))
        with announced(f"preparing paths of {level.size} unknowns", costs.factorisations(), comm):
            with comm.together():
                self.draws = draws_for([self])
            self._prepare(tol, comm, coarser)
            self.mean = level.at_end(final_mean(level.scheme, comm, tol or 0.0))
        self.error = sum(lost for _, _, lost, _ in self._inputs.values()) + self.time_error
        self.error += level.inputs.error
        self.batch = batch_size(len(self.mean), 2**16, 16, 1024)
        noise = self.ranks.get(Timing.WHITE, 0) * (NORMAL + 2 * level.size * FLOP)
        noise += draw_seconds(self.draws[Timing.WHITE]) if Timing.WHITE in self.draws else 0.0
        self.seconds = len(self.variances) * (self._solves * costs.solve + noise + NORMAL)

    def _links(self, coarser: Self | None, comm: Communicator) -> dict[Timing, list[np.ndarray]]:
        def links() -> dict[Timing, list[np.ndarray]]:
            with blas_threads(1):
                theirs = {} if coarser is None else coarser._factors
                each = {
                    source: link(factor, self._factors[source]) for source, factor in theirs.items()
                }
            return {
                timing: [linalg.block_diag(*blocks) for blocks in zip(*pairs, strict=True)]
                for timing, pairs in by_timing(each).items()
            }

        return comm.on_root(links)

    def linked_to(self, other: Self, comm: Communicator) -> Self:
        """The same paths, with another level in the place of the coarser one."""
        twin = copy(self)
        twin.links = self._links(other, comm)
        return twin

    @abstractmethod
    def _prepare(self, tol: float | None, comm: Communicator, coarser: Self | None) -> None:
        """Set up the steps."""

    @abstractmethod
    def advance(self, x: np.ndarray, j: int, loads: Any, increment: np.ndarray) -> np.ndarray:
        """x_{j+1}, for the increments that drive some loads, or for None those of the loads."""

    @abstractmethod
    def shared_with(self, coarse: Self) -> Iterable[tuple[float, bool | None, bool | None]]:
        """For each interval of both levels' times: its variance, and whether it ends a step.

        That is said of this level and of the coarse one, and is None before a level has started.
        """

    @abstractmethod
    def outputs(self, times: np.ndarray, comm: Communicator) -> tuple[np.ndarray, Iterable[Any]]:
        """After how many steps some times are reached, and the mean on the unknowns at each."""

    @cached_property
    def _solve_M(self) -> Map:
        return self._level.scheme.solver_for(self._level.operators.M)

    def _from_loads(self, loads: np.ndarray) -> np.ndarray:
        return self._solve_M(loads) if loads.size else loads

    def inputs(
        self, timing: Timing, normals: Normals, count: int, draws: Draws | None = None
    ) -> list[np.ndarray]:
        """ζ of the start or of one step, with a column for each path.

        Joint ``draws`` of two levels give a second ζ, with the other level's drawn loads.
        """
        coefficients = normals.standard_normal((self.ranks.get(timing, 0), count))
        if (draws := draws or self.draws.get(timing)) is None:
            return [coefficients]
        drawn = draws(normals, count)
        return [np.vstack([coefficients, each]) for each in drawn] if len(coefficients) else drawn

    def start(self, zeta: np.ndarray) -> np.ndarray:
        """The initial fluctuation x_0, for its ζ."""
        if Timing.START not in self.draws:
            return self._start @ zeta
        return self._from_loads(self._all_loads(Timing.START, zeta))

    def _all_loads(self, timing: Timing, zeta: np.ndarray) -> np.ndarray:
        """The loads of a ζ that has drawn ones."""
        rank = self.ranks.get(timing, 0)
        return zeta[rank:] + self._loads[timing] @ zeta[:rank] if rank else zeta

    def step(self, x: np.ndarray, j: int, increment: np.ndarray) -> np.ndarray:
        """``advance`` under the level's own noise."""
        if Timing.WHITE not in self.draws:
            return self.advance(x, j, self._noise, increment)
        return self.advance(x, j, None, self._all_loads(Timing.WHITE, increment))

    def fluctuations(self, normals: Normals, count: int) -> Iterator[np.ndarray]:
        """x_0, x_1, …, each of shape (unknowns, count)."""
        x = self.start(self.inputs(Timing.START, normals, count)[0])
        yield x
        for j, variance in enumerate(self.variances):
            x = self.step(x, j, math.sqrt(variance) * self.inputs(Timing.WHITE, normals, count)[0])
            yield x

    def field(self, x: np.ndarray) -> np.ndarray:
        """The values of X(T), of shape (count, vertices), for a final fluctuation."""
        return self.mean + self.operators.unknowns.on_nodes(x).T

    def _final(
        self, columns: dict[Source, np.ndarray], normals: Normals, count: int, comm: Communicator
    ) -> np.ndarray:
        """A factor of the sample covariance of paths under other loads. The ranks share them."""
        none, mine, loads = self._noise[:, :0], comm.share(count), _side_by_side(columns)
        if not any(each.size for each in loads.values()):
            return self.operators.unknowns.on_nodes(none)
        start, noise = loads.get(Timing.START, none), loads.get(Timing.WHITE, none)
        x = start @ normals.standard_normal((start.shape[1], count))[:, mine]
        x = self._from_loads(x) if start.size else x
        for j, variance in enumerate(self.variances):
            zeta = normals.standard_normal((noise.shape[1], count))[:, mine]
            x = self.advance(x, j, noise, math.sqrt(variance) * zeta)
        return self.operators.unknowns.on_nodes(comm.stack(x.T).T) / math.sqrt(count)

    def truncation(
        self, normals: Normals, count: int, comm: Communicator, drawn: np.ndarray | None = None
    ) -> Truncation:
        """A law of low rank that stands in for the paths, with each part from ``count`` of them.

        ``drawn`` is a factor of whole paths. It takes the body's place if some noise has no factor.
        """
        body, last, lost = {}, {}, {}
        for source, (loads, effects, share, lost_loads) in self._inputs.items():
            start, scale = (
                (loads.shape[1], 0.0)
                if effects is None
                else LastColumns.standing_for(share, effects)
            )
            body[source], last[source] = loads[:, :start], scale * loads[:, start:]
            of_steps = [math.sqrt(self.time_error) * loads] if self.time_error else []
            lost[source] = np.hstack([lost_loads, *of_steps])
        main = self._final(body, normals, count, comm) if drawn is None else drawn
        tail, sketch = (self._final(part, normals, count, comm) for part in (last, lost))
        if drawn is not None:
            share = self.time_error + self._level.inputs.error
            sketch = np.hstack([sketch, math.sqrt(share) * drawn])
        law = Law.at_end(self._level, self.mean, Link.of_factor(np.hstack([main, tail])))
        return Truncation.of_factor(law, LastColumns(start=main.shape[1], scale=1.0), sketch)


def _side_by_side(columns: dict[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing, the columns of all its sources. One source's are not copied."""
    lists = by_timing(columns)
    return {timing: np.hstack(each) if each[1:] else each[0] for timing, each in lists.items()}


class _Sum(Draws):
    """The draws of independent sources, added up."""

    def __init__(self, parts: Sequence[Draws]) -> None:
        self._parts = parts
        self.normals = sum(part.normals for part in parts)
        self.products = sum(part.products for part in parts)

    def __call__(self, normals: Normals, count: int) -> list[np.ndarray]:
        by_level = zip(*(part(normals, count) for part in self._parts), strict=True)
        return [sum(rest, first) for first, *rest in by_level]


def draws_for(paths: Sequence[Paths]) -> dict[Timing, Draws]:
    """For each timing, what draws its sources without a factor, on all levels of some paths."""
    inputs = [each._level.inputs for each in paths]
    with blas_threads(1):
        draws = {
            source: inputs[0][source].draws(
                [(each[source], each.loads_of(source)) for each in inputs]
            )
            for source in paths[0]._streamed
        }
    return {timing: _Sum(parts) for timing, parts in by_timing(draws).items()}
