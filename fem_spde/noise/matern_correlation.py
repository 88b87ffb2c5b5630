"""The Matérn correlation as a function of s = √(2ν) r / length_scale, for any ν.

The common half-integers and ν = ∞ have closed forms, which ``matern.c`` evaluates. Each other ν
is looked up in a cubic spline in log s.
"""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy
from scipy import linalg, special
from scipy.spatial.distance import cdist

from ..jit import Kernel, agrees

# The half-integers in common use are a cubic, lowest power first, times exp(−s).
_CUBICS = {
    0.5: (1, 0, 0, 0), 1.5: (1, 1, 0, 0), 2.5: (1, 1, 1 / 3, 0), 3.5: (1, 1, 0.4, 1 / 15),
    math.inf: (1, 0, 0, 0),
}  # fmt: skip
_DECLARATION = """void values(ptrdiff_t n, const double *x, ptrdiff_t m, const double *y,
    double scale, const double *p, int is_gaussian, double *q);"""
_LOG_SMALLEST, _KNOTS = -40.0, 2**15  # s below rounding, and knots for 13 digits


def _exact(nu: float, s: np.ndarray) -> np.ndarray:
    """The correlation 2^(1−ν) s^ν K_ν(s) / Γ(ν), accurately but slowly."""
    if nu < 30:
        s = np.maximum(s, 1e-8) if nu > 1 else s  # K_ν overflows where the result is 1 anyway
        scale = (1 - nu) * math.log(2) - special.gammaln(nu)
        return np.exp(scale + nu * np.log(s) - s) * special.kve(nu, s)
    # For large ν it is E exp(−s²/4G) with G ~ Gamma(ν), by Gauss–Laguerre quadrature.
    k = np.arange(60)
    nodes, vectors = linalg.eigh_tridiagonal(2.0 * k + nu, np.sqrt(k[1:] * (k[1:] + nu - 1)))
    return np.exp(-np.outer(s**2, 0.25 / nodes)) @ vectors[0] ** 2


@lru_cache(maxsize=8)
def _table(nu: float) -> tuple[float, np.ndarray]:
    """The spacing in log s and the coefficients of a spline, good to about 1e-13."""
    largest = max(750.0, 40 * math.sqrt(2 * nu))
    knots, spacing = np.linspace(_LOG_SMALLEST, math.log(largest), _KNOTS, retstep=True)
    spline = scipy.interpolate.CubicSpline(np.arange(_KNOTS), _exact(nu, np.exp(knots)))
    return float(spacing), spline.c


def matern_values(
    x: np.ndarray, y: np.ndarray, variance: float, length_scale: float, nu: float
) -> np.ndarray:
    """The kernel at all pairs of points of the shapes (3, n) and (3, m), of shape (n, m)."""
    scale = math.sqrt(0.5 if nu == math.inf else 2 * nu) / length_scale
    if nu not in _CUBICS:
        centre = x[:, :1] if x.size else 0.0
        return variance * _tabulated(nu, cdist(scale * (x - centre).T, scale * (y - centre).T))
    q = np.empty((x.shape[1], y.shape[1]))
    arrays = x, y, variance * np.array(_CUBICS[nu]), q
    left, right, cubic, out = (
        _KERNEL.ffi.from_buffer("double[]", np.ascontiguousarray(a, float)) for a in arrays
    )
    _KERNEL.lib.values(len(q), left, y.shape[1], right, scale, cubic, nu == math.inf, out)
    return q


def _kernel_is_right() -> bool:
    """Whether the compiled closed forms agree with ``_exact`` on a few points."""
    x, y = np.sin(np.arange(15.0)).reshape(3, 5), np.cos(np.arange(111.0)).reshape(3, 37)
    r = cdist(x.T, y.T) / 0.3
    expected = {nu: _exact(nu, math.sqrt(2 * nu) * r) for nu in _CUBICS if nu < math.inf}
    expected[math.inf] = np.exp(-(r**2) / 2)
    return all(agrees(matern_values(x, y, 1.0, 0.3, nu), q) for nu, q in expected.items())


_KERNEL = Kernel(Path(__file__).with_name("matern.c"), _DECLARATION, _kernel_is_right)


def _tabulated(nu: float, s: np.ndarray) -> np.ndarray:
    """The correlation from the spline. A Bessel function would cost twenty times as much."""
    spacing, (cubic, square, linear, constant) = _table(nu)
    position = (np.log(np.maximum(s, math.exp(_LOG_SMALLEST))) - _LOG_SMALLEST) / spacing
    np.clip(position, 0, _KNOTS - 2, out=position)
    knot = position.astype(np.intp)
    position -= knot
    values = ((cubic[knot] * position + square[knot]) * position + linear[knot]) * position
    return np.where(s == 0, 1.0, values + constant[knot])
