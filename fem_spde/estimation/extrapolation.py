"""The error that is left after some corrections, from the rate at which they shrink.

If the error of a level is C hᵖ, each correction is a difference of two such errors. So the latest
corrections give the order p and the constant C, and with them the error of the finest level. The
rules here keep a few noisy corrections from making that look smaller than it is.
"""

import math
from dataclasses import dataclass

import numpy as np

#: A mean that stands so many standard errors from zero is clear: it is known to about a quarter.
CLEAR_ERRORS = 4.0
#: The weak order in h. Giles' algorithm assumes at least 1/2, and for linear elements the theory
#: gives at most 2. Noisy corrections need that floor (the families qmc_indicator and rare_event).
_ASSUMED_ORDER, THEORETICAL_ORDER = 0.5, 2.0
# A lower order cannot be told from none on a few levels
# (the families quench and fast_growth).
_SLOWEST_ORDER = 0.25
# An order above the first of these comes from two errors that cancel. The lower of their orders
# will take over, so it is then taken as at most the second, or the third with only two corrections
# (the family fast_noise_scale).
_TOO_FAST_ORDER, _CANCELLING_ORDER, _CANCELLING_ORDER_OF_TWO = 3.0, 1.5, 1.0
# Without a rate, the error is bounded by a multiple of the last correction. The first holds for a
# single correction at any order above 0.14. The second is for one that follows a chance low.
_SINGLE_FACTOR, _ERRATIC_FACTOR = 10.0, 4.0
# Richardson extrapolation needs an order this close to 2, which leaves out the 4/3 of a re-entrant
# corner and a correction that is low by chance. Its error is what an order lower by a half would
# add (the family cold_skin, test_richardsons_step_is_exact_at_order_two_and_waits_for_a_rate).
_ORDER_BAND, _ORDER_DOUBT = 0.6, 0.5
# An order that has fallen from one pair of corrections to the next falls about so many times as
# much again (test_an_order_that_is_still_changing_is_not_extrapolated).
_FURTHER_FALL = 2.0
# The rate comes from this many corrections (the families fast_growth, long_end_time and cold_skin).
_RECENT_COUNT = 3
# A correction may be this many standard errors from its mean
# (the families stored_heat and matern_rod).
_MARGIN_ERRORS = 2


def fitted_rate(h: np.ndarray, values: np.ndarray) -> float:
    """p in |values| ≈ C hᵖ, by least squares, or NaN unless two values are finite and not zero."""
    usable = np.isfinite(values) & (values != 0)
    if usable.sum() < 2:
        return math.nan
    return float(np.polyfit(np.log(h[usable]), np.log(np.abs(values[usable])), 1)[0])


