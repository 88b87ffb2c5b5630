"""The times and the readings that an estimate's functionals ask of its sampler."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..estimation.term import Term
from ..functionals.base import BaseFunctional
from ..functionals.over_time import AmongTimes
from ..model.clock import Clock
from ..model.covariance import Timing
from ..model.observations import Observations
from ..model.spde import SPDE
from ..model.times import merged, places, rising
from ..sampling.sampler import Question


def require_observations(name: str, given: object, clock: Clock) -> Observations:
    """The argument ``name`` with its times on a ``clock``. It must be ``Observations``."""
    if not isinstance(given, Observations):
        raise InputError(
            f"{name} must be Observations(points, values, noise_std), not {given!r:.200}"
        )
    return given._on_clock(clock)


def question_of(
    functionals: Sequence[BaseFunctional], given: Observations | None, problem: SPDE
) -> tuple[Question, list[BaseFunctional]]:
    """The question of some functionals and readings, and the functionals for its samples.

    A sample has every time that some functional sees, so each functional is wrapped to pick its
    own. For a stationary law, the latest time that is named counts as the end.
    """
    clock, end_time, name = problem._clock, problem.end_time, "the times of OverTime"
    given = None if given is None else require_observations("given", given, clock)
    offsets = [clock.offset_of(f._clock, "OverTime") for f in functionals]
    own = [
        None if f._times is None else rising((f._times + offset).tolist(), end_time, name, clock)
        for f, offset in zip(functionals, offsets, strict=True)
    ]
    named = [times for times in own if times is not None]
    if given is not None and given.times is not None:
        named.append(given._times_up_to(end_time))
    has_outputs = any(f._reads_inputs for f in functionals)
    # Only a law at several times has the inputs among its coordinates, so they make it one.
    reads_inputs = has_outputs and any(x.timing is Timing.MEMORY for x in problem._inputs)
    if reads_inputs and not named:
        named.append(np.array([end_time if end_time < math.inf else 0.0]))
    if not named or ((every := np.concatenate(named)).min() == end_time and not reads_inputs):
        at_end, needs_law = np.zeros(len(given or ()), int), has_outputs or given is not None
        return Question(given=given, places=at_end, needs_law=needs_law), list(functionals)
    end = every.max() if end_time == math.inf else end_time
    seen = [np.array([end]) if times is None else times for times in own]
    read = np.empty(0) if given is None else given._times_up_to(end)
    times = merged(np.concatenate(seen))
    times = merged(np.append(times, read[places(read, times) < 0]))
    wanted = np.unique(places(np.concatenate(seen), times))
    placed: list[BaseFunctional] = [
        AmongTimes(f, np.searchsorted(wanted, places(each, times)).tolist(), len(wanted), offset)
        for f, each, offset in zip(functionals, seen, offsets, strict=True)
    ]
    question = Question(times, wanted.tolist(), given, places(read, times), True, reads_inputs)
    return question, placed


def sampled_plainly(finest: Term, functional: BaseFunctional, column: int) -> Iterator[str]:
    """Yield a note if the functional ``column`` is an event that was not sampled by importance."""
    if functional._event() and finest.sampler.joint is None:
        yield (
            "the event was sampled plainly, since importance sampling needs the law, and paths "
            "cannot serve it. Plain sampling takes about 1 / (rtol² p) samples."
        )
    elif functional._event() and column not in finest.importance:
        yield (
            "the event was sampled plainly, which takes about 1 / (rtol² p) samples. Importance "
            "sampling needs a maximum, a minimum or a linear functional, and a p above 1e-140."
        )
