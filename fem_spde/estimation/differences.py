"""The derivatives of an estimate by some parameters, as central differences on the same samples.

With the estimates f at the nominal value and at −δ, δ and 2δ from it, a term's samples give

    the derivative   (f(δ) − f(−δ)) / 2δ,
    and its error    (f(2δ) − 3 f(δ) + 3 f(0) − f(−δ)) / 6δ.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from ..sampling.sampler import Normals, Sampler
from . import accuracy
from .derived import Derived
from .estimator import Estimator
from .extrapolation import CLEAR_ERRORS
from .goal import RelativeGoal
from .hidden_bias import DifferenceChecks, HiddenBias
from .statistics import CORRECTION, Statistics
from .term import Term

#: The multiples of its step by which a parameter is moved.
MOVES = -1, 1, 2
_UP = MOVES.index(1)
# An effect below this share of the largest is found to the rtol of that share, since one of zero
# has no relative error.
_MINOR = 0.01
_SIGNIFICANT_ERRORS = 2  # a step's error counts as far as it exceeds so many standard errors


class Moved(NamedTuple):
    """An ``estimator`` at other parameters.

    ``sampler`` takes a level's index, the sampler below, the nominal sampler and the tolerance.
    """

    estimator: Estimator
    sampler: Callable[[int, Sampler | None, Sampler, float | None], Sampler]


@dataclass(eq=False, kw_only=True)
class _Difference(Term):
    """A term with a column for each parameter.

    Attributes:
        base, moved: The nominal term, and for each parameter the term at each of the ``MOVES``.
        wide: The statistics of the derivatives, then of their errors, then of the nominal term.
    """

    base: Term
    moved: Sequence[Sequence[Term]]
    steps: np.ndarray
    wide: Statistics = field(init=False)

    def __post_init__(self) -> None:
        self.wide = Statistics.empty(2 * len(self.steps) + 1)
        self.fewest = max(term.fewest for terms in self.moved for term in terms)
        for column, (down, up, _) in enumerate(self.moved):
            if down.exact and up.exact:
                difference = np.subtract(up.exact[0], down.exact[0]) / (2 * self.steps[column])
                self.exact[column] = difference[0], difference[1]
            elif _are_same(down, up):
                self.exact[column] = 0.0, 0.0

    @cached_property
    def amplified_range(self) -> np.ndarray:
        return self.base.amplified_range / (2 * self.steps)

    @property
    def plain_variances(self) -> np.ndarray:
        return self.base.plain_variances.repeat(len(self.steps))

    @cached_property
    def relative_rates(self) -> np.ndarray:
        """How fast two samples change with each parameter, relative to their range."""
        centre, *moved = (
            term.sampler.draw(probe_stream(31), 2)[0]
            for term in (self.base, *(row[_UP] for row in self.moved))
        )
        changes = np.array([np.abs(each - centre).max() for each in moved])
        extent = np.ptp(centre)
        return changes / (self.steps * extent) if extent else np.full(len(moved), np.inf)

    def values(self, normals: Normals, count: int) -> np.ndarray:
        each = [[x.values(deepcopy(normals), count)[:, 0] for x in row] for row in self.moved]
        down, up, far = np.transpose(each, (1, 2, 0, 3))
        centre, steps = self.base.values(normals, count), self.steps[:, None]
        errors = (far - up - 2 * (up - centre) + (centre - down)) / (6 * steps)
        return np.concatenate([(up - down) / (2 * steps), errors, centre], axis=1)

    def sample_round(self, seed: int, comm: Communicator, seconds_left: float = math.inf) -> None:
        self.statistics = self.wide
        try:
            super().sample_round(seed, comm, seconds_left)
        finally:
            self.wide = self.statistics
            self.statistics = self.wide.of_columns(slice(len(self.steps)))
            self.base.statistics = self.wide.of_columns(slice(-1, None))


def _are_same(first: Term, second: Term) -> bool:
    """Whether two terms have the very same samples, as when a model ignores a parameter."""
    own, other = (
        [*term.sampler.draw(probe_stream(31), 2), term.values(probe_stream(31), 2)]
        for term in (first, second)
    )
    return all(map(np.array_equal, own, other))


def _times(sizes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The product, in which a share of zero wins over an infinite size."""
    return np.where(shares > 0, sizes, 0.0) * shares


