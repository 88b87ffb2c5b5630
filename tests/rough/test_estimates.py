"""Estimates and fields under white and rough noise, against sine series and exact laws."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_problems.answers import exponential
from launch import mpirun
from problems import SQUARE, unstructured_pair
from two_materials import box

import fem_spde as fs
from fem_spde.api import solve as solving
from fem_spde.sampling import choice
from fem_spde.sampling import levels as planning

pytestmark = pytest.mark.usefixtures("small_scans")
WHITE = fs.SPDE(diffusion=0.01, noise=fs.WhiteNoise())
ROUGH = replace(WHITE, noise=fs.Matern(1, 0.1, 0.5))


@pytest.fixture
def all_are_large(monkeypatch):
    """Small meshes then get the samplers of large ones, and can be held against exact laws."""
    for module in planning, solving:
        monkeypatch.setattr(module, "SMALL", 0)
    monkeypatch.setattr(choice, "_PATIENCE", 0.0)


def test_the_series_gives_the_known_value():
    assert exponential.squared_norm(0.01, 0.3, 100, 600) == pytest.approx(0.40228, abs=1e-5)


def test_laws_below_and_paths_above_reach_the_series():
    result = fs.mlmc(ROUGH, fs.Hierarchy(SQUARE, 1 / 8), fs.SquaredNorm(), rmse=1e-3, seed=1)
    methods = [level.method for level in result.levels]
    assert (methods[0], methods[-1], result.converged) == ("closed-form", "paths", True)
    assert abs(result.estimate - exponential.squared_norm(0.01, 0.1, 100, 600)) < 3e-3
    assert result.truncation_bias > 0
    assert result.beta > 2.5


def test_a_pilot_whose_grid_biases_too_much_is_replaced():
    """Its error is below the next tol, but its bias is 0.9 of the rmse."""
    levels, options = fs.Hierarchy(SQUARE, 1 / 8), {"max_levels": 1, "time_budget": 60}
    with pytest.warns(fs.AccuracyWarning, match="bias is too large with 1 levels"):
        result = fs.mlmc(ROUGH, levels, fs.SquaredNorm(), rmse=3.2e-4, seed=1, **options)
    assert result.truncation_bias < 0.55 * 3.2e-4


def test_white_noise_on_a_fine_mesh_has_the_series_integral():
    result = fs.mc(WHITE, SQUARE.mesh(1 / 48), fs.Integral(lambda u: u), 512, seed=1).levels[0]
    assert result.method == "paths"
    assert result.variance == pytest.approx(0.62539, rel=4 * (2 / 512) ** 0.5)


@pytest.mark.parametrize(
    "problem",
    [
        WHITE,
        ROUGH,
        replace(WHITE, initial_covariance=fs.Matern(1, 0.1, 0.5), advection=(0.1, 0.0)),
        replace(WHITE, initial_covariance=fs.Matern(9, 0.5, 2.5), noise_scale=lambda t: t),
    ],
    ids=["white", "rough", "rough start", "smooth start"],
)
def test_samples_have_the_exact_law_in_every_mode(problem, all_are_large):
    mesh, count = SQUARE.mesh(1 / 12), 256
    exact, drawn = fs.solve(problem, mesh, "closed-form"), fs.solve(problem, mesh)
    assert drawn.method == "paths"
    xi = np.linalg.lstsq(exact.factor, (drawn.sample(count, 1) - exact.mean).T, rcond=None)[0]
    for modes in np.array_split(xi, 4):  # the exact law's own quadrature is good to about 2%
        bound = 4 * (2 / modes.size) ** 0.5 + 0.05 * (problem.noise is ROUGH.noise)
        assert np.mean(modes**2) == pytest.approx(1, abs=bound)


@pytest.mark.parametrize("problem", [WHITE, ROUGH], ids=["white", "rough"])
def test_pairs_are_as_close_as_the_exact_coupling_makes_them(problem, all_are_large):
    meshes, count = [unstructured_pair(2)[1], fs.Hierarchy(unstructured_pair(2)[0])[2].mesh], 256
    total, pair = fs.Integral(lambda u: u), fs.solve_pair(problem, *meshes)
    weights = [total(np.eye(len(mesh.points)), mesh) for mesh in meshes]
    own = (
        np.sum((w @ f.factor) ** 2) for w, f in zip(weights, (pair.coarse, pair.fine), strict=True)
    )
    exact = sum(own) - 2 * weights[0] @ pair.cross_covariance() @ weights[1]
    result = fs.mlmc(problem, meshes, total, [16, count], sampler="path", tol=1e-2, seed=1)
    assert result.levels[1].variance < exact * (1 + 4 * (2 / count) ** 0.5)
    if problem is WHITE:  # the other's exact laws have the noise of their quadrature between them
        assert result.levels[1].variance > exact * (1 - 4 * (2 / count) ** 0.5)


@pytest.mark.parametrize(
    ("dim", "functional"),
    [
        (2, fs.SquaredNorm()),
        (3, fs.SquaredNorm()),
        (2, fs.Functional(lambda values, mesh: fs.PointValue((0.5, 0.5))(values, mesh) ** 2)),
    ],
)
def test_an_infinite_expectation_is_said_not_to_converge(dim, functional):
    levels = fs.Hierarchy(box(dim, 1 / 2 if dim == 3 else 1 / 4))
    with pytest.warns(fs.AccuracyWarning) as caught:
        result = fs.mlmc(replace(WHITE, diffusion=0.1), levels, functional, rmse=0.05, seed=1)
    assert not result.converged
    assert "the levels do not converge" in str(caught[0].message)


def test_an_average_is_seen_to_converge():
    total = fs.Integral(lambda u: u)
    square = fs.Functional(lambda values, mesh: total(values, mesh) ** 2)
    result = fs.mlmc(WHITE, fs.Hierarchy(SQUARE, 1 / 4), square, rmse=5e-3, seed=1)
    assert abs(result.estimate - 0.62539) < 3 * 5e-3


def test_a_field_without_a_factor_says_what_it_has(tmp_path):
    field = fs.solve(replace(WHITE, source=1.0), SQUARE.mesh(1 / 90))
    assert isinstance(field, fs.GaussianField)
    assert field.expectation(fs.PointValue((0.5, 0.5))) == pytest.approx(1, abs=1e-3)
    np.testing.assert_array_equal(field.sample(2, seed=1), field.sample(2, seed=1))
    for ask in (lambda: field.std), field.covariance, (lambda: field.save(tmp_path / "f.npz")):
        with pytest.raises(fs.LimitError, match=r"field.sample\(n\).var"):
            ask()
    assert "estimated from 50 samples" in field.plot().texts[0].get_text()
    field.write_xdmf(tmp_path / "f.xdmf", samples=1)
    assert "sample_0" in (tmp_path / "f.xdmf").read_text()


def test_what_the_mesh_misses_is_tried_on_paths():
    film = replace(WHITE, diffusion=lambda x: np.where(np.abs(x[0] - 0.4) < 1e-3, 1e-5, 1.0))
    film = replace(film, boundary=[fs.Dirichlet(lambda x: x[0])], noise_scale=0.1)
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 4)
    with pytest.warns(fs.AccuracyWarning, match="diffusion has layers"):
        fs.mlmc(film, levels, fs.PointValue(0.6), rmse=0.01, sampler="path", max_levels=3, seed=1)


JOB = """
import sys
import fem_spde as fs
problem = fs.SPDE(diffusion=0.01, noise=fs.Matern(1, 0.1, 0.5))
levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), 1 / 13)
fs.mlmc(problem, levels, fs.Maximum(), [256, 256, 24], seed=1, tol=5e-3, checkpoint=sys.argv[1])
"""


def test_ranks_and_a_checkpoint_change_nothing(tmp_path):
    (script := tmp_path / "job.py").write_text(JOB)
    mpirun(2, script, tmp_path / "run")
    arguments = ROUGH, fs.Hierarchy(SQUARE, 1 / 13), fs.Maximum(), [256, 256, 24]
    whole = fs.mlmc(*arguments, seed=1, tol=5e-3)
    resumed = fs.mlmc(*arguments, tol=5e-3, checkpoint=tmp_path / "run")
    assert [level.method for level in resumed.levels] == ["closed-form", "closed-form", "paths"]
    assert resumed.estimate == pytest.approx(whole.estimate, rel=1e-8)
