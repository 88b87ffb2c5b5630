"""Kind 6: φ looks at a quiet place, whose noise is a tiny share of the whole."""

import numpy as np

from .answers import series
from .cases import TRUNCATION, family
from .parts import bell, level_and_scheme, spread_at_point


def _loud_and_quiet(draw, u, term, **options):
    """Two distant sources of randomness in ``term``. The answer is the level's own value."""
    a, width = draw.log_uniform(3e-4, 1e-3), 0.05
    level, scheme = level_and_scheme(u, {1: 128, 2: 32}[u.dim], 10, diffusion=a)
    here, there = draw.point(0.75, 0.8), draw.point(0.2, 0.25)
    loud, quiet = bell(there, width), bell(here, width, draw.log_uniform(1e-4, 2e-2))
    covariance = draw.pick(
        u.modes([loud, quiet]), u.kernel(lambda x, y: loud(x) * loud(y) + quiet(x) * quiet(y))
    )
    moments = scheme.from_noise if term == "noise" else scheme.from_initial
    variances, vertex = moments(scheme.loads([loud, quiet]))[0], scheme.vertex(here)
    target = spread_at_point(draw, u, scheme.points[vertex], variances[vertex])
    return draw.case(u.spde(diffusion=a, **{term: covariance}), level, *target, **options)


@family(TRUNCATION, dims=(1, 1, 2, 1, 2))
def quiet_place_in_a_law(draw, u):
    """A weak source of noise or of initial spread, far from a strong one."""
    sampler, method = draw.pick("covariance", "qmc"), draw.pick("auto", "low-rank")
    term = draw.pick("noise", "noise", "initial_covariance")
    return _loud_and_quiet(draw, u, term, sampler=sampler, method=method)


@family(TRUNCATION, dims=(1, 1, 2, 1))
def quiet_place_in_paths(draw, u):
    """The same for paths."""
    return _loud_and_quiet(
        draw, u, draw.pick("noise", "noise", "initial_covariance"), sampler="path"
    )


@family(TRUNCATION, dims=(1,) * 4)
def fading_noise(draw, u):
    """Matérn noise that fades along a rod, seen at its quiet end. The level's own value."""
    a, length, fade = draw.log_uniform(3e-4, 1e-3), draw.uniform(0.05, 0.15), draw.uniform(5, 9)

    def kernel(x, y):
        return np.exp(-fade * (x[0] + y[0])) * series.matern(abs(x[0] - y[0]), length, np.inf)

    level, scheme = level_and_scheme(u, 128, 10, diffusion=a)
    variances, vertex = scheme.from_noise(scheme.kernel_loads(kernel))[0], scheme.vertex(0.85)
    target = spread_at_point(draw, u, scheme.points[vertex], variances[vertex])
    options = draw.pick({"sampler": "path"}, {"method": "low-rank"}, {"sampler": "qmc"})
    return draw.case(u.spde(diffusion=a, noise=u.kernel(kernel)), level, *target, **options)


@family(TRUNCATION, dims=(1,) * 3)
def quiet_place_on_levels(draw, u):
    """``mlmc`` under a weak mode far from a strong one. By the heat kernel, a bell of deviation w
    keeps the share w² / (w² + 2at) of its squared height."""
    a, width, height = draw.log_uniform(3e-4, 1e-3), 0.06, draw.log_uniform(3e-4, 1e-2)
    here, there = draw.point(0.72, 0.78), draw.point(0.15, 0.2)
    variance = (height * width) ** 2 / (2 * a) * np.log1p(2 * a / width**2)
    problem = u.spde(diffusion=a, noise=u.modes([bell(there, width), bell(here, width, height)]))
    target = spread_at_point(draw, u, here, variance)
    return draw.on_hierarchy(problem, *target, h0=1 / 32, steps0=2)
