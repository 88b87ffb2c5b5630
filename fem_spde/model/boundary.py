"""The boundary conditions."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..errors import InputError, finite_number
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from .clock import Clock
from .coefficients import Coefficient, Scalar
from .covariance import checked_covariance
from .places import Selection, Where, frozen, selection_of
from .sums import mean_of, on_clock, series_in

_TRANSFER = "the coefficient of Robin"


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
    """The base of the conditions, with a checked value or flux and a checked ``where``.

    Attributes:
        _given: The value or the flux with any ``Random`` in it, whose mean ``_datum`` is.
    """

    _given: Any = field(init=False, repr=False, compare=False)
    _datum: Coefficient = field(init=False, repr=False, compare=False)
    _place: Selection = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._read_data(lambda value, name: value)
        where = vars(self)["where"]
        vars(self).update(where=frozen(where), _place=selection_of(where))

    @property
    def _data(self) -> dict[str, Any]:
        """The user's data by their names in messages. The first is the value or the flux."""
        raise NotImplementedError

    def _read_data(self, convert: Callable[[Any, str], Any]) -> None:
        """Make coefficients of the data, after they are converted with their names."""
        name, value = next(iter(self._data.items()))
        given = convert(value, name)
        vars(self).update(_given=given, _datum=_OnWall(name, mean_of(given)))

    def _on_clock(self, clock: Clock) -> Self:
        """The condition with the times of its series counted from the start of a clock."""
        if not any(series for value in self._data.values() for series in series_in(value)):
            return self
        (other := copy(self))._read_data(lambda value, name: on_clock(value, clock, name))
        return other

    def _with_datum(self, datum: Coefficient) -> Self:
        """The same condition with another value or flux."""
        vars(other := copy(self)).update(_datum=datum)
        return other


@dataclass(frozen=True)
class Dirichlet(_Condition):
    """The boundary condition X = value.

    Args:
        value: A number, f(x), f(x, t), a ``TimeSeries`` or a ``Random``.
        where: A predicate of x, a physical group's name or number, or a list of groups. By default,
            all of the boundary that no other condition selects. A group may also be of faces, lines
            or points inside the domain.
    """

    value: Scalar = 0.0
    where: Where = None

    @property
    def _data(self) -> dict[str, Any]:
        return {"the value of Dirichlet": self.value}


@dataclass(frozen=True)
class Neumann(_Condition):
    """The boundary condition a ∂X/∂n = flux, with n the outward normal.

    Args:
        flux: A number, f(x), f(x, t), a ``TimeSeries`` or a ``Random``.
        where: As for ``Dirichlet``. On a group of faces, lines or points inside the domain, the
            flux is a source for each unit of area or of length, or for each point.
        noise: The covariance of a further flux that is white in time, and scaled by the problem's
            ``noise_scale``.
    """

    flux: Scalar = 0.0
    where: Where = None
    noise: Any = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_covariance("the noise of Neumann", self.noise)

    @property
    def _data(self) -> dict[str, Any]:
        return {"the flux of Neumann": self.flux}


@dataclass(frozen=True)
class Robin(_Condition):
    """The boundary condition a ∂X/∂n = coefficient × (value − X), with n the outward normal.

    Args:
        coefficient: The transfer coefficient, which must not be negative: a number, f(x), f(x, t)
            or a ``TimeSeries``.
        value: The value that X is pulled towards: any of those, or a ``Random``.
        where: As for ``Dirichlet``, but only on the boundary.
    """

    coefficient: Scalar
    value: Scalar = 0.0
    where: Where = None
    _transfer: Coefficient = field(init=False, repr=False, compare=False)

    @property
    def _data(self) -> dict[str, Any]:
        return {"the value of Robin": self.value, _TRANSFER: self.coefficient}

    def _read_data(self, convert: Callable[[Any, str], Any]) -> None:
        super()._read_data(convert)
        transfer = _Transfer(_TRANSFER, convert(self.coefficient, _TRANSFER))
        if transfer.is_constant:
            transfer(np.zeros((3, 1)))  # refuses a negative number at once
        vars(self).update(_transfer=transfer)


class _Transfer(_OnWall):
    """The coefficient of Robin or of Contact, whose sign is checked wherever it is evaluated."""

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        if ((values := super().__call__(x, t)) < 0).any():
            reason = (
                ": the condition is a ∂X/∂n = coefficient × (value − X), so a positive one pulls X "
                "towards the value"
            )
            raise InputError(f"{self.name} must not be negative{reason * ('Robin' in self.name)}")
        return values


@dataclass(frozen=True)
class Contact:
    """A joint inside the domain, across which the flux is the conductance times the jump of X.

    The problem's fields are then on a mesh that has two copies of each vertex on the joint.

    Args:
        conductance: A number or f(x), which must not be negative.
        where: A physical group of inner facets, a list of such groups, or a predicate of x that
            holds on them.
    """

    conductance: Scalar
    where: Where
    _conductance: Coefficient = field(init=False, repr=False, compare=False)
    _place: Any = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if (place := selection_of(self.where)) is None:
            raise InputError("Contact needs a where, such as the name of a group of inner facets")
        conductance = _Transfer("the conductance of Contact", self.conductance, timed=False)
        if conductance.is_constant:
            conductance(np.zeros((3, 1)))  # refuses a negative number at once
        vars(self).update(where=frozen(self.where), _place=place, _conductance=conductance)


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
