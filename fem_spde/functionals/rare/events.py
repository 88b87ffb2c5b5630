"""From an ``Exceeds`` to its half-spaces, if it has any."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...assembly.space import Space
from ...parallel.streams import probe_stream
from ...sampling.joint import JointLaw
from ...sampling.process import Process
from ..base import BaseFunctional, Evaluator, Level
from .faces import Block, Faces
from .lines import Lines
from .shapes import Shape, shape_of

#: Trial fields are so many deviations from the mean, which covers any probability above 1e-200.
_SCALES = np.repeat([1.0, 3.0, 10.0, 30.0], 6)
_COLUMNS = 2**22  # entries of the basis that a functional gets at once: 32 MB


@dataclass(frozen=True, eq=False)
class Event:
    """``reduce`` of ``inner`` at some of a sample's times is beyond a threshold."""

    inner: BaseFunctional
    reduce: Evaluator
    threshold: float
    below: bool
    places: Sequence[int] = (0,)

    def importance(self, joint: JointLaw) -> Lines | None:
        """Its estimator on some levels, or None if it has no half-spaces or none is in reach."""
        found = [self._faces(process, joint.wanted) for process in joint.processes]
        if not all(found) or len({each[1] for each in found if each}) > 1:
            return None
        faces, is_union = zip(*filter(None, found), strict=True)
        margin = self._margin(joint.processes[0].law.level, len(joint.wanted))
        lines = Lines(joint, faces, is_union[0], margin)
        return lines if len(lines.shifts) else None

    def _margin(self, level: Level, count: int) -> Evaluator:
        """How far a level's samples of ``count`` times are above the threshold."""
        evaluate = self.inner._on(level)

        def of_samples(values: np.ndarray) -> np.ndarray:
            parts = np.hsplit(values, count)
            at_times = np.column_stack([evaluate(parts[k]) for k in self.places])
            return self.reduce(at_times) - self.threshold

        return of_samples

    def _shapes(self, trials: "_Trials", times: list[int]) -> tuple[Shape | None, Shape | None]:
        """That of ``inner`` and that of ``reduce``."""
        level = trials.process.law.level
        evaluate, space = self.inner._on(level), level.space
        # These fields are far from anything that the functions were written for.
        with suppress(Exception), space.comm.together(), np.errstate(all="ignore"):
            inner: Shape | None = Shape.extreme(self.inner._extreme)
            if not self.inner._extreme:
                rows = np.vstack([*map(trials.at, trials.telling(times))])
                inner = shape_of(evaluate, rows, is_whole=level.operators.rows.allows_dense)
            values = np.column_stack([evaluate(trials.at(j)) for j in times])
            size = np.abs(values).max() + abs(self.threshold) or 1.0
            around = size * probe_stream(19).standard_normal(values.shape)
            return inner, shape_of(self.reduce, np.vstack([values, around]))
        return None, None

    def _faces(self, process: Process, wanted: Sequence[int]) -> tuple[Faces, bool] | None:
        """Its faces on one level, and whether it is their union or what that leaves."""
        times, trials = [wanted[k] for k in self.places], _Trials(process)
        inner, outer = self._shapes(trials, times)
        if inner is None or outer is None:
            return None
        # The event's functional is offset + scale × the largest of, or the sum of, some terms.
        # Each is a weight times ``inner`` at one time.
        scale, is_sum = outer.scale, outer.members is None
        if outer.members is None:
            weights = self.reduce(np.eye(len(times))) - outer.offset
            terms = [(j, w) for j, w in zip(times, weights.tolist(), strict=True) if w]
            if len(terms) == 1:
                scale, is_sum = np.sign(terms[0][1] * inner.scale), False
                terms = [(terms[0][0], scale * terms[0][1])]
        else:
            terms = [(times[k], s) for s, its in outer.members.items() for k in np.flatnonzero(its)]
        bound, space = (self.threshold - outer.offset) / scale, process.law.space
        if not terms or (inner.members and (is_sum or any(w * inner.scale < 0 for _, w in terms))):
            return None
        terms, bound = sorted(terms), bound / (len(terms) if is_sum else 1)
        if inner.members:
            blocks = [b for term in terms for b in _at_nodes(process, inner, bound, *term)]
        else:
            size = max(space.comm.max(np.abs(trials.at(j)).max()) for j in trials.telling(times))
            f = self.inner._on(process.law.level)
            blocks = _of_linear(process, f, inner.offset, size or 1.0, bound, terms)
            space = Space(space.mesh)
        return Faces(process, space, blocks, is_sum), bool(scale > 0) != self.below


class _Trials:
    """Fields at all distances from the mean, on which a functional shows its shape."""

    def __init__(self, process: Process) -> None:
        shocks = process.shocks(probe_stream(18), len(_SCALES))
        self.process = process
        self._states = process.states(shocks, np.zeros((process.readings, len(_SCALES))))

    def at(self, j: int) -> np.ndarray:
        """The trial fields at the time j, of shape (trials, held nodes)."""
        process, held = self.process, self.process.law.space.held
        return process.mean[j, held] + (process.links[j].basis @ self._states[j] * _SCALES).T

    def telling(self, times: list[int]) -> list[int]:
        """Of some times, the ends and those at which the mean and the deviation are largest."""
        highest = max(times, key=lambda j: np.abs(self.process.mean[j]).max())
        loudest = max(times, key=lambda j: np.abs(self._states[j]).max(initial=0.0))
        return sorted({times[0], times[-1], highest, loudest})


def _at_nodes(process: Process, shape: Shape, bound: float, j: int, w: float) -> list[Block]:
    blocks = []
    for sign, members in (shape.members or {}).items():
        weight, gaps = w * shape.scale * sign, np.full(process.mean.shape[1], np.inf)
        gaps[members] = bound - w * shape.offset - weight * process.mean[j, members]
        blocks.append(Block(j, process.links[j].basis, weight, gaps, np.asarray))
    return blocks


def _of_linear(
    process: Process,
    f: Evaluator,
    offset: float,
    size: float,
    bound: float,
    terms: list[tuple[int, Any]],
) -> list[Block]:
    space = process.law.space

    def of_fields(columns: np.ndarray) -> np.ndarray:
        """Each is taken at the ``size`` of the trials, where f is known to be linear."""
        factors = size / np.maximum(space.comm.max(np.abs(columns).max(axis=0)), 1e-100 * size)
        step = _COLUMNS // process.mean.shape[1] + 1
        parts = (slice(first, first + step) for first in range(0, len(factors), step))
        values = [f((columns[:, part] * factors[part]).T) for part in parts]
        return ((np.concatenate([[], *values]) - offset) / factors)[None]

    bases = {id(link.basis): link.basis for link in process.links}
    rows: Callable[[int], np.ndarray] = cache(lambda key: of_fields(bases[key]))
    return [
        Block(j, rows(id(process.links[j].basis)), w, bound - w * f(mean[None]), of_fields)
        for j, w in terms
        for mean in [process.mean[j, space.held]]
    ]
