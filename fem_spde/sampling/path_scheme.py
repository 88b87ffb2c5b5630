"""A level's scheme for a batch of paths at once.

A path is the mean plus a centred fluctuation, so the source is handled once for all paths.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..discretisation import Discretisation
from ..linalg.products import product
from ..model.covariance import INITIAL, NOISE
from ..moments.costs import FLOP, NORMAL, Costs
from ..moments.low_rank.driver import final_mean
from ..noise.noise import Factor
from ..parallel.communicator import Communicator, blas_threads
from ..solvers.direct import DENSE_SIZE
from .path_noise import link, noise_factors
from .sampler import Normals, Split, batch_size, tail_of


class PathScheme:
    """The scheme for the fluctuation: R x_{j+1} = F_j x_j + loads ζ_j.

    Attributes:
        links: For each input, how the ``coarser`` level's coefficients follow from this one's.
        seconds: The modelled cost of one path.
    """

    def __init__(
        self,
        level: Discretisation,
        tol: float | None,
        comm: Communicator,
        coarser: "PathScheme | None" = None,
    ) -> None:
        self.scheme, self.on_all_vertices = level.scheme, level.operators.on_all_vertices
        scheme, M, self._factors = level.scheme, level.operators.M, dict[str, Factor]()

        def prepare() -> tuple[dict[str, tuple], dict[str, tuple[np.ndarray, np.ndarray]]]:
            # One rank and one thread give the same digits, and so the same paths, in every job.
            with blas_threads(1):
                self._factors = factors = noise_factors(level, tol)
                theirs = {} if coarser is None else coarser._factors
                links = {name: link(factor, factors[name]) for name, factor in theirs.items()}
            inputs = {n: (f.loads, f.effects, f.lost, f.lost_loads) for n, f in factors.items()}
            return inputs, links

        self._inputs, self.links = comm.on_root(prepare)
        self.error = sum(lost for _, _, lost, _ in self._inputs.values())
        self.ranks = {name: loads.shape[1] for name, (loads, *_) in self._inputs.items()}
        self.mean, self.solve = level.at_end(final_mean(scheme, comm)), scheme.solver_for(scheme.R)
        self.batch = batch_size(len(self.mean), 2**16, 16, 1024)
        noise = self.ranks.get(NOISE, 0) * (NORMAL + 2 * level.size * FLOP)
        self.seconds = scheme.steps * (Costs(level).solve + noise + NORMAL)
        none = (np.empty((level.size, 0)),)
        self._noise, self._start = (self._inputs.get(name, none)[0] for name in (NOISE, INITIAL))
        if self._start.size:
            self._start = scheme.solver_for(M)(self._start)
        self._dense_step = None
        if level.operators.is_autonomous and level.size <= DENSE_SIZE:
            self._dense_step = self.solve(scheme.F(0).toarray()), self.solve(self._noise)

    def normals(self, name: str, source: Normals, count: int) -> np.ndarray:
        """The coefficients ζ of the initial value, or of one step's noise."""
        return source.standard_normal((self.ranks.get(name, 0), count))

    def start(self, zeta: np.ndarray) -> np.ndarray:
        """x_0."""
        return self._start @ zeta

    def step(self, x: np.ndarray, j: int, increment: np.ndarray) -> np.ndarray:
        """x_{j+1}, given the increments of the modes' Brownian motions over the step."""
        forcing = self.scheme.g[j] * increment
        if self._dense_step is not None:
            S, noise = self._dense_step
            x = S @ x
            x += noise @ forcing
            return x
        rhs = product(self.scheme.F(j), x)
        # In the order that the solver has left x in, since a mixed sum is slow.
        rhs += np.matmul(self._noise, forcing, out=np.empty_like(rhs))
        return self.solve(rhs, guess=x)

    def fluctuations(self, source: Normals, count: int) -> Iterator[np.ndarray]:
        """x_0, x_1, …, each of shape (unknowns, count)."""
        x = self.start(self.normals(INITIAL, source, count))
        yield x
        for j in range(self.scheme.steps):
            x = self.step(x, j, math.sqrt(self.scheme.dt) * self.normals(NOISE, source, count))
            yield x

    def field(self, x: np.ndarray) -> np.ndarray:
        """The values of X(T), of shape (count, vertices), for a final fluctuation."""
        return self.mean + self.on_all_vertices(x).T

    def _final(
        self, loads: dict[str, np.ndarray], source: Normals, count: int, comm: Communicator
    ) -> np.ndarray:
        """A factor of the sample covariance of paths under other loads. The ranks share them."""
        scheme, none, mine = self.scheme, self._noise[:, :0], comm.share(count)
        if not any(columns.size for columns in loads.values()):
            return self.on_all_vertices(none)

        def draw(name: str) -> np.ndarray:
            columns = loads.get(name, none)
            return columns @ source.standard_normal((columns.shape[1], count))[:, mine]

        x = draw(INITIAL)
        if INITIAL in loads:
            x = scheme.solver_for(scheme.operators.M)(x)
        for j in range(scheme.steps):
            noise = math.sqrt(scheme.dt) * scheme.g[j] * draw(NOISE)
            x = self.solve(product(scheme.F(j), x) + noise, guess=x)
        return self.on_all_vertices(comm.stack(x.T).T) / math.sqrt(count)

    def split(self, source: Normals, count: int, comm: Communicator) -> Split:
        """The parts of the solution's law, each from ``count`` paths."""
        body, last, lost = {}, {}, {}
        for name, (loads, effects, share, lost_loads) in self._inputs.items():
            start, scale = (loads.shape[1], 0.0) if effects is None else tail_of(effects, share)
            body[name], last[name], lost[name] = (
                loads[:, :start],
                scale * loads[:, start:],
                lost_loads,
            )
        return Split(*(self._final(part, source, count, comm) for part in (body, last, lost)))
