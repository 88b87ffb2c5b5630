"""Solids of revolution and joints, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from problems import SQUARE
from scipy import special

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD, ONE, TOTAL = fs.Interval(0, 1), fs.Modes([1.0]), fs.Integral(lambda u: u)
ZEROS = special.jn_zeros(0, 2000)


def at(position, axis=0):
    return lambda x: abs(x[axis] - position) < 1e-9


def assert_right(truth, problem, levels, functional, rmse, **options):
    result = fs.mlmc(problem, levels, functional, rmse=rmse, seed=1, **options)
    assert result.converged
    assert abs(result.estimate - truth) <= 3 * rmse


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_heated_cylinder_needs_no_condition_on_its_axis(dim, adaptive):
    walls = [fs.Robin(2.0, 1.0, at(1)), *[fs.Neumann()] * (dim - 1)]
    problem = fs.SPDE(source=4.0, noise=ONE, boundary=walls, axisymmetric=True, end_time=math.inf)
    levels = fs.Hierarchy([ROD, SQUARE][dim - 1], 1 / 4, adaptive=adaptive)
    assert_right(3.0, problem, levels, fs.PointValue([0, 0.5][:dim]), 0.005)  # X = 3 − r²
    assert_right(2.5 * np.pi, problem, levels, TOTAL, 0.02)


def test_a_cylinder_cools_by_its_bessel_series():
    truth = np.sum(2 / (ZEROS * special.j1(ZEROS)) * np.exp(-0.1 * ZEROS**2))
    problem = fs.SPDE(diffusion=0.1, initial=1.0, noise=fs.Modes([0.01]), axisymmetric=True)
    assert_right(truth, problem, fs.Hierarchy(ROD, 1 / 4), fs.PointValue(0), 1e-3)


@pytest.mark.parametrize("sampler", ["covariance", "path"])
def test_white_noise_is_that_of_the_solid(sampler):
    """Each of the cylinder's axisymmetric modes has the variance 1 / 2λ, and Σ 1 / j² = 1 / 4."""
    problem = fs.SPDE(noise=fs.WhiteNoise(), axisymmetric=True, end_time=math.inf)
    assert_right(1 / 8, problem, fs.Hierarchy(ROD, 1 / 4), fs.SquaredNorm(), 0.003, sampler=sampler)


def test_all_integrals_are_those_of_the_solid_even_in_a_saved_field(tmp_path):
    problem = fs.SPDE(noise=ONE, boundary=[fs.Neumann(2.0, at(1, 1), noise=ONE), fs.Neumann()])
    fs.solve(replace(problem, axisymmetric=True), SQUARE.mesh(1 / 3)).save(tmp_path / "field.npz")
    field = fs.GaussianField.load(tmp_path / "field.npz")
    assert field.expectation(TOTAL) == pytest.approx(2 * np.pi)
    assert np.sum(TOTAL(field.factor.T, field.mesh) ** 2) == pytest.approx(2 * np.pi**2)
    r, z = field.mesh.points.T
    assert fs.SquaredNorm()(r[None], field.mesh) == pytest.approx(np.pi / 2)
    assert fs.Form(lambda u: u**2 * ufl.dx)(r[None], field.mesh) == pytest.approx(np.pi / 2)
    cone = fs.ExceedanceArea(0.0)((0.8 - r - z)[None], field.mesh)
    assert cone == pytest.approx(np.pi * 0.8**3 / 3)
    assert fs.solve(problem, field.mesh).expectation(TOTAL) == pytest.approx(
        2
    )  # in the plane again


JOINED = fs.SPDE(
    boundary=[fs.Dirichlet(1.0, at(0)), fs.Dirichlet(0.0, at(1)), fs.Contact(0.5, at(0.5))],
    end_time=math.inf,
)


@pytest.mark.parametrize("domain", [ROD, SQUARE, fs.Box((0, 0, 0), (1, 1, 1))], ids=str)
def test_a_joint_is_one_more_resistance_in_series(domain):
    mesh = domain.mesh(1 / 4)
    walls = [*JOINED.boundary, *[fs.Neumann()] * (mesh.dim > 1)]
    field = fs.solve(replace(JOINED, boundary=walls), mesh)
    x, cells = field.mesh.points[:, 0], field.mesh.cells
    assert len(x) == len(mesh.points) + 5 ** (mesh.dim - 1)
    is_left = x[cells].mean(axis=1, keepdims=True) < 0.5
    assert field.mean[cells] == pytest.approx(
        np.where(is_left, 1 - x[cells] / 3, (1 - x[cells]) / 3)
    )


def test_a_sleeve_on_a_pipe_has_the_resistances_of_rings():
    walls = [fs.Dirichlet(1.0, at(0.25)), fs.Dirichlet(0.0, at(1)), fs.Contact(4.0, at(0.5))]
    problem = replace(JOINED, boundary=walls, axisymmetric=True, noise=fs.Modes([0.01]))
    truth = math.log(4 / 3) / (math.log(4) + 1 / (4 * 0.5))
    assert_right(
        truth, problem, fs.Hierarchy(fs.Interval(0.25, 1), 1 / 8), fs.PointValue(0.75), 2e-4
    )


CHIP = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5};
Rectangle(2) = {0.3, 0.5, 0, 0.4, 0.2};
BooleanFragments{Surface{:}; Delete;}{}
Physical Surface("sink") = {1};
Physical Surface("chip") = {2};
Physical Curve("joint") = Curve In BoundingBox{0.29, 0.49, -1, 0.71, 0.51, 1};
"""


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_chip_behind_a_joint_has_the_variance_of_one_body(adaptive, tmp_path):
    """Both parts conduct so well that each is uniform to 1e-4. The rate is 2 × 0.4 / 0.08."""
    (script := tmp_path / "chip.geo").write_text(CHIP)
    problem = fs.SPDE(
        diffusion=1e4, source={"sink": 0.0, "chip": fs.Random(10.0, 5.0, 0.2)}, end_time=math.inf,
        boundary=[fs.Neumann(), fs.Dirichlet(0.0, at(0, 1)), fs.Contact(2.0, "joint")],
    )  # fmt: skip
    levels = fs.Hierarchy(script, 0.2, adaptive=adaptive)
    squared = fs.Functional(lambda values, mesh: values.max(axis=1) ** 2)
    options = {"checkpoint": tmp_path / "run"}
    for _ in range(2):
        assert_right(1 + 25 / (10 * 15), problem, levels, squared, 0.01, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.solve(JOINED, ROD.mesh(1 / 3)), "matches no inner facet"),
        (lambda: fs.mc(JOINED, ROD.mesh(1 / 4), fs.PointValue(0.5), 8), "is on a Contact"),
        (lambda: fs.solve(replace(JOINED, advection=1.0), ROD.mesh(1 / 4)), "advection crosses"),
        (lambda: fs.Contact(-1.0, "joint"), "must not be negative"),
        (lambda: fs.solve(fs.SPDE(axisymmetric=True), fs.Interval(-1, 1).mesh(1)), "the radius"),
        (lambda: fs.solve(replace(JOINED, axisymmetric=True), ROD.mesh(1 / 4)), "only on the axis"),
    ],
)
def test_what_is_no_solid_is_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()
