"""A pivoted Cholesky factorisation of a kernel, on points picked from a quadrature rule.

With the pivots P and q(P, P) = L Lᵀ, the modes L⁻¹ q(P, ·) describe the field given its values at
P. The residual kernel, which they leave out, is again a covariance, so the error's trace is also
its trace norm. A large rule is never used whole: each stage draws a random pool of its points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..errors import InputError
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .failures import Unresolved
from .partition import Map

#: Takes two sets of points, as columns, to the matrix of q(x_i, y_k).
KernelValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
_SMALLEST_POOL = 2048  # a sum over so many points is good to a few percent
_ROUNDING = 1e-13  # the relative error of a variance after some hundred subtractions
_CLEARLY_NEGATIVE = -1e-3  # of the largest variance: a lower residual variance ends the work
_CANDIDATES = 3  # for each new pivot. The pool, too, has so many points for each pivot
_TIE_BREAK = 0.01  # later candidates are scaled down by up to this share, so that none tie
_CACHED_VALUES = 2**16  # a block of kernel values that stays in the processor's cache
# Points are grouped by their variance in bands of e^2.5 ≈ 12, down to 3e-17 of the largest.
# Anything smaller is below the rounding of a covariance, and shares the last band.
_BAND, _BANDS = 2.5, 15.2


@dataclass(frozen=True, eq=False)
class _Pool:
    """A random subset of the rule's points, with weights that make sums over it unbiased.

    Attributes:
        indices: The points' numbers in the rule.
        x: The points, as columns.
        weights: Their quadrature weights.
        prior: The kernel's variance at each point.
        modes: The modes at this rank's share of the points, of shape (points, modes).
        residual: The variance that the modes leave out at each point.
    """

    indices: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    prior: np.ndarray
    modes: np.ndarray
    residual: np.ndarray

    def modes_at(self, picks: np.ndarray, comm: Communicator, root_only: bool) -> np.ndarray:
        """The modes at the pool's points ``picks``, of shape (modes, picks).

        With ``root_only``, the ranks other than 0 get no columns.
        """
        mine, rising = comm.share(len(self.indices)), np.sort(picks)
        own = rising[(mine.start <= rising) & (rising < mine.stop)] - mine.start
        rows = comm.stack(self.modes[own], root_only)
        return (rows[np.searchsorted(rising, picks)] if len(rows) else rows).T


class Sketch(NamedTuple):
    """Points y and scales s such that Σ s² r(·, y) r(y, ·) ≈ r, for the residual kernel r."""

    points: np.ndarray  # as columns
    modes: np.ndarray  # their values there, of shape (modes, points)
    scales: np.ndarray


def _stratified(
    share: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A stratified sample of ``count`` indices, drawn in proportion to ``share``.

    Returns the distinct indices, and a factor for each that makes sums over them unbiased.
    """
    share = share / share.sum()
    strata = (np.arange(count) + random.random(count)) / count
    chosen, repeats = np.unique(np.searchsorted(np.cumsum(share)[:-1], strata), return_counts=True)
    return chosen, repeats / (count * share[chosen])


def _normalised(share: np.ndarray) -> np.ndarray:
    return share / (share.sum() or 1.0)


