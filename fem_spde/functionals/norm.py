"""The squared L² norm."""

from dataclasses import dataclass

import numpy as np

from ..assembly.space import Space
from ..linalg.products import product
from ..linalg.row_file import row_blocks
from .base import BaseFunctional, Evaluator, Level


@dataclass(frozen=True)
class SquaredNorm(BaseFunctional):
    """The squared L² norm ‖X‖² = ∫ X² dx."""

    _grows_under_white_noise = True

    def _on(self, level: Level) -> Evaluator:
        M = level.space.own_part[0].forms.mass
        return level.space.summed(lambda X: np.einsum("in,in->n", product(M, X.T), X.T))

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        """meanᵀ M mean + trace(factorᵀ M factor). The factor is read in blocks of rows."""
        M = space.forms.mass
        total = mean @ (M @ mean)
        for rows in row_blocks(factor.shape):
            near = np.unique((part := M[rows]).indices)
            total += np.vdot(factor[rows], part[:, near] @ factor[near])
        return float(total)
