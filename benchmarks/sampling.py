"""The cost of a sample and of a path, against each other and against their bare ingredients."""

import numpy as np
from common import PAPER, PAPER_LEVEL, PLATE, best_of, plate_levels

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.linalg.products import product
from fem_spde.moments.factorisation import solve_at_end
from fem_spde.moments.methods import Options
from fem_spde.parallel.communicator import Communicator
from fem_spde.sampling.joint import JointLaw
from fem_spde.sampling.paths.stepped import SteppedPaths

random = np.random.Generator(np.random.SFC64(0))


def per_sample(problem, level, functional, count, bare, **options):
    """Seconds for a sample in ``mc``, without the set-up, and for one of its bare ingredients."""

    def run(samples):
        return lambda: fs.mc(problem, level, functional, samples, seed=1, **options)

    full, setup, ingredients = best_of(5, run(count + 2), run(2), bare)
    return (full - setup) / count, ingredients / count


def covariance(problem, level, functional, batches, tol=None):
    law = solve_at_end(
        discretiser(problem).assemble(level), Options(tol=tol, trim=0.05), Communicator()
    )[0]
    batch = JointLaw.of(law).batch

    def bare():
        for _ in range(batches):
            law.factor @ random.standard_normal((len(law.variances), batch))

    return per_sample(problem, level, functional, batches * batch, bare, tol=tol)


def paths(problem, level, functional, batches, tol=None):
    discrete = discretiser(problem).assemble(level)
    scheme = SteppedPaths(discrete, tol, Communicator(), None)
    batch, modes = scheme.batch, sum(scheme.ranks.values())
    loads, x = random.random((discrete.size, modes)), random.random((discrete.size, batch))

    def bare():
        for _ in range(batches * level.steps):
            loads @ random.standard_normal((modes, batch))
            scheme.solve(product(discrete.operators.M, x))

    return per_sample(problem, level, functional, batches * batch, bare, tol=tol, sampler="path")


for name, problem, level, functional, sample_batches, path_batches, tol in [
    ("paper, h = 2^-5", PAPER, PAPER_LEVEL, fs.SquaredNorm(), 400, 4, None),
    ("plate, level 3", PLATE, plate_levels()[3], fs.Maximum(), 1500, 6, 1e-4),
]:
    sample, bare_sample = covariance(problem, level, functional, sample_batches, tol)
    path, bare_path = paths(problem, level, functional, path_batches, tol)
    print(
        f"{name}: a sample takes {sample * 1e6:.3g} µs, {sample / bare_sample:.2f} × bare; "
        f"a path {path * 1e6:.3g} µs, {path / bare_path:.2f} × bare; "
        f"path / sample = {path / sample:.0f}"
    )
