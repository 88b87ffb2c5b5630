"""Paths without steps, against the laws that test_laws.py has checked."""

from dataclasses import replace

import numpy as np
import pytest
from polynomial_models import model
from problems import PAPER, unstructured_pair

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.moments.methods import Options
from fem_spde.parallel.communicator import Communicator
from fem_spde.resolution.adaptivity import adapted_mesh
from fem_spde.sampling.coupling import Pathwise
from fem_spde.sampling.from_paths import PathSampler
from fem_spde.sampling.levels import Levels
from fem_spde.sampling.sampler import Settings

ROD = fs.Interval(0, 1).mesh(1 / 32)


class Unit:
    """In place of random numbers, each gets its own column, so the samples are a factor."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, size):
        self.used += size[0]
        return np.eye(*size, self.used - size[0])


def factors(problem, meshes, tol):
    """The exact linear maps from the random numbers to the last level's paths, and its error."""
    settings = Settings(Options(tol=tol), Pathwise(), Communicator())
    levels, sampler = (
        Levels([*map(fs.Level, meshes)], discretiser(problem), PathSampler, settings, adapted_mesh),
        None,
    )
    for index in range(len(meshes)):
        below, sampler = sampler, levels.sampler(index, sampler, tol)
    sampler.draw(counter := Unit(), 1)
    fields = sampler.draw(Unit(), counter.used)
    return [(x - s.mean).T for x, s in zip(fields, (sampler, below), strict=False)], sampler.error


@pytest.mark.parametrize(
    ("kind", "tol"), [("heat", 1e-5), ("advection", 1e-5), ("forced", 1e-4), ("full", 1e-3)]
)
def test_both_levels_have_their_laws_and_are_closely_coupled(kind, tol):
    problem, meshes = model(2, kind)[1], unstructured_pair(2)
    (Zf, Zc), error = factors(problem, meshes, tol)
    pair = fs.solve_pair(problem, *meshes, tol=1e-6)
    assert error <= 2 * tol
    for Z, field in (Zf, pair.fine), (Zc, pair.coarse):
        assert np.abs(Z @ Z.T - field.covariance()).max() < 4 * tol * field.variance.max()
    assert np.abs(Zc @ Zf.T - pair.cross_covariance()).max() < 0.02 * pair.fine.variance.max()


@pytest.mark.parametrize("end_time", [1e-4, 1.0, 1e3, float("inf")])
def test_white_noise_and_a_white_start_are_right_in_every_mode(end_time):
    white = fs.WhiteNoise()
    problem = fs.SPDE(noise=white, initial_covariance=white, end_time=end_time)
    (Z,), _ = factors(problem, [ROD], 1e-4)
    modes = np.sin(np.pi * np.outer(np.arange(1, 32), ROD.points[:, 0]))
    exact = fs.solve(problem, ROD).factor
    assert ((modes @ Z) ** 2).sum(axis=1) == pytest.approx(
        ((modes @ exact) ** 2).sum(axis=1), rel=3e-3
    )


@pytest.mark.parametrize("kind", ["heat", "full"])
def test_paths_have_the_law_at_each_time_that_is_asked_for(kind):
    problem, mesh, count = model(1, kind)[1], unstructured_pair(1)[1], 10_000
    paths = fs.sample_paths(problem, mesh, count, seed=1, tol=1e-3, times=[0, 0.003, 0.25, 0.55])
    assert paths.times.tolist() == [0, 0.003, 0.25, 0.55]
    for t, values in zip(paths.times, paths.values.swapaxes(0, 1), strict=True):
        field = fs.solve(replace(problem, end_time=t or 1e-12), mesh, tol=1e-4)
        assert (np.abs(values.mean(axis=0) - field.mean) <= 4.5 * field.std / count**0.5).all()
        assert values.var(axis=0) == pytest.approx(field.variance, rel=4.5 * (2 / count) ** 0.5)


def test_two_times_have_the_covariance_of_a_brownian_motion():
    problem, count = fs.SPDE(noise=fs.Modes([1.0]), boundary=[fs.Neumann()]), 20_000
    paths = fs.sample_paths(problem, ROD, count, seed=2)
    x, t = paths.values[:, :, 0], paths.times
    assert t == pytest.approx(np.linspace(0, 1, 11))
    assert np.abs(x.T @ x / count - np.minimum.outer(t, t)).max() < 4.5 * (2 / count) ** 0.5


def test_a_level_with_steps_keeps_the_times_that_are_its_own():
    level = fs.Level(ROD, 10)
    some, every = (fs.sample_paths(PAPER, level, 3, 1, times=t) for t in ([0.3, 0.7], None))
    assert (some.values == every.values[:, [3, 7]]).all()
    with pytest.raises(fs.InputError, match=r"next to 0\.33 are 0\.3 and 0\.4"):
        fs.sample_paths(PAPER, level, 3, times=[0.33])


@pytest.mark.parametrize(
    "options", [{"times": [0.5, 0.2]}, {"times": [2]}, {"times": []}, {"every": 2}]
)
def test_times_that_make_no_sense_are_refused(options):
    with pytest.raises(fs.InputError, match="times"):
        fs.sample_paths(PAPER, ROD, 1, **options)
