"""The diffusion, which is a positive number or a symmetric positive definite tensor."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..compat import ufl
from ..errors import InputError, positive_number
from ..geometry.mesh import Mesh
from ..geometry.simplices import coordinates, in_space
from .coefficients import Coefficient, Evaluator
from .given.expressions import as_expression
from .mesh_data import MeshData

_ASYMMETRY = 1e-6  # relative: a tensor may have been turned in single precision
# Rounding leaves a singular tensor a determinant of this share of the minor before it.
_SINGULAR = 1e-15
_TRIAL_POINTS = 7  # so that the axis of the points cannot be taken for one of the tensor


def _flattened(tensor: Any, points_first: bool) -> list[ArrayLike]:
    """The entries of a square matrix, each a number or an array over the points."""
    rows = np.moveaxis(tensor, 0, -1) if points_first else tensor
    if not 1 < len(rows) <= 3 or any(len(row) != len(rows) for row in rows):
        raise ValueError("it is not a tensor of shape (d, d, n)")
    return [entry for row in rows for entry in row]


def _as_entries(f: Callable[..., Any], mesh: Mesh) -> Callable[..., list[ArrayLike]] | None:
    """A function that lists the d² entries of f, if a trial shows that f gives tensors."""
    x = in_space(mesh.points[np.resize(mesh.cells, (_TRIAL_POINTS, mesh.dim + 1))].mean(axis=1))
    for points in x, x[:, 0], x[: mesh.dim], x[: mesh.dim, 0]:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            result = f(points.copy())
            points_first = getattr(result, "ndim", 0) == 3 and len(result) == _TRIAL_POINTS
            with suppress(TypeError, ValueError):
                _flattened(result, points_first)
                return lambda x: _flattened(f(x), points_first)
            return None
    return None


def adjugate(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjugates, (d, d, n), and determinants, (n,), of symmetric tensors (d, d, n), d > 1."""
    if len(a) == 2:
        cofactors = np.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]])
    else:
        cofactors = np.empty(a.shape)
        for i, k in zip(*np.triu_indices(3), strict=True):
            minor = a[i - 2, k - 2] * a[i - 1, k - 1] - a[i - 2, k - 1] * a[i - 1, k - 2]
            cofactors[i, k] = cofactors[k, i] = minor
    return cofactors, np.einsum("kn,kn->n", a[0], cofactors[0])


def harmonic(a: np.ndarray) -> np.ndarray:
    """The harmonic mean of each symmetric tensor's eigenvalues: from (d, d, n) to (n,)."""
    if len(a) == 1:
        return a[0, 0]
    size = np.trace(a)
    cofactors, determinant = adjugate(a / size)
    return size * len(a) * determinant / np.trace(cofactors)


