"""Exact integrals of products of functions on two unrelated meshes, with straight cells."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...linalg.sparse import csr
from ..element import node_places, shapes, unit_mass
from ..mesh import Mesh
from ..simplices import Simplices
from .boxes import bounding_boxes, meeting_pairs
from .clipping import intersect

_SLIVER = 1e-11  # of the smaller cell's volume: a smaller intersection comes from rounding


def mixed_mass(a: Mesh, b: Mesh, weights: Sequence[np.ndarray] = ()) -> sp.csr_array:
    """The matrix of ∫ Φ_i Φ'_k dx, for the shape functions Φ_i of ``a`` and Φ'_k of ``b``.

    The integral runs over the region that both meshes cover. It is summed over the supermesh, the
    simplices that tile the intersections of their cells, where both factors are polynomials.
    ``weights`` has a further factor for each cell of either mesh.
    """
    if a.dim != b.dim:
        raise InputError(f"the meshes must have the same dimension, not {a.dim} and {b.dim}")
    shape = a._element.size, b._element.size
    blocks, (nodes_a, nodes_b) = [sp.coo_array(shape)], (x._element.nodes(x.cells) for x in (a, b))
    for i, j, local in _local_matrices(a, b, is_mixed=True):
        if weights:
            local *= (weights[0][i] * weights[1][j])[:, None, None]
        rows, columns = np.broadcast_arrays(nodes_a[i, :, None], nodes_b[j, None, :])
        # Going through CSR adds up the repeated entries, far faster than a sort of them would.
        blocks.append(csr((local.ravel(), (rows.ravel(), columns.ravel())), shape).tocoo())
    entries = [(block.data, block.row, block.col) for block in blocks]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr((values, (rows, columns)), shape)


def overlaps(a: Mesh, b: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of cells that intersect, without slivers that only rounding makes.

    Returns the cell of ``a`` and the cell of ``b`` of each pair, sorted in that order, and the mass
    matrix of a's cell over the intersection, for the higher of the two meshes' degrees.
    """
    i, j, local = map(np.concatenate, zip(*_local_matrices(a, b, is_mixed=False), strict=True))
    volumes = local.sum(axis=(1, 2))
    kept = np.flatnonzero(volumes > _SLIVER * np.minimum(a.volumes[i], b.volumes[j]))
    kept = kept[np.lexsort((j[kept], i[kept]))]
    return i[kept], j[kept], local[kept]


def _local_matrices(
    a: Mesh, b: Mesh, is_mixed: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield, in blocks, the pairs of cells that intersect, and ∫ Φ_i Φ'_k dx over each overlap.

    If ``is_mixed``, Φ belongs to ``a`` and Φ' to ``b``. Else both are as in ``overlaps``.
    """
    degree = max(a._degree, b._degree)
    places, mass = node_places(a.dim, degree), unit_mass(a.dim, degree)
    if a is b:  # each cell meets only itself
        cells = np.arange(len(a.cells))
        yield cells, cells, a.volumes[:, None, None] * mass
        return
    cells_a, cells_b = Simplices(a.points[a.cells]), Simplices(b.points[b.cells])
    for i, j in meeting_pairs(bounding_boxes(cells_a.corners), bounding_boxes(cells_b.corners)):
        pieces = intersect(cells_a, i, cells_b, j)
        # Each corner of a piece has its barycentric coordinates in both cells, side by side.
        in_a, in_b = np.split(pieces.weights if degree == 1 else places @ pieces.weights, 2, axis=2)
        of_a = shapes(in_a, a._degree if is_mixed else degree)
        means = of_a.swapaxes(1, 2) @ (mass @ (shapes(in_b, b._degree) if is_mixed else of_a))
        count, *shape = means.shape
        pairs, owners = np.unique(pieces.pair, return_inverse=True)
        integrate = csr((pieces.volumes, (owners, np.arange(count))), (len(pairs), count))
        local = integrate @ means.reshape(count, math.prod(shape))
        yield i[pairs], j[pairs], local.reshape(-1, *shape)
