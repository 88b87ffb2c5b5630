"""The squared L² norm."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.space import Space
from ..linalg.products import product
from ..linalg.row_file import row_blocks
from ..linalg.sparse import csr, diagonal
from ..model.places import Where
from .base import Evaluator, Level
from .located import Located, summed_over_ranks


@dataclass(frozen=True)
class SquaredNorm(Located):
    """The squared L² norm ‖X‖² = ∫ X² dx.

    Args:
        where: A group of cells or of facets, a list of groups, or a function of x that returns
            booleans. By default it is the whole domain.
    """

    where: Where = None
    _grows_under_white_noise = True

    def _mass(self, space: Space) -> sp.csr_array:
        """The mass matrix of this rank's share of the region, on the held nodes."""
        rule = self._region(space).rule
        is_mine, basis = space.own_rows(rule.basis)
        return csr(basis.T @ diagonal(rule.weights[is_mine]) @ basis)

    def _on(self, level: Level) -> Evaluator:
        space = level.space
        M = space.own_part[0].forms.mass if self.where is None else self._mass(space)

        def evaluate(X: np.ndarray) -> np.ndarray:
            return np.einsum("in,in->n", product(M, X.T), X.T)

        return space.summed(evaluate) if self.where is None else summed_over_ranks(space, evaluate)

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        """meanᵀ M mean + trace(factorᵀ M factor). The factor is read in blocks of rows."""
        M = space.forms.mass if self.where is None else self._mass(space)
        total = mean @ (M @ mean)
        for rows in row_blocks(factor.shape):
            near = np.unique((part := M[rows]).indices)
            total += np.vdot(factor[rows], part[:, near] @ factor[near])
        return float(total)
