"""Numbers of a functional's law other than its mean: quantiles, deviations and means of a tail.

None is an expectation, but each is close to one. Near a rough value, called the anchor, a statistic
is E ψ(φ) for its influence function ψ, up to an error of second order in the anchor's. With the
tail's probability α beyond q, the density f there, and the anchor's mean m and deviation s:

    quantile:      ψ = q + (1{φ > q} − α) / f
    tail mean:     ψ = q + max(φ − q, 0) / α        (Rockafellar and Uryasev 2000)
    deviation:     ψ = s + ((φ − m)² − s²) / 2s

Each level has an anchor of its own, and the same one in both its pairs. So the sum over the levels
still telescopes, and no error comes from a mean that moves from level to level.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..assembly.space import Space
from ..errors import InputError, finite_number
from ..geometry.mesh import Mesh
from ..sampling.joint import JointLaw
from .base import Anchor, BaseFunctional, Evaluator, Importance, Outer, Weighted
from .custom import as_functional
from .maximum import Maximum
from .rare.events import Event
from .rare.faces import Faces
from .rare.lines import Lines

_SMALLEST_TAIL = 1e-140  # importance sampling reaches no further
_STRATA = 3  # of the distance beyond the quantile, at each of which a line counts the tail


class Tail(NamedTuple):
    """The values beyond a quantile: their probability, and 1 if they are above it or else −1."""

    probability: float
    side: int

    @property
    def score(self) -> float:
        """The quantile of the standard normal law."""
        return -self.side * float(special.ndtri(self.probability))

    @property
    def width(self) -> float:
        """The tail's probability over the standard normal density at its quantile."""
        return float(special.erfcx(self.side * self.score / math.sqrt(2))) * math.sqrt(math.pi / 2)


class Statistic(Outer):
    """A number of the law of a ``functional``. Its evaluator is that of the functional."""

    #: The tail that it depends on, if any, and whether its ψ jumps there.
    _tail: Tail | None = None
    _is_step = False

    def __post_init__(self) -> None:
        if callable(getattr(self, "probability", None)):
            raise InputError(
                f"the probability comes first: {type(self).__name__}(0.99, functional)"
            )
        vars(self).update(functional=as_functional(self.functional))

    @property
    @abstractmethod
    def _weights(self) -> tuple[float, float]:
        """The factors on the mean and on the deviation that give it for a normal law."""

    @property
    @abstractmethod
    def _name(self) -> str:
        """The statistic in words."""

    @abstractmethod
    def _influence(self, anchor: Anchor, values: np.ndarray) -> np.ndarray:
        """ψ of some values of φ, for an anchor that is not exact."""

    def _of_normal(self, mean: Any, deviation: Any) -> Any:
        """The statistic of a normal law."""
        return self._weights[0] * mean + self._weights[1] * deviation

    def _smooth_influence(self, anchor: Anchor, values: np.ndarray) -> np.ndarray:
        """The ψ of ``_of_normal``, whose mean few samples give, since it has no jump."""
        squares = (values - anchor.mean) ** 2 / (2 * anchor.deviation or math.inf)
        return self._of_normal(values, squares)

    def _lines(
        self, joint: JointLaw, faces: Sequence[Faces | None], anchors: Sequence[Anchor]
    ) -> Importance | None:
        """Its estimator by importance sampling, from the tail's faces at the threshold zero."""
        lines = self._lines_at(joint, faces, [anchor.quantile for anchor in anchors])
        return lines and _TailLines(self, lines, anchors)

    @staticmethod
    def _lines_at(
        joint: JointLaw, faces: Sequence[Faces | None], thresholds: Sequence[float]
    ) -> Lines | None:
        """The estimator of a tail's probability, with a threshold for each level."""
        moved = [x and x.moved(q) for x, q in zip(faces, thresholds, strict=True)]
        return Lines.through(joint, moved)

    @property
    def _statistic(self) -> "Statistic":
        return self

    def _around(self, evaluate: Evaluator) -> Evaluator:
        return evaluate

    def _passing(self, threshold: float, below: bool) -> Event:
        return self.functional._passing(threshold, below)

    def _describe(self) -> str:
        numbers = [getattr(self, x) for x in ("probability", "below") if hasattr(self, x)]
        return f"{type(self).__name__}{numbers}({self.functional._describe()})"

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        inner: BaseFunctional = self.functional
        if factor.shape[1] and not isinstance(inner, Weighted):
            return super()._expectation(space, mean, factor)
        deviation = 0.0
        if factor.shape[1] and isinstance(inner, Weighted):
            deviation = float(np.linalg.norm((row := inner._row(space)).data @ factor[row.indices]))
        return float(self._of_normal(inner(mean[None], space.mesh)[0], deviation))

    def __call__(self, values: np.ndarray, mesh: Mesh) -> np.ndarray:
        raise InputError(f"{type(self).__name__} has no value on a sample: give it to mc or mlmc")


