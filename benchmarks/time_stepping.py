"""The usual way to the cube's and the heat sink's answers: paths in Giles' multilevel Monte Carlo.

dolfinx assembles. Each matrix is factorised once, and a block of paths takes each step together.
A few blocks on each level give its cost, its correction and its variance. The whole time is
projected from those, with Giles' optimal samples and his test of the bias. Levels that are too
slow to measure continue the rates of the last two. The baselines check nothing, and are not charged
for a pilot.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from common import CUBE, HEAT_SINK_GEO, UNIT_CUBE, timed
from random_inputs import HEAT_SINK, NO_CHIP
from scipy import fft, special, stats

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.linalg.products import product
from fem_spde.parallel.communicator import ALONE


class Term(NamedTuple):
    """A level's correction with its variance, and the seconds of a sample and of the set-up."""

    mean: float
    variance: float
    seconds: float
    set_up: float


def projected_seconds(terms, rmse, order):
    """The time for an rmse, if the corrections fall like h to some ``order`` when h is halved."""
    terms, fall = list(terms), 2.0**order

    def bias(terms):
        return max(abs(terms[-1].mean), abs(terms[-2].mean) / fall) / (fall - 1)

    while bias(terms) > rmse / math.sqrt(2):
        before, last = np.array(terms[-2:])
        terms.append(Term(last[0] / fall, *(last**2 / before)[1:]))
    while len(terms) > 3 and bias(terms[:-1]) <= rmse / math.sqrt(2):
        terms.pop()
    for term in terms:
        print(
            "  correction {:.3g}, variance {:.2g}, {:.2g} s a sample, set-up {:.2g} s".format(*term)
        )
    work = sum(math.sqrt(term.variance * term.seconds) for term in terms)
    counts = [math.ceil(2 * work * math.sqrt(x.variance / x.seconds) / rmse**2) for x in terms]
    return sum(x.set_up + count * x.seconds for x, count in zip(terms, counts, strict=True))


class Stepper:
    """The θ-scheme on one level, with a factorisation for each length of step."""

    def __init__(self, problem, mesh, degree, lengths, theta):
        level = discretiser(problem, "direct")(fs.Level(mesh, degree=degree), ALONE)
        self.level, self.operators, self._theta = level, level.operators, theta
        self.M, A = level.operators.M, level.operators.A
        self._solvers = {h: level.scheme.solver_for(self.M + theta * h * A) for h in set(lengths)}

    def step(self, x, h, loads):
        """The paths x, as columns, after a step whose loads integrate to ``loads``."""
        inner = self._solvers[h](product(self.M, x) + self._theta * loads)
        return inner if self._theta == 1 else 2 * inner - x

    def on_nodes(self, x):
        return self.operators.unknowns.on_nodes(x).T


