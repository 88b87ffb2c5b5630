"""Kind 10: errors that the first levels all make alike, so that their corrections are small."""

import math

import numpy as np
from scipy import integrate, special

import fem_spde as fs

from .answers.finite_volumes import COLD, INSULATED, Wall
from .cases import SHARED, family
from .parts import conditions, mild_noise


def _by_laws(draw):
    return draw.options(draw.pick("covariance", "covariance", "qmc"), methods=("auto",))


def _stationary(draw, problem, quantity, answer, rmse, **options):
    options |= _by_laws(draw)
    return draw.on_hierarchy(problem, quantity, answer, rmse, steps0=None, options=options)


def _cooling_mode(draw, u, score):
    """A faintly noisy sine mode, and the event that it ends ``score`` deviations above its mean."""
    rate, size, point = draw.uniform(1, 3), draw.log_uniform(1e-4, 3e-3), draw.point(0.3, 0.7)
    problem = u.spde(
        diffusion=rate / np.pi**2, initial=lambda x: np.sin(np.pi * x[0]),
        noise=u.modes([lambda x: size * np.sin(np.pi * x[0])]),
        boundary=conditions(u, (COLD, COLD)),
    )  # fmt: skip
    deviation = size * math.sqrt(-math.expm1(-2 * rate) / (2 * rate))
    threshold = (math.exp(-rate) + score * deviation) * math.sin(np.pi * point[0])
    return problem, (fs.Exceeds(threshold * u.state, u.point_value(point).functional), 1.0)


@family(SHARED, dims=(1, 1, 2, 1))
def saturated_probability(draw, u):
    """A probability that is 0 or 1 on the coarse levels, by the Ornstein–Uhlenbeck law."""
    score = draw.uniform(-1.3, 1.3)
    problem, event = _cooling_mode(draw, u, score)
    answer, options = special.ndtr(-score), _by_laws(draw)
    return draw.on_hierarchy(problem, event, answer, draw.uniform(0.01, 0.04), options=options)


@family(SHARED, dims=(1, 1, 1))
def vanishing_probability(draw, u):
    """The same for a small probability, to a relative error."""
    answer, rtol = draw.log_uniform(0.003, 0.15), draw.uniform(0.05, 0.15)
    problem, event = _cooling_mode(draw, u, -special.ndtri(answer))
    options = _by_laws(draw) | {"rtol": rtol}
    return draw.on_hierarchy(problem, event, answer, rtol * answer, steps0=None, options=options)


@family(SHARED, dims=(1, 1, 2, 1))
def heated_skin(draw, u):
    """A flux or a hot fluid heats the skin of a slow body, by the half-space solutions."""
    a, biot = draw.log_uniform(1e-8, 1e-4), draw.log_uniform(0.3, 3)
    wall, answer = draw.pick(
        (Wall(flux=math.sqrt(np.pi * a) / 2), 1.0),
        (Wall(biot * math.sqrt(a), 1.0), 1 - special.erfcx(biot)),
    )
    problem = u.spde(
        diffusion=a, noise=mild_noise(draw, u, answer), boundary=conditions(u, (wall, INSULATED))
    )
    on_wall = u.point_value(np.r_[0, draw.point()[1:]])
    return draw.on_hierarchy(problem, on_wall, answer, draw.share() * answer)


@family(SHARED, dims=(1, 1, 2, 1))
def peak_beside_a_vertex(draw, u):
    """The parabola c² − (x − c)², whose peak is nearest to the same vertex on several levels."""
    offset = draw.pick(-1, 1) * draw.uniform(0.015, 0.03)
    c = draw.pick(0.25, 0.5, 0.75) + offset
    walls = conditions(u, (COLD, Wall(math.inf, 2 * c - 1)))
    problem = u.spde(source=2.0, noise=u.modes([1e-4]), boundary=walls, end_time=math.inf)
    return _stationary(draw, problem, u.maximum(), c**2, offset**2 / draw.uniform(5, 9))


