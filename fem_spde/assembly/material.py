"""The capacity and the diffusion at the standard rule's points. Both must be positive."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..model.diffusion import adjugate, harmonic
from .sampled import Field, Sampled


class Positive(Sampled):
    """A scalar that does not change in time."""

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
        if not self._x.size:
            return standard.reshape(shape)
        values = self._projected(standard, fine).reshape(shape)
        values[..., self._cells, :] = (values[..., self._cells, :] @ self._weights)[..., None]
        return values

    def _at_both(self, f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A function at the standard points and at the fine ones."""
        standard = f(self._forms.quadrature.x)
        return standard, f(self._x) if self._x.size else standard[..., :0]

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        return self._at_both(self.evaluate)

    @cached_property
    def _positive(self) -> np.ndarray:
        return self._averaged(*self._numbers).reshape(-1)  # a constant stays a view

    def positive(self) -> np.ndarray:
        """The values, with the mean in each cut cell, where a projection may fall below zero."""
        return self._positive

    def means(self, power: int = 1) -> np.ndarray:
        """Each of the mesh's cells' arithmetic mean, or with the power −1 its harmonic mean."""
        means = self._averaged(*(values**power for values in self._numbers)) @ self._weights
        return self._forms.on_all_cells(means**power)


class Diffusion(Positive):
    """P1 elements feel only each cell's mean. A tensor counts as its ``Conductivity`` number."""

    _coefficient: Any
    _factors: np.ndarray | None = None

    def _fields(self) -> list[Field]:
        """The datum and its inverse, which share their values at the latest points."""
        latest: list[Any] = [None, None]

        def values(x: np.ndarray, t: float) -> np.ndarray:
            if x is not latest[0]:
                latest[:] = x, self._coefficient.tensors(x) if is_tensor else self.evaluate(x)
            return latest[1]

        is_tensor = self._coefficient.is_tensor and self._forms.dim > 1
        return [values, lambda x, t: 1 / (harmonic(values(x, t)) if is_tensor else values(x, t))]

    def __call__(self, t: float = 0.0) -> np.ndarray:
        return self.positive()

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
        """The numbers, or the tensors in the shape (d, d, points)."""
        values = self._tensors if self._coefficient.is_tensor else self()
        return values if self._factors is None else values * self._factors

    def along(self, b: np.ndarray) -> np.ndarray:
        """|b|² / (b·a⁻¹b), the diffusion that a flow has to overcome."""
        if not (self._coefficient.is_tensor and len(b) > 1):
            return self()
        cofactors, determinant = adjugate(self._tensors / (size := np.trace(self._tensors)))
        unit = np.where(b.any(axis=0), b, 1.0)
        unit = unit / np.abs(unit).max(axis=0)
        resistance = np.einsum("in,ikn,kn->n", unit, cofactors, unit) / (unit**2).sum(axis=0)
        return size * determinant / resistance

    def excess(self) -> np.ndarray:
        """By what share each cell's arithmetic mean exceeds its harmonic one, along any axis."""

        def of(*both: np.ndarray) -> np.ndarray:
            inverse = self._averaged(*(1 / values for values in both)) @ self._weights
            return (self._averaged(*both) @ self._weights) * inverse - 1

        excess = of(*self._numbers)
        if self._coefficient.is_tensor:
            diagonals = (np.einsum("kkn->kn", tensors) for tensors in self._unaveraged_tensors)
            excess = np.maximum(excess, of(*diagonals).max(axis=0))
        return self._forms.on_all_cells(excess)

    def scaled(self, factors: np.ndarray) -> Self:
        """One whose ``for_form`` is larger by a factor in each cell."""
        other = copy(self)
        other._factors = np.repeat(factors[self._forms.numbers], len(self._weights))
        return other
