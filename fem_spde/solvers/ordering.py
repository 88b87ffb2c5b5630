"""PETSc's nested dissection, for the factorisations that SuperLU makes."""

import zlib
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from .ksp import petsc_matrix, with_mirrored_entries

_orders: WeakValueDictionary[tuple[int, int], np.ndarray] = WeakValueDictionary()


def dissection(matrix: sp.csr_array) -> np.ndarray:
    """An order that keeps the factors sparse. While it lives, it serves its pattern again."""
    if not matrix.shape[0]:
        return np.empty(0, int)
    matrix = matrix.sorted_indices()
    key = zlib.crc32(matrix.indptr.data), zlib.crc32(matrix.indices.data)
    if (order := _orders.get(key)) is None or len(order) != matrix.shape[0]:
        graph = petsc_matrix(with_mirrored_entries(matrix))
        found = graph.getOrdering(PETSc.Mat.OrderingType.ND)
        _orders[key] = order = np.array(found[0].getIndices())
        for each in (*found, graph):
            each.destroy()
    return order
