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

from ...discretisation import Discretisation
from ...linalg.partition import Map
from ...model.covariance import INITIAL, NOISE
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
    """The fluctuation, driven by loads ζ_j with standard normal ζ_j.

    Attributes:
        variances: That of a mode's increment in each step.
        links: For each input, how the ``coarser`` level's coefficients follow from this one's.
        draws: For each input that ``streams``, what draws its loads. They stand for its ζ.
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
        self.on_all_vertices, self._level = level.operators.on_all_vertices, level
        self._factors: dict[str, Factor] = {}
        self._streamed = [name for name, q in level.inputs.items() if streams and q.is_streamed]

        def factors() -> dict[str, tuple]:
            # One rank and one thread give the same digits, and so the same paths, in every job.
            with blas_threads(1):
                self._factors = found = noise_factors(level.without(self._streamed), tol)
            return {n: (f.loads, f.effects, f.lost, f.lost_loads) for n, f in found.items()}

        factored, costs = level.without(self._streamed).inputs, Costs(level)
        seconds = costs.low_rank(min(factored.typical_rank, level.size))
        with announced(f"factorising the noise on {level.size} unknowns", seconds, comm):
            self._inputs, self.links = comm.on_root(factors), self._links(coarser, comm)
        self._loads = {name: loads for name, (loads, *_) in self._inputs.items()}
        self.ranks = {name: loads.shape[1] for name, loads in self._loads.items()}
        self._noise = self._loads.get(NOISE, none := np.empty((level.size, 0)))
        self._start = self._from_loads(self._loads.get(INITIAL, none))
        with announced(f"preparing paths of {level.size} unknowns", costs.factorisations(), comm):
            with comm.together():
                self.draws = draws_for([self])
            self._prepare(tol, comm, coarser)
            self.mean = level.at_end(final_mean(level.scheme, comm, tol or 0.0))
        self.error = sum(lost for _, _, lost, _ in self._inputs.values()) + self.time_error
        self.error += level.inputs.error
        self.batch = batch_size(len(self.mean), 2**16, 16, 1024)
        noise = self.ranks.get(NOISE, 0) * (NORMAL + 2 * level.size * FLOP)
        noise += draw_seconds(self.draws[NOISE]) if NOISE in self.draws else 0.0
        self.seconds = len(self.variances) * (self._solves * costs.solve + noise + NORMAL)

    def _links(self, coarser: Self | None, comm: Communicator) -> dict[str, tuple[Any, Any]]:
        def links() -> dict[str, tuple[Any, Any]]:
            with blas_threads(1):
                theirs = {} if coarser is None else coarser._factors
                return {name: link(factor, self._factors[name]) for name, factor in theirs.items()}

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

    def normals(self, name: str, source: Normals, count: int) -> np.ndarray:
        """The coefficients ζ of the initial value, or of one step's noise."""
        if name in self.draws:
            return self.draws[name](source, count)[0]
        return source.standard_normal((self.ranks.get(name, 0), count))

    def start(self, zeta: np.ndarray) -> np.ndarray:
        """x_0."""
        return self._from_loads(zeta) if INITIAL in self.draws else self._start @ zeta

    def step(self, x: np.ndarray, j: int, increment: np.ndarray) -> np.ndarray:
        """``advance`` under the level's own noise."""
        return self.advance(x, j, None if NOISE in self.draws else self._noise, increment)

    def fluctuations(self, source: Normals, count: int) -> Iterator[np.ndarray]:
        """x_0, x_1, …, each of shape (unknowns, count)."""
        x = self.start(self.normals(INITIAL, source, count))
        yield x
        for j, variance in enumerate(self.variances):
            x = self.step(x, j, math.sqrt(variance) * self.normals(NOISE, source, count))
            yield x

    def field(self, x: np.ndarray) -> np.ndarray:
        """The values of X(T), of shape (count, vertices), for a final fluctuation."""
        return self.mean + self.on_all_vertices(x).T

    def _final(
        self, loads: dict[str, np.ndarray], source: Normals, count: int, comm: Communicator
    ) -> np.ndarray:
        """A factor of the sample covariance of paths under other loads. The ranks share them."""
        none, mine = self._noise[:, :0], comm.share(count)
        if not any(columns.size for columns in loads.values()):
            return self.on_all_vertices(none)
        start, noise = loads.get(INITIAL, none), loads.get(NOISE, none)
        x = start @ source.standard_normal((start.shape[1], count))[:, mine]
        x = self._from_loads(x) if start.size else x
        for j, variance in enumerate(self.variances):
            zeta = source.standard_normal((noise.shape[1], count))[:, mine]
            x = self.advance(x, j, noise, math.sqrt(variance) * zeta)
        return self.on_all_vertices(comm.stack(x.T).T) / math.sqrt(count)

    def truncation(
        self, source: Normals, count: int, comm: Communicator, drawn: np.ndarray | None = None
    ) -> Truncation:
        """A law of low rank that stands in for the paths, with each part from ``count`` of them.

        ``drawn`` is a factor of whole paths. It takes the body's place if some noise has no factor.
        """
        body, last, lost = {}, {}, {}
        for name, (loads, effects, share, lost_loads) in self._inputs.items():
            start, scale = (
                (loads.shape[1], 0.0)
                if effects is None
                else LastColumns.standing_for(share, effects)
            )
            body[name], last[name] = loads[:, :start], scale * loads[:, start:]
            of_steps = [math.sqrt(self.time_error) * loads] if self.time_error else []
            lost[name] = np.hstack([lost_loads, *of_steps])
        main = self._final(body, source, count, comm) if drawn is None else drawn
        tail, sketch = (self._final(part, source, count, comm) for part in (last, lost))
        if drawn is not None:
            share = self.time_error + self._level.inputs.error
            sketch = np.hstack([sketch, math.sqrt(share) * drawn])
        law = Law.at_end(self._level, self.mean, Link.of_factor(np.hstack([main, tail])))
        return Truncation.of_factor(law, LastColumns(start=main.shape[1], scale=1.0), sketch)


def draws_for(paths: Sequence[Paths]) -> dict[str, Draws]:
    """What draws each streamed input on the levels of some paths at once."""
    inputs = [each._level.inputs for each in paths]
    with blas_threads(1):
        return {
            name: inputs[0][name].draws([(each[name], each.loads_of(name)) for each in inputs])
            for name in paths[0]._streamed
        }
