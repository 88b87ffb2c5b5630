"""The probability of an event along random lines.

A face is chosen by its own probability, and the normal numbers are shifted along its gradient to
its edge. The weight against that mixture of all shifts is smooth, and at most about the sum of the
faces' probabilities inside the event. On the line through a sample, the faces leave one interval
free. So the indicator is integrated along the line, not sampled, and a correction is an integral
between two levels' ends of that interval. Its variance then falls as that of a smooth functional.

Weighing by the number of faces that hold a sample (Owen, Maximov and Chertkov 2019) serves one
level as well, but that count jumps by O(1) from one mesh to the next.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...parallel.streams import probe_stream
from ...sampling.joint import JointLaw
from ...sampling.process import ByTime
from ..base import Evaluator
from .faces import Faces
from .inside import towards_the_inside

_EXTRA = 3  # normal numbers that a line takes before ξ: one for its face, and two for points on it
_PILOT = 32  # samples, which give a deviation to an eighth
_FAR = 50.0  # deviations, beyond which no probability is left in floating point
_LIKELY = 0.05  # with such a face, the lines need no shift
_RELEVANT = 25.0  # a face e^25 times less likely than the first is not chosen
_NEGLIGIBLE = 1e-13  # of a shifted line's mass
_RAREST = -330.0  # the logarithm of a probability whose square does not underflow
_LINE_COPIES = 12  # of a sample's size: each face's side and slope, its exponent, and temporaries
_LEAST_SHIFT = 1e-5  # which keeps the exact answer for a single face from looking like none

Ends = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Mixture:
    """One level's part: for each of some faces, a shift and the logarithm of its share."""

    faces: Faces
    numbers: np.ndarray
    shifts: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, faces: Faces) -> "_Mixture":
        """The shares add up to the probability of the likeliest face."""
        is_random = (faces.deviations > 0) & np.isfinite(faces.gaps)
        scores = faces.gaps[is_random] / faces.deviations[is_random]
        logs = special.log_ndtr(-scores)
        kept = logs > max(largest := logs.max(initial=-np.inf), _RAREST) - _RELEVANT
        kept &= largest > _RAREST
        total = np.logaddexp.reduce(logs[kept]) if kept.any() else 0.0
        numbers = np.flatnonzero(is_random)[kept]
        return cls(faces, numbers, scores[kept].clip(min=0), logs[kept] - total + largest)


class Lines:
    """The estimator of one event on the levels of a term.

    Args:
        faces: The half-spaces of each level.
        is_union: Whether the event is their union, and not what that leaves.
        margin: How far the fine level's samples are above the threshold.
    """

    cost = 4.0

    def __init__(
        self, joint: JointLaw, faces: Sequence[Faces], is_union: bool, margin: Evaluator
    ) -> None:
        self.joint, self.faces, self.is_union, self._margin = joint, faces, is_union, margin
        self.length = _EXTRA + joint.length
        self.mixtures = [_Mixture.of(f if is_union else towards_the_inside(f)) for f in faces]
        logs = np.concatenate([mixture.logs for mixture in self.mixtures])
        self.log_total = np.logaddexp.reduce(logs) if len(logs) else -np.inf
        self.cumulative = np.cumsum(np.exp(logs - self.log_total))
        nearest = min(mixture.shifts.min(initial=np.inf) for mixture in self.mixtures)
        is_sure = is_union and any(((f.deviations == 0) & (f.gaps < 0)).any() for f in faces)
        if is_sure or special.ndtr(-nearest) > _LIKELY:
            for mixture in self.mixtures:
                mixture.shifts[:] = _LEAST_SHIFT * (len(faces[0].gaps) == 1)
        self.shifts = np.concatenate([mixture.shifts for mixture in self.mixtures])

    def _batches(self, numbers: np.ndarray) -> Iterator[tuple[slice, "Batch"]]:
        """The lines for some columns of normal numbers, in runs that fit in memory together."""
        for part in self.joint.parts(numbers.shape[1], _LINE_COPIES):
            yield part, Batch(self, numbers[:_EXTRA, part], numbers[_EXTRA:, part])

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """A row of corrections and one of fine values, with an entry for each column of numbers."""
        return np.hstack([batch.values() for _, batch in self._batches(numbers)])

    def changed(self, numbers: np.ndarray, fields: ByTime, factors: Sequence[int]) -> np.ndarray:
        """A row of fine values for each factor, if that multiple of some fields is added to X.

        The fields have a column for each line, or one for all.
        """
        values = np.empty((len(factors), numbers.shape[1]))
        for part, batch in self._batches(numbers):
            own = {j: x if x.shape[1] == 1 else x[:, part] for j, x in fields.items()}
            changes = self.faces[0].of_fields(own)
            values[:, part] = [batch.changed(factor * changes) for factor in factors]
        return values

    def smooth_stand_in(self) -> Evaluator:
        """A smooth functional whose mean changes with the law as the probability does.

        The probability changes by the density at the threshold, times how far the quantile of the
        margin moves. That is the move of its mean, and z times the move of its deviation.
        """
        numbers = probe_stream(22).standard_normal((self.length, _PILOT))
        typical = self._margin(self.joint.samples(numbers[_EXTRA:], 0))
        mean, deviation = typical.mean(), typical.std() or 1.0
        p, z = min(self.values(numbers)[1].mean(), 1.0), -mean / deviation
        density = min(p, 1 - p) * max(abs(z), 1.0)

        def evaluate(samples: np.ndarray) -> np.ndarray:
            scores = (self._margin(samples) - mean) / deviation
            return density * (scores + z * scores**2 / 2)

        return evaluate


