"""A term of several times, of observations or of rare events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..functionals.base import BaseFunctional, Evaluator
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, probe_stream, stream
from ..sampling.from_chains import ChainSampler
from ..sampling.sampler import Normals
from .rare.events import Event
from .rare.lines import EXTRA, Batch, Lines
from .statistics import FINE
from .term import Term
from .truncation import effect_of_tail, trial_count

_BATCH = 32  # of a truncation's trials, whose count it divides
_BACKGROUNDS = 32  # samples, which give a deviation to an eighth
_LOOKS = 3  # times at which a history's resolution is judged. Each costs an assembly
_SAMPLE_COPIES = 4  # the states, the fields at each time, those joined, and a functional's own
_LINE_COST = 4.0  # in plain samples


@dataclass(eq=False)
class ChainTerm(Term):
    """Those of its functionals that have ``lines`` are not evaluated, but integrated along them."""

    sampler: ChainSampler
    events: list[Event | None] = field(default_factory=list)
    lines: dict[int, Lines] = field(default_factory=dict)

    def recognise(self, functionals: Sequence[BaseFunctional]) -> None:
        """Find the events that can be sampled by importance."""
        self.events = [*map(Event.of, functionals)]
        found = {k: Lines.of(event, self.sampler) for k, event in enumerate(self.events) if event}
        self.lines = {k: lines for k, lines in found.items() if lines}
        self.sampler.seconds *= bool(self._plain) + _LINE_COST * len(self.lines)

    @property
    def _plain(self) -> list[int]:
        return [k for k in range(len(self.events)) if k not in self.lines]

    def _normals(self, normals: Normals, count: int) -> list[np.ndarray]:
        return np.split(normals.standard_normal((EXTRA + self.sampler.length, count)), [EXTRA])

    def _unchecked_values(self, normals: Normals, count: int) -> np.ndarray:
        (extra, xi), values = self._normals(normals, count), np.empty((2, len(self.events), count))
        for k, lines in self.lines.items():
            values[:, k] = lines.values(extra, xi)
        if plain := self._plain:
            for part in self.sampler.parts(count, copies=_SAMPLE_COPIES):
                fine, *coarse = (
                    np.array([evaluators[k](samples) for k in plain])
                    for level, evaluators in enumerate(self.evaluators)
                    for samples in [self.sampler.samples(xi[:, part], level)]
                )
                values[:, plain, part] = fine - sum(coarse), fine
        return values

    def truncation(self, seed: int, comm: Communicator) -> np.ndarray:
        """What the lost part changes in each E φ: by its variance, and by its share of the mean."""
        sampler, process = self.sampler, self.sampler.processes[0]
        count = trial_count(self)
        means = process.lost_means()
        shift = process.responses(means, sampler.wanted) if means else None

        def tried(batch: int, factors: tuple[int, ...]) -> np.ndarray:
            """The values under some multiples of the lost part, and then under the shift."""
            normals = stream(seed, Purpose.TRUNCATION, self.index, batch)
            extra, xi = self._normals(
                stream(seed, Purpose.TRUNCATION, self.index, batch, 0), _BATCH
            )
            lost = {
                j: link.lost @ normals.standard_normal((link.lost.shape[1], _BATCH))
                for j, link in enumerate(process.links)
                if j in sampler.wanted or j in means
            }
            lost = process.responses(lost, sampler.wanted)
            changes = [*((lost, k) for k in factors), (shift or lost, bool(shift))]
            values = np.empty((len(changes), len(self.events), _BATCH))
            for k, lines in self.lines.items():
                for part in lines.parts(_BATCH):
                    batch_of_lines = Batch(lines, extra[:, part], xi[:, part])
                    for row, (fields, factor) in zip(values, changes, strict=True):
                        some = {j: columns[:, part] for j, columns in fields.items()}
                        row[k, part] = batch_of_lines.changed(some, factor)
            if plain := self._plain:
                body = sampler.samples(xi, 0)
                for row, (fields, factor) in zip(values, changes, strict=True):
                    samples = body + factor * sampler.joined(fields)
                    row[plain] = [self.evaluators[0][k](samples) for k in plain]
            return values

        def all_tried(*factors: int) -> np.ndarray:
            lanes, batches = sampler.lanes(comm), range(count // _BATCH)
            mine = [tried(batch, factors) for batch in batches[lanes.share(len(batches))]]
            return np.concatenate([each for part in lanes.gather(mine) for each in part], axis=2)

        known = dict(zip((0, 1, -1, None), all_tried(0, 1, -1), strict=True))

        def values(column: int, k: int) -> np.ndarray:
            if k not in known:
                known[k], known[-k], _ = all_tried(k, -k)
            return known[k][column]

        of_mean = np.abs((known[None] - known[0]).mean(axis=1))
        return of_mean + [effect_of_tail(partial(values, k)) for k in range(len(self.events))]

    @cached_property
    def _background(self) -> np.ndarray:
        return self.sampler.samples(self._normals(probe_stream(21), _BACKGROUNDS)[1], 0)

    def _smooth(self, column: int) -> Evaluator:
        """A functional whose mean changes as the column's does.

        A rare event's probability changes by the density at the threshold, times how far the
        functional's quantile moves: its mean's move, and z times that of its deviation.
        """
        if column not in self.lines or (event := self.events[column]) is None:
            return self.evaluators[0][column]
        margin = event.margin(self.sampler.patches[0], len(self.sampler.wanted))
        typical = margin(self._background)
        mean, deviation = typical.mean(), typical.std() or 1.0
        pilot = self.lines[column].values(*self._normals(probe_stream(22), _BACKGROUNDS))
        p, z = min(pilot[FINE].mean(), 1.0), -mean / deviation
        size = min(p, 1 - p) * max(abs(z), 1.0)

        def evaluate(samples: np.ndarray) -> np.ndarray:
            scores = (margin(samples) - mean) / deviation
            return size * (scores + z * scores**2 / 2)

        return evaluate

    def _histories(self, group: list[int], mean: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Samples in which a group of times deviates as some fields do from their mean."""
        sampler, process = self.sampler, self.sampler.processes[0]
        changes = process.responses(dict.fromkeys(group, (fields - mean).T), sampler.wanted)
        is_in = np.repeat(np.isin(sampler.wanted, group), len(mean))
        others = self._background[np.arange(len(fields)) % _BACKGROUNDS]
        return np.where(is_in, sampler.mean_here, others) + sampler.joined(changes)

    @cached_property
    def _looks(self) -> list[Term]:
        times, terms = self.sampler.processes[0].chain.times, []
        smooth = [self._smooth(column) for column in range(len(self.events))]
        for group in np.array_split(np.arange(len(times)), min(len(times), _LOOKS)):
            if times[group[-1]] > 0 or self.sampler.level.operators.end_time == math.inf:
                sampler = self.sampler.at(int(group[-1]))
                lift = partial(self._histories, group.tolist(), sampler.mean_here)
                evaluators = [partial(lambda f, lift, x: f(lift(x)), f, lift) for f in smooth]
                known = self.statistics, self.truncation_bias
                terms.append(Term(self.index, sampler, [[*evaluators]], *known))
        return terms

    def looks(self) -> list[Term]:
        return self._looks
