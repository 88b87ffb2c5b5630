import numpy as np
import pytest

from fem_spde.errors import InputError
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.reading.elements import Block, Elements

HEXAHEDRON = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)] * 2)
HEXAHEDRON[4:, 2] = 1
PARTS = {
    "hexahedra": [range(8)],
    "prisms": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    "pyramids": [(0, 1, 2, 3, 6), (0, 1, 5, 4, 6), (0, 3, 7, 4, 6)],
}


def lattice(n, rng, warp):
    """The points and hexahedra of a cube, randomly numbered, with its inner points displaced."""
    numbers = rng.permutation((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    points = np.empty((numbers.size, 3))
    points[numbers.ravel()] = np.argwhere(numbers >= 0) / n
    points += rng.uniform(-warp, warp, points.shape) / n * (points % 1 != 0)
    corners = np.argwhere(np.ones((n, n, n)))[:, None] + HEXAHEDRON
    return points, numbers[tuple(corners.T)].T


def as_sets(simplices):
    return {frozenset(row) for row in simplices.tolist()}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "warp"), [("hexahedra", 0), ("prisms", 0.1), ("hexahedra", 0.25)]
)
def test_solids_and_their_groups_are_split_alike(shape, warp, seed, assert_fills_unit_cube):
    points, cubes = lattice(5, np.random.default_rng(seed), warp)
    solids = np.vstack([cubes[:, part] for part in PARTS[shape]])
    groups = {
        (3, 1, "all"): [Block(3, solids[::-1])],
        (2, 1, "left"): [Block(2, cubes[:25, (3, 7, 4, 0)])],
    }
    mesh, warnings = Mesh._from_elements(Elements(points, [Block(3, solids)], groups))
    assert warnings == []
    assert_fills_unit_cube(mesh)
    assert len(mesh.points) == len(points)
    left, whole = mesh.groups
    on_left = (mesh.points[mesh.boundary_facets, 0] == 0).all(axis=1)
    assert as_sets(left.simplices) == as_sets(mesh.boundary_facets[on_left])
    assert as_sets(whole.simplices) == as_sets(mesh.cells)


def test_twisted_hexahedra_get_a_vertex_at_their_centre():
    corners = np.outer(np.exp(1j * np.radians([0, 50, 100, 150])), [1, 1j, -1, -1j]).ravel()
    points = np.column_stack([corners.real, corners.imag, np.arange(16) // 4 / 4])
    column = Block(3, np.arange(8) + 4 * np.arange(3)[:, None])
    mesh, _ = Mesh._from_elements(Elements(points, [column], {(3, 1, ""): [column]}))
    np.testing.assert_allclose(mesh.points[16:], [(0, 0, z / 8) for z in (1, 3, 5)], atol=1e-15)
    assert len(mesh.boundary_facets) == 2 * (2 + 3 * 4)
    assert as_sets(mesh.groups[0].simplices) == as_sets(mesh.cells)


@pytest.mark.parametrize("seed", range(5))
def test_pyramids(seed, assert_fills_unit_cube):
    points, cube = lattice(1, np.random.default_rng(seed), 0)
    mesh, warnings = Mesh._from_elements(Elements(points, [Block(3, cube[0, PARTS["pyramids"]])]))
    assert warnings == []
    assert_fills_unit_cube(mesh)


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.parametrize(("corner", "area"), [(0.25, 0.25), (0.5, 0.5)])
def test_a_quadrilateral_is_cut_through_its_reflex_or_straight_corner(corner, area, turn):
    points = np.roll([(0, 0), (1, 0), (corner, corner), (0, 1)], turn, axis=0)
    mesh, _ = Mesh._from_elements(Elements(points, [Block(2, np.array([(0, 1, 2, 3)]))]))
    assert mesh.measure == area


def test_a_twisted_quadrilateral_is_refused():
    with pytest.raises(InputError, match="overlap"):
        Mesh._from_elements(Elements(HEXAHEDRON, [Block(2, np.array([(0, 1, 3, 2)]))]))
