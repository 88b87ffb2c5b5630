import numpy as np
import pytest
from problems import PAPER, PLATE, PLATE_LEVELS, paper_level, plate, relative_error

import fem_spde as fs
from fem_spde.parallel.sobol import to_normal

pytestmark = pytest.mark.usefixtures("small_scans")


def test_samples_of_a_field_and_a_pair_have_their_moments():
    pair, count = fs.solve_pair(PLATE, *PLATE_LEVELS[:2]), 20_000
    coarse, fine = pair.sample(count, seed=1)
    for samples, field in (
        (coarse, pair.coarse),
        (fine, pair.fine),
        (pair.fine.sample(count, 1), pair.fine),
    ):
        assert samples.shape == (count, len(field.mesh.points))
        assert (np.abs(samples.mean(axis=0) - field.mean) <= 4 * field.std / np.sqrt(count)).all()
        assert (
            np.abs(samples.var(axis=0) - field.variance) <= 4 * field.variance * np.sqrt(2 / count)
        ).all()
    cross, exact = (
        (coarse - pair.coarse.mean).T @ (fine - pair.fine.mean) / count,
        pair.cross_covariance(),
    )
    errors = np.sqrt((np.outer(pair.coarse.variance, pair.fine.variance) + exact**2) / count)
    assert (np.abs(cross - exact) <= 4.5 * errors).all()


def test_a_seed_decides_the_samples():
    field = fs.solve(PAPER, paper_level(3))
    np.testing.assert_array_equal(field.sample(5, 7), field.sample(5, 7))
    assert (field.sample(5, 7) != field.sample(5, 8)).any()
    assert (field.sample(5) != field.sample(5)).any()


def test_the_optimal_coupling_keeps_the_laws_and_needs_no_nested_steps():
    coarse, fine = PLATE_LEVELS[0], fs.Level(PLATE_LEVELS[1].mesh, 15)
    pair = fs.solve_pair(PLATE, coarse, fine, coupling="optimal")
    for field, loadings in (pair.coarse, pair._coupling.coarse), (pair.fine, pair._coupling.fine):
        sampled = field.factor @ loadings
        assert relative_error(sampled @ sampled.T, field.covariance()) < 1e-10
    assert (
        pair.mean_square_distance() < fs.solve_pair(PLATE, *PLATE_LEVELS[:2]).mean_square_distance()
    )


@pytest.mark.parametrize("coupling", ["pathwise", "optimal"])
def test_a_level_is_at_no_distance_from_itself(coupling):
    pair = fs.solve_pair(PLATE, PLATE_LEVELS[1], PLATE_LEVELS[1], coupling)
    assert relative_error(pair.cross_covariance(), pair.fine.covariance()) < 1e-9
    assert pair.mean_square_distance() < 1e-10


def test_sobol_points_at_the_edge_of_the_cube_stay_finite():
    low, high = to_normal(np.array([0.0, 1 - 2.0**-30]))
    assert -7 < low == pytest.approx(-high)


def test_qmc_has_a_hundredth_of_the_variance():
    arguments = PAPER, paper_level(5), fs.SquaredNorm(), 2**16
    estimates = [fs.mc(*arguments, sampler="qmc", seed=seed).estimate for seed in range(20)]
    assert fs.mc(*arguments, seed=0).standard_error ** 2 > 100 * np.var(estimates, ddof=1)


def test_trajectories_have_the_law_of_each_time():
    level, count = fs.Level(PLATE_LEVELS[0].mesh, 8), 4000
    changes = {
        "initial": 1.0,
        "initial_covariance": fs.Matern(0.5),
        "boundary": [fs.Dirichlet(lambda x, t: t)],
    }
    paths = fs.sample_paths(plate(**changes), level, count, seed=4, every=3)
    np.testing.assert_allclose(paths.times, np.array([0, 3, 6, 8]) / 8)
    assert paths.values.shape == (count, 4, len(level.mesh.points))
    for k, steps in (1, 3), (3, 8):
        field = fs.solve(plate(end_time=steps / 8, **changes), fs.Level(level.mesh, steps))
        values, rounding = paths.values[:, k], 1e-12
        assert (
            np.abs(values.mean(axis=0) - field.mean) <= 4 * field.std / np.sqrt(count) + rounding
        ).all()
        bound = 4 * field.variance * np.sqrt(2 / count) + rounding
        assert (np.abs(values.var(axis=0) - field.variance) <= bound).all()


@pytest.mark.parametrize(
    ("problem", "levels", "tol"),
    [
        (
            plate(noise=fs.Matern(1, 0.5, 2.5)),
            [PLATE_LEVELS[1], *(fs.Level(level.mesh, 32) for level in PLATE_LEVELS[2:4])],
            1e-6,  # so that what truncation adds to the variances is far below the bounds
        ),
        (fs.SPDE(noise=fs.WhiteNoise()), fs.Hierarchy(fs.Interval(0, 1), 1 / 5, 4, 1.7)[:3], None),
    ],
    ids=["truncated noise", "white noise"],
)
def test_paths_and_laws_give_the_same_corrections(problem, levels, tol):
    options = {"functional": fs.SquaredNorm(), "seed": 5, "tol": tol}
    paths = fs.mlmc(problem, levels, samples=[1000] * 3, sampler="path", **options)
    laws = fs.mlmc(problem, levels, samples=[10_000] * 3, **options)
    for path, law in zip(paths.levels, laws.levels, strict=True):
        assert abs(path.mean - law.mean) < 4 * np.hypot(path.standard_error, law.standard_error)
        error = law.variance * np.sqrt((law.kurtosis - 1) * (1 / path.samples + 1 / law.samples))
        assert abs(path.variance - law.variance) < 4 * error


def test_paths_under_a_flow_that_changes_keep_few_modes_of_the_noise():
    problem, level = plate(advection=lambda x, t: (t, 0.0)), fs.Level(PLATE_LEVELS[3].mesh, 256)
    [term] = fs.mc(problem, level, fs.SquaredNorm(), 2, sampler="path", tol=1e-4, seed=0).levels
    assert term.rank < term.unknowns / 4