class Batch:
    """The lines through some samples ξ, for some ``extra`` normal numbers."""

    def __init__(self, lines: Lines, extra: np.ndarray, xi: np.ndarray) -> None:
        self._lines, joint, (choice, *self._uniforms) = lines, lines.joint, special.ndtr(extra)
        chosen = np.searchsorted(lines.cumulative[:-1], choice)
        self._shift = lines.shifts[chosen]
        direction, first = np.empty(xi.shape), 0
        for k, mixture in enumerate(lines.mixtures):
            if (is_in := (first <= chosen) & (chosen < first + len(mixture.numbers))).any():
                loads = mixture.faces.loads(mixture.numbers[chosen[is_in] - first])
                direction[:, is_in] = joint.gradient(loads, int(is_in.sum()), k)
            first += len(mixture.numbers)
        direction /= np.linalg.norm(direction, axis=0)
        both = np.hstack([xi - np.einsum("in,in->n", xi, direction) * direction, direction])
        # For each level, the faces' left sides at the start of each line, and their slopes.
        self._sides, self._exponents = [], []
        for k, (faces, mixture) in enumerate(zip(lines.faces, lines.mixtures, strict=True)):
            values = faces.values(states := joint.states(both, k))
            self._sides.append(np.hsplit(values, 2))
            if lines.shifts.any():
                of_mixture = values if mixture.faces is faces else mixture.faces.values(states)
                self._exponents.append(self._exponent(mixture, of_mixture))

    def _exponent(self, mixture: _Mixture, values: np.ndarray) -> tuple[Faces, list[np.ndarray]]:
        """The logarithm of each own term of the mixture's density ratio, and its slope."""
        faces, lines = mixture.faces, self._lines
        places = np.full(len(faces.gaps), -1)
        places[mixture.numbers] = np.arange(len(mixture.numbers))
        rows = np.flatnonzero((places[faces.here] >= 0) & faces.is_own)
        own = places[faces.here[rows]]
        shifts, deviations = mixture.shifts[own], faces.deviations[faces.here[rows]]
        start, slope = np.hsplit(values[rows] * (shifts / deviations)[:, None], 2)
        start += (mixture.logs[own] - lines.log_total - shifts**2 / 2)[:, None]
        return faces, [start, slope]

    def _weight(self, t: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The normal density over the mixture's, at a point on each of some lines."""
        total = np.zeros(len(t))
        for faces, (start, slope) in self._exponents:
            terms = start + t * slope if which.all() else start[:, which] + t * slope[:, which]
            total += faces.patch.comm.sum(
                np.exp(terms.clip(-200, 700, out=terms), out=terms).sum(0)
            )
        return 1 / total

    def _integral(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """That of the weight under the shifted normal law, with a sign.

        It takes one point from that law and one from the unshifted, which follows the weight.
        """
        low, high, result = np.minimum(start, stop), np.maximum(start, stop), np.zeros(len(start))
        shifted, t = _within(low - self._shift, high - self._shift, self._uniforms[0])
        if not self._exponents:
            return np.sign(stop - start) * shifted
        plain, other = _within(low, high, self._uniforms[1])
        if (which := (shifted > _NEGLIGIBLE) & (plain > 0)).any():
            shift, shifted, plain = self._shift[which], shifted[which], plain[which]
            for point in t[which] + shift, other[which]:
                densities = np.exp(shift * (shift / 2 - point) - np.log(plain)) + 1 / shifted
                result[which] += self._weight(point, which) / densities
        return np.sign(stop - start) * result

    def _free(self, k: int, changes: np.ndarray | float = 0.0) -> Ends:
        """The ends of the interval in which no face holds. They cross if there is none."""
        faces, (start, slope) = self._lines.faces[k], self._sides[k]
        with np.errstate(all="ignore"):
            crossings = (faces.gaps[faces.here, None] - start - changes) / (slope + 0.0)
        low = np.fmax.reduce(crossings, axis=0, where=slope < 0, initial=-_FAR)
        high = np.fmin.reduce(crossings, axis=0, where=slope >= 0, initial=_FAR)
        low, high = faces.patch.comm.max([low, -high]).clip(-_FAR, _FAR)
        return low, -high

    def _value(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        low, far = np.minimum(low, high), np.full(len(low), _FAR)
        if not self._lines.is_union:
            return self._integral(low, high)
        return self._integral(-far, low) + self._integral(high, far)

    def changed(self, changes: np.ndarray) -> np.ndarray:
        """The fine level's values, if some ``changes`` are added to its faces' left sides."""
        return self._value(*self._free(0, changes))

    def values(self) -> np.ndarray:
        """Rows of corrections and of fine values, whose means are those of the indicator."""
        ends = [self._free(k) for k in range(len(self._sides))]
        fine = self._value(*ends[0])
        if len(ends) == 1:
            return np.array([fine, fine])
        # An empty interval is put at the other level's end.
        (low, high), (below_low, below_high) = ends
        is_empty, below_is_empty = low >= high, below_low >= below_high
        low, high = np.where(is_empty, below_high, [low, high])
        below_low, below_high = np.where(below_is_empty, high, [below_low, below_high])
        change = self._integral(high, below_high) + self._integral(below_low, low)
        return np.array([change if self._lines.is_union else -change, fine])


def _within(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> Ends:
    """The standard normal mass of some intervals, and a point of each under that law."""
    side = np.where(low + high > 0, -1.0, 1.0)  # a small tail keeps its digits on the left
    first, last = special.ndtr(side * low), special.ndtr(side * high)
    points = side * special.ndtri(first + uniform * (last - first))
    return np.abs(last - first), points.clip(low, high)
