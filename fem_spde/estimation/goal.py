"""The error that an estimate is to reach: an absolute one, or a share of the estimate."""

import numpy as np

from . import accuracy
from .estimator import Estimator
from .term import Term

_CLEAR = 4.0  # standard errors, from which an estimate is not zero
# How long it is sought without a time budget: in modelled seconds, but within these samples.
_PATIENCE, _FEWEST, _MOST = 5.0, 2**10, 2**22
_SMALLEST = 1e-150  # its square does not underflow


def _errors(terms: list[Term]) -> np.ndarray:
    return np.sqrt(accuracy.variances_of_means(terms).sum(axis=0))


class Goal:
    """An rmse for each functional."""

    is_relative = False

    def __init__(self, targets: np.ndarray) -> None:
        self.targets = targets

    def rmse(self, terms: list[Term]) -> np.ndarray:
        """What the terms so far make of it."""
        return self.targets

    def is_unclear(self, terms: list[Term]) -> np.ndarray:
        """For each functional, whether the terms leave its rmse open."""
        return np.zeros(len(self.targets), bool)


class RelativeGoal(Goal):
    """An rtol for each functional."""

    is_relative = True

    def __init__(self, targets: np.ndarray) -> None:
        super().__init__(targets)
        self._latest = np.full(len(targets), np.inf)

    def rmse(self, terms: list[Term]) -> np.ndarray:
        if terms and all(term.statistics.count for term in terms):
            means, least = accuracy.means(terms), np.fmax(_CLEAR * _errors(terms), _SMALLEST)
            weights = accuracy.richardson(terms, self.targets * np.abs(means.sum(axis=0)))[0]
            sizes = np.abs([means.sum(axis=0), (weights * means).sum(axis=0)]).min(axis=0)
            self._latest = self.targets * np.maximum(sizes, least)
        return self._latest

    def is_unclear(self, terms: list[Term]) -> np.ndarray:
        size = np.abs(accuracy.means(terms).sum(axis=0))
        return ~(size > np.fmax(_CLEAR * _errors(terms), accuracy.rounding(terms)))


def like_zero(estimate: float, error: str) -> str:
    """Why a relative error is out of reach."""
    return (
        f"the expectation cannot be told from zero, since it is {estimate:.2g} {error}, and rtol "
        "is relative to it. Give rmse in place of rtol"
    )


def look_closer(estimator: Estimator, unclear: np.ndarray) -> str | None:
    """Double the samples that tell most about a functional near zero, or else say why not."""
    terms, column = estimator.terms, int(unclear.argmax())
    counts = np.array([term.statistics.count for term in terms])
    seconds = counts * [term.sampler.seconds for term in terms]
    variances = accuracy.variances_of_means(terms, 1.0)[:, column]
    is_long = counts.sum() >= _MOST or (seconds.sum() > _PATIENCE and counts.sum() >= _FEWEST)
    is_rounding = np.sqrt(variances.sum()) <= accuracy.rounding(terms)[column]
    if is_rounding or (is_long and estimator.seconds_left() == np.inf):
        error = f"± {_errors(terms)[column]:.2g} after {counts.sum()} samples"
        return like_zero(accuracy.means(terms)[:, column].sum(), error)
    best = terms[np.argmax(variances / seconds)]
    best.aim_at(2 * best.statistics.count)
    return None