class CubeLevel(Stepper):
    """The cube with n cells along an edge. An FFT draws the noise on the grid of its nodes."""

    def __init__(self, n, degree, steps, theta):
        super().__init__(
            replace(CUBE, noise=None), UNIT_CUBE.mesh(1 / n), degree, [1 / steps], theta
        )
        self.steps, self.side, self.peak = steps, n * degree, fs.Maximum()._on(self.level)
        self._source = self.operators.source(0.0)[:, None] / steps
        self._loads = self.operators.mass[self.operators.unknowns.nodes]
        self._places = tuple(np.rint(self.level.space.points.T * self.side).astype(int))
        lags = fft.fftfreq(2 * self.side, 1 / 2) ** 2
        s = np.sqrt(3 * (lags + lags[:, None] + lags[:, None, None])) / 0.25
        variances = fft.fftn((1 + s) * np.exp(-s)).real.clip(min=0) / s.size
        self._deviations = np.sqrt(variances / steps)

    def increments(self, random, count):
        """Those of W over a step, on the grid, of shape (side + 1, side + 1, side + 1, count)."""
        fields = []
        for _ in range(count // 2):
            z = random.standard_normal((*self._deviations.shape, 2)).view(complex)[..., 0]
            z *= self._deviations
            for axis in 2, 1, 0:
                z = fft.fft(z, axis=axis, overwrite_x=True)[
                    (slice(None),) * axis + (slice(self.side + 1),)
                ]
            fields += [z.real, z.imag]
        return np.stack(fields, axis=-1)

    def advance(self, x, increments):
        loads = product(self._loads, increments[self._places]) + self._source
        return self.step(x, 1 / self.steps, loads)


def cube_corrections(fine, coarse, random, count):
    x, y = (np.zeros((each.level.size, count)) for each in (fine, coarse or fine))
    ratio, total = fine.steps // coarse.steps if coarse else 1, 0.0
    for j in range(1, fine.steps + 1):
        x = fine.advance(x, increments := fine.increments(random, count))
        total = total + increments[::2, ::2, ::2]
        if coarse and j % ratio == 0:
            y, total = coarse.advance(y, total), 0.0
    return fine.peak(fine.on_nodes(x)) - (coarse.peak(coarse.on_nodes(y)) if coarse else 0.0)


def cube(rmse):
    """Yield each method's name and its projected seconds."""
    for name, degree, theta, first, growth, counts in [
        ("linear elements, implicit Euler", 1, 1.0, 4, 4, (1024, 256, 64, 8)),
        ("linear elements, Crank–Nicolson", 1, 0.5, 4, 2, (1024, 256, 128, 32)),
        ("quadratic elements, Crank–Nicolson", 2, 0.5, 2, 2, (1024, 256, 128, 32)),
    ]:
        terms, coarse, random = [], None, np.random.default_rng(1)
        for k, count in enumerate(counts):
            set_up, fine = timed(lambda: CubeLevel(first * 2**k, degree, 4 * growth**k, theta))  # noqa: B023
            seconds, values = timed(lambda: cube_corrections(fine, coarse, random, count))  # noqa: B023
            terms.append(Term(values.mean(), values.var(ddof=1), seconds / count, set_up))
            coarse = fine
        yield name, projected_seconds(terms, rmse, order=2)


# The stationary law is reached from the mean by steps that shorten towards the end. They span 3.4
# times the slowest decay, and the last is under the chips' own.
SINK_STEPS = np.repeat([8.0, 2.0, 1 / 2, 1 / 8, 1 / 32], [24, 12, 12, 12, 12]).tolist()


class SinkLevel(Stepper):
    """The heat sink's fluctuation under implicit Euler steps."""

    def __init__(self, h):
        mesh, problem = fs.Mesh.read(HEAT_SINK_GEO, h=h), HEAT_SINK._without_noise()
        super().__init__(problem, mesh, 2, SINK_STEPS, theta=1.0)
        self.mean = self.level.at_end(
            self.level.scheme.stationary_solver[1](self.level.scheme.mean_loads()[1:].T)[:, 0]
        )
        sources = (NO_CHIP | {chip: std} for chip, std in [("cpu", 3e7), ("gpu", 2e7)])
        chips = (self.level.with_problem(replace(HEAT_SINK, source=x)) for x in sources)
        self._chips = np.column_stack([each.operators.source(0.0) for each in chips])
        self._peak = fs.Maximum(where="cpu")._on(self.level)

    def peaks(self, energies):
        x = np.zeros((self.level.size, energies.shape[2]))
        for h, energy in zip(SINK_STEPS, energies, strict=True):
            x = self.step(x, h, self._chips @ energy)
        return self._peak(self.mean + self.on_nodes(x))


def chip_energies(random, count):
    """The integrals of two Ornstein–Uhlenbeck processes over each step: (steps, 2, count)."""
    u, energies = random.standard_normal((2, count)), []
    for h in SINK_STEPS:
        a = math.exp(-h)
        covariance = [[1 - a**2, (1 - a) ** 2], [(1 - a) ** 2, 2 * h - 3 + 4 * a - a**2]]
        new, added = np.tensordot(
            np.linalg.cholesky(covariance), random.normal(size=(2, 2, count)), 1
        )
        energies.append((1 - a) * u + added)
        u = a * u + new
    return np.array(energies)


def heat_sink(rmse):
    """The same for the cpu's 99% peak, from the share of the paths above it.

    The peak is close to normal. So a few paths give its density f at the quantile, and how far two
    levels differ there. A sample's variance is p (1 − p) / f², or for a correction that shift / f.
    """
    levels, terms, random, score = [], [], np.random.default_rng(1), special.ndtri(0.99)
    for h, count in zip((0.004, 0.002, 0.001), (128, 32, 16), strict=True):
        set_up, level = timed(lambda: SinkLevel(h))  # noqa: B023
        levels, energies = [level, *levels[:1]], chip_energies(random, count)
        seconds, (fine, *coarse) = timed(lambda: [each.peaks(energies) for each in levels])  # noqa: B023
        if not coarse:
            density = stats.norm.pdf(score) / fine.std()
            mean, variance = fine.mean() + score * fine.std(), 0.99 * 0.01 / density**2
        else:
            mean = np.polyval(np.polyfit(fine, fine - coarse[0], 1), terms[0].mean)
            variance = abs(mean) / density
        terms.append(Term(mean, variance, seconds / count, set_up))
    order = math.log2(terms[1].mean / terms[2].mean)
    yield "quadratic elements, implicit Euler", projected_seconds(terms, rmse, order)
