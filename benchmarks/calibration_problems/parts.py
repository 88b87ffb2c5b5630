"""What several families share: shapes in space and time, walls, noise and functionals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from .answers.finite_volumes import Rod, grid
from .answers.one_level import Scheme

# The most steps for data that depend on time, and for those that make the covariance step too.
MEAN_STEPS, COVARIANCE_STEPS = 17_000, 4100


@dataclass(frozen=True)
class Profile:
    """A bump of integral 1 on a line. A box or a tent is ``width`` wide, and a bell about so."""

    shape: str
    centre: float
    width: float

    def __call__(self, x):
        s = (x - self.centre) / self.width
        if self.shape == "box":
            return (abs(s) < 0.5) / self.width
        if self.shape == "tent":
            return np.maximum(0, 2 - 4 * abs(s)) / self.width
        return np.exp(-8 * s**2) * math.sqrt(8 / math.pi) / self.width

    def transform(self, k):
        """∫ profile(x) cos k(x − centre) dx."""
        s = k * self.width
        if self.shape == "box":
            return np.sinc(s / (2 * np.pi))
        return np.sinc(s / (4 * np.pi)) ** 2 if self.shape == "tent" else np.exp(-(s**2) / 32)

    @property
    def breaks(self):
        return self.centre + self.width * np.array([-1.5, -0.5, 0.5, 1.5])


def narrow_profiles(draw, count):
    """One profile for each of ``count`` axes. A spot in more axes is wider."""
    low, high = {1: (0.001, 0.02), 2: (0.01, 0.05), 3: (0.03, 0.08)}[count]
    shape, width = draw.pick("box", "tent", "bell"), draw.log_uniform(low, high)
    return [Profile(shape, draw.uniform(0.2, 0.8), width) for _ in range(count)]


def product_of(profiles):
    return lambda x: math.prod(p(x_i) for p, x_i in zip(profiles, x, strict=False))


def bell(centre, width, height=1.0):
    """A Gaussian of x whose deviation is ``width``."""
    return lambda x: (
        height
        * np.exp(-sum((x_i - c) ** 2 for x_i, c in zip(x, centre, strict=False)) / (2 * width**2))
    )


class Signal(NamedTuple):
    """A function f ≥ 0 of time whose integral over (0, 1) is about 1, and a grid that fits it."""

    f: Callable
    times: np.ndarray


def pulse(draw):
    """One short pulse."""
    shape = draw.pick("box", "box", "bell")
    profile = Profile(shape, draw.uniform(0.3, 0.9), draw.log_uniform(0.003, 0.03))
    return Signal(profile, grid(profile.breaks, 60))


def cycle(draw):
    """A wave or a duty cycle that is off when a period starts, and so at the coarse step times."""
    periods = draw.pick(16, 32, 48, 64)
    if draw.pick(True, False):
        return Signal(lambda t: 1 - np.cos(2 * np.pi * periods * t), grid(parts=30 * periods))
    start, duty = draw.pick(0.1, 0.3), draw.pick(0.3, 0.6)

    def f(t):
        return 1 / duty if start <= periods * t % 1 < start + duty else 0.0

    return Signal(f, grid(parts=30 * periods))


def fast_signal(draw):
    return draw.pick(pulse, pulse, cycle)(draw)


def slow_signal(draw):
    """At most one period of a wave."""
    speed, phase = draw.uniform(2, 6), draw.uniform(0, 2 * np.pi)
    return Signal(lambda t: 1 + 0.7 * np.sin(speed * t + phase), grid())


def face(position, axis=0):
    return lambda x: np.isclose(x[axis], position)


def conditions(u, walls):
    """The two walls at x = 0 and x = 1. All others are insulated."""

    def condition(wall, where):
        if wall.coefficient == math.inf:
            return u.dirichlet(wall.value, where)
        if wall.coefficient:
            return u.robin(wall.coefficient, wall.value, where)
        return u.neumann(wall.flux, where)

    ends = [condition(wall, face(position)) for position, wall in enumerate(walls)]
    return ends if u.dim == 1 else [u.neumann(0.0), *ends]


def all_walls(u, insulated):
    return [u.neumann(0.0) if insulated else u.dirichlet(0.0)]


def mild_noise(draw, u, scale):
    """Smooth noise of a fraction of ``scale``, which does not move a linear functional's mean."""
    size = abs(scale) * draw.uniform(0.05, 0.3)
    if u.dim == 1 or (u.dim == 2 and draw.pick(True, False)):
        return u.matern(size**2, draw.uniform(0.4, 0.8), draw.pick(2.5, math.inf))
    return u.modes([lambda x: size * np.cos(x[0] + x[1]), lambda x: size * np.sin(2 * x[0] - x[2])])


