from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection

from fem_spde.errors import InputError
from fem_spde.geometry.domains import Box, Interval, Rectangle
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.search.boxes import bounding_boxes, meeting_pairs
from fem_spde.geometry.search.locate import interpolation_matrix
from fem_spde.geometry.search.supermesh import mixed_mass

CUBES = {1: Interval(0, 1), 2: Rectangle((0, 0), (1, 1)), 3: Box((0, 0, 0), (1, 1, 1))}
every_dimension = pytest.mark.parametrize("dim", CUBES)


def mass(mesh):
    size = mesh.dim + 1
    local = mesh.volumes[:, None, None] * (1 + np.eye(size)) / (size * (size + 1))
    rows, columns = np.broadcast_arrays(mesh.cells[:, :, None], mesh.cells[:, None, :])
    return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))


def random_mesh(dim, count, rng):
    """A mesh of the unit cube with many slivers."""
    points = np.vstack([list(product((0, 1), repeat=dim)), rng.random((count, dim))])
    if dim == 1:
        order = np.argsort(points[:, 0])
        return Mesh(points, np.column_stack([order[:-1], order[1:]]))
    return Mesh(points, Delaunay(points).simplices)


def assert_exact_on_linear_functions(a, b, rtol=1e-13):
    """A linear function lives on both meshes, so each mesh's own mass matrix gives the answer."""
    matrix = mixed_mass(a, b)
    assert matrix.min() >= 0
    for mixed, own, other in (matrix, a, b), (matrix.T, b, a):
        on_own, on_other = (np.insert(mesh.points, 0, 1, axis=1) for mesh in (own, other))
        np.testing.assert_allclose(mixed @ on_other, mass(own) @ on_own, rtol=rtol)


@every_dimension
def test_identical_meshes_give_the_mass_matrix(dim):
    mesh = random_mesh(dim, 60, np.random.default_rng(1))
    expected = mass(mesh).toarray()
    np.testing.assert_allclose(mixed_mass(mesh, mesh).toarray(), expected, 1e-13, 1e-17)


@every_dimension
@pytest.mark.parametrize("ratio", [2, 3])
def test_nested_meshes_give_the_prolonged_mass_matrix(dim, ratio):
    coarse, fine = CUBES[dim].mesh(1 / 3), CUBES[dim].mesh(1 / 3 / ratio)
    expected = (mass(fine) @ interpolation_matrix(coarse, fine.points)).toarray()
    np.testing.assert_allclose(mixed_mass(fine, coarse).toarray(), expected, 1e-13, 1e-17)


def test_the_two_diagonals_of_a_square():
    points = [(0, 0), (1, 0), (1, 1), (0, 1)]
    a, b = Mesh(points, [(0, 1, 2), (0, 2, 3)]), Mesh(points, [(0, 1, 3), (1, 2, 3)])
    # At (0, 0) the hat functions are 1 - max(x, y) and max(0, 1 - x - y).
    assert mixed_mass(a, b)[0, 0] == pytest.approx(5 / 48, rel=1e-15)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(1, 3), st.integers(0, 40), st.integers(0, 40), st.integers(0, 2**32))
def test_unrelated_meshes(dim, count_a, count_b, seed):
    rng = np.random.default_rng(seed)
    assert_exact_on_linear_functions(random_mesh(dim, count_a, rng), random_mesh(dim, count_b, rng))


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(1, 3), st.integers(2, 17), st.integers(0, 2**32))
def test_meshes_that_nearly_coincide(dim, digits, seed):
    a = CUBES[dim].mesh(1 / 3)
    noise = np.random.default_rng(seed).uniform(-1, 1, a.points.shape) * 10.0**-digits
    b = Mesh(a.points + noise * (a.points % 1 != 0), a.cells)
    assert_exact_on_linear_functions(a, b)


@every_dimension
def test_graded_meshes_are_accurate_at_their_smallest_cells_too(dim):
    a, b = CUBES[dim].mesh(1 / 5), CUBES[dim].mesh(1 / 4)
    assert_exact_on_linear_functions(Mesh(a.points**8, a.cells), Mesh(b.points**7, b.cells), 1e-11)


def test_many_blocks_of_pairs():
    assert_exact_on_linear_functions(CUBES[2].mesh(1 / 61), CUBES[2].mesh(1 / 67))


@every_dimension
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 2.0**30)])
def test_units_and_position_do_not_matter(dim, scale, offset):
    rng = np.random.default_rng(2)
    # Coordinates of few digits, which the offset does not round.
    meshes = [random_mesh(dim, 15, rng) for _ in range(2)]
    meshes = [Mesh(mesh.points + 2.0**30 - 2.0**30, mesh.cells) for mesh in meshes]
    moved = [Mesh(mesh.points * scale + offset, mesh.cells) for mesh in meshes]
    result = mixed_mass(*moved).toarray() / scale**dim
    np.testing.assert_allclose(result, mixed_mass(*meshes).toarray(), atol=1e-15)


@pytest.mark.parametrize("dim", [2, 3])
def test_two_meshes_of_a_ball_share_the_intersection_of_their_hulls(dim):
    rng = np.random.default_rng(3)
    meshes, planes = [], []
    for count in 20, 45:
        sphere = rng.normal(size=(count, dim))
        points = np.vstack([sphere / np.linalg.norm(sphere, axis=1)[:, None], np.zeros(dim)])
        meshes.append(Mesh(points, Delaunay(points).simplices))
        planes.append(ConvexHull(points).equations)
    common = ConvexHull(HalfspaceIntersection(np.vstack(planes), np.zeros(dim)).intersections)
    assert common.volume < min(mesh.measure for mesh in meshes)
    assert mixed_mass(*meshes).sum() == pytest.approx(common.volume, rel=1e-13)


@every_dimension
@pytest.mark.parametrize("shift", [1, 5])
def test_meshes_that_share_a_face_or_nothing(dim, shift):
    a, b = CUBES[dim].mesh(1 / 2), CUBES[dim].mesh(1 / 3)
    matrix = mixed_mass(a, Mesh(b.points + shift * np.eye(dim)[0], b.cells))
    assert (matrix.shape, matrix.nnz) == ((len(a.points), len(b.points)), 0)


def test_dimensions_must_agree():
    with pytest.raises(InputError, match="same dimension"):
        mixed_mass(CUBES[1].mesh(1), CUBES[2].mesh(1))


@pytest.mark.parametrize("count", [1, 2, 300, 512])
def test_the_search_finds_each_pair_of_boxes_once(count):
    rng = np.random.default_rng(4)
    first, second = (bounding_boxes(rng.integers(20, size=(n, 2, 2))) for n in (400, count))
    meet = (first[0][:, :, None] <= second[1][:, None]) & (
        second[0][:, None] <= first[1][:, :, None]
    )
    found = np.zeros((400, count))
    for pairs in meeting_pairs(first, second):
        np.add.at(found, pairs, 1)
    np.testing.assert_array_equal(found, meet.all(axis=0))
