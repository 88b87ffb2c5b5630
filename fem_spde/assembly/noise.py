"""The noise matrices Q[i, k] = ∬ q(x, y) Φ_i(x) Φ'_k(y), within a level and between two.

Each level always integrates with its own rule. Its loads are then fixed linear functionals of
one Gaussian field, so the joint matrix of any levels is positive semidefinite, and a level has
the same law in every pair.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..geometry.search.supermesh import mixed_mass
from ..linalg.products import product
from ..model.covariances import Covariance, CovarianceFunction, Modes, WhiteNoise
from ..parallel.communicator import Communicator
from .system import System

# A block of kernel values of this shape stays in the processor's cache.
_BLOCK_POINTS, _BLOCK_WIDTH = 512, 96
_MEMORY_BLOCK = 2**21


@dataclass(frozen=True, eq=False)
class PointSums:
    """The linear functionals f ↦ weights @ f(x) of a field f."""

    x: np.ndarray
    weights: sp.csc_matrix

    @classmethod
    def loads(cls, system: System) -> "PointSums":
        """f ↦ ∫ f Φ_i for the free vertices."""
        rule = system.noise_quadrature
        return cls(rule.x, rule.loads).take(system.free)

    @classmethod
    def values(cls, x: np.ndarray) -> "PointSums":
        """f ↦ f(x_i)."""
        return cls(x, sp.identity(x.shape[1], format="csc"))

    def __len__(self) -> int:
        return self.weights.shape[0]

    def take(self, which: slice | np.ndarray) -> "PointSums":
        """Some of the functionals, with only the points that they use."""
        weights = self.weights[which]
        used = np.flatnonzero(np.diff(weights.indptr))
        return PointSums(self.x[:, used], weights[:, used])

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray, sp.csr_matrix]]:
        """Runs of neighbouring points, each with the few functionals it touches and its weights."""
        starts, blocks = self.weights.indptr, []
        for first in range(0, self.x.shape[1], _BLOCK_POINTS):
            pointers = starts[first : first + _BLOCK_POINTS + 1]
            entries = slice(pointers[0], pointers[-1])
            rows, local = np.unique(self.weights.indices[entries], return_inverse=True)
            weights = sp.csc_matrix((self.weights.data[entries], local, pointers - pointers[0]))
            blocks.append((self.x[:, first : first + _BLOCK_POINTS], rows, weights.tocsr()))
        return blocks

    def of_kernel(self, kernel: CovarianceFunction, y: np.ndarray) -> np.ndarray:
        """The functionals of q(·, y_k), of shape (functionals, points y)."""
        result = np.zeros((len(self), y.shape[1]))
        width = math.ceil(y.shape[1] / (y.shape[1] // _BLOCK_WIDTH + 1)) or 1
        for x, rows, weights in self._blocks:
            for k in range(0, y.shape[1], width):
                values = kernel._matrix(x, y[:, k : k + width])
                result[rows, k : k + width] += product(weights, values)
        return result

    def of_modes(self, modes: Modes) -> np.ndarray:
        """The functionals of each mode, of shape (functionals, modes)."""
        if not self.x.size:
            return np.zeros((len(self), len(modes.functions)))
        return np.column_stack([self.weights @ f(self.x) for f in modes._coefficients])


def kernel_matrix(kernel: CovarianceFunction, rows: PointSums, columns: PointSums) -> np.ndarray:
    """The covariance of two sets of functionals, in blocks so that memory stays bounded."""
    result = np.zeros((len(rows), len(columns)))
    width = max(128, _MEMORY_BLOCK // max(1, len(rows)))
    for first in range(0, columns.x.shape[1], width):
        block = slice(first, first + width)
        weights = columns.weights[:, block]
        touched = np.unique(weights.indices)
        result[:, touched] += rows.of_kernel(kernel, columns.x[:, block]) @ weights[touched].T
    return result


def noise_matrix(
    covariance: Covariance, left: System, right: System, columns: slice = slice(None)
) -> np.ndarray:
    """Some columns of Q, whose rows belong to the level ``left`` and columns to ``right``."""
    if isinstance(covariance, WhiteNoise):
        mass = left.space.mass if left.mesh is right.mesh else mixed_mass(left.mesh, right.mesh)
        return mass[left.free][:, right.free[columns]].toarray()
    rows, wanted = PointSums.loads(left), PointSums.loads(right).take(columns)
    if isinstance(covariance, Modes):
        return rows.of_modes(covariance) @ wanted.of_modes(covariance).T
    return kernel_matrix(covariance, rows, wanted)


@dataclass(frozen=True, eq=False)
class Forcing:
    """A Gaussian vector that is a linear image of W(1), or of X(0): ``weights.T @ seen``.

    For ``Modes``, what is seen is the coefficients of the modes. Otherwise it is the field's values
    at the points ``pivots``, or without those its loads on the free vertices of ``system``.
    """

    covariance: Covariance
    system: System
    weights: np.ndarray
    pivots: np.ndarray | None = None

    @classmethod
    def of_loads(cls, covariance: Covariance, system: System, basis: np.ndarray) -> "Forcing":
        """``basis.T`` times the loads."""
        if isinstance(covariance, Modes):
            return cls(covariance, system, PointSums.loads(system).of_modes(covariance).T @ basis)
        return cls(covariance, system, basis)

    def _seen(self) -> PointSums:
        return (
            PointSums.loads(self.system) if self.pivots is None else PointSums.values(self.pivots)
        )

    def covariance_with(self, other: "Forcing", comm: Communicator) -> np.ndarray:
        """The covariance of this vector with another image of the same field."""
        if isinstance(self.covariance, Modes):
            return self.weights.T @ other.weights
        mine = comm.share(len(other.weights))
        if isinstance(self.covariance, WhiteNoise):
            Q = noise_matrix(self.covariance, self.system, other.system, mine)
        else:
            Q = kernel_matrix(self.covariance, self._seen(), other._seen().take(mine))
        return comm.sum(np.linalg.multi_dot([self.weights.T, Q, other.weights[mine]]))
