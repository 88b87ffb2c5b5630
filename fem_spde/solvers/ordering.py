"""PETSc's nested dissection, for the factorisations that SuperLU makes."""

import zlib
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from .ksp import destroy, petsc_matrix, with_mirrored_entries

# The orders that are in use, by the checksums of their matrices' patterns.
_orders: WeakValueDictionary[tuple[int, int], np.ndarray] = WeakValueDictionary()


def dissection(matrix: sp.csr_array) -> np.ndarray:
    """A permutation of the unknowns that keeps the factors sparse, by nested dissection.

    Matrices of the same pattern get the same array, for as long as someone keeps it.
    """
    if not matrix.shape[0]:
        return np.empty(0, int)
    matrix = matrix.sorted_indices()
    key = zlib.crc32(matrix.indptr.data), zlib.crc32(matrix.indices.data)
    if (order := _orders.get(key)) is None or len(order) != matrix.shape[0]:
        graph = petsc_matrix(with_mirrored_entries(matrix))
        rows, columns = graph.getOrdering(PETSc.Mat.OrderingType.ND)
        _orders[key] = order = np.array(rows.getIndices())
        destroy([graph, rows, columns])
    return order
