"""Local refinement of a mesh, which keeps its domain, its groups and the quality of its cells.

dolfinx does the cutting, by the algorithm of Plaza and Carey (2000). It halves some edges, and
also the longest edge of each face that has a halved one. So no node hangs, and in 2D no angle falls
below half of the first mesh's smallest.

Each vertex of the finer mesh lies midway between two old ones, its ends. The ends of an old vertex
are that vertex twice.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from .. import compat
from .groups import Group, among
from .mesh import Mesh
from .simplices import positions_among, row_keys
from .subdivision import subdivided
from .twins import Twins, Unmatched


def refined(mesh: Mesh, is_marked: np.ndarray, shifts: Sequence[np.ndarray] = ()) -> Mesh:
    """The mesh with all edges of the marked cells halved. The old vertices keep their numbers.

    Walls that one of the ``shifts`` maps onto each other stay meshed alike.
    """
    return _with_halved(mesh._plain, _faces(mesh._plain.cells[is_marked], dim=1), shifts)


def bisected(mesh: Mesh, shifts: Sequence[np.ndarray] = ()) -> Mesh:
    """The mesh with each cell's longest edge halved, which is about half a subdivision."""
    mesh = mesh._plain
    edges = _faces(np.sort(mesh.cells, axis=1), dim=1).reshape(len(mesh.cells), -1, 2)
    lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=2)[:, :, 0], axis=2)
    return _with_halved(mesh, edges[np.arange(len(edges)), lengths.argmax(axis=1)], shifts)


def _with_halved(mesh: Mesh, edges: np.ndarray, shifts: Sequence[np.ndarray]) -> Mesh:
    """The mesh in which some edges are halved, with their twins and as many others as need be."""
    edges, twins = _distinct(edges), _twin_edges(mesh, shifts)
    while True:
        ends, cells = _halved(mesh, edges)
        edges = ends[len(mesh.points) :]
        is_halved = np.array([among(side, edges) for side in twins])
        if not len(missing := twins[is_halved < is_halved[::-1]]):
            break
        edges = _distinct(np.vstack([edges, missing]))

    groups = [_on_finer(group, ends, cells) for group in mesh.groups]
    fine, origin = Mesh._unchecked(mesh.points[ends].mean(axis=1), cells, groups), mesh._origin
    parents = _parents(fine.boundary_facets, ends, mesh.boundary_facets)
    fine._with(mesh._frame, origin.after_cutting(mesh, parents))
    try:
        for shift in shifts:
            Twins.of(fine, shift)
    except Unmatched:  # in 3D, two halved edges can cut twin facets along different diagonals
        return subdivided(mesh)
    return fine


def _faces(simplices: np.ndarray, dim: int) -> np.ndarray:
    """The faces of a dimension, of each simplex in turn."""
    corners = np.array(list(combinations(range(simplices.shape[1]), dim + 1)), dtype=int)
    return simplices[:, corners].reshape(-1, dim + 1)


def _distinct(simplices: np.ndarray) -> np.ndarray:
    """Each of some simplices once, in an order that depends on their vertices alone."""
    simplices = np.sort(simplices, axis=1)
    return simplices[np.unique(row_keys(simplices), return_index=True)[1]]


def _twin_edges(mesh: Mesh, shifts: Sequence[np.ndarray]) -> np.ndarray:
    """The pairs of edges that a shift maps onto each other, of shape (2, pairs, 2)."""
    facets = [Twins.of(mesh, shift).vertices for shift in shifts if mesh.dim > 1]
    pairs = [[_faces(side, dim=1) for side in both] for both in facets]
    return np.concatenate([np.empty((2, 0, 2), int), *map(np.array, pairs)], axis=1)


def _halved(mesh: Mesh, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each vertex, and the cells, of a mesh in which at least some edges are halved."""
    count, points = len(mesh.points), mesh.points
    old = np.arange(count).repeat(2).reshape(count, 2)
    if mesh.dim == 1:  # the edges are cells, and dolfinx 0.5 does not refine intervals
        halves = np.column_stack([edges.ravel(), count + np.arange(len(edges)).repeat(2)])
        cells = np.vstack([mesh.cells[~among(mesh.cells, edges)], halves])
        return np.vstack([old, edges]), _distinct(cells)
    copy = compat.create_mesh(points, mesh.cells)
    every_edge = np.sort(compat.entity_vertices(copy, 1), axis=1)
    fine = compat.refine(copy, positions_among(edges, every_edge))
    # dolfinx numbers the vertices anew, so each is recognised by its place.
    candidates = np.vstack([old, _distinct(every_edge)])
    places = KDTree(points[candidates].mean(axis=1), balanced_tree=False)
    used, numbers = np.unique(places.query(fine.geometry.x[:, : mesh.dim])[1], return_inverse=True)
    return candidates[used], _distinct(numbers[compat.geometry_dofmap(fine)])


def _parents(simplices: np.ndarray, ends: np.ndarray, old: np.ndarray) -> np.ndarray:
    """For each new simplex, the row of the ``old`` one of its dimension that holds it, or −1.

    A simplex lies in the old one whose vertices are all of its ends.
    """
    size = simplices.shape[1]
    around = np.sort(ends[simplices].reshape(-1, 2 * size), axis=1)
    is_new = np.diff(around, axis=1, prepend=-1) != 0
    fits, parents = is_new.sum(axis=1) == size, np.full(len(simplices), -1)
    parents[fits] = positions_among(around[fits][is_new[fits]].reshape(-1, size), old)
    return parents


def _on_finer(group: Group, ends: np.ndarray, cells: np.ndarray) -> Group:
    """A group on the finer mesh, without those simplices that are no faces of the cells."""
    is_near = np.isin(ends, group.simplices).all(axis=1)
    faces = _faces(cells[is_near[cells].sum(axis=1) > group.dim], group.dim)
    faces, old = _distinct(faces[is_near[faces].all(axis=1)]), _distinct(group.simplices)
    parents = _parents(faces, ends, old)
    is_whole = group._is_whole and len(np.unique(parents[parents >= 0])) == len(old)
    return replace(group, simplices=faces[parents >= 0], _is_whole=is_whole)
