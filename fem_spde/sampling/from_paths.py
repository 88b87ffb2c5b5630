"""The sampler that simulates paths (Algorithms 1 and 3). One Wiener path drives both levels."""

import math
from collections import deque
from typing import Any, Self

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError
from ..model.covariance import Timing
from ..moments.costs import Costs
from ..noise.noise import Draws
from ..parallel.communicator import Communicator
from .paths.graded import GradedPaths
from .paths.paths import Paths
from .paths.stepped import SteppedPaths
from .sampler import Normals, Sampler, Settings, Stored, Truncation


class PathSampler(Sampler):
    """It stores nothing, since its set-up is cheap."""

    _fine: Paths
    method, fewest = "paths", 16  # on a fine level, a path takes seconds

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        coarse = None if below is None else below._fine
        kind: Any = SteppedPaths if level.scheme.stepped else GradedPaths
        self._take(kind(level, self.tol, settings.comm, coarse), coarse)
        costs, pilot = Costs(level), self.fewest * self.seconds
        self.level_seconds = costs.low_rank(max(self.rank, 1)) + pilot + costs.assembly()

    def _take(self, fine: Paths, coarse: Paths | None) -> None:
        self._fine, self._coarse, self._joint_draws = fine, coarse, dict[Timing, Draws]()
        self.mean, self.rank, self.error = fine.mean, sum(fine.ranks.values()), fine.error
        self.solver, self.batch = fine.solver, fine.batch
        self.seconds = fine.seconds + (0.0 if coarse is None else coarse.seconds)

    @classmethod
    def may_draw(cls, settings: Settings) -> bool:
        return True

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        if not settings.coupler.shares_noise:
            raise InputError("coupling='optimal' needs the laws: use sampler='covariance' or 'qmc'")
        if settings.question.needs_law:
            raise InputError(
                "sampler='path' cannot serve OverTime or given=, which need the law. Use "
                "sampler='covariance' or 'qmc', or sample_paths for paths at several times."
            )

    def _for_coarse(
        self, timing: Timing, total: np.ndarray, variance: float, normals: Normals
    ) -> np.ndarray:
        """The coarse level's view of an increment of this variance on the fine level."""
        if timing not in self._fine.links:
            return total
        (shared, own), rank = self._fine.links[timing], self._fine.ranks[timing]
        unseen = normals.standard_normal((own.shape[1], total.shape[1]))
        coefficients = shared @ total[:rank] + math.sqrt(variance) * (own @ unseen)
        return np.vstack([coefficients, total[rank:]])

    def _increments(self, timing: Timing, normals: Normals, count: int) -> list[np.ndarray]:
        """The fine level's ζ, and the one from which the coarse level's view follows."""
        inputs = self._fine.inputs(timing, normals, count, self._joint_draws.get(timing))
        return [inputs[0], inputs[-1]]

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        fine, coarse = self._fine, self._coarse
        if coarse is None:
            return [fine.field(deque(fine.fluctuations(normals, count), maxlen=1).pop())]
        zeta, seen = self._increments(Timing.START, normals, count)
        x, y = fine.start(zeta), coarse.start(self._for_coarse(Timing.START, seen, 1, normals))
        j = m = 0  # each level's next step, and what it has gathered for it
        own: Any = 0.0
        total: Any = 0.0
        elapsed = 0.0
        for variance, ends_fine, ends_coarse in fine.shared_with(coarse):
            zeta, seen = self._increments(Timing.WHITE, normals, count)
            if ends_fine is not None:
                own += math.sqrt(variance) * zeta
            if ends_fine:
                x, j, own = fine.step(x, j, own), j + 1, 0.0
            if ends_coarse is not None:
                total += math.sqrt(variance) * seen
                elapsed += variance
            if ends_coarse:
                y = coarse.step(y, m, self._for_coarse(Timing.WHITE, total, elapsed, normals))
                m, total, elapsed = m + 1, 0.0, 0.0
        return [fine.field(x), coarse.field(y)]

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        if self.seconds > 0.1 and self._coarse is not None and self._coarse.error > 0:
            return None  # paths are dear, and the modes are the same
        return self._fine.truncation(normals, 8 if self.seconds > 0.01 else 32, comm)
