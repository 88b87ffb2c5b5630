"""How many levels and samples an estimate gets: as given, or by Giles' adaptive algorithm.

Every decision follows from the estimator's state and a cost model, so a run gives the same estimate
on any number of ranks, and a resumed run continues as the undisturbed one would have.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import LimitError, OutOfMemory
from ..resources import require_samples
from . import accuracy
from .estimator import Estimator
from .goal import Goal, like_zero, look_closer
from .reach import out_of_reach
from .statistics import CORRECTION, FINE
from .term import Term

_FIRST_LEVELS = 3  # two corrections are the fewest that show a rate
# The shares of the rmse that the bias may take, and within it the truncation of the finest law.
_BIAS_SHARE, _TRUNCATION_SHARE = 0.8, 0.55
# The variance's share of rmse². Without steps, the bias is typically 0.6 of the rmse.
_VARIANCE_SHARE, _SHARE_WITHOUT_STEPS = 0.5, 0.64
_PILOT_TOL = 1e-2  # the pilot only needs the deviation of φ to a tenth
# The modelled seconds of a level that is added on suspicion, and of the search for an event of
# unknown size.
_PATIENCE, _SEARCH_SECONDS, _SEARCH_SAMPLES = 20.0, 1.0, 2**18
_CHEAP = 0.5  # modelled seconds: about what starting Python and dolfinx takes
_BRIEF = 2.0  # modelled seconds of a level that is added even if the goal is out of reach
OUT_OF_TIME = "the time budget ran out. Raise time_budget, or ask for a larger rmse"
_TOO_FEW_LEVELS = (
    "the time budget ran out before the third level, and fewer do not show how fast the bias "
    "falls. Raise time_budget, or start from a coarser level"
)


def run_given(estimator: Estimator, samples: Sequence[int]) -> str | None:
    """Algorithms 1 to 4 with given sample counts. Returns why it fell short, if it did."""
    for index, count in enumerate(samples):
        if index == len(estimator.terms):
            if index and not _has_time_for_a_level(estimator):
                return OUT_OF_TIME
            estimator.add(count)
        estimator.terms[index].aim_at(count)
        estimator.save()
        if not estimator.fill():
            return OUT_OF_TIME
    return None


def _add_level(estimator: Estimator, rmse: np.ndarray) -> None:
    """Add a level, with a pilot of about a tenth of a second."""
    variance = estimator.variance
    if estimator.terms:  # a quarter of the last one's variance, and half of what is allowed
        variance = estimator.terms[-1].statistics.variance[CORRECTION] / 2
    term = estimator.add(0 if variance is None else np.nan_to_num(variance / rmse**2).max())
    term.aim_at(
        2 ** round(math.log2(np.clip(0.1 / term.sampler.seconds, term.sampler.fewest, 1024)))
    )
    estimator.save()


def _next_level_seconds(terms: Sequence[Term]) -> float:
    """Its modelled cost, if that grows as it last did, and at least with the mesh."""
    before, last = (term.sampler.level_seconds for term in [*terms, *terms][-2:])
    cells = 2.0 ** terms[-1].sampler.dim
    return last * float(np.clip(last / before, cells, 4 * cells))


def _has_time_for_a_level(estimator: Estimator) -> bool:
    """Whether the next level fits in the budget, if it costs more in proportion to its size."""
    last = estimator.terms[-1]
    pilot = last.sampling_seconds * min(1.0, last.sampler.fewest / max(1, last.statistics.count))
    seconds, growth = last.setup_seconds + 4 * pilot, 2.0**last.sampler.dim
    # The first level's time is mostly start-up, which does not recur.
    return estimator.seconds_left() > (growth * seconds if last.index else 0.0)


def _choose_tol(estimator: Estimator, goal: Goal) -> None:
    """Set tol from a rough pilot. It is a first guess: the bias that it causes gets measured.

    Losing a share tol of the variance moves E φ by about tol times the deviation of φ if φ is
    smooth, and by up to √tol times if it is not. The guess takes a power between the two.
    """
    if estimator.tol not in (None, _PILOT_TOL):
        return  # a checkpoint has one
    estimator.tol = _PILOT_TOL
    if not estimator.terms:
        _add_level(estimator, goal.rmse([]))
    if estimator.fill():
        rmse = goal.rmse(estimator.terms)
        deviation = np.sqrt(estimator.terms[0].statistics.variance[FINE])
        ratio = np.divide(rmse, deviation, out=np.full(len(rmse), 4e-3), where=deviation > 0).min()
        # Without steps, the finest law is most of the cost, and the other bias is smaller.
        first = estimator.terms[0]
        tol = np.clip((0.4 if first.sampler.steps else 0.8) * ratio**1.5, 1e-8, 1e-3)
        if estimator.levels.has_linear_error and first.truncation_bias.any():
            # Such errors typically take half of tol.
            tol = min(first.sampler.error / (first.truncation_bias / rmse).max(), _PILOT_TOL / 2)
        tol = float(f"{max(tol, 1e-8):.1e}")
        estimator.tighten(tol, allowed=tol if estimator.levels.has_linear_error else 0.0)


def _cautious_variances(terms: Sequence[Term], allowed: np.ndarray) -> np.ndarray:
    """The variances of the means, each raised by the standard error of its own estimate.

    An event of unknown size counts as one that an affordable number of samples rules out.
    """
    affordable = min(_SEARCH_SECONDS / sum(term.sampler.seconds for term in terms), _SEARCH_SAMPLES)
    variances = accuracy.variances_of_means(terms, affordable * np.sqrt(allowed / 3 / len(terms)))
    kurtosis = np.nan_to_num([term.statistics.kurtosis for term in terms], nan=1.0)
    counts = np.array([[term.statistics.count] for term in terms])
    return variances * (1 + np.sqrt((kurtosis - 1).clip(0) / counts))


def _ask_for_samples(estimator: Estimator, allowed: np.ndarray, weights: np.ndarray) -> bool:
    """Raise the targets if the estimator's variance exceeds ``allowed``, and say whether it did."""
    terms = estimator.terms
    variances = weights**2 * _cautious_variances(terms, allowed)
    if (variances.sum(axis=0) <= allowed).all():
        return False
    counts = np.array([[term.statistics.count] for term in terms], dtype=float)
    prices = np.array([[term.sampler.seconds] for term in terms])
    # Giles' optimum: N_ℓ ∝ √(V_ℓ / C_ℓ).
    V = variances * counts
    optimum = np.sqrt(V / prices) * np.sqrt(V * prices).sum(axis=0) / allowed
    # Quasi-random points, and the bound for an event not seen, improve like 1/N² at best.
    is_qmc = terms[0].sampler.scramblings > 0
    faster = is_qmc | ~np.array([term.statistics.varies[CORRECTION] for term in terms])
    needed = np.where(faster, np.sqrt(optimum * counts), optimum).max(axis=1)
    require_samples(
        needed.sum(), "Ask for a larger rmse" + ("" if is_qmc else ", try sampler='qmc'")
    )
    if is_qmc:
        terms[0].sampler.require_count(needed.max())
        # Doubling keeps each scrambling a net. Take the level that gains most for its cost.
        best = terms[np.argmax((variances / allowed).max(axis=1) / (counts * prices)[:, 0])]
        best.aim_at(2 * best.statistics.count)
        return True
    for term, count in zip(terms, needed, strict=True):
        if count > term.statistics.count:
            # Small samples misjudge the variance, so it is judged again on the way.
            missing = min(1.02 * count, 64 * term.statistics.count) - term.statistics.count
            term.aim_at(term.statistics.count + 8 * math.ceil(missing / 8))
    return True


