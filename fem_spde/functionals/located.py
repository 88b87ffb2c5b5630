"""The base of the functionals that take a ``where``."""

from weakref import WeakKeyDictionary

import numpy as np

from ..assembly.regions import Region
from ..assembly.space import Space
from ..model.places import Selection, Where, frozen, selection_of
from .base import BaseFunctional, Evaluator

# A space lives as long as one call, so a predicate that the user changes later is asked again.
_regions: WeakKeyDictionary[Space, dict[Selection, Region]] = WeakKeyDictionary()


class Located(BaseFunctional):
    """A functional of the solution in one part of the domain."""

    where: Where
    _selection: Selection

    def __post_init__(self) -> None:
        vars(self).update(where=frozen(self.where), _selection=selection_of(self.where))

    def _region(self, space: Space) -> Region:
        """The functional's part of a space's mesh."""
        known = _regions.setdefault(space, {})
        if self._selection not in known:
            known[self._selection] = Region.of(self._selection, space.mesh)
        return known[self._selection]

    def _describe(self) -> str:
        keys = self._selection if isinstance(self._selection, tuple) else ()
        return super()._describe() + "".join(f"[{getattr(x, 'number', x)}]" for x in keys)


def summed_over_ranks(space: Space, evaluate: Evaluator) -> Evaluator:
    """The sum of a functional that each rank evaluates on its own rows of a region."""

    def total(values: np.ndarray) -> np.ndarray:
        with space.comm.together():
            mine = evaluate(values)
        return space.comm.sum(mine)

    return total
