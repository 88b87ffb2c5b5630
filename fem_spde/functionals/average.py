"""The average of the solution over a part of the domain."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..assembly.space import Space
from ..errors import InputError
from ..linalg.sparse import csr
from ..model.places import Where
from .base import Weighted
from .located import Located


@dataclass(frozen=True)
class Average(Located, Weighted):
    """The integral of X over a part of the domain, divided by that part's size.

    Args:
        where: A group of cells or of facets, a list of groups, or a function of x that returns
            booleans. By default it is the whole domain.
    """

    where: Where = None
    _is_linear = True

    def _row(self, space: Space) -> sp.csr_array:
        rule = self._region(space).rule
        if not (size := rule.weights.sum()):
            raise InputError(f"{self!r} is on the axis, which has no area. Use PointValue there.")
        return csr(rule.loads_of(np.full(len(rule.weights), 1 / size))[None])

    def _survives_white_noise(self) -> bool:
        return True
