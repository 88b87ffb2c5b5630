"""The squared L² norm."""

from dataclasses import dataclass

import numpy as np

from ..assembly.space import space_of
from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch
from ..linalg.products import product
from ..linalg.row_file import row_blocks
from .base import BaseFunctional, Evaluator, summed


@dataclass(frozen=True)
class SquaredNorm(BaseFunctional):
    """‖X‖² = ∫ X² dx."""

    _grows_under_white_noise = True

    def _on(self, mesh: Mesh) -> Evaluator:
        M = space_of(mesh).mass
        return lambda values: np.einsum("in,in->n", product(M, values.T), values.T)

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        mesh, rows = patch.own_mesh
        return summed(self._on(mesh), rows, patch.comm)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        M, total = space_of(mesh).mass, self(mean[None], mesh)[0]
        for rows in row_blocks(factor.shape):
            near = np.unique((part := M[rows]).indices)
            total += np.vdot(factor[rows], part[:, near] @ factor[near])
        return float(total)
