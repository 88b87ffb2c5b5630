"""Estimates that combine a model's solutions at many values of its parameters.

Giles' algorithm runs on their terms as on any others. An estimator at the nominal values goes along
with it. That one makes the meshes, and measures the biases which the corrections cannot show.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..functionals.base import BaseFunctional, Evaluator, Outer
from .estimator import Estimator
from .hidden_bias import HiddenBias
from .term import Term

_RANGE = 1e-150, 1e150  # of the rmse for the nominal checks, which take its logarithm


@dataclass(frozen=True, eq=False)
class Plain(Outer):
    """The values of a ``functional``, which is not treated as an event or a statistic."""

    functional: BaseFunctional

    def _around(self, evaluate: Evaluator) -> Evaluator:
        return evaluate


class Derived(Estimator, ABC):
    """An estimator whose terms are made from those of a ``nominal`` one."""

    def __init__(self, nominal: Estimator, functionals: Sequence[BaseFunctional]) -> None:
        vars(self).update(vars(nominal))
        self.nominal, self.functionals = nominal, [Plain(f) for f in functionals]
        self.terms, self._checks = [], {}
        nominal.has_relative_goal = True  # its rmse follows this estimate

    @abstractmethod
    def _term(self, base: Term, samples: float, rmse: np.ndarray | None) -> Term:
        """The term on the level of the nominal term ``base``. The others are as in ``add``."""

    @abstractmethod
    def _effect(self, sizes: np.ndarray) -> np.ndarray:
        """How far each estimate may be off, if the nominal ones are off by some ``sizes``."""

    @abstractmethod
    def _nominal_rmse(self, rmse: np.ndarray) -> np.ndarray:
        """The inverse of ``_effect``, roughly."""

    def _hidden_effect(self, bias: HiddenBias, index: int) -> np.ndarray:
        """How far a hidden ``bias`` of a nominal level moves each estimate."""
        return self._effect(bias.sizes)

    def _truncation_bias(self, index: int) -> np.ndarray:
        """How far truncating a level's laws moves each estimate."""
        return self._effect(self.nominal.terms[index].truncation_bias)

    def add(self, samples: float, rmse: np.ndarray | None = None) -> Term:
        start, nominal = self.clock(), self.nominal
        nominal.terms, nominal.tol = nominal.terms[: len(self.terms)], self.tol
        base = nominal.add(samples, None if rmse is None else self._nominal_rmse(rmse))
        self.terms.append(term := self._term(base, samples, rmse))
        term.setup_seconds = self.clock() - start
        return term

    def sample_to_targets(self) -> bool:
        is_done = super().sample_to_targets()
        for term in self.terms:
            term.truncation_bias = self._truncation_bias(term.index)
        return is_done

    def hidden_biases(self, rmse: np.ndarray, index: int = -1) -> list[HiddenBias]:
        own, index = self._nominal_rmse(rmse).clip(*_RANGE), self.terms[index].index
        found = self.nominal.hidden_biases(own, index)
        return [replace(each, sizes=self._hidden_effect(each, index)) for each in found]

    @property
    def knows_hidden_biases(self) -> bool:
        return bool(self.nominal._checks.get(self.nominal.terms[len(self.terms) - 1]))
