"""The largest values of piecewise quadratic functions, which mostly lie between the nodes.

On a simplex such a function is λᵀ B λ, so it stays below the largest entry of B. The diagonal of B
has the values at the corners, and an edge's entry is twice its middle value less the mean of its
ends. Only the few simplices with an edge's entry above the best value so far need a closer look.
There, the maximum is a stationary point of one of the faces, which ``peaks.c`` finds.
"""

from pathlib import Path

import numpy as np

from ..geometry.element import distinct_edges, edge_ends, shapes
from ..jit import Kernel, agrees
from ..linalg.products import product
from ..linalg.sparse import csr

_DIMS = {1: 0, 3: 1, 6: 2, 10: 3}  # of a quadratic simplex, by the number of its nodes
_DECLARATION = (
    "void highest(ptrdiff_t functions, int corners, const double *local, double *points);"
)


class Peaks:
    """Some quadratic simplices. Each row of ``nodes`` has one's rows in arrays of ``size`` rows.

    Such an array has a column for each function.
    """

    def __init__(self, nodes: np.ndarray, size: int) -> None:
        self.nodes, self._dim = nodes, _DIMS[nodes.shape[1]]
        triples, edges = distinct_edges(nodes, corners := self._dim + 1)
        count = triples.shape[1]
        places = np.tile(np.arange(count), 3), triples.ravel()
        self._bounds = csr((np.repeat([2.0, -0.5, -0.5], count), places), (count, size))
        owners = np.arange(len(nodes)).repeat(nodes.shape[1] - corners)
        self._around = csr((np.ones(len(edges)), (edges, owners)), (count, len(nodes)))

    def candidates(
        self, values: np.ndarray, floor: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a simplex and a column in which an edge's entry is above the ``floor``."""
        edge, column = np.divmod(
            np.flatnonzero(product(self._bounds, values) > floor), values.shape[1]
        )
        simplex, counts = self._around[edge].indices, np.diff(self._around.indptr)[edge]
        pairs = np.unique(column.repeat(counts) * len(self.nodes) + simplex)
        return pairs % len(self.nodes), pairs // len(self.nodes)

    def highest(self, local: np.ndarray) -> np.ndarray:
        """The shape functions at the highest point of each of some functions on one simplex.

        ``local`` has a row for each function, with its values at the nodes. So has the result.
        """
        return shapes(_highest_points(local), degree=2)

    def raise_to_maxima(self, best: np.ndarray, values: np.ndarray) -> None:
        """Raise each column's ``best`` value, which no corner exceeds, to the column's maximum."""
        simplex, column = self.candidates(values, best)
        local = values[self.nodes[simplex], column[:, None]]
        np.maximum.at(best, column, np.einsum("nk,nk->n", self.highest(local), local))


def _highest_points(local: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each function's highest point: (functions, corners)."""
    points = np.empty((len(local), _DIMS[local.shape[1]] + 1))
    values = _KERNEL.pointer(np.ascontiguousarray(local, float))
    _KERNEL.lib.highest(*points.shape, values, _KERNEL.pointer(points))
    return points


def _kernel_is_right() -> bool:
    """Whether the peak of −|λ − p|² is found at p, in a cell, on a face and on an edge."""
    corners, peaks = np.eye(4), np.array([[1, 2, 3, 4], [5, 0, 3, 2], [0, 7, 0, 3]]) / 10
    nodes = np.vstack([corners, corners[np.array(edge_ends(4))].mean(axis=0)])
    return agrees(_highest_points(-((nodes - peaks[:, None]) ** 2).sum(axis=2)), peaks)


_KERNEL = Kernel(Path(__file__).with_suffix(".c"), _DECLARATION, _kernel_is_right)