def slab(draw, u, walls, *, breaks=(), times=None, most_steps=math.inf, steps0=4, **terms):
    """A point value or ∫ X at time 1, for data that depend on x and t only. By finite volumes."""
    rod = Rod(grid(breaks, 100 if len(breaks) else 400), walls, **terms)
    values = rod.mean(grid() ** 2 if times is None else times)
    point = draw.point()
    quantity, answer = draw.pick(
        (u.point_value(point), rod.interpolant(values)(point)), (u.integral(), rod.widths @ values)
    )
    scale = max(abs(answer), rod.widths @ abs(values) / 2)
    problem = u.spde(boundary=conditions(u, walls), noise=mild_noise(draw, u, scale), **terms)
    options = draw.options(methods=("auto", "auto", "low-rank"))
    return draw.on_hierarchy(
        problem, quantity, answer, draw.share() * scale, steps0=steps0, most_steps=most_steps,
        options=options,
    )  # fmt: skip


def in_series(draw, u, interfaces, diffusions, h0=None):
    """The steady X behind layers, from resistances in series. The wall at x = 0 is cold."""
    edges, diffusions = np.r_[0, interfaces, 1], np.array(diffusions)
    resistances = np.r_[0, np.cumsum(np.diff(edges) / diffusions)]
    total, where = resistances[-1], face(1)
    hot = draw.pick(
        u.dirichlet(1.0, where), u.neumann(1 / total, where), u.robin(1 / total, 2, where)
    )
    point = np.r_[draw.uniform(edges[-2] + 0.05, 1), draw.point()[1:]]
    cold = [u.neumann(0.0)] * (u.dim > 1) + [u.dirichlet(0.0, face(0))]
    problem = u.spde(
        diffusion=lambda x: diffusions[np.searchsorted(interfaces, x[0])],
        boundary=[*cold, hot],
        noise=mild_noise(draw, u, 1 / math.sqrt(total)),
        end_time=10 * total,  # no mode decays more slowly than exp(−t / total)
    )
    answer = np.interp(point[0], edges, resistances) / total
    return draw.on_hierarchy(problem, u.point_value(point), answer, draw.share() * answer, h0=h0)


def any_functional(draw, u, law):
    """A functional of a Gaussian field, its expectation from the normal law, and its scale."""
    point = law.sides * draw.point(0.3, 0.7)
    mean, deviation = law.at(point)
    squared_norm, volume = law.integral(lambda m, s: m**2 + s**2), np.prod(law.sides)
    size, z = math.sqrt(squared_norm / volume), draw.uniform(-1, 1)
    threshold = mean + z * deviation
    match draw.pick("point", "norm", "fourth power", "indicator", "area"):
        case "point":
            return u.point_value(point), mean, size
        case "norm":
            return u.squared_norm(), squared_norm, squared_norm * (1 + (u.dim == 3))
        case "fourth power":
            answer = law.integral(lambda m, s: m**4 + 6 * m**2 * s**2 + 3 * s**4)
            return u.integral(lambda value: value**4), answer, answer * (1 + u.dim)
        case "indicator":
            return u.function_of(u.point_value(point), lambda v: v > threshold), norm.sf(z), 1.0
        case _:
            answer = law.integral(lambda m, s: norm.sf(size / 2, m, s))
            return u.exceedance_area(size / 2), answer, volume / 2


def level_and_scheme(u, cells, steps, **terms):
    """A level of the unit box, and the scheme on its mesh in units of order one."""
    level = u.level(cells, steps)
    return level, Scheme(level.mesh.points / u.length, level.mesh.cells, steps, **terms)


def spread_at_point(draw, u, point, variance):
    """X² or an indicator at a point where X has mean zero, with its expectation and an rmse."""
    value, z = u.point_value(point), draw.uniform(0.7, 1.5)
    quantity, answer = draw.pick(
        (u.function_of(value, np.square), variance),
        (u.function_of(value, lambda v: abs(v) > z * math.sqrt(variance)), 2 * norm.sf(z)),
    )
    return quantity, answer, draw.uniform(0.03, 0.05) * answer
