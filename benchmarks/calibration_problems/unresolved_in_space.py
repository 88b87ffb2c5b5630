"""Kind 1: interfaces, layers, spots, patches and length scales that the first meshes miss."""

import math

import numpy as np

from .answers import series
from .answers.finite_volumes import COLD, INSULATED, Rod, Wall, grid
from .cases import UNRESOLVED, family
from .parts import (
    Profile,
    all_walls,
    conditions,
    face,
    in_series,
    mild_noise,
    narrow_profiles,
    product_of,
    slab,
)


@family(UNRESOLVED, dims=(1, 1, 2, 1, 3, 1, 2))
def two_materials(draw, u):
    """An interface anywhere, by resistances in series."""
    contrast = draw.log_uniform(10, 1000) ** draw.pick(1, 1, -1)
    return in_series(draw, u, [draw.uniform(0.1, 0.7)], [1.0, contrast])


@family(UNRESOLVED, dims=(1, 1, 2, 1, 1, 3, 1))
def thin_film(draw, u):
    """A film that resists about as much as the rest of the wall, by resistances in series."""
    start, width = draw.uniform(0.1, 0.6), draw.log_uniform(0.001, 0.03)
    return in_series(draw, u, [start, start + width], [1.0, width * draw.uniform(0.3, 2), 1.0])


@family(UNRESOLVED, dims=(2, 2, 2))
def conducting_layer(draw, u):
    """A foil leads the heat of a square to the cold wall that it touches.

    The steady state is a sine series along the foil, with finite volumes across it.
    """
    foil = Profile("box", draw.uniform(0.2, 0.8), draw.log_uniform(0.003, 0.02))
    share, answer = draw.uniform(1, 4), 0.0
    edges = grid(foil.breaks)
    a = 1 + share * foil((edges[1:] + edges[:-1]) / 2)
    for k in np.pi * np.arange(0.5, 20):
        rod = Rod(edges, (INSULATED, INSULATED), diffusion=a, reaction=-(k**2) * a, source=1.0)
        answer += 2 / k**2 * rod.widths @ rod.steady()
    problem = u.spde(
        diffusion=lambda x: 1 + share * foil(x[1]), source=1.0, noise=mild_noise(draw, u, answer),
        boundary=conditions(u, (COLD, INSULATED)), end_time=4,
    )  # fmt: skip
    return draw.on_hierarchy(problem, u.integral(), answer, draw.share() * answer)


def _point_apart(draw, profiles):
    """A point at least 0.15 from the middle of a spot, where X is smooth."""
    middle, point = [profile.centre for profile in profiles], draw.point()
    while not 0.15 < math.dist(point, middle) < 0.6:
        point = draw.point()
    return point


def _total_or_point(draw, u, profiles, a, times, weights):
    """∫ X by conservation, or a point value by the cosine series, in an insulated box."""
    point = _point_apart(draw, profiles)
    value = weights @ series.spread(profiles, a, times, point, insulated=True)
    return draw.pick((u.integral(), 1.0), (u.point_value(point), value))


@family(UNRESOLVED, dims=(1, 1, 2, 1, 3, 2, 1))
def narrow_source(draw, u):
    """A small heater in an insulated box, by conservation or the cosine series."""
    spot, a = narrow_profiles(draw, u.dim), draw.log_uniform(0.1, 0.5)
    quantity, answer = _total_or_point(draw, u, spot, a, series.TIMES, series.TIME_WEIGHTS)
    background = draw.pick(0.0, 1.0)
    problem = u.spde(
        diffusion=a, source=lambda x: background + product_of(spot)(x),
        noise=mild_noise(draw, u, answer), boundary=all_walls(u, insulated=True),
    )  # fmt: skip
    return draw.on_hierarchy(problem, quantity, answer + background, draw.share() * answer)


@family(UNRESOLVED, dims=(1, 2, 1, 3, 1))
def narrow_initial_value(draw, u):
    """A drop in an insulated box, by conservation or the cosine series."""
    spot, a = narrow_profiles(draw, u.dim), draw.log_uniform(0.04, 0.15)
    quantity, answer = _total_or_point(draw, u, spot, a, np.ones(1), np.ones(1))
    problem = u.spde(
        diffusion=a, initial=product_of(spot), noise=mild_noise(draw, u, answer),
        boundary=all_walls(u, insulated=True),
    )  # fmt: skip
    return draw.on_hierarchy(problem, quantity, answer, draw.share() * answer)


@family(UNRESOLVED, dims=(1, 1, 2, 1, 1))
def narrow_reaction_zone(draw, u):
    """A sheet that absorbs or breeds, by finite volumes."""
    (sheet,), strength = narrow_profiles(draw, 1), draw.pick(-1.5, -0.7, 0.6)
    return slab(
        draw, u, (draw.pick(Wall(math.inf, 1.0), INSULATED), INSULATED), breaks=sheet.breaks,
        diffusion=draw.uniform(0.4, 1), reaction=lambda x: strength * sheet(x[0]), initial=1.0,
    )  # fmt: skip


