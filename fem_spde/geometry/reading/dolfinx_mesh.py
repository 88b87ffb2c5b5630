"""Reading a dolfinx mesh, serial or distributed."""

import numpy as np

from ... import compat
from ...errors import InputError
from ..simplices import row_keys
from .elements import Block, Elements

# dolfinx numbers a quadrilateral's corners row by row, where gmsh and VTK go round it.
_CORNERS = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# The places of the middle nodes in VTK's order, by the shape and the number of all nodes.
_MIDDLES = {
    ("triangle", 6): [5, 3, 4],
    ("quadrilateral", 9): [4, 6, 7, 5],
    ("tetrahedron", 10): [9, 6, 8, 7, 5, 4],
}


def gather(mesh: "compat.dolfinx.mesh.Mesh") -> Elements:
    """The whole mesh on every rank of its communicator.

    dolfinx's numbering depends on the number of ranks, so the vertices are sorted by their
    coordinates, and the cells by their vertices.
    """
    if not isinstance(mesh, compat.dolfinx.mesh.Mesh):
        raise InputError(f"expected a dolfinx.mesh.Mesh, not {mesh!r}")
    dim, order = mesh.topology.dim, _CORNERS[mesh.topology.cell_type.name]
    owned = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local]
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    width = max(mesh.comm.allgather(owned.shape[1]))
    parts = mesh.comm.allgather((numbers, mesh.geometry.x, numbers[owned].reshape(-1, width)))
    numbers, points, nodes = map(np.concatenate, zip(*parts, strict=True))

    numbers, first = np.unique(numbers, return_index=True)
    points = points[first].astype(float)
    by_position = np.lexsort(points.T[::-1])
    nodes = np.argsort(by_position)[np.searchsorted(numbers, nodes)]
    corners = np.sort(nodes[:, order], axis=1) if len(order) == dim + 1 else nodes[:, order]
    block = Block(dim, corners[np.argsort(row_keys(np.sort(corners, axis=1)))])
    elements = Elements(points[by_position], [block])
    if width > len(order):
        others = _MIDDLES.get((mesh.topology.cell_type.name, width))
        elements.add_middles(
            Block(dim, nodes[:, order]), None if others is None else nodes[:, others]
        )
    return elements
