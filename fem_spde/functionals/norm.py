"""The squared L² norm."""

from dataclasses import dataclass

import numpy as np

from ..assembly.space import space_of
from ..geometry.mesh import Mesh
from ..linalg.products import product
from ..linalg.row_file import row_blocks
from .base import Additive, Evaluator


@dataclass(frozen=True)
class SquaredNorm(Additive):
    """‖X‖² = ∫ X² dx."""

    _grows_under_white_noise = True

    def _on(self, mesh: Mesh) -> Evaluator:
        M = space_of(mesh).mass
        return lambda values: np.einsum("in,in->n", product(M, values.T), values.T)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        M, total = space_of(mesh).mass, self(mean[None], mesh)[0]
        for rows in row_blocks(factor.shape):
            near = np.unique((part := M[rows]).indices)
            total += np.vdot(factor[rows], part[:, near] @ factor[near])
        return float(total)
