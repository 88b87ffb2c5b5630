"""The indicator of an event, whose expectation is its probability."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, finite_number
from .base import Evaluator, Outer
from .custom import as_functional
from .maximum import Maximum
from .rare.events import Event


@dataclass(frozen=True)
class Exceeds(Outer):
    """The indicator that a functional exceeds a threshold. Its expectation is a probability.

    If the functional is a maximum, a minimum or linear, rare events are sampled by importance.

    Args:
        threshold: The value to exceed.
        functional: A functional, or a function of (values, mesh). The default is ``Maximum()``.
        below: Whether the event is instead that the functional is below the threshold.
    """

    threshold: float
    functional: Any = field(default_factory=Maximum)
    below: bool = field(default=False, kw_only=True)

    _grows_under_white_noise = False  # whatever the inner functional does

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", finite_number("threshold", self.threshold))
        object.__setattr__(self, "functional", as_functional(self.functional))
        if not isinstance(self.below, bool | np.bool_):
            raise InputError(f"below must be True or False, not {self.below!r}")
        object.__setattr__(self, "below", bool(self.below))

    def _event(self) -> Event:
        return self.functional._passing(self.threshold, self.below)

    def _around(self, evaluate: Evaluator) -> Evaluator:
        passes = np.less if self.below else np.greater
        return lambda values: 1.0 * passes(evaluate(values), self.threshold)
