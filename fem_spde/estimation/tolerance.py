"""The choice of tol, the share of its variance that a law may lose, when the user has given none.

Losing a share tol of the variance moves E φ by about tol times the deviation of φ if φ is smooth,
and by up to √tol times if it is not. A pilot gives a first guess from that. The bias that the guess
causes is then measured (truncation.py), and tol is lowered if that bias is too large.
"""

import numpy as np

from . import accuracy, allocation
from .estimator import Estimator
from .goal import BIAS_SHARE, TRUNCATION_SHARE, Goal
from .statistics import FINE

_PILOT_TOL = 1e-2  # the pilot only needs the deviation of φ to a tenth
# tol goes as this power of the allowed bias: between 1 for a smooth φ and 2 for a rough one.
_POWER = 1.5
# The first guess is one of these factors times (rmse / deviation of φ) to that power. Without steps
# it is looser, since the finest law is then most of the cost, and the other bias is smaller.
_FACTOR_WITH_STEPS, _FACTOR_WITHOUT_STEPS = 0.4, 0.8
# A pilot is too rough to justify a guess outside this range.
_TIGHTEST_GUESS, _LOOSEST_GUESS = 1e-8, 1e-3
# Without a measurement, tol is about 1e-4. The ratio gives that for a φ that has not varied.
_USUAL_TOL, _USUAL_RATIO = 1e-4, 4e-3
# A tol that has failed is lowered this many times further than the power asks, since each attempt
# computes the laws again.
_SAFETY = 3


def choose_first_tol(estimator: Estimator, goal: Goal) -> None:
    """Set tol from a pilot on the first level, unless the user or a checkpoint has given one."""
    if estimator.levels.tol is not None or estimator.tol not in (None, _PILOT_TOL):
        return
    estimator.tol = _PILOT_TOL
    if not estimator.terms:
        allocation.add_level(estimator, goal.rmse([]))
    if not estimator.sample_to_targets():
        return
    pilot, rmse = estimator.terms[0], goal.rmse(estimator.terms)
    if estimator.levels.has_linear_error and pilot.truncation_bias.any():
        # The pilot's own bias can be scaled to the rmse. Such errors typically take half of tol.
        tol = min(pilot.sampler.error / (pilot.truncation_bias / rmse).max(), _PILOT_TOL / 2)
    else:
        deviation = np.sqrt(pilot.statistics.variance[FINE])
        for column, (anchor, *_) in pilot.anchors.items():
            deviation[column] = anchor.deviation
        ratio = np.divide(
            rmse, deviation, out=np.full(len(rmse), _USUAL_RATIO), where=deviation > 0
        )
        factor = _FACTOR_WITH_STEPS if pilot.sampler.steps else _FACTOR_WITHOUT_STEPS
        tol = np.minimum(factor * ratio.min() ** _POWER, _LOOSEST_GUESS)
    tol = float(f"{max(tol, _TIGHTEST_GUESS):.1e}")
    if estimator.levels.approximates_at(tol):  # whose errors act in another way
        estimator.tighten(_PILOT_TOL, allowed=-1.0)
        return choose_first_tol(estimator, goal)
    # Only here may a term with an error be kept. Later, that would ask for the same tol for ever
    # (test_a_pilot_whose_grid_biases_too_much_is_replaced).
    estimator.tighten(tol, allowed=tol if estimator.levels.has_linear_error else 0.0)


def smaller_tol(estimator: Estimator, rmse: np.ndarray, most_levels: float) -> float | None:
    """A lower tol if the finest law's truncation bias is too large and tol may fall, or None."""
    terms, finest, least = estimator.terms, estimator.terms[-1], estimator.levels.least_tol
    excess = (finest.truncation_bias / (TRUNCATION_SHARE * rmse)).max()
    if estimator.levels.tol is not None or excess <= 1 or (finest.sampler.tol or 0) <= least:
        return None
    # Truncation cancels on all levels but the finest. So a near miss does no harm on a level that
    # is sure to be refined, whereas starting again can triple the time of the heated plate.
    is_near_miss = excess <= BIAS_SHARE / TRUNCATION_SHARE and len(terms) < most_levels
    if is_near_miss and (accuracy.richardson(terms, rmse).bias > rmse).any():
        return None
    tol = (finest.sampler.tol or _USUAL_TOL) / (_SAFETY * excess**_POWER)
    return max(float(f"{tol:.0e}"), least)