@dataclass(frozen=True, eq=False)
class Corrections:
    """The differences in one E φ between levels that clearly refine each other, coarsest first.

    Attributes:
        h: The size of each level, by the slower of the mesh and √Δt. There is one more level than
            there are differences.
        means: The differences.
        errors: The standard errors of ``means``.
        slack: How far anything but sampling may have moved ``means``, such as truncation.
        lead: The power of h with which the faster of the mesh and √Δt falls.
        degree: The lowest degree among the levels of the last two corrections.
    """

    h: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    slack: np.ndarray
    lead: float = 1.0
    degree: int = 1

    @property
    def sizes(self) -> np.ndarray:
        """The absolute corrections. One that is lost in its noise is as large as that noise."""
        return np.fmax(np.abs(self.means), self.errors)

    @property
    def _lasting_order(self) -> float:
        """The order of the last two corrections, less what it will yet lose if it has been falling.

        It falls while an error of a lower order takes over, such as that of a corner.
        """
        last = self.rate(self.sizes[-2:])
        return last - _FURTHER_FALL * max(2 * (self.rate() - last), 0.0)

    @property
    def _highest_order(self) -> float:
        """The highest order that the bias is trusted to fall at.

        For degree 2, that is the 3 of a value at a point, if three corrections show it.
        """
        if self.degree == 1 or len(self.means) < _RECENT_COUNT:
            return THEORETICAL_ORDER
        return float(
            np.fmin(np.fmax(self._lasting_order, THEORETICAL_ORDER), THEORETICAL_ORDER + 1)
        )

    def _is_settled(self, order: float) -> bool:
        """Whether the ``order`` of the last two corrections is one that the finer ones will keep.

        Linear elements have the theory's. Quadratic ones may have any that the three agree on.
        """
        if self.degree == 1:
            return abs(order - THEORETICAL_ORDER) <= _ORDER_BAND
        is_possible = 2 * _ORDER_DOUBT < order <= self.degree * THEORETICAL_ORDER + _ORDER_BAND
        is_steady = max(order - self._lasting_order, 2 * (order - self.rate())) <= _ORDER_DOUBT
        return is_possible and is_steady

    def are_clear(self, last: int, errors: float = CLEAR_ERRORS) -> bool:
        """Whether the ``last`` few corrections all stand so many standard errors from zero."""
        return bool((np.abs(self.means) > errors * self.errors)[-last:].all())

    def rate(self, sizes: np.ndarray | None = None) -> float:
        """The order in h of the latest corrections, or of other ``sizes`` in their place."""
        sizes = self.sizes[-_RECENT_COUNT:] if sizes is None else sizes
        fine, coarse = self.h[-len(sizes) :], self.h[-len(sizes) - 1 : -1]
        # A correction spans a step in log h, so it is taken per unit of that, at the step's middle.
        return fitted_rate(np.sqrt(fine * coarse), sizes / np.log(coarse / fine))

    def _rate_of_pair(self, before: float, last: float) -> float:
        """The order if the last two corrections had these sizes, of which either may be zero."""
        if not (before > 0 and last > 0):
            return math.inf if before > 0 else -math.inf
        return self.rate(np.array([before, last]))

    def _sum_beyond(self, order: float, sizes: np.ndarray) -> float:
        """The sum of all finer corrections if the error is C h^order.

        C is the larger that the last two corrections imply, since one can be small by chance.
        """
        constants = sizes / -np.diff(self.h**order)
        return float(constants[-2:].max() * self.h[-1] ** order)

    def richardson(self) -> tuple[float, float]:
        """The sum of the finer corrections in units of the last, and the error of adding that.

        The two are 0 and infinity, unless the last three corrections are clear, have one sign, and
        fall at a settled order.
        """
        sizes, changes_sign = self.sizes[-3:], len(set(np.sign(self.means[-3:]))) > 1
        if len(sizes) < 3 or not self.are_clear(last=3) or changes_sign or sizes[0] < sizes[1]:
            return 0.0, math.inf
        if not self._is_settled(order := self.rate(sizes[1:])):
            return 0.0, math.inf
        orders = min(order, self.degree * THEORETICAL_ORDER) - np.array([0, _ORDER_DOUBT])
        weight, at_worst = 1 / ((self.h[-2] / self.h[-1]) ** orders - 1)
        return weight, (at_worst - weight) * sizes[-1]

    def remainder(self, negligible: float, at_best: bool = False) -> float:
        """The finest level's error, or infinity while the corrections show no rate.

        Args:
            negligible: A correction this small need not shrink.
            at_best: Give the least that more samples could bring the error down to.
        """
        if not len(self.means):
            return math.inf
        # Each correction's true size lies between low and high.
        margin = _MARGIN_ERRORS * self.errors + self.slack
        low, high = np.fmax(np.abs(self.means) - margin, 0.0), np.abs(self.means) + margin
        sizes = low if at_best else self.sizes
        if len(sizes) == 1:
            return max(_SINGLE_FACTOR * sizes[0], self._sum_beyond(_ASSUMED_ORDER, sizes))
        is_nonzero = low > self.errors  # one error beyond the margin

        # The fitted order is kept in its range. If there is no fit, fmax gives the assumed one.
        order = float(np.fmin(np.fmax(self.rate(), _ASSUMED_ORDER), self._highest_order))
        if at_best and not is_nonzero[-2:].all():
            order = self._highest_order

        # If the last two do not shrink even in the most hopeful reading, there is no rate. But the
        # one before the last may just have been low by chance, if the one before that was large.
        fastest = self._rate_of_pair(high[-2], low[-1]) if is_nonzero[-1] else math.inf
        if fastest < _SLOWEST_ORDER:
            is_erratic = len(sizes) > 2 and low[-3] > 2 * high[-1]
            if not (is_erratic or sizes[-1] <= negligible):
                return math.inf
            return max(_ERRATIC_FACTOR * sizes[-1], self._sum_beyond(order, sizes))

        # Two errors may be cancelling if the sign changes, or if even the slowest reading is steep.
        changes_sign = is_nonzero[-2:].all() and self.means[-2] * self.means[-1] < 0
        slowest = self._rate_of_pair(low[-2], high[-1]) if is_nonzero[-2] else -math.inf
        if (
            changes_sign
            or slowest > (_TOO_FAST_ORDER + THEORETICAL_ORDER * (self.degree - 1)) * self.lead
        ):
            order = min(order, _CANCELLING_ORDER if len(sizes) > 2 else _CANCELLING_ORDER_OF_TWO)
        return self._sum_beyond(min(order, fastest), sizes)
