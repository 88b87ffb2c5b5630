"""Kind 4: samples that all agree, although the estimate is not exact.

Uniform noise in an insulated box makes X(1) uniform and standard normal, on every level.
"""

import math

import numpy as np
from scipy.stats import norm

from .answers import series
from .cases import ZERO_ERRORS, family


def _standard_normal(draw, u, quantity, answer, rmse, sampler):
    """A case of ``mc`` or ``mlmc`` for a functional of the uniform X."""
    problem = u.spde(noise=u.modes([lambda x: 1 + 0 * x[0]]), boundary=[u.neumann(0.0)])
    if draw.pick(True, True, False):
        return draw.case(problem, u.level(2, 2), quantity, answer, rmse, sampler=sampler)
    return draw.case(
        problem, u.hierarchy(1 / 2, 1), quantity, answer, rmse, sampler=sampler, max_levels=4
    )


@family(ZERO_ERRORS, dims=(1, 1, 2, 1, 3, 1, 2))
def qmc_indicator(draw, u):
    """A probability to four digits, where the scramblings can all count alike. Normal tail."""
    z, width = draw.uniform(-1, 2.5), draw.pick(math.inf, draw.uniform(0.3, 1))
    event = u.function_of(u.point_value(draw.point()), lambda v: (z < v) & (v < z + width))
    answer = norm.sf(z) - norm.sf(z + width)
    return _standard_normal(draw, u, event, answer, draw.log_uniform(2e-5, 3e-4), "qmc")


@family(ZERO_ERRORS, dims=(1, 1, 2, 1, 1, 1))
def rare_event(draw, u):
    """A loss that the first samples do not see, alone or on top of a fixed cost. Normal tail."""
    z, fixed = draw.uniform(3, 3.7), draw.pick(0.0, 0.0, 1.0)
    loss, answer = draw.pick(
        (lambda v: fixed + (v > z), norm.sf(z)),
        (lambda v: fixed + np.maximum(v - z, 0), norm.pdf(z) - z * norm.sf(z)),
    )
    quantity, rmse = (
        u.function_of(u.point_value(draw.point()), loss),
        draw.uniform(0.08, 0.12) * answer,
    )
    return _standard_normal(draw, u, quantity, fixed + answer, rmse, draw.pick("covariance", "qmc"))


@family(ZERO_ERRORS, dims=(1, 2, 1))
def rare_area(draw, u):
    """The area above a high threshold under one sine mode of noise, by the normal tail."""
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    variance = series.saturation(1.0)
    threshold = draw.uniform(2.3, 3.2 - 0.3 * u.dim) * math.sqrt(variance)
    law = series.Law(np.ones(u.dim), lambda x: 0 * x[0], lambda x: variance * f(x) ** 2)
    answer = law.integral(lambda mean, deviation: norm.sf(threshold, mean, deviation))
    problem = u.spde(diffusion=0.5 / eigenvalue, noise=u.modes([f]))
    options = draw.options(draw.pick("covariance", "qmc"))
    return draw.on_hierarchy(
        problem, u.exceedance_area(threshold), answer, 0.1 * answer, options=options
    )


@family(ZERO_ERRORS, dims=(1, 2, 3))
def never_varies(draw, u):
    """The area above or below ten deviations is nothing or all, by the normal tail."""
    threshold, answer = draw.pick((10.0, 0.0), (-10.0, 1.0))
    sampler = draw.pick("covariance", "qmc", "path")
    return _standard_normal(draw, u, u.exceedance_area(threshold), answer, 0.01, sampler)
