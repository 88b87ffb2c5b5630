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
from ..schemes.continuous.scheme import Continuous
from .choice import represented_like
from .from_paths import CoupledPaths, PathSampler
from .joint import JointLaw
from .paths.graded import GradedPaths
from .paths.paths import Paths
from .sampler import Finer, Normals, Sampler, Settings, Stored, Truncation

# So many paths stand in for the law where a bias is measured, or half as many if one takes more
# modelled seconds than the second number.
_STAND_INS, _SLOW = 16, 0.2
_BATCH = 4  # of those paths, which is one rank's work
_FACTORISATIONS = 600  # the set-up in solves of one column: ten factorisations, and the fit

# A level whose fastest rate is above the first number over T has the slow modes' rates to a few per
# cent. Their errors in time then differ by less than the second from those of any finer level.
_RESOLVES_SLOW_MODES, _UNCANCELLED = 200, 0.1


def _felt_share(law: Sampler | None) -> float:
    """The share of the time steps' error that an estimate keeps, if its paths start above a law.

    Under diffusion the steps err only in the slow modes. The first path's error there is taken off
    the estimate, and the last path's is added to it, so they nearly cancel.
    """
    if law is None or law.level.scheme.drifts or law.level.inputs.drives:
        return 1.0
    scheme = cast(Continuous, law.level.scheme)
    return _UNCANCELLED if scheme.fastest * scheme.span > _RESOLVES_SLOW_MODES else 1.0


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
        self._felt_share = coarse.felt_share if coarse else _felt_share(below)
        if below is not None and coarse is None:
            coarse = self._paths_on(below.level)
            # What that law has lost no longer cancels, since these paths have not lost it.
            self.leaves_open = below.error > below.level.inputs.error
        self._adopt(self._paths_on(level, coarse), coarse)
        self.fewest = _STAND_INS // (2 if self.seconds > _SLOW else 1)
        self._lender = below if isinstance(below, DrawSampler) and self.seconds > _SLOW else None
        self._has_error_of_below = (
            isinstance(below, DrawSampler) and 0.7 * self.error < below.error < 1.5 * self.error
        )
        costs, pilot = Costs(level), 2 * self.fewest * self.seconds
        self.rank = level.size
        self.level_seconds = costs.assembly() + pilot + _FACTORISATIONS * costs.solve

    def _paths_on(self, level: Discretisation, coarser: Paths | None = None) -> Paths:
        """A level's paths, whose steps nest in those of any ``coarser`` ones."""
        graded = cast(GradedPaths | None, coarser)
        tol, share = self.tol or DEFAULT_TOL, self._felt_share
        return GradedPaths(level, tol, self._comm, graded, streams=True, felt_share=share)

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
        """The law of a few paths. If those are slow, the level below lends its fluctuations."""
        if self._lender is None:
            return self._sample_laws()[0]
        finer, lent = Finer.of(self._lender.level, self.level), self._lender._stand_in.factor
        return Law.at_end(self.level, self.mean, Link.of_factor(finer.prolongation @ lent))

    def law(self, comm: Communicator) -> Law:
        return self._stand_in

    def coupled_with(self, law: Law, level: Discretisation, comm: Communicator) -> JointLaw:
        own, other = self._sample_laws(represented_like(level, self.level))
        return JointLaw.of(other, own)

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        if self._has_error_of_below and self.seconds > _SLOW / 4:
            return None
        return self._paths.fine.truncation(normals, 8, comm, drawn=self._stand_in.factor)
