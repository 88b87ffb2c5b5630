"""Linear differential equations of small dense matrices, however stiff they are."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from .series import power, sandwich

_TAYLOR_TERMS, _TAYLOR_NORM = 10, 0.05  # the next term is below 1e-17
# So many squarings of a matrix near I cost four digits. Before them, its difference from I is kept.
_PLAIN_SQUARINGS = 14
_MOST_DOUBLINGS = 120  # 2^120 spans the rates of any mesh
# The least share of an error that is taken to last, since the drift moves it to slower modes.
_LASTING = 0.01
# Halving the steps gains 16 in the limit, and 5 at worst where the problem is stiff.
_GAIN = 4.0
_ATTEMPTS, _DEEPEST, _MOST_STEPS = 4, 40, 2**16  # only end what rounding or growth keeps going

#: From a time of a step, its number among the step's five, and y, all of y′ but −rates × y.
Slope = Callable[[int, np.ndarray], np.ndarray]


def decay(rates: Any, time: Any) -> np.ndarray:
    """e^{−rates × time}, with no subnormal numbers, on which arithmetic is very slow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(rates * time < 230, np.exp(-rates * time), 0.0)


def phi(z: np.ndarray, order: int) -> list[np.ndarray]:
    """e^z and φ_1 to φ_order, where φ_k(z) = Σ_j zʲ / (j + k)!."""
    is_small = np.abs(z) < 0.5  # the recurrence cancels there
    small, inverse = z[is_small], 1 / np.where(is_small, 1.0, z)
    values = [np.exp(np.maximum(z, -230.0)) * (z > -230)]  # no subnormal numbers, which are slow
    for k in range(order):
        values.append((values[-1] - 1 / math.factorial(k)) * inverse)
    series = np.polyval([1 / math.factorial(j + order) for j in range(13, -1, -1)], small)
    for k in range(order, 0, -1):
        values[k][is_small] = series
        series = series * small + 1 / math.factorial(k - 1)
    return values


def gramian(
    L: np.ndarray, X: np.ndarray, R: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """∫ e^{Ls} X e^{Rᵀs} ds from 0 to ``end``, with e^{L end} and e^{R end}, by doubling.

    ``end`` may be infinite, and the integral is then infinite unless it converges.
    """
    generators = [L] if R is L else [L, R]
    h = _TAYLOR_NORM / max(*(np.abs(G).sum(axis=1).max() for G in generators), 1 / end)
    count = _MOST_DOUBLINGS if end == math.inf else max(0, math.ceil(math.log2(end / h)))
    h = h if end == math.inf else end / 2**count
    total = term = h * X
    is_symmetric = R is L and np.array_equal(X, X.T)
    changes = terms = [h * G for G in generators]
    for k in range(2, _TAYLOR_TERMS + 1):
        moved = L @ term
        term = h / k * (moved + (moved.T if is_symmetric else term @ R.T))
        terms = [h / k * G @ each for G, each in zip(generators, terms, strict=True)]
        total, changes = total + term, [a + b for a, b in zip(changes, terms, strict=True)]
    powers = [np.eye(len(D)) + D for D in changes]
    for left in range(count, 0, -1):
        if end == math.inf:
            if not 1e-17 < np.linalg.norm(powers[0]) * np.linalg.norm(powers[-1]) < 1e200:
                break
        elif not any(E.any() for E in powers):  # all has decayed
            break
        total = total + sandwich(powers[0], total, powers[-1])
        if left > _PLAIN_SQUARINGS and np.abs(np.diag(powers[0])).max() > 0.5:
            changes = [2 * D + D @ D for D in changes]
            powers = [np.eye(len(D)) + D for D in changes]
        else:
            powers = [power(E, 2) for E in powers]
    if end == math.inf and np.linalg.norm(powers[0]) * np.linalg.norm(powers[-1]) > 1e-17:
        total = np.full(total.shape, np.inf)
    return total, powers[0], powers[-1]


class Integrator:
    """Steps of order four for y′ = −rates × y + slope, exact in the rates (Krogstad 2005).

    ``slope_at`` gets five equally spaced times within one cell. A step is at most ``longest``.
    """

    def __init__(
        self, rates: np.ndarray, slope_at: Callable[[np.ndarray], Slope], longest: float
    ) -> None:
        self._rates, self._slope_at, self._longest = rates, slope_at, longest
        self._phi = lru_cache(maxsize=6)(lambda h: phi(-h * rates, 3))

    def _step(
        self, y: np.ndarray, h: float, slope: Slope, times: Sequence[int], first: Any = None
    ) -> np.ndarray:
        (half, half_1, half_2, _), (whole, phi_1, phi_2, phi_3) = self._phi(h / 2), self._phi(h)
        first = slope(times[0], y) if first is None else first
        a = half * y + h / 2 * half_1 * first
        second = slope(times[1], a) - first
        third = slope(times[1], a + h * half_2 * second) - first
        euler = whole * y + h * phi_1 * first
        fourth = slope(times[2], euler + 2 * h * phi_2 * third) - first
        second += third
        return euler + h * (phi_2 * (2 * second - fourth) + 4 * phi_3 * (fourth - second))

    def _march(
        self, y: np.ndarray, edges: np.ndarray, tol: float, floor: float
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """With half steps and with whole ones. An early error may be larger, since it decays."""
        coarse, wanted, count = y, self._longest, 0
        for start, stop in pairwise(edges.tolist()):
            depth, done = max(0, math.ceil(math.log2((stop - start) / wanted) - 1e-9)), 0
            while done < 2**depth:
                h = (stop - start) / 2**depth
                times = start + h * (done + np.linspace(0, 1, 5))
                slope = self._slope_at(times)
                first = slope(0, y)
                whole = self._step(y, h, slope, (0, 2, 4), first)
                halves = self._step(
                    self._step(y, h / 2, slope, (0, 1, 2), first), h / 2, slope, (2, 3, 4)
                )
                lasting = np.exp(
                    -(self._rates * (edges[-1] - times[-1])).clip(0, -math.log(_LASTING))
                )
                error = _norm(lasting * (halves - whole)) / _GAIN
                allowed = tol * max(_norm(halves), floor)
                if error > allowed and depth < _DEEPEST and count < _MOST_STEPS:
                    depth, done = depth + 1, 2 * done
                    continue
                coarse = whole if coarse is y else self._step(coarse, h, slope, (0, 2, 4))
                y, done, count = halves, done + 1, count + 1
                wanted = min(h * (2 if 24 * error <= allowed else 1), self._longest)
                if wanted >= 2 * h and depth and done % 2 == 0:
                    depth, done = depth - 1, done // 2
                if depth == 0 and wanted > h:  # a short cell says nothing against a longer step
                    wanted = min(8 * h, self._longest)
        return y, coarse, count

    def __call__(
        self, y: np.ndarray, edges: np.ndarray, tol: float, typical: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """y at the last of the cells' ``edges``, and its error. ``typical`` is about its norm."""
        local = tol
        for _ in range(_ATTEMPTS):
            with np.errstate(all="ignore"):  # a step that is too long may overflow
                fine, coarse, count = self._march(y, edges, local, 1e-2 * typical)
                error = (fine - coarse) / _GAIN
            allowed = tol * max(_norm(fine), 1e-6 * typical)
            if not _norm(error) > allowed or count >= _MOST_STEPS / 4:
                break
            local = max(local * max(allowed / _norm(error), 1e-3) ** 1.25 / 2, 1e-14)
        return fine, error


def _norm(y: np.ndarray) -> float:
    return float(linalg.norm(y.ravel(), check_finite=False))  # numpy's overflows in extreme units
