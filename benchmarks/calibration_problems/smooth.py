"""Problems that the first levels resolve. They should come out right, and with no warning."""

import math

import numpy as np
from scipy.stats import norm

import fem_spde as fs

from .answers import series
from .answers.finite_volumes import COLD, INSULATED, Rod, Wall, grid
from .cases import SMOOTH, family
from .parts import (
    COVARIANCE_STEPS,
    MEAN_STEPS,
    all_walls,
    any_functional,
    bell,
    conditions,
    in_series,
    level_and_scheme,
    slab,
    slow_signal,
)

ALL_METHODS = ("auto", "low-rank", "closed-form", "recursion")


@family(SMOOTH, dims=(1, 2, 1, 3, 1, 2, 1, 2, 1, 3, 1, 2))
def modes_in_a_box(draw, u):
    """Each eigenfunction's coefficient is an Ornstein–Uhlenbeck process."""
    sides, insulated = draw.uniform(0.75, 1, u.dim), draw.pick(True, False)
    numbers = np.ones(u.dim) - insulated
    f, first = series.eigenpair(numbers, sides, insulated)
    g, second = series.eigenpair(numbers + np.eye(u.dim)[0], sides, insulated)
    a, c = draw.uniform(0.03, 0.15) / u.dim, draw.uniform(-1, 0.5)
    start, heat, loud, soft, unsure = draw.uniform(0.3, 1, 5)
    slow, fast = a * first - c, a * second - c
    problem = u.spde(
        diffusion=a,
        reaction=c,
        source=lambda x: heat * f(x),
        initial=lambda x: start * g(x),
        noise=u.modes([lambda x: loud * f(x), lambda x: soft * g(x)]),
        initial_covariance=u.modes([lambda x: unsure * f(x)]),
        boundary=all_walls(u, insulated),
    )
    of_f = loud**2 * series.saturation(2 * slow) + unsure**2 * math.exp(-2 * slow)
    law = series.Law(
        sides,
        lambda x: heat * series.saturation(slow) * f(x) + start * math.exp(-fast) * g(x),
        lambda x: of_f * f(x) ** 2 + soft**2 * series.saturation(2 * fast) * g(x) ** 2,
    )
    quantity, answer, scale = any_functional(draw, u, law)
    options = draw.options(methods=ALL_METHODS)
    return draw.on_hierarchy(
        problem, quantity, answer, draw.share() * scale, sides=sides, options=options
    )


def _noisy_rod(draw, u, walls, nu, steps0=4, **terms):
    """Any functional of a rod under Matérn noise, by finite volumes."""
    variance, length = draw.uniform(0.3, 1.5), draw.uniform(0.25, 0.6)
    rod = Rod(grid(), walls, **terms)
    variances = rod.variance(lambda x, y: variance * series.matern(abs(x[0] - y[0]), length, nu))
    law = series.Law(np.ones(1), rod.interpolant(rod.mean(grid() ** 2)), rod.interpolant(variances))
    quantity, answer, scale = any_functional(draw, u, law)
    problem = u.spde(noise=u.matern(variance, length, nu), boundary=conditions(u, walls), **terms)
    return draw.on_hierarchy(
        problem, quantity, answer, draw.share() * scale, h0=draw.pick(1 / 4, 1 / 6, 1 / 8),
        steps0=steps0, options=draw.options(methods=ALL_METHODS),
    )  # fmt: skip


@family(SMOOTH, dims=(1,) * 8)
def matern_rod(draw, u):
    """A heated rod under noise of any smoothness, by finite volumes."""
    walls = COLD, draw.pick(COLD, INSULATED)
    source = bell(draw.point(), draw.uniform(0.12, 0.25), draw.uniform(0.5, 2))
    nu = draw.pick(0.5, 1.0, 1.5, 2.5, math.inf)
    return _noisy_rod(draw, u, walls, nu, diffusion=draw.log_uniform(0.05, 0.5), source=source)


@family(SMOOTH, dims=(1,) * 7)
def flow_in_a_rod(draw, u):
    """Advection, reaction and diffusion that all vary along the rod, by finite volumes."""
    a, b, c = draw.uniform(0.1, 0.3), draw.uniform(-0.7, 0.7), draw.uniform(-1.5, 1)
    return _noisy_rod(
        draw, u, (Wall(math.inf, 1.0), draw.pick(COLD, INSULATED)), draw.pick(1.5, 2.5), steps0=8,
        diffusion=lambda x: a * (1 + x[0] ** 2),
        advection=draw.pick(b, lambda x: b * (1 + np.sin(3 * x[0]) / 2)),
        reaction=draw.pick(c, lambda x: c * np.cos(2 * x[0])),
        initial=lambda x: 1 - x[0] ** 2,
    )  # fmt: skip


