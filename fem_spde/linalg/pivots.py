"""A pivoted Cholesky factorisation of a kernel, on points picked from a quadrature rule.

With the pivots P and q(P, P) = L Lᵀ, the modes L⁻¹ q(P, ·) describe the field given its values at
P. What they leave out is again a covariance, so the error's trace is also its trace norm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .failures import Unresolved
from .partition import Map

#: From two sets of points as columns, q(x_i, y_k) for all pairs.
KernelValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
_SMALLEST_POOL = 2048  # a sum over so many points is good to a few percent
_ROUNDING = 1e-13  # of a variance, after some hundred subtractions
_CACHED_VALUES = 2**16  # a block of kernel values that stays in the processor's cache
# Places are told apart by their variance in bands of e^2.5 ≈ 12, down to 3e-17 of the largest.
# Anything quieter is below the rounding of a covariance, and shares the last band.
_BAND, _BANDS = 2.5, 15.2


@dataclass(frozen=True, eq=False)
class _Pool:
    """Some points of the rule, with weights that make sums over them unbiased.

    Attributes:
        modes: The values of the modes, of shape (modes, points).
        left: What they leave of the variance ``prior``.
    """

    chosen: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    prior: np.ndarray
    modes: np.ndarray
    left: np.ndarray


def _stratified(
    share: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indices drawn in proportion to ``share``, and the factors that make their sums unbiased."""
    share = share / share.sum()
    strata = (np.arange(count) + random.random(count)) / count
    chosen, repeats = np.unique(np.searchsorted(np.cumsum(share)[:-1], strata), return_counts=True)
    return chosen, repeats / (count * share[chosen])


def _normalised(share: np.ndarray) -> np.ndarray:
    return share / (share.sum() or 1.0)


