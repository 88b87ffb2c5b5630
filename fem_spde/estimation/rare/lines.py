"""The probability of an event along random lines.

A face is chosen by its own probability, and the normal numbers are shifted along its gradient to
its edge. The weight against that mixture of all shifts is smooth, and at most about the sum of the
faces' probabilities inside the event. On the line through a sample, the faces leave one interval
free. So the indicator is integrated along the line, not sampled, and a correction is an integral
between two levels' ends of that interval. Its variance then falls as that of a smooth functional.

Weighing by the number of faces that hold a sample (Owen, Maximov and Chertkov 2019) serves one
level as well, but that count jumps by O(1) from one mesh to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...sampling.from_chains import ChainSampler
from .events import Event
from .faces import Faces
from .inside import towards_the_inside

#: The normal numbers that a line takes besides ξ: one for its face, and two for points on it.
EXTRA = 3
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
    """What estimates one event on the levels of a term."""

    def __init__(self, sampler: ChainSampler, faces: Sequence[Faces], is_union: bool) -> None:
        self.sampler, self.faces, self.is_union = sampler, faces, is_union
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

    @classmethod
    def of(cls, event: Event, sampler: ChainSampler) -> "Lines | None":
        """None if the event is not made of half-spaces, or if none of them is in reach."""
        found = [event.faces(process, sampler.wanted) for process in sampler.processes]
        if not all(found) or len({each[1] for each in found if each}) > 1:
            return None
        faces, is_union = zip(*filter(None, found), strict=True)
        lines = cls(sampler, faces, is_union[0])
        return lines if len(lines.shifts) else None

    def parts(self, count: int) -> list[slice]:
        """Runs of a batch's lines that fit in memory together."""
        return self.sampler.parts(count, _LINE_COPIES)

    def values(self, extra: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """``Batch.values``, for as many lines as there are columns."""
        parts = self.parts(xi.shape[1])
        return np.hstack([Batch(self, extra[:, part], xi[:, part]).values() for part in parts])


class Batch:
    """The lines through some samples ξ, for some ``extra`` normal numbers."""

    def __init__(self, lines: Lines, extra: np.ndarray, xi: np.ndarray) -> None:
        self._lines, sampler, (choice, *self._uniforms) = lines, lines.sampler, special.ndtr(extra)
        chosen = np.searchsorted(lines.cumulative[:-1], choice)
        self._shift = lines.shifts[chosen]
        direction, first = np.empty(xi.shape), 0
        for k, mixture in enumerate(lines.mixtures):
            if (is_in := (first <= chosen) & (chosen < first + len(mixture.numbers))).any():
                loads = mixture.faces.loads(mixture.numbers[chosen[is_in] - first])
                direction[:, is_in] = sampler.gradient(loads, int(is_in.sum()), k)
            first += len(mixture.numbers)
        direction /= np.linalg.norm(direction, axis=0)
        both = np.hstack([xi - np.einsum("in,in->n", xi, direction) * direction, direction])
        # For each level, the faces' left sides at the start of each line, and their slopes.
        self._sides, self._exponents = [], []
        for k, (faces, mixture) in enumerate(zip(lines.faces, lines.mixtures, strict=True)):
            values = faces.values(states := sampler.states(both, k))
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

    def changed(self, fields: dict[int, np.ndarray], factor: float) -> np.ndarray:
        """The fine level's values, if a multiple of some fields is added to its samples."""
        return self._value(*self._free(0, factor * self._lines.faces[0].of_fields(fields)))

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
