"""Functionals of the solution at several times.

A sample of several times is one row, with the values of each time in turn.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.clock import Clock, read_times
from ..model.given.values import real_array
from ..model.times import rising
from .base import BaseFunctional, Evaluator, Outer
from .custom import as_functional
from .rare.events import Event

# The errors by which a user's ``reduce`` shows that it has to be called in another way.
_WRONG_CALL = TypeError, ValueError, IndexError, AttributeError


@dataclass(frozen=True)
class OverTime(Outer):
    """A functional at each of several times, reduced to one number.

    Args:
        functional: A functional of one time, or a function of (values, mesh).
        times: Rising times up to the problem's end, as numbers, durations or dates. On levels with
            steps they must be step times.
        reduce: A function such as ``np.max`` or ``np.mean`` that takes ``axis=1``. It may also take
            only the values of shape (samples, times), or those of one sample.
    """

    functional: Any
    times: Sequence[float] | np.ndarray
    reduce: Callable[..., Any] = np.max
    _own_clock: Clock = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "functional", inner := as_functional(self.functional))
        clock = read_times("times", self.times).clock
        vars(self).update(times=tuple(rising(self.times, clock=clock).tolist()), _own_clock=clock)
        if inner._times is not None:
            raise InputError(f"OverTime needs a functional of one time, not {inner!r:.200}")
        if not callable(self.reduce):
            raise InputError(f"reduce must be a function such as np.max, not {self.reduce!r}")

    @property
    def _times(self) -> np.ndarray:
        return np.array(self.times)

    @property
    def _clock(self) -> Clock:
        return self._own_clock

    @property
    def _is_linear(self) -> bool:  # type: ignore[override]
        return self.functional._is_linear and self.reduce in (np.mean, np.sum)

    def _describe(self) -> str:
        times = ", ".join(f"{t:.10g}" for t in self.times)
        return f"OverTime({self.functional._describe()})[{times}]"

    def _event(self) -> Event | None:
        """The event that the inner one happens at any of the times, if that is what is asked."""
        if self.reduce not in (np.max, np.any, max) or (event := self.functional._event()) is None:
            return None
        return replace(event, reduce=partial(np.min if event.below else np.max, axis=1))

    def _at_each_time(self) -> tuple[BaseFunctional, Evaluator]:
        return self.functional, self._reduction()

    def _reduction(self) -> Evaluator:
        """``reduce`` as a map from the shape (samples, times) to (samples,).

        The first batch decides how it is called: the first way that gives the right shape is kept.
        """
        calls: list[Evaluator] = [
            partial(self.reduce, axis=1),
            self.reduce,
            lambda values: np.array([self.reduce(row) for row in values]),
        ]

        def reduced(values: np.ndarray) -> np.ndarray:
            # No batch has the shape of its transpose, so the result shows which axis was meant.
            extra = int(len(values) == len(self.times))
            rows = np.vstack([values, values[:extra]])
            while len(calls) > 1:
                with suppress(*_WRONG_CALL):
                    if np.shape(calls[0](rows.copy())) == (len(rows),):
                        del calls[1:]
                        break
                del calls[0]
            if np.shape(result := calls[0](rows)) != (len(rows),):
                raise InputError(
                    "reduce must give one number for each sample, as np.max does with axis=1, but "
                    f"it gave the shape {np.shape(result)} for {rows.shape}"
                )
            return real_array("reduce", result, (len(rows),))[: len(values)]

        return reduced

    def _around(self, evaluate: Evaluator) -> Evaluator:
        reduced = self._reduction()
        return lambda values: reduced(
            np.column_stack([*map(evaluate, np.hsplit(values, len(self.times)))])
        )


@dataclass(frozen=True, eq=False)
class AmongTimes(Outer):
    """A functional on samples that also have the times of other functionals.

    Attributes:
        places: The indices of its own times among those of a sample.
        count: The number of times in a sample.
        offset: The time of its first date, if it has dates.
    """

    functional: BaseFunctional
    places: Sequence[int]
    count: int
    offset: float = 0.0

    def _around(self, evaluate: Evaluator) -> Evaluator:
        if list(self.places) == list(range(self.count)):
            return evaluate

        def of_its_times(values: np.ndarray) -> np.ndarray:
            parts = np.hsplit(values, self.count)
            return evaluate(np.vstack([parts[k].T for k in self.places]).T)

        return of_its_times

    def _event(self) -> Event | None:
        event = self.functional._event()
        return event and replace(event, places=self.places)

    def _passing(self, threshold: float, below: bool) -> Event:
        return replace(self.functional._passing(threshold, below), places=self.places)

    @property
    def _is_linear(self) -> bool:  # type: ignore[override]
        return self.functional._is_linear

    @property
    def _statistic(self) -> Any:
        return self.functional._statistic

    def _describe(self) -> str:
        return self.functional._describe() + f" from {self.offset:.10g}" * bool(self.offset)