@family(SHARED, dims=(1, 1))
def waves_from_an_inlet(draw, u):
    """A flow carries the cycles of its inlet, which coarse cells damp. By the periodic solution."""
    a, omega = draw.log_uniform(1e-5, 1e-4), 2 * np.pi * draw.uniform(5, 9)
    x = np.linspace(0, 1, 20_001)
    wave = 1.5 + np.exp((1 - np.sqrt(1 + 4j * a * omega)) / (2 * a) * x + 2j * omega).imag
    inlet = Wall(math.inf, lambda x, t: 1.5 + np.sin(omega * t))
    problem = u.spde(
        diffusion=a, advection=-1.0, initial=1.5, noise=u.modes([0.2]), end_time=2.0,
        boundary=conditions(u, (inlet, INSULATED)),
    )  # fmt: skip
    answer = integrate.simpson(wave**2 + 0.04 * x, x=x)  # the noise has acted for the time x
    rmse, options = draw.uniform(0.02, 0.05), _by_laws(draw)
    return draw.on_hierarchy(problem, u.squared_norm(), answer, rmse, steps0=None, options=options)


@family(SHARED, dims=(1, 1, 2))
def flow_to_cold_walls(draw, u):
    """Heat must diffuse against a flow that comes in from both walls. By integrating twice."""
    k = draw.uniform(25, 70)
    answer = integrate.quad(
        lambda x: math.exp(k * x**2 / 2) * math.erf(x * math.sqrt(k / 2)), 0, 0.5
    )[0] * math.sqrt(np.pi / (2 * k))
    problem = u.spde(
        advection=lambda x: -k * (x[0] - 0.5), source=1.0, noise=u.modes([0.1]),
        boundary=conditions(u, (COLD, COLD)), end_time=math.inf,
    )  # fmt: skip
    middle = u.point_value(np.r_[0.5, draw.point()[1:]])
    return _stationary(draw, problem, middle, answer, draw.share() * answer)


@family(SHARED, dims=(1, 1, 2))
def insulated_inlet(draw, u):
    """A channel that only its outlet cools, which coarse cells cut off. By integrating twice."""
    a = 1 / draw.uniform(6, 14)
    problem = u.spde(
        diffusion=a, advection=-1.0, source=1.0, noise=u.modes([0.5]), end_time=math.inf,
        boundary=conditions(u, (INSULATED, COLD)),
    )  # fmt: skip
    answer, inlet = a * math.expm1(1 / a) - 1, u.point_value(np.r_[0, draw.point()[1:]])
    return _stationary(draw, problem, inlet, answer, draw.share() * answer)


@family(SHARED, dims=(1, 1, 2, 1))
def striped_source(draw, u):
    """The steady X = sin kx at a crest, where all the first levels have a vertex on a zero."""
    periods = draw.pick(8, 16, 32) // u.dim
    k, crest = 2 * np.pi * periods, (periods // 2 + 0.25) / periods
    problem = u.spde(
        source=lambda x: k**2 * np.sin(k * x[0]), noise=mild_noise(draw, u, 1.0),
        boundary=conditions(u, (COLD, COLD)), end_time=math.inf,
    )  # fmt: skip
    point = u.point_value(np.r_[crest, draw.point()[1:]])
    return _stationary(draw, problem, point, 1.0, draw.share())


@family(SHARED, dims=(2, 2))
def striped_flux(draw, u):
    """The peak of a wall with heater strips, by separation of variables."""
    k = 2 * np.pi * draw.pick(11, 15, 19, 23)
    strips = Wall(flux=lambda x: 1 + np.cos(k * x[1]))
    problem = u.spde(
        noise=u.modes([1e-3]), boundary=conditions(u, (strips, COLD)), end_time=math.inf
    )
    return _stationary(draw, problem, u.maximum(), 1 + 1 / k, 1 / k / draw.uniform(5, 10))


@family(SHARED, dims=(1, 1, 1))
def sensor_beside_a_wall(draw, u):
    """A reading of a Brownian bridge, within the first cell. By the normal equations."""
    depth, point = draw.log_uniform(2e-4, 5e-3), draw.uniform(0.2, 0.6)
    variance, covariance = depth * (1 - depth) / 2, depth * (1 - point) / 2
    reading, error = 3 * math.sqrt(variance), draw.uniform(0.3, 0.8) * math.sqrt(variance)
    answer = covariance * reading / (variance + error**2)
    seen = fs.Observations([depth * u.length], [reading * u.state], error * u.state)
    problem = u.spde(noise=fs.WhiteNoise(), end_time=math.inf)
    return _stationary(draw, problem, u.point_value([point]), answer, answer / 6, given=seen)