@family(SMOOTH, dims=(1,) * 5)
def white_noise_rod(draw, u):
    """E‖X‖² under white noise, by the sine or cosine series."""
    a, insulated = draw.log_uniform(0.1, 1), draw.pick(True, False)
    answer = series.saturation(2 * a * series.wave_numbers(insulated, 100_000) ** 2).sum()
    problem = u.spde(diffusion=a, noise=fs.WhiteNoise(), boundary=all_walls(u, insulated))
    rmse = draw.uniform(0.03, 0.05) * answer
    options = draw.options(draw.pick("covariance", "qmc"), methods=("auto", "closed-form"))
    return draw.on_hierarchy(problem, u.squared_norm(), answer, rmse, steps0=8, options=options)


@family(SMOOTH, dims=(1, 2, 2, 3, 2, 2))
def matern_box(draw, u):
    """E‖X‖² under Matérn noise, by the sine or cosine series."""
    a, insulated = draw.uniform(0.05, 0.15), u.dim == 3 or draw.pick(True, False)
    length, nu = draw.uniform(0.4, 0.8), draw.pick(1.5, 2.5, math.inf)
    answer = series.TIME_WEIGHTS @ series.matern_norm(length, nu, u.dim, a, series.TIMES, insulated)
    problem = u.spde(diffusion=a, noise=u.matern(1.0, length, nu), boundary=all_walls(u, insulated))
    return draw.on_hierarchy(problem, u.squared_norm(), answer, draw.uniform(0.035, 0.05) * answer)


@family(SMOOTH, dims=(1, 1, 2, 1, 3, 1, 2))
def robin_walls(draw, u):
    """A slab between a warm fluid and a heater or a cold fluid, by finite volumes."""
    warm = Wall(draw.log_uniform(0.3, 5), draw.uniform(1, 2))
    other = draw.pick(Wall(flux=draw.uniform(0.2, 1)), Wall(draw.log_uniform(0.3, 5)))
    return slab(draw, u, (warm, other), diffusion=draw.log_uniform(0.2, 1), initial=0.5)


@family(SMOOTH, dims=(1, 1, 2, 1, 1, 1, 2, 1, 1, 3))
def slow_data(draw, u):
    """A source, a wall's flux or value, a reaction or a flow that varies slowly. Finite volumes."""
    f, times = slow_signal(draw)
    walls, terms, most_steps = (COLD, INSULATED), {}, MEAN_STEPS
    match draw.pick("source", "flux", "value", *["reaction", "advection"] * (u.dim == 1)):
        case "source":
            terms["source"] = lambda x, t: f(t) * (1 + x[0])
        case "flux":
            walls = COLD, Wall(flux=lambda x, t: f(t))
        case "value":
            walls = COLD, Wall(draw.pick(2.0, math.inf), lambda x, t: f(t))
        case term:
            terms[term], most_steps = (lambda x, t: -f(t) * (1 - x[0] / 2) / 2), COVARIANCE_STEPS
    return slab(
        draw, u, walls, times=times, most_steps=most_steps, steps0=draw.pick(8, 16),
        diffusion=draw.uniform(0.15, 0.4), initial=lambda x: np.sin(np.pi * x[0] / 2), **terms,
    )  # fmt: skip


@family(SMOOTH, dims=(1, 1, 2, 1))
def slow_noise_scale(draw, u):
    """One mode of noise whose strength varies slowly, by Itô's isometry."""
    (g, times), a = slow_signal(draw), draw.uniform(0.05, 0.15) / u.dim
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    t, weights = series.gauss(times)
    answer = weights @ (g(t) ** 2 * np.exp(-2 * a * eigenvalue * (1 - t))) / 2**u.dim
    problem = u.spde(diffusion=a, noise=u.modes([f]), noise_scale=g)
    return draw.on_hierarchy(
        problem, u.squared_norm(), answer, draw.uniform(0.03, 0.05) * answer, steps0=16,
        most_steps=MEAN_STEPS,
    )  # fmt: skip


