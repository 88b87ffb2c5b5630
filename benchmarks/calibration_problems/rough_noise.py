"""White and rough noise on levels without steps, where fine terms draw paths with no factor."""

import numpy as np

import fem_spde as fs

from .answers import exponential, series
from .cases import ROUGH, family


@family(ROUGH, dims=(2,) * 6)
def exponential_kernel(draw, u):
    """E‖X‖² on the square, by sine series."""
    a, length = draw.log_uniform(0.005, 0.02), draw.uniform(0.08, 0.2)
    answer = exponential.squared_norm(a, length, 100, 600)
    problem = u.spde(diffusion=a, noise=u.matern(1.0, length, 0.5))
    levels, sampler = u.hierarchy(draw.pick(1 / 8, 1 / 11), None), draw.pick("covariance", "path")
    rmse = answer * draw.log_uniform(0.012 if sampler == "path" else 0.006, 0.02)
    return draw.case(problem, levels, u.squared_norm(), answer, rmse, sampler=sampler, max_levels=5)


@family(ROUGH, dims=(1, 2, 1, 2, 3, 2))
def white_integral(draw, u):
    """E(∫X)² between cold walls: each odd sine holds 8 / π²k² of a constant's square."""
    a, k = draw.log_uniform(0.01, 0.05), np.pi * np.arange(1, 300, 2)
    waves = np.meshgrid(*[k**2] * u.dim, sparse=True)
    shares = np.prod(np.broadcast_arrays(*(8 / square for square in waves)), axis=0)
    rates = 2 * a * sum(waves)
    answer = np.sum(shares * -np.expm1(-rates) / rates)
    problem, levels = u.spde(diffusion=a, noise=fs.WhiteNoise()), u.hierarchy(1 / 4, None)
    quantity, most = u.function_of(u.integral(), np.square), {1: 8, 2: 6, 3: 4}[u.dim]
    rmse = answer * draw.share() * (2 if u.dim == 3 else 1)
    return draw.case(problem, levels, quantity, answer, rmse, sampler="path", max_levels=most)


@family(ROUGH, dims=(1, 2, 1, 2))
def rough_field_on_one_level(draw, u):
    """On any insulated mesh ∫X has the variance ∬ q, here by Gauss's rule over the offsets."""
    length, nu = draw.uniform(0.03, 0.08) / (10 if u.dim == 1 else 1), draw.pick(0.3, 0.5, 0.8)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    s = ((nodes + 1) / 2) ** 3
    weights = 3 * weights * s ** (2 / 3) * (1 - s)
    distances = s if u.dim == 1 else np.hypot(s[:, None], s)
    answer = series.matern(distances, length, nu) @ weights
    answer = answer if u.dim == 1 else weights @ answer
    problem = u.spde(diffusion=1e-3, noise=u.matern(1.0, length, nu), boundary=[u.neumann(0.0)])
    level, quantity = (
        u.level(2000 if u.dim == 1 else 40, None),
        u.function_of(u.integral(), np.square),
    )
    return draw.case(problem, level, quantity, answer, 0.1 * answer, sampler="path")
