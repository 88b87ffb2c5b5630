"""Kind 3: corrections that grow, stall or change sign before they decay."""

import math

import numpy as np

from .answers import series
from .answers.finite_volumes import COLD, INSULATED
from .cases import STOPPING, family
from .parts import conditions, mild_noise


@family(STOPPING, dims=(1, 1, 2, 1, 1, 3))
def long_end_time(draw, u):
    """The stationary variance of one mode, which long steps damp away. Ornstein–Uhlenbeck."""
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    end_time, heat = draw.log_uniform(30, 3000), draw.pick(0.0, 0.7)
    problem = u.spde(
        diffusion=1 / eigenvalue,
        source=lambda x: heat * f(x),
        noise=u.modes([f]),
        end_time=end_time,
    )
    answer = (heat**2 + 1 / 2) / 2**u.dim
    options = draw.options(draw.pick("covariance", "qmc"))
    rmse = draw.uniform(0.03, 0.05) * answer
    return draw.on_hierarchy(problem, u.squared_norm(), answer, rmse, options=options)


@family(STOPPING, dims=(1, 1, 2, 1, 1, 3))
def quench(draw, u):
    """The walls jump to 0 and the core has not noticed, so the extreme value is the initial one."""
    sign, a = draw.pick(1.0, -1.0), draw.log_uniform(1e-6 * 10 ** (u.dim - 1), 1e-3)
    problem = u.spde(diffusion=a, initial=sign, noise=mild_noise(draw, u, 1e-3))
    return draw.on_hierarchy(problem, u.maximum() if sign > 0 else u.minimum(), sign, draw.share())


@family(STOPPING, dims=(1, 1, 2))
def hot_block(draw, u):
    """The peak of a hot band soon after its release, by the heat kernel."""
    middle, half, a = draw.uniform(0.4, 0.6), draw.uniform(0.1, 0.2), draw.log_uniform(1e-5, 1e-3)
    problem = u.spde(
        diffusion=a, initial=lambda x: 1.0 * (abs(x[0] - middle) < half),
        noise=mild_noise(draw, u, 1e-3), boundary=[u.neumann(0.0)],
    )  # fmt: skip
    return draw.on_hierarchy(problem, u.maximum(), math.erf(half / math.sqrt(4 * a)), draw.share())


@family(STOPPING, dims=(1, 1, 1))
def cold_skin(draw, u):
    """The temperature just under a quenched wall, by the error function."""
    a, depth = draw.log_uniform(1e-5, 1e-3), draw.uniform(0.3, 1)
    point = [depth * math.sqrt(4 * a)]
    problem = u.spde(
        diffusion=a, initial=1.0, noise=mild_noise(draw, u, 0.3),
        boundary=conditions(u, (COLD, INSULATED)),
    )  # fmt: skip
    return draw.on_hierarchy(problem, u.point_value(point), math.erf(depth), draw.share() / 2)


@family(STOPPING, dims=(1, 1, 2, 1, 1))
def opposing_errors(draw, u):
    """A higher sine mode decays as exp(−aλt). The errors in space and time have opposite signs.

    Where the point lies in its cell changes from level to level, and so does their sum's sign.
    """
    numbers = [draw.pick(2, 3, 5) if u.dim == 1 else 2] + [1] * (u.dim - 1)
    f, eigenvalue = series.eigenpair(numbers, 1.0, insulated=False)
    rate, point = draw.uniform(1, 4), draw.point()
    scale = math.exp(-rate)
    problem = u.spde(diffusion=rate / eigenvalue, initial=f, noise=mild_noise(draw, u, scale / 3))
    return draw.on_hierarchy(
        problem, u.point_value(point), scale * f(point), draw.share() * scale / 2,
        h0=draw.pick(1 / 2, 1 / 3, 1 / 4), steps0=draw.pick(1, 2, 4),
    )  # fmt: skip


@family(STOPPING, dims=(1, 1, 1))
def fast_growth(draw, u):
    """Uniform growth as exp(ct), of which the first levels' steps catch a small part."""
    c = draw.uniform(5, 12)
    problem = u.spde(
        reaction=c, initial=lambda x: 1 + np.cos(np.pi * x[0]), noise=mild_noise(draw, u, 1.0),
        boundary=[u.neumann(0.0)],
    )  # fmt: skip
    answer, steps0 = math.exp(c), draw.pick(1, 2)
    return draw.on_hierarchy(problem, u.integral(), answer, 0.05 * answer, steps0=steps0)
