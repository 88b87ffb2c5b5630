"""How far a level's mesh moves the functionals, where its corrections cannot show that.

The corrections show an error that falls at the usual rate. So two kinds of cells are suspect:

1. Those whose indicators have hardly fallen since the level below, as in a layer or at a corner.
2. All cells, if changes of the indicators' sizes move φ clearly further than the last correction.

The suspects are refined, and the solution is computed again, until this reference settles or the
time for it is spent. Its difference from the level's solution is tried on the level's samples.

All effects on the functionals are arrays with an entry for each, in units of its rmse.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..sampling.sampler import Finer
from .causes import cause_in
from .parts import Part
from .perturbations import Perturbation
from .reference import Solution

#: Gives the signed effect of a perturbation.
Measure = Callable[[Perturbation], np.ndarray]

_NOTABLE = 1 / 4  # a smaller effect adds under 3% to the rmse
# A smooth solution's indicators move its maximum by 1.2 times the last correction.
_SHOWN = 1.5
# Indicators fall like h², and at a kink like h. A cell is suspect below this order, or below one
# more for degree 2. Levels that refine by less than the second number are held to what that ratio
# would give.
_REGULAR_ORDER, _LEAST_RATIO = 1.25, 1.5
_PATTERNS = 3  # of random signs. One alone cancels at the middle of a cell once in five times
# If a suspect of the first kind can have more than the first effect, it is refined once whatever
# that costs, to at most the second number times the cells. It is refined twice if its indicator
# keeps the third share of its size, as a layer's does.
_GRAVE, _GROWTH, _STUBBORN = 1.0, 2.0, 0.8
_FASTEST_FALL = 1 / 2  # of the changes from round to round, since one can be small by chance
# Changes that grow, while the indicators keep more than this share, are taken not to fall at all.
_HALF_RESOLVED, _NO_FALL = 0.6, 0.9999
_SHRINKINGS = 12  # each divides a trial error by up to 8, so that they span ten digits


class MeshError:
    """The hidden error of one solution: of the mean, or of one that stands for the fluctuation.

    Args:
        solution, coarser: The solution on the level, and on the level below.
        part: How the solution enters the samples.
        ratio: How many times smaller the level's cells are.
        seconds: The modelled time that the reference may take.
    """

    def __init__(
        self,
        solution: Solution,
        coarser: Solution,
        part: Part,
        ratio: float,
        measure: Measure,
        seconds: float,
        comm: Communicator,
    ) -> None:
        self._solution, self._part = solution, part
        self._measure, self._seconds, self._comm = measure, seconds, comm
        # The largest indicator around each coarse cell, since those of neighbours scatter.
        below = coarser.cells
        around = below.at_nodes(coarser.indicators.sizes)[below.nodes].max(axis=1)
        fall = max(ratio, _LEAST_RATIO) ** -(_REGULAR_ORDER + solution.level.space.degree - 1)
        self._regular = fall * around[below.holding(solution.cells.centres)]
        self._known: dict[bool, tuple[str, np.ndarray] | None] = {}
        self._bounds: dict[float, np.ndarray] = {}

    def beyond(self, correction: np.ndarray) -> tuple[str, np.ndarray] | None:
        """The cause and the effects of an error that the last ``correction`` misses, or None."""
        shown = np.maximum(_SHOWN * np.abs(correction), _NOTABLE)
        suspects_all = bool((self._local > shown).any())
        if suspects_all not in self._known:
            self._known[suspects_all] = self._of_suspects(suspects_all)
        return self._known[suspects_all]

    def _effect(self, values: np.ndarray, finer: Finer | None = None) -> np.ndarray:
        """The signed effect of adding some values to the solution, on any ``finer`` mesh."""
        return self._measure(self._part.perturbation(values, finer))

    def _largest_effect(self, fields: Iterable[np.ndarray], finer: Finer | None) -> np.ndarray:
        return np.max([np.abs(self._effect(values, finer)) for values in fields], axis=0)

    @cached_property
    def _local(self) -> np.ndarray:
        """The effect of the errors within all of the level's cells."""
        solution = self._solution
        return self._largest_effect(_local_errors(solution, solution.indicators.present), None)

    def _bound(self, size: float) -> np.ndarray:
        """The effect of an error of some size everywhere, be it even or of changing sign."""
        if size not in self._bounds:
            signs = np.sign(probe_stream(23).standard_normal(len(self._solution.values)))
            errors = size * signs, size * signs**2, -size * signs**2
            self._bounds[size] = self._largest_effect(errors, None)
        return self._bounds[size]

    def _harmless(self, size: float) -> float:
        """The largest error up to ``size`` that has no notable effect, wherever it is."""
        for _ in range(_SHRINKINGS):
            if (excess := self._bound(size).max() / _NOTABLE) <= 1:
                break
            size /= min(1.1 * excess, 8.0)
        return size

    def _of_suspects(self, suspects_all: bool) -> tuple[str, np.ndarray] | None:
        """The cause and the effects of the error in the suspect cells, unless it is harmless."""
        sizes = self._solution.indicators.sizes
        is_irregular = sizes > self._regular
        if not (is_suspect := (is_irregular | suspects_all) & (sizes > 0)).any():
            return None
        harmless = self._harmless(sizes[is_suspect].max())
        if not (is_suspect := is_suspect & (sizes > harmless)).any():
            return None
        # The other cells are only refined if the reference brings out something new in them.
        allowed = np.where(is_suspect, harmless, np.maximum(self._regular, harmless))
        worst = (sizes * (is_irregular & is_suspect)).max()
        must_refine = worst > 0 and self._bound(worst).max() > _GRAVE
        effects = self._by_reference(allowed, must_refine)
        return cause_in(self._solution, sizes * is_suspect), effects

    def _references(
        self, allowed: np.ndarray, must_refine: bool
    ) -> Iterator[tuple[Solution, np.ndarray, float]]:
        """Ever better references, until all indicators are ``allowed`` or the time is spent.

        Each comes with a mask of its cells whose indicators are still too large, and with the share
        that the largest of those has kept since the reference before.
        """
        first = now = self._solution
        seconds, due, limits = self._seconds, 2 * must_refine, allowed

        def fits(cells: float) -> bool:
            return now.seconds(cells) <= seconds or (due > 0 and cells <= _GROWTH * len(now.cells))

        while (is_marked := now.marked(limits, fits)).any():
            largest = now.indicators.sizes[now.indicators.sizes > limits].max()
            if (found := now.on_mesh(now.refined_mesh(is_marked), self._comm)) is None:
                return
            now, limits = found, allowed[first.cells.holding(found.cells.centres)]
            is_open = now.indicators.sizes > limits
            kept = now.indicators.sizes[is_open].max(initial=0.0) / largest
            if now.indicators.is_singular[np.argmax(now.indicators.sizes * is_open)]:
                kept = min(kept, _FASTEST_FALL)  # it stays, but on ever smaller cells
            seconds, due = seconds - now.seconds(len(now.cells)), (due - 1) * (kept > _STUBBORN)
            yield now, is_open, kept

    def _by_reference(self, allowed: np.ndarray, must_refine: bool) -> np.ndarray:
        """The effect of the last reference, plus that of the error which it may still have."""
        first, change, steps = self._solution, np.zeros(len(self._local)), list[np.ndarray]()
        doubt = self._local
        for reference, is_open, kept in self._references(allowed, must_refine):
            finer = Finer.of(first.level, reference.level)
            difference = reference.values - finer.of_whole(first.values)
            before, change = change, self._effect(difference, finer)
            if not (is_open.any() and np.isfinite(change).all()):
                return np.abs(change)
            steps.append(np.abs(change - before))
            errors = _local_errors(reference, reference.indicators.present * is_open)
            doubt = _further_steps(steps, kept)
            if (doubt > _NOTABLE).any():
                doubt = np.minimum(doubt, self._bound(reference.indicators.sizes[is_open].max()))
            doubt = np.maximum(doubt, self._largest_effect(errors, finer))
            if len(steps) > 1 and (doubt <= _NOTABLE * np.maximum(np.abs(change), 1.0)).all():
                break
        if must_refine and not steps:
            sizes = first.indicators.sizes
            return np.maximum(doubt, self._bound(sizes[sizes > allowed].max()))
        return np.abs(change) + doubt


