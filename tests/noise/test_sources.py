"""Several sources of one timing give the law of one source with the sum of their covariances."""

import math

import numpy as np
import pytest
from problems import relative_error

import fem_spde as fs

FIRST, SECOND = (lambda x: np.sin(3 * x[0])), (lambda x: x[0] ** 2)
MESHES = [fs.Interval(0, 1).mesh(h) for h in (1 / 7, 1 / 16)]


def split_and_whole(**data):
    both, first = fs.Modes([FIRST, SECOND]), fs.Modes([FIRST])
    data |= {"diffusion": 0.2, "capacity": lambda x: 1 + x[0]}
    summed = first + fs.Modes([SECOND])
    split = fs.SPDE(noise=summed, initial_covariance=summed, **data)
    return split, fs.SPDE(noise=both, initial_covariance=both, **data)


TIDE = {"advection": lambda x, t: 0.3 * t}
CASES = [
    (None, "closed-form", {}), (None, "low-rank", {}), (None, "low-rank", {"end_time": math.inf}),
    (4, "closed-form", {}), (4, "recursion", TIDE), (4, "low-rank", TIDE),
]  # fmt: skip


@pytest.mark.parametrize(("steps", "method", "data"), CASES)
def test_in_a_pair_and_in_a_history(steps, method, data):
    levels = [fs.Level(mesh, steps and steps * k) for k, mesh in enumerate(MESHES, 1)]

    def covariances(problem):
        pair = fs.solve_pair(problem, *levels, method=method, tol=1e-9)
        history = fs.solve_history(problem, levels[1], [0, 0.5, 1], method, tol=1e-9)
        return pair.fine.covariance(), pair.cross_covariance(), history.cross_covariance(0, 2)

    for split, whole in zip(*map(covariances, split_and_whole(**data)), strict=True):
        assert relative_error(split, whole) < 1e-6  # the root of tol is 3e-5


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize("second", [fs.Modes([SECOND]), fs.WhiteNoise()])
@pytest.mark.parametrize("steps", [None, 8])
def test_in_coupled_paths_with_and_without_a_factor(steps, second):
    first = fs.Modes([FIRST])
    problem = fs.SPDE(diffusion=0.2, noise=first + second, initial_covariance=first + second)
    levels = [fs.Level(mesh, steps and steps * k) for k, mesh in enumerate(MESHES, 1)]
    pair, probe = fs.solve_pair(problem, *levels), fs.PointValue(0.4)
    coarse, fine = (probe(field.factor.T, field.mesh) for field in (pair.coarse, pair.fine))
    rows = [probe(np.eye(len(mesh.points)), mesh) for mesh in MESHES]
    exact = coarse @ coarse + fine @ fine - 2 * rows[0] @ pair.cross_covariance() @ rows[1]
    count = 4000
    found = fs.mlmc(problem, levels, probe, [16, count], sampler="path", seed=1).levels[1]
    band = 4 * math.sqrt(2 / count)  # of the sample variance of a normal law
    assert found.value_variance == pytest.approx(fine @ fine, rel=band)
    assert found.variance == pytest.approx(exact, rel=band)