@family(SMOOTH, dims=(1, 2, 1, 3, 1, 2, 1))
def interface_on_mesh_lines(draw, u):
    """Two materials that every level separates, by resistances in series."""
    cells = draw.pick(3, 4, 5) if u.dim < 3 else 2
    interface = draw.pick(*range(1, cells)) / cells
    return in_series(draw, u, [interface], [1.0, draw.log_uniform(0.01, 100)], h0=1 / cells)


@family(SMOOTH, dims=(1, 2, 1, 1, 2, 3))
def maximum_of_a_mode(draw, u):
    """X is a normal ξ times the first sine mode, so max X is the positive part of ξ."""
    a, start = draw.uniform(0.03, 0.1) / u.dim, draw.uniform(0, 2)
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    mean, deviation = (
        start * math.exp(-a * eigenvalue),
        series.saturation(2 * a * eigenvalue) ** 0.5,
    )
    answer = mean * norm.cdf(mean / deviation) + deviation * norm.pdf(mean / deviation)
    problem = u.spde(diffusion=a, initial=lambda x: start * f(x), noise=u.modes([f]))
    rmse = draw.share() * math.hypot(mean, deviation)
    return draw.on_hierarchy(problem, u.maximum(), answer, rmse)


@family(SMOOTH, dims=(2,) * 3)
def triangle(draw, u):
    """The first eigenfunction of half a square, on unstructured meshes. Ornstein–Uhlenbeck."""
    (f, eigenvalue), (g, _) = (series.eigenpair(n, 1.0, False) for n in ([1, 2], [2, 1]))
    a, heat = draw.uniform(0.01, 0.03), draw.uniform(0.5, 2)
    rate = a * eigenvalue
    answer = ((heat * series.saturation(rate)) ** 2 + series.saturation(2 * rate)) / 4
    problem = u.spde(
        diffusion=a, source=lambda x: heat * (f(x) + g(x)), noise=u.modes([lambda x: f(x) + g(x)])
    )
    domain = u.polygon([(0, 0), (1, 0), (0, 1)])
    return draw.on_hierarchy(
        problem, u.squared_norm(), answer, draw.share() * answer, domain=domain, h0=0.2
    )


@family(SMOOTH, dims=(1, 1, 2, 1, 1, 2))
def three_digits(draw, u):
    """An rmse that takes several levels, on any refinement ratio. Ornstein–Uhlenbeck."""
    f, eigenvalue = series.eigenpair([1] * u.dim, 1.0, insulated=False)
    rate, loud, point = draw.uniform(0.5, 2), draw.uniform(0.1, 0.4), draw.point()
    mean, variance = math.exp(-rate), loud**2 * series.saturation(2 * rate)
    quantity, answer = draw.pick(
        (u.point_value(point), mean * f(point)), (u.squared_norm(), (mean**2 + variance) / 2**u.dim)
    )
    problem = u.spde(diffusion=rate / eigenvalue, initial=f, noise=u.modes([f]), noise_scale=loud)
    refinement, most = draw.pick(
        (2, 10 - 2 * u.dim), (math.sqrt(2), 19 - 4 * u.dim), (3, 7 - u.dim)
    )
    return draw.case(
        problem, u.hierarchy(1 / 4 if refinement < 3 else 1 / 2, 4, refinement), quantity, answer,
        draw.share() * answer / 6, max_levels=most, **draw.options(draw.pick("covariance", "qmc")),
    )  # fmt: skip


@family(SMOOTH, dims=(1, 2, 1, 3, 2, 1))
def one_level(draw, u):
    """``mc`` under a source and three broad modes of noise, against the level's own law."""
    terms = {"diffusion": draw.uniform(0.1, 0.3), "advection": draw.uniform(-0.5, 0.5)}
    level, scheme = level_and_scheme(u, {1: 32, 2: 16, 3: 8}[u.dim], 16, **terms)
    source, *modes = (bell(draw.point(), draw.uniform(0.2, 0.4)) for _ in range(4))
    vertex = scheme.vertex(draw.point())
    variances, _ = scheme.from_noise(scheme.loads(modes))
    answer = scheme.mean(source)[vertex] ** 2 + variances[vertex]
    square = u.function_of(u.point_value(scheme.points[vertex]), np.square)
    options = draw.options(methods=ALL_METHODS)
    options.pop("coupling", None)
    problem = u.spde(source=source, noise=u.modes(modes), **terms)
    return draw.case(problem, level, square, answer, draw.share() * answer, **options)
