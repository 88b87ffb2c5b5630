"""The coordinate u in which a fit moves each parameter, so that it never leaves its bounds.

With one bound, u is the logarithm of the distance from it, and with two, it is the logit. A
parameter without bounds is a unit times sinh u. A step of 1 in u is always a large one.
"""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

from scipy import special

from ...errors import InputError, unwrapped
from .model import NOISE_STD, Values


class Scale(NamedTuple):
    """The map from u to a parameter between ``low`` and ``high``. A free one has a ``unit``."""

    low: float
    high: float
    unit: float = 1.0

    @property
    def is_free(self) -> bool:
        """Whether the parameter has no bound."""
        return self.low == -math.inf and self.high == math.inf

    def value(self, u: float) -> float:
        """The parameter at a coordinate."""
        if self.is_free:
            return self.unit * math.sinh(u)
        if self.high - self.low < math.inf:
            return self.low + (self.high - self.low) * float(special.expit(u))
        return self.low + math.exp(u) if self.high == math.inf else self.high - math.exp(-u)

    def coordinate(self, x: float) -> float:
        """The inverse of ``value``."""
        if self.is_free:
            return math.asinh(x / self.unit)
        above, below = (math.log(d) if d < math.inf else 0.0 for d in (x - self.low, self.high - x))
        return above - below

    def slope(self, u: float) -> float:
        """The derivative of ``value``."""
        if self.is_free:
            return self.unit * math.cosh(u)
        if self.high - self.low < math.inf:
            return (self.high - self.low) * float(special.expit(u) * special.expit(-u))
        return math.exp(u if self.high == math.inf else -u)


def _ends(name: str, given: object) -> tuple[float, float]:
    """A user's pair of bounds, of which either may be None."""
    ends = [*map(unwrapped, given)] if hasattr(given, "__iter__") else []
    if len(ends) != 2 or not all(x is None or (isinstance(x, Real) and x == x) for x in ends):
        raise InputError(
            f"bounds[{name!r}] must be (low, high), with None for no bound, not {given!r:.200}"
        )
    low, high = ends
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def scales_of(guess: Values, bounds: object) -> dict[str, Scale]:
    """The scale of each parameter. One with a positive guess and no bounds stays positive."""
    if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
        raise InputError(f"bounds must be a dict such as {{'film': (2, 50)}}, not {bounds!r:.200}")
    if unknown := [name for name in bounds if name not in guess]:
        raise InputError(f"bounds has {unknown[0]!r}, which guess lacks. That has {list(guess)}.")
    scales = {}
    for name, x in guess.items():
        low, high = _ends(name, bounds.get(name, (0.0 if x > 0 else None, None)))
        low = max(low, 0.0) if name == NOISE_STD else low
        if not low < x < high:
            raise InputError(
                f"guess[{name!r}] must lie strictly between its bounds {low:g} and {high:g}, but "
                f"it is {x:g}. To hold a parameter fixed, leave it out of guess and set it in the "
                "model."
            )
        scales[name] = Scale(low, high, abs(x) or 1.0)
    return scales
