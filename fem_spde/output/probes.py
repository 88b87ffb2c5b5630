"""Recognising a functional by what it does: its values on chosen fields of one level.

A checkpoint stores these values, and refuses to go on with a functional that gives others.

Samples alone would miss a threshold in a tail, or one that has moved a little. So the fields lie
on rays from the level's mean through some samples and far beyond, and close in on each jump from
both sides. The rays are stored, so a later run meets the same fields whatever its numpy or solver.
"""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimation.term import Term
from ..functionals.base import Evaluator
from ..parallel.streams import probe_stream

# A ray goes out to 16 times its sample, and is densest where samples are likely. The mean itself is
# left out, since a threshold often lies exactly there.
_GRID = np.sinh(np.linspace(-1, 1, 32) * np.arcsinh(16))
# Each round cuts an interval in eight, unevenly so that equal jumps side by side differ in slope.
# Ten rounds bring a jump's bracket to about 1e-9 deviations, where only one sample in 1e9 falls.
_CUTS, _ROUNDS = (np.arange(1, 8) / 8) ** 1.05, 10
# Values agree to the 1e-9 of a fingerprint. A field may be off by a few thousand roundings.
VALUE_ROUNDING, _FIELD_ROUNDING = 1e-9, 1e-12
# A call of the functional gets at most as many fields as a pilot, in at most 16 MB.
_MOST_FIELDS, _MOST_ENTRIES = 256, 2**21
_STREAM = 100  # a key that the methods do not use
_LARGEST_VALUE = 1e200  # the slope across a jump must not overflow, and this has no square anyway


@dataclass(frozen=True, eq=False)
class Trial:
    """One call of a functional, on the fields centre + weights @ directions. NaN marks a failure.

    It is repeated as one call, because rounding can depend on a field's place in its batch.
    """

    functional: int
    weights: np.ndarray
    values: np.ndarray