def _sharpen_corrections(estimator: Estimator, rmse: np.ndarray, failing: np.ndarray) -> bool:
    """Sample the last corrections further if their noise may be what makes the bias large."""
    terms = estimator.terms
    errors, sizes = np.sqrt(accuracy.variances_of_means(terms)), np.abs(accuracy.means(terms))
    blurred = (errors > sizes / 4) & (errors > rmse / 8) & failing
    chosen = [term for term in terms[1:][-2:] if blurred[term.index].any()]
    at_best = terms[-1].truncation_bias + accuracy.extrapolated_bias(terms, rmse, at_best=True)
    if accuracy.may_extrapolate(terms):  # at order 2, Richardson's step leaves a fifth of the last
        at_best = np.minimum(at_best, terms[-1].truncation_bias + sizes[-1] / 5)
    if not chosen and (at_best <= _BIAS_SHARE * rmse)[failing].all():
        # The verdict can still turn. That is worth as much as the level that it may save.
        blurred = (errors > sizes / 32) & (errors > rmse / 32) & failing
        chosen = [
            term
            for term in terms[1:][-2:]
            if blurred[term.index].any()
            and term.statistics.count * term.sampler.seconds < _next_level_seconds(terms) / 4
        ]
    for term in chosen:
        term.aim_at(2 * term.statistics.count)
    return bool(chosen)


