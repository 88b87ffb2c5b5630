"""A factor of a singular covariance that does not depend on rounding.

Eigenvectors flip and, for repeated eigenvalues, rotate with the last digits of the matrix, and
so with the number of ranks. Samples would change with them. So each group of columns with nearly
equal variance is rotated until it is triangular against fixed random probes.
"""

from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..parallel.streams import probe_stream
from .partition import Partition
from .sparse import Sparse

# Eigenvalues below this share of the largest are dropped. It is so small because a
# cross-covariance changes by the square root of what is dropped.
_ROUNDING = 2e-15
_CLEARLY_NEGATIVE = -1e-6  # well beyond what the solvers' errors add up to
# A perturbation ε moves a column by ε σ / gap, so gaps below this share of σ σ_max are closed.
_SMALLEST_GAP = 1e-7
# Of the largest variance: a ramp of this slope keeps rounding from ordering equal variances.
_TIE_BREAK = 1e-13


class Indefinite(InputError):
    """A matrix that should be a covariance has a clearly negative eigenvalue."""


def spectrum(
    covariance: np.ndarray, must_be_definite: bool = True, slack: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues above rounding, in decreasing order, and their eigenvectors as columns.

    If ``must_be_definite``, an eigenvalue that is clearly below −``slack`` raises ``Indefinite``.
    """
    if covariance.size == 0:
        return np.empty(0), np.empty((0, 0))
    if not np.isfinite(covariance).all():
        raise InputError("the covariance overflowed. Reduce reaction, end_time or the noise.")
    variances, vectors = np.linalg.eigh(covariance)
    if must_be_definite and variances[0] + slack < _CLEARLY_NEGATIVE * variances[-1]:
        raise Indefinite(
            f"a covariance has eigenvalues from {variances[0]:.3g} to {variances[-1]:.3g}. "
            "The kernel of noise or initial_covariance must be positive semidefinite."
        )
    count = np.count_nonzero(variances > _ROUNDING * variances[-1])
    return variances[::-1][:count].copy(), np.ascontiguousarray(vectors[:, ::-1][:, :count])


def _group_bounds(variances: np.ndarray) -> np.ndarray:
    """Where each group of nearly equal variances starts, followed by the number of variances."""
    is_gap = -np.diff(variances) > _SMALLEST_GAP * np.sqrt(variances[:1] * variances[1:])
    return np.unique([0, *(np.flatnonzero(is_gap) + 1), len(variances)])


def tail_sums(variances: np.ndarray) -> np.ndarray:
    """The variance that is lost by keeping k columns, for each k from 0 to ``len(variances)``."""
    return np.append(np.cumsum(variances[::-1])[::-1], 0.0)


def columns_needed(variances: np.ndarray, allowance: float) -> int:
    """The fewest leading columns that lose at most ``allowance`` and split no group."""
    bounds = _group_bounds(variances)
    return int(bounds[np.argmax(tail_sums(variances)[bounds] <= max(allowance, 0.0))])


def probes(variances: np.ndarray, length: int, key: int = 0) -> np.ndarray:
    """The fixed random probes of ``make_canonical``, for a factor with ``length`` rows.

    The shape is (size of the largest group, length).
    """
    count = np.diff(_group_bounds(variances)).max(initial=0)
    return probe_stream(0, key).standard_normal((count, length))


def canonical_columns(variances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply ``make_canonical`` to the columns of ``vectors`` in place, and return them.

    The vectors must be whole, and in a basis that does not itself depend on rounding.
    """
    make_canonical(variances, probes(variances, len(vectors)) @ vectors, vectors)
    return vectors


def white_loads(
    M: Sparse, lumped: np.ndarray, rows: Partition, count: int, random: np.random.Generator
) -> np.ndarray:
    """A block of ``count`` loads with a covariance close to M, which favour no direction in L².

    The root of M is taken by one Newton step from that of the whole diagonal ``lumped``.
    """
    times_M, block = rows.operator(M), rows.normals(random, count)
    lumped_root = np.sqrt(lumped[rows.mine])
    for normals in np.array_split(block, count // 16 + 1):
        normals[:] = (normals * lumped_root + times_M(normals / lumped_root)) / 2
    return block


def make_canonical(variances: np.ndarray, signature: np.ndarray, *factors: np.ndarray) -> None:
    """Flip and rotate the columns of ``factors`` in place, so that rounding has no say in them.

    Args:
        variances: The variance of each column, in decreasing order. It is updated in place.
        signature: ``probes(…) @ Z``, for the factor Z in terms of vertex values.
        factors: Z, or other matrices whose columns must turn with those of Z.
    """
    if len(variances) == 0:
        return
    signs = np.where(signature[0] < 0, -1.0, 1.0)
    signature = signature * signs
    largest = variances[0]
    for factor in factors:
        factor *= signs
    for start, stop in pairwise(_group_bounds(variances)):
        if (count := stop - start) > 1:
            rotation, triangle = np.linalg.qr(signature[:count, start:stop].T)
            rotation *= np.where(np.diag(triangle) < 0, -1.0, 1.0)
            rotated = variances[start:stop] @ rotation**2
            order = np.argsort(_TIE_BREAK * largest * np.arange(count) - rotated)
            variances[start:stop] = rotated[order]
            for factor in factors:
                factor[:, start:stop] = factor[:, start:stop] @ rotation[:, order]
