"""The largest values of piecewise quadratic functions, which mostly lie between the nodes.

On a simplex such a function is λᵀ B λ, so it stays below the largest entry of B. The diagonal of B
has the values at the corners, and an edge's entry is twice its middle value less the mean of its
ends. Only the few simplices with an edge's entry above the best value so far need a closer look.
There, the maximum is a stationary point of one of the faces.
"""

from itertools import combinations

import numpy as np

from ..geometry.element import bernstein_forms, edge_ends, shapes
from ..linalg.products import product
from ..linalg.sparse import csr
from ..model.diffusion import adjugate

_DIMS = {1: 0, 3: 1, 6: 2, 10: 3}  # of a quadratic simplex, by the number of its nodes


class Peaks:
    """Some quadratic simplices. Each row of ``nodes`` has one's rows in arrays of ``size`` rows.

    Such an array has a column for each function.
    """

    def __init__(self, nodes: np.ndarray, size: int) -> None:
        self.nodes, self._dim = nodes, _DIMS[nodes.shape[1]]
        middles = nodes[:, self._dim + 1 :]
        rows, first, edges = np.unique(middles.ravel(), return_index=True, return_inverse=True)
        ends = [nodes[:, end].ravel()[first] for end in edge_ends(self._dim + 1)]
        places = np.tile(np.arange(len(rows)), 3), np.concatenate([rows, *ends])
        self._bounds = csr((np.repeat([2.0, -0.5, -0.5], len(rows)), places), (len(rows), size))
        owners = np.arange(len(nodes)).repeat(middles.shape[1])
        self._around = csr((np.ones(len(edges)), (edges, owners)), (len(rows), len(nodes)))

    def candidates(
        self, values: np.ndarray, floor: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a simplex and a column in which an edge's entry is above the ``floor``."""
        edge, column = np.divmod(
            np.flatnonzero(product(self._bounds, values) > floor), values.shape[1]
        )
        above = csr((np.ones(len(edge)), (column, edge)), (values.shape[1], self._around.shape[0]))
        column, simplex = (above @ self._around).nonzero()
        return simplex, column

    def highest(self, local: np.ndarray) -> np.ndarray:
        """The shape functions at the highest point of each of some functions on one simplex.

        ``local`` has a row for each function, with its values at the nodes. So has the result.
        """
        rises = (local - local[:, :1]).T
        rises = rises / np.maximum(np.abs(rises).max(axis=0), np.finfo(float).tiny)
        B, size = np.tensordot(bernstein_forms(self._dim), rises, axes=(0, 0)), self._dim + 1
        best, point = rises[:size].max(axis=0), np.eye(size)[:, rises[:size].argmax(axis=0)]
        for count in range(2, size + 1):
            for face in map(list, combinations(range(size), count)):
                value, weights = _stationary(B[np.ix_(face, face)])
                better = np.flatnonzero((value > best) & (weights >= 0).all(axis=0))
                best[better], point[:, better] = value[better], 0.0
                point[np.ix_(face, better)] = weights[:, better]
        return shapes(point.T, degree=2)

    def raise_to_maxima(self, best: np.ndarray, values: np.ndarray) -> None:
        """Raise each column's ``best`` value, which no corner exceeds, to the column's maximum."""
        simplex, column = self.candidates(values, best)
        local = values[self.nodes[simplex], column[:, None]]
        np.maximum.at(best, column, np.einsum("nk,nk->n", self.highest(local), local))


def _stationary(B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value of λᵀ B λ and the λ at which it is stationary, for B of shape (k, k, functions).

    Both are NaN or infinite if there is no single such point.
    """
    slope = B[0, 1:] - B[0, 0]
    hessian = B[1:, 1:] - slope - slope[:, None] - B[0, 0]
    cofactors, determinant = (
        adjugate(hessian) if len(slope) > 1 else (np.ones((1, 1, 1)), hessian[0, 0])
    )
    with np.errstate(all="ignore"):
        x = -(cofactors * slope).sum(axis=1) / determinant
        value = B[0, 0] + (x * (2 * slope + (hessian * x).sum(axis=1))).sum(axis=0)
        return value, np.vstack([1 - x.sum(axis=0), x])
