"""The sampler that simulates paths (Petersson 2019, Algorithms 1 and 3).

One Wiener path drives both levels of a term.
"""

import math
from typing import Self, cast

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError
from ..model.covariance import Timing
from ..moments.costs import Costs, draw_seconds
from ..parallel.communicator import Communicator
from .paths.factors import NoiseLink
from .paths.graded import GradedPaths
from .paths.paths import Paths, draws_for
from .paths.stepped import SteppedPaths
from .sampler import Normals, Sampler, Settings, Stored, Truncation

# From these modelled seconds of a sample on, the truncation is measured on fewer paths, and is not
# measured again above a level that has lost the same modes.
_SLOW, _VERY_SLOW = 0.01, 0.1
_EMPTY_SUM = cast(np.ndarray, 0.0)  # the first += makes an array of it


class CoupledPaths:
    """The paths of a fine level, and of any coarse level under the same noise.

    Attributes:
        seconds: The modelled cost of one sample of all levels.
    """

    def __init__(self, fine: Paths, coarse: Paths | None, comm: Communicator) -> None:
        self.fine, self.coarse, self.seconds = fine, coarse, fine.seconds
        if coarse is None:
            return
        self._links: dict[Timing, NoiseLink] = comm.on_root(lambda: fine.links_to(coarse))
        with comm.together():
            self._draws = draws_for([fine, coarse])
        self.seconds += coarse.seconds
        if Timing.WHITE in fine.draws:  # one joint draw takes the place of each level's own
            own = sum(
                len(x.variances) * draw_seconds(x.draws[Timing.WHITE]) for x in (fine, coarse)
            )
            self.seconds += len(fine.variances) * draw_seconds(self._draws[Timing.WHITE]) - own

    def _for_coarse(
        self, timing: Timing, increment: np.ndarray, variance: float, normals: Normals
    ) -> np.ndarray:
        """An increment with some variance, with its fine coefficients changed to coarse ones."""
        if timing not in self._links:
            return increment
        (shared, own), rank = self._links[timing], self.fine.ranks[timing]
        unseen = normals.standard_normal((own.shape[1], increment.shape[1]))
        coefficients = shared @ increment[:rank] + math.sqrt(variance) * (own @ unseen)
        return np.vstack([coefficients, increment[rank:]])

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """Samples of X(T) for each level, the fine one first, of shape (count, vertices)."""
        fine, coarse = self.fine, self.coarse
        if coarse is None:
            return fine.draw(normals, count)

        def zetas(timing: Timing) -> list[np.ndarray]:
            return fine.inputs(timing, normals, count, self._draws.get(timing))

        # The modes with a memory are stationary, so both levels may start from the same values.
        timings = [Timing.WHITE] + [Timing.MEMORY] * bool(fine.memory.count)
        first = {timing: zetas(timing) for timing in [Timing.START, *timings[1:]]}
        x = fine.start(*(each[0] for each in first.values()))
        y = coarse.start(*(self._for_coarse(k, each[-1], 1, normals) for k, each in first.items()))
        # Each level adds up the increments of the intervals until its next step, j or m, ends.
        j = m = 0
        fine_sums, coarse_sums = [_EMPTY_SUM] * len(timings), [_EMPTY_SUM] * len(timings)
        coarse_variances = [0.0] * len(timings)
        for span in fine.shared_with(coarse):
            for k, variance in enumerate((span.variance, span.length)[: len(timings)]):
                zeta = zetas(timings[k])
                if span.ends_fine is not None:
                    fine_sums[k] += math.sqrt(variance) * zeta[0]
                if span.ends_coarse is not None:
                    coarse_sums[k] += math.sqrt(variance) * zeta[-1]
                    coarse_variances[k] += variance
            if span.ends_fine:
                x, j, fine_sums = fine.step(x, j, *fine_sums), j + 1, [_EMPTY_SUM] * len(timings)
            if span.ends_coarse:
                sums = zip(timings, coarse_sums, coarse_variances, strict=True)
                y, m = (
                    coarse.step(y, m, *(self._for_coarse(*each, normals) for each in sums)),
                    m + 1,
                )
                coarse_sums, coarse_variances = [_EMPTY_SUM] * len(timings), [0.0] * len(timings)
        return [fine.field(x), coarse.field(y)]


class PathSampler(Sampler):
    """Simulates a path for each sample. A checkpoint stores nothing, since the set-up is cheap."""

    _paths: CoupledPaths
    method, fewest = "paths", 16  # on a fine level, a path takes seconds

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        super().__init__(level, below, settings, stored)
        coarse = None if below is None else below._paths.fine
        kind: type[Paths] = SteppedPaths if level.scheme.stepped else GradedPaths
        self._adopt(kind(level, self.tol, self._comm, coarse), coarse)
        costs, pilot = Costs(level), self.fewest * self.seconds
        self.level_seconds = costs.low_rank(max(self.rank, 1)) + pilot + costs.assembly()

    def _adopt(self, fine: Paths, coarse: Paths | None) -> None:
        """Draw from these paths, and report their properties as the sampler's."""
        self._paths = CoupledPaths(fine, coarse, self._comm)
        self.mean, self.rank, self.error = fine.mean, sum(fine.ranks.values()), fine.error
        self.centres = [each.mean for each in (fine, coarse) if each is not None]
        self.solver, self.batch, self.seconds = fine.solver, fine.batch, self._paths.seconds

    @classmethod
    def may_draw(cls, settings: Settings) -> bool:
        return True

    @classmethod
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        if not settings.coupler.shares_noise:
            raise InputError("coupling='optimal' needs the laws: use sampler='covariance' or 'qmc'")
        if settings.question.needs_law:
            raise InputError(
                "sampler='path' cannot serve OverTime, Flux or given=, which need the law. Use "
                "sampler='covariance' or 'qmc', or sample_paths for paths at several times."
            )

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        return self._paths.draw(normals, count)

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        coarse = self._paths.coarse
        if self.seconds > _VERY_SLOW and coarse is not None and coarse.error > 0:
            return None
        return self._paths.fine.truncation(normals, 8 if self.seconds > _SLOW else 32, comm)
