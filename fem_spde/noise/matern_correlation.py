"""The Matérn correlation as a function of s = √(2ν) r / length_scale, for any ν."""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, special
from scipy.interpolate import CubicSpline

# The half-integers in common use: a polynomial, highest power first, times exp(−s).
_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0), 3.5: (1 / 15, 0.4, 1.0, 1.0)}
_LOG_SMALLEST, _KNOTS = -40.0, 2**15  # s below rounding, and knots for 13 digits


def _exact(nu: float, s: np.ndarray) -> np.ndarray:
    """2^(1−ν) s^ν K_ν(s) / Γ(ν), accurately but slowly."""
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
    return float(spacing), CubicSpline(np.arange(_KNOTS), _exact(nu, np.exp(knots))).c


def correlation(nu: float, s: np.ndarray) -> np.ndarray:
    """The correlation for a finite ν. It overwrites ``s``."""
    if nu in _POLYNOMIALS:
        leading, *others = _POLYNOMIALS[nu]
        decay = np.negative(s)
        np.exp(decay, out=decay)
        if others:
            polynomial = s if others == [1.0] else leading * s
            for coefficient in others[:-1]:
                polynomial += coefficient
                polynomial *= s
            polynomial += others[-1]
            decay *= polynomial
        return decay
    # A Bessel function costs twenty times as much as this look-up.
    spacing, (cubic, square, linear, constant) = _table(nu)
    position = (np.log(np.maximum(s, math.exp(_LOG_SMALLEST))) - _LOG_SMALLEST) / spacing
    np.clip(position, 0, _KNOTS - 2, out=position)
    knot = position.astype(np.intp)
    position -= knot
    values = ((cubic[knot] * position + square[knot]) * position + linear[knot]) * position
    return np.where(s == 0, 1.0, values + constant[knot])
