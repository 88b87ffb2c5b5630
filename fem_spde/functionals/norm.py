"""The squared L² norm."""

from dataclasses import dataclass

import numpy as np

from ..assembly.space import space_of
from ..geometry.mesh import Mesh
from ..linalg.products import product
from .base import BaseFunctional, Evaluator


@dataclass(frozen=True)
class SquaredNorm(BaseFunctional):
    """‖X‖² = ∫ X² dx."""

    _grows_under_white_noise = True

    def _on(self, mesh: Mesh) -> Evaluator:
        M = space_of(mesh).mass
        return lambda values: np.einsum("in,in->n", product(M, values.T), values.T)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return float(self(mean[None], mesh)[0] + self(factor.T, mesh).sum())
