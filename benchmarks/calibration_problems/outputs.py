"""Quantiles, deviations, tail means, parts of the domain and flows through walls."""

import math

import numpy as np
from scipy import integrate, stats

import fem_spde as fs

from .answers import series
from .cases import STATISTICS, family


def _statistic(draw, quantity, law, farthest):
    """Any statistic of a quantity with a known law, its value, and a suitable rmse."""
    (functional, unit), p = quantity, 1 - draw.log_uniform(farthest, 0.2)
    q = law.ppf(p)
    statistic, answer = draw.pick(
        (fs.Quantile(p, functional), q),
        (fs.StandardDeviation(functional), law.std()),
        (fs.TailMean(p, functional), law.expect(lb=q, conditional=True)),
    )
    return (statistic, unit), answer, 2 * draw.share() * law.std()


def _wave(draw, u):
    """A problem whose solution is one sine times a normal number, and that number's law."""
    shape, eigenvalue = series.eigenpair(np.ones(u.dim), np.ones(u.dim), False)
    a, size = draw.log_uniform(0.03, 0.3), draw.uniform(0.1, 0.25)
    problem = u.spde(diffusion=a, source=shape, noise=u.modes([lambda x: size * shape(x)]))
    rate = a * eigenvalue
    return problem, stats.norm(series.saturation(rate), size * series.saturation(2 * rate) ** 0.5)


@family(STATISTICS, dims=(1, 2, 1, 2, 1, 1))
def peak_of_a_part(draw, u):
    """The peak in a slab by the wall is the sine's coefficient times its value at the edge."""
    (problem, law), edge = _wave(draw, u), draw.uniform(0.2, 0.45)
    peak, height = fs.Maximum(lambda x: x[0] < edge * u.length), math.sin(np.pi * edge)
    law = stats.norm(height * law.mean(), height * law.std())
    options = draw.options(draw.pick("covariance", "qmc"))
    return draw.on_hierarchy(
        problem, *_statistic(draw, (peak, u.state), law, 1e-8), steps0=None, options=options
    )


@family(STATISTICS, dims=(1, 2, 1, 2, 1, 1))
def spread_of_the_norm(draw, u):
    """The squared norm of one sine has a noncentral χ² law."""
    problem, law = _wave(draw, u)
    law = stats.ncx2(1, law.mean() ** 2 / law.var(), scale=law.var() / 2**u.dim)
    return draw.on_hierarchy(problem, *_statistic(draw, u.squared_norm(), law, 0.01), steps0=None)


@family(STATISTICS, dims=(1, 2, 1, 2, 3, 1))
def flow_under_random_air(draw, u):
    """The flow through either wall of a slab is normal. Its transfer function gives the rest."""
    film, tau, wall = draw.log_uniform(1, 30), draw.log_uniform(0.03, 3), draw.pick(0, 1)

    def spectrum(log_omega):
        k = np.sqrt(1j * (omega := math.exp(log_omega)))
        flow = film * k / (film * np.tanh(k) + k) * (2 * np.exp(-k) / (1 + np.exp(-2 * k))) ** wall
        return abs(flow) ** 2 * 2 * tau * omega / (np.pi * (1 + (omega * tau) ** 2))

    walls = [
        u.robin(film, fs.Random(2.0, 1.0, tau * u.time), lambda x: x[0] < 1e-9),
        u.dirichlet(0.0, lambda x: x[0] > 1 - 1e-9),
        *[fs.Neumann()] * (u.dim > 1),
    ]
    deviation = math.sqrt(integrate.quad(spectrum, -20, 25, limit=200)[0])
    law = stats.norm((-1) ** wall * 2 * film / (1 + film), deviation)
    flow = fs.Flux(lambda x: abs(x[0] / u.length - wall) < 1e-9), u.state * u.length**u.dim / u.time
    problem, options = u.spde(boundary=walls, end_time=math.inf), draw.options("covariance")
    return draw.on_hierarchy(
        problem, *_statistic(draw, flow, law, 1e-6), steps0=None, options=options
    )


@family(STATISTICS, dims=(1, 2, 1, 2))
def flow_through_a_thin_layer(draw, u):
    """A layer that no level resolves is one more resistance in series."""
    centre, width, resistance = (
        draw.uniform(0.05, 0.95),
        draw.log_uniform(0.005, 0.05),
        draw.log_uniform(0.3, 3),
    )
    walls = [
        u.dirichlet(1.0, lambda x: x[0] < 1e-9),
        u.dirichlet(0.0, lambda x: x[0] > 1 - 1e-9),
        *[fs.Neumann()] * (u.dim > 1),
    ]
    problem = u.spde(
        diffusion=lambda x: np.where(abs(x[0] - centre) < width / 2, width / resistance, 1.0),
        boundary=walls,
        end_time=math.inf,
    )
    flow = fs.Flux(lambda x: x[0] < 1e-9 * u.length), u.state * u.length**u.dim / u.time
    answer = 1 / (1 - width + resistance)
    return draw.on_hierarchy(problem, flow, answer, draw.share() * answer, steps0=None)
