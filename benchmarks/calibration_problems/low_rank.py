"""Kind 5: laws that the low-rank method finds hard. The answers are the levels' own values."""

import numpy as np

from .answers import series
from .cases import LOW_RANK, family
from .parts import bell, level_and_scheme, spread_at_point


def _low_rank_case(draw, u, problem, level, scheme, variances, norm):
    """E‖X‖², or the spread of X where it is largest."""
    peak = variances.argmax()
    quantity, answer, rmse = draw.pick(
        (u.squared_norm(), norm, draw.share() * norm),
        spread_at_point(draw, u, scheme.points[peak], variances[peak]),
    )
    options = {"sampler": draw.pick("covariance", "qmc"), "tol": draw.pick(None, 1e-3, 1e-4)}
    return draw.case(problem, level, quantity, answer, rmse, method="low-rank", **options)


@family(LOW_RANK, dims=(1, 1, 2, 1, 1))
def carried_downstream(draw, u):
    """A random spill or a noisy outlet in a fast flow, at a mesh Péclet number below 1."""
    cells = draw.pick(300, 400, 500) if u.dim == 1 else 48
    a = draw.uniform(0.55, 0.8) / cells
    terms = {"diffusion": a, "advection": -1.0, "end_time": draw.uniform(0.6, 0.8)}
    level, scheme = level_and_scheme(u, cells, 2 * cells, **terms)
    modes = [bell([draw.uniform(0.07, 0.12), 0.5][: u.dim], draw.uniform(3, 6) / cells / u.dim)]
    if draw.pick(True, True, False):
        problem = u.spde(initial_covariance=u.modes(modes), **terms)
        moments = scheme.from_initial(scheme.loads(modes))
    else:
        problem = u.spde(noise=u.modes(modes), **terms)
        moments = scheme.from_noise(scheme.loads(modes))
    return _low_rank_case(draw, u, problem, level, scheme, *moments)


@family(LOW_RANK, dims=(1, 1, 1, 2, 1))
def local_growth(draw, u):
    """The faint edge of the noise reaches a zone where X grows fast."""
    cells, rate = {1: 240, 2: 40}[u.dim], draw.uniform(14, 25)
    zone = draw.pick(bell([0.7], 0.05, rate), lambda x: rate * (x[0] > 0.7))
    terms = {"diffusion": draw.log_uniform(7e-4, 2e-3), "reaction": zone}
    level, scheme = level_and_scheme(u, cells, draw.pick(100, 200), **terms)
    modes = [bell([draw.uniform(0.35, 0.45), 0.5][: u.dim], draw.uniform(0.04, 0.06))]
    problem = u.spde(noise=u.modes(modes), **terms)
    return _low_rank_case(draw, u, problem, level, scheme, *scheme.from_noise(scheme.loads(modes)))


@family(LOW_RANK, dims=(1,) * 4)
def high_contrast(draw, u):
    """Rough noise survives only in a thin insulator, which the mesh fits, in a good conductor."""
    start, good = draw.pick(0.4, 0.7, 0.98), draw.log_uniform(30, 1000)
    poor, length, nu = draw.log_uniform(1e-5, 1e-4), draw.uniform(0.05, 0.2), draw.pick(0.5, 1.5)

    def a(x):
        return np.where(abs(x[0] - start - 0.01) < 0.01, poor, good)

    level, scheme = level_and_scheme(u, draw.pick(200, 300), 50, diffusion=a)
    loads = scheme.kernel_loads(lambda x, y: series.matern(abs(x[0] - y[0]), length, nu))
    problem = u.spde(diffusion=a, noise=u.matern(1.0, length, nu))
    return _low_rank_case(draw, u, problem, level, scheme, *scheme.from_noise(loads))


@family(LOW_RANK, dims=(1, 2, 1, 3))
def forgotten_initial_value(draw, u):
    """The covariance of X(0) has decayed by exp(−30) or more, and the mean is what remains."""
    terms = {"diffusion": 1.0, "end_time": draw.uniform(2, 5) / u.dim}
    level, scheme = level_and_scheme(u, {1: 400, 2: 40, 3: 8}[u.dim], 100, **terms)
    vertex = scheme.vertex(draw.point())
    answer = scheme.mean(1.0)[vertex]
    covariance = u.matern(1.0, draw.uniform(0.2, 0.4), draw.pick(1.5, 2.5))
    problem = u.spde(source=1.0, initial_covariance=covariance, **terms)
    value = u.point_value(scheme.points[vertex])
    return draw.case(problem, level, value, answer, draw.share() * answer, method="low-rank")
