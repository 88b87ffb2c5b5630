"""The smooth part of a kernel, which would need a huge torus but has a low rank on the domain.

That part is a mixture of Gaussian kernels of long lengths. It is drawn at a few Chebyshev nodes,
and interpolated from there to the grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..linalg.pivots import KernelValues
from .noise import Normals

#: The shortest length of those Gaussians over the domain's size, in 1D, 2D and 3D. They then take
#: at most 2,200 nodes.
SHORTEST = 0.1, 0.15, 0.4
_NODES_PER_LENGTH, _MORE_NODES = 2.65, 6  # these interpolate such a Gaussian to six digits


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
        x = np.zeros((3, math.prod(map(len, axes))))
        x[: len(axes)] = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        # The symmetric root does not turn with rounding, and this shift keeps it smooth at zero.
        values, U = np.linalg.eigh(q(x, x))
        values = values.clip(min=0)
        self._root = (U * values / np.sqrt(values + 1e-11 * values[-1])) @ U.T

    def draw(self, source: Normals) -> np.ndarray:
        """Two fields on the grid, as the real and imaginary parts of one."""
        field = self._root @ source.standard_normal((len(self._root), 2))
        field = field.reshape(*(matrix.shape[1] for matrix in self._to_grid), 2)
        for matrix in self._to_grid:
            field = np.tensordot(field, matrix, (0, 1))
        return field[0] + 1j * field[1]
