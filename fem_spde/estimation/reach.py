"""Whether any level that fits in memory could bring the bias down to the goal.

The bias is taken to fall as fast as it possibly can, so a run is given up only if it is hopeless.
"""

import math

import numpy as np

from ..resources import fits_in_memory
from .estimator import Estimator

# The order in h of the theory, and at best that after Richardson's step on levels without steps.
_ORDER, _ORDER_WITHOUT_STEPS = 2.0, 4.0


def _levels_needed(estimator: Estimator, seen: np.ndarray, rmse: np.ndarray, share: float) -> float:
    """The fewest further levels, if they refine as the last one did."""
    coarse, fine = (term.sampler for term in estimator.terms[-2:])
    space, time = coarse.refinement_to(fine)
    excess = np.max(seen / (share * rmse), where=np.isfinite(seen), initial=1.0)
    order = _ORDER if fine.steps else _ORDER_WITHOUT_STEPS
    count = math.log(excess) / order / math.log(max(space, time, 1.01))
    for bias in estimator.hidden_biases(rmse) if fine.steps and time > 1.01 else ():
        # Implicit steps lose the share s / (1 + s) of a variance, where s is in proportion to Δt.
        excess = np.max(bias.sizes / (share * rmse), where=np.isfinite(bias.sizes), initial=1.0)
        shortening = (1 + bias.stiffness) * excess - bias.stiffness
        if bias.stiffness:
            count = max(count, math.log(shortening) / math.log(time**2))
    return count


def out_of_reach(
    estimator: Estimator, seen: np.ndarray, rmse: np.ndarray, share: float
) -> str | None:
    """Why the bias cannot be brought down to a ``share`` of the rmse, if it cannot.

    ``seen`` is the bias that the corrections show, which is infinite while they show no rate.
    """
    coarse, fine = (term.sampler for term in estimator.terms[-2:])
    count = math.ceil(_levels_needed(estimator, seen, rmse, share) - 1e-9)
    growth = min(coarse.refinement_to(fine)[0] ** fine.dim, 1e3) ** min(count, 50)
    size = growth * fine.least_bytes(estimator.comm.size)
    if count < 2 or all(estimator.comm.gather(fits_in_memory(size))):
        return None
    gigabytes = float(f"{size / 1e9:.1g}")
    remedy = ", use levels without steps" if fine.steps else ""
    return (
        f"this rmse is out of reach. It would take at least {count} more levels, and the last "
        f"one's {growth * fine.unknowns:.1g} unknowns need {gigabytes:g} GB or more "
        f"on each rank. Ask for a larger rmse{remedy}, or give max_levels or time_budget to refine "
        "all the same"
    )
