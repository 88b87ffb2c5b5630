"""The stochastic PDE that a user states, with the checks of its arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, positive_number, warn
from ..geometry.mesh import Mesh
from .boundary import Condition, Contact, Periodic, Robin
from .clock import Clock, duration
from .coefficients import Coefficient, Scalar, TimeCoefficient, VectorCoefficient
from .covariance import Covariance, Place, Source, Timing, checked_covariance
from .diffusion import Conductivity
from .sources import Datum, Input, inputs_of
from .sums import Summable, mean_of, on_clock, series_in

#: The sources of the arguments of ``SPDE`` with these names, if those are single covariances.
ARGUMENT_SOURCES = Source("noise", Timing.WHITE), Source("initial_covariance", Timing.START)
_STATIONARY = "stationary"
_LONG_SERIES = 3600  # seconds, of which nobody means only the first


@dataclass(frozen=True)
class Coefficients:
    """The arguments of an ``SPDE`` under the letters of its equation."""

    m: Coefficient
    a: Conductivity
    b: VectorCoefficient
    c: Coefficient
    d: Coefficient
    g: TimeCoefficient
    x0: Coefficient

    def on(self, mesh: Mesh, end_time: float) -> "Coefficients":
        """A copy whose coefficients can be evaluated on a mesh, at times up to ``end_time``."""
        m, c, d, x0 = (f.on(mesh, end_time) for f in (self.m, self.c, self.d, self.x0))
        return Coefficients(
            m=m, a=self.a.on(mesh), b=self.b.on(mesh, end_time), c=c, d=d, g=self.g.now(), x0=x0
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class SPDE:
    """A linear stochastic PDE with Gaussian noise W and a Gaussian initial value X(0).

        m dX = (∇·(a∇X) + b·∇X + c X + d) dt + g(t) dW,    0 < t ≤ T

    Functions of x get points of shape (3, n), as in dolfinx. A second required parameter, or one
    named t, is the time. dolfinx's Functions, Constants and UFL expressions may stand for them,
    and so may ``MeshData``, or a dict with a value for each group of cells. A ``TimeSeries`` may
    stand for a function of time. With this sign of b, a flow of velocity v is ``advection = −m v``.

    Args:
        diffusion: a, a positive number or a symmetric positive definite tensor, or f(x) of those.
        advection: b, as d numbers, f(x) or f(x, t).
        reaction: c, a number, f(x) or f(x, t).
        source: d, a number, f(x), f(x, t) or a ``Random``.
        noise: The covariance of W(1): ``Matern``, ``Kernel``, ``Modes`` or ``WhiteNoise``, a sum of
            those, or a dict of them by material.
        noise_scale: g, a number or f(t).
        initial: The mean of X(0), a number or f(x). Or X(0) itself: a ``Random``, a
            ``GaussianField``, or "stationary" for the settled law under the data at the start.
        initial_covariance: The covariance of X(0), which is independent of W.
        end_time: T as a number, a duration or a date, or ``math.inf`` for the stationary law on
            levels without steps. The attribute is a number.
        boundary: ``Dirichlet``, ``Neumann``, ``Robin``, ``Periodic`` and ``Contact`` conditions.
            Where none holds, X = 0.
        capacity: m, a positive number or f(x).
        stabilise: Whether cells with a Péclet number above 1 are stabilised. By default they are
            on levels without steps.
        start: The date at t = 0. Any time may then be a date, and t counts in seconds.
        axisymmetric: Whether x[0] is the distance from an axis, about which the mesh is turned.
    """

    diffusion: Scalar | ArrayLike = 1.0
    advection: Sequence[Any] | Scalar | None = None
    reaction: Scalar = 0.0
    source: Scalar = 0.0
    noise: Covariance | Mapping[Any, Covariance | None] | None = None
    noise_scale: float | Callable[[float], ArrayLike] | Summable = 1.0
    initial: Any = 0.0
    initial_covariance: Covariance | Mapping[Any, Covariance | None] | None = None
    end_time: Any = 1.0
    boundary: Sequence[Condition | Periodic | Contact] = ()
    capacity: Scalar = 1.0
    stabilise: bool | None = None
    start: Any = None
    axisymmetric: bool = False
    _clock: Clock = field(init=False, repr=False)
    _coefficients: Coefficients = field(init=False, repr=False)
    _inputs: Mapping[Source, Input] = field(init=False, repr=False)
    _starts_settled: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.stabilise, bool | np.bool_ | None):
            raise InputError(f"stabilise must be True, False or None, not {self.stabilise!r}")
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise InputError(f"axisymmetric must be True or False, not {self.axisymmetric!r}")
        clock = Clock.starting(self.start)
        vars(self).update(_clock=clock, end_time=duration("end_time", self.end_time, clock))
        for source in ARGUMENT_SOURCES:
            checked_covariance(source.name, getattr(self, source.name))
        vars(self).update(boundary=self._conditions_on_clock())

        initial, initial_covariance = self._read_initial()
        data = {
            name: on_clock(getattr(self, name), clock, name)
            for name in ("advection", "reaction", "source", "noise_scale")
        } | {"initial": on_clock(initial, clock, "initial")}
        coefficients = Coefficients(
            m=Coefficient("capacity", self.capacity, timed=False),
            a=Conductivity("diffusion", self.diffusion),
            b=VectorCoefficient("advection", data["advection"]),
            c=Coefficient("reaction", data["reaction"]),
            d=Coefficient("source", mean_of(data["source"])),
            g=TimeCoefficient("noise_scale", data["noise_scale"]),
            x0=Coefficient("initial", mean_of(data["initial"]), timed=False, at_start=True),
        )
        if not (callable(self.capacity) or isinstance(self.capacity, Mapping)):
            positive_number("capacity", self.capacity)
        vars(self).update(_coefficients=coefficients)
        vars(self).update(_inputs=self._list_inputs(data, initial_covariance))
        if self.end_time == math.inf:
            self._require_steady_data()
        else:
            self._check_series()

    @property
    def _walls(self) -> list[Condition]:
        """The conditions that have a value or a flux."""
        return [each for each in self.boundary if isinstance(each, Condition)]

    @property
    def _contacts(self) -> list[Contact]:
        """The joints inside the domain."""
        return [each for each in self.boundary if isinstance(each, Contact)]

    @property
    def _randoms(self) -> frozenset[int]:
        """What tells each ``Random`` of the problem from all others."""
        return frozenset(each.owner._identity for each in self._inputs.values() if each.owner)

    def _conditions_on_clock(self) -> tuple[Condition | Periodic | Contact, ...]:
        """The checked conditions, whose series count from the problem's start."""
        conditions = tuple(self.boundary) if np.iterable(self.boundary) else (self.boundary,)
        if not all(
            isinstance(condition, Condition | Periodic | Contact) for condition in conditions
        ):
            raise InputError(
                "boundary must list Dirichlet, Neumann, Robin, Periodic and Contact conditions, "
                f"not {self.boundary!r}"
            )
        return tuple(
            x._on_clock(self._clock) if isinstance(x, Condition) else x for x in conditions
        )

    def _read_initial(self) -> tuple[Any, Any]:
        """The initial value and its covariance, which a field has too. Sets ``_starts_settled``."""
        is_settled, is_field = isinstance(self.initial, str), hasattr(self.initial, "_as_initial")
        if is_settled and self.initial != _STATIONARY:
            raise InputError(
                "initial must be a number, a function f(x), MeshData or a dict by material, a "
                f"Random, a field or 'stationary', not {self.initial!r}"
            )
        if is_settled and self.initial_covariance is not None:
            raise InputError("initial='stationary' has its own covariance: drop initial_covariance")
        vars(self).update(_starts_settled=is_settled and self.end_time < math.inf)
        if not is_field:
            return 0.0 if is_settled else self.initial, self.initial_covariance
        if isinstance(self.initial_covariance, Mapping):
            raise InputError("with a field as initial, initial_covariance cannot be a dict")
        mean, covariance = self.initial._as_initial()
        parts = [each for each in (covariance, self.initial_covariance) if each is not None]
        return mean, sum(parts) if parts else None

    def _list_inputs(
        self, data: Mapping[str, Any], initial_covariance: Any
    ) -> Mapping[Source, Input]:
        """The random sources. X(0) is none if T is infinite, since it is then forgotten."""
        random = [Datum("source", data["source"], Place.VOLUME)]
        random += [Datum(x._datum.name, x._given, Place.WALL, x) for x in self._walls]
        if has_start := self.end_time < math.inf:
            random.append(Datum("initial", data["initial"], Place.STATE))
        inputs = inputs_of(
            self.noise, initial_covariance if has_start else None, random, self._walls
        )
        earlier = getattr(self.initial, "_random_inputs", ())
        remembering = (
            y.owner for x, y in inputs.items() if x.timing is Timing.MEMORY and has_start
        )
        if shared := dict.fromkeys(x for x in remembering if x._identity in earlier):
            warn(
                f"the field that is given as initial was also driven by {[*shared]!r}, whose "
                "values it does not remember. Each therefore starts afresh, and the law is off for "
                "about its correlation time. To keep the link, solve over both periods at once."
            )
        return inputs

    def _check_series(self) -> None:
        """Refuse a series that does not cover the run, and warn of a long gap in one."""
        data = {x: getattr(self, x) for x in ("advection", "reaction", "source", "noise_scale")}
        checked = set()
        for name, value in [
            *data.items(),
            *(x for wall in self._walls for x in wall._data.items()),
        ]:
            for series in series_in(value):
                if series not in checked:
                    series._on_clock(self._clock, name)._check_covers(self.end_time, name)
                checked.add(series)
        lengths = (np.ptp(series.times) for series in checked)
        if self.start is not None and self.end_time == 1 and max(lengths, default=0) > _LONG_SERIES:
            warn("the run lasts one second, since end_time is 1 by default. Give it as a date.")
        for series in series_in(self.initial):  # only its first value counts
            series._on_clock(self._clock, "initial")._check_covers(0.0, "initial")

    def _require_steady_data(self) -> None:
        """Refuse data that changes in time, under which there is no stationary law."""
        given = self._coefficients
        transfers = (each._transfer for each in self._walls if isinstance(each, Robin))
        data = given.b, given.c, given.d, *(each._datum for each in self._walls), *transfers
        changing = [f.name for f in data if f.depends_on_time]
        changing += [] if given.g.is_constant else [given.g.name]
        changing += [x.name for x, y in self._inputs.items() if any(z.series for z in y.inlets)]
        if changing:
            raise InputError(
                f"there is no stationary law for end_time=inf, since {changing[0]} depends on "
                "time. Give its final value, or a finite end_time."
            )

    def _shifts_on(self, mesh: Mesh) -> list[np.ndarray]:
        """The shift of each periodic condition, in the coordinates that a mesh keeps."""
        return [each._shift_on(mesh) for each in self.boundary if isinstance(each, Periodic)]

    def _with(self, **attributes: Any) -> "SPDE":
        """A copy with some other attributes, which are neither checked nor converted."""
        vars(other := copy(self)).update(attributes)
        return other

    def _without_noise(self) -> "SPDE":
        """The problem whose solution is this one's mean."""
        return self._with(_inputs={})

    def _driven_by(self, name: str, data: Mapping[Place | int, Coefficient]) -> "SPDE":
        """The problem without noise that has only some ``data``, by place or by a condition's id.

        All of its data, zero or not, are called ``name``.
        """
        zero, g = Coefficient(name, 0.0), TimeCoefficient(self._coefficients.g.name, 1.0)
        d, x0 = data.get(Place.VOLUME, zero), data.get(Place.STATE, zero)
        return self._with(
            _inputs={},
            _coefficients=replace(self._coefficients, g=g, d=d, x0=x0),
            boundary=tuple(
                x._with_datum(data.get(id(x), zero)) if isinstance(x, Condition) else x
                for x in self.boundary
            ),
        )
