"""The interface of a functional φ, as the estimators use it.

A functional is bound to a level once, by ``_on``. That gives an evaluator, which takes samples of
shape (samples, held nodes) to the values of φ, of shape (samples,).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..assembly.operators import Operators
from ..assembly.regions import Extremes
from ..assembly.space import Evaluator, Space
from ..assembly.space import of_shares as of_shares
from ..errors import InputError
from ..geometry.mesh import Mesh
from ..model.clock import Clock

if TYPE_CHECKING:
    from ..sampling.joint import JointLaw
    from .rare.events import Event
    from .statistics import Statistic

#: The quantiles of the standard normal law at whose probabilities a distribution is drawn.
CURVE_SCORES = np.linspace(-2.75, 2.75, 23)


class Level(Protocol):
    """A level as a functional sees it: the space of its samples, and the problem's operators."""

    @property
    def space(self) -> Space: ...

    @property
    def operators(self) -> Operators: ...


@dataclass(frozen=True)
class _WithoutProblem:
    """The stand-in for a level when a user evaluates a functional on a bare mesh."""

    space: Space

    @property
    def operators(self) -> Operators:
        raise InputError(
            "Flux needs the problem's coefficients, so it cannot be called on values, nor within a "
            "function of your own. Give it to mc or mlmc itself. outward=True turns its sign."
        )


class Importance(Protocol):
    """An estimator of an event's probability, which takes the place of evaluating its indicator.

    Attributes:
        length: The normal numbers that one of its samples takes.
        cost: The time of such a sample, in plain samples.
    """

    length: int
    cost: float

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """A row of corrections and one of fine values, with an entry for each column of numbers."""

    def changed(
        self, numbers: np.ndarray, fields: Mapping[int, np.ndarray], factors: Sequence[int]
    ) -> np.ndarray:
        """A row of fine values for each factor, if that multiple of some fields is added to X."""

    def rough_probability(self) -> float:
        """The event's probability on the fine level, from a few fixed samples."""


class Anchor(NamedTuple):
    """A functional's law on one level, as a pilot has shown it. statistics.py says what for.

    Attributes:
        quantile: The start of the statistic's tail. Without a tail, it is the mean.
        width: The tail's probability over the density there. Without a tail, it is the deviation.
        curve: The quantiles at ``CURVE_SCORES``, for a picture.
        exact: The statistic itself, if it is known without sampling.
        error, doubt: The standard error of ``quantile``, and the relative one of ``width``.
        rmse: The error of the estimate that it was made good enough for.
    """

    mean: float
    deviation: float
    quantile: float
    width: float
    curve: Sequence[float] = ()
    exact: float | None = None
    error: float = 0.0
    doubt: float = 0.0
    rmse: float = 0.0


class Outputs(Protocol):
    """A linear quantity that X alone does not determine, at a sample's times on one level.

    Attributes:
        rows, means: By the index of the law's time, the quantity is ``means + rows @ y``.
    """

    rows: dict[int, np.ndarray]
    means: dict[int, float]

    def of_states(self, states: list[np.ndarray]) -> np.ndarray:
        """The quantity, of shape (samples, times), from the law's centred coordinates."""

    def stand_in(self, level: Level) -> Evaluator:
        """A map from samples on this level or a refinement to values of shape (samples, times).

        They have the quantity's mean, and answer an error of X about as the quantity does.
        """


def as_it_is(values: np.ndarray) -> np.ndarray:
    """The evaluator of samples that have a functional's own value in place of the nodes'."""
    return values[:, 0]


