"""A mesh that is cut open along some inner facets, so that a function on it can jump there.

A vertex on such a joint gets a copy for each group of its cells that the joints separate. The cells
keep their order, the old vertices their numbers, and the copies follow them.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..linalg.sparse import csr
from .groups import Group, among
from .mesh import Joints, Mesh
from .simplices import facets_of, matched, positions_among, row_keys


def inner_sides(mesh: Mesh) -> np.ndarray:
    """The two sides of each inner facet, as rows of ``facets_of``, of shape (2, facets)."""
    return matched(row_keys(np.sort(facets_of(mesh.cells), axis=1)))


def _on_copies(group: Group, cells: np.ndarray, originals: np.ndarray) -> Group:
    """A group on the cut mesh, with every copy of each of its simplices."""
    near = cells[np.isin(originals[cells], group.simplices).sum(axis=1) > group.dim]
    corners = np.array(list(combinations(range(cells.shape[1]), group.dim + 1)))
    faces = np.unique(np.sort(near[:, corners].reshape(-1, group.dim + 1), axis=1), axis=0)
    return replace(group, simplices=faces[among(originals[faces], group.simplices)])


def cut_open(mesh: Mesh, joints: Sequence[np.ndarray]) -> Mesh:
    """The mesh that is cut along some ``joints``, each a mask of its ``inner_sides``."""
    vertices, count = mesh.cells.ravel(), len(mesh.points)
    # The corners of each inner facet, as entries of ``vertices``, in the same order on both sides.
    corners = facets_of(np.arange(len(vertices)).reshape(mesh.cells.shape))[inner_sides(mesh)]
    corners = np.take_along_axis(corners, np.argsort(vertices[corners], axis=2), axis=2)
    is_cut = np.any(joints, axis=0)
    first, second = corners[:, ~is_cut].reshape(2, -1)
    links = csr((np.ones(len(first)), (first, second)), (len(vertices),) * 2)
    labels = connected_components(links, directed=False)[1]

    on_joint = np.flatnonzero(np.isin(vertices, vertices[corners[0, is_cut]]))
    keys = row_keys(np.column_stack([vertices[on_joint], labels[on_joint]]))
    _, places, which = np.unique(keys, return_index=True, return_inverse=True)
    old = vertices[on_joint[places]]
    is_copy = np.diff(old, prepend=-1) == 0
    numbers = vertices.copy()
    numbers[on_joint] = np.where(is_copy, count + np.cumsum(is_copy) - 1, old)[which]
    cells, originals = numbers.reshape(mesh.cells.shape), np.append(np.arange(count), old[is_copy])

    groups = [_on_copies(group, cells, originals) for group in mesh.groups]
    cut, origin = Mesh._unchecked(mesh.points[originals], cells, groups), mesh._origin
    if origin.base_facets is not None:  # a side of a joint gets any, since no other condition holds
        outer = positions_among(originals[cut.boundary_facets], mesh.boundary_facets)
        origin = replace(origin, base_facets=origin.base_facets[outer])
    vars(cut).update(_joints=Joints(originals, tuple(numbers[corners[:, x]] for x in joints)))
    return cut._with(mesh._frame, replace(origin, polytope=None))
