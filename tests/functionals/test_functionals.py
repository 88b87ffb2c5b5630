import numpy as np
import pytest
import ufl
from brute_force import Elements
from problems import PLATE, PLATE_LEVELS, SQUARE, plate, unstructured_pair
from scipy import stats

import fem_spde as fs

UNIT = {1: fs.Interval(0, 1), 2: SQUARE, 3: fs.Box((0, 0, 0), (1, 1, 1))}


@pytest.mark.parametrize("dim", UNIT)
def test_values_for_a_linear_field(dim):
    mesh = UNIT[dim].mesh(1 / 3)
    total, law = mesh.points.sum(axis=1)[None], (dim / 2, dim / 12)
    assert fs.Maximum()(total, mesh) == pytest.approx(dim)
    assert fs.PointValue([0.2] * dim)(total, mesh) == pytest.approx(0.2 * dim)
    assert fs.SquaredNorm()(total, mesh) == pytest.approx(law[0] ** 2 + law[1])
    assert fs.Integral(np.exp)(total, mesh) == pytest.approx((np.e - 1) ** dim)
    assert fs.Form(lambda u: ufl.grad(u) ** 2 * ufl.dx)(total, mesh) == pytest.approx(dim)
    assert fs.ExceedanceArea(0.8)(total, mesh) == pytest.approx(1 - 0.8**dim / [1, 2, 6][dim - 1])
    assert fs.ExceedanceArea(lambda x: x.sum(axis=0) + x[0] - 0.3)(total, mesh) == pytest.approx(
        0.3
    )


@pytest.mark.parametrize("dim", UNIT)
def test_the_exceedance_area_matches_counting_random_points(dim):
    mesh, random, count = unstructured_pair(dim)[0], np.random.default_rng(dim), 400_000
    values = random.standard_normal((3, len(mesh.points))).round(1)  # with ties and exact zeros
    cells = mesh.cells[random.choice(len(mesh.cells), count, p=mesh.volumes / mesh.measure)]
    inside = (values[:, cells] * random.dirichlet(np.ones(dim + 1), count)).sum(axis=2) > 0
    areas = fs.ExceedanceArea(0)(values, mesh) / mesh.measure
    np.testing.assert_allclose(areas, inside.mean(axis=1), atol=4 * 0.5 / np.sqrt(count))


def test_expectations_match_the_moments_at_quadrature_points():
    field = fs.solve(PLATE, PLATE_LEVELS[1])
    fe = Elements(field.mesh, order=12)
    mean = field.mean[fe.cells] @ fe.phi.T
    variance = (np.einsum("qi,cik->cqk", fe.phi, field.factor[fe.cells]) ** 2).sum(axis=2)
    expected = {
        fs.SquaredNorm(): (mean**2 + variance, 1e-12),
        fs.Integral(lambda v: v**4): (mean**4 + 6 * mean**2 * variance + 3 * variance**2, 1e-10),
        fs.Integral(np.exp): (np.exp(mean + variance / 2), 1e-7),
        fs.ExceedanceArea(0.4): (stats.norm.sf(0.4, mean, np.sqrt(variance + 1e-300)), 1e-6),
    }
    for functional, (density, accuracy) in expected.items():
        assert field.expectation(functional) == pytest.approx((fe.dx * density).sum(), rel=accuracy)


@pytest.mark.parametrize("dim", UNIT)
def test_expectations_match_sampling(dim):
    level = fs.Level(UNIT[dim].mesh(1 / 4), 4)
    functionals = [
        fs.SquaredNorm(),
        fs.PointValue([0.4] * dim),
        fs.Integral(np.abs),
        fs.Integral(lambda values: values > 0.2),
        fs.ExceedanceArea(0.2),
    ]
    field, results = fs.solve(PLATE, level), fs.mc(PLATE, level, functionals, 20_000, seed=1)
    for functional, result in zip(functionals, results, strict=True):
        assert abs(field.expectation(functional) - result.estimate) < 4 * result.standard_error


def test_quantiles_and_probabilities_match_sampling():
    field, count = fs.solve(plate(boundary=[fs.Dirichlet(0.5)]), PLATE_LEVELS[0]), 20_000
    samples, random = field.sample(count, 1), field.variance > 0
    below = (samples < field.quantile(0.9)).mean(axis=0)
    np.testing.assert_allclose(below[random], 0.9, atol=4 * np.sqrt(0.09 / count))
    for threshold in 0.4, 0.5:
        frequency = (samples > threshold).mean(axis=0)
        np.testing.assert_allclose(
            field.exceedance_probability(threshold), frequency, atol=2 / np.sqrt(count)
        )


def test_several_functionals_share_their_samples():
    def doubles_in_place(values, mesh):
        values *= 2
        return values.max(axis=1)

    functionals = [
        doubles_in_place,
        fs.Maximum(),
        fs.SquaredNorm(),
        fs.Form(lambda u: u**2 * ufl.dx),
    ]
    double, maximum, norm, form = fs.mlmc(PLATE, PLATE_LEVELS, functionals, [50, 20], seed=1)
    assert double.estimate == pytest.approx(2 * maximum.estimate, rel=1e-12)
    assert form.estimate == pytest.approx(norm.estimate, rel=1e-12)
    assert fs.mlmc(PLATE, PLATE_LEVELS, fs.Maximum(), [50, 20], seed=1).estimate == maximum.estimate
