"""The linear functionals through which a level sees a random field.

Each level always integrates with its own rule. Its loads are then fixed linear functionals of
one Gaussian field, so the joint matrix of any levels is positive semidefinite, and a level has
the same law in every pair.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.quadrature import Quadrature
from ..assembly.rough import Function
from ..assembly.unknowns import folded
from ..geometry.mesh import Mesh
from ..geometry.patch import Patch
from ..linalg.pivots import KernelValues
from ..linalg.products import product
from ..linalg.sparse import Sparse, csc, diagonal

ALL = slice(None)
# A block of kernel values of this shape stays in the processor's cache.
_BLOCK_POINTS, _BLOCK_WIDTH = 512, 96


@dataclass(frozen=True, eq=False)
class PointSums:
    """The linear functionals f ↦ weights @ f(x) of a field f."""

    x: np.ndarray
    weights: sp.csc_array

    @classmethod
    def values(cls, x: np.ndarray) -> "PointSums":
        """f ↦ f(x_i)."""
        return cls(x, diagonal(np.ones(x.shape[1])).tocsc())

    def __len__(self) -> int:
        return self.weights.shape[0]

    def take(self, which: slice | np.ndarray) -> "PointSums":
        """Some of the functionals, with only the points that they use."""
        weights = self.weights[which]
        used = np.flatnonzero(np.diff(weights.indptr))
        return PointSums(self.x[:, used], weights[:, used])


class KernelSums:
    """Sums in runs of neighbouring points, each with the few functionals that it touches."""

    def __init__(self, sums: PointSums) -> None:
        starts, self._count = sums.weights.indptr, len(sums)
        self._blocks: list[tuple[np.ndarray, np.ndarray, sp.csr_array]] = []
        for first in range(0, sums.x.shape[1], _BLOCK_POINTS):
            pointers = starts[first : first + _BLOCK_POINTS + 1]
            entries = slice(pointers[0], pointers[-1])
            rows, local = np.unique(sums.weights.indices[entries], return_inverse=True)
            weights = csc((sums.weights.data[entries], local, pointers - pointers[0]))
            self._blocks.append((sums.x[:, first : first + _BLOCK_POINTS], rows, weights.tocsr()))

    def __call__(self, q: KernelValues, y: np.ndarray) -> np.ndarray:
        """The functionals of q(·, y_k), of shape (functionals, points y)."""
        result = np.zeros((self._count, y.shape[1]))
        width = math.ceil(y.shape[1] / (y.shape[1] // _BLOCK_WIDTH + 1)) or 1
        for x, rows, weights in self._blocks:
            for k in range(0, y.shape[1], width):
                result[rows, k : k + width] += product(weights, q(x, y[:, k : k + width]))
        return result


@dataclass(frozen=True, eq=False)
class Loads:
    """The functionals f ↦ ∫ density f Φ_i of some vertices of a mesh, by a ``rule``.

    A vertex also gets the loads of those whose leader it is. On a spread level, the rule and the
    ``cells`` are the patch's, and only the rank's own loads are right.

    Attributes:
        survey: A rule on the whole mesh, at whose points modes are chosen. It may be thinner.
        points: The number of the rule's points in the whole mesh.
    """

    patch: Patch
    vertices: np.ndarray
    cells: np.ndarray
    rule: Quadrature
    survey: Quadrature
    points: int
    leaders: np.ndarray | None = None
    density: Function | None = None

    @property
    def mesh(self) -> Mesh:
        """The whole of it."""
        return self.patch.mesh

    def __len__(self) -> int:
        return len(self.vertices)

    def take(self, which: slice | np.ndarray) -> PointSums:
        """Some of them, as sums."""
        weights = self.rule.loads
        if self.density is not None:
            weights = weights @ diagonal(self.density(self.rule.x))
        return self.sums(self.rule.x, weights, which)

    def of(self, functions: Sequence[Function], which: slice) -> np.ndarray:
        """Some of the loads of each of some functions, as columns."""
        x, columns = self.rule.x, np.empty((len(functions), len(self.mesh.points))).T
        density = None if self.density is None else self.density(x)
        for column, f in zip(columns.T, functions, strict=True):
            column[:] = self.rule.loads_of(f(x) if density is None else density * f(x))
        return folded(columns, self.leaders)[self.vertices[which]]

    def sums(self, x: np.ndarray, weights: Sparse, which: slice | np.ndarray) -> PointSums:
        """Some of them, by another rule's weights for all vertices."""
        return PointSums(x, folded(weights, self.leaders).tocsc()).take(self.vertices[which])

    def cells_of(self, which: slice) -> np.ndarray:
        """The cells that some of them take in."""
        is_taken = np.zeros(len(self.mesh.points), bool)
        is_taken[self.vertices[which]] = True
        if self.leaders is not None:
            is_taken = is_taken[self.leaders]
        return self.cells[is_taken[self.cells].any(axis=1)]

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """At the survey's points, the function with these values at the vertices, and 0 else."""
        full = np.bincount(self.vertices, values, len(self.mesh.points))
        return self.survey.basis @ (full if self.leaders is None else full[self.leaders])
