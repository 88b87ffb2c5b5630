"""The reasons to give up a run before it has met its goal, each in the words of its warning.

Only the time budget is held against a clock. All other seconds are those of the cost model.
"""

import math
from itertools import compress

import numpy as np

from ..parallel.progress import log
from ..resources import fits_in_memory
from . import accuracy
from .allocation import next_level_seconds
from .estimator import Estimator
from .extrapolation import THEORETICAL_ORDER
from .goal import BIAS_SHARE, Goal

FIRST_LEVELS = 3  # two corrections are the fewest that show a rate
OUT_OF_TIME = "the time budget ran out. Raise time_budget, or ask for a larger error"
NO_TIME_TO_START_AGAIN = (
    "the time budget is too short to compute the laws again with the smaller tol that they need. "
    "Raise time_budget, or give a smaller tol from the start"
)
#: The first words of the reasons that finer cells would remove.
FOR_LACK_OF_CELLS = "the bias is too large", "this rmse is out of reach", "the next level"

# A cheap level is tried even if the levels seem to lead nowhere: it costs about what starting
# Python and dolfinx does, and the corrections of a fast growth rise for long before they fall
# (the family fast_growth). A brief one is tried even if the goal seems out of reach.
_CHEAP_SECONDS, _BRIEF_SECONDS = 0.5, 2.0
# A level costs at least the first multiple of the last, since its steps may be what is finer. Above
# the second, which only halving h in 3D exceeds, a gentler refinement is advised.
_LEAST_GROWTH, _STEEP_GROWTH = 2.0, 5.0
# With no rate to go by, a level may cost these seconds, or this many times what the third one did
# (test_refining_on_suspicion_ends_before_it_takes_long).
_PATIENCE_SECONDS, _PATIENCE_FACTOR = 20.0, 100
# Corrections stall if their order is still about zero once h has fallen about 16-fold, and every
# hidden bias is too small a share of them to explain that
# (the families heated_strip and noisy_strip, test_corrections_that_do_not_shrink_end_the_run).
_STALLED_ORDER, _STALLED_H, _EXPLAINING_SHARE = 0.1, 1 / 15, 1 / 16
# Under white noise, a φ may have no limit, so less evidence suffices: two corrections that stand
# this many errors from zero, and fall more slowly than Giles' algorithm assumes
# (test_an_infinite_expectation_is_said_not_to_converge).
_DIVERGING_ERRORS, _DIVERGING_ORDER = 3, 0.5
# No number of samples tells an expectation of zero from zero. Without a time budget, the attempt
# ends after these seconds, but within these numbers of samples
# (test_rtol_for_an_expectation_of_zero_ends_and_says_so).
_ZERO_SECONDS, _ZERO_FEWEST_SAMPLES, _ZERO_MOST_SAMPLES = 5.0, 2**10, 2**22


def _growth(estimator: Estimator) -> float:
    """How many times more cells the next level has, if it refines as the last one did."""
    coarse, fine = (term.sampler for term in estimator.terms[-2:])
    if coarse.is_refined_locally_to(fine):
        return fine.unknowns / max(coarse.unknowns, 1)
    return coarse.refinement_to(fine)[0] ** fine.dim


def why_no_time_for_a_level(estimator: Estimator) -> str | None:
    """Why the time budget cannot hold the next level, whose cost grows as its cells do, or None."""
    last, left = estimator.terms[-1], estimator.seconds_left()
    if left <= 0:
        return OUT_OF_TIME
    if left == math.inf or not last.index:  # the first level's time is mostly start-up
        return None
    pilot = last.sampling_seconds * min(1.0, last.sampler.fewest / max(1, last.statistics.count))
    growth = max(_growth(estimator), _LEAST_GROWTH)
    if left > (seconds := growth * (last.setup_seconds + last.pilots_of_next * pilot)):
        return None
    need = "" if last.index + 1 >= FIRST_LEVELS else ", and it takes three levels to judge the bias"
    gentler = " or refinement=1.5 in the Hierarchy" if growth > _STEEP_GROWTH else ""
    return (
        f"the next level may take {seconds:.3g} s, but the time budget has {left:.3g} s left"
        f"{need}. Raise time_budget, or try a coarser first level{gentler}"
    )


def has_time_to_start_again(estimator: Estimator) -> bool:
    """Whether the time budget holds all laws once more, if a smaller tol doubles their cost."""
    return estimator.seconds_left() >= 2 * sum(term.setup_seconds for term in estimator.terms)


