"""Seeded random problems with independent answers, in families, for ``calibration.py``.

To add a family, write a function under ``@family`` in the module of its kind. It states its
problem in numbers of order one through ``u``, which rescales it. Its docstring names the source of
its answer, which must be good to a tenth of the rmse.
"""

from . import (  # noqa: F401  (importing a module registers its families)
    low_rank,
    outputs,
    questions,
    random_inputs,
    real_models,
    rough_noise,
    shared_errors,
    smooth,
    stopping,
    truncation,
    unrefined,
    unresolved_in_space,
    unresolved_in_time,
    zero_errors,
)
from .cases import FAMILIES, KINDS, SMOOTH, Outcome, judge

__all__ = ["FAMILIES", "KINDS", "SMOOTH", "Outcome", "judge"]
