"""Kind 2: levels that agree because they do not refine what matters."""

import math

import numpy as np

from .answers import series
from .cases import UNREFINED, family
from .parts import face, mild_noise


def _thin_sides(draw, u):
    """The sides of a strip, a plate or a bar. The last is thin."""
    thickness = draw.log_uniform(*{2: (0.01, 0.07), 3: (0.04, 0.07)}[u.dim])
    return np.array([1.0, *[draw.pick(0.5, thickness)] * (u.dim == 3), thickness])


@family(UNREFINED, dims=(2, 2, 3, 2, 3))
def heated_strip(draw, u):
    """A thin body is cooled through one broad face. Its steady state is a parabola."""
    sides = _thin_sides(draw, u)
    thickness, volume, biot = sides[-1], sides.prod(), draw.pick(math.inf, draw.uniform(3, 10))
    where = face(0, u.dim - 1)
    cooled = u.robin(biot * thickness, 0.0, where) if biot < math.inf else u.dirichlet(0.0, where)
    problem = u.spde(
        diffusion=thickness**2, source=1.0, noise=mild_noise(draw, u, 0.3), end_time=8,
        boundary=[u.neumann(0.0), cooled],
    )  # fmt: skip
    answer = volume * (1 / 3 + 1 / biot)
    return draw.on_hierarchy(problem, u.integral(), answer, draw.share() * answer, sides=sides)


@family(UNREFINED, dims=(2, 2, 3, 2))
def noisy_strip(draw, u):
    """Noise that varies across a thin, insulated body, over uniform noise. Ornstein–Uhlenbeck."""
    sides, rate = _thin_sides(draw, u), draw.uniform(1, 3)
    across, eigenvalue = series.eigenpair([0] * (u.dim - 1) + [draw.pick(1, 2)], sides, True)
    noise = u.modes([lambda x: 3 * across(x), lambda x: 0.5 + 0 * x[0]])
    problem = u.spde(diffusion=rate / eigenvalue, noise=noise, boundary=[u.neumann(0.0)])
    answer = sides.prod() * (4.5 * series.saturation(2 * rate) + 0.25)
    rmse = draw.uniform(0.03, 0.05) * answer
    return draw.on_hierarchy(problem, u.squared_norm(), answer, rmse, sides=sides)


def _decaying_sine(draw, u, sizes):
    """A sine mode decays as exp(−aλt), on levels of the given (cells, steps)."""
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    rate, point = draw.uniform(1.5, 3), draw.point(0.3, 0.7)
    answer = math.exp(-rate) * f(point)
    problem = u.spde(diffusion=rate / eigenvalue, initial=f, noise=mild_noise(draw, u, answer))
    levels, rmse = [u.level(*size) for size in sizes], draw.log_uniform(0.01, 0.02) * answer
    return draw.case(problem, levels, u.point_value(point), answer, rmse, **draw.options())


@family(UNREFINED, dims=(1, 1, 2, 1, 3))
def nearly_equal_levels(draw, u):
    """Levels that differ by a cell or two, after a real refinement or without one."""
    cells, steps, gap = draw.pick(8, 12) * (1 + (u.dim == 1)), draw.pick(8, 16), draw.pick(1, 2)
    first = [(cells // 2, steps // 4)] * draw.pick(0, 1)
    return _decaying_sine(draw, u, first + [(cells + gap * i, steps) for i in range(3)])


@family(UNREFINED, dims=(1, 2, 1))
def only_space_refined(draw, u):
    """Ever finer meshes with the same few steps."""
    steps = draw.pick(4, 8, 16)
    return _decaying_sine(draw, u, [(4 * 2**i, steps) for i in range(7 - 2 * (u.dim - 1))])


@family(UNREFINED, dims=(1, 2, 3))
def only_time_refined(draw, u):
    """Ever more steps on the same coarse mesh."""
    cells, ratio = draw.pick(3, 4, 5), draw.pick(2, 4)
    return _decaying_sine(draw, u, [(cells, 16 * ratio**i) for i in range(5)])
