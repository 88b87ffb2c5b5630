"""What holds for any problem: definiteness, and invariance under numbering, motion and units."""

import numpy as np
import pytest
from brute_force import Elements
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import PLATE, PLATE_LEVELS, SQUARE, relative_error, unstructured_pair
from scipy.stats import special_ortho_group

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
dims, seeds = st.integers(1, 3), st.integers(0, 2**32 - 1)
few = settings(max_examples=8)


def model(dim, rotation=None, shift=0.0, length=1.0, duration=1.0, size=1.0):
    """One problem, seen in the coordinates length × rotation x + shift and in other units."""
    rotation = np.eye(dim) if rotation is None else rotation

    def original(x):
        return rotation.T @ (x[:dim] - shift) / length

    return fs.SPDE(
        diffusion=lambda x: (0.2 + 0.1 * original(x)[0] ** 2) * length**2 / duration,
        advection=rotation @ np.array([0.4, -0.3, 0.2])[:dim] * length / duration,
        reaction=-0.5 / duration,
        source=lambda x: np.cos(3 * original(x)[-1]) * size / duration,
        noise=fs.Matern(size**2 / duration, 0.4 * length, 1.5),
        initial=size,
        end_time=duration,
        boundary=[
            fs.Dirichlet(),
            fs.Robin(2 * length / duration, size, where=lambda x: original(x)[0] > 0.7),
        ],
    )


def moments(problem, meshes):
    pair = fs.solve_pair(problem, fs.Level(meshes[0], 3), fs.Level(meshes[1], 6))
    return pair.fine.mean, pair.fine.covariance(), pair.cross_covariance()


def small_pair(dim):
    box = fs.Box((0, 0, 0), (1, 1, 1))
    return unstructured_pair(dim) if dim < 3 else [box.mesh(1 / 2), box.mesh(1 / 3)]


@few
@given(dims, st.sampled_from([0.5, 1.0, 2.5, np.inf, None]), st.floats(0.05, 2), st.integers(1, 5))
def test_the_joint_covariance_is_positive_semidefinite(dim, nu, length_scale, K):
    noise = fs.WhiteNoise() if nu is None else fs.Matern(1.0, length_scale, nu)
    problem = fs.SPDE(
        advection=[0.3] * dim, noise=noise, noise_scale=np.cos, initial_covariance=noise
    )
    coarse, fine = small_pair(dim)
    pair = fs.solve_pair(problem, fs.Level(coarse, 2), fs.Level(fine, 2 * K))
    cross = pair.cross_covariance()
    joint = np.block([[pair.coarse.covariance(), cross], [cross.T, pair.fine.covariance()]])
    assert np.linalg.eigvalsh(joint)[0] > -1e-11 * np.trace(joint)
    assert np.trace(cross.T @ cross) > 0


@few
@given(dims, seeds)
def test_renumbering_changes_nothing(dim, seed):
    random, meshes, orders = np.random.default_rng(seed), [], []
    for mesh in small_pair(dim):
        orders.append(random.permutation(len(mesh.points)))
        cells = random.permuted(random.permutation(np.argsort(orders[-1])[mesh.cells]), axis=1)
        meshes.append(fs.Mesh(mesh.points[orders[-1]], cells))
    mean, covariance, cross = moments(model(dim), small_pair(dim))
    expected = mean[orders[1]], covariance[np.ix_(orders[1], orders[1])], cross[np.ix_(*orders)]
    for value, reference in zip(moments(model(dim), meshes), expected, strict=True):
        assert relative_error(value, reference) < 1e-8


@few
@given(dims, seeds, st.floats(-1e4, 1e4))
def test_rigid_motion_changes_nothing(dim, seed, shift):
    rotation = special_ortho_group.rvs(dim, random_state=seed) if dim > 1 else -np.eye(1)
    meshes = [fs.Mesh(mesh.points @ rotation.T + shift, mesh.cells) for mesh in small_pair(dim)]
    moved = moments(model(dim, rotation, shift), meshes)
    for value, reference in zip(moved, moments(model(dim), small_pair(dim)), strict=True):
        assert relative_error(value, reference) < 1e-7


@few
@given(dims, *[st.integers(-6, 6).map(lambda k: 10.0**k)] * 3)
def test_results_scale_with_the_units(dim, length, duration, size):
    meshes = [fs.Mesh(length * mesh.points, mesh.cells) for mesh in small_pair(dim)]
    scaled = moments(model(dim, length=length, duration=duration, size=size), meshes)
    for value, reference, power in zip(
        scaled, moments(model(dim), small_pair(dim)), (1, 2, 2), strict=True
    ):
        assert relative_error(value / size**power, reference) < 1e-8


@pytest.mark.parametrize(
    "options", [{"method": "low-rank", "tol": 1e-5}, {"method": "recursion", "solver": "multigrid"}]
)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_iterative_methods_do_not_depend_on_the_units(unit, options):
    mesh = unstructured_pair(2)[1]
    problem = model(2, length=unit, duration=1 / unit, size=unit)
    field = fs.solve(problem, fs.Level(fs.Mesh(unit * mesh.points, mesh.cells), 6), **options)
    reference = fs.solve(model(2), fs.Level(mesh, 6))
    assert relative_error(field.mean / unit, reference.mean) < 1e-8
    assert relative_error(field.variance / unit**2, reference.variance) < 1e-4


@pytest.mark.parametrize("level", [PLATE_LEVELS[1], fs.Level(SQUARE.mesh(1 / 8), 8)])
def test_the_columns_are_in_order_of_decreasing_variance(level):
    factor = fs.solve(PLATE, level).factor
    variances = np.diag(factor.T @ Elements(level.mesh).mass() @ factor)
    assert (np.diff(variances) < 1e-11 * variances[0]).all()


def test_methods_give_the_same_samples_despite_repeated_eigenvalues():
    level, problem = (
        fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 4), 4),
        fs.SPDE(noise=fs.Matern()),
    )
    one, other = (
        fs.solve(problem, level, method).sample(5, 1) for method in ("recursion", "closed-form")
    )
    assert relative_error(one, other) < 1e-7


def test_a_graded_mesh_keeps_its_slow_modes():
    x = np.linspace(0, 1, 61) ** 5
    level = fs.Level(fs.Mesh(x, np.column_stack([np.arange(60), np.arange(1, 61)])), 50)
    problem = fs.SPDE(noise=fs.Modes([1.0]), source=1.0)
    closed, stepped = (fs.solve(problem, level, method) for method in ("closed-form", "recursion"))
    assert relative_error(closed.mean, stepped.mean) < 1e-7
    assert relative_error(closed.variance, stepped.variance) < 1e-7
