"""The modes of the inputs with a memory, as further unknowns of a path.

They take the same midpoint steps as the solution. That rule keeps the stationary covariance of any
linear system, so the steps need not be shorter than the inputs' correlation times.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...model.covariance import Drive, Source


class _Modes(NamedTuple):
    """One input: its ``rows`` among all modes, and ``Drive``'s L_k, N and S.

    L is None if the modes are the loads themselves.
    """

    source: Source
    rows: slice
    L: np.ndarray | None
    N: np.ndarray | None
    S: np.ndarray | None


class PathInputs:
    """The inputs with a memory on one level. Their state u has a row for each mode.

    Args:
        loads: For each source, the columns of its loads. With None, it draws its loads directly.
        size: The number of unknowns.
    """

    def __init__(
        self, drives: Mapping[Source, Drive], loads: Mapping[Source, np.ndarray | None], size: int
    ) -> None:
        self.drives, self._size, self._all = {x: drives[x] for x in loads}, size, list[_Modes]()
        self.count = 0
        for source, columns in loads.items():
            L, N, S = (None, None, None) if columns is None else drives[source].split(columns)
            first, self.count = self.count, self.count + (size if L is None else L.shape[2])
            self._all.append(_Modes(source, slice(first, self.count), L, N, S))

    def __iter__(self) -> Iterator[_Modes]:
        return iter(self._all)

    def mass(self, u: np.ndarray) -> np.ndarray:
        """N u, the mass of the Dirichlet values on the unknowns."""
        none = np.zeros((self._size, u.shape[1]))
        return sum((x.N @ u[x.rows] for x in self if x.N is not None), none)

    def first_loads(self, u: np.ndarray) -> np.ndarray:
        """M x(0) for the state at the start."""
        return sum((x.S @ u[x.rows] for x in self if x.S is not None), -self.mass(u))

    def step(
        self, u: np.ndarray, h: float, weights: Mapping[Source, np.ndarray], increment: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after a step of length h, and the loads on the unknowns during it.

        ``weights`` are the integrals of θ over the step, and ``increment`` has the variance h.
        """
        after, loads = np.empty(u.shape), np.zeros((self._size, u.shape[1]))
        for source, rows, L, _, _ in self:
            rate, theta = source.rate, weights[source]
            middle = (u[rows] + math.sqrt(rate / 2) * increment[rows]) / (1 + rate * h / 2)
            after[rows] = 2 * middle - u[rows]
            loads += theta[0] * middle if L is None else np.tensordot(theta, L, 1) @ middle
        return after, loads - self.mass(after - u) if any(x.N is not None for x in self) else loads
