"""The largest and the least value of the solution."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.space import Space
from ..linalg.products import product
from ..model.places import Where
from .base import Evaluator, Level
from .located import Located


class _Extreme(Located):
    """The largest value of ``_extreme`` × X, with that sign again."""

    _grows_under_white_noise = True

    def _candidates(self, space: Space) -> sp.csr_array | None:
        return None if self.where is None else self._region(space).at_extremes

    def _on(self, level: Level) -> Evaluator:
        space, sign = level.space, self._extreme
        matrix = None if (every := self._candidates(space)) is None else space.own_rows(every)[1]
        pick = np.max if sign > 0 else np.min

        def evaluate(values: np.ndarray) -> np.ndarray:
            values = values if matrix is None else product(matrix, values.T).T
            return sign * space.comm.max(sign * pick(values, axis=1, initial=-sign * np.inf))

        return evaluate


@dataclass(frozen=True)
class Maximum(_Extreme):
    """The largest value of X.

    Args:
        where: A group of cells or of facets, a list of groups, or a function of x that returns
            booleans. By default it is the whole domain.
    """

    where: Where = None
    _extreme = 1


@dataclass(frozen=True)
class Minimum(_Extreme):
    """The least value of X.

    Args:
        where: As for ``Maximum``.
    """

    where: Where = None
    _extreme = -1
