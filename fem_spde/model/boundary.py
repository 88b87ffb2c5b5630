"""The boundary conditions."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, finite_number, unwrapped
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from .coefficients import Coefficient, Scalar

Where = Callable[[np.ndarray], ArrayLike] | str | int | None


class _OnWall(Coefficient):
    """A coefficient on the boundary, whose points are clipped to the mesh's bounding box.

    Rounding puts a wall's points just outside, where a table of the domain has no values.
    """

    _is_on_wall = True
    _box = np.array([[[-np.inf]], [[np.inf]]])

    def on(self, mesh: Mesh, end_time: float = 0.0) -> Self:
        bound = super().on(mesh, end_time)
        x = in_space(mesh.points)
        bound._box = np.array([x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)])
        return bound

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        return super().__call__(x.clip(*self._box), t)


@dataclass(frozen=True)
class _Condition:
    """The base of the conditions, with a checked value or flux and a checked ``where``."""

    _datum: Coefficient = field(init=False, repr=False, compare=False)
    _place: Coefficient | str | int | None = field(init=False, repr=False, compare=False)

    def _prepare(self, name: str, datum: Scalar, where: Where) -> None:
        place = Coefficient("where", where, timed=False) if callable(where) else unwrapped(where)
        if isinstance(place, bool) or not isinstance(place, Coefficient | str | Integral | None):
            raise InputError(
                "where must be a function of x, or a physical group's name or number, "
                f"not {where!r}"
            )
        vars(self).update(_place=place, _datum=_OnWall(name, datum))

    def _homogeneous(self) -> Self:
        """The same condition with the value or the flux zero."""
        vars(other := copy(self)).update(_datum=_OnWall(self._datum.name, 0.0))
        return other


@dataclass(frozen=True)
class Dirichlet(_Condition):
    """The boundary condition X = value.

    Args:
        value: A number, f(x) or f(x, t).
        where: A predicate of x, or a physical group's name or number. By default, all of the
            boundary that no other condition selects. The group may also be of faces, lines or
            points inside the domain.
    """

    value: Scalar = 0.0
    where: Where = None

    def __post_init__(self) -> None:
        self._prepare("the value of Dirichlet", self.value, self.where)


@dataclass(frozen=True)
class Neumann(_Condition):
    """The boundary condition a ∂X/∂n = flux, with n the outward normal.

    Args:
        flux: A number, f(x) or f(x, t).
        where: A predicate of x, or the name or number of a physical group of boundary facets. By
            default, all of the boundary that no other condition selects.
    """

    flux: Scalar = 0.0
    where: Where = None

    def __post_init__(self) -> None:
        self._prepare("the flux of Neumann", self.flux, self.where)


@dataclass(frozen=True)
class Robin(_Condition):
    """The boundary condition a ∂X/∂n = coefficient × (value − X), with n the outward normal.

    Args:
        coefficient: The transfer coefficient, a number or f(x). It must not be negative.
        value: The value that X is pulled towards: a number, f(x) or f(x, t).
        where: A predicate of x, or the name or number of a physical group of boundary facets. By
            default, all of the boundary that no other condition selects.
    """

    coefficient: Scalar
    value: Scalar = 0.0
    where: Where = None
    _transfer: Coefficient = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._prepare("the value of Robin", self.value, self.where)
        transfer = _Transfer("the coefficient of Robin", self.coefficient, timed=False)
        if transfer.is_constant:
            transfer(np.zeros((3, 1)))  # refuses a negative number at once
        vars(self).update(_transfer=transfer)


class _Transfer(_OnWall):
    """The coefficient of a Robin condition, whose sign is checked wherever it is evaluated."""

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        if ((values := super().__call__(x, t)) < 0).any():
            raise InputError(
                "the coefficient of Robin must not be negative: the condition is "
                "a ∂X/∂n = coefficient × (value − X), so a positive one pulls X towards the value"
            )
        return values


@dataclass(frozen=True)
class Periodic:
    """The condition X(x + shift) = X(x), where both points are on the boundary.

    Args:
        shift: The vector from one wall to the opposite one, or in 1D a number.
    """

    shift: Sequence[float] | float

    def __post_init__(self) -> None:
        shift = tuple(
            finite_number("the shift of Periodic", x) for x in np.ravel(self.shift).tolist()
        )
        if not any(shift):
            raise InputError(f"the shift of Periodic must not be zero, as {self.shift!r} is")
        vars(self).update(shift=shift)

    def _shift_on(self, mesh: Mesh) -> np.ndarray:
        """The shift in the coordinates that the mesh keeps, of shape (d,)."""
        shift, axes = np.array(self.shift), list(mesh._frame.axes)
        if len(shift) == 3 and not np.delete(shift, axes).any():
            return shift[axes]
        if len(shift) != mesh.dim:
            raise InputError(f"the shift of {self!r} must have {mesh.dim} coordinates")
        return shift


Condition = Dirichlet | Neumann | Robin
