"""The largest and the least value of the solution."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.peaks import Peaks
from ..assembly.regions import Extremes
from ..assembly.space import Space
from ..linalg.products import product
from ..model.places import Where
from .base import Evaluator, Level
from .located import Located


class _Extreme(Located):
    """The largest value of ``_extreme`` × X, with that sign again."""

    _grows_under_white_noise = True

    def _candidates(self, space: Space) -> Extremes:
        if self.where is not None:
            return self._region(space).extremes
        return Extremes(None, [space.element.nodes(space.mesh.cells)] if space.degree > 1 else [])

    def _on(self, level: Level) -> Evaluator:
        space, sign = level.space, self._extreme
        matrix, peaks = _own_extremes(self._candidates(space), space)
        pick = np.max if sign > 0 else np.min

        def evaluate(values: np.ndarray) -> np.ndarray:
            values = values if matrix is None else product(matrix, values.T).T
            best = sign * pick(values, axis=1, initial=-sign * np.inf)
            for each in peaks:
                each.raise_to_maxima(best, values.T if sign > 0 else -values.T)
            return sign * space.comm.max(best)

        return evaluate


def _own_extremes(extremes: Extremes, space: Space) -> tuple[sp.csr_array | None, list[Peaks]]:
    """This rank's share of some extremes: any matrix on the held nodes, and the simplices."""
    if (matrix := extremes.matrix) is None:
        return None, [Peaks(space.own_simplices(x), space.held_size) for x in extremes.simplices]
    is_mine, own = space.own_rows(matrix)
    if not extremes.simplices:
        return own, []
    tables = [table[is_mine[table[:, 0]]] for table in extremes.simplices]
    rows = np.unique(np.concatenate([np.flatnonzero(is_mine), *map(np.ravel, tables)]))
    peaks = [Peaks(np.searchsorted(rows, table), len(rows)) for table in tables if len(table)]
    return matrix[rows][:, space.held], peaks


@dataclass(frozen=True)
class Maximum(_Extreme):
    """The largest value of X, which for degree 2 may lie between the nodes.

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
