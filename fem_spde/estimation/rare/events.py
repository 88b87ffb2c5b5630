"""From an ``Exceeds`` to its half-spaces, if it has any."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from ...functionals.base import BaseFunctional, Evaluator
from ...functionals.exceeds import Exceeds
from ...functionals.over_time import AmongTimes, OverTime
from ...functionals.shapes import Shape, shape_of
from ...geometry.patch import Patch
from ...parallel.streams import probe_stream
from ...sampling.process import Process
from .faces import Block, Faces

#: Trial fields are so many deviations from the mean, which covers any probability above 1e-200.
_SCALES = np.repeat([1.0, 3.0, 10.0, 30.0], 6)
_COLUMNS = 2**22  # entries of the basis that a functional gets at once: 32 MB
_MOST_FACES, _NEARLY = 64, 0.05  # to find the likeliest point, in deviations of a face


@dataclass(frozen=True, eq=False)
class Event:
    """``reduce`` of ``inner`` at some of a sample's times is beyond a threshold."""

    inner: BaseFunctional
    places: Sequence[int]
    reduce: Evaluator
    threshold: float
    below: bool

    @classmethod
    def of(cls, functional: BaseFunctional) -> "Event | None":
        """That of an ``Exceeds``, or of one that may happen at any of several times."""
        places: Sequence[int] = [0]
        if isinstance(functional, AmongTimes):
            places = functional.places
            functional = functional.functional
        is_any = isinstance(functional, OverTime) and functional.reduce in (np.max, np.any, max)
        if (
            isinstance(functional, OverTime)
            and is_any
            and isinstance(functional.functional, Exceeds)
        ):
            each = functional.functional
            over = OverTime(each.functional, functional.times, np.min if each.below else np.max)
            functional = replace(each, functional=over)
        if not isinstance(functional, Exceeds):
            return None
        inner, reduce = functional.functional, lambda values: values[:, 0]
        if isinstance(inner, OverTime):
            inner, reduce = inner.functional, inner._reduction()
        return cls(inner, places, reduce, functional.threshold, functional.below)

    def margin(self, patch: Patch, count: int) -> Evaluator:
        """How far samples of ``count`` times are above the threshold."""
        evaluate = self.inner._evaluator(patch)

        def of_samples(values: np.ndarray) -> np.ndarray:
            parts = np.hsplit(values, count)
            at_times = np.column_stack([evaluate(parts[k]) for k in self.places])
            return self.reduce(at_times) - self.threshold

        return of_samples

    def _shapes(self, process: Process, times: list[int]) -> tuple[Shape | None, Shape | None]:
        """That of ``inner`` and that of ``reduce``."""
        patch, count, random = process.chain.patch, len(_SCALES), probe_stream(18)
        evaluate, widest = (
            self.inner._evaluator(patch),
            max(len(x.variances) for x in process.links),
        )
        normals = random.standard_normal((widest, len(process.links), count))
        shocks = [normals[: len(link.variances), j] for j, link in enumerate(process.links)]
        y = process.states(shocks, np.zeros((process.readings, count)))

        def trials(j: int) -> np.ndarray:
            return process.mean[j, patch.vertices] + (process.links[j].basis @ y[j] * _SCALES).T

        # These fields are far from anything that the functions were written for.
        with suppress(Exception), patch.comm.together(), np.errstate(all="ignore"):
            inner: Shape | None = Shape.extreme(self.inner._extreme)
            if not self.inner._extreme:
                rows = np.vstack([trials(j) for j in sorted({times[0], times[-1]})])
                inner = shape_of(evaluate, rows, is_whole=not patch.is_spread)
            values = np.column_stack([evaluate(trials(j)) for j in times])
            size = np.abs(values).max() + abs(self.threshold) or 1.0
            around = size * probe_stream(19).standard_normal((count, len(times)))
            return inner, shape_of(self.reduce, np.vstack([values, around]))
        return None, None

    def faces(self, process: Process, wanted: Sequence[int]) -> tuple[Faces, bool] | None:
        """Its faces on one level, and whether it is their union or what that leaves."""
        times = [wanted[k] for k in self.places]
        inner, outer = self._shapes(process, times)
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
        bound, patch = (self.threshold - outer.offset) / scale, process.chain.patch
        if not terms or (inner.members and (is_sum or any(w * inner.scale < 0 for _, w in terms))):
            return None
        terms, bound = sorted(terms), bound / (len(terms) if is_sum else 1)
        if inner.members:
            blocks = [b for term in terms for b in _at_vertices(process, inner, bound, *term)]
        else:
            blocks = _of_linear(process, self.inner._evaluator(patch), inner.offset, bound, terms)
            patch = Patch(patch.mesh)
        return Faces(process, patch, blocks, is_sum), bool(scale > 0) != self.below


