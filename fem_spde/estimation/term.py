"""One term of the telescoping sum, and the parallel loop that samples it."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ..errors import InputError
from ..functionals.base import Evaluator, Importance
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..sampling.sampler import Normals, Sampler
from .statistics import Statistics

# Between rounds of about this long, the ranks share errors, read the clock and save a checkpoint.
_ROUND_SECONDS = 1.0
_MOST_DOUBLINGS = 30  # a threshold further out than 10⁹ deviations is as good as none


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
        evaluators: A list of the functionals on the fine mesh, and above level 0 a second list of
            them on the coarse mesh.
        importance: By a functional's index, the estimator that takes the place of its evaluators.
        truncation_bias: How far truncating this level's law moves each expectation.
        target: The number of samples that the term is to have.
        batches: How many batches were drawn, which is the key of the next one's stream.
        setup_seconds, sampling_seconds: The wall time so far.
    """

    index: int
    sampler: Sampler
    evaluators: list[list[Evaluator]]
    statistics: Statistics
    truncation_bias: np.ndarray
    importance: dict[int, Importance] = field(default_factory=dict)
    target: int = 0
    batches: int = 0
    setup_seconds: float = 0.0
    sampling_seconds: float = 0.0

    @property
    def modelled_seconds(self) -> float:
        """The cost of the samples so far, by the cost model."""
        return self.statistics.count * self.sampler.seconds

    @cached_property
    def amplified_range(self) -> np.ndarray:
        """The range of each φ under amplified noise, or zero if no amplification varies φ.

        The noise of a few samples is doubled until φ varies, and then once more.
        """
        mean, count = self.sampler.mean_here, min(self.sampler.fewest, 64)
        noise = self.sampler.draw(probe_stream(20, self.index), count)[0] - mean
        ranges = np.zeros(len(self.evaluators[0]))
        for column, evaluate in enumerate(self.evaluators[0]):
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

    def aim_at(self, samples: float) -> None:
        """Raise the target to ``samples``, rounded up so that all scramblings get equally many."""
        self.sampler.require_count(samples)
        groups = max(1, self.sampler.scramblings)
        self.target = max(self.target, groups * math.ceil(samples / groups))

    def double(self) -> None:
        """Raise the target to twice the samples so far."""
        self.aim_at(2 * self.statistics.count)

    def values(self, normals: Normals, count: int) -> np.ndarray:
        """The corrections and the fine values of one batch, of shape (2, functionals, count)."""
        values = np.empty((2, len(self.evaluators[0]), count))
        if self.importance:
            # All take the leading rows, so that no functional's samples depend on the others.
            length = max(each.length for each in self.importance.values())
            normals = _Drawn(normals.standard_normal((length, count)))
            for column, importance in self.importance.items():
                values[:, column] = importance.values(normals.numbers)
        if plain := [k for k in range(values.shape[1]) if k not in self.importance]:
            first = 0
            for fields in self.sampler.draw_in_parts(normals, count):
                fine, *coarse = (
                    np.array([evaluators[column](samples) for column in plain])
                    for samples, evaluators in zip(fields, self.evaluators, strict=True)
                )
                values[:, plain, first : first + fine.shape[1]] = fine - sum(coarse), fine
                first += fine.shape[1]
        if not np.isfinite(values).all():
            raise InputError("the functional overflowed. Reduce reaction, end_time or the noise.")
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
