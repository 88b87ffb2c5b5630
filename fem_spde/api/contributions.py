"""Which random input causes how much of a functional's variance.

The inputs are independent, so X is its mean plus one independent part for each. A linear
functional's variance is the sum of its parts'. For any other, an input's total Sobol' index is

    E (φ(X) − φ(X with that part drawn again))² / (2 Var φ)        (Jansen 1999).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError, positive_number
from ..functionals.base import BaseFunctional, Evaluator, as_it_is
from ..functionals.custom import as_functional
from ..functionals.rare.shapes import shape_of
from ..geometry.levels import Level
from ..geometry.mesh import Mesh
from ..model.covariance import Source
from ..model.sources import Input
from ..model.spde import SPDE
from ..noise.inputs import Inputs
from ..parallel.communicator import Communicator, collective
from ..parallel.streams import Purpose, agreed_seed, probe_stream, stream
from ..sampling.from_laws import LawSampler
from ..sampling.sampler import Settings
from .choices import COUPLINGS, discretiser, options_of, require_level
from .question import question_of

_TRIAL_SCALES = np.repeat([1.0, 3.0, 10.0], 8)  # deviations from the mean, at which φ is linear
_FEWEST_SAMPLES, _MOST_SAMPLES = 1024, 2**22
_FEWEST_EVENTS = 100  # samples that the variance rests on, before its error can be trusted
_NO_VARIANCE = "there is no variance to share out"


class Share(float):
    """An input's share of a variance, as a float that also has a ``standard_error``."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float = 0.0) -> "Share":
        share = super().__new__(cls, value)
        share.standard_error = float(standard_error)
        return share

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.1g}" * bool(self.standard_error)
        return f"{float(self):.4g}{error}"


def _by_name(inputs: Mapping[Source, Input]) -> dict[str, dict[Source, Input]]:
    """The sources under the names that users know. A ``Random`` may have several."""
    names, groups = dict[Any, str](), dict[str, dict[Source, Input]]()
    for source, given in inputs.items():
        name = source.name
        if given.owner is not None:
            name = names.setdefault(given.owner, given.owner.name or name)
        groups.setdefault(name, {})[source] = given
    return groups


class _Part:
    """What one input adds to the functional's argument: to X, or to a flow at each time."""

    def __init__(
        self, level: Discretisation, functional: BaseFunctional, settings: Settings
    ) -> None:
        LawSampler.require_possible(level, settings)
        self.sampler = sampler = LawSampler(level, None, settings, None)
        assert sampler.joint is not None
        self._joint, self._functional = sampler.joint, functional
        self._outputs = functional._outputs(self._joint) if functional._reads_inputs else []
        self.mean = (
            np.array([*self._outputs[0].means.values()]) if self._outputs else sampler.mean_here
        )

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Samples of the part, as rows."""
        xi = random.standard_normal((self._joint.length, count))
        if self._outputs:
            return self._outputs[0].of_states(self._joint.states(xi, 0)) - self.mean
        return self._joint.samples(xi, 0) - self.mean

    def variance(self) -> float | None:
        """The functional's variance under this input alone, if that shows it to be linear."""
        if not (
            self._joint.length and any(x.basis.shape[1] for x in self._joint.processes[0].links)
        ):
            return 0.0
        (faces,) = self._functional._passing(0.0, below=False).faces(self._joint, self._outputs)
        law = faces and faces.normal_law()
        return law[1] ** 2 if law else None


def _is_linear(parts: Sequence[_Part], evaluate: Evaluator, comm: Communicator) -> bool:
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
    parts: Sequence[_Part], evaluate: Evaluator, rmse: float, seed: int, comm: Communicator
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
            raise InputError(f"the functional had one value on all {count} samples: {_NO_VARIANCE}")
        if count >= _MOST_SAMPLES:
            comm.warn(
                f"the shares have errors of {errors.max():.2g} or more after {count} samples, "
                "since few of those vary the functional. For a rare event, ask for the functional "
                "inside it."
            )
            return [*map(Share, indices, errors)]


def contributions(
    problem: SPDE,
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
        problem: The equation with its data.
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
        discretise, given = discretiser(problem, solver, options), as_functional(functional, True)
        if not (groups := _by_name(problem._inputs)):
            raise InputError(f"the problem has no random input, so {_NO_VARIANCE}")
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
        evaluate = placed._of_innermost(as_it_is) if placed._reads_inputs else placed._on(whole)
        parts = []
        for sources in groups.values():
            alone = Inputs(problem._with(_inputs=sources), whole.operators, comm)
            own = Discretisation(whole.maker, whole.level, whole.operators, alone)
            parts.append(_Part(own, placed, settings))
        variances = (
            [part.variance() for part in parts] if _is_linear(parts, evaluate, comm) else [None]
        )
        known = [each for each in variances if each is not None]
        if len(known) < len(parts):
            shares = _total_indices(parts, evaluate, rmse, agreed_seed(seed, comm), comm)
        elif not sum(known):
            raise InputError(f"the functional does not depend on any input, so {_NO_VARIANCE}")
        else:
            shares = [Share(each / sum(known)) for each in known]
        return dict(sorted(zip(groups, shares, strict=True), key=lambda item: -item[1]))
