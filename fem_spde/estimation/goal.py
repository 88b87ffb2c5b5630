"""The error that an estimate is to reach, and how it is shared between bias and variance."""

import numpy as np

from . import accuracy
from .extrapolation import CLEAR_ERRORS
from .term import Term

# The shares of the rmse that the whole bias may take, and the truncation of the finest law within
# it. The largest bias leaves 0.6 of the rmse to the standard error.
BIAS_SHARE, TRUNCATION_SHARE = 0.8, 0.55
# The share of rmse² that the variance may take at most. With steps it is Giles' even split. Without
# them, it is what the typical bias of 0.6 rmse leaves.
_VARIANCE_SHARE_WITH_STEPS, _VARIANCE_SHARE_WITHOUT_STEPS = 0.5, 0.64
_SMALLEST_ESTIMATE = 1e-150  # its square does not underflow


class Goal:
    """An absolute goal. ``targets`` has the rmse for each functional."""

    is_relative = False

    def __init__(self, targets: np.ndarray) -> None:
        self.targets = targets

    def rmse(self, terms: list[Term]) -> np.ndarray:
        """The rmse that each functional is to reach, given the terms so far."""
        return self.targets

    def is_unclear(self, terms: list[Term]) -> np.ndarray:
        """For each functional, whether the terms are too noisy to tell the rmse to reach."""
        return np.zeros(len(self.targets), bool)


class RelativeGoal(Goal):
    """A goal that follows the estimate. ``targets`` has the rtol for each functional."""

    is_relative = True
    _size: np.ndarray | float = np.inf  # of each estimate, as it was last seen

    def rmse(self, terms: list[Term]) -> np.ndarray:
        """rtol times the estimate, with or without extrapolation, whichever is smaller.

        An estimate that is lost in its error counts as the least that would stand out from it.
        While a term has no samples, the last answer stays, which is infinite at first.
        """
        if terms and accuracy.counts(terms).all():
            means = accuracy.means(terms)
            plain = np.abs(means.sum(axis=0))
            weights = accuracy.richardson(terms, self.targets * plain).weights
            sizes = np.minimum(plain, np.abs((weights * means).sum(axis=0)))
            least = np.fmax(CLEAR_ERRORS * accuracy.standard_error(terms), _SMALLEST_ESTIMATE)
            self._size = np.maximum(sizes, least)
        return self.targets * self._size

    def is_unclear(self, terms: list[Term]) -> np.ndarray:
        """For each functional, whether its estimate cannot be told from zero."""
        noise = np.fmax(CLEAR_ERRORS * accuracy.standard_error(terms), accuracy.rounding(terms))
        return ~(np.abs(accuracy.means(terms).sum(axis=0)) > noise)


def allowed_variance(
    terms: list[Term], rmse: np.ndarray, bias: np.ndarray, multilevel: bool
) -> np.ndarray:
    """The variance that the bias leaves to each estimate, and with levels at most its share."""
    share = _VARIANCE_SHARE_WITH_STEPS if terms[0].sampler.steps else _VARIANCE_SHARE_WITHOUT_STEPS
    return np.minimum(rmse**2 - bias**2, (share if multilevel else 1.0) * rmse**2)
