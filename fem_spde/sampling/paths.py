"""Path-based sampling (Algorithms 1 and 3): the scheme itself, for a batch of paths at once.

A path is the mean plus a centred fluctuation, so the source is handled once for all paths.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ..assembly.system import System
from ..linalg.products import product
from ..moments import costs
from ..moments.law import Options
from ..moments.low_rank.driver import mean as final_mean
from ..moments.low_rank.surrogate import INITIAL, NOISE
from ..parallel.communicator import Communicator, blas_threads
from ..solvers.choice import make_solver
from ..solvers.direct import DENSE_SIZE
from .batches import Normals, batch_size
from .gaussian import Split, tail_of
from .path_noise import Factor, link, noise_factors


class PathScheme:
    """One level's scheme for the fluctuation: R x_{j+1} = F_j x_j + loads ζ_j."""

    method = "paths"

    def __init__(
        self,
        system: System,
        options: Options,
        comm: Communicator,
        coarser: "PathScheme | None" = None,
    ) -> None:
        self.system, self._solver, self._factors = system, options.solver, dict[str, Factor]()

        def prepare() -> tuple[dict[str, tuple], dict[str, tuple[np.ndarray, np.ndarray]]]:
            # One rank and one thread give the same digits, and so the same paths, in every job.
            with blas_threads(1):
                self._factors = factors = noise_factors(system, options.solver, options.tol)
                theirs = {} if coarser is None else coarser._factors
                links = {name: link(factor, factors[name]) for name, factor in theirs.items()}
            inputs = {n: (f.loads, f.effects, f.lost, f.lost_loads) for n, f in factors.items()}
            return inputs, links

        self._inputs, self.links = comm.on_root(prepare)
        self.error = sum(lost for _, _, lost, _ in self._inputs.values())
        self.ranks = {name: loads.shape[1] for name, (loads, *_) in self._inputs.items()}
        self.mean = system.on_all_vertices(final_mean(system, options.solver, comm), system.steps)
        self.solve = make_solver(system, options.solver, system.R)
        self.solver = self.solve.name
        none = (np.empty((system.size, 0)),)
        self._noise, self._start = (self._inputs.get(name, none)[0] for name in (NOISE, INITIAL))
        if self._start.size:
            self._start = make_solver(system, options.solver, system.M)(self._start)
        self._dense_step = None
        if system.is_autonomous and system.size <= DENSE_SIZE:
            self._dense_step = self.solve(system.F(0).toarray()), self.solve(self._noise)

    @property
    def seconds(self) -> float:
        """The modelled cost of one path."""
        noise = self.ranks.get(NOISE, 0) * (costs.NORMAL + 2 * self.system.size * costs.FLOP)
        return self.system.steps * (costs.solve_seconds(self.system) + noise + costs.NORMAL)

    def normals(self, name: str, source: Normals, count: int) -> np.ndarray:
        """The coefficients ζ of the initial value, or of one step's noise."""
        return source.standard_normal((self.ranks.get(name, 0), count))

    def start(self, zeta: np.ndarray) -> np.ndarray:
        """x_0."""
        return self._start @ zeta

    def step(self, x: np.ndarray, j: int, increment: np.ndarray) -> np.ndarray:
        """x_{j+1}, given the increments of the modes' Brownian motions over the step."""
        forcing = self.system.g[j] * increment
        if self._dense_step is not None:
            S, noise = self._dense_step
            x = S @ x
            x += noise @ forcing
            return x
        rhs = product(self.system.F(j), x)
        # In the order that the solver has left x in, since a mixed sum is slow.
        rhs += np.matmul(self._noise, forcing, out=np.empty_like(rhs))
        return self.solve(rhs, guess=x)

    def fluctuations(self, source: Normals, count: int) -> Iterator[np.ndarray]:
        """x_0, x_1, …, each of shape (unknowns, count)."""
        x = self.start(self.normals(INITIAL, source, count))
        yield x
        for j in range(self.system.steps):
            x = self.step(x, j, math.sqrt(self.system.dt) * self.normals(NOISE, source, count))
            yield x

    def field(self, x: np.ndarray) -> np.ndarray:
        """The values of X(T), of shape (count, vertices), for a final fluctuation."""
        return self.mean + self.system.on_all_vertices(x).T

    def _final(self, loads: dict[str, np.ndarray], source: Normals, count: int) -> np.ndarray:
        """A factor of the sample covariance of ``count`` paths that other loads drive."""
        system, none = self.system, np.empty((self.system.size, 0))

        def draw(name: str) -> np.ndarray:
            columns = loads.get(name, none)
            return columns @ source.standard_normal((columns.shape[1], count))

        x = draw(INITIAL)
        if not any(columns.size for columns in loads.values()):
            return system.on_all_vertices(none)
        if INITIAL in loads:
            x = make_solver(system, self._solver, system.M)(x)
        for j in range(system.steps):
            noise = math.sqrt(system.dt) * system.g[j] * draw(NOISE)
            x = self.solve(product(system.F(j), x) + noise, guess=x)
        return system.on_all_vertices(x) / math.sqrt(count)

    def split(self, source: Normals, count: int) -> Split:
        """The parts of the solution's law, each from ``count`` paths."""
        body, last, lost = {}, {}, {}
        for name, (loads, effects, share, lost_loads) in self._inputs.items():
            start, scale = (loads.shape[1], 0.0) if effects is None else tail_of(effects, share)
            body[name], last[name] = loads[:, :start], scale * loads[:, start:]
            lost[name] = loads[:, :0] if lost_loads is None else lost_loads
        return Split(self.mean, *(self._final(part, source, count) for part in (body, last, lost)))


class PathSampler:
    """Draws paths of one level, or of two levels that one Wiener path drives."""

    def __init__(self, fine: PathScheme, coarse: PathScheme | None = None) -> None:
        self._fine, self._coarse = fine, coarse
        self.batch = batch_size(len(fine.mean), 2**16, 16, 1024)
        self.seconds = fine.seconds + (0.0 if coarse is None else coarse.seconds)

    def _for_coarse(self, name: str, total: np.ndarray, terms: int, source: Normals) -> np.ndarray:
        """The coarse level's view of a sum of ``terms`` independent draws on the fine level."""
        if name not in self._fine.links:
            return total
        shared, own = self._fine.links[name]
        unseen = source.standard_normal((own.shape[1], total.shape[1]))
        return shared @ total + math.sqrt(terms) * (own @ unseen)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """For each level, the fine one first, X(T) as an array of shape (count, vertices)."""
        fine, coarse = self._fine, self._coarse
        if coarse is None:
            return [fine.field(deque(fine.fluctuations(normals, count), maxlen=1).pop())]
        K, root_dt = fine.system.steps // coarse.system.steps, math.sqrt(fine.system.dt)
        zeta = fine.normals(INITIAL, normals, count)
        x, y = fine.start(zeta), coarse.start(self._for_coarse(INITIAL, zeta, 1, normals))
        for m in range(coarse.system.steps):
            total = np.zeros((fine.ranks.get(NOISE, 0), count))
            for j in range(m * K, (m + 1) * K):
                zeta = fine.normals(NOISE, normals, count)
                x = fine.step(x, j, root_dt * zeta)
                total += zeta
            y = coarse.step(y, m, root_dt * self._for_coarse(NOISE, total, K, normals))
        return [fine.field(x), coarse.field(y)]