def _checked_probability(given: object) -> float:
    if not _SMALLEST_TAIL < (probability := finite_number("probability", given)) < 1:
        raise InputError(f"probability must lie between 0 and 1, such as 0.99, not {given!r}")
    return probability


@dataclass(frozen=True)
class Quantile(Statistic):
    """The value that a functional stays below with some probability.

    Args:
        probability: That probability, strictly between 0 and 1.
        functional: A functional, or a function of (values, mesh). The default is ``Maximum()``.
    """

    probability: float
    functional: Any = field(default_factory=Maximum)
    _is_step = True

    def __post_init__(self) -> None:
        super().__post_init__()
        p = _checked_probability(self.probability)
        vars(self).update(probability=p, _tail=Tail(1 - p, 1) if p >= 0.5 else Tail(p, -1))

    @property
    def _weights(self) -> tuple[float, float]:
        return 1.0, float(special.ndtri(self.probability))

    @property
    def _name(self) -> str:
        return f"{100 * self.probability:.10g}% quantile"

    def _influence(self, anchor: Anchor, values: np.ndarray) -> np.ndarray:
        assert self._tail
        is_beyond = self._tail.side * (values - anchor.quantile) > 0
        return _of_probability(self._tail, anchor, is_beyond)


def _of_probability(tail: Tail, anchor: Anchor, beyond: np.ndarray) -> np.ndarray:
    """A quantile's ψ, from estimates of the probability beyond its anchor."""
    return anchor.quantile + tail.side * anchor.width * (beyond / tail.probability - 1)


@dataclass(frozen=True)
class TailMean(Statistic):
    """The mean of a functional where it is above a quantile, also known as the expected shortfall.

    Args:
        probability: The probability that the functional is below that quantile.
        functional: A functional, or a function of (values, mesh). The default is ``Maximum()``.
        below: Whether the mean is instead that of the values below the quantile.
    """

    probability: float
    functional: Any = field(default_factory=Maximum)
    below: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.below, bool | np.bool_):
            raise InputError(f"below must be True or False, not {self.below!r}")
        p = _checked_probability(self.probability)
        tail = Tail(p, -1) if self.below else Tail(1 - p, 1)
        vars(self).update(probability=p, below=bool(self.below), _tail=tail)

    @property
    def _weights(self) -> tuple[float, float]:
        assert self._tail
        return 1.0, self._tail.side / self._tail.width

    @property
    def _name(self) -> str:
        return (
            f"mean {'below' if self.below else 'above'} the {100 * self.probability:.10g}% quantile"
        )

    def _influence(self, anchor: Anchor, values: np.ndarray) -> np.ndarray:
        assert self._tail
        probability, side = self._tail
        return anchor.quantile + side * (side * (values - anchor.quantile)).clip(0) / probability


@dataclass(frozen=True)
class StandardDeviation(Statistic):
    """The standard deviation of a functional.

    Args:
        functional: A functional, or a function of (values, mesh). The default is ``Maximum()``.
    """

    functional: Any = field(default_factory=Maximum)

    @property
    def _weights(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def _name(self) -> str:
        return "standard deviation"

    def _influence(self, anchor: Anchor, values: np.ndarray) -> np.ndarray:
        return anchor.deviation / 2 + self._smooth_influence(anchor, values)


class _TailLines:
    """The ``Importance`` of a quantile or a tail mean: its ψ, integrated along lines.

    A tail mean needs ∫ P(φ > q + t) dt over t > 0. Each line takes t from an exponential law.
    """

    def __init__(self, statistic: Statistic, lines: Lines, anchors: Sequence[Anchor]) -> None:
        assert statistic._tail
        self._tail, self._is_quantile = statistic._tail, statistic._is_step
        self._lines, self._anchors = lines, anchors
        self.length, self.cost = lines.length + 1, lines.cost * (1 if self._is_quantile else 2)

    def values(self, numbers: np.ndarray) -> np.ndarray:
        (probability, side), anchors = self._tail, self._anchors
        if self._is_quantile:
            change, fine = self._lines.values(numbers[:-1])
            own = [
                _of_probability(self._tail, *x)
                for x in zip(anchors, (fine, fine - change), strict=False)
            ]
        else:
            left = (np.arange(_STRATA)[:, None] + special.ndtr(numbers[-1])) / _STRATA
            rises = -side * anchors[0].width * np.log(left)
            found = self._lines.with_thresholds_raised(numbers[:-1], rises) / left[:, None]
            change, fine = side * anchors[0].width / probability * found.mean(axis=0)
            own = [x.quantile + y for x, y in zip(anchors, (fine, fine - change), strict=False)]
        return np.array([own[0] - sum(own[1:]), own[0]])

    def changed(
        self, numbers: np.ndarray, fields: Mapping[int, np.ndarray], factors: Sequence[int]
    ) -> np.ndarray:
        """The quantile's values, since a small change moves the tail's mean about as far."""
        beyond = self._lines.changed(numbers[:-1], fields, factors)
        return _of_probability(self._tail, self._anchors[0], beyond)

    def rough_probability(self) -> float:
        return math.nan