def _at_vertices(process: Process, shape: Shape, bound: float, j: int, w: float) -> list[Block]:
    blocks = []
    for sign, members in (shape.members or {}).items():
        weight, gaps = w * shape.scale * sign, np.full(process.mean.shape[1], np.inf)
        gaps[members] = bound - w * shape.offset - weight * process.mean[j, members]
        blocks.append(Block(j, process.links[j].basis, weight, gaps, np.asarray))
    return blocks


def _of_linear(
    process: Process, f: Evaluator, offset: float, bound: float, terms: list[tuple[int, Any]]
) -> list[Block]:
    patch = process.chain.patch
    size = np.abs(process.mean).max() + abs(bound) + abs(offset) or 1.0

    def of_fields(columns: np.ndarray) -> np.ndarray:
        """Each is taken at a size where the offset does not drown it."""
        factors = size / np.maximum(patch.comm.max(np.abs(columns).max(axis=0)), 1e-100 * size)
        step = _COLUMNS // process.mean.shape[1] + 1
        parts = (slice(first, first + step) for first in range(0, len(factors), step))
        values = [f((columns[:, part] * factors[part]).T) for part in parts]
        return ((np.concatenate([[], *values]) - offset) / factors)[None]

    bases = {id(link.basis): link.basis for link in process.links}
    rows: Callable[[int], np.ndarray] = cache(lambda key: of_fields(bases[key]))
    return [
        Block(j, rows(id(process.links[j].basis)), w, bound - w * f(mean[None]), of_fields)
        for j, w in terms
        for mean in [process.mean[j, patch.vertices]]
    ]


def towards_the_inside(faces: Faces) -> Faces:
    """One face whose half-space holds all that the union leaves, and touches its likeliest point.

    The faces that are in the way are found one by one. Any such sum holds the event.
    """
    sigma = np.where(faces.deviations > 0, faces.deviations, np.inf)
    gaps = faces.gaps
    # The ramp keeps rounding from choosing among equal faces.
    ramp, chosen, weights = 1e-7 * np.linspace(0, 1, len(gaps)), list[int](), np.ones(1)
    values, gradients = np.zeros(len(gaps)), list[np.ndarray]()
    while len(chosen) < _MOST_FACES:
        excess = (
            np.where(sigma < np.inf, (values - gaps) / np.minimum(sigma, 1e300), -np.inf) - ramp
        )
        if chosen and (excess.max() < _NEARLY or excess.argmax() in chosen):
            break
        chosen.append(int(excess.argmax()))
        gradients.append(faces.gradients(np.array(chosen[-1:]))[:, 0] / sigma[chosen[-1]])
        # The least-distance problem, by Lawson and Hanson's reduction.
        G, b = np.transpose(gradients), gaps[chosen] / sigma[chosen]
        system = np.linalg.qr(G, "r")
        target = np.append(np.zeros(len(system)), 1.0)
        found = optimize.nnls(np.vstack([system, -b]), target)[0]
        if not found.any() or (rest := 1 + b @ found) < 1e-6:  # inside at the mean, or nowhere
            weights = np.append(weights, 0.0)[: len(chosen)]
            break
        weights = found / rest / sigma[chosen]
        loads = {j: x @ -weights[:, None] for j, x in faces.loads(np.array(chosen)).items()}
        states = faces.process.states(*faces.process.gradient(loads, 1))
        values = faces.whole(faces.values(states)[:, 0])
    return faces.combined(np.array(chosen), -weights)
