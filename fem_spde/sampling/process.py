"""A law as a linear map of standard normal numbers, with its transpose.

At the law's time j the field is X_j = mean_j + basis_j y_j, where

    y_j = carry_j y_{j−1} + shock_j η_j

for independent standard normal shocks η_j. posterior.py extends the map to a law given readings.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from ..linalg.series import times
from ..moments.law import Law

#: By the index of a time, an array with a column for each sample.
ByTime = Mapping[int, np.ndarray]


class Process:
    """The map from the shocks η_j, and the errors ε of any readings, to the coordinates y_j.

    Attributes:
        mean: The mean, of shape (times, nodes).
        readings: The length of ε.
        shifts: The mean of y_j for each time, as a column. Without readings it is zero, and empty.
        read_times: The indices of the times that have readings.
    """

    readings = 0
    shifts: Sequence[np.ndarray] = ()
    read_times: Collection[int] = ()

    def __init__(self, law: Law) -> None:
        self.law, self.mean, self.links = law, law.means, law.links
        self._cursor: tuple[int, Iterator[np.ndarray], np.ndarray] | None = None

    def shocks(self, random: np.random.Generator, count: int) -> list[np.ndarray]:
        """Draw η_j for each time, with ``count`` columns.

        The times' numbers are interleaved, so that one more small direction changes no others.
        """
        widths = [len(link.variances) for link in self.links]
        normals = random.standard_normal((max(widths), len(widths), count))
        return [normals[:width, j] for j, width in enumerate(widths)]

    def _forward(self, shocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The prior's y_j for each time, by the recursion above."""
        states: list[np.ndarray] = []
        for link, eta in zip(self.links, shocks, strict=True):
            y = times(link.shock, eta)
            states.append(y + times(link.carry, states[-1]) if states else y)
        return states

    def _backward(self, loads: ByTime, count: int) -> list[np.ndarray]:
        """The transpose of ``_forward``, applied to ``count`` columns of loads on some y_j."""
        shocks, r = [], np.zeros((len(self.links[-1].shock), count))
        for j, link in reversed(list(enumerate(self.links))):
            r = r + loads[j] if j in loads else r
            shocks.append(times(link.shock.T, r))
            r = times(link.carry.T, r) if j else r
        return shocks[::-1]

    def states(self, shocks: Sequence[np.ndarray], errors: np.ndarray) -> list[np.ndarray]:
        """The coordinates y_j for each time, with a column for each column of the shocks."""
        return self._forward(shocks)

    def gradient(self, loads: ByTime, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The gradients of Σ_j loads_j · y_j by the shocks and by the errors.

        This is the transpose of ``states``. The loads and the gradients have ``count`` columns.
        """
        return self._backward(loads, count), np.empty((0, count))

    def covariance(self, j: int) -> np.ndarray:
        """Cov(y_j). The recursion goes on from the last call, so rising j take linear time."""
        if self._cursor is None or self._cursor[0] > j:
            self._cursor = -1, self.law.covariances(), np.empty(0)
        at, later, sigma = self._cursor
        for _ in range(at, j):
            sigma = next(later)
        self._cursor = j, later, sigma
        return sigma

    def cross_covariance(self, i: int, j: int) -> np.ndarray:
        """Cov(y_i, y_j)."""
        size = len(self.links[j].shock)
        return self.states(*self.gradient({j: np.eye(size)}, size))[i]

    def responses(self, changes: ByTime, wanted: Sequence[int]) -> dict[int, np.ndarray]:
        """The change of a sample at the ``wanted`` times, if the prior's field has some changes.

        Both have the shape (held nodes, samples) for each time. They differ only given readings.
        """
        count = next(iter(changes.values())).shape[1]
        return {
            j: changes[j] if j in changes else np.zeros((self.law.space.held_size, count))
            for j in wanted
        }

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cursor": None}
