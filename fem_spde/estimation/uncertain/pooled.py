"""The statistics of a functional's values, pooled over many values of the parameters."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...functionals.base import CURVE_SCORES

# A normal law stands as these scores, a thirtieth of a deviation apart, with these shares.
_SCORES = np.linspace(-8.5, 8.5, 512)
_SHARES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class Cloud(NamedTuple):
    """A functional's law at one value of the parameters: ``values``, and their ``shares`` of it."""

    values: np.ndarray
    shares: np.ndarray | float

    @classmethod
    def of_samples(cls, values: np.ndarray) -> "Cloud":
        """The law of some samples."""
        return cls(values, 1 / len(values))

    @classmethod
    def of_normal(cls, mean: float, deviation: float) -> "Cloud":
        """A normal law."""
        return cls(mean + deviation * _SCORES, _SHARES) if deviation else cls(np.array([mean]), 1.0)


class Pool:
    """The mixture of some clouds, which come from so many ``groups`` in turn.

    Args:
        statistic: The statistic that is wanted.
        weights: The weight of each cloud, whose expectation is one.
    """

    def __init__(
        self, statistic: Any, clouds: Sequence[Cloud], weights: Sequence[float], groups: int
    ) -> None:
        self._statistic, self._count = statistic, groups
        self._side = statistic._tail.side if statistic._tail else 1
        values, sizes = np.concatenate([x.values for x in clouds]), [len(x.values) for x in clouds]
        shares = np.concatenate([np.broadcast_to(x.shares, len(x.values)) for x in clouds])
        order = np.argsort(-self._side * values)  # from the tail's far end
        self._values = values[order]
        self._shares = (shares * np.repeat(weights, sizes))[order] / len(clouds)
        self._groups = np.repeat(np.arange(len(clouds)) % groups, sizes).astype(np.int8)[order]

    @staticmethod
    def _beyond(values: np.ndarray, shares: np.ndarray, probability: Any) -> Any:
        """The value from which on the tail has a ``probability``."""
        return np.interp(probability, np.cumsum(shares) - shares / 2, values)

    def _of(self, values: np.ndarray, shares: np.ndarray) -> float:
        """The statistic of some of the values."""
        if (tail := self._statistic._tail) is None:
            centred = values - np.average(values, weights=shares)
            return float(np.sqrt(np.average(centred**2, weights=shares)))
        quantile = float(self._beyond(values, shares, tail.probability))
        if self._statistic._is_step:
            return quantile
        excess = shares @ (self._side * (values - quantile)).clip(0)
        return quantile + self._side * float(excess) / tail.probability

    def _without_each_group(self) -> Iterator[float]:
        for group in range(self._count):
            kept = self._groups != group
            yield self._of(self._values[kept], self._shares[kept] / (1 - 1 / self._count))

    def by_group(self) -> np.ndarray:
        """A value for each group, which scatter about the statistic as the jackknife's do."""
        others = np.array([*self._without_each_group()])
        return self._of(self._values, self._shares) + (self._count - 1) * (others.mean() - others)

    def summary(self) -> np.ndarray:
        """The mean, the start of any tail, and the quantiles at ``CURVE_SCORES``."""
        values, shares, tail = (
            self._values,
            self._shares / self._shares.sum(),
            self._statistic._tail,
        )
        mean, curve = shares @ values, special.ndtr(-self._side * CURVE_SCORES)
        start = self._beyond(values, self._shares, tail.probability) if tail else mean
        return np.array([mean, start, *self._beyond(values, shares, curve)])