class Conductivity(Coefficient):
    """The diffusion coefficient a, a scalar or a tensor field.

    ``tensors`` gives the full values. A call gives one number for each point, which for a tensor is
    the harmonic mean of the eigenvalues.
    """

    is_tensor = False
    _dim = 0

    def __init__(self, name: str, value: Any, timed: bool = False, at_start: bool = False) -> None:
        if isinstance(value, list | tuple) and any(as_expression(v) is not None for v in value):
            value = ufl.as_matrix(value)
        if len(shape := getattr(value, "ufl_shape", ())) == 2:
            value = ufl.as_vector([value[index] for index in product(*map(range, shape))])
            self._take_tensors()
        is_array = np.iterable(value) and not (callable(value) or isinstance(value, Mapping | str))
        if is_array or (isinstance(value, MeshData) and value.values.ndim == 3):
            self._take_tensors()
        super().__init__(name, value, timed=False)

    def _take_tensors(self) -> None:
        """Treat the value as a tensor, which the base class sees as a vector of d² entries."""
        self.is_tensor = self._is_vector = True
        self._components = slice(None)

    def _constant(self, value: Any) -> Any:
        if not self.is_tensor or (array := coordinates(self.name, value)).size == 1:
            self.is_tensor = False
            number = np.ravel(value)[0] if np.ndim(value) else value
            return positive_number(self.name, number, f", a tensor{self._other_forms}")
        if self._expression is not None and (d := round(array.size**0.5)) ** 2 == array.size:
            array = array.reshape(d, d)
        if array.shape not in ((2, 2), (3, 3)):
            raise InputError(
                f"{self.name} must be a number or a tensor of shape (d, d), not {value!r}. For a "
                "value along each axis, give np.diag of them."
            )
        return self._checked_tensors(array[:, :, None], x=None)[:, :, 0]

    def on(self, mesh: Mesh, end_time: float = 0.0) -> Self:
        is_function = callable(self._given) and not isinstance(self._given, MeshData)
        may_give_tensors = is_function and self._expression is None and not self.is_tensor
        if may_give_tensors and (entries := _as_entries(self._given, mesh)) is not None:
            tensor = type(self)(self.name, entries)
            tensor._take_tensors()
            return tensor.on(mesh)
        bound = super().on(mesh, end_time)
        bound._dim = mesh.dim
        bound.is_tensor |= any(part.is_tensor for part in bound._parts.values())
        return bound

    def _part_function(self, part: Self, mesh: Mesh) -> Evaluator:
        if not any(each.is_tensor for each in self._parts.values()):
            return super()._part_function(part, mesh)
        return lambda t, x: part.tensors(x).reshape(-1, x.shape[1])

    def _checked_tensors(self, a: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """The symmetric parts of the tensors a, of shape (d, d, n), at the points x.

        Each must be symmetric to rounding, and positive definite by its leading minors.
        """
        unit = a / np.maximum(np.abs(a).max(axis=(0, 1)), np.finfo(float).tiny)
        upper = np.triu_indices(len(a), 1)
        is_asymmetric = np.abs(unit[upper] - unit[upper[::-1]]).max(axis=0) > _ASYMMETRY
        minors = [unit[0, 0], adjugate(unit[:2, :2])[1], adjugate(unit)[1]]
        is_indefinite = (np.min(minors, axis=0) <= 0) | (
            minors[2] <= _SINGULAR * minors[len(a) - 2]
        )
        for what, is_bad in ("symmetric", is_asymmetric), ("positive definite", is_indefinite):
            if is_bad.any():
                place = "" if x is None else f" at x = {x[: len(a), is_bad.argmax()].tolist()}"
                raise InputError(
                    f"{self.name} must be a symmetric positive definite tensor, but "
                    f"{a[:, :, is_bad.argmax()].tolist()}{place} is not {what}"
                )
        return (a + a.swapaxes(0, 1)) / 2

    def tensors(self, x: np.ndarray) -> np.ndarray:
        """The tensors at the points x of shape (3, n), of shape (d, d, n). A scalar gives a I."""
        d, n = self._dim, x.shape[1]
        if not (self.is_tensor and n):
            return np.eye(d)[:, :, None] * super().__call__(x)
        # As many points as entries would leave it open which axis is which.
        padded = np.hstack([x, x[:, :1]]) if n in (4, 9) else x
        rows = self.value.reshape(-1, 1) if self.is_constant else self._function(0.0, padded)[:, :n]
        if len(rows) != d * d:
            raise InputError(f"{self.name} has {len(rows)} entries, but a {d}D tensor has {d * d}")
        if self.is_constant:
            return np.broadcast_to(rows.reshape(d, d, 1), (d, d, n))
        return rows[None] if d == 1 else self._checked_tensors(rows.reshape(d, d, n), x)

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        if not self.is_tensor:
            return super().__call__(x)
        if self.is_constant:
            return np.broadcast_to(harmonic(self.tensors(np.zeros((3, 1)))), x.shape[1:])
        return harmonic(self.tensors(x))
