"""Paths whose noise is drawn anew in each step, with no factor of it and no N × N array."""

import math
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..discretisation import Discretisation
from ..model.covariance import Timing
from ..moments.costs import Costs, draw_seconds
from ..moments.law import Law, Link
from ..noise.representation import DEFAULT_TOL
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .choice import represented_like
from .from_paths import PathSampler
from .joint import JointLaw
from .paths.graded import GradedPaths
from .paths.paths import Paths, draws_for
from .sampler import Normals, Sampler, Settings, Stored, Truncation

# So many paths stand in for the law where a bias is measured, or half as many if each takes long.
_STAND_INS, _DEAR = 16, 0.2
_FACTORISATIONS = 600  # the set-up in solves of one column: ten factorisations, and the fit


class DrawSampler(PathSampler):
    """The term below may have computed its level's law. This one then simulates that level."""

    def __init__(
        self, level: Discretisation, below: Any, settings: Settings, stored: Stored | None
    ) -> None:
        Sampler.__init__(self, level, below, settings, stored)
        self._comm, coarse = settings.comm, getattr(below, "_fine", None)
        if below is not None and coarse is None:
            coarse = self._paths(below.level, None)
            # What that law has lost no longer cancels, since these paths have not lost it.
            self.leaves_open = below.error > below.level.inputs.error
        self._take(self._paths(level, coarse), coarse)
        self.fewest = _STAND_INS // (2 if self.seconds > _DEAR else 1)
        self._is_like_below = (
            isinstance(below, DrawSampler) and 0.7 * self.error < below.error < 1.5 * self.error
        )
        costs, pilot = Costs(level), 2 * self.fewest * self.seconds
        self.rank, self.level_seconds = level.size, costs.assembly() + pilot
        self.level_seconds += _FACTORISATIONS * costs.solve

    def _paths(self, level: Discretisation, coarser: Any) -> Paths:
        return GradedPaths(level, self.tol or DEFAULT_TOL, self._comm, coarser, streams=True)

    def _take(self, fine: Paths, coarse: Paths | None) -> None:
        super()._take(fine, coarse)
        if coarse is not None:
            with self._comm.together():
                self._joint_draws = draws_for([fine, coarse])
            if Timing.WHITE in fine.draws:
                own = sum(
                    len(each.variances) * draw_seconds(each.draws[Timing.WHITE])
                    for each in (fine, coarse)
                )
                self.seconds += (
                    len(fine.variances) * draw_seconds(self._joint_draws[Timing.WHITE]) - own
                )

    def _laws(self, levels: list[Discretisation]) -> list[Law]:
        """Laws of a low rank, whose factors are the fluctuations of a few paths."""
        comm, means = self._comm, [each.mean for each in (self._fine, self._coarse) if each]
        batches = range(self.fewest // 4)[comm.share(self.fewest // 4)]
        mine = [self.draw(probe_stream(16, k), 4) for k in batches]
        laws = []
        for k, (level, mean) in enumerate(zip(levels, means, strict=False)):
            fields = comm.stack(np.vstack([np.empty((0, len(mean))), *(each[k] for each in mine)]))
            factor = (fields - mean).T / math.sqrt(self.fewest)
            laws.append(Law.at_end(level, mean, Link.of_factor(factor)))
        return laws

    def _paired_with(self, other: Paths | None) -> "DrawSampler":
        twin = copy(self)
        twin._take(self._fine, other)
        return twin

    @cached_property
    def _stand_in(self) -> Law:
        return self._paired_with(None)._laws([self.level])[0]

    def law(self, comm: Communicator) -> Law:
        return self._stand_in

    def coupled_with(self, law: Law, level: Discretisation, comm: Communicator) -> JointLaw:
        level = represented_like(level, self.level)
        other = self._paths(level, None)
        twin = self._paired_with(other)
        twin._fine = twin._fine.linked_to(other, comm)
        return JointLaw.of(*twin._laws([self.level, level])[::-1])

    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        if self._is_like_below and self.seconds > _DEAR / 4:
            return None
        return self._fine.truncation(normals, 8, comm, drawn=self._stand_in.factor)
