"""The sampler whose paths draw their noise anew in each step.

It needs no factor of the noise and no N × N array, and so serves white or rough noise on fine
meshes.
"""

import math
from functools import cached_property
from typing import Self, cast

import numpy as np

from ..discretisation import Discretisation
from ..moments.costs import Costs
from ..moments.law import Law, Link
from ..noise.representation import DEFAULT_TOL
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .choice import represented_like
from .from_paths import CoupledPaths, PathSampler
from .joint import JointLaw
from .paths.graded import GradedPaths
from .paths.paths import Paths
from .sampler import Normals, Sampler, Settings, Stored, Truncation

# So many paths stand in for the law where a bias is measured, or half as many if one takes more
# modelled seconds than the second number.
_STAND_INS, _SLOW = 16, 0.2
_BATCH = 4  # of those paths, which is one rank's work
_FACTORISATIONS = 600  # the set-up in solves of one column: ten factorisations, and the fit


class DrawSampler(PathSampler):
    """Simulates paths without a factor of the noise.

    The term below may have computed its level's law. This term then simulates that level too.
    """

    def __init__(
        self,
        level: Discretisation,
        below: Sampler | None,
        settings: Settings,
        stored: Stored | None,
    ) -> None:
        Sampler.__init__(self, level, cast(Self, below), settings, stored)
        coarse = below._paths.fine if isinstance(below, PathSampler) else None
        if below is not None and coarse is None:
            coarse = self._paths_on(below.level)
            # What that law has lost no longer cancels, since these paths have not lost it.
            self.leaves_open = below.error > below.level.inputs.error
        self._adopt(self._paths_on(level, coarse), coarse)
        self.fewest = _STAND_INS // (2 if self.seconds > _SLOW else 1)
        self._has_error_of_below = (
            isinstance(below, DrawSampler) and 0.7 * self.error < below.error < 1.5 * self.error
        )
        costs, pilot = Costs(level), 2 * self.fewest * self.seconds
        self.rank = level.size
        self.level_seconds = costs.assembly() + pilot + _FACTORISATIONS * costs.solve

    def _paths_on(self, level: Discretisation, coarser: Paths | None = None) -> Paths:
        """A level's paths, whose steps nest in those of any ``coarser`` ones."""
        graded = cast(GradedPaths | None, coarser)
        return GradedPaths(level, self.tol or DEFAULT_TOL, self._comm, graded, streams=True)

    def _sample_laws(self, other: Discretisation | None = None) -> list[Law]:
        """The law of a few paths of this level, and of any ``other`` one under the same noise.

        Each law has the exact mean, and the paths' fluctuations as its factor.
        """
        comm, fine = self._comm, self._paths.fine
        paths = CoupledPaths(fine, None if other is None else self._paths_on(other), comm)
        batches = range(self.fewest // _BATCH)
        mine = [paths.draw(probe_stream(16, k), _BATCH) for k in batches[comm.share(len(batches))]]
        laws = []
        for k, each in enumerate(filter(None, [fine, paths.coarse])):
            fields = comm.stack(np.vstack([np.empty((0, len(each.mean))), *(x[k] for x in mine)]))
            factor = (fields - each.mean).T / math.sqrt(self.fewest)
            laws.append(Law.at_end(each.level, each.mean, Link.of_factor(factor)))
        return laws

    @cached_property
    def _stand_in(self) -> Law:
        return self._sample_laws()[0]

    def law(self, comm: Communicator) -> Law:
        return self._stand_in

    def coupled_with(self, law: Law, level: Discretisation, comm: Communicator) -> JointLaw:
        own, other = self._sample_laws(represented_like(level, self.level))
        return JointLaw.of(other, own)

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        if self._has_error_of_below and self.seconds > _SLOW / 4:
            return None
        return self._paths.fine.truncation(normals, 8, comm, drawn=self._stand_in.factor)
