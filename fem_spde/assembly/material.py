"""The capacity m and the diffusion a at the standard rule's points. Both must be positive.

Where such a coefficient is rough, its projection on the quadratics may fall below zero. So in the
cells that are cut into pieces, its mean is used wherever the sign matters.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import InputError
from ..model.diffusion import Conductivity, adjugate, harmonic
from .sampled import Field, Sampled


class Positive(Sampled):
    """A scalar coefficient that does not change in time, and is refused unless it is positive."""

    def evaluate(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        values, name = self._coefficient(x), self._coefficient.name
        if values.min() <= 0:
            point = [float(f"{value:.9g}") for value in x[: self._forms.dim, values.argmin()]]
            raise InputError(
                f"{name} must be positive everywhere, but it is {values.min():.3g} at x = {point}"
            )
        return values

    def _averaged(self, standard: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """Values at the standard points, or in a cut cell the mean of those at the fine points.

        The last axis, that of the points, becomes one for the cells and one for the points in each.
        """
        shape = (*standard.shape[:-1], -1, len(self._weights))
        if not self._fine_x.size:
            return standard.reshape(shape)
        values = self._projected(standard, fine).reshape(shape)
        means = values[..., self._cut_cells, :] @ self._weights
        values[..., self._cut_cells, :] = means[..., None]
        return values

    def _at_both(self, f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The values of a function at the standard points, and at the fine ones in cut cells."""
        standard = f(self._forms.quadrature.x)
        return standard, f(self._fine_x) if self._fine_x.size else standard[..., :0]

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """One number at each standard point, and at each fine one."""
        return self._at_both(self.evaluate)

    @cached_property
    def positive(self) -> np.ndarray:
        """The values at the standard points, with the cell's mean in each cut cell."""
        return self._averaged(*self._numbers).reshape(-1)  # a constant stays a view

    def means(self) -> np.ndarray:
        """The mean in each cell of the whole mesh."""
        values = np.ascontiguousarray(self._averaged(*self._numbers))  # BLAS takes no broadcast
        return self._forms.on_all_cells(values @ self._weights)


class Diffusion(Positive):
    """The diffusion a, of which linear elements feel only each cell's mean.

    Where one number is needed, a tensor counts as the harmonic mean of its eigenvalues.
    """

    _coefficient: Conductivity
    _factors: np.ndarray | None = None

    def _fields(self) -> list[Field]:
        """The diffusion and its inverse, which share their values at the latest points."""
        is_tensor = self._coefficient.is_tensor and self._forms.dim > 1
        latest_x = latest = np.empty(0)

        def values(x: np.ndarray, t: float) -> np.ndarray:
            nonlocal latest_x, latest
            if x is not latest_x:
                latest_x, latest = x, (self._coefficient.tensors if is_tensor else self.evaluate)(x)
            return latest

        return [values, lambda x, t: 1 / (harmonic(values(x, t)) if is_tensor else values(x, t))]

    def __call__(self, t: float = 0.0) -> np.ndarray:
        return self.positive

    @cached_property
    def _unaveraged_tensors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._at_both(self._coefficient.tensors)

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._coefficient.is_tensor or self._coefficient.is_constant or self._forms.dim == 1:
            return self._at_both(self.evaluate)
        standard, fine = self._unaveraged_tensors
        return harmonic(standard), harmonic(fine)

    @cached_property
    def _tensors(self) -> np.ndarray:
        tensors = self._averaged(*self._unaveraged_tensors)
        return tensors.reshape(*tensors.shape[:2], -1)

    def for_form(self) -> np.ndarray:
        """The values for the stiffness matrix: numbers, or tensors of shape (d, d, points)."""
        values = self._tensors if self._coefficient.is_tensor else self()
        return values if self._factors is None else values * self._factors

    def along(self, b: np.ndarray) -> np.ndarray:
        """The diffusion |b|² / (b·a⁻¹b) along a flow b of shape (d, points), at each point."""
        if not (self._coefficient.is_tensor and len(b) > 1):
            return self()
        cofactors, determinant = adjugate(self._tensors / (size := np.trace(self._tensors)))
        unit = np.where(b.any(axis=0), b, 1.0)
        unit = unit / np.abs(unit).max(axis=0)
        resistance = np.einsum("in,ikn,kn->n", unit, cofactors, unit) / (unit**2).sum(axis=0)
        return size * determinant / resistance

    def excess(self) -> np.ndarray:
        """The arithmetic mean over the harmonic mean, less one, in each cell of the whole mesh.

        For a tensor, it is the largest such excess of its number and of its diagonal entries.
        """

        def of(*both: np.ndarray) -> np.ndarray:
            inverse = self._averaged(*(1 / values for values in both)) @ self._weights
            return (self._averaged(*both) @ self._weights) * inverse - 1

        excess = of(*self._numbers)
        if self._coefficient.is_tensor:
            diagonals = (np.einsum("kkn->kn", tensors) for tensors in self._unaveraged_tensors)
            excess = np.maximum(excess, of(*diagonals).max(axis=0))
        return self._forms.on_all_cells(excess)

    def scaled(self, factors: np.ndarray) -> Self:
        """A copy whose ``for_form`` is multiplied by a factor for each cell of the whole mesh."""
        other = copy(self)
        other._factors = np.repeat(factors[self._forms.numbers], len(self._weights))
        return other

    def corner_tensors(self) -> np.ndarray:
        """The tensors that the elements feel, in the whole mesh: (cells, corners, d, d).

        They are the corner values of a linear fit. If the mean is all that counts, the second axis
        has the length one.
        """
        dim, fit = self._forms.dim, self._weights[None]
        if self._forms.element.degree > 1 and not self._coefficient.is_cellwise:
            weighted = self._barycentric.T * self._weights
            fit = np.linalg.solve(weighted @ self._barycentric, weighted)
        values = self._tensors if self._coefficient.is_tensor else np.ascontiguousarray(self())
        local = values.reshape(-1, len(self._forms.cells), len(self._weights)) @ fit.T
        whole = np.array([[*map(self._forms.on_all_cells, entry.T)] for entry in local]).T
        if not self._coefficient.is_tensor:
            return whole[..., None] * np.eye(dim)
        return whole.reshape(*whole.shape[:2], dim, dim)