def _corrections_stall(estimator: Estimator, rmse: np.ndarray, failing: np.ndarray) -> bool:
    """Whether clear corrections have not shrunk over a 16-fold refinement, for no known reason.

    Those of a fast growth rise for as long before they fall, so a cheap level is always tried.
    """
    if _next_level_seconds(estimator.terms) < _CHEAP:
        return False
    for column, found in enumerate(accuracy.corrections(estimator.terms)):
        is_clear = (np.abs(found.means) > 4 * found.errors)[-3:].all()
        is_refined = len(found.means) > 1 and found.h[-1] < 1 / 15
        if not (failing[column] and is_refined and is_clear):
            continue
        if max(found.rate(), found.rate(found.sizes[-2:])) < 0.1:
            # Corrections grow while something is being resolved that the last levels missed.
            biases = (
                each for index in (-1, -2, -3) for each in estimator.hidden_biases(rmse, index)
            )
            if all(each.sizes[column] < found.sizes[-1] / 16 for each in biases):
                return True
    return False


def _diverge_under_white_noise(estimator: Estimator, failing: np.ndarray) -> bool:
    """Whether a φ that may have no limit has two clear corrections that fall slower than √h."""
    has_no_limit = estimator.terms[0].sampler.has_no_limit
    for column, found in enumerate(accuracy.corrections(estimator.terms) if has_no_limit else ()):
        is_clear = len(found.means) > 1 and (np.abs(found.means) > 3 * found.errors)[-2:].all()
        is_exposed = failing[column] and estimator.functionals[column]._white_noise_warning(True)
        if is_exposed and is_clear and found.rate(found.sizes[-2:]) < 0.5:
            return True
    return False


def _smaller_tol(estimator: Estimator, rmse: np.ndarray, most_levels: float) -> float | None:
    """A new tol, if the choice is ours and the finest law's truncation bias is too large."""
    last, least = estimator.terms[-1], estimator.levels.least_tol
    excess = (last.truncation_bias / (_TRUNCATION_SHARE * rmse)).max()
    if estimator.levels.tol is not None or excess <= 1 or (last.sampler.tol or 0) <= least:
        return None
    # Truncation cancels on all levels but the finest, so a near miss below that does no harm.
    is_near_miss = excess <= _BIAS_SHARE / _TRUNCATION_SHARE and len(estimator.terms) < most_levels
    if is_near_miss and (accuracy.richardson(estimator.terms, rmse)[1] > rmse).any():
        return None
    return max(float(f"{(last.sampler.tol or 1e-4) / (3 * excess**1.5):.0e}"), least)


def _seen_bias(terms: Sequence[Term], rmse: np.ndarray, multilevel: bool) -> np.ndarray:
    """The bias that the terms show. Where φ has never varied, they cannot show any."""
    bias = terms[-1].truncation_bias
    if not multilevel:
        return bias
    is_silent = (accuracy.value_range(terms) == 0) & (terms[-1].sampler.unknowns > 0)
    return bias + np.where(is_silent, 0.0, accuracy.richardson(terms, rmse)[1])


def _sample_until_judged(
    estimator: Estimator, goal: Goal, multilevel: bool
) -> tuple[np.ndarray, str | None]:
    """Sample until the variance is small enough. Returns where the bias is still too large.

    The variance gets its share of rmse², or what the bias leaves if that is less. If that cannot
    be reached, it returns the reason.
    """
    while estimator.fill():
        if (unclear := goal.is_unclear(estimator.terms)).any():
            if reason := look_closer(estimator, unclear):
                return unclear, reason
            continue
        rmse = goal.rmse(estimator.terms)
        bias = _seen_bias(estimator.terms, rmse, multilevel)
        is_seen = failing = bias > _BIAS_SHARE * rmse
        if multilevel and not failing.any():
            hidden = sum(each.sizes for each in estimator.hidden_biases(rmse))
            bias = np.maximum(bias, estimator.terms[-1].truncation_bias + hidden)
            failing = bias > _BIAS_SHARE * rmse
        allowed = rmse**2 - np.where(failing, 0.0, bias) ** 2
        if multilevel:
            share = _VARIANCE_SHARE if estimator.terms[0].sampler.steps else _SHARE_WITHOUT_STEPS
            allowed = np.minimum(allowed, share * rmse**2)
        if _ask_for_samples(estimator, allowed, accuracy.richardson(estimator.terms, rmse)[0]):
            continue
        if not (multilevel and is_seen.any() and _sharpen_corrections(estimator, rmse, is_seen)):
            return failing, None
    return np.ones(len(goal.targets), bool), OUT_OF_TIME


