"""Halving every edge of a mesh, which keeps its domain, its groups and its grading."""

from dataclasses import replace

import numpy as np

from .groups import Group
from .mesh import Mesh
from .simplices import positions_among

# A simplex's nodes are its corners and then its edges' midpoints, in the order of np.triu_indices.
_CHILDREN: dict[int, list[tuple[int, ...]]] = {
    0: [(0,)],
    1: [(0, 2), (2, 1)],
    2: [(0, 3, 4), (1, 3, 5), (2, 4, 5), (3, 4, 5)],
    3: [(0, 4, 5, 6), (1, 4, 7, 8), (2, 5, 7, 9), (3, 6, 8, 9)],
}
# What is left of a tetrahedron is an octahedron, which is cut around one of its three diagonals.
# Each diagonal has a ring of four nodes around it, and so four tetrahedra.
_RINGS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
_AROUND = np.array([[(*d, ring[k - 1], ring[k]) for k in range(4)] for d, ring in _RINGS.items()])
_SAME_LENGTH = 1e-6  # relative: rounding must not choose among diagonals of equal length


class _Midpoints:
    """A new vertex on each edge of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._count = len(mesh.points)
        self._edges = np.unique(self._keys(np.sort(mesh.cells, axis=1)))
        ends = mesh.points[np.array(np.divmod(self._edges, self._count))]
        self.points = np.vstack([mesh.points, ends.mean(axis=0)])

    def _keys(self, simplices: np.ndarray) -> np.ndarray:
        """An integer for each edge of simplices with sorted vertices: (simplices, edges)."""
        i, k = np.triu_indices(simplices.shape[1], 1)
        return simplices[:, i] * self._count + simplices[:, k]

    def children(self, simplices: np.ndarray) -> np.ndarray:
        """The vertices of the 2^d parts of each simplex in turn, of shape (2^d n, d + 1)."""
        simplices, dim = np.sort(simplices, axis=1), simplices.shape[1] - 1
        middles = self._count + np.searchsorted(self._edges, self._keys(simplices))
        nodes = np.hstack([simplices, middles])
        parts = nodes[:, _CHILDREN[dim]]
        if dim == 3:  # with any other diagonal than the shortest, the cells get ever flatter
            lengths = np.linalg.norm(np.diff(self.points[nodes[:, list(_RINGS)]], axis=2), axis=3)
            is_shortest = lengths <= (1 + _SAME_LENGTH) * lengths.min(axis=1, keepdims=True)
            shortest = is_shortest.argmax(axis=1)
            inner = nodes[np.arange(len(nodes))[:, None, None], _AROUND[shortest[:, 0]]]
            parts = np.hstack([parts, inner])
        return parts.reshape(-1, dim + 1)

    def group(self, group: Group) -> Group:
        """A group on the finer mesh, without those simplices whose edges are not the mesh's."""
        follows = np.isin(self._keys(np.sort(group.simplices, axis=1)), self._edges).all(axis=1)
        is_whole = group._is_whole and bool(follows.all())
        return replace(group, simplices=self.children(group.simplices[follows]), _is_whole=is_whole)


def subdivided(mesh: Mesh) -> Mesh:
    """The mesh with every cell split into 2^d. The old vertices keep their numbers."""
    midpoints = _Midpoints(mesh)
    cells = midpoints.children(mesh.cells)
    fine = Mesh._unchecked(midpoints.points, cells, groups=map(midpoints.group, mesh.groups))

    walls = midpoints.children(mesh.boundary_facets)
    parents = positions_among(fine.boundary_facets, walls) // 2 ** (mesh.dim - 1)
    return fine._with(mesh._frame, mesh._origin.after_cutting(mesh, parents))
