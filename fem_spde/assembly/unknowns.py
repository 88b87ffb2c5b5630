"""Periodic walls tie vertices together. Each then follows its ``leader``, which has the unknown."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.sparse import csc, csr


def folded(loads: Any, leaders: np.ndarray | None) -> Any:
    """An array or sparse matrix with a row for each vertex, with each row added to its leader's."""
    if leaders is None:
        return loads
    count = len(leaders)
    return csc((np.ones(count), leaders, np.arange(count + 1)), (count, count)) @ loads


def restricted(matrix: sp.csr_array, free: np.ndarray, leaders: np.ndarray | None) -> sp.csr_array:
    """A matrix on all vertices, as one on the unknowns. Its zero entries stay stored."""
    if leaders is not None:
        entries = matrix.tocoo()
        places = leaders[entries.row], leaders[entries.col]
        matrix = csr((entries.data, places), matrix.shape)
    return matrix[free][:, free]