def _why_not_refine(
    estimator: Estimator, goal: Goal, failing: np.ndarray, most: float
) -> str | None:
    terms, rmse = estimator.terms, goal.rmse(estimator.terms)
    if (terms[-1].truncation_bias > _BIAS_SHARE * rmse).any():
        return f"truncating the law to tol={estimator.tol:g} biases it. Use a smaller tol"
    if _diverge_under_white_noise(estimator, failing):
        return "the levels do not converge, since their corrections do not shrink"
    if len(terms) >= most:
        if len(terms) > 1 and (what := accuracy.unrefined(terms)):
            finer = "in both space and time" if terms[-1].sampler.steps else "by a factor of 2 in h"
            return (
                f"all levels have about the same {what}, whose error they cannot show. "
                f"Give levels that are finer {finer}"
            )
        return (
            f"the bias is too large with {len(terms)} levels. Give finer ones, or raise max_levels"
        )
    if _corrections_stall(estimator, rmse, failing):
        return "the corrections do not shrink from level to level, so there may be no limit"
    # Without a rate, nothing tells how many more levels it will take.
    seen = _seen_bias(terms, rmse, multilevel=True)
    estimate = accuracy.means(terms).sum(axis=0)
    may_vanish = goal.is_relative & np.isfinite(seen) & (2 * seen > np.abs(estimate))
    if may_vanish.any() and len(terms) > _FIRST_LEVELS + 1 and _next_level_seconds(terms) > _CHEAP:
        column = may_vanish.argmax()
        return like_zero(estimate[column], f"with a bias of about {seen[column]:.2g}")
    has_rate = (np.isfinite(seen) & (seen > _BIAS_SHARE * rmse)).any()
    is_bounded = most < math.inf or estimator.seconds_left() < math.inf
    is_long = _next_level_seconds(terms) > _BRIEF
    if is_long and not is_bounded and (reason := out_of_reach(estimator, seen, rmse, _BIAS_SHARE)):
        return reason
    patience = max(_PATIENCE, 100 * terms[_FIRST_LEVELS - 1].sampler.level_seconds)
    if not (has_rate or is_bounded) and _next_level_seconds(terms) > patience:
        return (
            f"{len(terms)} levels do not resolve the problem, and the next would take long. "
            "Give max_levels or time_budget to go on"
        )
    return None


def run_to_goal(
    estimator: Estimator, goal: Goal, most_levels: float, multilevel: bool
) -> str | None:
    """Sample, and add levels, until the error meets the goal. Returns why not, if it does not."""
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
    estimator.aims_move = goal.is_relative
    if estimator.levels.tol is None:
        _choose_tol(estimator, goal)
    while True:
        if not estimator.fill():
            return OUT_OF_TIME
        terms = estimator.terms
        if terms and (tol := _smaller_tol(estimator, goal.rmse(terms), most_levels)):
            if estimator.seconds_left() < 2 * sum(term.setup_seconds for term in terms):
                return OUT_OF_TIME
            estimator.tighten(tol)
            continue
        if len(terms) >= min(_FIRST_LEVELS, most_levels):
            failing, reason = _sample_until_judged(estimator, goal, multilevel)
            if reason or not failing.any():
                return reason
            if goal.is_relative and _smaller_tol(estimator, goal.rmse(terms), most_levels):
                continue  # the samples have lowered the rmse
            if reason := _why_not_refine(estimator, goal, failing, most_levels):
                return reason
        if terms and not _has_time_for_a_level(estimator):
            return OUT_OF_TIME if len(terms) >= _FIRST_LEVELS else _TOO_FEW_LEVELS
        try:
            with estimator.comm.together():
                _add_level(estimator, goal.rmse(terms))
        except LimitError as error:
            estimator.drop_unsampled()
            if len(estimator.terms) < 2:
                raise
            _sample_until_judged(estimator, goal, multilevel)
            return f"the next level cannot be added: {error}".rstrip(".")