class BaseFunctional(ABC):
    """A number φ(X) for each sample X of the solution. A subclass must give ``_on``."""

    #: Whether E φ is known to be infinite when the solution is a distribution and no function.
    _grows_under_white_noise = False
    #: 1 if φ is known to be the largest value of X, and −1 for the least.
    _extreme = 0
    #: Whether E φ is to be taken as φ of the mean, without sampling.
    _is_linear = False
    #: Whether φ depends on the random inputs as well as on X, and so has ``_outputs``.
    _reads_inputs = False

    @abstractmethod
    def _on(self, level: Level) -> Evaluator:
        """φ for the samples of one level, with all prepared that does not depend on their values.

        On a distributed level, all ranks call the evaluator together, and all get its result.
        """

    @property
    def _times(self) -> np.ndarray | None:
        """The times that φ takes, which a sample has one after the other. None is the end alone."""
        return None

    @property
    def _needs_mean_only(self) -> bool:
        """Whether E φ is known to be φ of the mean, even if it is sampled by default."""
        return self._is_linear

    @property
    def _clock(self) -> Clock:
        """The date from which the ``_times`` count, if they were given as dates."""
        return Clock()

    def _candidates(self, space: Space) -> Extremes:
        """For an ``_extreme``, the places that it runs over."""
        return Extremes()

    def _event(self) -> "Event | None":
        """The event whose indicator this functional is, if it is known to be one."""
        return None

    def _passing(self, threshold: float, below: bool) -> "Event":
        """The event that this functional is above a threshold, or else ``below`` it."""
        from .rare.events import Event  # which imports this module

        return Event(*self._at_each_time(), threshold, below)

    def _at_each_time(self) -> tuple["BaseFunctional", Evaluator]:
        """A functional of one time, and what reduces its values (samples, times) to this one's."""
        return self, as_it_is

    @property
    def _statistic(self) -> "Statistic | None":
        """The statistic of φ that is to be estimated, if that is not the expectation."""
        return None

    def _outputs(self, joint: "JointLaw") -> list[Outputs]:
        """If it ``_reads_inputs``, the values of the innermost functional on each level."""
        raise NotImplementedError

    def _of_innermost(self, evaluate: Evaluator) -> Evaluator:
        """This functional's evaluator, from that of the innermost one."""
        return evaluate

    def _infinite_variance(self, level: Level) -> str | None:
        """A warning if the problem is known to give φ an infinite variance, and else None."""
        return None

    def _describe(self) -> str:
        """The class's name and its numeric parameters, by which a checkpoint recognises φ."""
        given = (v for name, v in vars(self).items() if name not in ("where", "_selection"))
        values = [v for v in given if isinstance(v, Real | tuple)]
        numbers = [np.array(v, dtype=float, ndmin=1).tolist() for v in values]
        return type(self).__name__ + "".join(map(str, numbers))

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        """E φ(mean + factor ξ) for a standard normal ξ, if it is known without sampling."""
        if not factor.shape[1] and self._times is None:
            return float(self(mean[None], space.mesh)[0])
        raise InputError(
            f"the expectation of the functional {self!r} needs sampling: "
            "use fem_spde.mc(problem, level, functional, rmse=…) or fem_spde.mlmc"
        )

    def _survives_white_noise(self) -> bool:
        """Whether φ is known to converge when the solution is a distribution and no function."""
        return False

    def _white_noise_warning(self, has_no_limit: bool) -> str | None:
        """Why φ cannot be expected to converge, if white noise is the reason."""
        if not has_no_limit or self._survives_white_noise():
            return None
        return (
            "with WhiteNoise in 2D and 3D the pointwise variance grows without bound as the mesh "
            f"is refined, so {type(self).__name__} cannot converge unless it depends only on "
            "averages of X. The result holds for this mesh alone. A Matern noise has a limit."
        )

    def __call__(self, values: np.ndarray, mesh: Mesh) -> np.ndarray:
        """φ of each of some samples, of shape (samples,).

        Args:
            values: The samples, of shape (samples, vertices), or for ``OverTime`` of shape
                (samples, times, vertices).
            mesh: The mesh that they are on.
        """
        values, space = np.asarray(values, dtype=float), Space(mesh)
        shape = *([] if self._times is None else [len(self._times)]), space.size
        if values.shape[1:] != shape:
            wanted = ", ".join(map(str, shape))
            raise InputError(f"values must have shape (n, {wanted}), not {values.shape}")
        return self._on(_WithoutProblem(space))(values.reshape(len(values), math.prod(shape)))


class Weighted(BaseFunctional):
    """A weighted sum of the values at the nodes."""

    _needs_mean_only = True

    @abstractmethod
    def _row(self, space: Space) -> sp.csr_array:
        """The weights, of shape (1, nodes)."""

    def _on(self, level: Level) -> Evaluator:
        return level.space.linear(self._row(level.space))

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        return float((self._row(space) @ mean)[0])


class Outer(BaseFunctional):
    """A functional that is a function of the values of an inner ``functional``."""

    functional: Any

    @abstractmethod
    def _around(self, evaluate: Evaluator) -> Evaluator:
        """This functional's evaluator, from that of the inner ``functional``."""

    def _on(self, level: Level) -> Evaluator:
        return self._around(self.functional._on(level))

    def _of_innermost(self, evaluate: Evaluator) -> Evaluator:
        return self._around(self.functional._of_innermost(evaluate))

    def _outputs(self, joint: "JointLaw") -> list[Outputs]:
        return self.functional._outputs(joint)

    def _infinite_variance(self, level: Level) -> str | None:
        return self.functional._infinite_variance(level)

    @property
    def _reads_inputs(self) -> bool:  # type: ignore[override]
        return self.functional._reads_inputs

    @property
    def _times(self) -> np.ndarray | None:
        return self.functional._times

    @property
    def _clock(self) -> Clock:
        return self.functional._clock

    def _describe(self) -> str:
        return f"{super()._describe()}({self.functional._describe()})"

    @property
    def _grows_under_white_noise(self) -> bool:  # type: ignore[override]
        return self.functional._grows_under_white_noise

    def _white_noise_warning(self, has_no_limit: bool) -> str | None:
        return self.functional._white_noise_warning(has_no_limit)