@dataclass(eq=False)
class Probes:
    """The fields of one level on which the functionals were evaluated, and what they gave.

    In the methods, ``number`` is the index of the functional that ``evaluate`` computes.

    Attributes:
        centre: The level's mean, on all vertices.
        directions: A row for each ray: a sample less the mean.
    """

    centre: np.ndarray
    directions: np.ndarray
    trials: list[Trial] = field(default_factory=list)

    @classmethod
    def survey(cls, term: Term, evaluators: Sequence[Evaluator]) -> "Probes":
        """Evaluate each functional along new rays, between them, and on the rays' own samples."""
        # Eight rays cost about what a pilot does. Large levels have few samples, and get four.
        rays = 8 if len(term.sampler.mean) <= 2**12 else 4
        normals = probe_stream(_STREAM, term.index)
        samples = term.sampler.whole(term.sampler.draw(normals, rays)[0])
        probes = cls(term.sampler.mean, samples - term.sampler.mean)
        mixtures = normals.standard_normal((16 * rays, rays)) / np.sqrt(rays)
        for number, evaluate in enumerate(evaluators):
            probes._follow(number, evaluate, np.eye(rays), _GRID)
            # True samples come last, so that a functional that broke on the way is not recorded.
            probes._record(number, evaluate, np.vstack([mixtures, np.eye(rays)]))
        return probes

    def _fields(self, weights: np.ndarray) -> np.ndarray:
        return self.centre + weights @ self.directions[: weights.shape[1]]

    def _values(self, evaluate: Evaluator, weights: np.ndarray) -> np.ndarray:
        """The values on a field for each row of weights, with NaN where the functional fails.

        A weight of 1 marks a true sample. If the functional fails there, the user gets its error.
        """
        fields = self._fields(weights)
        values = _where_defined(evaluate, fields)
        if (failed := np.isnan(values) & (weights == 1).any(axis=1)).any():
            values[failed] = evaluate(fields[failed])
        return values

    def _record(self, number: int, evaluate: Evaluator, weights: np.ndarray) -> np.ndarray:
        """Evaluate on a field for each row of weights, keep the trials, and return the values."""
        size = int(np.clip(_MOST_ENTRIES // len(self.centre), 8, _MOST_FIELDS))
        parts = np.array_split(weights, -(-len(weights) // size))
        trials = [Trial(number, part, self._values(evaluate, part)) for part in parts]
        self.trials += trials
        return np.concatenate([trial.values for trial in trials])

    def _follow(self, number: int, evaluate: Evaluator, rays: np.ndarray, grid: np.ndarray) -> None:
        """Evaluate on a grid along each ray, and then ever closer to the jumps."""
        # Point i is the field centre + t[i] × the direction of ray[i].
        ray, t = np.repeat(np.arange(len(rays)), len(grid)), np.tile(grid, len(rays))
        values = self._record(number, evaluate, t[:, None] * rays[ray])
        for _ in range(_ROUNDS):
            order = np.lexsort((t, ray))
            order = order[np.isfinite(values[order])]
            ray, t, values = ray[order], t[order], values[order]
            left = _likeliest_jumps(ray, t, values)[: 2 * len(self.directions)]
            if not left:
                return
            new_ray = np.repeat(ray[left], len(_CUTS))
            new_t = (t[left, None] + np.diff(t)[left, None] * _CUTS).ravel()
            new_values = self._record(number, evaluate, new_t[:, None] * rays[new_ray])
            ray, t, values = np.r_[ray, new_ray], np.r_[t, new_t], np.r_[values, new_values]

    def span(self, number: int) -> tuple[float, float]:
        """The least and the greatest value that a functional has given."""
        values = np.concatenate([t.values for t in self.trials if t.functional == number])
        return np.nanmin(values), np.nanmax(values)

    def include(self, number: int, evaluate: Evaluator, sample: np.ndarray, value: float) -> bool:
        """Add a ray through a sample if its value shows that the others have missed something.

        That is a value which at least doubles the span, so a smooth peak adds no rays. Returns
        whether a ray was added.
        """
        low, high = self.span(number)
        margin = high - low + VALUE_ROUNDING * abs(value)
        if low - margin <= value <= high + margin:
            return False
        self.directions = np.vstack([self.directions, sample - self.centre])
        ray = np.eye(len(self.directions))[-1:]
        self._follow(number, evaluate, ray, np.append(_GRID, 1.0))
        return True

    def _nudged(self, fields: np.ndarray) -> Iterator[np.ndarray]:
        """The fields as rounding might have left them: all entries up or down, and in a mix."""
        size = _FIELD_ROUNDING * (np.abs(fields) + np.abs(self.directions).max(axis=0))
        for pattern in (1.0, np.cos(np.arange(len(self.centre)) ** 2.0)):
            yield from (fields + size * pattern, fields - size * pattern)

    def _repeats(self, trial: Trial, evaluate: Evaluator) -> bool:
        """Whether the functional still gives a trial's values, up to rounding."""
        values = self._values(evaluate, trial.weights)
        # No sample can have fallen where the functional fails, and NaN passes each comparison.
        excess = np.abs(values - trial.values) - VALUE_ROUNDING * np.abs(trial.values)
        if not (excess > 0).any():
            return True
        # Rounding moves a value by more at a jump, or where terms cancel.
        nudged = self._nudged(self._fields(trial.weights))
        moves = [np.abs(_where_defined(evaluate, fields) - values) for fields in nudged]
        return not (excess > 2 * np.nan_to_num(moves).max(axis=0)).any()

    def first_changed(self, evaluators: Sequence[Evaluator]) -> int | None:
        """The index of the first functional that no longer gives its values, or None."""
        changed = (t for t in self.trials if not self._repeats(t, evaluators[t.functional]))
        return next((trial.functional for trial in changed), None)

    def stored(self) -> tuple[dict[str, list[int]], dict[str, np.ndarray]]:
        """A header and arrays for an archive."""
        arrays = {"centre": self.centre, "directions": self.directions}
        for i, trial in enumerate(self.trials):
            arrays |= {f"weights{i}": trial.weights, f"values{i}": trial.values}
        return {"functionals": [trial.functional for trial in self.trials]}, arrays

    @classmethod
    def from_stored(
        cls, header: Mapping[str, list[int]], arrays: Mapping[str, np.ndarray]
    ) -> "Probes":
        """The probes whose ``stored`` gave this header and these arrays."""
        trials = [
            Trial(number, arrays[f"weights{i}"], arrays[f"values{i}"])
            for i, number in enumerate(header["functionals"])
        ]
        return cls(arrays["centre"], arrays["directions"], trials)


def _where_defined(evaluate: Evaluator, fields: np.ndarray) -> np.ndarray:
    """The value on each field, or NaN where it fails: a functional need not take unlikely fields.

    A batch that raises an error is halved until the fields at fault are alone.
    """
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            values = np.array(evaluate(fields), dtype=float)
    except Exception:
        if len(fields) == 1:
            return np.array([np.nan])
        return np.concatenate([_where_defined(evaluate, h) for h in np.array_split(fields, 2)])
    return np.where(np.abs(values) < _LARGEST_VALUE, values, np.nan)


def _likeliest_jumps(ray: np.ndarray, t: np.ndarray, values: np.ndarray) -> list[int]:
    """The left ends of the intervals whose slope is not between their neighbours', best first.

    The points are sorted by ray and then by t, and the result has their indices. At a kink or a
    bend, the slope is between its neighbours'. Those need no search, as they show along the ray.
    """
    left = np.flatnonzero(ray[:-1] == ray[1:])
    width = t[left + 1] - t[left]
    slope = (values[left + 1] - values[left]) / width
    before, after = np.roll(slope, 1), np.roll(slope, -1)
    # At a ray's end, the slope may steepen as much as one round of cuts would steepen a jump.
    before, after = (
        np.where(np.roll(left, 1) == left - 1, before, 8 * after),
        np.where(np.roll(left, -1) == left + 1, after, 8 * before),
    )
    steepness = np.abs(slope - np.median([before, slope, after], axis=0))
    matters = steepness * width > VALUE_ROUNDING * np.abs(values[left])
    # One threshold gives the same jump on many rays. It waits until the others have had a turn.
    times_seen, turn = Counter[tuple[float, ...]](), {}
    for i in left[matters][np.argsort(-steepness[matters])].tolist():
        sides = tuple(sorted(values[i : i + 2]))
        turn[i] = times_seen[sides]
        times_seen[sides] += 1
    return sorted(turn, key=turn.__getitem__)
