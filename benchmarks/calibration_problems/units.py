"""The library's constructors, for a problem that is stated in numbers of order one.

Each method takes what its namesake in fem_spde takes, and returns it in other units.
"""

import inspect
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import fem_spde as fs


class Quantity(NamedTuple):
    """A functional, and the factor by which the units have multiplied its values."""

    functional: Any
    unit: float


@dataclass(frozen=True)
class Units:
    """The factors on lengths, times, X and, where a functional is free to have one, φ."""

    dim: int
    length: float = 1.0
    time: float = 1.0
    state: float = 1.0
    phi: float = 1.0

    def __str__(self):
        return f"length {self.length:g}, time {self.time:g}, X {self.state:g}, φ {self.phi:g}"

    def field(self, f, unit):
        """``unit`` times a number, an f(x) or an f(x, t)."""
        if not callable(f):
            return unit * f
        if len(inspect.signature(f).parameters) == 1:
            return lambda x: unit * f(x / self.length)
        return lambda x, t: unit * f(x / self.length, t / self.time)

    def _along_x(self, f):
        """An advection that has only its first component."""
        b, rest = self.field(f, self.length / self.time), (0.0,) * (self.dim - 1)
        if not callable(b):
            return (b, *rest)
        if len(inspect.signature(b).parameters) == 1:
            return lambda x: (b(x), *rest)
        return lambda x, t: (b(x, t), *rest)

    def spde(
        self, *, diffusion=1.0, advection=None, reaction=0.0, source=0.0, initial=0.0, noise=None,
        noise_scale=1.0, end_time=1.0, **others,
    ):  # fmt: skip
        """``advection`` is the component along x. ``others`` have their units already."""
        unit = 1 / math.sqrt(self.time)
        if isinstance(noise, fs.WhiteNoise):
            unit *= self.state * self.length ** (self.dim / 2)
        if advection is not None:
            others["advection"] = self._along_x(advection)
        g = noise_scale
        return fs.SPDE(
            diffusion=self.field(diffusion, self.length**2 / self.time),
            reaction=self.field(reaction, 1 / self.time),
            source=self.field(source, self.state / self.time),
            initial=self.field(initial, self.state),
            noise=noise,
            noise_scale=(lambda t: unit * g(t / self.time)) if callable(g) else unit * g,
            end_time=end_time * self.time,
            **others,
        )

    # Covariances

    def matern(self, variance, length_scale, nu):
        return fs.Matern(variance * self.state**2, length_scale * self.length, nu)

    def modes(self, functions):
        return fs.Modes([self.field(f, self.state) for f in functions])

    def kernel(self, q):
        return fs.Kernel(lambda x, y: self.state**2 * q(x / self.length, y / self.length))

    # Boundary conditions

    def _where(self, where):
        return {"where": lambda x: where(x / self.length)} if where else {}

    def dirichlet(self, value, where=None):
        return fs.Dirichlet(self.field(value, self.state), **self._where(where))

    def neumann(self, flux, where=None):
        unit = self.state * self.length / self.time
        return fs.Neumann(self.field(flux, unit), **self._where(where))

    def robin(self, coefficient, value, where=None):
        coefficient = self.field(coefficient, self.length / self.time)
        return fs.Robin(coefficient, self.field(value, self.state), **self._where(where))

    # Domains

    def box(self, sides=None):
        """The interval, rectangle or box between the origin and ``sides``, which default to 1."""
        upper = self.length * (np.ones(self.dim) if sides is None else np.array(sides, float))
        if self.dim == 1:
            return fs.Interval(0, upper[0])
        return (fs.Rectangle if self.dim == 2 else fs.Box)(0 * upper, upper)

    def polygon(self, vertices):
        return fs.Polygon(self.length * np.array(vertices, float))

    def level(self, cells, steps):
        """A level of the unit box with so many cells a side."""
        return fs.Level(self.box().mesh(self.length / cells), steps)

    def hierarchy(self, h0, steps0, refinement=2):
        """A hierarchy of the unit box."""
        return fs.Hierarchy(self.box(), h0 * self.length, steps0, refinement)

    # Functionals

    def point_value(self, point):
        return Quantity(fs.PointValue(tuple(self.length * np.array(point, float))), self.state)

    def squared_norm(self):
        return Quantity(fs.SquaredNorm(), self.state**2 * self.length**self.dim)

    def integral(self, f=lambda value: value):
        functional = fs.Integral(lambda value: self.phi * f(value / self.state))
        return Quantity(functional, self.phi * self.length**self.dim)

    def exceedance_area(self, threshold):
        return Quantity(fs.ExceedanceArea(threshold * self.state), self.length**self.dim)

    def maximum(self):
        return Quantity(fs.Maximum(), self.state)

    def minimum(self):
        return Quantity(fs.Functional(lambda values, mesh: values.min(axis=1)), self.state)

    def function_of(self, quantity, f):
        """f of another functional's value."""
        inner, unit = quantity
        functional = fs.Functional(lambda values, mesh: self.phi * f(inner(values, mesh) / unit))
        return Quantity(functional, self.phi)
