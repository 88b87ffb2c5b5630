"""A law as a linear map of standard normal numbers, with its transpose."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from ..linalg.series import times
from ..moments.law import Law

#: Columns for some of a law's times.
ByTime = Mapping[int, np.ndarray]


class Process:
    """The centred coordinates y_j, from the shocks η_j and the errors ε of any readings.

    Attributes:
        mean: A row on all vertices for each time.
        readings: The length of ε.
        read_times: The indices of the times that have readings.
    """

    readings = 0
    read_times: Collection[int] = ()

    def __init__(self, law: Law) -> None:
        self.law, self.mean, self.links = law, law.means, law.links
        self._cursor: tuple[int, Iterator[np.ndarray], np.ndarray] | None = None

    def shocks(self, random: np.random.Generator, count: int) -> list[np.ndarray]:
        """Random ones. They are interleaved, so that a small last direction shifts no others."""
        widths = [len(link.variances) for link in self.links]
        normals = random.standard_normal((max(widths), len(widths), count))
        return [normals[:width, j] for j, width in enumerate(widths)]

    def _forward(self, shocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        states: list[np.ndarray] = []
        for link, eta in zip(self.links, shocks, strict=True):
            y = times(link.shock, eta)
            states.append(y + times(link.carry, states[-1]) if states else y)
        return states

    def _backward(self, loads: ByTime, count: int) -> list[np.ndarray]:
        shocks, r = [], np.zeros((len(self.links[-1].shock), count))
        for j, link in reversed(list(enumerate(self.links))):
            r = r + loads[j] if j in loads else r
            shocks.append(times(link.shock.T, r))
            r = times(link.carry.T, r) if j else r
        return shocks[::-1]

    def states(self, shocks: Sequence[np.ndarray], errors: np.ndarray) -> list[np.ndarray]:
        """y_j for each time, with a column for each sample."""
        return self._forward(shocks)

    def gradient(self, loads: ByTime, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """That of Σ_j loads_j · y_j by the shocks and the errors: the transpose of ``states``."""
        return self._backward(loads, count), np.empty((0, count))

    def covariance(self, j: int) -> np.ndarray:
        """Cov(y_j). Rising j take linear time in all."""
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
        """What some changes of the field on the held nodes become at the ``wanted`` times."""
        count = next(iter(changes.values())).shape[1]
        return {
            j: changes[j] if j in changes else np.zeros((self.law.space.held_size, count))
            for j in wanted
        }

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cursor": None}
