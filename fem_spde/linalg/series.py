"""Sums of the form Σ_m w_m Lᵐ X (Rᵐ)ᵀ in far fewer products than they have terms.

Each of the operators L, R and S is a matrix, or a vector that stands for a diagonal matrix.
"""

import math

import numpy as np

#: The identity operator of any size, by broadcasting.
IDENTITY = np.ones(1)
_STORED_ENTRIES = 2**25  # 270 MB, for the terms that ``weighted_sum`` keeps
# Smaller entries count as zero. Decaying powers would else become subnormal, which is very slow.
_NEGLIGIBLE = 1e-100


def times(S: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The product S X of an operator and a matrix."""
    return S[:, None] * X if S.ndim == 1 else S @ X


def sandwich(L: np.ndarray, X: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The product L X Rᵀ of a matrix X and two operators."""
    return times(L, X * R if R.ndim == 1 else X @ R.T)


def _flushed(S: np.ndarray) -> np.ndarray:
    """A copy of S with its negligible entries set to zero."""
    return np.where(np.abs(S) < _NEGLIGIBLE, 0.0, S)


def _product(S: np.ndarray, T: np.ndarray) -> np.ndarray:
    return _flushed(S * T if S.ndim == 1 else S @ T)


def power(S: np.ndarray, n: int) -> np.ndarray:
    """The operator Sⁿ, by repeated squaring."""
    if n <= 1:
        return S if n else IDENTITY
    half = power(_product(S, S), n // 2)
    return _product(S, half) if n % 2 else half


def geometric_sum(L: np.ndarray, X: np.ndarray, R: np.ndarray, n: int) -> np.ndarray:
    """The matrix Σ_{m<n} Lᵐ X (Rᵐ)ᵀ, in O(log n) products by doubling the step."""
    if n == 1:
        return X
    L2 = _product(L, L)
    R2 = L2 if R is L else _product(R, R)
    total = geometric_sum(L2, X, R2, n // 2)
    total = total + sandwich(L, total, R)
    return X + sandwich(L, total, R) if n % 2 else total


def weighted_sum(L: np.ndarray, X: np.ndarray, R: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The matrix Σ_m w[m] Lᵐ X (Rᵐ)ᵀ, in O(√len(w)) products if memory allows."""
    if L.ndim == R.ndim == 1:
        return X * _diagonal_weights(L, R, w)
    # Paterson and Stockmeyer: Horner's scheme over chunks, which share their first powers.
    chunk = max(1, min(math.isqrt(len(w)), _STORED_ENTRIES // max(1, X.size)))
    terms = np.empty((chunk, *X.shape))
    terms[0] = X
    for m in range(1, chunk):
        terms[m] = sandwich(L, terms[m - 1], R)
    weights = np.pad(w, (0, -len(w) % chunk)).reshape(-1, chunk)[::-1]
    L, R = power(L, chunk), power(R, chunk)
    total = np.zeros(X.shape)
    for first in range(0, len(weights), chunk):
        for part in np.tensordot(weights[first : first + chunk], terms, axes=1):
            total = part + sandwich(L, total, R)
    return total


def _diagonal_weights(L: np.ndarray, R: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The matrix of Σ_m w[m] (L_i R_k)ᵐ over i and k. A mode drops out once it has decayed."""
    total, chunk = np.zeros((len(L), len(R))), min(len(w), 512)
    powers = [_flushed(S[:, None] ** np.arange(chunk)) for S in (L, R)]
    for first in range(0, len(w), chunk):
        part = w[first : first + chunk]
        starts = L**first, R**first
        alive = [np.flatnonzero(np.abs(start) > _NEGLIGIBLE) for start in starts]
        left, right = (
            start[rows, None] * table[rows, : len(part)]
            for start, table, rows in zip(starts, powers, alive, strict=True)
        )
        total[np.ix_(*alive)] += (left * part) @ right.T
    return total