class Differences(Derived):
    """The estimator of the derivatives of a nominal estimator's one functional.

    Args:
        moved: For each parameter, an estimator at each of the ``MOVES``.
        units: The size of each parameter. A derivative times it is the parameter's *effect*.
        steps: The step δ of each.
    """

    def __init__(
        self,
        nominal: Estimator,
        moved: Sequence[Sequence[Moved]],
        units: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        super().__init__(nominal, [*nominal.functionals] * len(steps))
        self._moved, self._units, self._steps = moved, units, steps
        self._differences: dict[int, _Difference] = {}
        self._shares, self._is_of_event = 1 / units, bool(nominal.functionals[0]._event())
        # The derivative of a linear φ has only the mesh error of the differences.
        nominal.checks_mesh = not nominal.functionals[0]._needs_mean_only

    def _term(self, base: Term, samples: float, rmse: np.ndarray | None) -> Term:
        moved, index = list[list[Term]](), base.index
        for column, row in enumerate(self._moved):
            moved.append([])
            own = None if rmse is None else (self._steps * rmse)[[column]]
            for estimator, aligned in row:
                estimator.terms = estimator.terms[:index]
                below = estimator.terms[-1].sampler if index else None
                sampler = aligned(index, below, base.sampler, self.tol)
                moved[-1].append(estimator.append_with(sampler, samples, own))
        sampler, count = copy(base.sampler), len(self._steps)
        sampler.seconds += sum(term.sampler.seconds for row in moved for term in row)
        sampler.level_seconds *= 1 + len(MOVES) * count
        self._differences[index] = _Difference(
            index, sampler, self.functionals, [], Statistics.empty(count), np.zeros(count),
            is_antithetic=base.is_antithetic, base=base, moved=moved, steps=self._steps,
        )  # fmt: skip
        return self._differences[index]

    def _derivatives_and_value(self) -> tuple[np.ndarray, float]:
        """The estimates so far, and the nominal one."""
        nominal = accuracy.means(self.nominal.terms[: len(self.terms)]).sum()
        return accuracy.means(self.terms).sum(axis=0), float(nominal)

    def _update_shares(self) -> None:
        """Judge what an error of the nominal estimate means for each derivative.

        The largest effect is taken to be off by as much, and the others in proportion. The
        derivatives of a small probability are off by the same share as it is.
        """
        if not (self.terms and accuracy.counts(self.terms).all()):
            return
        derivatives, value = self._derivatives_and_value()
        if largest := np.abs(derivatives * self._units).max():
            size = min(largest, abs(value), abs(1 - value)) if self._is_of_event else largest
            self._shares = np.abs(derivatives) / (size or largest)

    def _effect(self, sizes: np.ndarray) -> np.ndarray:
        self._update_shares()
        return _times(sizes, self._shares)

    def _nominal_rmse(self, rmse: np.ndarray) -> np.ndarray:
        self._update_shares()
        counts = self._shares > 0
        return np.min(rmse[counts] / self._shares[counts], keepdims=True)

    def _truncation_bias(self, index: int) -> np.ndarray:
        """It also has the part that does not cancel, if the two laws have lost different shares."""
        base, moved = self._differences[index].base, self._differences[index].moved
        gaps = np.array([abs(up.sampler.error - down.sampler.error) for down, up, _ in moved])
        uncancelled = base.truncation_bias * gaps / (base.sampler.error or 1.0) / (2 * self._steps)
        return super()._truncation_bias(index) + uncancelled

    def _new_checks(self, term: Term, rmse: np.ndarray) -> DifferenceChecks:
        pair = [self._differences[index] for index in (term.index, term.index - 1)]
        moved = [[each.moved[k][_UP] for each in pair] for k in range(len(self._steps))]
        nominal, steps = [each.base for each in pair], self._steps
        # An event's derivative is charged with the nominal errors in full.
        rates = self._shares * (not self._is_of_event)
        return DifferenceChecks(nominal, moved, steps, rmse, rates, self.seed, self.comm)

    def _hidden_effect(self, bias: HiddenBias, index: int) -> np.ndarray:
        """An error of the nominal mesh also moves a derivative by changing the slope of φ.

        That slope changes over about the range of the field, unless φ is an event.
        """
        if self._is_of_event or not bias.is_by_reference:
            return self._effect(bias.sizes)
        self._update_shares()
        return _times(bias.sizes, np.fmin(self._differences[index].relative_rates, self._shares))

    def hidden_biases(self, rmse: np.ndarray, index: int = -1) -> list[HiddenBias]:
        """The nominal problem's, and the mesh errors of the differences themselves."""
        return super().hidden_biases(rmse, index) + Estimator.hidden_biases(self, rmse, index)

    def has_rough_anchors(self, rmse: np.ndarray) -> bool:
        return any(
            estimator.has_rough_anchors((self._steps * rmse)[[column]])
            for column, row in enumerate(self._moved)
            for estimator, _ in row
        )

    def step_errors(self) -> np.ndarray:
        """How far each derivative is off because its step is finite."""
        own = slice(len(self._steps), -1)
        parts = [self._differences[term.index].wide.of_columns(own) for term in self.terms]
        sizes = np.abs(sum(part.mean[CORRECTION] for part in parts))
        noise = np.sqrt(np.nan_to_num(sum(part.variance_of_mean for part in parts)))
        errors = np.maximum(sizes - _SIGNIFICANT_ERRORS * noise, 0.0)
        derivatives, p = self._derivatives_and_value()
        if self._is_of_event and 0 < p < 1:
            # Noise can hide the error of a probability, but its tails are about exponential.
            rates = self._steps * derivatives / min(p, 1 - p)
            return np.maximum(errors, np.abs(derivatives) * rates**2 / 6)
        return errors


class EffectsGoal(RelativeGoal):
    """A relative goal for derivatives, which is looser for a parameter that hardly matters."""

    def __init__(self, targets: np.ndarray, units: np.ndarray) -> None:
        super().__init__(targets)
        self._units = units

    def _least(self, terms: list[Term]) -> np.ndarray:
        """The derivative at which each parameter's effect is a minor one."""
        effects = np.abs(accuracy.means(terms).sum(axis=0)) * self._units
        return _MINOR * effects.max() / self._units

    def rmse(self, terms: list[Term]) -> np.ndarray:
        super().rmse(terms)
        if terms and accuracy.counts(terms).all():
            self._size = np.maximum(self._size, self._least(terms))
        return self.targets * self._size

    def is_unclear(self, terms: list[Term]) -> np.ndarray:
        errors, least = accuracy.standard_error(terms), self._least(terms)
        return super().is_unclear(terms) & ~(CLEAR_ERRORS * errors < least)
