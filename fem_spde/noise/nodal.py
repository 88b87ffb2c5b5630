"""Modes that are given at the vertices of some mesh, as the factor of an earlier law is."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.pieces import Pieces
from ..assembly.space import Space
from ..geometry.mesh import Mesh
from ..model.coefficients import Coefficient
from ..model.covariance import Covariance
from ..model.mesh_data import MeshData
from .loads import ALL
from .modes import ModalNoise, Seen
from .noise import Noise

_BLOCK_POINTS = 2**14  # whose values in all modes are held at once


@dataclass(frozen=True, eq=False, repr=False)
class NodalModes(Covariance):
    """The covariance Z Zᵀ of a ``factor`` Z that has a row for each vertex of a ``mesh``."""

    mesh: Mesh
    factor: np.ndarray

    def _on(self, mesh: Mesh) -> Noise:
        return _NodalNoise(self, mesh)


class _NodalNoise(ModalNoise):
    """``NodalModes`` on a level. One search of the points serves all modes."""

    def __init__(self, given: NodalModes, mesh: Mesh) -> None:
        self._space, self._factor = Space(given.mesh), given.factor
        # The deviation has the modes' kinks and their size, so it stands for them in the scans.
        deviation = MeshData(given.mesh, np.linalg.norm(given.factor, axis=1), at="vertices")
        super().__init__([Coefficient("the deviation of initial", deviation).on(mesh)])
        self.typical_rank = len(self)

    def __len__(self) -> int:
        return self._factor.shape[1]

    def _evaluation(self, x: np.ndarray) -> sp.csr_array:
        return self._space.evaluation(x[: self._space.mesh.dim].T, "a point of the level")

    def _of_each(self, seen: Seen, which: slice = ALL) -> np.ndarray:
        if seen is None:
            return np.eye(len(self))[which]
        if not (sums := seen.take(which)).x.size:
            return np.zeros((len(sums), len(self)))
        return (sums.weights @ self._evaluation(sums.x)) @ self._factor

    def variance(self, x: np.ndarray) -> np.ndarray:
        return self._functions[0](x) ** 2

    def detail(self, cells: Pieces) -> np.ndarray:
        """The deviation of each cell's centre value less the mean near its corners."""
        corners = cells.dim + 1
        x = cells.at(
            np.vstack([0.9 * np.eye(corners), np.full(corners, 0.9 / corners)]) + 0.1 / corners
        )
        stencil, sizes = np.append(np.full(corners, -1 / corners), 1.0), []
        for first in range(0, x.shape[1], size := _BLOCK_POINTS * len(stencil)):
            values = self._evaluation(x[:, first : first + size]) @ self._factor
            sizes.append(
                np.linalg.norm(stencil @ values.reshape(-1, len(stencil), len(self)), axis=1)
            )
        return np.tile(np.concatenate(sizes), (2, 1))
