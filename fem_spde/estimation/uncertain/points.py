"""One term of the sum under uncertain parameters, whose samples are points in their space.

A point costs the laws of a pair of levels, at the same parameters. It then gives as many inner
samples as take a fraction of that time. The points are scrambled Sobol points. If there are far
tails, half of them are moved towards those, and weighed back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ...functionals.base import BaseFunctional
from ...parallel.communicator import Communicator
from ...parallel.sobol import SobolNormals
from ...parallel.streams import Purpose, stream
from ..statistics import CORRECTION, FINE, Statistics
from ..term import Term
from .outlook import Outlook
from .pooled import Cloud, Pool

_ROUND_SECONDS = 1.0
# An event's correction lies in a shell of parameters, whose width is the noise's share of the
# deviation. So many points are to have a chance to meet it, before their scatter is trusted.
_SHELL_POINTS = 4
_TIE_POINTS = 32  # with fewer, any values can look like two

#: Takes a row of the parameters' scores and a function of the term there, to a task for one rank.
Task = Callable[[np.ndarray, Callable[[Term], "Point"]], Callable[[], "Point"]]


class Point(NamedTuple):
    """The functionals at one value of the parameters.

    Attributes:
        means: The corrections and the fine values, of shape (2, functionals).
        clouds: By the index of each statistic, its functional's law on each level.
    """

    means: np.ndarray
    clouds: dict[int, list[Cloud]]


def normal_laws(term: Term, functional: BaseFunctional, column: int) -> list[Cloud] | None:
    """The law on each of a term's levels, if a statistic's functional is linear or not random."""
    if column in term.exact:
        change, fine = term.exact[column]
        return [Cloud.of_normal(x, 0.0) for x in (fine, fine - change)[: len(term.evaluators)]]
    if (joint := term.sampler.joint) is None:
        return None
    faces = functional._passing(0.0, below=False).faces(joint, term.outputs.get(column, ()))
    laws = [law for each in faces if each and (law := each.normal_law())]
    return [Cloud.of_normal(*law) for law in laws] if len(laws) == len(faces) else None


@dataclass(eq=False, kw_only=True)
class Points(Term):
    """A term whose ``statistics`` count points, and have the inner means as their values.

    Attributes:
        base: The nominal term, whose functionals stand in for the ``asked`` ones.
        outlooks: By its index, that of each event or statistic.
        linear: The indices of the statistics whose functional is linear at the nominal values.
        dimension: The number of random parameters.
        inner: The number of inner samples.
    """

    base: Term
    asked: Sequence[BaseFunctional]
    outlooks: dict[int, Outlook]
    linear: set[int]
    dimension: int
    inner: int
    task: Task
    _points: list[Point] = field(default_factory=list)
    _weights: list[float] = field(default_factory=list)

    is_random, shows_its_level, pilots_of_next = True, False, 0.5

    @property
    def _shifts(self) -> np.ndarray:
        """A row for each point in z around which some of the points are put."""
        found = [each.shift for each in self.outlooks.values() if each.shift.any()]
        return np.reshape(found, (len(found), self.dimension))

    @property
    def may_hide_events(self) -> np.ndarray:
        count, may_hide = self.statistics.count, ~self.statistics.varies[CORRECTION]
        may_hide |= self.statistics.scramblings_may_tie & (count >= _TIE_POINTS)
        for column, outlook in self.outlooks.items():
            if self.asked[column]._statistic:
                may_hide[column] = False
            else:
                may_hide[column] = count * outlook.noise < _SHELL_POINTS * outlook.total
        return may_hide

    @property
    def amplified_range(self) -> np.ndarray:  # type: ignore[override]
        is_event = [functional._event() is not None for functional in self.asked]
        return np.where(is_event, 1.0, self.base.amplified_range)

    @property
    def plain_variances(self) -> np.ndarray:
        return self.base.plain_variances

    def _scores(
        self, seed: int, group: int, first: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of z for some points of a scrambling, and their weights."""
        sequence, shifts = SobolNormals(seed, self.index, group, self.dimension + 1), self._shifts
        numbers = sequence.seek(first).standard_normal((self.dimension + 1, count))
        if not len(shifts):
            return numbers[:-1].T, np.ones(count)
        choice = (2 * len(shifts) * special.ndtr(numbers[0])).astype(int).clip(max=len(shifts))
        z = numbers[1:].T + np.vstack([shifts, np.zeros(self.dimension)])[choice]
        ratios = np.exp(z @ shifts.T - (shifts**2).sum(axis=1) / 2)
        return z, 2 / (1 + ratios.mean(axis=1))

    def _inner(self, seed: int, number: int) -> Callable[[Term], Point]:
        """The function that samples the term of one point."""

        def point(term: Term) -> Point:
            sizes = np.diff([*range(0, self.inner, term.sampler.batch), self.inner]).tolist()
            random, clouds = stream(seed, Purpose.SAMPLES, self.index, number), {}
            for column in (k for k, f in enumerate(self.asked) if f._statistic):
                laws = (
                    normal_laws(term, self.asked[column], column) if column in self.linear else None
                )
                if laws is None:
                    found = [term.plain_values(random, n, [column], (1, -1))[:, 0] for n in sizes]
                    laws = [*map(Cloud.of_samples, np.hstack(found))]
                clouds[column], term.exact[column] = laws, (0.0, 0.0)
            sizes = sizes if len(term.exact) < len(self.asked) else [1]
            means = np.concatenate([term.values(random, n) for n in sizes], axis=2).mean(axis=2)
            return Point(means, clouds)

        return point

    def sample_round(self, seed: int, comm: Communicator, seconds_left: float = math.inf) -> None:
        groups, done = self.sampler.scramblings, self.statistics.count
        wanted = max(comm.size * _ROUND_SECONDS / self.sampler.seconds, done / 4)
        if self.sampling_seconds:
            wanted = min(wanted, seconds_left * done / self.sampling_seconds)
        each = max(int(min(self.target - done, wanted) // groups), 1)
        found = [self._scores(seed, group, done // groups, each) for group in range(groups)]
        scores, weights = (np.swapaxes(part, 0, 1) for part in zip(*found, strict=True))
        rows = enumerate(scores.reshape(-1, self.dimension), done)
        self._points += comm.each([self.task(z, self._inner(seed, number)) for number, z in rows])
        self._weights += weights.ravel().tolist()
        self.statistics = self._summed_up()

    def pools(self, column: int) -> list[Pool]:
        """A statistic's values at all points so far, on each level."""
        statistic, groups = self.asked[column]._statistic, self.sampler.scramblings
        by_level = zip(*(point.clouds[column] for point in self._points), strict=True)
        return [Pool(statistic, clouds, self._weights, groups) for clouds in by_level]

    def _summed_up(self) -> Statistics:
        """The statistics of all points so far."""
        groups, values = self.sampler.scramblings, np.stack([x.means for x in self._points], axis=2)
        if len(self._shifts):  # the weights must not add a variance for the size of φ itself
            centres = self.base.statistics.mean.copy()
            centres[:, list(self.outlooks)] = 0.0
            values = centres[..., None] + (values - centres[..., None]) * self._weights
        for column in self._points[0].clouds:
            fine, *coarse = (pool.by_group() for pool in self.pools(column))
            values[CORRECTION, column] = np.resize(fine - sum(coarse), len(self._points))
            values[FINE, column] = np.resize(fine, len(self._points))
        statistics = Statistics.empty(len(self.asked), groups)
        for group in range(groups):
            statistics = statistics.including(values[..., group::groups], group)
        return statistics
