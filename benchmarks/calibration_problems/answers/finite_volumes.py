"""Cell-centred finite volumes on (0, 1), of second order, on grids that fit the data."""

import inspect
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, solve_banded


class Wall(NamedTuple):
    """a ∂X/∂n = coefficient × (value − X) + flux, where value and flux are numbers or f(x, t).

    The default is insulated, and an infinite coefficient fixes X.
    """

    coefficient: float = 0.0
    value: Any = 0.0
    flux: Any = 0.0


COLD, INSULATED = Wall(math.inf), Wall()


def grid(breaks=(), parts=200):
    """Points from 0 to 1, with so many equal parts between each two breaks."""
    pieces = [np.linspace(a, b, parts + 1)[1:] for a, b in pairwise([0, *sorted(breaks), 1])]
    return np.concatenate([[0.0], *pieces])


class Rod:
    """dX/dt = (a X′)′ + b X′ + c X + d between two walls."""

    def __init__(
        self, edges, walls, diffusion=1.0, advection=0.0, reaction=0.0, source=0.0, initial=0.0
    ):
        self.widths, self.x = np.diff(edges), (edges[None, 1:] + edges[None, :-1]) / 2
        self.walls, self.advection, self.reaction, self.source = walls, advection, reaction, source
        self.a, self.initial = self._values(diffusion), self._values(initial)
        outer = [1 / wall.coefficient if wall.coefficient else math.inf for wall in walls]
        halves = self.widths / (2 * self.a)
        self.conductances = 1 / (np.r_[outer[0], halves] + np.r_[halves, outer[1]])

    def _values(self, f, t=0.0):
        if callable(f):
            f = f(*(self.x, t)[: len(inspect.signature(f).parameters)])
        return f + np.zeros_like(self.widths)

    def system(self, t=0.0):
        """The three diagonals of A, laid out for ``solve_banded``, and f in dX/dt = A X + f."""
        # b X′ is b / a times the mean of the fluxes a X′ through the cell's two faces.
        drift = self._values(self.advection, t) / (2 * self.a)
        weights = 1 / self.widths - drift, 1 / self.widths + drift
        left, right = weights[0] * self.conductances[:-1], weights[1] * self.conductances[1:]
        f = self._values(self.source, t)
        for end, wall, weight in zip((0, -1), self.walls, weights, strict=True):
            value, flux = (self._values(data, t)[end] for data in (wall.value, wall.flux))
            f[end] += weight[end] * (self.conductances[end] * value + flux)
        diagonal = self._values(self.reaction, t) - left - right
        return np.array([np.roll(right, 1), diagonal, np.roll(left, -1)]), f

    def steady(self):
        bands, f = self.system()
        return solve_banded((1, 1), -bands, f)

    def _euler(self, times):
        values = self.initial
        for start, stop in pairwise(times):
            bands, f = self.system((start + stop) / 2)
            bands[1] -= 1 / (stop - start)
            values = solve_banded((1, 1), -bands, f + values / (stop - start))
        return values

    def mean(self, times):
        """X at the last of ``times``, by implicit Euler with Richardson's extrapolation."""
        halved = np.sort(np.r_[times, (times[1:] + times[:-1]) / 2])
        return 2 * self._euler(halved) - self._euler(times)

    def variance(self, kernel):
        """Var X(1) under noise of covariance kernel(x, y), by doubling a very short time."""
        (upper, diagonal, lower), _ = self.system()
        A = np.diag(upper[1:], 1) + np.diag(diagonal) + np.diag(lower[:-1], -1)
        doublings = math.ceil(math.log2(20 * np.abs(diagonal).max()))
        step = 2.0**-doublings
        S, Q = expm(step * A), kernel(self.x[:, :, None], self.x[:, None, :])
        covariance = step * (Q + S @ Q @ S.T) / 2
        for _ in range(doublings):
            covariance, S = covariance + S @ covariance @ S.T, S @ S
        return np.diag(covariance)

    def interpolant(self, values):
        return lambda x: np.interp(x[0], self.x[0], values)
