"""Inputs with a memory, measured series, joints and solids of revolution. None has steps."""

import math

import numpy as np
from scipy import integrate, linalg, special

import fem_spde as fs

from .answers import series
from .cases import RANDOM_INPUTS, family


def _near(position):
    return lambda x: abs(x[0] - position) < 1e-9


def _mean_square(draw, u, problem, point, answer, **options):
    square = u.function_of(u.point_value(point), np.square)
    return draw.on_hierarchy(problem, square, answer, draw.share() * answer, steps0=None, **options)


@family(RANDOM_INPUTS, dims=(1, 2, 1, 2, 3, 1))
def random_air(draw, u):
    """A slab between random air and a cold wall, by the integral of its transfer function."""
    film, tau, depth = draw.log_uniform(1, 30), draw.log_uniform(0.003, 3), draw.uniform(0, 0.4)
    is_held = draw.pick(False, False, True)  # the air is then the surface's own value

    def spectrum(log_omega):
        k = np.sqrt(1j * (omega := math.exp(log_omega)))
        inside = (np.exp(-k * depth) - np.exp(-k * (2 - depth))) / (1 - np.exp(-2 * k))
        surface = 1.0 if is_held else film / (film + k / np.tanh(k))
        return abs(surface * inside) ** 2 * 2 * tau * omega / (np.pi * (1 + (omega * tau) ** 2))

    air = fs.Random(0.0, 1.0, tau * u.time)
    outside = u.dirichlet(air, _near(0)) if is_held else u.robin(film, air, _near(0))
    walls = [outside, u.dirichlet(0.0, _near(1)), *[fs.Neumann()] * (u.dim > 1)]
    answer = integrate.quad(spectrum, -20, 25, limit=200)[0]
    point = np.r_[depth, draw.point()[1:]]
    return _mean_square(draw, u, u.spde(boundary=walls, end_time=math.inf), point, answer)


def _variance(rate, tau, white):
    """Var z(1) for z′ = −rate z + u + white noise, from z(0) = 0, by Van Loan's exponential."""
    G, Q = np.array([[-rate, 1.0], [0.0, -1 / tau]]), np.diag([white**2, 2 / tau])
    E = linalg.expm(np.block([[-G, Q], [0 * G, G.T]]) / 64)
    carry, sigma = E[2:, 2:].T, np.diag([0.0, 1.0])
    for _ in range(64):
        sigma = carry @ sigma @ carry.T + carry @ E[:2, 2:]
    return sigma[0, 0]


def _driven_wave(draw, u, mean=0.0):
    """One sine under a source with a memory and white noise, with its shape, rate and variance."""
    shape, eigenvalue = series.eigenpair(np.ones(u.dim), np.ones(u.dim), False)
    a, tau, white = draw.log_uniform(0.02, 0.3), draw.log_uniform(0.01, 10), draw.uniform(0, 0.3)
    power = fs.Random(mean, 1.0, tau * u.time) * u.field(shape, 1.0)
    problem = u.spde(diffusion=a, source=power, noise=u.modes([lambda x: white * shape(x)]))
    return problem, shape, a * eigenvalue, _variance(a * eigenvalue, tau, white)


@family(RANDOM_INPUTS, dims=(1, 2, 1, 2, 3, 1))
def source_with_memory(draw, u):
    """A sine's coefficient and the source that drives it are a linear system of two states."""
    (problem, shape, _, variance), point = _driven_wave(draw, u), draw.point()
    return _mean_square(draw, u, problem, point, shape(point) ** 2 * variance)


@family(RANDOM_INPUTS, dims=(1, 2, 1, 1))
def rare_peak_under_a_log(draw, u):
    """The same with a logged mean, whose response is a sum over the log. The peak is normal."""
    times, values = np.linspace(0, 1, 201), draw.uniform(0, 2, 201)
    log = fs.TimeSeries(u.time * times, values, hold=True)
    problem, _, rate, variance = _driven_wave(draw, u, log)
    mean = values[:-1] @ np.diff(np.exp(-rate * (1 - times))) / rate
    p, rtol = draw.log_uniform(1e-8 if u.dim == 1 else 1e-4, 1e-2), 3 * draw.share()
    event = fs.Exceeds(u.state * (mean - math.sqrt(variance) * special.ndtri(p)))
    options = draw.options(draw.pick("covariance", "qmc")) | {"rtol": rtol}
    return draw.on_hierarchy(problem, (event, 1.0), p, rtol * p, steps0=None, options=options)


@family(RANDOM_INPUTS, dims=(1, 2, 1, 2))
def wire_in_a_sleeve(draw, u):
    """A cylinder with a joint at half its radius and an unknown power, by resistances in series."""
    film, joint, std = draw.log_uniform(1, 30), draw.log_uniform(0.3, 30), draw.uniform(0.2, 1)
    contact = fs.Contact(joint * u.length / u.time, lambda x: _near(0.5)(x / u.length))
    walls = [u.robin(film, 0.0, _near(1)), contact, *[fs.Neumann()] * (u.dim > 1)]
    problem = u.spde(
        source=fs.Random(1.0, std, math.inf), boundary=walls, axisymmetric=True, end_time=math.inf
    )
    on_axis = 1 / 4 + 1 / (4 * joint) + 1 / (2 * film)
    point = np.r_[0.0, draw.point()[1:]]
    return _mean_square(draw, u, problem, point, on_axis**2 * (1 + std**2))
