"""The statistical error and the bias of an estimate, judged from its terms.

An array has one entry for each functional, unless its shape is stated.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .extrapolation import Corrections
from .statistics import CORRECTION, FINE
from .term import Term

# Factors by which h falls. Below the first, a level's correction is mostly its mesh's irregularity
# (test_levels_that_hardly_refine_do_not_pass_for_convergence). The second stands in for a factor of
# about 1, whose logarithm cannot be divided by.
_CLEARLY_FINER, BARELY_FINER = 1.25, 1.01
# The rule of three: n samples miss an event of probability 3/n once in twenty times
# (test_an_indicator_that_the_pilot_misses_is_found).
UNSEEN_EVENTS = 3
_ROUNDING = 1e-10  # relative to φ: the tolerance of the iterative solvers
# Of the rmse. Growing fourfold, such a correction takes five levels to matter (the family
# robin_patch).
_NEGLIGIBLE = 1e-3
_LASTING_SHARE = 0.7  # of a correction's variance from level to level. It falls to half at a kink
# Richardson extrapolation is used once the bias exceeds this share of the rmse. At order 2, it
# leaves about the last correction divided by this.
_WORTH_EXTRAPOLATING, _RICHARDSON_GAIN = 1 / 2, 5


class Weighting(NamedTuple):
    """The terms' weights in the estimate, of shape (levels, functionals), and the bias left."""

    weights: np.ndarray
    bias: np.ndarray


def counts(terms: list[Term]) -> np.ndarray:
    """The number of samples of each term, of shape (levels,)."""
    return np.array([term.statistics.count for term in terms])


def means(terms: list[Term]) -> np.ndarray:
    """The mean corrections, of shape (levels, functionals)."""
    return np.array([term.statistics.mean[CORRECTION] for term in terms])


def value_range(terms: list[Term]) -> np.ndarray:
    """The largest value of φ minus the least, over all samples of all levels."""
    highest = np.max([term.statistics.high[FINE] for term in terms], axis=0)
    return highest - np.min([term.statistics.low[FINE] for term in terms], axis=0)


def rounding(terms: list[Term]) -> np.ndarray:
    """A change of E φ that the solvers' errors alone can cause."""
    last = terms[-1].statistics
    return _ROUNDING * np.maximum(np.abs(last.low[FINE]), np.abs(last.high[FINE]))


def _jumps(terms: list[Term], unknown_jump: np.ndarray | float) -> np.ndarray:
    """How much an event that a term has not seen may change φ, of shape (levels, functionals).

    That is the range of φ. If φ has never varied, it is its range under amplified noise, and if
    that is zero too, it is ``unknown_jump``.

    Mirrored pairs agree wherever φ is linear, as it is under a weak noise. The levels' biases then
    make up nearly all of its range, so such pairs take the widest range within one level.
    """
    sizes = value_range(terms)
    for term in terms:
        is_open = (sizes == 0) & ~term.is_exact
        if term.is_random and term.statistics.count and is_open.any():
            sizes = np.where(sizes > 0, sizes, term.amplified_range)
    within = np.max([term.statistics.high[FINE] - term.statistics.low[FINE] for term in terms], 0)
    mirrors_noise = [term.is_mirrored & term.statistics.varies[FINE] for term in terms]
    return np.where(mirrors_noise, within, np.where(sizes > 0, sizes, unknown_jump))


def variances_of_means(terms: list[Term], unknown_jump: np.ndarray | float = np.nan) -> np.ndarray:
    """The variance of each term's mean, of shape (levels, functionals).

    If n samples of a random level are all equal, an event of probability 3/n may yet be hiding.
    Scramblings that count an event almost equally often can hide as much. Where nothing tells how
    far that event would move φ, it moves it by ``unknown_jump``.
    """
    variances = []
    for term, jumps in zip(terms, _jumps(terms, unknown_jump), strict=True):
        statistics = term.statistics
        may_hide = term.may_hide_events & ~term.is_exact & (statistics.count > 1)
        unseen = np.where(may_hide, UNSEEN_EVENTS * jumps**2 / statistics.count**2, 0.0)
        variances.append(np.maximum(statistics.variance_of_mean, unseen))
    return np.array(variances)


def standard_error(terms: list[Term]) -> np.ndarray:
    """The standard error of the plain sum of the terms' means."""
    return np.sqrt(variances_of_means(terms).sum(axis=0))


def feels_white_flux(terms: list[Term], column: int) -> bool:
    """Whether a flux that is white in time gives a functional an infinite variance.

    Each halving of h then adds about as much variance as the one before, as it does on that wall.
    """
    if len(terms) < 3 or not terms[0].sampler.level.has_white_flux:
        return False
    first, *_, before, last = (term.plain_variances[column] for term in terms)
    return bool(last > max(_LASTING_SHARE * before, _ROUNDING**0.5 * first))


def unrefined(terms: list[Term]) -> str | None:
    """The "mesh" or the "steps" if the last level has hardly finer ones than the first, or None."""
    space, time = terms[0].sampler.refinement_to(terms[-1].sampler)
    return None if min(space, time) >= _CLEARLY_FINER else "mesh" if space <= time else "steps"