def _like_zero(estimate: float, error: str) -> str:
    return (
        f"the expectation cannot be told from zero, since it is {estimate:.2g} {error}, and rtol "
        "is relative to it. Give rmse in place of rtol"
    )


def why_not_tell_from_zero(estimator: Estimator, column: int) -> str | None:
    """Why a functional whose estimate is lost in its error gets no more samples, or None."""
    terms = estimator.terms
    count = accuracy.counts(terms).sum()
    seconds = np.sum([term.modelled_seconds for term in terms])
    is_long = count >= _ZERO_MOST_SAMPLES or (
        seconds > _ZERO_SECONDS and count >= _ZERO_FEWEST_SAMPLES
    )
    variances = accuracy.variances_of_means(terms, unknown_jump=1.0)[:, column]
    is_rounding = np.sqrt(variances.sum()) <= accuracy.rounding(terms)[column]
    if is_rounding or (is_long and estimator.seconds_left() == math.inf):
        error = f"± {accuracy.standard_error(terms)[column]:.2g} after {count} samples"
        return _like_zero(accuracy.means(terms)[:, column].sum(), error)
    return None


def why_not_refine(
    estimator: Estimator, goal: Goal, is_biased: np.ndarray, most_levels: float
) -> str | None:
    """Why no level is added although some functionals' bias is too large, or None to add one."""
    terms, rmse = estimator.terms, goal.rmse(estimator.terms)
    if (terms[-1].truncation_bias > BIAS_SHARE * rmse).any():
        return f"truncating the law to tol={estimator.tol:g} biases it. Use a smaller tol"
    if _corrections_diverge_under_white_noise(estimator, is_biased):
        return "the levels do not converge, since their corrections do not shrink"
    if any(
        accuracy.feels_white_flux(terms, column) for column in np.flatnonzero(is_biased).tolist()
    ):
        return "the levels do not converge"
    first = terms[0].sampler.level
    if any(
        not f._is_linear and f._infinite_variance(first)
        for f in compress(estimator.functionals, is_biased)
    ):
        return "the levels do not converge"
    if len(terms) >= most_levels:
        return _out_of_levels(estimator)
    if _corrections_stall(estimator, rmse, is_biased):
        return "the corrections do not shrink from level to level, so there may be no limit"
    bias = accuracy.visible_bias(terms, rmse)
    if goal.is_relative and (reason := _estimate_may_be_all_bias(estimator, bias)):
        return reason
    if most_levels < math.inf or estimator.seconds_left() < math.inf:
        return None  # the user has said how far to go
    return _out_of_reach(estimator, bias, rmse) or _out_of_patience(estimator, bias, rmse)


def suggest_adapting(estimator: Estimator) -> None:
    """Say in the progress display that a long level is for errors that lie in a few places."""
    terms = estimator.terms
    is_plain = not (terms[0].sampler.steps or estimator.levels.is_adaptive)
    if is_plain and estimator.knows_hidden_biases and next_level_seconds(terms) > _BRIEF_SECONDS:
        advice = "Hierarchy(…, adaptive=True) may be much faster"
        log(estimator.comm, f"level {len(terms)} is needed for errors in a few places. {advice}")


def _corrections_diverge_under_white_noise(estimator: Estimator, is_biased: np.ndarray) -> bool:
    """Whether a φ that white noise may leave without a limit has corrections that hardly fall."""
    return estimator.terms[0].sampler.has_no_limit and any(
        is_biased[column]
        and estimator.functionals[column]._white_noise_warning(has_no_limit=True)
        and len(corrections.means) > 1
        and corrections.are_clear(last=2, errors=_DIVERGING_ERRORS)
        and corrections.rate(corrections.sizes[-2:]) < _DIVERGING_ORDER
        for column, corrections in enumerate(accuracy.corrections(estimator.terms))
    )


def _out_of_levels(estimator: Estimator) -> str:
    """Why the levels that the user allows were not enough."""
    terms = estimator.terms
    if len(terms) > 1 and (unrefined := accuracy.unrefined(terms)):
        finer = "in both space and time" if terms[-1].sampler.steps else "by a factor of 2 in h"
        return (
            f"all levels have about the same {unrefined}, whose error they cannot show. "
            f"Give levels that are finer {finer}"
        )
    return f"the bias is too large with {len(terms)} levels. Give finer ones, or raise max_levels"


