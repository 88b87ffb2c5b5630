"""No error is taken to be zero, and no decision depends on a unit."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
#: X(1) is one standard normal number, the same at all points.
FLAT = fs.SPDE(noise=fs.Modes([1.0]), boundary=[fs.Neumann()])
LEVEL = fs.Level(fs.Interval(0, 1).mesh(1 / 4), 4)


def beyond(threshold, size=1.0):
    return lambda values, mesh: size * (values[:, 0] > threshold)


@pytest.mark.parametrize("threshold", [0.5, 1.0, 1.5, 2.0])
def test_scramblings_that_agree_on_an_indicator_still_have_an_error(threshold):
    result = fs.mc(FLAT, LEVEL, beyond(threshold), rmse=3e-5, sampler="qmc", seed=1)
    assert result.converged
    assert abs(result.estimate - norm.sf(threshold)) < 3 * result.standard_error <= 9e-5


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_rare_event_of_any_size_is_found(size):
    result = fs.mc(FLAT, LEVEL, beyond(3.7, size), rmse=1e-5 * size, seed=1)
    assert result.converged
    assert abs(result.estimate / size - norm.sf(3.7)) < 3e-5


def test_an_area_that_is_never_reached_comes_back_in_metres():
    levels = fs.Hierarchy(fs.Rectangle((0, 0), (5e-5, 2e-5)), h0=1e-5, steps0=4)
    problem = fs.SPDE(diffusion=1e-10, noise=fs.Matern(1.0, 2e-5, 2.5))
    with pytest.warns(fs.AccuracyWarning, match="gave 0 for all"):
        result = fs.mlmc(problem, levels, fs.ExceedanceArea(10.0), rmse=1e-12, seed=1)
    assert result.estimate == 0 < result.standard_error <= 1e-12


def test_a_constant_functional_ends_with_an_unknown_error():
    with pytest.warns(fs.AccuracyWarning, match="gave 7 for all"):
        result = fs.mc(FLAT, LEVEL, lambda values, mesh: np.full(len(values), 7), rmse=1e-30)
    assert np.isnan(result.standard_error)


def test_a_far_threshold_under_white_noise_is_no_straight_line():
    level = fs.Level(fs.Rectangle((0, 0), (1, 1)).mesh(0.5), 4)
    problem = fs.SPDE(noise=fs.WhiteNoise(), noise_scale=1e4)
    with pytest.warns(fs.AccuracyWarning, match="cannot converge"):
        fs.mc(problem, level, fs.Integral(lambda u: u > 100), 100, seed=1)


def estimate(seed, length=1.0, time=1.0, unit=1.0, worth=1.0):
    """A random problem, with its lengths, times, X and φ multiplied by these."""
    random = np.random.default_rng(seed)
    dim, (place, start, contrast, speed) = 1 + seed % 2, random.uniform(0.2, 0.8, 4)
    is_rough = seed % 4 > 1

    def source(x, t):
        bell = np.exp(-((x[0] / length - place) ** 2) / (1e-3 if is_rough else 0.1))
        return 3 * unit / time * bell * (t / time > start if is_rough else 1 + t / time)

    def diffusion(x):
        s = x[0] / length
        return length**2 / time * (0.1 + contrast * (s > place if is_rough else s) / 4)

    problem = fs.SPDE(
        diffusion=diffusion,
        advection=(0.3 * speed * length / time, 0.0)[:dim],
        reaction=-contrast / time,
        source=source if seed % 3 else lambda x: source(x, time),
        noise=fs.Matern(unit**2 / time, 0.4 * length, 2.5),
        initial=lambda x: unit * x[0] / length,
        end_time=time,
        boundary=[fs.Robin(length / time, unit / 2, where=lambda x: x[0] < 1e-9 * length)],
    )
    domain = fs.Interval(0, 1) if dim == 1 else fs.Rectangle((0, 0), (1, 1))
    meshes = [domain.mesh(0.5**k) for k in range(1, 7 - dim)]
    levels = [fs.Level(fs.Mesh(m.points * length, m.cells), 4**k) for k, m in enumerate(meshes, 1)]
    functional = [
        lambda values, mesh: worth * values.max(axis=1) / unit,
        lambda values, mesh: worth * fs.SquaredNorm()(values, mesh) / unit**2 / length**dim,
        lambda values, mesh: worth * (values.max(axis=1) > unit),
        lambda values, mesh: worth * (values.max(axis=1) > 50 * unit),
    ][random.integers(4)]
    sampler = ["covariance", "qmc", "path"][seed % 3]
    method = ["auto", "low-rank"][random.integers(2)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.AccuracyWarning)
        options = {"rmse": 0.03 * worth, "sampler": sampler, "method": method, "seed": seed}
        return fs.mlmc(problem, levels, functional, **options)


@pytest.mark.parametrize("seed", range(12))
def test_other_units_give_the_same_run(seed):
    # Powers of four scale every number and its root exactly, so the samples stay the same.
    *units, worth = 4.0 ** np.random.default_rng(seed).choice([-15, -8, 8, 15], 4)
    plain, scaled = estimate(seed), estimate(seed, *units, worth)
    assert [level.samples for level in scaled.levels] == [level.samples for level in plain.levels]
    assert (scaled.converged, len(scaled.warnings)) == (plain.converged, len(plain.warnings))
    for name in ("estimate", "standard_error", "bias"):
        assert getattr(scaled, name) / worth == pytest.approx(getattr(plain, name), rel=1e-6)
