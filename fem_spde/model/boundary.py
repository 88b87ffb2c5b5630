"""Boundary conditions, and the boundary facets that each of them claims."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh
from .coefficients import Coefficient, Scalar, in_space

Where = Callable[[np.ndarray], Any] | str | int | None


def _check_where(where: Where) -> None:
    if callable(where):
        Coefficient("where", where, timed=False)
    elif isinstance(where, bool) or not isinstance(where, str | Integral | None):
        raise InputError(
            f"where must be a function of x, or a physical group's name or number, not {where!r}"
        )


@dataclass(frozen=True)
class Dirichlet:
    """X = value. The value is a number, f(x) or f(x, t)."""

    value: Scalar = 0.0
    where: Where = None

    def __post_init__(self) -> None:
        _check_where(self.where)
        self._datum()

    def _datum(self) -> Coefficient:
        return Coefficient("the value of Dirichlet", self.value)


@dataclass(frozen=True)
class Neumann:
    """a ∂X/∂n = flux, with n the outward normal. The flux is a number, f(x) or f(x, t)."""

    flux: Scalar = 0.0
    where: Where = None

    def __post_init__(self) -> None:
        _check_where(self.where)
        self._datum()

    def _datum(self) -> Coefficient:
        return Coefficient("the flux of Neumann", self.flux)


@dataclass(frozen=True)
class Robin:
    """a ∂X/∂n = coefficient × (value − X). Only the value may depend on time."""

    coefficient: Scalar
    value: Scalar = 0.0
    where: Where = None

    def __post_init__(self) -> None:
        _check_where(self.where)
        self._datum()
        self._transfer(np.empty((3, 0)) if callable(self.coefficient) else np.zeros((3, 1)))

    def _datum(self) -> Coefficient:
        return Coefficient("the value of Robin", self.value)

    def _transfer(self, x: np.ndarray) -> np.ndarray:
        coefficient = Coefficient("the coefficient of Robin", self.coefficient, timed=False)
        values = coefficient(x) if x.size else np.empty(0)
        if (values < 0).any():
            raise InputError(
                "the coefficient of Robin must not be negative: the condition is "
                "a ∂X/∂n = coefficient × (value − X), so a positive one pulls X towards the value"
            )
        return values


Condition = Dirichlet | Neumann | Robin


def _in_group(mesh: Mesh, where: str | int) -> np.ndarray:
    groups = [group for group in mesh.groups if group.dim == mesh.dim - 1]
    named = [group.simplices for group in groups if where in (group.name, group.number)]
    if not named:
        known = ", ".join(f"{group.name!r} ({group.number})" for group in groups) or "none"
        raise InputError(
            f"where={where!r} matches no physical group of the boundary. The mesh has: {known}"
        )
    facets = mesh.boundary_facets
    labels = np.unique(np.sort(np.vstack([facets, *named])), axis=0, return_inverse=True)[1].ravel()
    return np.isin(labels[: len(facets)], labels[len(facets) :])


def _holds(where: Where, x: np.ndarray) -> np.ndarray:
    holds = Coefficient("where", where)(x)
    if not np.isin(holds, (0, 1)).all():
        raise InputError("where must give True or False at each point, as np.isclose(x[0], 0) does")
    return holds.astype(bool)


def _matches(mesh: Mesh, where: Where, x: np.ndarray | None) -> np.ndarray:
    """Whether it selects each facet, or each of the points ``x`` on it: a row for each facet."""
    if where is None:
        return np.ones((len(mesh.boundary_facets), 1), dtype=bool)
    if not callable(where):
        return _in_group(mesh, where)[:, None]
    # The midpoint decides on straight sides. On a curved one only the vertices lie on the curve.
    corners = mesh.points[mesh.boundary_facets]
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    holds = _holds(where, in_space(points.reshape(-1, mesh.dim))).reshape(len(points), -1)
    straight, at_corners = holds[:, :1], holds[:, 1:].all(axis=1, keepdims=True)
    if x is None:
        return straight | at_corners
    return _holds(where, x).reshape(len(points), -1) | (at_corners & ~straight)


def owners(
    conditions: Sequence[Condition], mesh: Mesh, x: np.ndarray | None = None
) -> tuple[list[Condition], np.ndarray]:
    """The conditions in rising precedence, and the index of the one that holds on each facet.

    A condition with ``where`` overrides one without, and otherwise the later one wins. The rest is
    zero Dirichlet. Given points, equally many on each facet, there is an index for each of them.
    """
    ordered = [Dirichlet(), *sorted(conditions, key=lambda condition: condition.where is not None)]
    count = len(mesh.boundary_facets)
    owner = np.zeros((count, 1 if x is None else x.shape[1] // count), dtype=int)
    for index, condition in enumerate(ordered):
        owner = np.where(_matches(mesh, condition.where, x), index, owner)
    return ordered, owner[:, 0] if x is None else owner


def claims(conditions: Sequence[Condition], mesh: Mesh) -> list[tuple[Condition, np.ndarray]]:
    """Each condition with its facets, in rising precedence."""
    ordered, owner = owners(conditions, mesh)
    for index, condition in enumerate(ordered[1:], 1):
        if index not in owner:
            raise InputError(
                f"the boundary condition {condition!r} matches no boundary facet of {mesh!r}, "
                "or other conditions claim them all. Correct its where, or use a finer mesh."
            )
    return [
        (condition, mesh.boundary_facets[owner == index])
        for index, condition in enumerate(ordered)
        if index in owner
    ]