def _further_steps(steps: list[np.ndarray], kept: float) -> np.ndarray:
    """The sum of the effects that further rounds would have, from the ``steps`` of those so far.

    They fall geometrically: like the square of the share that the indicators have ``kept``, as
    effects at a distance do, or as they have been seen to if that is faster.
    """
    last, fall = steps[-1], np.full(len(steps[-1]), min(kept**2, _NO_FALL))
    if len(steps) > 1:
        seen = np.divide(last, steps[-2], out=np.ones(len(last)), where=steps[-2] > 0)
        fall = np.minimum(fall, np.maximum(seen, _FASTEST_FALL))
        fall[(seen > 1) & (kept > _HALF_RESOLVED)] = _NO_FALL
        last = np.maximum(last, np.minimum(fall, _FASTEST_FALL) * steps[-2])
    return last * fall / (1 - fall)


def _local_errors(solution: Solution, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """A few fields on the nodes that are like errors of these ``sizes`` within the cells.

    One smooths the solution, and the others have random signs. So they cancel in an integral, as
    such errors do. None leaves the range of the values nearby, unless an error exceeds that range.
    """
    cells, u = solution.cells, solution.values
    errors = cells.at_nodes(sizes) * ~solution.level.operators.boundary.is_fixed
    low, high = u[cells.nodes].min(axis=1), u[cells.nodes].max(axis=1)
    floor = u.min() - sizes.max()  # which keeps the arguments of at_nodes from being negative
    ceiling = u.max() + sizes.max()
    up = floor + cells.at_nodes(np.maximum(high, low + sizes) - floor) - u
    down = ceiling - cells.at_nodes(ceiling - np.minimum(low, high - sizes)) - u
    yield np.clip(cells.neighbours @ u - u, -errors, errors)
    for normals in probe_stream(24).standard_normal((_PATTERNS, len(u))):
        yield np.clip(np.copysign(errors, cells.neighbours @ normals), down, up)
