"""The smooth part of a kernel, which would need a huge torus but has a low rank on the domain.

That part is a mixture of Gaussian kernels of long lengths. It is drawn at a few Chebyshev nodes,
and interpolated from there to the grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import lapack

from ..linalg.pivots import KernelValues
from .noise import Normals

#: The shortest length of those Gaussians over the domain's size, in 1D, 2D and 3D. They then take
#: at most 2,200 nodes.
SHORTEST = 0.1, 0.15, 0.4
_NODES_PER_LENGTH, _MORE_NODES = 2.65, 6  # these interpolate such a Gaussian to six digits
_LEFT_OUT, _TIE_BREAK = 1e-9, 0.01  # of the variance, by the pivoted Cholesky factorisation


def _on_product_grid(q: KernelValues, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The matrix of a stationary q on the product of some axes, from its values at the few lags."""
    lags, places = [], []
    for k, x in enumerate(axes):
        differences = np.subtract.outer(x, x).ravel()
        rounded = np.round(differences / np.ptp(x), 10)
        _, first, inverse = np.unique(rounded, return_index=True, return_inverse=True)
        shape = np.ones((2, len(axes)), int)
        shape[:, k] = len(x)
        lags.append(differences[first])
        places.append(inverse.reshape(shape.ravel()))
    points = np.zeros((3, *map(len, lags)))
    points[: len(axes)] = np.meshgrid(*lags, indexing="ij")
    values = q(np.zeros((3, 1)), points.reshape(3, -1)).reshape(points.shape[1:])
    return values[*places].reshape(math.prod(map(len, axes)), -1)


class LongWaves:
    """A field at Chebyshev nodes in the box of a grid, and its interpolant on that grid.

    Args:
        q: The field's kernel.
        shape, spacing: The grid.
        length: The shortest length scale in q.
    """

    def __init__(
        self, q: KernelValues, shape: Sequence[int], spacing: float, length: float
    ) -> None:
        axes, self._to_grid = [], []
        for n in shape:
            count = math.ceil(_NODES_PER_LENGTH * (n - 1) * spacing / length - 1e-6) + _MORE_NODES
            nodes, grid = np.cos(np.linspace(0, np.pi, count)), np.linspace(-1, 1, n)
            inverse = np.linalg.inv(chebvander(nodes, count - 1))
            self._to_grid.append(chebvander(grid, count - 1) @ inverse)
            axes.append(spacing * (n - 1) * (nodes + 1) / 2)
        # Later nodes are scaled down a little, so that no two tie for a pivot.
        ramp = 1 - _TIE_BREAK * np.linspace(0, 1, math.prod(map(len, axes)))
        covariance = _on_product_grid(q, axes) * ramp * ramp[:, None]
        triangle, order, rank, _ = lapack.dpstrf(covariance, _LEFT_OUT * covariance.max(), lower=1)
        self._factor = np.tril(triangle[:, :rank])[np.argsort(order)] / ramp[:, None]

    def draw(self, source: Normals) -> np.ndarray:
        """Two fields on the grid, as the real and imaginary parts of one."""
        nodes, rank = self._factor.shape  # rounding may change the rank, but not the numbers drawn
        field = self._factor @ source.standard_normal((nodes, 2))[:rank]
        field = field.reshape(*(matrix.shape[1] for matrix in self._to_grid), 2)
        for matrix in self._to_grid:
            field = np.tensordot(field, matrix, (0, 1))
        return field[0] + 1j * field[1]
