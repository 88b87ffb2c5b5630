"""The sampler that simulates paths (Algorithms 1 and 3). One Wiener path drives both levels."""

import math
from collections import deque
from typing import Self

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError
from ..model.covariance import INITIAL, NOISE
from ..moments.costs import Costs
from ..parallel.communicator import Communicator
from .path_scheme import PathScheme
from .sampler import Normals, Sampler, Settings, Split, Stored


class PathSampler(Sampler):
    """It stores nothing, since its set-up is cheap."""

    method, fewest = "paths", 16  # on a fine level, a path takes seconds

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        self._coarse: PathScheme | None = None if below is None else below._fine
        self._fine: PathScheme = PathScheme(level, self.tol, settings.comm, self._coarse)
        fine, costs = self._fine, Costs(level)
        self.mean, self.rank, self.error = fine.mean, sum(fine.ranks.values()), fine.error
        self.solver, self.batch = fine.solve.name, fine.batch
        self.seconds = fine.seconds + (0.0 if self._coarse is None else self._coarse.seconds)
        pilot = self.fewest * self.seconds
        self.level_seconds = costs.low_rank(max(self.rank, 1)) + pilot + costs.assembly()

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        if not settings.coupler.shares_noise:
            raise InputError("coupling='optimal' needs the laws: use sampler='covariance' or 'qmc'")

    def _for_coarse(self, name: str, total: np.ndarray, terms: int, source: Normals) -> np.ndarray:
        """The coarse level's view of a sum of ``terms`` independent draws on the fine level."""
        if name not in self._fine.links:
            return total
        shared, own = self._fine.links[name]
        unseen = source.standard_normal((own.shape[1], total.shape[1]))
        return shared @ total + math.sqrt(terms) * (own @ unseen)

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        fine, coarse = self._fine, self._coarse
        if coarse is None:
            return [fine.field(deque(fine.fluctuations(normals, count), maxlen=1).pop())]
        K, root_dt = fine.scheme.steps // coarse.scheme.steps, math.sqrt(fine.scheme.dt)
        zeta = fine.normals(INITIAL, normals, count)
        x, y = fine.start(zeta), coarse.start(self._for_coarse(INITIAL, zeta, 1, normals))
        for m in range(coarse.scheme.steps):
            total = np.zeros((fine.ranks.get(NOISE, 0), count))
            for j in range(m * K, (m + 1) * K):
                zeta = fine.normals(NOISE, normals, count)
                x = fine.step(x, j, root_dt * zeta)
                total += zeta
            y = coarse.step(y, m, root_dt * self._for_coarse(NOISE, total, K, normals))
        return [fine.field(x), coarse.field(y)]

    def split(self, normals: Normals, comm: Communicator) -> Split | None:
        if self.seconds > 0.1 and self._coarse is not None and self._coarse.error > 0:
            return None  # paths are dear, and the modes are the same
        return self._fine.split(normals, 8 if self.seconds > 0.01 else 32, comm)
