"""Writing the event of an ``Exceeds`` as a union of half-spaces, or as its complement.

That is possible if the event's functional is linear, or the largest or least of some values, both
in space and over the times. A user's function does not say which it is, so shapes.py finds that out
on trial fields. faces.py holds the half-spaces, and lines.py samples them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from ...assembly.peaks import Peaks
from ...assembly.space import Space
from ...parallel.streams import probe_stream
from ...sampling.joint import JointLaw
from ...sampling.process import Process
from ..base import BaseFunctional, Evaluator, Outputs
from .faces import Block, Faces
from .lines import Lines
from .shapes import Shape, shape_of

#: Trial fields are so many deviations from the mean, which covers any probability above 1e-200.
_SCALES = np.repeat([1.0, 3.0, 10.0, 30.0], 6)
_COLUMNS = 2**22  # entries of the basis that a functional gets at once: 32 MB


@dataclass(frozen=True, eq=False)
class Event:
    """The event that ``reduce`` of ``inner`` at some of a sample's times is beyond a threshold.

    Attributes:
        inner: A functional of one time.
        reduce: Takes its values of shape (samples, times) to the shape (samples,).
        below: Whether the event is to fall below the threshold, and not to exceed it.
        places: The indices of the event's times among those of a sample.
    """

    inner: BaseFunctional
    reduce: Evaluator
    threshold: float
    below: bool
    places: Sequence[int] = (0,)

    def faces(self, joint: JointLaw, outputs: Sequence[Outputs] = ()) -> list[Faces | None]:
        """The event's half-spaces on each of a term's levels, or None where it has no such form.

        ``outputs`` are those of ``inner``, if it has any.
        """
        own: Sequence[Outputs | None] = outputs or [None] * len(joint.processes)
        return [self._faces(x, joint.wanted, y) for x, y in zip(joint.processes, own, strict=True)]

    def importance(self, joint: JointLaw, outputs: Sequence[Outputs] = ()) -> Lines | None:
        """The event's estimator on a term's levels, or None if no half-space of it is in reach."""
        return Lines.through(joint, self.faces(joint, outputs))

    def margin(self, evaluate: Evaluator, count: int) -> Evaluator:
        """How far samples of ``count`` times are beyond the threshold, given ``inner``'s values."""

        def of_samples(values: np.ndarray) -> np.ndarray:
            parts = np.hsplit(values, count)
            at_times = np.column_stack([evaluate(parts[k]) for k in self.places])
            return (self.reduce(at_times) - self.threshold) * (-1 if self.below else 1)

        return of_samples

    def _shapes(self, trials: "_Trials", times: list[int]) -> tuple[Shape | None, Shape | None]:
        """The shapes of ``inner`` and of ``reduce``, each None if it is not recognised."""
        level = trials.process.law.level
        evaluate = self.inner._on(level)
        # These fields are far from anything that the functions were written for.
        with suppress(Exception), level.space.comm.together(), np.errstate(all="ignore"):
            if sign := self.inner._extreme:
                inner: Shape | None = Shape(offset=0.0, scale=sign, members={sign: slice(None)})
            else:
                rows = np.vstack([trials.at(j) for j in trials.representative(times)])
                inner = shape_of(evaluate, rows, is_whole=level.operators.rows.allows_dense)
            values = np.column_stack([evaluate(trials.at(j)) for j in times])
            size = np.abs(values).max() + abs(self.threshold) or 1.0
            around = size * probe_stream(19).standard_normal(values.shape)
            return inner, shape_of(self.reduce, np.vstack([values, around]))
        return None, None

    def _faces(
        self, process: Process, wanted: Sequence[int], outputs: Outputs | None
    ) -> Faces | None:
        """The event's faces on one level, or None if it is not made of half-spaces.

        ``wanted`` has the law's index of each time of a sample.
        """
        times, trials = [wanted[k] for k in self.places], _Trials(process)
        inner, outer = self._shapes(trials, times)
        if inner is None or outer is None:
            return None

        # The event's functional is offset + scale × the largest of, or the sum of, some terms.
        # A term (j, w) is the weight w times ``inner`` at the time j.
        scale, is_sum = outer.scale, outer.members is None
        if outer.members is None:
            weights = self.reduce(np.eye(len(times))) - outer.offset
            terms = [(j, w) for j, w in zip(times, weights.tolist(), strict=True) if w]
            if (
                len(terms) == 1
            ):  # a sum of one term is its largest, with a sign that suits ``inner``
                scale, is_sum = np.sign(terms[0][1] * inner.scale), False
                terms = [(terms[0][0], scale * terms[0][1])]
        else:
            terms = [
                (times[k], s)
                for s, mask in outer.members.items()
                for k in np.arange(len(times))[mask]
            ]
        # A sum of maxima, or the largest of some minima, is not the largest of some linear terms.
        if not terms or (inner.members and (is_sum or any(w * inner.scale < 0 for _, w in terms))):
            return None

        terms, space = sorted(terms), process.law.space
        bound = (self.threshold - outer.offset) / scale / (len(terms) if is_sum else 1)
        matrix, tables = self.inner._candidates(space)
        tables = tables if matrix is not None else [*map(space.own_simplices, tables)]
        if matrix is not None:
            blocks = _at_points(process, matrix, bound, terms)
            space = Space(space.mesh)  # all ranks hold these faces
        elif inner.members:
            blocks = [b for j, w in terms for b in _at_nodes(process, inner, bound, j, w)]
        else:
            size = max(
                space.comm.max(np.abs(trials.at(j)).max()) for j in trials.representative(times)
            )
            f = self.inner._on(process.law.level)
            blocks = _of_linear(process, f, inner.offset, size or 1.0, bound, terms, outputs)
            space = Space(space.mesh)  # all ranks hold these faces
        peaks = [Peaks(table, len(blocks[0].rows)) for table in tables if len(table)]
        return Faces(process, space, blocks, is_sum, bool(scale > 0) != self.below, scale, peaks)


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

    def representative(self, times: list[int]) -> list[int]:
        """The first and last of some times, and those with the largest mean and deviation."""
        highest = max(times, key=lambda j: np.abs(self.process.mean[j]).max())
        widest = max(times, key=lambda j: np.abs(self._states[j]).max(initial=0.0))
        return sorted({times[0], times[-1], highest, widest})


