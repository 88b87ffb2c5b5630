"""Kind 1: pulses and cycles that fall between the first levels' step times."""

import math

import numpy as np

from .answers import series
from .answers.finite_volumes import COLD, INSULATED, Wall
from .cases import UNRESOLVED, family
from .parts import COVARIANCE_STEPS, MEAN_STEPS, all_walls, cycle, fast_signal, slab


@family(UNRESOLVED, dims=(1, 1, 2, 1, 1, 3))
def fast_source(draw, u):
    """A heater that is switched, all over or in a band, by finite volumes."""
    (f, times), background = fast_signal(draw), draw.pick(0.0, 0.5)
    shape = draw.pick(lambda x: 1 + x[0], lambda x: 4.0 * (abs(x[0] - 0.625) < 0.125))
    return slab(
        draw, u, (draw.pick(COLD, INSULATED), INSULATED), times=times, most_steps=MEAN_STEPS,
        diffusion=draw.uniform(0.1, 0.3), source=lambda x, t: background + f(t) * shape(x),
    )  # fmt: skip


@family(UNRESOLVED, dims=(1, 1, 2, 1))
def fast_wall_flux(draw, u):
    """Flashes on a wall, by finite volumes."""
    f, times = fast_signal(draw)
    walls = draw.pick(COLD, INSULATED), Wall(flux=lambda x, t: f(t))
    return slab(
        draw, u, walls, times=times, most_steps=MEAN_STEPS, diffusion=draw.uniform(0.2, 0.5)
    )


@family(UNRESOLVED, dims=(1, 1, 1, 2))
def fast_wall_value(draw, u):
    """Surges in the temperature of a wall or of the fluid behind it, by finite volumes."""
    f, times = fast_signal(draw)
    walls = Wall(draw.pick(math.inf, 2.0), lambda x, t: f(t)), INSULATED
    return slab(
        draw, u, walls, times=times, most_steps=MEAN_STEPS, diffusion=draw.uniform(0.2, 0.5)
    )


@family(UNRESOLVED, dims=(1,) * 4)
def fast_reaction(draw, u):
    """Spells of decay or growth, by finite volumes."""
    (f, times), strength = fast_signal(draw), draw.pick(-1.0, -0.5, 0.7)
    return slab(
        draw, u, (INSULATED, INSULATED), times=times, most_steps=COVARIANCE_STEPS, initial=1.0,
        diffusion=draw.uniform(0.1, 0.3), reaction=lambda x, t: strength * f(t) * (0.5 + x[0]),
    )  # fmt: skip


@family(UNRESOLVED, dims=(1, 1))
def gusts(draw, u):
    """A flow that comes in bursts and pushes a profile along, by finite volumes."""
    (f, times), shift = cycle(draw), draw.uniform(0.15, 0.3)
    return slab(
        draw, u, (COLD, INSULATED), times=times, most_steps=COVARIANCE_STEPS,
        diffusion=draw.uniform(0.1, 0.2), advection=lambda x, t: -shift * f(t),
        initial=lambda x: np.sin(np.pi * x[0] / 2),
    )  # fmt: skip


@family(UNRESOLVED, dims=(1, 1, 2, 1, 1))
def fast_noise_scale(draw, u):
    """Bursts of one mode of noise, by Itô's isometry."""
    (f, times), background = fast_signal(draw), draw.pick(0.0, 1.0)
    a, insulated = draw.uniform(0.02, 0.1) / u.dim, draw.pick(True, False)
    mode, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated)
    t, weights = series.gauss(times, 2)
    power = background + np.array([f(moment) for moment in t])
    answer = weights @ (power * np.exp(-2 * a * eigenvalue * (1 - t))) / 2**u.dim
    problem = u.spde(
        diffusion=a, noise=u.modes([mode]), noise_scale=lambda t: math.sqrt(background + f(t)),
        boundary=all_walls(u, insulated),
    )  # fmt: skip
    options = draw.options(draw.pick("covariance", "qmc"))
    return draw.on_hierarchy(
        problem, u.squared_norm(), answer, draw.uniform(0.03, 0.05) * answer,
        most_steps=MEAN_STEPS, options=options,
    )  # fmt: skip