def _corrections_stall(estimator: Estimator, rmse: np.ndarray, is_biased: np.ndarray) -> bool:
    """Whether clear corrections have not shrunk over a long refinement, for no known reason."""
    return next_level_seconds(estimator.terms) >= _CHEAP_SECONDS and any(
        is_biased[column]
        and len(corrections.means) > 1
        and corrections.h[-1] < _STALLED_H
        and corrections.are_clear(last=3)
        and max(corrections.rate(), corrections.rate(corrections.sizes[-2:])) < _STALLED_ORDER
        # Corrections also grow while something is being resolved that the last levels missed.
        and all(
            hidden.sizes[column] < _EXPLAINING_SHARE * corrections.sizes[-1]
            for index in (-1, -2, -3)
            for hidden in estimator.hidden_biases(rmse, index)
        )
        for column, corrections in enumerate(accuracy.corrections(estimator.terms))
    )


def _estimate_may_be_all_bias(estimator: Estimator, bias: np.ndarray) -> str | None:
    """Why a relative goal is given up if an estimate is still under twice its bias, or None.

    If it has lost half of its size on the way, it may shrink with each level, and its rmse with it.
    It gets two levels beyond the first ones to settle
    (test_rtol_ends_where_only_the_bias_differs_from_zero). A probability does not vanish, however
    much it changes at first.
    """
    terms = estimator.terms
    *earlier, estimate = accuracy.means(terms).cumsum(axis=0)
    has_shrunk = 2 * np.abs(estimate) < np.abs(earlier).max(axis=0)
    may_vanish = has_shrunk & np.isfinite(bias) & (2 * bias > np.abs(estimate))
    may_vanish &= [not functional._event() for functional in estimator.functionals]
    is_late = len(terms) >= FIRST_LEVELS + 2 and next_level_seconds(terms) > _CHEAP_SECONDS
    if is_late and may_vanish[column := may_vanish.argmax()]:
        return _like_zero(estimate[column], f"with a bias of about {bias[column]:.2g}")
    return None


def _levels_needed(estimator: Estimator, bias: np.ndarray, rmse: np.ndarray) -> float:
    """The fewest further levels that the bias needs, if they refine as the last one did."""

    def excess(sizes: np.ndarray) -> float:
        return np.max(sizes / (BIAS_SHARE * rmse), where=np.isfinite(sizes), initial=1.0)

    coarse, fine = (term.sampler for term in estimator.terms[-2:])
    space, time = coarse.refinement_to(fine)
    # Without steps, Richardson extrapolation at best doubles the order.
    order = THEORETICAL_ORDER if fine.steps else 2 * fine.degree * THEORETICAL_ORDER
    count = math.log(excess(bias)) / order / math.log(max(space, time, accuracy.BARELY_FINER))
    shortens_steps = fine.steps and time > accuracy.BARELY_FINER
    for hidden in estimator.hidden_biases(rmse) if shortens_steps else ():
        if s := hidden.stiffness:
            # Implicit steps lose the share s / (1 + s) of a variance, and s is in proportion to Δt.
            count = max(count, math.log((1 + s) * excess(hidden.sizes) - s) / math.log(time**2))
    return count


def _out_of_reach(estimator: Estimator, bias: np.ndarray, rmse: np.ndarray) -> str | None:
    """Why no level that fits in memory can bring the bias down far enough, or None if one may.

    The bias is taken to fall as fast as it possibly can, so a run is given up only if it is
    hopeless (test_an_rmse_that_needs_too_fine_a_mesh_ends_the_run_early).
    """
    if next_level_seconds(estimator.terms) <= _BRIEF_SECONDS:
        return None
    fine = estimator.terms[-1].sampler
    count = math.ceil(_levels_needed(estimator, bias, rmse) - 1e-9)  # rounding must not add one
    growth = min(_growth(estimator), 1e3) ** min(count, 50)  # the bounds keep it from overflowing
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


def _out_of_patience(estimator: Estimator, bias: np.ndarray, rmse: np.ndarray) -> str | None:
    """Why a long level is not added while no rate tells how many more it will take, or None."""
    terms = estimator.terms
    has_rate = (np.isfinite(bias) & (bias > BIAS_SHARE * rmse)).any()
    third = terms[FIRST_LEVELS - 1].sampler.level_seconds
    if has_rate or next_level_seconds(terms) <= max(_PATIENCE_SECONDS, _PATIENCE_FACTOR * third):
        return None
    return (
        f"{len(terms)} levels do not resolve the problem, and the next would take long. "
        "Give max_levels or time_budget to go on"
    )
