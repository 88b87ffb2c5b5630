"""The size of a parameter, which sets the step of its derivative and weighs it against others.

That is its value, unless it is zero. A heater that is switched off may be in watts or in W/m³, so
its size is then the value that would change the mean by as much as the mean varies.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import Error
from ...moments.methods import Options
from ...moments.solve import solve_law
from ...parallel.communicator import Communicator
from ...sampling.from_laws import times_on
from ...sampling.levels import Levels
from ...sampling.variants import Variant
from .model import Model, Values, working_at

#: No step of a derivative exceeds this share of its parameter's size.
STEP = 0.03
_LEAST_RANGE = 0.01  # of the largest value, for a mean that is about uniform
_TRIALS = 4  # the first one's change may be mostly rounding
_NONLINEAR = 0.05  # of a step's change: several times what a power or an exponential gives


def _size_by(change: Callable[[float], np.ndarray], extent: float) -> float | None:
    """The value whose ``change`` of the mean would be ``extent``, if that change is linear."""
    size = 1.0
    for _ in range(_TRIALS):
        if not (largest := np.abs(whole := change(STEP * size)).max()):
            return None
        if 1 / 2 < (ratio := largest / (STEP * extent)) < 2:
            is_linear = np.abs(whole - 2 * change(STEP * size / 2)).max() < _NONLINEAR * largest
            return float(size / ratio) if is_linear else None
        size /= ratio
    return None


def size_of(name: str, values: Values, model: Model, levels: Levels, comm: Communicator) -> float:
    """The size of the parameter ``name``, or 1 for a zero whose mean shows none."""
    if values[name]:
        return abs(values[name])

    def means_for(value: float) -> np.ndarray:
        """The means on the first level, at the times that are asked about."""
        with working_at(moved := {**values, name: value}):
            problem = model(moved)._without_noise()
            level = Variant(levels, problem, comm, is_related=False)[0]
            return solve_law(level, Options(), comm, times_on(level, levels.question)).means

    # The model need not take the values that are tried.
    with suppress(Error), comm.together(), np.errstate(all="ignore"):
        means = means_for(0.0)
        if extent := max(np.ptp(means), _LEAST_RANGE * np.abs(means).max()):
            return _size_by(lambda value: means_for(value) - means, extent) or 1.0
    return 1.0