@family(UNRESOLVED, dims=(1, 1, 2, 1, 3, 1))
def narrow_noise_mode(draw, u):
    """Noise that enters at a spot: E‖X‖² by the cosine series, or E (∫ X)² by conservation."""
    spot, a = narrow_profiles(draw, u.dim), draw.log_uniform(0.2, 1)
    f = product_of(spot)
    is_kernel = u.dim < 3 and draw.pick(True, False)
    noise = u.kernel(lambda x, y: f(x) * f(y)) if is_kernel else u.modes([f])
    quantity, answer = u.function_of(u.integral(), np.square), 1.0
    if u.dim == 1 and draw.pick(True, False):
        norms = series.spread_norm(spot, a, series.TIMES, insulated=True)
        quantity, answer = u.squared_norm(), series.TIME_WEIGHTS @ norms
    problem = u.spde(diffusion=a, noise=noise, boundary=all_walls(u, insulated=True))
    return draw.on_hierarchy(problem, quantity, answer, draw.uniform(0.03, 0.05) * answer)


@family(UNRESOLVED, dims=(2, 2, 3, 2))
def flux_patch(draw, u):
    """A beam heats a spot of one wall, by conservation or the cosine series."""
    patch, a = narrow_profiles(draw, u.dim - 1), draw.log_uniform(0.2, 0.5)
    spot = [Profile("box", 0.0, 0.0), *patch]
    quantity, answer = _total_or_point(draw, u, spot, a, series.TIMES, series.TIME_WEIGHTS)
    beam = Wall(flux=lambda x: product_of(patch)(x[1:]))
    problem = u.spde(
        diffusion=a, noise=mild_noise(draw, u, answer), boundary=conditions(u, (beam, INSULATED))
    )
    return draw.on_hierarchy(problem, quantity, answer, draw.share() * answer)


@family(UNRESOLVED, dims=(2, 2, 2))
def patch_by_where(draw, u):
    """A heater whose ends, given by ``where``, lie inside facets. By conservation."""
    middle, width = draw.uniform(0.3, 0.7), draw.uniform(0.26, 0.4)
    heater = u.neumann(1 / width, lambda x: face(0)(x) & (abs(x[1] - middle) < width / 2))
    problem = u.spde(noise=mild_noise(draw, u, 1.0), boundary=[u.neumann(0.0), heater])
    return draw.on_hierarchy(problem, u.integral(), 1.0, draw.log_uniform(0.01, 0.04))


@family(UNRESOLVED, dims=(2, 3, 2))
def robin_patch(draw, u):
    """A body that conducts well enough to be uniform cools through a spot, by Newton's law."""
    patch, rate = product_of(narrow_profiles(draw, u.dim - 1)), draw.uniform(0.5, 1.2)
    spot, answer = Wall(lambda x: rate * patch(x[1:])), math.exp(-rate)
    problem = u.spde(
        diffusion=1e5, initial=1.0, noise=mild_noise(draw, u, answer),
        boundary=conditions(u, (spot, INSULATED)),
    )  # fmt: skip
    return draw.on_hierarchy(problem, u.integral(), answer, draw.share() * answer)


def _short_matern(draw, u, times):
    """A short Matérn covariance, a diffusion, the walls, and E‖X‖² as that covariance decays."""
    length = draw.log_uniform(*{1: (0.002, 0.03), 2: (0.02, 0.05)}[u.dim])
    nu, insulated = draw.pick(0.5, 1.5, 2.5, math.inf), draw.pick(True, False)
    a = draw.pick(length**2 * draw.log_uniform(0.3, 10), draw.log_uniform(0.01, 0.1))
    norms = series.matern_norm(length, nu, u.dim, a, times, insulated)
    return u.matern(1.0, length, nu), {"diffusion": a, "boundary": all_walls(u, insulated)}, norms


def _rough_case(draw, u, problem, answer):
    """The rank is high, so the levels stay where dense matrices are cheap."""
    options = draw.options(draw.pick("covariance", "qmc"), methods=("auto",))
    levels, rmse = u.hierarchy(1 / 4, 4), draw.uniform(0.03, 0.05) * answer
    most = {1: 8, 2: 4}[u.dim]
    return draw.case(problem, levels, u.squared_norm(), answer, rmse, max_levels=most, **options)


@family(UNRESOLVED, dims=(1, 1, 2, 1, 1))
def short_noise(draw, u):
    """Noise of a short length scale, by the sine or cosine series."""
    noise, terms, norms = _short_matern(draw, u, series.TIMES)
    return _rough_case(draw, u, u.spde(noise=noise, **terms), series.TIME_WEIGHTS @ norms)


@family(UNRESOLVED, dims=(1, 1, 2, 1))
def short_initial_covariance(draw, u):
    """A grainy X(0), by the sine or cosine series."""
    covariance, terms, norms = _short_matern(draw, u, np.ones(1))
    return _rough_case(draw, u, u.spde(initial_covariance=covariance, **terms), norms[0])
