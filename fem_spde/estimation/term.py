"""One term of the telescoping sum, and the parallel loop that samples it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from ..errors import InputError
from ..functionals.base import Anchor, BaseFunctional, Evaluator, Importance, Outputs, as_it_is
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..sampling.sampler import Normals, Sampler
from .statistics import CORRECTION, Statistics

# Between rounds of about this long, the ranks share errors, read the clock and save a checkpoint.
_ROUND_SECONDS = 1.0
_MOST_DOUBLINGS = 30  # a threshold further out than 10⁹ deviations is as good as none
_OVERFLOW = "the functional overflowed. Reduce reaction, end_time or the noise."


@dataclass(frozen=True, eq=False)
class _Drawn:
    """A source of normal numbers that hands out the leading rows of an array drawn before."""

    numbers: np.ndarray

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        return self.numbers[: size[0]]


@dataclass(eq=False)
class Term:
    """E φ(X_ℓ) − E φ(X_ℓ₋₁) for each functional, with nothing subtracted on level 0.

    Attributes:
        index: The level ℓ.
        functionals: The functionals. The dicts below are by the index in this list.
        evaluators: A list of the functionals on the fine mesh, and above level 0 a second list of
            them on the coarse mesh.
        importance: The estimator that takes the place of a functional's evaluators.
        exact: The correction and the fine value, if they are known without sampling.
        outputs: For a functional that reads the inputs, its innermost one's values on each level.
        anchors: For a statistic, its anchor on each level.
        is_antithetic: Whether a plain sample's correction is averaged with that of its mirror image
            about the mean. The image has the same law and costs no draw, and all that is odd in
            the noise cancels.
        fewest: The samples that a pilot needs to meet the statistics' tails.
        truncation_bias: How far truncating this level's law moves each expectation.
        target: The number of samples that the term is to have.
        batches: How many batches were drawn, which is the key of the next one's stream.
        setup_seconds, sampling_seconds: The wall time so far.
    """

    index: int
    sampler: Sampler
    functionals: Sequence[BaseFunctional]
    evaluators: list[list[Evaluator]]
    statistics: Statistics
    truncation_bias: np.ndarray
    importance: dict[int, Importance] = field(default_factory=dict)
    exact: dict[int, tuple[float, float]] = field(default_factory=dict)
    outputs: dict[int, list[Outputs]] = field(default_factory=dict)
    anchors: dict[int, list[Anchor]] = field(default_factory=dict)
    is_antithetic: bool = False
    fewest: float = 0
    target: int = 0
    batches: int = 0
    setup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    #: Whether the samples give the fine level's own mean and its error, beside the correction's.
    shows_its_level: ClassVar[bool] = True
    #: About the samples that a further level needs, in this term's smallest pilots.
    pilots_of_next: ClassVar[float] = 4.0

    @property
    def modelled_seconds(self) -> float:
        """The cost of the samples so far, by the cost model."""
        return self.statistics.count * self.sampler.seconds

    @property
    def is_exact(self) -> np.ndarray:
        """For each functional, whether the term is known without sampling."""
        return np.array([column in self.exact for column in range(len(self.functionals))])

    @property
    def is_mirrored(self) -> np.ndarray:
        """For each functional, whether its samples are antithetic."""
        is_plain = [column not in self.importance for column in range(len(self.functionals))]
        return np.array(is_plain) & self.is_antithetic

    @property
    def counts_a_tail(self) -> np.ndarray:
        """For each functional, whether plain samples count how often it is beyond a quantile."""
        steps = [bool(f._statistic and f._statistic._is_step) for f in self.functionals]
        return np.array([x and k not in self.importance for k, x in enumerate(steps)])

    @property
    def is_random(self) -> bool:
        """Whether the samples can differ."""
        return self.sampler.is_random

    @property
    def may_hide_events(self) -> np.ndarray:
        """For each functional, whether samples can agree far better than their mean is known."""
        may_hide = ~self.statistics.varies[CORRECTION] | self.statistics.scramblings_may_tie
        may_hide |= self.counts_a_tail & bool(self.index)  # two levels seldom differ in that
        may_hide |= self.is_mirrored & (not self.index)  # of a linear φ, only rounding varies
        return may_hide & self.is_random

    @cached_property
    def amplified_range(self) -> np.ndarray:
        """The range of each φ under amplified noise, or zero if no amplification varies φ.

        The noise of a few samples is doubled until φ varies, and then once more.
        """
        mean, count = self.sampler.mean_here, min(self.sampler.fewest, 64)
        noise = self.sampler.draw(probe_stream(20, self.index), count)[0] - mean
        ranges = np.zeros(len(self.evaluators[0]))
        for column in np.flatnonzero(~self.is_exact).tolist():
            evaluate = self.evaluators[0][column]
            # These fields are far from anything that the functional was written for.
            with suppress(Exception), np.errstate(all="ignore"):
                values = [evaluate(mean + noise)]
                for power in range(1, _MOST_DOUBLINGS):
                    has_varied = ranges[column] > 0
                    values.append(evaluate(mean + 2.0**power * noise))
                    ranges[column] = np.nan_to_num(np.ptp(values), posinf=0.0)
                    if has_varied:
                        break
        return ranges

    @property
    def plain_variances(self) -> np.ndarray:
        """The variance of each correction, as it is without the mirror images."""
        is_hidden = self.is_mirrored & ~self.is_exact
        if not is_hidden.any():
            return self.statistics.variance[CORRECTION]
        return np.where(is_hidden, self._probed_variances, self.statistics.variance[CORRECTION])

    @cached_property
    def _probed_variances(self) -> np.ndarray:
        """The variance of each plain correction, on a few fixed samples."""
        random, columns = probe_stream(33, self.index), range(len(self.functionals))
        size = min(self.sampler.batch, self.sampler.fewest)
        found = [
            self.plain_values(random, size, columns) for _ in range(self.sampler.fewest // size)
        ]
        fine, *coarse = np.concatenate(found, axis=2)
        return np.var(fine - sum(coarse), axis=1)

    def aim_at(self, samples: float) -> None:
        """Raise the target to ``samples``, rounded up so that all scramblings get equally many."""
        self.sampler.require_count(samples)
        groups = max(1, self.sampler.scramblings)
        self.target = max(self.target, groups * math.ceil(samples / groups))

    def double(self) -> None:
        """Raise the target to twice the samples so far."""
        self.aim_at(2 * self.statistics.count)

    def _of_outputs(self, column: int, values: np.ndarray) -> np.ndarray:
        """A functional that reads the inputs, from its innermost one's values at all times."""
        return self.functionals[column]._of_innermost(as_it_is)(values)

    def at_mean(self, column: int) -> float:
        """A functional of the fine level's mean."""
        if column in self.outputs:
            means = np.array([[*self.outputs[column][0].means.values()]])
            return float(self._of_outputs(column, means)[0])
        return float(self.evaluators[0][column](self.sampler.mean_here[None].copy())[0])

    def plain_values(
        self, normals: Normals, count: int, columns: Sequence[int], signs: Sequence[int] = (1,)
    ) -> np.ndarray:
        """Some functionals on a batch of samples, of shape (levels, columns, signs × count).

        The batch is taken with each of the ``signs`` on its fluctuation in turn.
        """
        values, first = np.empty((len(self.evaluators), len(columns), len(signs), count)), 0
        if (joint := self.sampler.joint) and any(column in self.outputs for column in columns):
            normals = _Drawn(xi := normals.standard_normal((joint.length, count)))
            for level, rows in enumerate(values):
                states = joint.states(np.hstack([sign * xi for sign in signs]), level)
                for row, column in zip(rows, columns, strict=True):
                    if column in self.outputs:
                        outputs = self.outputs[column][level].of_states(states)
                        row.flat = self._of_outputs(column, outputs)
        of_fields = [k for k, column in enumerate(columns) if column not in self.outputs]
        for fields in self.sampler.draw_in_parts(normals, count) if of_fields else ():
            for level, (samples, evaluators) in enumerate(
                zip(fields, self.evaluators, strict=True)
            ):
                for place, sign in reversed(list(enumerate(signs))):
                    signed = samples if sign > 0 else 2 * self.sampler.centres[level] - samples
                    found = np.array([evaluators[columns[k]](signed) for k in of_fields])
                    values[level, of_fields, place, first : first + found.shape[1]] = found
            first += found.shape[1]
        if not np.isfinite(values).all():
            raise InputError(_OVERFLOW)
        return values.reshape(*values.shape[:2], len(signs) * count)

    def _influences(self, column: int, values: np.ndarray) -> Sequence[np.ndarray] | np.ndarray:
        """What is averaged for a functional with some values on each level: they, or their ψ."""
        if (statistic := self.functionals[column]._statistic) is None:
            return values
        return [
            statistic._influence(anchor, x) if anchor.exact is None else 0 * x + anchor.exact
            for anchor, x in zip(self.anchors[column], values, strict=True)
        ]

    def smoothly(self, column: int, samples: np.ndarray) -> np.ndarray:
        """A functional of some fine samples. For a statistic, it is a ψ that has no jump."""
        values, statistic = self.evaluators[0][column](samples), self.functionals[column]._statistic
        return statistic._smooth_influence(self.anchors[column][0], values) if statistic else values

    def values(self, normals: Normals, count: int) -> np.ndarray:
        """The corrections and the fine values of one batch, of shape (2, functionals, count)."""
        values = np.empty((2, len(self.functionals), count))
        for column, known in self.exact.items():
            values[:, column] = np.array(known)[:, None]
        if self.importance:
            # All take the leading rows, so that no functional's samples depend on the others.
            length = max(each.length for each in self.importance.values())
            normals = _Drawn(normals.standard_normal((length, count)))
            for column, importance in self.importance.items():
                values[:, column] = importance.values(normals.numbers[: importance.length])
        plain = [k for k in np.flatnonzero(~self.is_exact).tolist() if k not in self.importance]
        found = self.plain_values(normals, count, plain, (1, -1) if self.is_antithetic else (1,))
        for column, own in zip(plain, found.swapaxes(0, 1), strict=True):
            fine, *coarse = self._influences(column, own)
            values[:, column] = (fine - sum(coarse)).reshape(-1, count).mean(axis=0), fine[:count]
        if not np.isfinite(values).all():
            raise InputError(_OVERFLOW)
        return values

    @cached_property
    def scores(self) -> dict[int, float]:
        """Φ⁻¹(p) on this level, by the index of each event whose importance sampling gives a p."""
        rough = {column: each.rough_probability() for column, each in self.importance.items()}
        return {column: float(special.ndtri(p)) for column, p in rough.items() if 0 < p < 1}

    def sample_round(self, seed: int, comm: Communicator, seconds_left: float = math.inf) -> None:
        """Draw some of the missing samples. How they are cut into rounds does not change them."""
        batch, groups = self.sampler.batch, self.sampler.scramblings
        done = self.statistics.count
        # A round at most doubles the samples, since the model knows nothing of a slow functional.
        wanted = min(comm.size * _ROUND_SECONDS / self.sampler.seconds, max(done, 8 * batch))
        if self.sampling_seconds:
            wanted = min(wanted, seconds_left * done / self.sampling_seconds)
        # A round gives each scrambling, or else each rank, the same number of whole batches.
        comm = self.sampler.lanes(comm)
        lanes = groups or comm.size
        count = min(self.target - done, lanes * batch * max(1, int(wanted / (lanes * batch))))
        mine = Statistics.empty(self.statistics.mean.shape[1], groups)
        for normals, size, group in self.sampler.batches(
            seed, self.index, (done, self.batches), count, comm
        ):
            mine = mine.including(self.values(normals, size), group)
        self.statistics = sum(comm.gather(mine), self.statistics)
        self.batches += math.ceil(count / batch)
