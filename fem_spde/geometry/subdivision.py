"""Halving every edge of a mesh, which keeps its domain, its groups and its grading."""

from dataclasses import replace

import numpy as np

from .element import Quadratic
from .groups import Group
from .mesh import Joints, Mesh
from .origin import Origin
from .simplices import positions_among, row_keys

# The corners of a simplex's parts, among the nodes of its quadratic element.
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


def _children(element: Quadratic, simplices: np.ndarray) -> np.ndarray:
    """The nodes at the corners of the 2^d parts of each simplex in turn: (2^d n, d + 1)."""
    nodes, dim = element.nodes(np.sort(simplices, axis=1)), simplices.shape[1] - 1
    parts = nodes[:, _CHILDREN[dim]]
    if dim == 3:  # with any other diagonal than the shortest, the cells get ever flatter
        lengths = np.linalg.norm(np.diff(element.straight[nodes[:, list(_RINGS)]], axis=2), axis=3)
        is_shortest = lengths <= (1 + _SAME_LENGTH) * lengths.min(axis=1, keepdims=True)
        shortest = is_shortest.argmax(axis=1)
        inner = nodes[np.arange(len(nodes))[:, None, None], _AROUND[shortest[:, 0]]]
        parts = np.hstack([parts, inner])
    return parts.reshape(-1, dim + 1)


def _on_nodes(element: Quadratic, mesh: Mesh) -> Mesh:
    """The mesh whose vertices are an element's nodes. Groups lose what is not made of edges."""

    def finer(group: Group) -> Group:
        follows = element.has_edges_of(group.simplices)
        parts = _children(element, group.simplices[follows])
        return replace(group, simplices=parts, _is_whole=group._is_whole and bool(follows.all()))

    return Mesh._unchecked(element.points, _children(element, mesh.cells), map(finer, mesh.groups))


def subdivided(mesh: Mesh) -> Mesh:
    """The mesh with every cell split into 2^d. The old vertices keep their numbers."""
    element = Quadratic(mesh.points, mesh.cells)
    fine, walls = _on_nodes(element, mesh), _children(element, mesh.boundary_facets)
    parents = positions_among(fine.boundary_facets, walls) // 2 ** (mesh.dim - 1)
    return fine._with(mesh._frame, mesh._origin.after_cutting(mesh, parents))


def node_mesh(mesh: Mesh) -> Mesh:
    """The mesh whose vertices are the nodes of a level's mesh, and on which users get fields."""
    if not isinstance(element := mesh._element, Quadratic):
        return mesh
    if (known := vars(mesh).get("_node_mesh")) is not None:
        return known
    if element.is_curved:
        plain = _on_nodes(element, mesh)._with(
            mesh._frame, Origin(is_periodic=mesh._origin.is_periodic)
        )
    else:
        plain = subdivided(mesh)
    nodes = plain._copy(
        _nodes_of=mesh, _made_from=plain, _made_for=(), _is_revolved=mesh._is_revolved
    )
    if (joints := mesh._joints) is not None:
        keys = row_keys(np.sort(joints.originals[element.edges.T], axis=1))
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        originals = np.append(joints.originals, len(mesh.points) + first[same])
        uncut = node_mesh(mesh._plain._as_quadratic())._plain
        vars(nodes).update(_joints=Joints(originals, sides=()), _made_from=uncut)
    return vars(mesh).setdefault("_node_mesh", nodes)
