"""The value of the solution at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..assembly.space import Space
from ..errors import finite_number
from ..geometry.mesh import Mesh
from .base import Weighted

# A user's functional may ask for the same point in each batch, and a search reads the whole mesh.
_rows: WeakKeyDictionary[Mesh, dict["PointValue", sp.csr_array]] = WeakKeyDictionary()


@dataclass(frozen=True)
class PointValue(Weighted):
    """The value of X at a point, interpolated in the cell that holds it.

    Args:
        point: The coordinates of a point in the domain. In 1D a number will do.
    """

    point: Sequence[float] | float

    def __post_init__(self) -> None:
        point = np.ma.ravel(self.point).tolist()
        coordinates = tuple(finite_number("each coordinate of point", x) for x in point)
        object.__setattr__(self, "point", coordinates)

    def _row(self, space: Space) -> sp.csr_array:
        known = _rows.setdefault(space.mesh, {})
        if self not in known:
            known[self] = space.evaluation(np.array([self.point]), "point")
        return known[self]
