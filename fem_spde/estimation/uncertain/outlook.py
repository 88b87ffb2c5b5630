"""How a functional depends on the parameters and on the noise, roughly, from the first level.

The parameters are functions of standard normal scores z. Given those, φ is taken as m(z) + s(z) t
for a further standard normal t. The most likely (z, t) in a tail comes from the iteration of
Hasofer and Lind (1974) and Rackwitz and Fiessler (1978). The outlook only steers the samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...functionals.base import BaseFunctional, Evaluator, Outer
from ..derived import Plain

_STEP = 0.25  # of the differences in z
# The iteration ends after so many moves, or one that is this short. Each later move goes only this
# share of its way, since a bounded parameter makes whole ones swing back and forth.
_ITERATIONS, _SETTLED, _DAMPING = 8, 0.3, 0.5
# A tail that starts within the first number of deviations needs no help. Parameters are not moved
# beyond the second, which their laws say too little about.
_NEAR, _FAR = 1.5, 6.0


@dataclass(frozen=True, eq=False)
class _Margin(Outer):
    """How far an ``event`` is beyond its threshold, on samples of ``count`` times."""

    functional: BaseFunctional
    event: Any
    count: int

    def _around(self, evaluate: Evaluator) -> Evaluator:
        return self.event.margin(evaluate, self.count)


def measure_of(functional: BaseFunctional, times: int) -> BaseFunctional:
    """An event's margin, or else a functional's plain values, on samples of so many ``times``."""
    event = functional._event()
    return _Margin(event.inner, event, times) if event else Plain(functional)


@dataclass(frozen=True, eq=False)
class _Curved(Outer):
    """A functional plus ``curvature`` times half its squared distance from its batch's mean."""

    functional: BaseFunctional
    curvature: float

    def _around(self, evaluate: Evaluator) -> Evaluator:
        def curved(samples: np.ndarray) -> np.ndarray:
            values = evaluate(samples)
            return values + self.curvature * (values - values.mean()) ** 2 / 2

        return curved


class Outlook(NamedTuple):
    """A functional's measure at the most likely point of its tail.

    Attributes:
        shift, score: That point's z and t. They are zero if the tail is near, or there is none.
        noise, total: The measure's deviation under the noise, and with the parameters too.
        curvature: How many times half an error of its variance under the noise moves the answer.
    """

    shift: np.ndarray
    score: float
    noise: float
    total: float
    curvature: float

    @classmethod
    def of(
        cls, functional: BaseFunctional, moments: Callable[[np.ndarray], np.ndarray], count: int
    ) -> "Outlook":
        """The outlook of an event or a statistic, under ``count`` parameters.

        ``moments`` takes rows of z to rows with the mean and the deviation of the measure.
        """
        statistic: Any = functional._statistic
        tail = statistic and statistic._tail
        side, z, t = tail.side if tail else 1, np.zeros(count), 0.0
        for number in range(_ITERATIONS):
            found = moments(z + _STEP * np.eye(count + 1, count, k=-1))
            heights, noise = found @ [side, t], float(found[0, 1])
            slopes = (heights[1:] - heights[0]) / _STEP
            total = math.hypot(*slopes, noise) or 1e-12 * abs(heights[0]) or 1.0
            distance = (slopes @ z + noise * t - heights[0]) / total
            if statistic:
                distance = side * tail.score if tail else 1.0
            if distance < _NEAR:
                z, t = np.zeros(count), 0.0
                break
            aim = distance * slopes / total
            move = aim * min(_FAR / (np.linalg.norm(aim) or 1.0), 1.0) - z
            z, t = z + move * (_DAMPING if number else 1.0), distance * noise / total
            if number and np.linalg.norm(move) < _SETTLED:
                break
        return cls(z, t, noise, total, side * float(np.clip(distance, -_FAR, _FAR)) / total)

    def stand_in(self, measure: BaseFunctional) -> BaseFunctional:
        """A functional whose nominal expectation answers an error of X as the tail's start does."""
        return _Curved(measure, self.curvature)
