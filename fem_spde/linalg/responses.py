"""The exact solution of y′ = G y + θ(t) @ loads, for a constant G and piecewise polynomial θ.

On a cell of length h, on which θ has the Legendre coefficients c_k,

    y(h) = e^{Gh} y(0) + Σ_k c_k @ Y_k,        Y_k = ∫ e^{G(h − s)} P_k(2s/h − 1) ds  loads.

Cells of equal length share e^{Gh} and the Y_k, so each further one costs a product with a vector.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from .exponential import decay, gramian
from .piecewise import Piecewise

# Gauss's rule of so many points integrates e^{−zu} P_k to rounding up to this |z|. Beyond it,
# integration by parts loses at most two digits.
_GAUSS_POINTS, _GAUSS_LIMIT = 24, 20.0
_BLOCK_ENTRIES = 2**15  # cells × rates that are computed at once
_CACHED_ENTRIES = 2**24  # 130 MB, for the matrices e^{Gh} of different lengths h
_LENGTH_BITS = 38  # cells whose lengths agree to so many bits, or eleven digits, count as equal


def legendre_moments(z: np.ndarray, order: int) -> np.ndarray:
    """∫ e^{−z(1 − u)} P_k(2u − 1) du over (0, 1), with a last axis for k below ``order``."""
    moments = np.empty((*z.shape, order))
    is_small = np.abs(z) <= _GAUSS_LIMIT
    points, weights = legendre.leggauss(_GAUSS_POINTS)
    rule = weights[:, None] / 2 * legendre.legvander(points, order - 1)
    moments[is_small] = np.exp(np.outer(z[is_small], (points - 1) / 2)) @ rule
    # For large z, integrate by parts. Row j and column k has the j-th derivative of P_k(2u − 1)
    # at u = 1.
    slopes = [[math.perm(k + j, j) * math.comb(k, j) for k in range(order)] for j in range(order)]
    large, degrees = z[~is_small, None], np.arange(order)
    at_end, at_start = (
        large ** -(degrees + 1.0) * sign**degrees @ np.array(slopes, float) for sign in (-1, 1)
    )
    with np.errstate(invalid="ignore"):  # growth may overflow
        moments[~is_small] = at_end - decay(large, 1.0) * (-1) ** degrees * at_start
    return moments


def _rounded(lengths: np.ndarray) -> np.ndarray:
    """Lengths rounded so that the differences of evenly spaced times become exactly equal."""
    mantissas, exponents = np.frexp(lengths)
    return np.ldexp(np.round(np.ldexp(mantissas, _LENGTH_BITS)), exponents - _LENGTH_BITS)


def _diagonal_steps(
    rates: np.ndarray, loads: np.ndarray, theta: Piecewise
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each cell, the diagonal of e^{Gh} and the vector Σ_k c_k @ Y_k, if G = −diag(rates)."""
    lengths = _rounded(np.diff(theta.breaks))
    count = _BLOCK_ENTRIES // len(rates) + 1
    for first in range(0, len(lengths), count):
        h, which = np.unique(lengths[first : first + count], return_inverse=True)
        moments = h[:, None, None] * legendre_moments(np.outer(h, rates), theta.order)
        forcing = theta.coefficients[first : first + count] @ loads
        added = np.einsum("cik,cki->ci", moments[which], forcing)
        yield from zip(decay(rates, h[:, None])[which], added, strict=True)


def _dense_steps(
    G: np.ndarray, loads: np.ndarray, theta: Piecewise
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each cell, the matrix e^{Gh} and the vector Σ_k c_k @ Y_k."""
    # The vector of all P_k(1 − 2s/h) starts as ones, and has the constant generator −2Dᵀ/h.
    D = legendre.legder(np.eye(theta.order + 1))[:, :-1]
    generator = np.kron(-2 * D.T, np.eye(len(loads)))
    repeated = np.tile(loads.T, theta.order)

    @lru_cache(_CACHED_ENTRIES // G.size + 1)
    def over_cell(h: float) -> tuple[np.ndarray, np.ndarray]:
        Y, E, _ = gramian(G, repeated, generator / h, h)
        return E, Y

    for h, c in zip(_rounded(np.diff(theta.breaks)).tolist(), theta.coefficients, strict=True):
        E, Y = over_cell(h)
        yield E, Y @ c.ravel()


def responses(
    G: np.ndarray, start: np.ndarray, loads: np.ndarray, theta: Piecewise
) -> Iterator[np.ndarray]:
    """Yield the vector y at the end of each of θ's cells, from y(0) = ``start``.

    ``loads`` has a row for each function of θ. A vector ``G`` stands for a diagonal matrix.
    """
    y, is_diagonal = start, G.ndim == 1
    steps = _diagonal_steps(-G, loads, theta) if is_diagonal else _dense_steps(G, loads, theta)
    for E, added in steps:
        y = (E * y if is_diagonal else E @ y) + added
        yield y
