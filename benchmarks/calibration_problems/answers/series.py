"""Eigenfunction series of the heat equation in the unit box, with cold or insulated walls."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, gammaln, kv


def gauss(edges, order=6):
    """The points and weights of Gauss's rule on each interval between ``edges``."""
    points, weights = np.polynomial.legendre.leggauss(order)
    left, widths = np.asarray(edges)[:-1, None], np.diff(edges)[:, None]
    return (left + widths * (points + 1) / 2).ravel(), (widths * weights / 2).ravel()


# A rule on (0, 1) for integrands that change on every scale near 0.
TIMES, TIME_WEIGHTS = gauss(np.r_[0, np.geomspace(1e-9, 1, 40)])


def saturation(rate, end_time=1.0):
    """∫ exp(−rate t) dt from 0 to the end time."""
    return end_time * exprel(-rate * end_time)


@dataclass(frozen=True)
class Law:
    """The pointwise mean and variance of a Gaussian field in a box, as functions of x."""

    sides: np.ndarray
    mean: Callable
    variance: Callable

    def at(self, point):
        """The mean and the deviation at a point."""
        x = np.array(point, float)[:, None]
        return self.mean(x).item(), math.sqrt(self.variance(x).item())

    def integral(self, f):
        """∫ f(mean, deviation) dx, by the midpoint rule."""
        count = {1: 2000, 2: 300, 3: 60}[len(self.sides)]
        axes = [side * (np.arange(count) + 0.5) / count for side in self.sides]
        x = np.reshape(np.meshgrid(*axes), (len(axes), -1))
        return np.prod(self.sides) * np.mean(f(self.mean(x), np.sqrt(self.variance(x))))


def eigenpair(numbers, sides, insulated):
    """A product of cosines or sines, of height 1, and its eigenvalue of −Δ."""
    wave, k = np.cos if insulated else np.sin, np.pi * np.array(numbers) / sides
    return lambda x: math.prod(wave(k_i * x_i) for k_i, x_i in zip(k, x, strict=False)), k @ k


def wave_numbers(insulated, count):
    return np.pi * np.arange(0 if insulated else 1, count)


def waves(k, x, insulated):
    """The orthonormal eigenfunctions of the unit interval, at a point."""
    return np.where(k > 0, math.sqrt(2), 1.0) * (np.cos if insulated else np.sin)(k * x)


def spread(profiles, diffusion, times, point, insulated):
    """X(point) at ``times``, if X(0) is the product of one narrow profile for each axis."""
    k = wave_numbers(insulated, 4000)
    decay = np.exp(-diffusion * np.outer(times, k**2))
    return math.prod(
        decay @ (waves(k, p.centre, insulated) * p.transform(k) * waves(k, x, insulated))
        for p, x in zip(profiles, point, strict=True)
    )


def spread_norm(profiles, diffusion, times, insulated):
    """‖X‖² at ``times``, for the same X(0)."""
    k = wave_numbers(insulated, 4000)
    decay = np.exp(-2 * diffusion * np.outer(times, k**2))
    return math.prod(
        decay @ (waves(k, p.centre, insulated) * p.transform(k)) ** 2 for p in profiles
    )


def matern(distance, length_scale, nu):
    """Matérn's correlation function."""
    if nu == math.inf:
        return np.exp(-((distance / length_scale) ** 2) / 2)
    s = np.maximum(math.sqrt(2 * nu) * distance / length_scale, 1e-12)
    return 2 ** (1 - nu) * s**nu * kv(nu, s) / math.gamma(nu)


def _gaussian_mixture(length_scale, nu):
    """Matérn's kernel averages Gaussian ones of length ℓ √(G / ν), over G ~ Gamma(ν)."""
    if nu == math.inf:
        return [(length_scale, 1.0)]
    logs = np.arange(-12 / nu, 4, 0.5)
    weights = 0.5 * np.exp(nu * logs - np.exp(logs) - gammaln(nu))
    return zip(length_scale * np.sqrt(np.exp(logs) / nu), weights, strict=True)


def matern_norm(length_scale, nu, dim, diffusion, times, insulated):
    """E‖X‖² at ``times``, if X(0) has Matérn's covariance with variance 1.

    A Gaussian kernel is a product over the axes. On each, ∬ q(x − y) e(x) e(y) is the integral of
    2q against the autocorrelation of the eigenfunction e.
    """
    k = wave_numbers(insulated, int(20 + 10 / length_scale))[:, None]
    decay = np.exp(-2 * diffusion * np.outer(times, k**2))
    total = 0.0
    for length, weight in _gaussian_mixture(length_scale, nu):
        reach = min(1.0, 6 * length)
        r, w = gauss(np.linspace(0, reach, 8 + int(k.max() * reach / 4)))
        ends = r * np.sinc(k * r / np.pi) * (k > 0)
        overlap = (1 - r) * np.cos(k * r) + (-ends if insulated else ends)
        total += weight * (decay @ (overlap @ (2 * w * matern(r, length, math.inf)))) ** dim
    return total
