"""How many levels and samples an estimate gets: as given, or by Giles' adaptive algorithm.

The mean square error of a multilevel estimate is its variance plus its squared bias. To bring that
below rmse², the algorithm repeats these steps:

1. Truncate the laws finely enough that this biases the estimate little (tolerance.py).
2. Sample each level until the variance is within its share of rmse² (allocation.py).
3. Stop if the bias is within its share of the rmse (accuracy.py and hidden_bias.py).
4. Give up if a further level cannot help (stopping.py). Otherwise add one.

Every decision follows from the estimator's state and a cost model, so a run gives the same estimate
on any number of ranks, and a resumed run continues as the undisturbed one would have.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import LimitError, OutOfMemory
from . import accuracy, allocation, hidden_bias, stopping, tolerance
from .estimator import Estimator
from .goal import BIAS_SHARE, Goal, allowed_variance
from .stopping import FIRST_LEVELS, NO_TIME_TO_START_AGAIN, OUT_OF_TIME


def run_given(estimator: Estimator, samples: Sequence[int]) -> str | None:
    """Draw a given number of samples on each level, as in the paper's Algorithms 1 to 4.

    Returns why the run fell short, or None if it did not.
    """
    for index, count in enumerate(samples):
        if index == len(estimator.terms):
            if index and (reason := stopping.why_no_time_for_a_level(estimator)):
                return reason
            estimator.add(count)
        estimator.terms[index].aim_at(count)
        estimator.save()
        if not estimator.sample_to_targets():
            return OUT_OF_TIME
    return None


def run_to_goal(
    estimator: Estimator, goal: Goal, most_levels: float, multilevel: bool
) -> str | None:
    """Sample, and add levels, until the error meets the goal.

    Returns why the run fell short, or None if it did not. Unless the run is ``multilevel``, the
    discretisation is taken as exact, and the only bias is that of truncation.
    """
    estimator.has_relative_goal = goal.is_relative
    try:
        with estimator.comm.together():
            return _refine_and_sample(estimator, goal, most_levels, multilevel)
    except OutOfMemory as error:
        estimator.drop_unsampled()
        if not estimator.terms:
            raise
        return str(error).rstrip(".")


def _refine_and_sample(
    estimator: Estimator, goal: Goal, most_levels: float, multilevel: bool
) -> str | None:
    """The loop over the four steps. Returns why it fell short, or None once the goal is met."""
    tolerance.choose_first_tol(estimator, goal)
    while estimator.sample_to_targets():
        terms = estimator.terms
        # Step 1. The laws are computed again with the smaller tol.
        if terms and (tol := tolerance.smaller_tol(estimator, goal.rmse(terms), most_levels)):
            if not stopping.has_time_to_start_again(estimator):
                return NO_TIME_TO_START_AGAIN
            estimator.tighten(tol)
            continue
        if terms and estimator.has_rough_anchors(goal.rmse(terms)):
            estimator.tighten(estimator.tol, allowed=-1.0)  # which keeps no term
            continue
        if len(terms) >= min(FIRST_LEVELS, most_levels):
            # Steps 2 and 3.
            is_biased, reason = _sample_and_judge_bias(estimator, goal, multilevel)
            if reason or not is_biased.any():
                return reason
            if goal.is_relative and tolerance.smaller_tol(estimator, goal.rmse(terms), most_levels):
                continue  # the samples have lowered the estimate, and with it the rmse
            # Step 4.
            if reason := stopping.why_not_refine(estimator, goal, is_biased, most_levels):
                return reason
            stopping.suggest_adapting(estimator)
        if terms and (reason := stopping.why_no_time_for_a_level(estimator)):
            return reason
        try:
            with estimator.comm.together():
                allocation.add_level(estimator, goal.rmse(terms))
        except LimitError as error:  # make the best of the levels that there are
            estimator.drop_unsampled()
            if len(estimator.terms) < 2:
                raise
            _sample_and_judge_bias(estimator, goal, multilevel)
            return f"the next level cannot be added: {error}".rstrip(".")
    return OUT_OF_TIME


def _sample_and_judge_bias(
    estimator: Estimator, goal: Goal, multilevel: bool
) -> tuple[np.ndarray, str | None]:
    """Sample the present levels until the variance is small enough and the bias can be judged.

    Returns for each functional whether its bias is too large, and why the sampling fell short, or
    None if it did not.
    """
    terms = estimator.terms
    while estimator.sample_to_targets():
        # A relative goal gives no rmse until the estimate can be told from zero.
        if (is_unclear := goal.is_unclear(terms)).any():
            column = int(is_unclear.argmax())
            if multilevel and estimator.nears_threshold(column):
                return is_unclear, None  # it is the level, and not the samples, that sees no event
            if reason := stopping.why_not_tell_from_zero(estimator, column):
                return is_unclear, reason
            allocation.double_most_useful_term(terms, column)
            continue

        # The hidden biases take time to measure, so they wait until the visible bias passes.
        rmse = goal.rmse(terms)
        bias = accuracy.visible_bias(terms, rmse) if multilevel else terms[-1].truncation_bias
        is_biased = is_visibly_biased = bias > BIAS_SHARE * rmse
        if multilevel and not is_biased.any():
            hidden = hidden_bias.total(estimator.hidden_biases(rmse))
            bias = np.maximum(bias, terms[-1].truncation_bias + hidden)
            is_biased = bias > BIAS_SHARE * rmse

        # A bias that is too large takes nothing from the variance, as a level will remove it.
        allowed = allowed_variance(terms, rmse, np.where(is_biased, 0.0, bias), multilevel)
        if allocation.ask_for_samples(terms, allowed, accuracy.richardson(terms, rmse).weights):
            continue
        may_be_noise = multilevel and is_visibly_biased.any()
        if not (may_be_noise and allocation.sharpen_corrections(terms, rmse, is_visibly_biased)):
            return is_biased, None
    return np.ones(len(goal.targets), bool), OUT_OF_TIME
