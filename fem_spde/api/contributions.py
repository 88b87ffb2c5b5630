"""Which random input causes how much of a functional's variance.

The inputs are independent, so X is its mean plus one independent part for each. A linear
functional's variance is the sum of its parts'. For any other, an input's total Sobol' index is

    E (φ(X) − φ(X with that part drawn again))² / (2 Var φ)        (Jansen 1999).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, positive_number
from ..functionals.base import Evaluator
from ..functionals.custom import as_functional
from ..functionals.rare.shapes import shape_of
from ..geometry.levels import Level
from ..geometry.mesh import Mesh
from ..model.spde import SPDE
from ..parallel.communicator import Communicator, collective
from ..parallel.streams import Purpose, agreed_seed, probe_stream, stream
from ..sampling.sampler import Settings
from .choices import COUPLINGS, discretiser, options_of, require_level
from .input_parts import NO_VARIANCE, Part, Share, of_parts, parts_of
from .parameters.shares import shares_under
from .parameters.uncertain import Uncertain
from .question import question_of

_TRIAL_SCALES = np.repeat([1.0, 3.0, 10.0], 8)  # deviations from the mean, at which φ is linear
_FEWEST_SAMPLES, _MOST_SAMPLES = 1024, 2**22
_FEWEST_EVENTS = 100  # samples that the variance rests on, before its error can be trusted


def _is_linear(parts: Sequence[Part], evaluate: Evaluator, comm: Communicator) -> bool:
    """Whether a functional is linear in the sum of the parts, and not only in each."""
    count = len(_TRIAL_SCALES)
    trials = sum(part.draw(probe_stream(29, k), count) for k, part in enumerate(parts))
    try:
        with comm.together(), np.errstate(all="ignore"):
            rows = _TRIAL_SCALES[:, None] * trials
            return shape_of(lambda x: evaluate(parts[0].mean + x), rows, is_whole=False) is not None
    except Exception:  # these fields are far from anything that the functional was written for
        return False


def _total_indices(
    parts: Sequence[Part], evaluate: Evaluator, rmse: float, seed: int, comm: Communicator
) -> list[Share]:
    """The total Sobol' indices, from ever twice as many samples until their errors are small."""
    sampler, found = parts[0].sampler, list[np.ndarray]()
    lanes, size = sampler.lanes(comm), sampler.batch

    def batch(number: int) -> np.ndarray:
        """Rows of φ on a sample, on another, and on the first with each part of the second."""
        random = stream(seed, Purpose.CONTRIBUTIONS, number)
        first, second = ([part.draw(random, size) for part in parts] for _ in range(2))
        x, y = (parts[0].mean + sum(each) for each in (first, second))
        mixed = (evaluate(x - old + new) for old, new in zip(first, second, strict=True))
        return np.array([evaluate(x), evaluate(y), *mixed])

    while True:
        numbers = range(len(found), max(2 * len(found), math.ceil(_FEWEST_SAMPLES / size)))
        with comm.together():
            mine = [batch(number) for number in numbers[lanes.share(len(numbers))]]
        found += [each for part in lanes.gather(mine) for each in part]
        own, *others = np.hstack(found)
        total, *squares = ((own - others) / (np.ptp(own) or 1.0)) ** 2
        count, variance = len(total), total.mean()
        if variance:
            indices = np.mean(squares, axis=1) / variance
            errors = (squares - indices[:, None] * total).std(axis=1) / variance / math.sqrt(count)
            is_sure = total.sum() ** 2 > _FEWEST_EVENTS * (total**2).sum()
            if is_sure and errors.max() <= rmse:
                return [*map(Share, indices, errors)]
        if count >= _MOST_SAMPLES and not variance:
            raise InputError(f"the functional had one value on all {count} samples: {NO_VARIANCE}")
        if count >= _MOST_SAMPLES:
            comm.warn(
                f"the shares have errors of {errors.max():.2g} or more after {count} samples, "
                "since few of those vary the functional. For a rare event, ask for the functional "
                "inside it."
            )
            return [*map(Share, indices, errors)]


def _shares(
    parts: Sequence[Part], evaluate: Evaluator, rmse: float, seed: int, comm: Communicator
) -> list[Share]:
    """The share of each part: exact if the functional is linear, and else its total index."""
    is_linear = _is_linear(parts, evaluate, comm)
    known = [x for part in parts if is_linear and (x := part.variance()) is not None]
    if len(known) < len(parts):
        return _total_indices(parts, evaluate, rmse, seed, comm)
    if not sum(known):
        raise InputError(f"the functional does not depend on any input, so {NO_VARIANCE}")
    return [Share(each / sum(known)) for each in known]


def contributions(
    problem: SPDE | Uncertain,
    level: Level | Mesh,
    functional: Any,
    rmse: float = 0.01,
    *,
    seed: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float | None = None,
    comm: Any = None,
    progress: bool = True,
) -> dict[str, Share]:
    """Each random input's share of the variance of a functional, on one level.

    For a linear functional the shares are exact, and add up to one. For any other they are total
    Sobol' indices: the share that would be left if all other inputs were known. Those count an
    interaction for each of its inputs, so their sum can exceed one.

    Args:
        problem: The equation with its data, or an ``Uncertain`` model. Its random parameters are
            then ranked beside the inputs, and all shares are total indices.
        level: A mesh, or a mesh with a number of time steps.
        functional: φ. For a statistic such as a quantile, it is the functional inside.
        rmse: The standard error to reach in each share that needs sampling.
        seed, method, solver, tol, comm, progress: As in ``mc``.

    Returns:
        The shares by the inputs' names, the largest first. Each is a float with a
        ``standard_error``.
    """
    with collective(comm, progress) as comm:
        options, rmse = options_of(method, tol), positive_number("rmse", rmse)
        uncertain = problem if isinstance(problem, Uncertain) and problem._laws else None
        problem = problem._nominal() if isinstance(problem, Uncertain) else problem
        discretise = discretiser(problem, solver, None if uncertain else options)
        given, seed = as_functional(functional, True), agreed_seed(seed, comm)
        if not (problem._inputs or uncertain):
            raise InputError(f"the problem has no random input, so {NO_VARIANCE}")
        inner = given.functional if given._statistic else given  # type: ignore[attr-defined]
        question, (placed,) = question_of([inner], None, problem)
        settings = Settings(options, COUPLINGS["pathwise"], comm, replace(question, needs_law=True))
        whole = discretise(require_level("level", level), comm)
        whole.warn_of_peclet(comm)
        whole.warn_of_time(comm, question.times)
        for message in filter(
            None,
            (placed._infinite_variance(whole), placed._white_noise_warning(whole.has_no_limit)),
        ):
            comm.warn(message)
        parts = parts_of(whole, placed, settings)
        if uncertain:
            shares = shares_under(uncertain, whole, parts, placed, settings, rmse, seed)
        else:
            found = _shares([*parts.values()], of_parts(placed, whole), rmse, seed, comm)
            shares = dict(zip(parts, found, strict=True))
        return dict(sorted(shares.items(), key=lambda item: -item[1]))
