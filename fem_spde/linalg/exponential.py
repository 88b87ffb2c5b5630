"""Linear differential equations with small dense matrices, however stiff they are."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .series import power, sandwich

_UNDERFLOW_EXPONENT = 230  # e^−230 ≈ 1e-100 counts as zero, since subnormal numbers are very slow
# For |z| below this radius, the recurrence for φ_k cancels, and so many terms of its series serve.
_PHI_RADIUS, _PHI_TERMS = 0.5, 14

# ``gramian`` starts from a Taylor series over a time h with ‖hL‖ at most this norm.
_TAYLOR_TERMS, _TAYLOR_NORM = 10, 0.05  # the next term is below 1e-17
# Squaring a matrix near I so many times loses four digits. Earlier squarings act on E − I instead.
_PLAIN_SQUARINGS = 14
_MOST_DOUBLINGS = 120  # 2^120 spans the rates of any mesh
# Bounds on ‖e^{Lt}‖ ‖e^{Rt}‖: the rest of the integral is rounding, or it is about to overflow.
_DECAYED, _DIVERGED = 1e-17, 1e200

# At least this share of a step's error is taken to last, since the drift moves it to slower modes.
_LEAST_LASTING = 0.01
# Halving the steps divides the error by 16 in the limit, and by 5 at worst if the problem is stiff.
# So the error of the halved steps is at most their difference from the whole ones over this.
_HALVING_GAIN = 4.0
_ROOM_TO_DOUBLE = 24  # a doubled step has about 16 times the error, and this leaves a margin
# Errors are relative to ‖y‖, but to no less than these shares of its typical norm.
_STEP_FLOOR, _END_FLOOR = 1e-2, 1e-6
# Bounds that only end a refinement which rounding or growth would keep going.
_ATTEMPTS, _MOST_HALVINGS, _MOST_STEPS, _LEAST_TOL = 4, 40, 2**16, 1e-14

#: Takes k and y to y′ + rates × y, at the k-th of a step's five equally spaced times.
Slope = Callable[[int, np.ndarray], np.ndarray]


def decay(rates: np.ndarray, time: float | np.ndarray) -> np.ndarray:
    """e^{−rates × time}, with no subnormal numbers, on which arithmetic is very slow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(rates * time < _UNDERFLOW_EXPONENT, np.exp(-rates * time), 0.0)


def phi(z: np.ndarray, order: int) -> list[np.ndarray]:
    """The list e^z, φ_1(z), …, φ_order(z), entry by entry, where φ_k(z) = Σ_j zʲ / (j + k)!."""
    is_small = np.abs(z) < _PHI_RADIUS
    small, inverse = z[is_small], 1 / np.where(is_small, 1.0, z)
    values = [np.exp(np.maximum(z, -_UNDERFLOW_EXPONENT)) * (z > -_UNDERFLOW_EXPONENT)]
    for k in range(order):  # upwards, by φ_{k+1} = (φ_k − 1/k!) / z
        values.append((values[-1] - 1 / math.factorial(k)) * inverse)
    series = np.polyval([1 / math.factorial(j + order) for j in reversed(range(_PHI_TERMS))], small)
    for k in range(order, 0, -1):  # for small z, downwards from the series of the last
        values[k][is_small] = series
        series = series * small + 1 / math.factorial(k - 1)
    return values


