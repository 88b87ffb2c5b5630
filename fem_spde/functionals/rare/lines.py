"""The probability of an event along random lines.

In a level's normal numbers ξ, the event is a union of half-spaces, or that union's complement.
Each half-space is called a face (faces.py), and it holds where its left side exceeds its right.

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

from ...assembly.peaks import Peaks
from ...parallel.streams import probe_stream
from ...sampling.joint import JointLaw
from ...sampling.process import ByTime
from .faces import Faces
from .inside import towards_the_inside

_EXTRA = 3  # normal numbers that a line takes before ξ: one for its face, and two for points on it
_PILOT = 32  # lines, which give a probability to about a fifth
_FAR = 50.0  # deviations, beyond which no probability is left in floating point
_LIKELY = 0.05  # if a face has this probability, the lines need no shift
_RELEVANT = 25.0  # a face e^25 times less likely than the likeliest is never chosen
_NEGLIGIBLE = 1e-13  # an interval with less of a shifted line's mass is left out
_RAREST = -330.0  # the logarithm of a probability whose square does not underflow
_LINE_COPIES = 12  # of a sample's size: each face's side and slope, its exponent, and temporaries
# Without any shift, all lines through a single face would give the exact answer, and equal samples
# are taken for an event that has not been seen.
_LEAST_SHIFT = 1e-5
# Newton's method ends after so many steps, or after one of so few deviations.
_NEWTON_STEPS, _SETTLED = 12, 1e-5


@dataclass(frozen=True, eq=False)
class _Mixture:
    """One level's part of the mixture of shifted normal laws, with a component for some faces.

    Attributes:
        numbers: The indices of those faces.
        shifts: How far each component is shifted along its face's gradient, in deviations.
        log_shares: The logarithm of each component's share.
    """

    faces: Faces
    numbers: np.ndarray
    shifts: np.ndarray
    log_shares: np.ndarray

    @classmethod
    def of(cls, faces: Faces) -> "_Mixture":
        """The mixture of the faces that matter. Its shares sum to the likeliest one's chance."""
        is_random = (faces.deviations > 0) & np.isfinite(faces.gaps)
        scores = faces.gaps[is_random] / faces.deviations[is_random]
        logs = special.log_ndtr(-scores)
        largest = logs.max(initial=-np.inf)
        kept = (logs > largest - _RELEVANT) & (largest > _RAREST)
        total = np.logaddexp.reduce(logs[kept]) if kept.any() else 0.0
        numbers = np.flatnonzero(is_random)[kept]
        return cls(faces, numbers, scores[kept].clip(min=0), logs[kept] - total + largest)