def _at_nodes(process: Process, shape: Shape, bound: float, j: int, w: float) -> list[Block]:
    """The faces of w f(X_j) > bound, for an f with the ``shape`` of a maximum: one a node."""
    blocks = []
    for sign, members in (shape.members or {}).items():
        weight, gaps = w * shape.scale * sign, np.full(process.mean.shape[1], np.inf)
        gaps[members] = bound - w * shape.offset - weight * process.mean[j, members]
        blocks.append(Block(j, process.links[j].basis, weight, gaps, of_fields=np.asarray))
    return blocks


def _at_points(
    process: Process, matrix: sp.csr_array, bound: float, terms: list[tuple[int, float]]
) -> list[Block]:
    """The faces w f(X_j) > bound of each term (j, w), for an extreme f of some rows of a matrix."""
    nodes = np.unique(matrix.indices)
    weights = matrix[:, nodes]

    def of_fields(columns: np.ndarray) -> np.ndarray:
        return weights @ process.law.space.rows_at(columns, nodes)

    rows = _rows_by_time(process, of_fields)
    return [
        Block(j, rows(j), w, bound - w * (matrix @ process.mean[j]), of_fields) for j, w in terms
    ]


def _rows_by_time(process: Process, of_fields: Evaluator) -> Callable[[int], np.ndarray]:
    """A linear map of the basis at each time. Times that share a basis share the result."""
    bases = {id(link.basis): link.basis for link in process.links}
    rows: Callable[[int], np.ndarray] = cache(lambda key: of_fields(bases[key]))
    return lambda j: rows(id(process.links[j].basis))


def _of_linear(
    process: Process,
    f: Evaluator,
    offset: float,
    size: float,
    bound: float,
    terms: list[tuple[int, float]],
    outputs: Outputs | None,
) -> list[Block]:
    """The face w f(X_j) > bound of each term (j, w), for an f that is linear plus ``offset``.

    f is known to be linear only on fields of the ``size`` of the trials, so each is scaled to that.
    Any ``outputs`` give the faces, and f only tells how a change of X moves them.
    """
    space = process.law.space

    def of_fields(columns: np.ndarray) -> np.ndarray:
        """The linear part of f for each column, as one row."""
        factors = size / np.maximum(space.comm.max(np.abs(columns).max(axis=0)), 1e-100 * size)
        step = _COLUMNS // process.mean.shape[1] + 1
        parts = (slice(first, first + step) for first in range(0, len(factors), step))
        values = [f((columns[:, part] * factors[part]).T) for part in parts]
        return ((np.concatenate([[], *values]) - offset) / factors)[None]

    if outputs is not None:
        own, means = outputs.rows, outputs.means
        return [
            Block(j, own[j][None], w, np.array([bound - w * means[j]]), of_fields) for j, w in terms
        ]
    rows = _rows_by_time(process, of_fields)
    return [
        Block(
            time=j,
            rows=rows(j),
            weight=w,
            gaps=bound - w * f(process.mean[j, space.held][None]),
            of_fields=of_fields,
        )
        for j, w in terms
    ]
