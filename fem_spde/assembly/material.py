"""The capacity and the diffusion at the standard rule's points. Both must be positive."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..model.diffusion import adjugate
from .sampled import Field, Sampled


class Positive(Sampled):
    """A scalar that does not change in time."""

    def evaluate(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        values, name = self._coefficient(x), self._coefficient.name
        if values.min() <= 0:
            point = [float(f"{value:.9g}") for value in x[: self._space.dim, values.argmin()]]
            raise InputError(
                f"{name} must be positive everywhere, but it is {values.min():.3g} at x = {point}"
            )
        return values

    def _averaged(self, f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function at the points, with a row for each cell, or its mean where that is cut."""
        values = f(self._space.quadrature.x)
        if not self._x.size:
            return values.reshape(-1, len(self._weights))
        values = self._projected(values, f(self._x)).reshape(-1, len(self._weights))
        values[self._cells] = (values[self._cells] @ self._weights)[:, None]
        return values

    def positive(self) -> np.ndarray:
        """The values, with the mean in each cut cell, where a projection may fall below zero."""
        return self._averaged(self.evaluate).ravel()

    def means(self, power: int = 1) -> np.ndarray:
        """Each of the mesh's cells' arithmetic mean, or with the power −1 its harmonic mean."""
        means = self._averaged(lambda x: self.evaluate(x) ** power) @ self._weights
        return self._space.on_all_cells(means**power)


class Diffusion(Positive):
    """P1 elements feel only each cell's mean. A tensor counts as its ``Conductivity`` number."""

    _coefficient: Any
    _factors: np.ndarray | None = None

    def _entry(self, i: int, k: int, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        return self._coefficient.tensors(x)[i, k]

    def _fields(self) -> list[Field]:
        axes = range(self._space.dim * self._coefficient.is_tensor)
        entries: list[Field] = [partial(self._entry, i, k) for i in axes for k in axes[i:]]
        return [*(entries or [self.evaluate]), lambda x, t: 1 / self.evaluate(x, t)]

    def __call__(self, t: float = 0.0) -> np.ndarray:
        return self.positive()

    @cached_property
    def _tensors(self) -> np.ndarray:
        axes = range(self._space.dim)
        entries = [[self._averaged(partial(self._entry, i, k)).ravel() for k in axes] for i in axes]
        return np.array(entries)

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

        def of(f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            means = (self._averaged(g) @ self._weights for g in (f, lambda x: 1 / f(x)))
            return next(means) * next(means) - 1

        axes = range(self._space.dim * self._coefficient.is_tensor)
        each = [of(self.evaluate), *(of(partial(self._entry, k, k)) for k in axes)]
        return self._space.on_all_cells(np.max(each, axis=0))

    def scaled(self, factors: np.ndarray) -> Self:
        """One whose ``for_form`` is larger by a factor in each cell."""
        other = copy(self)
        other._factors = np.repeat(factors[self._space.numbers], len(self._weights))
        return other