def _equalised(share: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``share``, rescaled so that each band of the variance has an equal part of the sum one."""
    relative = np.maximum(variance / (variance.max() or 1.0), math.exp(-_BAND * _BANDS))
    band = (-np.log(relative) / _BAND).astype(int)
    totals = np.bincount(band, share)[band]
    return _normalised(np.divide(share, totals, out=np.zeros(len(share)), where=totals > 0))


class Pivots:
    """A pivoted Cholesky factorisation that all ranks grow together, in stages.

    Args:
        kernel: The covariance q.
        variance: Takes points, as columns, to q(x, x).
        x: The points of the quadrature rule, as columns.
        weights: The weights of the rule.
        comm: The ranks, which share the points.

    Attributes:
        x: The pivots P, as columns.
        L: The Cholesky factor of q(P, P).
        sensitivity: A weight on the variance at each point of the rule, which the caller may set.
        left_out: The integral of the residual variance, with those weights.
        newest: The same integral for the variance of the newest stage's modes.
    """

    def __init__(
        self,
        kernel: KernelValues,
        variance: Map,
        x: np.ndarray,
        weights: np.ndarray,
        comm: Communicator,
    ) -> None:
        self._kernel, self._comm = kernel, comm
        self._points, self._volumes = x, weights
        mine = variance(x[:, comm.share(len(weights))])
        self._variance = comm.stack(mine[:, None])[:, 0].clip(min=0)
        self.x, self.L = x[:, :0], np.empty((0, 0))
        self.sensitivity: np.ndarray | None = None
        self.redraw_pool(newest=0)

    def _solve_L(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times some columns, on this rank alone."""
        if not columns.size:
            return columns
        return blas.dtrsm(1.0, self.L.T, columns, trans_a=not transposed)

    def whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """L⁻¹ or L⁻ᵀ times a matrix that all ranks have. They share the work by columns."""
        if not matrix.size:
            return np.empty(matrix.shape)
        mine = matrix[:, self._comm.share(matrix.shape[1])]
        return self._comm.stack(self._solve_L(mine, transposed).T).T

    def _kernel_at_pivots(self, x: np.ndarray) -> np.ndarray:
        """The matrix q(P, x), of shape (pivots, points)."""
        values = np.empty((x.shape[1], len(self.L)))
        width = _CACHED_VALUES // max(len(self.L), 1) + 1
        for first in range(0, len(values) if values.size else 0, width):
            values[first : first + width] = self._kernel(x[:, first : first + width], self.x)
        return values.T

    def _squared_norms(self, rows: np.ndarray) -> np.ndarray:
        """The squared norms of all ranks' rows, given this rank's ``rows``."""
        return self._comm.stack(np.einsum("nk,nk->n", rows, rows)[:, None])[:, 0]

    def _is_nonuniform(self, sensitivity: np.ndarray) -> bool:
        """Whether the sensitivity or the variance differs from point to point."""
        return bool(np.ptp(sensitivity) or np.ptp(self._variance))

    def _draw(self, random: np.random.Generator, sensitivity: np.ndarray | None) -> _Pool:
        """A new pool, by importance sampling. It has all points of a small rule."""
        weights, variance = self._volumes, self._variance
        chosen = np.arange(len(weights))
        if (count := max(_SMALLEST_POOL, _CANDIDATES * len(self.L))) < len(weights):
            # By volume and by variance, so that a small noisy spot is not missed.
            share = _normalised(weights) + _normalised(weights * variance)
            if sensitivity is not None and self._is_nonuniform(sensitivity):
                share += _normalised(weights * variance * sensitivity)
                share += _equalised(weights * variance, variance)
            chosen, factors = _stratified(share, count, random)
            weights = weights[chosen] * factors
        x, prior = self._points[:, chosen], variance[chosen]
        modes = self._solve_L(self._kernel_at_pivots(x[:, self._comm.share(len(chosen))])).T
        residual = prior - self._squared_norms(modes)
        if residual.min() < _CLEARLY_NEGATIVE * prior.max():
            self._raise_for_negative_variance(np.column_stack([self.x, x[:, residual.argmin()]]))
        residual = np.where(residual > _ROUNDING * prior, residual, 0.0)
        return _Pool(chosen, x, weights, prior, modes, residual)

    def _raise_for_negative_variance(self, x: np.ndarray) -> None:
        """Blame the kernel if it is indefinite on the points x, and else rounding."""
        eigenvalues = self._comm.on_root(lambda: np.linalg.eigvalsh(self._kernel(x, x)))
        if eigenvalues[0] < -len(eigenvalues) * _ROUNDING * eigenvalues[-1]:
            raise InputError("the kernel q is not positive semidefinite, so it is no covariance")
        raise Unresolved

    def redraw_pool(self, newest: int) -> None:
        """Draw a new pool, and from it estimate ``left_out`` and the ``newest`` modes' variance.

        The estimates are unbiased, since no pivot came from this pool. The next stage's will.
        """
        self._random = probe_stream(1, len(self.L))
        self._pool = pool = self._draw(self._random, self.sensitivity)
        sensitivity = 1.0 if self.sensitivity is None else self.sensitivity[pool.indices]
        self._weights = pool.weights * sensitivity
        self.left_out = float(pool.residual @ self._weights)
        self.newest = float(
            self._squared_norms(pool.modes[:, len(self.L) - newest :]) @ self._weights
        )

    def sketch(self, count: int, sensitivity: np.ndarray) -> Sketch:
        """A random low-rank stand-in for the residual kernel r, from up to ``count`` points.

        Each term has the variance that its point stands for. It is smoother than r, so diffusion
        damps it less and its effect errs on the high side.
        """
        random = probe_stream(10, len(self.L))
        # No pivot came from the pool at hand, so it serves unless the points differ in importance.
        is_uniform = self.sensitivity is None and not self._is_nonuniform(sensitivity)
        pool = self._pool if is_uniform else self._draw(random, sensitivity)
        lost = pool.weights * pool.residual
        if not lost.any():
            return Sketch(self.x[:, :0], np.empty((len(self.L), 0)), np.empty(0))
        share = _normalised(lost * sensitivity[pool.indices]) + _equalised(lost, pool.prior)
        picks, factors = _stratified(share, count, random)
        y, modes = pool.x[:, picks], pool.modes_at(picks, self._comm, root_only=False)
        mine = self._comm.share(len(pool.indices))
        # Column k becomes r(·, y_k) / r(y_k, y_k), on this rank's share of the pool.
        shapes = pool.modes @ modes
        if shapes.size:
            shapes = (self._kernel(pool.x[:, mine], y) - shapes) / pool.residual[picks]
        shapes[np.arange(mine.start, mine.stop)[:, None] == picks] = 1.0  # in spite of rounding
        squares = factors * lost[picks] / self._comm.sum(pool.weights[mine] @ shapes**2)
        return Sketch(y, modes, scales=np.sqrt(squares) / pool.residual[picks])

    def _choose(
        self, picks: np.ndarray, known: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose up to ``count`` pivots among the pool's ``picks``, by LAPACK's pivoted Cholesky.

        ``known`` has the modes so far at the picks, as columns. Returns the new pivots' indices in
        the pool, and the new rows of L.
        """
        x = self._pool.x[:, picks]
        ramp = 1 - _TIE_BREAK * np.linspace(0, 1, len(picks))
        scale = ramp / np.sqrt(self._pool.prior[picks])
        schur = (self._kernel(x, x) - known.T @ known) * scale * scale[:, None]
        triangle, order, rank, _ = lapack.dpstrf(schur, tol=_ROUNDING / 2, lower=True)
        order = order[: min(count, rank)] - 1  # LAPACK counts from one
        corner = np.tril(triangle[: len(order), : len(order)]) / scale[order, None]
        return picks[order], np.hstack([known[:, order].T, corner])

    def extend(self, count: int) -> None:
        """Add up to ``count`` pivots, from candidates that are drawn by their residual variance."""
        if self.left_out <= 0:
            return
        # The largest of these keys are a weighted sample without replacement. They also settle the
        # ties of a stationary kernel, which rounding would decide.
        pool, comm = self._pool, self._comm
        keys = self._weights * pool.residual / self._random.standard_exponential(len(pool.residual))
        picks = np.argsort(-keys)[: min(_CANDIDATES * count, np.count_nonzero(keys))]
        known = pool.modes_at(picks, comm, root_only=True)
        new, rows = comm.on_root(partial(self._choose, picks, known, count))
        self.L = np.pad(self.L, (0, len(new)))
        self.L[len(self.L) - len(new) :] = rows
        self.x = np.hstack([self.x, pool.x[:, new]])
        self.redraw_pool(newest=len(new))
