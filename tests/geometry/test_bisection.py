"""Local refinement keeps the domain, the groups, periodic walls and the shape of the cells."""

import numpy as np
import pytest

import fem_spde as fs
from fem_spde.assembly.quadrature import simplex_volumes
from fem_spde.geometry.bisection import refined
from fem_spde.geometry.groups import Group, among
from fem_spde.geometry.simplices import diameters, facets_of
from fem_spde.geometry.twins import Twins

DOMAINS = {1: fs.Interval(0, 1), 2: fs.Rectangle((0, 0), (1, 1)), 3: fs.Box((0, 0, 0), (1, 1, 1))}


def towards(point, mesh, rounds, shifts=()):
    """The mesh after halving the cells around a point some times."""
    for _ in range(rounds):
        corners = mesh.points[mesh.cells]
        distances = np.linalg.norm(corners.mean(axis=1) - point, axis=1)
        mesh = refined(mesh, distances < diameters(corners), shifts)
    return mesh


def quality(mesh):
    return (mesh.volumes / diameters(mesh.points[mesh.cells]) ** mesh.dim).min()


@pytest.mark.parametrize("dim", DOMAINS)
def test_marked_cells_are_halved_and_the_cells_still_tile(dim):
    mesh = DOMAINS[dim].mesh(1 / 4)
    fine = towards(np.full(dim, 0.3), mesh, rounds=5)
    fs.Mesh(fine.points, fine.cells)  # which refuses gaps, overlaps and hanging nodes
    assert np.array_equal(fine.points[: len(mesh.points)], mesh.points)
    assert fine.measure == pytest.approx(1, rel=1e-13)
    assert fine.volumes.min() == pytest.approx(mesh.volumes.min() / 2 ** (5 * dim))
    assert len(fine.cells) < 2 ** (5 * dim) * len(mesh.cells) / 5


@pytest.mark.parametrize(
    "domain",
    [fs.Polygon([(0, 0), (1, 0), (0.3, 0.8)]), fs.Polyhedron(np.vstack([np.zeros(3), np.eye(3)]))],
)
def test_cells_do_not_degenerate(domain):
    """In 2D, angles at worst halve, which divides area / diameter² by at most four."""
    mesh = domain.mesh(1 / 3)
    assert quality(towards(np.full(mesh.dim, 0.2), mesh, rounds=10)) > quality(mesh) / 4**mesh.dim
    if mesh.dim == 2:
        assert quality(towards(np.full(2, 0.2), mesh, rounds=10)) > quality(mesh) / 4


@pytest.mark.parametrize("dim", DOMAINS)
def test_groups_of_every_dimension_keep_their_place_and_measure(dim):
    """The group of dimension k is the part of x_0 ≤ ½ on which x_k, x_k+1, … are ½."""
    mesh = DOMAINS[dim].mesh(1 / 4)

    def selected(mesh, k):
        faces = mesh.cells
        while faces.shape[1] > k + 1:
            faces = np.unique(np.sort(facets_of(faces), axis=1), axis=0)
        x = mesh.points[faces]
        return faces[(x[:, :, 0] <= 0.5).all(axis=1) & (x[:, :, k:] == 0.5).all(axis=(1, 2))]

    groups = [Group(f"part {k}", k, k, selected(mesh, k)) for k in range(dim + 1)]
    fine = towards(np.full(dim, 0.5), fs.Mesh(mesh.points, mesh.cells, groups), rounds=3)
    for k, group in enumerate(fine.groups):
        assert (group.name, group.number, group._is_whole) == (f"part {k}", k, True)
        assert len(group.simplices) == len(selected(fine, k))
        assert among(group.simplices, selected(fine, k)).all()
        assert simplex_volumes(fine.points, group.simplices).sum() == pytest.approx(0.5 if k else 1)


@pytest.mark.parametrize("dim", DOMAINS)
def test_periodic_walls_stay_meshed_alike(dim):
    mesh, shifts = DOMAINS[dim].mesh(1 / 3), list(np.eye(dim)[:2])
    fine = towards(np.full(dim, 0.05), mesh, rounds=2, shifts=shifts)
    for shift in shifts:
        first, second = fine.points[Twins.of(fine, shift).vertices]
        assert np.allclose(second - first, shift, rtol=0, atol=1e-14)


def test_each_boundary_facet_knows_the_facet_of_the_first_mesh_that_holds_it():
    mesh = DOMAINS[2].mesh(1 / 4)
    fine = towards(np.array([0.3, 0.0]), mesh, rounds=4)
    first = mesh.points[mesh.boundary_facets[fine._origin.base_facets]]
    middles = fine.points[fine.boundary_facets].mean(axis=1)
    assert fine._origin.base is mesh
    assert ((first.min(axis=1) <= middles) & (middles <= first.max(axis=1))).all()