def mesh_sizes(terms: list[Term]) -> np.ndarray:
    """h of each level relative to the first, or √Δt where only the steps are refined."""
    pairs = (coarse.sampler.refinement_to(fine.sampler) for coarse, fine in pairwise(terms))
    ratios = (space if space > BARELY_FINER else max(BARELY_FINER, time) for space, time in pairs)
    return 1 / np.cumprod([1.0, *ratios])


def corrections(terms: list[Term]) -> list[Corrections]:
    """For each functional, the corrections between levels that clearly refine each other.

    The levels are picked from the finest down. Those in between add their terms to the next one's.
    """
    kept, ratios, leads = [terms[-1]], list[float](), list[float]()
    for term in terms[-2::-1]:
        slow, fast = sorted(term.sampler.refinement_to(kept[0].sampler))
        # A level without unknowns may start the sequence, but it cannot show an error alone.
        if (
            slow >= _CLEARLY_FINER
            and (term.sampler.unknowns or ratios)
            and kept[0].sampler.unknowns
        ):
            kept, ratios = [term, *kept], [slow, *ratios]
            leads.append(math.log(fast) / math.log(slow))
    spans = [slice(coarse.index + 1, fine.index + 1) for coarse, fine in pairwise(kept)]
    shape = (len(spans), len(terms[-1].truncation_bias))
    values, variances = means(terms), variances_of_means(terms)
    sums = np.reshape([values[span].sum(axis=0) for span in spans], shape)
    errors = np.reshape([np.sqrt(variances[span].sum(axis=0)) for span in spans], shape)
    slack = np.reshape([a.truncation_bias + b.truncation_bias for a, b in pairwise(kept)], shape)
    sums *= np.abs(sums) > rounding(terms)
    h = 1 / np.cumprod([1.0, *ratios])
    lead, degree = max(leads[:2], default=1.0), min(term.sampler.degree for term in kept[-3:])
    return [
        Corrections(h, sums[:, k], errors[:, k], slack[:, k], lead, degree) for k in range(shape[1])
    ]


def extrapolated_bias(terms: list[Term], rmse: np.ndarray, at_best: bool = False) -> np.ndarray:
    """|E φ(X) − E φ(X_L)| as far as the corrections show it, or infinity if they show no rate.

    With ``at_best``, the result is the least that more samples could bring it down to.
    """
    pairs = zip(corrections(terms), _NEGLIGIBLE * rmse, strict=True)
    return np.array([each.remainder(negligible, at_best) for each, negligible in pairs])


def _may_extrapolate(terms: list[Term]) -> bool:
    """Whether there are three corrections, whose one source of error is a mesh size h."""
    samplers = [term.sampler for term in terms]
    has_steps = any(sampler.steps for sampler in samplers)
    is_mixed = len({sampler.degree for sampler in samplers[-4:]}) > 1
    return len(terms) > 3 and not (
        has_steps or is_mixed or samplers[-2].is_refined_locally_to(samplers[-1])
    )


def richardson(terms: list[Term], rmse: np.ndarray) -> Weighting:
    """The weights of the terms, and the discretisation bias that the corrections then show.

    Without steps, the error has one source and order. Where that order is seen, and the plain sum
    would need another level, the last correction stands in for the finer ones too. All other
    weights are 1 (test_the_plate_needs_four_levels_and_says_what_it_extrapolates).
    """
    weights, bias = np.ones((len(terms), len(rmse))), extrapolated_bias(terms, rmse)
    for column, each in enumerate(corrections(terms) if _may_extrapolate(terms) else ()):
        weight, error = each.richardson()
        # That error has no known sign, so it adds to the truncation's bias as independent ones do.
        truncation = terms[-1].truncation_bias[column]
        rest = math.hypot(error, truncation) - truncation
        has_every_level = len(each.means) == len(terms) - 1
        is_needed = bias[column] > _WORTH_EXTRAPOLATING * rmse[column]
        if has_every_level and is_needed and rest < bias[column]:
            weights[-1, column], bias[column] = 1 + weight, rest
    return Weighting(weights, bias)


def visible_bias(terms: list[Term], rmse: np.ndarray) -> np.ndarray:
    """The bias of truncation, plus that which the corrections show.

    Where φ has never varied, the corrections cannot show any.
    """
    is_constant = (value_range(terms) == 0) & (terms[-1].sampler.unknowns > 0)
    return terms[-1].truncation_bias + np.where(is_constant, 0.0, richardson(terms, rmse).bias)


def bias_at_best(terms: list[Term], rmse: np.ndarray) -> np.ndarray:
    """The least that more samples of the present levels could make of the visible bias."""
    bias = extrapolated_bias(terms, rmse, at_best=True)
    if _may_extrapolate(terms):
        bias = np.minimum(bias, np.abs(means(terms)[-1]) / _RICHARDSON_GAIN)
    return terms[-1].truncation_bias + bias
