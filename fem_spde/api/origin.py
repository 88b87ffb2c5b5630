"""What a field remembers of the problem that it solves, for the flow through a wall.

It keeps the problem and not the operators, which are large and may be distributed. The user's
functions can change after the solve, so a few numbers of the operators are kept to notice that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError
from ..functionals.flux import Flux
from ..geometry.levels import Level
from ..model.coefficients import Coefficient
from ..model.covariance import Timing
from ..model.spde import SPDE
from ..parallel.communicator import ALONE
from .choices import discretiser

_SAME = 1e-6  # relative: a distributed level may integrate rough data by another rule


def _digest(level: Discretisation) -> np.ndarray:
    """A signed and an absolute sum for each matrix and load, in any order of the unknowns."""
    operators, points = level.operators, level.space.points
    x = (points - points.min(axis=0))[operators.unknowns.nodes] / np.ptp(points, axis=0).max()
    v, t = 2 + np.cos(x @ [3, 5, 7][: x.shape[1]]), level.scheme.span / math.sqrt(3)
    matrices = operators.A, operators.M, operators.B(t)
    vectors = [operators.rows.complete(matrix @ v) for matrix in matrices]
    vectors += [operators.source(t), operators.wall_load(t)]
    return np.array([[v @ each, v @ np.abs(each)] for each in vectors])


@dataclass(frozen=True, eq=False)
class Origin:
    """The problem without its noise and its start, and the level that a law was computed on.

    Attributes:
        has_memory: Whether the problem had an input with a memory.
        is_conditioned: Whether the law has since been conditioned on readings.
    """

    problem: SPDE
    level: Level
    digest: np.ndarray
    has_memory: bool
    is_conditioned: bool = False

    @classmethod
    def of(cls, level: Discretisation) -> "Origin":
        """The origin of a level's laws."""
        given = level.maker.problem
        # An earlier field as the start would keep all fields before it alive.
        data = replace(given._coefficients, x0=Coefficient("initial", 0.0))
        problem = given._with(initial=0.0, _inputs={}, _coefficients=data, _starts_settled=False)
        digest = np.empty((0, 2)) if level.level.steps else _digest(level)
        has_memory = any(source.timing is Timing.MEMORY for source in given._inputs)
        return cls(problem, level.level._on(level.mesh), digest, has_memory)

    def conditioned(self) -> "Origin":
        """The origin of the law given readings."""
        return replace(self, is_conditioned=True)

    def __reduce__(self) -> tuple:
        return type(None), ()  # a problem's functions cannot be pickled


def mean_flows(
    origin: Origin | None, flux: Flux, times: Sequence[float], means: np.ndarray
) -> np.ndarray:
    """The expected flow at some times, from a law's means there."""
    if origin is None:
        raise InputError(
            "Flux needs the problem's coefficients, which a field from a file lacks. Give it to "
            "mc or mlmc."
        )
    if origin.is_conditioned and origin.has_memory:
        raise InputError(
            "given readings, Flux also needs what they tell of the Random inputs, which a field "
            "does not hold. Give it to mc or mlmc, with given=."
        )
    level = discretiser(origin.problem).assemble(origin.level, scanners=ALONE)
    flow = flux._flow(level)
    if (np.abs(_digest(level) - origin.digest)[:, 0] > _SAME * origin.digest[:, 1]).any():
        raise InputError(
            "the problem's functions give other values than when the field was computed, as a "
            "lambda in a loop does. Ask for Flux right after the solve, or give it to mc."
        )
    finite = [t if t < math.inf else 0.0 for t in times]
    return flux._sign * np.array(
        [flow.row(t) @ x + flow.offset(t) for t, x in zip(finite, means, strict=True)]
    )