def gramian(
    L: np.ndarray, X: np.ndarray, R: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integral ∫ e^{Ls} X e^{Rᵀs} ds from 0 to ``end``, and the matrices e^{L end}, e^{R end}.

    A Taylor series gives all three for a short time h. The time is then doubled again and again,
    by W(2h) = W(h) + e^{Lh} W(h) e^{Rᵀh} for the integral W. ``end`` may be infinite, and the
    integral is then infinite unless it converges.
    """
    generators = [L] if R is L else [L, R]
    h = _TAYLOR_NORM / max(*(np.abs(G).sum(axis=1).max() for G in generators), 1 / end)
    count = _MOST_DOUBLINGS if end == math.inf else max(0, math.ceil(math.log2(end / h)))
    h = h if end == math.inf else end / 2**count
    total = term = h * X
    is_symmetric = R is L and np.array_equal(X, X.T)
    increments = terms = [h * G for G in generators]  # these sum up to e^{Gh} − I
    for k in range(2, _TAYLOR_TERMS + 1):
        moved = L @ term
        term = h / k * (moved + (moved.T if is_symmetric else term @ R.T))
        terms = [h / k * G @ each for G, each in zip(generators, terms, strict=True)]
        total = total + term
        increments = [a + b for a, b in zip(increments, terms, strict=True)]
    powers = [np.eye(len(D)) + D for D in increments]
    for remaining in range(count, 0, -1):
        if end == math.inf:
            if not _DECAYED < np.linalg.norm(powers[0]) * np.linalg.norm(powers[-1]) < _DIVERGED:
                break
        elif not any(E.any() for E in powers):  # all has decayed
            break
        total = total + sandwich(powers[0], total, powers[-1])
        if remaining > _PLAIN_SQUARINGS and np.abs(np.diag(powers[0])).max() > 0.5:
            increments = [2 * D + D @ D for D in increments]
            powers = [np.eye(len(D)) + D for D in increments]
        else:
            powers = [power(E, 2) for E in powers]
    if end == math.inf and np.linalg.norm(powers[0]) * np.linalg.norm(powers[-1]) > _DECAYED:
        total = np.full(total.shape, np.inf)
    return total, powers[0], powers[-1]


class _March(NamedTuple):
    """The end of one pass through time: y from halved and from whole steps, and their number."""

    fine: np.ndarray
    coarse: np.ndarray
    steps: int


class Integrator:
    """An adaptive exponential Runge–Kutta method for y′ = −rates × y + slope (Krogstad 2005).

    It has order four, and is exact in the rates. Errors are estimated by step doubling.

    Args:
        rates: The decay rate of each entry of y.
        slope_at: Takes a step's five equally spaced times, all in one cell, to its ``Slope``.
        longest: The longest step.
    """

    def __init__(
        self, rates: np.ndarray, slope_at: Callable[[np.ndarray], Slope], longest: float
    ) -> None:
        self._rates, self._slope_at, self._longest = rates, slope_at, longest
        self._phi = lru_cache(maxsize=6)(lambda h: phi(-h * rates, 3))

    def _step(
        self,
        y: np.ndarray,
        h: float,
        slope: Slope,
        nodes: Sequence[int],
        first: np.ndarray | None = None,
    ) -> np.ndarray:
        """y after one step of length h.

        ``nodes`` number the step's start, middle and end among the five times of ``slope``.
        ``first`` is the slope at the start, if it is known. The later slopes are relative to it.
        """
        start, middle, end = nodes
        half_decay, half_phi_1, half_phi_2, _ = self._phi(h / 2)
        whole_decay, phi_1, phi_2, phi_3 = self._phi(h)
        first = slope(start, y) if first is None else first
        half_euler = half_decay * y + h / 2 * half_phi_1 * first
        second = slope(middle, half_euler) - first
        third = slope(middle, half_euler + h * half_phi_2 * second) - first
        euler = whole_decay * y + h * phi_1 * first
        fourth = slope(end, euler + 2 * h * phi_2 * third) - first
        second += third
        return euler + h * (phi_2 * (2 * second - fourth) + 4 * phi_3 * (fourth - second))

    def _march(self, y: np.ndarray, edges: np.ndarray, tol: float, floor: float) -> _March:
        """One pass through the cells, with each step's error below ``tol`` × max(‖y‖, ``floor``).

        A step is its cell halved ``depth`` times, and ``done`` such steps of the cell lie behind.
        Only the part of an error that lasts until the end counts, so early steps can be longer.
        """
        coarse, wanted, steps = y, self._longest, 0
        for start, stop in pairwise(edges.tolist()):
            depth = max(0, math.ceil(math.log2((stop - start) / wanted) - 1e-9))  # 1e-9: rounding
            done = 0
            while done < 2**depth:
                h = (stop - start) / 2**depth
                times = start + h * (done + np.linspace(0, 1, 5))
                slope = self._slope_at(times)
                first = slope(0, y)
                whole = self._step(y, h, slope, nodes=(0, 2, 4), first=first)
                halves = self._step(y, h / 2, slope, nodes=(0, 1, 2), first=first)
                halves = self._step(halves, h / 2, slope, nodes=(2, 3, 4))

                exponents = self._rates * (edges[-1] - times[-1])
                lasting = np.exp(-exponents.clip(0, -math.log(_LEAST_LASTING)))
                error = _norm(lasting * (halves - whole)) / _HALVING_GAIN
                allowed = tol * max(_norm(halves), floor)
                if error > allowed and depth < _MOST_HALVINGS and steps < _MOST_STEPS:
                    depth, done = depth + 1, 2 * done
                    continue

                coarse = whole if coarse is y else self._step(coarse, h, slope, nodes=(0, 2, 4))
                y = halves
                done, steps = done + 1, steps + 1
                wanted = min(h * (2 if _ROOM_TO_DOUBLE * error <= allowed else 1), self._longest)
                if wanted >= 2 * h and depth and done % 2 == 0:
                    depth, done = depth - 1, done // 2
                if depth == 0 and wanted > h:  # a short cell says nothing against a longer step
                    wanted = min(8 * h, self._longest)
        return _March(y, coarse, steps)

    def __call__(
        self, y: np.ndarray, edges: np.ndarray, tol: float, typical: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """y at the last edge, and an estimate of its error, both in the shape of y.

        Args:
            y: The value at the first edge.
            edges: The rising ends of the cells, in each of which the slope is smooth.
            tol: The relative error at the end. The pass is repeated with a tighter tolerance for
                each step until that is met.
            typical: About the norm of y.
        """
        step_tol = tol
        for _ in range(_ATTEMPTS):
            with np.errstate(all="ignore"):  # a step that is too long may overflow
                march = self._march(y, edges, step_tol, floor=_STEP_FLOOR * typical)
                error = (march.fine - march.coarse) / _HALVING_GAIN
            allowed = tol * max(_norm(march.fine), _END_FLOOR * typical)
            if not _norm(error) > allowed or march.steps >= _MOST_STEPS / 4:
                break
            # A step's error goes as h⁵ and the final one as h⁴. Aim at half, by a bounded change.
            reduction = max(allowed / _norm(error), 1e-3)
            step_tol = max(step_tol * reduction ** (5 / 4) / 2, _LEAST_TOL)
        return march.fine, error


def _norm(y: np.ndarray) -> float:
    return float(linalg.norm(y.ravel(), check_finite=False))  # numpy's overflows in extreme units
