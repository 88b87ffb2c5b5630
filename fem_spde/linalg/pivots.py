"""A pivoted Cholesky factorisation of a kernel, on points picked from a quadrature rule.

With the pivots P and q(P, P) = L Lᵀ, the modes L⁻¹ q(P, ·) describe the field given its values at
P. What they leave out is again a covariance, so the error's trace is also its trace norm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
        modes: The values of the modes at this rank's share of the points, a row for each point.
        left: What they leave of the variance ``prior``.
    """

    chosen: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    prior: np.ndarray
    modes: np.ndarray
    left: np.ndarray

    def modes_at(self, picks: np.ndarray, comm: Communicator, root_only: bool) -> np.ndarray:
        """Their values at some of the points, as columns."""
        mine, rising = comm.share(len(self.chosen)), np.sort(picks)
        own = rising[(mine.start <= rising) & (rising < mine.stop)] - mine.start
        rows = comm.stack(self.modes[own], root_only)
        return (rows[np.searchsorted(rising, picks)] if len(rows) else rows).T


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

    def _solved(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        return (
            blas.dtrsm(1.0, self.L.T, columns, trans_a=not transposed) if columns.size else columns
        )

    def whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times a matrix, of whose columns each rank takes its share."""
        if not matrix.size:
            return np.empty(matrix.shape)
        mine = matrix[:, self._comm.share(matrix.shape[1])]
        return self._comm.stack(self._solved(mine, transposed).T).T

    def _with_pivots(self, x: np.ndarray) -> np.ndarray:
        """q(P, x)."""
        values = np.empty((x.shape[1], len(self.L)))
        width = _CACHED_VALUES // max(len(self.L), 1) + 1
        for first in range(0, len(values) if values.size else 0, width):
            values[first : first + width] = self._kernel(x[:, first : first + width], self.x)
        return values.T

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        """The sum of squares of each row, for all ranks' rows."""
        return self._comm.stack(np.einsum("nk,nk->n", rows, rows)[:, None])[:, 0]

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
        modes = self._solved(self._with_pivots(x[:, self._comm.share(len(chosen))])).T
        left = prior - self._squares(modes)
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
        self.newest = float(self._squares(pool.modes[:, len(self.L) - newest :]) @ self._weights)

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
        y, modes = pool.x[:, picks], pool.modes_at(picks, self._comm, root_only=False)
        mine = self._comm.share(len(pool.chosen))
        shapes = pool.modes @ modes
        if shapes.size:
            shapes = (self._kernel(pool.x[:, mine], y) - shapes) / pool.left[picks]
        shapes[np.arange(mine.start, mine.stop)[:, None] == picks] = 1.0  # in spite of rounding
        squares = factors * lost[picks] / self._comm.sum(pool.weights[mine] @ shapes**2)
        return y, modes, np.sqrt(squares) / pool.left[picks]

    def _choose(self, picks: np.ndarray, known: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """The greedy choice among candidates with ``known`` modes, and the new rows of L."""
        x = self._pool.x[:, picks]
        scale = (1 - 0.01 * np.linspace(0, 1, len(picks))) / np.sqrt(self._pool.prior[picks])
        schur = (self._kernel(x, x) - known.T @ known) * scale * scale[:, None]
        triangle, order, rank, _ = lapack.dpstrf(schur, tol=_ROUNDING / 2, lower=True)
        order = order[: min(count, rank)] - 1
        corner = np.tril(triangle[: len(order), : len(order)]) / scale[order, None]
        return picks[order], np.hstack([known[:, order].T, corner])

    def extend(self, count: int) -> None:
        """Add up to ``count`` pivots, from candidates drawn by what is left, if anything is."""
        if self.left_out <= 0:
            return
        # The random keys also settle the ties of a stationary kernel, which rounding would decide.
        pool, comm = self._pool, self._comm
        keys = self._weights * pool.left / self._random.standard_exponential(len(pool.left))
        picks = np.argsort(-keys)[: min(3 * count, np.count_nonzero(keys))]
        known = pool.modes_at(picks, comm, root_only=True)
        new, rows = comm.on_root(partial(self._choose, picks, known, count))
        self.L = np.pad(self.L, (0, len(new)))
        self.L[len(self.L) - len(new) :] = rows
        self.x = np.hstack([self.x, pool.x[:, new]])
        self.look_again(len(new))
