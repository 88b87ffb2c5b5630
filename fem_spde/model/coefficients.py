"""Numbers, functions and dolfinx's objects as coefficients, with every value checked."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np

from ..errors import InputError, finite_number, warn
from ..geometry.mesh import Mesh
from ..geometry.simplices import in_space
from ..linalg.piecewise import Piecewise
from .given.entries import one_by_one
from .given.expressions import Expression, as_expression
from .given.functions import PointFunction
from .given.materials import Materials, check_keys
from .given.products import Products
from .given.signatures import Signature
from .given.time_alone import check_is_profile
from .given.values import agree, check_time, guarded_call, real_array
from .mesh_data import MeshData
from .sums import Summable, random_terms

#: A number, a function, MeshData, one of dolfinx's objects, a sum with series or random inputs, or
#: such a value for each cell group.
Scalar = float | Callable[..., Any] | Mapping[Any, Any] | Summable
#: From a time and points of shape (3, n) to values of shape (components, n).
Evaluator = Callable[[float, np.ndarray], np.ndarray]
_TRIAL_TIMES = 7e-4, 0.7, 7e2, 7e5  # far apart, since the unit of time is not known
_TRIAL_POINTS = 256  # about so many vertices show whether a function changes with the time


class Coefficient:
    """A scalar field: a number, f(x), f(x, t), MeshData, a dolfinx object, or a dict of those.

    It is evaluated through the copy that ``on`` makes for a mesh.

    Args:
        name: The coefficient's name in messages.
        value: The coefficient as the user gave it.
        timed: Whether it may depend on time.
        at_start: Whether it is meant at t = 0, so that f(x, t=0) may stand for it.

    Attributes:
        value: The checked number, if it ``is_constant``.
        is_cellwise: Whether it is known to be constant within each cell.
        grain: The volume below which it has no features: that of the smallest cell of the mesh that
            it is given on. It is infinite for a number, and zero for a function of x.
    """

    _is_vector = _is_on_wall = False
    _components: int | slice = 0  # which of an expression's components it takes
    _function: Evaluator

    def __init__(self, name: str, value: Any, timed: bool = True, at_start: bool = False) -> None:
        self.name, self._given, self._is_timed = name, value, timed
        self._signature = Signature(required=1)
        self._expression: Expression | None = None
        self._must_ignore_time = self.depends_on_time = self._may_mean_time = False
        self.is_constant = not callable(value)
        self._parts: dict[str | int, Any] = {}  # by group, if it is given as a dict
        self._products: Products | None = None
        if isinstance(value, Summable):
            self._read_sum(value, timed, at_start)
        elif isinstance(value, Mapping):
            check_keys(name, value)
            for key, part in value.items():
                self._parts[key] = type(self)(f"{name}[{key!r}]", part, timed, at_start)
            self.is_constant = False
            self.depends_on_time = any(part.depends_on_time for part in self._parts.values())
        elif isinstance(value, MeshData):
            if value.values[0].size > 1 and not self._is_vector:
                raise InputError(f"{name} must be a scalar, not {value!r}")
        elif (expression := as_expression(value)) is not None:
            self._expression = Expression(name, expression, self._is_vector)
            self.is_constant = self._expression.is_constant
        elif callable(value):
            self._read_signature(timed, at_start)
        self._read_value()

    @classmethod
    def derived(
        cls, name: str, f: Callable[[np.ndarray], np.ndarray], may_be_rough: bool
    ) -> "Coefficient":
        """A steady coefficient that the library has made itself, and so need not check."""
        coefficient = _Derived(name, f, timed=False)
        coefficient._function, coefficient.is_cellwise = lambda t, x: f(x)[None], not may_be_rough
        return coefficient

    def _read_sum(self, value: Summable, timed: bool, at_start: bool) -> None:
        """Take a sum of products of series and profiles, and refuse a random one."""
        if any(random_terms(value)):
            raise InputError(
                f"{self.name} cannot be Random. The solution is only Gaussian if what is random is "
                "added to the equation, and does not multiply X: a source, a flux, the value of "
                "Robin or Dirichlet, or the initial value."
            )
        kind = VectorCoefficient if self._is_vector else Coefficient

        def profile(given: Any) -> Coefficient:
            vars(f := kind(self.name, given, timed, at_start)).update(_is_on_wall=self._is_on_wall)
            return f

        self._products = products = Products(value._terms, profile)
        if products.has_series and not (timed or at_start):
            raise InputError(f"{self.name} cannot depend on time, so it cannot have a TimeSeries")
        changes = products.has_series or any(f.depends_on_time for f in products.profiles)
        self.is_constant, self.depends_on_time = False, timed and changes

    def _read_signature(self, timed: bool, at_start: bool) -> None:
        """Find from a function's parameters whether it takes the time, and refuse a wrong count."""
        self._signature = signature = Signature.of(self._given)
        time = signature.time
        arguments = signature.required + (time is not None and time.default is time.empty)
        if not 1 <= arguments <= 1 + timed:
            allowed = "f(x) or f(x, t)" if timed else "f(x)"
            raise InputError(
                f"{self.name} must be {allowed}, but it takes {arguments} arguments. "
                "x holds all coordinates, as x[0], x[1] and x[2]."
            )
        is_optional = time is not None and time.default is not time.empty
        # As in lambda x, t=t, another default than zero may be any number that is meant to stay.
        has_nonzero_default = time is not None and is_optional and bool(np.any(time.default))
        self.depends_on_time = timed and (
            arguments == 2 or (is_optional and not has_nonzero_default)
        )
        self._must_ignore_time = is_optional and not (timed or at_start or has_nonzero_default)
        self._may_mean_time = timed and not self.depends_on_time
        if timed and has_nonzero_default:
            warn(
                f"{self.name} keeps the default of its parameter {time}. For it to get the time, "
                "remove the default. Otherwise rename the parameter."
            )

    def _read_value(self) -> None:
        """Set the attributes that follow from the value, which a dolfinx Constant may change."""
        self.value = self._given
        if self.is_constant:
            if self._expression is not None:
                parts = self._expression.now(None)(np.zeros((3, 1)))
                self.value = np.ravel(parts) if len(parts) > 1 else parts[0]
            self.value = self._constant(self.value)
        self.is_zero = self.is_constant and not np.any(self.value)
        self.is_cellwise = self.is_constant
        self.grain = self._expression.grain if self._expression else 0.0
        if self.is_constant or isinstance(self._given, MeshData):
            self.grain = math.inf if self.is_constant else float(self._given.mesh.volumes.min())

    @property
    def is_uniform(self) -> bool:
        """Whether it is known to be the same everywhere, as a number or a series is."""
        products = self._products
        return all(f.is_uniform for f in products.profiles) if products else self.is_constant

    @property
    def _other_forms(self) -> str:
        """The forms that the coefficient may take besides a number, for a message."""
        return f", a function f(x){' or f(x, t)' * self._is_timed}, MeshData or a dict by material"

    def _constant(self, value: Any) -> Any:
        """The checked value of a coefficient that is the same everywhere."""
        if np.iterable(value) and not isinstance(value, str) and getattr(value, "size", 2) > 1:
            log = "a log as TimeSeries(times, values), and " * self._is_timed
            raise InputError(
                f"{self.name} must be a finite real number{self._other_forms}, not {value!r:.80}. "
                f"Give {log}values on a mesh as MeshData(mesh, values)."
            )
        return finite_number(self.name, value, self._other_forms)

    def on(self, mesh: Mesh, end_time: float = 0.0) -> Self:
        """The coefficient on a mesh, with the values that dolfinx's objects have now."""
        bound = copy(self)
        bound._read_value()
        if self._products is not None:
            bound._function = bound._products = products = self._products.on(mesh, end_time)
            bound.is_cellwise = all(f.is_cellwise for f in products.profiles)
            bound.grain = min((f.grain for f in products.profiles), default=math.inf)
        elif self._parts:
            bound._parts = {key: part.on(mesh, end_time) for key, part in self._parts.items()}
            bound.is_cellwise = all(part.is_cellwise for part in bound._parts.values())
            functions = {k: bound._part_function(part, mesh) for k, part in bound._parts.items()}
            bound.grain = min(part.grain for part in bound._parts.values())
            are_constant = bound.grain == math.inf
            bound._function = Materials(self.name, functions, mesh, are_constant)
        elif isinstance(data := self._given, MeshData):
            spacing = data._require_covers(self.name, mesh)
            place = data._placing_on(mesh)
            bound._function = lambda t, x: data._rows(self.name, place(x), spacing)
            bound.is_cellwise = data.at == "cells" and data.mesh in (
                mesh,
                mesh._plain,
                mesh._origin.base,
            )
        elif not self.is_constant:
            if self._may_mean_time and end_time:
                check_is_profile(self.name, self._given, mesh, end_time, self._is_on_wall)
            parts = None if self._expression is None else self._expression.now(mesh)
            bound._function = PointFunction(
                self.name,
                self._call if parts is None else lambda t, x: parts(x)[self._components],
                mesh,
                end_time=end_time if self.depends_on_time else 0.0,
                is_vector=self._is_vector,
                is_misleading=self._signature.is_misleading,
                is_native=self._expression is not None,
            )
            if self._must_ignore_time:
                self._require_steady(mesh)
        return bound

    def _part_function(self, part: Self, mesh: Mesh) -> Evaluator:
        """The evaluator of one group's part of a coefficient that is given as a dict."""
        return lambda t, x: part(x, t)[None]

    def _call(self, t: float, x: np.ndarray) -> object:
        return self._with_time(t, x) if self.depends_on_time else self._given(x)

    def _with_time(self, t: float, x: np.ndarray) -> object:
        time = self._signature.time
        return self._given(x, t) if time is None else self._given(x, **{time.name: t})

    def _require_steady(self, mesh: Mesh) -> None:
        """Refuse an f(x, t=0) that changes with t, where no dependence on time is allowed."""
        function = PointFunction(self.name, self._with_time, mesh)
        x = in_space(mesh.points[:: len(mesh.points) // _TRIAL_POINTS + 1])
        values = []
        for t in (0.0, *_TRIAL_TIMES):
            with suppress(Exception), np.errstate(all="ignore"):
                values.append(function(t, x))
        if not all(agree(values[0], later) for later in values):
            raise InputError(
                f"{self.name} must be f(x) and cannot depend on time, but it changes with its "
                "parameter t. To take it at one time, give functools.partial(f, t=0)."
            )

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """The values at the points ``x`` of shape (3, n), of shape (n,)."""
        if self.is_constant:
            return np.broadcast_to(self.value, x.shape[1:])
        return self._function(t, x)[0]

    def rows(self, x: np.ndarray, t: float) -> np.ndarray:
        """The values with a row for each component, and a column for each point or one for all."""
        return np.reshape(self.value, (-1, 1)) if self.is_constant else self._function(t, x)

    def known_courses(self, end: float) -> list[Piecewise] | None:
        """The courses in time that this combines, or None if a function hides one of them."""
        if not self.depends_on_time:
            return []
        if self._products is None and not self._parts:
            return None
        inner = self._parts.values() if self._products is None else self._products.profiles
        if None in (known := [f.known_courses(end) for f in inner]):
            return None
        return [*chain(*known), *(self._products.courses(end) if self._products else ())]

    def with_strict_isclose(self, x: np.ndarray, t: float, share: float) -> np.ndarray:
        """The values, with np.isclose's default tolerances cut to ``share`` of the domain."""
        if self.is_constant or self._expression or not isinstance(self._function, PointFunction):
            return self(x, t)
        return self._function.with_strict_isclose(t, x, share)[0]


class _Derived(Coefficient):
    """A coefficient that holds on any mesh as it is. It passes for cellwise to spare its scan."""

    def on(self, mesh: Mesh, end_time: float = 0.0) -> Self:
        return self


class VectorCoefficient(Coefficient):
    """A vector field: d numbers, f(x) or f(x, t)."""

    _is_vector, _components = True, slice(None)

    def _constant(self, value: object) -> float | tuple[float, ...]:
        value = 0.0 if value is None else value
        if not np.iterable(value) or isinstance(value, str):
            return finite_number(self.name, value, f" for each axis{self._other_forms}")
        return tuple(finite_number(f"each component of {self.name}", part) for part in value)

    def _part_function(self, part: Self, mesh: Mesh) -> Evaluator:
        return lambda t, x: part.components(x, t, mesh.dim)

    def components(self, x: np.ndarray, t: float, dim: int) -> np.ndarray:
        """The values at the points ``x``, of shape (dim, n)."""
        if len(values := self.rows(x, t)) == 1 and not isinstance(self.value, tuple):
            is_plain = self.is_constant or isinstance(self._given, MeshData | Summable)
            is_plain |= self._expression is not None
            if dim > 1 and is_plain and not self.is_zero:
                raise InputError(f"{self.name} must be {dim} numbers in {dim}D, not {self.value}")
        elif len(values) != dim and (len(values) != 3 or self.is_constant or values[dim:].any()):
            raise InputError(
                f"{self.name} has {len(values)} components, but the mesh is {dim}D: give {dim}"
            )
        shape, values = (dim, x.shape[1]), values[:dim]
        return values if values.shape == shape else np.broadcast_to(values, shape)


class _NumberForTime(Coefficient):
    """Checks the value of a ``TimeCoefficient`` that is no function of time."""

    _other_forms = " or a function f(t)"

    def _constant(self, value: object) -> float:
        return finite_number(self.name, value, self._other_forms)


class TimeCoefficient:
    """A coefficient that depends on the time alone: a number, a Constant, f(t) or some series."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self._given = name, value
        self._of_series = Coefficient(name, value) if isinstance(value, Summable) else None
        if self._of_series and (products := self._of_series._products):
            if products.profiles:
                raise InputError(f"{name} can only combine numbers and TimeSeries. {_IN_SPACE}")
            value = lambda t: products(t, np.zeros((3, 1))).item()  # noqa: E731
        self.is_constant = not callable(value) or as_expression(value) is not None
        self.is_constant |= isinstance(value, MeshData)  # which is then refused
        self.value: Any = value
        if self.is_constant:
            number = _NumberForTime(name, value)
            self.value, is_allowed = number.value, number.is_constant
        else:
            is_allowed = Signature.of(value).required == 1
        if not is_allowed:
            raise InputError(
                f"{name} must be a number or f(t), a function of the time alone. {_IN_SPACE}"
            )

    def known_courses(self, end: float) -> list[Piecewise] | None:
        """As for a ``Coefficient``."""
        return self._of_series.known_courses(end) if self._of_series else None

    def now(self) -> "TimeCoefficient":
        """A copy with the value that a dolfinx Constant has now."""
        return TimeCoefficient(self.name, self._given)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The values at ``times``. The function gets one number at a time."""
        if self.is_constant:
            return real_array(self.name, self.value, times.shape)
        try:
            return one_by_one(self.name, self.value, times.tolist(), noun="time")
        except InputError as error:
            if error.__cause__ is None:
                raise
            others = np.logspace(-6, 9, 46).tolist()  # the unit of time is not known
            for t in np.sort(times)[[0, -1]].tolist():
                check_time(self.name, partial(guarded_call, self.value), t, others)
            raise InputError(f"{error}. {_IN_SPACE}") from error.__cause__


_IN_SPACE = "For noise whose strength varies in space, give Modes([f]) or a Kernel."
