"""The statistical error and the bias of an estimator, judged from its terms.

All functions give one number for each functional.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .extrapolation import Corrections
from .statistics import CORRECTION, FINE
from .term import Term

_CLEARLY_FINER = 1.25  # a closer level's correction is mostly its mesh's irregularity
_ROUNDING = 1e-10  # relative to φ: the tolerance of the iterative solvers
_NEGLIGIBLE = 1e-3  # of the rmse: growing fourfold, it would take five more levels to matter


def means(terms: Sequence[Term]) -> np.ndarray:
    """The mean corrections, of shape (levels, functionals)."""
    return np.array([term.statistics.mean[CORRECTION] for term in terms])


def value_range(terms: Sequence[Term]) -> np.ndarray:
    """How far apart the values of φ have been, over all levels."""
    highest = np.max([term.statistics.high[FINE] for term in terms], axis=0)
    return highest - np.min([term.statistics.low[FINE] for term in terms], axis=0)


def jumps(terms: Sequence[Term]) -> np.ndarray:
    """How much an event that has not been seen may change φ, or NaN if nothing tells.

    That is the range of φ, or if it has never varied, its range under inflated noise.
    """
    sizes = value_range(terms)
    for term in terms:
        if term.sampler.is_random and term.statistics.count and not sizes.all():
            sizes = np.where(sizes > 0, sizes, term.inflated_range)
    return np.where(sizes > 0, sizes, np.nan)


def variances_of_means(
    terms: Sequence[Term], unknown_jump: np.ndarray | float = np.nan
) -> np.ndarray:
    """The variance of each term's mean, of shape (levels, functionals).

    If n samples of a random level are all equal, an event of probability 3/n may yet be hiding.
    Scramblings that count an event almost equally often can hide as much.
    """
    sizes = jumps(terms)
    sizes, variances = np.where(np.isnan(sizes), unknown_jump, sizes), []
    for term in terms:
        statistics = term.statistics
        may_hide = ~statistics.varies[CORRECTION] | statistics.scramblings_may_tie
        may_hide &= term.sampler.is_random and statistics.count > 1
        hidden = np.where(may_hide, 3 * sizes**2 / statistics.count**2, 0.0)
        variances.append(np.maximum(statistics.variance_of_mean, hidden))
    return np.array(variances)


def _refinement(coarse: Term, fine: Term) -> tuple[float, float]:
    return coarse.sampler.refinement_to(fine.sampler)


def unrefined(terms: Sequence[Term]) -> str | None:
    """What the levels hardly refine, from the first to the last: the "mesh" or the "steps"."""
    space, time = _refinement(terms[0], terms[-1])
    return None if min(space, time) >= _CLEARLY_FINER else "mesh" if space <= time else "steps"


def mesh_sizes(terms: Sequence[Term]) -> np.ndarray:
    """h of each level relative to the first, or √Δt where only the steps are refined."""
    pairs = (_refinement(*pair) for pair in pairwise(terms))
    return 1 / np.cumprod([1.0, *(h if h > 1.01 else max(1.01, time) for h, time in pairs)])


def corrections(terms: Sequence[Term]) -> list[Corrections]:
    """Those that can be extrapolated. Levels that are too much alike count as one."""
    kept, ratios, leads = [terms[-1]], list[float](), list[float]()
    for term in terms[-2::-1]:
        slow, fast = sorted(_refinement(term, kept[0]))
        # A level without unknowns may start the sequence, but it cannot show an error alone.
        if (
            slow >= _CLEARLY_FINER
            and (term.sampler.unknowns or ratios)
            and kept[0].sampler.unknowns
        ):
            kept, ratios = [term, *kept], [slow, *ratios]
            leads.append(math.log(fast) / math.log(slow))
    spans = [slice(coarse.index + 1, fine.index + 1) for coarse, fine in pairwise(kept)]
    shape = (len(spans), len(value_range(terms)))
    values, variances = means(terms), variances_of_means(terms)
    sums = np.reshape([values[span].sum(axis=0) for span in spans], shape)
    errors = np.reshape([np.sqrt(variances[span].sum(axis=0)) for span in spans], shape)
    slack = np.reshape([a.truncation_bias + b.truncation_bias for a, b in pairwise(kept)], shape)
    sums *= np.abs(sums) > rounding(terms)
    h, lead = 1 / np.cumprod([1.0, *ratios]), max(leads[:2], default=1.0)
    return [
        Corrections(h, *columns, lead) for columns in zip(sums.T, errors.T, slack.T, strict=True)
    ]


def rounding(terms: Sequence[Term]) -> np.ndarray:
    """A change of E φ that the solvers' errors alone can cause."""
    last = terms[-1].statistics
    return _ROUNDING * np.maximum(np.abs(last.low[FINE]), np.abs(last.high[FINE]))


def extrapolated_bias(terms: Sequence[Term], rmse: np.ndarray, at_best: bool = False) -> np.ndarray:
    """|E φ(X) − E φ(X_L)| as far as the corrections show it. It is infinite without a rate."""
    pairs = zip(corrections(terms), _NEGLIGIBLE * rmse, strict=True)
    return np.array([found.remainder(negligible, at_best) for found, negligible in pairs])


def may_extrapolate(terms: Sequence[Term]) -> bool:
    """Whether there are three corrections, and no steps that would add an error of their own."""
    return len(terms) > 3 and not any(term.sampler.steps for term in terms)


def richardson(terms: Sequence[Term], rmse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term's weight in the estimate, and the bias that the corrections then show.

    Without steps, the error has one source and order. Where that order is seen, and the plain sum
    would need another level, the last correction stands in for the finer ones too.
    """
    weights, bias = np.ones((len(terms), len(rmse))), extrapolated_bias(terms, rmse)
    if not may_extrapolate(terms):
        return weights, bias
    for column, found in enumerate(corrections(terms)):
        weight, doubt = found.richardson()
        # That has no known sign, so it adds to the truncation's bias as independent errors do.
        rest = math.hypot(doubt, lost := terms[-1].truncation_bias[column]) - lost
        is_last = len(found.means) == len(terms) - 1  # no levels count as one
        if is_last and rest < bias[column] and bias[column] > rmse[column] / 2:
            weights[-1, column], bias[column] = 1 + weight, rest
    return weights, bias