def _by_loudness(share: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``share``, rescaled so that quiet places get as much of it as loud ones."""
    relative = np.maximum(variance / (variance.max() or 1.0), math.exp(-_BAND * _BANDS))
    band = (-np.log(relative) / _BAND).astype(int)
    totals = np.bincount(band, share)[band]
    return _normalised(np.divide(share, totals, out=np.zeros(len(share)), where=totals > 0))


class Pivots:
    """The factorisation so far, and what it leaves out. All ranks grow it in stages.

    Attributes:
        sensitivity: Once it is given, the weight of the variance at each point of the rule.
        left_out: ∫ of the variance that the modes leave out.
        newest: ∫ of the variance of the newest modes.
    """

    def __init__(
        self,
        kernel: KernelValues,
        variance: Map,
        x: np.ndarray,
        weights: np.ndarray,
        comm: Communicator,
    ) -> None:
        """``variance`` gives q(x, x). The rule has the points ``x`` as columns."""
        self._kernel, self._points, self._volumes, self._comm = kernel, x, weights, comm
        mine = variance(x[:, comm.share(len(weights))])
        self._variance = comm.stack(mine[:, None])[:, 0].clip(min=0)
        self.x, self.L = x[:, :0], np.empty((0, 0))
        self.sensitivity: np.ndarray | None = None
        self.look_again(0)

    def whitened(
        self, columns: Callable[[slice], np.ndarray], count: int, transposed: bool = False
    ) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times a matrix of ``count`` columns, of which each rank makes its share."""
        if not (count and len(self.L)):
            return np.empty((len(self.L), count))
        if (mine := columns(self._comm.share(count))).size:
            mine = blas.dtrsm(1.0, self.L.T, mine, trans_a=not transposed)
        return self._comm.stack(mine.T).T

    def _with_pivots(self, x: np.ndarray) -> np.ndarray:
        """q(P, x)."""
        values, width = np.empty((x.shape[1], len(self.L))), _CACHED_VALUES // len(self.L) + 1
        for first in range(0, len(values), width):
            values[first : first + width] = self._kernel(x[:, first : first + width], self.x)
        return values.T

    def _places_differ(self, sensitivity: np.ndarray) -> bool:
        return bool(np.ptp(sensitivity) or np.ptp(self._variance))

    def _draw(self, random: np.random.Generator, sensitivity: np.ndarray | None) -> _Pool:
        weights, variance = self._volumes, self._variance
        chosen = np.arange(len(weights))
        if (count := max(_SMALLEST_POOL, 3 * len(self.L))) < len(weights):
            # By volume and by variance, so that a small noisy spot is not missed.
            share = _normalised(weights) + _normalised(weights * variance)
            if sensitivity is not None and self._places_differ(sensitivity):
                share += _normalised(weights * variance * sensitivity)
                share += _by_loudness(weights * variance, variance)
            chosen, factors = _stratified(share, count, random)
            weights = weights[chosen] * factors
        x, prior = self._points[:, chosen], variance[chosen]
        modes = self.whitened(lambda mine: self._with_pivots(x[:, mine]), len(chosen))
        left = prior - np.einsum("kn,kn->n", modes, modes)
        if left.min() < -1e-3 * prior.max():
            self._refuse(np.column_stack([self.x, x[:, left.argmin()]]))
        return _Pool(
            chosen, x, weights, prior, modes, np.where(left > _ROUNDING * prior, left, 0.0)
        )

    def _refuse(self, x: np.ndarray) -> None:
        """The variance that is left has turned negative: blame the kernel, or else rounding."""
        eigenvalues = self._comm.on_root(lambda: np.linalg.eigvalsh(self._kernel(x, x)))
        if eigenvalues[0] < -len(eigenvalues) * _ROUNDING * eigenvalues[-1]:
            raise InputError("the kernel q is not positive semidefinite, so it is no covariance")
        raise Unresolved

    def look_again(self, newest: int) -> None:
        """Draw fresh points: an unbiased view of the rest, and the next stage's candidates."""
        self._random = probe_stream(1, len(self.L))
        self._pool = pool = self._draw(self._random, self.sensitivity)
        self._weights = pool.weights
        if self.sensitivity is not None:
            self._weights = pool.weights * self.sensitivity[pool.chosen]
        self.left_out = float(pool.left @ self._weights)
        self.newest = float((pool.modes[len(self.L) - newest :] ** 2).sum(axis=0) @ self._weights)

    def sketch(self, count: int, sensitivity: np.ndarray) -> tuple[np.ndarray, ...]:
        """Points y, the modes' values there, and scales s such that Σ s² r(·, y) r(y, ·) ≈ r.

        Here r is the kernel that is left out. Each term has the variance that its point stands
        for. It is smoother than r, so diffusion damps it less and its effect errs on the high side.
        """
        random = probe_stream(10, len(self.L))
        # The pool at hand has had no say in any pivot, and serves unless places differ.
        is_uniform = self.sensitivity is None and not self._places_differ(sensitivity)
        pool = self._pool if is_uniform else self._draw(random, sensitivity)
        lost = pool.weights * pool.left
        if not lost.any():
            return self.x[:, :0], np.empty((len(self.L), 0)), np.empty(0)
        share = _normalised(lost * sensitivity[pool.chosen]) + _by_loudness(lost, pool.prior)
        picks, factors = _stratified(share, count, random)
        y, modes = pool.x[:, picks], pool.modes[:, picks]
        shapes = (self._kernel(pool.x, y) - pool.modes.T @ modes) / pool.left[picks]
        shapes[picks, np.arange(len(picks))] = 1.0  # whatever rounding has made of it
        squares = factors * lost[picks] / (pool.weights @ shapes**2)
        return y, modes, np.sqrt(squares) / pool.left[picks]

    def _choose(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The greedy choice among candidates drawn by what is left, and the new corner of L."""
        # The random keys also settle the ties of a stationary kernel, which rounding would decide.
        pool = self._pool
        keys = self._weights * pool.left / self._random.standard_exponential(len(pool.left))
        picks = np.argsort(-keys)[: min(3 * count, np.count_nonzero(keys))]
        x, known = pool.x[:, picks], pool.modes[:, picks]
        scale = (1 - 0.01 * np.linspace(0, 1, len(picks))) / np.sqrt(pool.prior[picks])
        schur = (self._kernel(x, x) - known.T @ known) * scale * scale[:, None]
        triangle, order, rank, _ = lapack.dpstrf(schur, tol=_ROUNDING / 2, lower=True)
        order = order[: min(count, rank)] - 1
        return picks[order], np.tril(triangle[: len(order), : len(order)]) / scale[order, None]

    def extend(self, count: int) -> None:
        """Add up to ``count`` pivots, unless nothing is left out."""
        if self.left_out > 0:
            new, corner = self._comm.on_root(lambda: self._choose(count))
            above = np.zeros((len(self.L), len(new)))
            self.L = np.block([[self.L, above], [self._pool.modes[:, new].T, corner]])
            self.x = np.hstack([self.x, self._pool.x[:, new]])
            self.look_again(len(new))
