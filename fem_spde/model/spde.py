"""The stochastic PDE that a user states, with the checks of its arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, positive_number, unwrapped
from ..geometry.mesh import Mesh
from .boundary import Condition, Periodic
from .coefficients import Coefficient, Scalar, TimeCoefficient, VectorCoefficient
from .covariance import Covariance, Place, Source, Timing
from .diffusion import Conductivity

#: The random sources, each of which gets its covariance from the argument of ``SPDE`` of its name.
ARGUMENT_SOURCES = (
    Source("noise", Timing.WHITE, Place.VOLUME),
    Source("initial_covariance", Timing.START, Place.STATE),
)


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
    and so may ``MeshData``, or a dict with a value for each group of cells.
    With this sign of b, a flow of velocity v is ``advection = −v``.

    Args:
        diffusion: a, a positive number or a symmetric positive definite tensor, or f(x) of those.
        advection: b, as d numbers, f(x) or f(x, t).
        reaction: c, a number, f(x) or f(x, t).
        source: d, a number, f(x) or f(x, t).
        noise: The covariance of W(1): ``Matern``, ``Kernel``, ``Modes`` or ``WhiteNoise``.
        noise_scale: g, a number or f(t).
        initial: The mean of X(0), a number or f(x).
        initial_covariance: The covariance of X(0), which is independent of W.
        end_time: T, or ``math.inf`` for the stationary law on levels without steps.
        boundary: ``Dirichlet``, ``Neumann``, ``Robin`` and ``Periodic`` conditions. Where none
            holds, X = 0.
        capacity: m, a positive number or f(x).
        stabilise: Whether cells with a Péclet number above 1 are stabilised. By default they are
            on levels without steps.
    """

    diffusion: Scalar | ArrayLike = 1.0
    advection: Sequence[float] | Scalar | None = None
    reaction: Scalar = 0.0
    source: Scalar = 0.0
    noise: Covariance | None = None
    noise_scale: float | Callable[[float], ArrayLike] = 1.0
    initial: Scalar = 0.0
    initial_covariance: Covariance | None = None
    end_time: float = 1.0
    boundary: Sequence[Condition | Periodic] = ()
    capacity: Scalar = 1.0
    stabilise: bool | None = None
    _coefficients: Coefficients = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.stabilise, bool | np.bool_ | None):
            raise InputError(f"stabilise must be True, False or None, not {self.stabilise!r}")
        is_stationary = isinstance(end := unwrapped(self.end_time), float) and end == math.inf
        object.__setattr__(
            self,
            "end_time",
            end if is_stationary else positive_number("end_time", end, " or math.inf"),
        )
        for name in (source.name for source in ARGUMENT_SOURCES):
            if not isinstance(getattr(self, name), Covariance | None):
                raise InputError(
                    f"{name} must be Matern(…), Kernel(q), Modes([…]), WhiteNoise() or None, "
                    f"not {getattr(self, name)!r}"
                )
        conditions = tuple(self.boundary) if np.iterable(self.boundary) else (self.boundary,)
        if not all(isinstance(condition, Condition | Periodic) for condition in conditions):
            raise InputError(
                "boundary must list Dirichlet, Neumann, Robin and Periodic conditions, "
                f"not {self.boundary!r}"
            )
        object.__setattr__(self, "boundary", conditions)
        coefficients = Coefficients(
            m=Coefficient("capacity", self.capacity, timed=False),
            a=Conductivity("diffusion", self.diffusion),
            b=VectorCoefficient("advection", self.advection),
            c=Coefficient("reaction", self.reaction),
            d=Coefficient("source", self.source),
            g=TimeCoefficient("noise_scale", self.noise_scale),
            x0=Coefficient("initial", self.initial, timed=False, at_start=True),
        )
        if not (callable(self.capacity) or isinstance(self.capacity, Mapping)):
            positive_number("capacity", self.capacity)
        object.__setattr__(self, "_coefficients", coefficients)
        if is_stationary:
            self._require_steady_data()

    def _require_steady_data(self) -> None:
        """Refuse data that changes in time, under which there is no stationary law."""
        coefficients = self._coefficients
        on_walls = (each._datum for each in self.boundary if not isinstance(each, Periodic))
        data = coefficients.b, coefficients.c, coefficients.d, *on_walls
        changing = [f.name for f in data if f.depends_on_time]
        changing += [] if coefficients.g.is_constant else [coefficients.g.name]
        if changing:
            raise InputError(
                f"there is no stationary law for end_time=inf, since {changing[0]} depends on "
                "time. Give its final value, or a finite end_time."
            )

    def _shifts_on(self, mesh: Mesh) -> list[np.ndarray]:
        """The shift of each periodic condition, in the coordinates that a mesh keeps."""
        return [each._shift_on(mesh) for each in self.boundary if isinstance(each, Periodic)]

    def _without_noise(self) -> "SPDE":
        """The problem whose solution is this one's mean."""
        vars(other := copy(self)).update((source.name, None) for source in ARGUMENT_SOURCES)
        return other

    def _driven_by(self, datum: Coefficient, timing: Timing) -> "SPDE":
        """The problem without noise whose only datum is a source, or the value at the start."""
        given, walls = self._coefficients, self.boundary
        zero = Coefficient(datum.name, 0.0)
        d, x0 = (zero, datum) if timing is Timing.START else (datum, zero)
        vars(other := self._without_noise()).update(
            _coefficients=replace(given, g=TimeCoefficient(given.g.name, 1.0), d=d, x0=x0),
            boundary=tuple(x if isinstance(x, Periodic) else x._homogeneous() for x in walls),
        )
        return other

    @property
    def _sources(self) -> dict[Source, Covariance]:
        """The covariance of each source that affects the law. X(0) does not if T is infinite."""
        return {
            source: covariance
            for source in ARGUMENT_SOURCES
            if (covariance := getattr(self, source.name)) is not None
            if source.timing is not Timing.START or self.end_time < math.inf
        }
