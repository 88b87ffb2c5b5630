"""Several times, observations and rare events, for a few eigenmodes with independent noise."""

import math

import numpy as np
from scipy import special

import fem_spde as fs

from .answers import series
from .cases import QUESTIONS, family

_SAMPLES = 400_000  # whose error is below a tenth of the least rmse


class Waves:
    """Some sines in the unit box, whose coefficients are Ornstein–Uhlenbeck processes from zero."""

    def __init__(self, draw, u, count):
        numbers = [np.r_[k + 1, np.ones(u.dim - 1)] for k in range(count)]
        pairs = [series.eigenpair(each, np.ones(u.dim), False) for each in numbers]
        a, self.sizes = (
            draw.log_uniform(0.02, 0.1),
            draw.uniform(0.6, 1.4, count) / 2 ** np.arange(count),
        )
        self.shapes, self.rates = [f for f, _ in pairs], a * np.array([rate for _, rate in pairs])
        noise = [*map(lambda f, size: lambda x: size * f(x), self.shapes, self.sizes)]
        self.problem = u.spde(diffusion=a, noise=u.modes(noise))

    def covariance(self, points, times):
        """That of X at each of some points, at its own time."""
        values = np.array([f(np.transpose(points)) for f in self.shapes]) * self.sizes[:, None]
        earlier, apart = np.minimum.outer(times, times), np.abs(np.subtract.outer(times, times))
        return sum(
            np.outer(v, v) * series.saturation(2 * rate, earlier) * np.exp(-rate * apart)
            for v, rate in zip(values, self.rates, strict=True)
        )

    def given(self, draw, u, point, times):
        """Two readings, and the mean and the covariance that they leave at a point."""
        where, when = [draw.point(), draw.point()], [draw.pick(0.25, 0.5), draw.pick(0.75, 1.0)]
        sigma = self.covariance([*where, *[point] * len(times)], np.r_[when, times])
        deviations = np.sqrt(np.diag(sigma)[:2]) * draw.uniform(0.3, 1.0)
        S = sigma[:2, :2] + np.diag(deviations**2)
        values, gain = (
            np.linalg.cholesky(S) @ draw.uniform(-1.5, 1.5, 2),
            np.linalg.solve(S, sigma[:2, 2:]).T,
        )
        read = u.length * np.array(where), u.state * values, u.state * deviations
        seen = fs.Observations(*read, u.time * np.array(when))
        return seen, gain @ values, sigma[2:, 2:] - gain @ sigma[:2, 2:]


def _options(draw):
    return draw.options(draw.pick("covariance", "covariance", "qmc"))


def _peak(mean, sigma):
    normals = np.random.default_rng(0).standard_normal((_SAMPLES, len(mean)))
    return (mean + normals @ np.linalg.cholesky(sigma).T).max(axis=1).mean()


@family(QUESTIONS, dims=(1, 2, 1, 2, 3, 1))
def peak_over_time(draw, u):
    """A point's largest value at four times, by samples of their exact joint law."""
    waves, point, times = Waves(draw, u, 3 if u.dim == 1 else 2), draw.point(), np.arange(1, 5) / 4
    sigma = waves.covariance([point] * 4, times)
    peak = fs.OverTime(u.point_value(point).functional, u.time * times), u.state
    rmse = draw.share() * math.sqrt(sigma[-1, -1])
    answer = _peak(np.zeros(4), sigma)
    return draw.on_hierarchy(waves.problem, peak, answer, rmse, options=_options(draw))


@family(QUESTIONS, dims=(1, 2, 1, 2, 3, 1))
def given_sensors(draw, u):
    """A point's mean square at the end, given two sensors, by the normal law's conditioning."""
    waves, point = Waves(draw, u, 3 if u.dim == 1 else 2), draw.point()
    seen, (mean,), ((variance,),) = waves.given(draw, u, point, [1.0])
    square, answer = u.function_of(u.point_value(point), np.square), mean**2 + variance
    options = _options(draw) | {"given": seen}
    return draw.on_hierarchy(waves.problem, square, answer, draw.share() * answer, options=options)


def _tail(draw, waves, functional, threshold, p, u, **options):
    event, rtol = fs.Exceeds(u.state * threshold, functional), 3 * draw.share()
    options = _options(draw) | options | {"rtol": rtol}
    return draw.on_hierarchy(waves.problem, (event, 1.0), p, rtol * p, options=options)


@family(QUESTIONS, dims=(1, 2, 1, 2, 1, 3))
def rare_peak(draw, u):
    """Under one sine, the maximum is its coefficient, which is normal."""
    waves, p = (
        Waves(draw, u, 1),
        draw.log_uniform(*[(1e-12, 1e-2), (1e-7, 1e-2), (1e-3, 0.1)][u.dim - 1]),
    )
    deviation = math.sqrt(waves.covariance([np.full(u.dim, 0.5)], np.ones(1)).item())
    return _tail(draw, waves, fs.Maximum(), -deviation * special.ndtri(p), p, u)


@family(QUESTIONS, dims=(1, 2, 1, 1))
def rare_dose_given_sensors(draw, u):
    """A point's mean over three times is normal, given two sensors too."""
    waves, point, times = Waves(draw, u, 2), draw.point(), np.array([0.25, 0.75, 1.0])
    seen, mean, sigma = waves.given(draw, u, point, times)
    dose = fs.OverTime(u.point_value(point).functional, u.time * times, np.mean)
    p = draw.log_uniform(1e-9 if u.dim == 1 else 1e-5, 1e-2)
    threshold = mean.mean() - math.sqrt(sigma.mean()) * special.ndtri(p)
    return _tail(draw, waves, dose, threshold, p, u, given=seen)
