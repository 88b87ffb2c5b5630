"""The bias that corrections cannot show, because all levels so far miss the same thing.

Each perturbation of the finest level is tried on its samples. The result depends on the level,
the seed and the rmse alone, so a resumed run finds the same.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..errors import Error, LimitError
from ..moments.law import Law, Options
from ..moments.low_rank.driver import mean as final_mean
from ..moments.methods import solve_level
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from ..resolution import in_cells, in_time, of_scheme, on_walls
from ..resolution.perturbations import DataPerturbation, FieldPerturbation, Perturbation
from ..sampling.coupling import solve_above
from ..sampling.gaussian import GaussianSampler
from .accuracy import refinement
from .statistics import CORRECTION, FINE, Statistics
from .term import Term

_FIRST_SAMPLES, _MOST_SECONDS = 64, 1.0  # modelled, for each perturbation
_MINOR = 1 / 8  # an effect below this share of the rmse adds under 1% to it
# How many times more E φ may change than the data does, relatively: as exp(−λT) does at λT = 10.
_SENSITIVITY = 10.0
_STAND_IN_TOL = 1e-4

#: From random numbers and a count, the changes of φ and its values, as ``Term.values`` gives them.
Trial = Callable[[np.random.Generator, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class HiddenBias:
    """Something that the finest level does not resolve, and about how far it moves each E φ."""

    cause: str
    sizes: np.ndarray


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Measures what perturbations do to the functionals on one level, to a fraction of ``rmse``."""

    term: Term
    rmse: np.ndarray
    options: Options
    seed: int
    comm: Communicator

    @cached_property
    def law(self) -> Law:
        """The level's law. It stands in for paths too, of which even a few are dear."""
        scheme = self.term.law
        if isinstance(scheme, Law):
            return scheme
        try:
            with self.comm.together():
                options = replace(self.options, tol=self.options.tol or _STAND_IN_TOL)
                return solve_level(scheme.system, options, self.comm)[0]
        except LimitError:
            factor = np.empty((len(scheme.mean), 0))
            return Law(scheme.system, scheme.mean, factor, np.empty(0), 0.0, "paths", scheme.solver)

    @cached_property
    def _sampler(self) -> GaussianSampler:
        return GaussianSampler([self.law], self.law.variances)

    def _values(self, fields: np.ndarray) -> np.ndarray:
        return np.array([evaluate(fields) for evaluate in self.term.evaluators[0]])

    @cached_property
    def _scale(self) -> np.ndarray:
        """The size of each φ."""
        normals = stream(self.seed, Purpose.DOUBTS, self.term.index)
        largest = np.abs(self._values(self._sampler.draw(normals, _FIRST_SAMPLES)[0])).max(axis=1)
        return np.where(largest > 0, largest, np.inf)

    def _distorted(
        self, perturbation: FieldPerturbation, random: np.random.Generator, count: int
    ) -> np.ndarray:
        fields = self._sampler.draw(random, count)[0]
        change, before = perturbation.change(fields, random), self._values(fields)
        after = self._values(fields + change)
        if perturbation.has_no_sign:
            after = (after + self._values(fields - change)) / 2
        return np.array([after - before, before])

    def _paired(self, pair: GaussianSampler, random: np.random.Generator, count: int) -> np.ndarray:
        after, before = map(self._values, pair.draw(random, count))
        return np.array([after - before, before])

    def _trial(self, perturbation: Perturbation) -> Trial:
        if isinstance(perturbation, FieldPerturbation):
            return partial(self._distorted, perturbation)
        with self.comm.together():
            system = perturbation.system()
        if perturbation.moves_only_the_mean:
            mean = final_mean(system, self.options.solver, self.comm)
            shift = system.on_all_vertices(mean, system.steps) - self.law.mean
            return self._trial(FieldPerturbation.shift(perturbation.cause, shift))
        law, coupling = solve_above(self.law, system, self.options, "optimal", self.comm)
        return partial(self._paired, GaussianSampler([law, self.law], coupling.variances, coupling))

    def _mean_change(self, trial: Trial, key: int) -> np.ndarray:
        """|E change|, from as many samples as tell it from zero or show it to be minor."""
        comm, sampler = self.comm, self._sampler
        statistics, drawn = Statistics.empty(len(self.rmse), 0), 0
        while True:
            wanted = max(_FIRST_SAMPLES, statistics.count)
            size = min(wanted, sampler.batch)
            numbers, drawn = range(drawn, drawn + wanted // size), drawn + wanted // size
            mine = Statistics.empty(len(self.rmse), 0)
            for number in numbers[comm.rank :: comm.size]:
                random = stream(self.seed, Purpose.DOUBTS, self.term.index, key, number)
                mine = mine.including(trial(random, size))
            statistics = sum(comm.gather(mine), statistics)
            change, error = (
                np.abs(statistics.mean[CORRECTION]),
                np.sqrt(statistics.variance_of_mean),
            )
            # An indicator may flip in none of the samples so far.
            jump = np.where(
                statistics.is_two_valued, statistics.high[FINE] - statistics.low[FINE], 0.0
            )
            if sampler.significant and not statistics.varies[FINE].all():
                jump = np.where(statistics.varies[FINE], jump, self.term.inflated_range)
            known = np.maximum(error, jump / statistics.count) <= np.maximum(
                change / 4, _MINOR * self.rmse
            )
            if known.all() or (
                statistics.count >= 256 and statistics.count * sampler.seconds > _MOST_SECONDS / 4
            ):
                return np.where(change > 2 * error, change, 0.0)

    def effect(self, perturbation: Perturbation, key: int) -> np.ndarray:
        """How far a perturbation moves each E φ. ``key`` selects the random numbers."""
        share = 1.0
        if isinstance(perturbation, DataPerturbation):
            share = perturbation.share
            bound = _SENSITIVITY * perturbation.size * self._scale if perturbation.size else 0.0
            if np.all(bound <= _MINOR * self.rmse):
                return np.zeros(len(self.rmse))
        try:
            with self.comm.together(), np.errstate(all="ignore"):
                sizes = share * self._mean_change(self._trial(perturbation), key)
        except Error:  # such as a blow-up under the other data, which is no reason to stop
            return np.full(len(self.rmse), math.inf)
        return sizes


def _perturbations(
    inquiry: Sensitivity, cells: in_cells.Cells, coarser: Term
) -> Iterator[Perturbation]:
    law, solver = inquiry.law, inquiry.options.solver
    system = law.system
    yield from in_time.perturbations(system, solver)
    yield from in_cells.layers(cells, coarser.law.system, refinement(coarser, inquiry.term)[0])
    yield from in_cells.quadrature(system)
    yield from in_cells.details(cells, law)
    yield from on_walls.wall_values(system, solver)
    yield from on_walls.patches(system)
    yield from on_walls.thin_parts(system)
    yield from of_scheme.stiff_steps(law)


def _lasting_overshoot(
    inquiry: Sensitivity, cells: in_cells.Cells, coarser: Term
) -> Iterator[HiddenBias]:
    """Limiting changes a smooth field too, but by O(h). What does not shrink so is a fault."""
    if (perturbation := of_scheme.overshoots(cells, inquiry.law)) is None:
        return
    sizes, below = inquiry.effect(perturbation, 0), replace(inquiry, term=coarser)
    ratio = refinement(coarser, inquiry.term)[0]
    if (sizes > _MINOR * inquiry.rmse).any() and ratio > 1.1 and np.isfinite(sizes).all():
        before = of_scheme.overshoots(in_cells.Cells.of(coarser.law.system), below.law)
        if before is not None:
            sizes = np.clip((ratio * sizes - below.effect(before, 0)) / (ratio - 1), 0.0, sizes)
    yield HiddenBias(perturbation.cause, sizes)


def find_doubts(inquiry: Sensitivity, coarser: Term) -> list[HiddenBias]:
    """The doubts about a level, given the one below it."""
    with inquiry.comm.together():
        cells = in_cells.Cells.of(inquiry.term.law.system)
        perturbations = enumerate(_perturbations(inquiry, cells, coarser), 1)
        doubts = [
            HiddenBias(perturbation.cause, inquiry.effect(perturbation, key))
            for key, perturbation in perturbations
        ]
        return [*doubts, *_lasting_overshoot(inquiry, cells, coarser)]
