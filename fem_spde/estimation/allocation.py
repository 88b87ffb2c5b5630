"""How many samples each level gets.

A new level gets a pilot. After that, level ℓ gets Giles' optimum N_ℓ ∝ √(V_ℓ / C_ℓ), where V_ℓ is
the variance of its correction and C_ℓ the cost of a sample. This module sets the terms'
targets, and ``Estimator.sample_to_targets`` draws them. All seconds are the cost model's.
"""

import math

import numpy as np

from ..resources import require_samples
from . import accuracy
from .estimator import Estimator
from .goal import BIAS_SHARE
from .statistics import CORRECTION
from .term import Term

# A pilot should not be felt in the run's time, and only has to give a variance roughly.
_PILOT_SECONDS, _MOST_PILOT_SAMPLES = 0.1, 1024
# If nothing tells how large an unseen event might be, no number of samples rules it out. So the
# search for it ends after this much (test_a_constant_functional_ends_with_an_unknown_error).
_SEARCH_SECONDS, _SEARCH_SAMPLES = 1.0, 2**18
# A target rises to a little above the optimum, so that a small change of the variance asks for no
# further round, and by a multiple of a few samples. It grows by a bounded factor at a time, since
# small samples misjudge the variance.
_SURPLUS, _MULTIPLE, _MOST_GROWTH = 1.02, 8, 64
# A correction is blurred if its standard error is above these shares of both itself and the rmse.
# It then stands under four errors from zero, and its noise can pass for bias (the families
# qmc_indicator and rare_event).
_BLURRED_OF_ITSELF, _BLURRED_OF_RMSE = 1 / 4, 1 / 8
# Where more samples may save a level, that blur is taken down to this share of both, as long as
# the samples so far have cost less than this share of the level (the family short_noise).
_SLIGHTLY_BLURRED, _SHARE_OF_NEXT_LEVEL = 1 / 32, 1 / 4


def next_level_seconds(terms: list[Term]) -> float:
    """The modelled cost of the next level's set-up and pilot.

    The cost is taken to grow as it last did, but at least as the number of cells does when h is
    halved, and at most as if there were four times as many time steps too.
    """
    before, last = (term.sampler.level_seconds for term in [*terms, *terms][-2:])
    cells = 2.0 ** terms[-1].sampler.dim
    return last * float(np.clip(last / before, cells, 4 * cells))


def add_level(estimator: Estimator, rmse: np.ndarray) -> None:
    """Add a level, and ask for its pilot, which has a power of two of samples."""
    # The level is prepared in the way that is cheapest for the samples that it will likely need.
    variance = estimator.variance
    if estimator.terms:  # it may have a quarter of the last one's variance, and half of rmse²
        variance = estimator.terms[-1].statistics.variance[CORRECTION] / 2
    term = estimator.add(0 if variance is None else np.nan_to_num(variance / rmse**2).max(), rmse)
    pilot = np.clip(_PILOT_SECONDS / term.sampler.seconds, term.sampler.fewest, _MOST_PILOT_SAMPLES)
    term.aim_at(2 ** round(math.log2(max(pilot, term.fewest))))
    estimator.save()


def _cautious_variances(terms: list[Term], allowed: np.ndarray) -> np.ndarray:
    """The variances of the terms' means, each raised by the standard error of its own estimate.

    The shape is (levels, functionals). An event of unknown size is given the size at which the
    samples of the search bring the sum of the variances down to ``allowed``.
    """
    search = min(_SEARCH_SECONDS / sum(term.sampler.seconds for term in terms), _SEARCH_SAMPLES)
    jump = search * np.sqrt(allowed / accuracy.UNSEEN_EVENTS / len(terms))
    kurtosis = np.nan_to_num([term.statistics.kurtosis for term in terms], nan=1.0)
    relative_errors = np.sqrt((kurtosis - 1).clip(0) / accuracy.counts(terms)[:, None])
    return accuracy.variances_of_means(terms, unknown_jump=jump) * (1 + relative_errors)


def ask_for_samples(terms: list[Term], allowed: np.ndarray, weights: np.ndarray) -> bool:
    """Raise the targets if the estimate's variance exceeds ``allowed``, and say whether it did.

    ``weights`` are those of the terms in the estimate, of shape (levels, functionals).
    """
    variances = weights**2 * _cautious_variances(terms, allowed)
    if (variances.sum(axis=0) <= allowed).all():
        return False
    N = accuracy.counts(terms)[:, None]
    V, C = variances * N, np.array([[term.sampler.seconds] for term in terms])
    optimum = np.sqrt(V / C) * np.sqrt(V * C).sum(axis=0) / allowed
    # With quasi-random points, and for an event not seen, the variance falls like 1/N² at best.
    is_qmc = terms[0].sampler.scramblings > 0
    falls_faster = is_qmc | ~np.array([term.statistics.varies[CORRECTION] for term in terms])
    needed = np.where(falls_faster, np.sqrt(optimum * N), optimum).max(axis=1)
    require_samples(
        needed.sum(), "Ask for a larger rmse" + ("" if is_qmc else ", try sampler='qmc'")
    )
    if is_qmc:
        terms[0].sampler.require_count(needed.max())
        # Doubling keeps each scrambling a net. Take the level that gains most for its cost.
        terms[np.argmax((variances / allowed).max(axis=1) / (N * C)[:, 0])].double()
        return True
    for term, count in zip(terms, needed, strict=True):
        if count > (drawn := term.statistics.count):
            missing = min(_SURPLUS * count, _MOST_GROWTH * drawn) - drawn
            term.aim_at(drawn + _MULTIPLE * math.ceil(missing / _MULTIPLE))
    return True


def sharpen_corrections(terms: list[Term], rmse: np.ndarray, is_biased: np.ndarray) -> bool:
    """Double the samples of the last two corrections, if their noise may be what looks like bias.

    Only the functionals count for which ``is_biased`` is set. Returns whether a target was raised.
    """
    errors = np.sqrt(accuracy.variances_of_means(terms))
    sizes = np.abs(accuracy.means(terms))

    def blurred_terms(of_itself: float, of_rmse: float) -> list[Term]:
        is_blurred = (errors > of_itself * sizes) & (errors > of_rmse * rmse) & is_biased
        return [term for term in terms[1:][-2:] if is_blurred[term.index].any()]

    chosen = blurred_terms(_BLURRED_OF_ITSELF, _BLURRED_OF_RMSE)
    if not chosen and (accuracy.bias_at_best(terms, rmse) <= BIAS_SHARE * rmse)[is_biased].all():
        chosen = [
            term
            for term in blurred_terms(_SLIGHTLY_BLURRED, _SLIGHTLY_BLURRED)
            if term.modelled_seconds < _SHARE_OF_NEXT_LEVEL * next_level_seconds(terms)
        ]
    for term in chosen:
        term.double()
    return bool(chosen)


def double_most_useful_term(terms: list[Term], column: int) -> None:
    """Double the samples of the term where that lowers a functional's variance most cheaply."""
    variances = accuracy.variances_of_means(terms, unknown_jump=1.0)[:, column]
    terms[np.argmax(variances / [term.modelled_seconds for term in terms])].double()