class Lines:
    """The estimator of one event on the levels of a term.

    Args:
        joint: The samples of the levels, as a linear map of normal numbers.
        faces: The half-spaces of each level, the fine one first.
    """

    cost = 4.0  # the time of a line, in plain samples

    def __init__(self, joint: JointLaw, faces: Sequence[Faces]) -> None:
        self.joint, self.faces = joint, faces
        self.is_union = faces[0].is_union
        self.length = _EXTRA + joint.length
        self.mixtures = [_Mixture.of(f if f.is_union else towards_the_inside(f)) for f in faces]
        logs = np.concatenate([mixture.log_shares for mixture in self.mixtures])
        self.log_total = np.logaddexp.reduce(logs) if len(logs) else -np.inf
        self.cumulative = np.cumsum(np.exp(logs - self.log_total))
        nearest = min(mixture.shifts.min(initial=np.inf) for mixture in self.mixtures)
        # A face with no variance that holds at the mean makes the event certain.
        is_sure = self.is_union and any(((f.deviations == 0) & (f.gaps < 0)).any() for f in faces)
        if is_sure or special.ndtr(-nearest) > _LIKELY:
            for mixture in self.mixtures:
                mixture.shifts[:] = _LEAST_SHIFT * (len(faces[0].gaps) == 1)
        self.shifts = np.concatenate([mixture.shifts for mixture in self.mixtures])

    @classmethod
    def through(cls, joint: JointLaw, found: Sequence[Faces | None]) -> "Lines | None":
        """The estimator, if all levels have faces of one kind and some face is in reach."""
        faces = [each for each in found if each is not None]
        if len(faces) < len(found) or faces[0].is_union != faces[-1].is_union:
            return None
        lines = cls(joint, faces)
        return lines if len(lines.shifts) else None

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """A row of corrections and one of fine values, with an entry for each column of numbers."""
        return self.with_thresholds_raised(numbers, np.zeros((1, 1)))[0]

    def with_thresholds_raised(self, numbers: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """The ``values`` for each row of ``rises``, which has one entry, or one for each line."""
        found, rises = [], np.broadcast_to(rises, (len(rises), numbers.shape[1]))
        for part in self.joint.parts(numbers.shape[1], _LINE_COPIES):
            batch = _Batch(self, numbers[:, part])
            found.append([batch.values(row[part]) for row in rises])
        return np.concatenate(found, axis=2)

    def changed(self, numbers: np.ndarray, fields: ByTime, factors: Sequence[int]) -> np.ndarray:
        """A row of fine values for each factor, if that multiple of some fields is added to X.

        The fields have a column for each line, or one for all.
        """
        values = np.empty((len(factors), numbers.shape[1]))
        for part in self.joint.parts(numbers.shape[1], _LINE_COPIES):
            batch = _Batch(self, numbers[:, part])
            own = {j: x if x.shape[1] == 1 else x[:, part] for j, x in fields.items()}
            changes = self.faces[0].of_fields(own)
            values[:, part] = [batch.changed(factor * changes) for factor in factors]
        return values

    def rough_probability(self) -> float:
        """The event's probability on the fine level, from a few fixed lines."""
        return float(self.values(probe_stream(22).standard_normal((self.length, _PILOT)))[1].mean())


class _Batch:
    """The lines through some samples ξ, each along the gradient of a face that is drawn for it.

    A point on a line is start + t × direction, where the start is orthogonal to the unit direction.
    ``numbers`` has a column of normal numbers for each line: the extra ones, and then ξ. The level
    k is 0 for the fine one and 1 for the coarse one.
    """

    def __init__(self, lines: Lines, numbers: np.ndarray) -> None:
        self._lines, joint, xi = lines, lines.joint, numbers[_EXTRA:]
        choice, *self._uniforms = special.ndtr(numbers[:_EXTRA])
        chosen = np.searchsorted(lines.cumulative[:-1], choice)
        self._shift = lines.shifts[chosen]
        direction, first = np.empty(xi.shape), 0
        for k, mixture in enumerate(lines.mixtures):
            if (is_in := (first <= chosen) & (chosen < first + len(mixture.numbers))).any():
                loads = mixture.faces.loads(mixture.numbers[chosen[is_in] - first])
                direction[:, is_in] = joint.gradient(loads, int(is_in.sum()), k)
            first += len(mixture.numbers)
        direction /= np.linalg.norm(direction, axis=0)
        starts_and_directions = np.hstack(
            [xi - np.einsum("in,in->n", xi, direction) * direction, direction]
        )
        # For each level, the faces' left sides at the start of each line, and their slopes.
        self._sides, self._exponents = [], []
        for k, (faces, mixture) in enumerate(zip(lines.faces, lines.mixtures, strict=True)):
            states = joint.states(starts_and_directions, k)
            values = faces.values(states)
            self._sides.append(np.hsplit(values, 2))
            if lines.shifts.any():
                of_mixture = values if mixture.faces is faces else mixture.faces.values(states)
                self._exponents.append(self._exponent(mixture, of_mixture))

    def _exponent(self, mixture: _Mixture, values: np.ndarray) -> tuple[Faces, list[np.ndarray]]:
        """The mixture's faces, and the exponents of the components whose faces this rank owns.

        Over the normal density, a component's density on a line is exp(start + t × slope). Both
        arrays have the shape (components, lines).
        """
        faces, lines = mixture.faces, self._lines
        places = np.full(len(faces.gaps), -1)
        places[mixture.numbers] = np.arange(len(mixture.numbers))
        rows = np.flatnonzero((places[faces.here] >= 0) & faces.is_own)
        own = places[faces.here[rows]]
        shifts, deviations = mixture.shifts[own], faces.deviations[faces.here[rows]]
        start, slope = np.hsplit(values[rows] * (shifts / deviations)[:, None], 2)
        start += (mixture.log_shares[own] - lines.log_total - shifts**2 / 2)[:, None]
        return faces, [start, slope]

    def _weight(self, t: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The normal density over the mixture's, at the point t of each line in a mask."""
        total = np.zeros(len(t))
        for faces, (start, slope) in self._exponents:
            # The exponents are clipped so that the sum neither vanishes nor overflows.
            terms = start + t * slope if which.all() else start[:, which] + t * slope[:, which]
            total += faces.space.comm.sum(
                np.exp(terms.clip(-200, 700, out=terms), out=terms).sum(0)
            )
        return 1 / total

    def _integral(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """An estimate, on each line, of the weight's integral under the shifted normal law.

        The integral runs from t = start to stop, and so has a sign. It takes one point from that
        law and one from the unshifted law, which follows the weight. The two are combined by the
        balance heuristic of multiple importance sampling.
        """
        low, high = np.minimum(start, stop), np.maximum(start, stop)
        shifted, t = _truncated_normal(low - self._shift, high - self._shift, self._uniforms[0])
        if not self._exponents:
            return np.sign(stop - start) * shifted
        result = np.zeros(len(start))
        plain, other = _truncated_normal(low, high, self._uniforms[1])
        if (which := (shifted > _NEGLIGIBLE) & (plain > 0)).any():
            shift, shifted, plain = self._shift[which], shifted[which], plain[which]
            for point in t[which] + shift, other[which]:
                densities = np.exp(shift * (shift / 2 - point) - np.log(plain)) + 1 / shifted
                result[which] += self._weight(point, which) / densities
        return np.sign(stop - start) * result

    def _free_interval(
        self, k: int, changes: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two ends, on each line, of the interval in which no face of level k holds.

        The ends cross if there is no such interval. ``changes`` are added to the faces' left sides.
        """
        faces, (start, slope) = self._lines.faces[k], self._sides[k]
        with np.errstate(all="ignore"):  # adding 0.0 turns a slope of −0 into +0
            crossings = faces.gaps[faces.here, None] - start
            crossings -= changes
            crossings /= slope + 0.0
        low = np.fmax.reduce(crossings, axis=0, where=slope < 0, initial=-_FAR)
        high = np.fmin.reduce(crossings, axis=0, where=slope >= 0, initial=_FAR)
        for peaks in faces.peaks:
            excess = start + changes - faces.gaps[faces.here, None]
            low, high = _between_nodes(peaks, len(faces.blocks), excess, slope, low, high)
        low, high = faces.space.comm.max([low, -high]).clip(-_FAR, _FAR)
        return low, -high

    def _value(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each line's estimate of the probability, given the ends of its free interval."""
        low, far = np.minimum(low, high), np.full(len(low), _FAR)
        if not self._lines.is_union:
            return self._integral(low, high)
        return self._integral(-far, low) + self._integral(high, far)

    def changed(self, changes: np.ndarray) -> np.ndarray:
        """The fine level's values, if some ``changes`` are added to its faces' left sides."""
        return self._value(*self._free_interval(0, changes))

    def values(self, rises: np.ndarray) -> np.ndarray:
        """Rows of corrections and of fine values, if each line's threshold ``rises`` so much."""
        ends = [self._free_interval(k, -rises / x.scale) for k, x in enumerate(self._lines.faces)]
        fine = self._value(*ends[0])
        if len(ends) == 1:
            return np.array([fine, fine])
        # The correction is the integral between the two levels' ends, on either side. An empty
        # interval is put at the other level's end.
        (low, high), (coarse_low, coarse_high) = ends
        is_empty, coarse_is_empty = low >= high, coarse_low >= coarse_high
        low, high = np.where(is_empty, coarse_high, [low, high])
        coarse_low, coarse_high = np.where(coarse_is_empty, high, [coarse_low, coarse_high])
        change = self._integral(high, coarse_high) + self._integral(coarse_low, low)
        return np.array([change if self._lines.is_union else -change, fine])


def _between_nodes(
    peaks: Peaks,
    blocks: int,
    start: np.ndarray,
    slope: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The free interval of each line, narrowed to where start + t × slope is nowhere positive.

    Both have a row for each node in each of some ``blocks``. The maximum is convex in t. So from
    either end, Newton's method closes in on its root: the highest point there gives the next face.
    """
    ends, lines = np.array([low, high]), len(low)
    start, slope = (np.hstack(np.vsplit(each, blocks)) for each in (start, slope))
    for side in 0, 1:
        floor = np.tile(np.where(ends[0] < ends[1], 0.0, np.inf), blocks)
        simplex, column = peaks.candidates(start + np.tile(ends[side], blocks) * slope, floor)
        starts, slopes = (each[peaks.nodes[simplex], column[:, None]] for each in (start, slope))
        line = column % lines
        for _ in range(_NEWTON_STEPS):
            if not len(line):
                break
            t = ends[side, line]
            shapes = peaks.highest(starts + t[:, None] * slopes)
            a, b = (np.einsum("nk,nk->n", shapes, each) + 0.0 for each in (starts, slopes))
            with np.errstate(all="ignore"):
                np.fmax.at(ends[0], line[b < 0], -(a / b)[b < 0])
                np.fmin.at(ends[1], line[b >= 0], -(a / b)[b >= 0])
            is_open = (a + t * b > _SETTLED * np.abs(b)) & (ends[0] < ends[1])[line]
            starts, slopes, line = starts[is_open], slopes[is_open], line[is_open]
    return ends[0], ends[1]


def _truncated_normal(
    low: np.ndarray, high: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The standard normal mass of some intervals, and each one's ``uniform`` quantile."""
    side = np.where(low + high > 0, -1.0, 1.0)  # a small tail keeps its digits on the left
    first, last = special.ndtr(side * low), special.ndtr(side * high)
    points = side * special.ndtri(first + uniform * (last - first))
    return np.abs(last - first), points.clip(low, high)
