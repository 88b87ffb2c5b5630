"""The error that is left after some corrections, from the rate at which they shrink."""

import math
from dataclasses import dataclass

import numpy as np

# The weak order in h: the theory gives at most 2, and Giles' algorithm assumes at least 1/2.
_ASSUMED, _FASTEST = 0.5, 2.0
_SLOWEST = 0.25  # a lower order cannot be told from none on a few levels
_TOO_FAST = 3.0  # an order above the theory's comes from two errors that cancel
_UNPROVEN = 10.0  # a single correction, times this, bounds the error for any order above 0.14
# Richardson's step needs an order this close to 2, which leaves out the 4/3 of a re-entrant corner
# and a correction that is low by chance. Its error is what an order lower by a half would add.
_REGULAR, _DOUBT = 0.6, 0.5
_ERRATIC = 4.0  # the same for one that follows a chance low


def fitted_rate(h: np.ndarray, values: np.ndarray) -> float:
    """p in |values| ≈ C hᵖ, by least squares. It is NaN unless two values are not zero."""
    usable = np.isfinite(values) & (values != 0)
    if usable.sum() < 2:
        return math.nan
    return float(np.polyfit(np.log(h[usable]), np.log(np.abs(values[usable])), 1)[0])


@dataclass(frozen=True, eq=False)
class Corrections:
    """The differences in E φ between levels that clearly refine each other.

    Attributes:
        h: The size of each level, by the slower of the mesh and √Δt. It has one entry more.
        errors: The standard errors of ``means``.
        slack: What else may have moved them, such as truncation.
        lead: By what power the faster of the mesh and √Δt falls more quickly than h.
    """

    h: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    slack: np.ndarray
    lead: float = 1.0

    @property
    def sizes(self) -> np.ndarray:
        """A correction that is lost in its own noise may be as large as that noise."""
        return np.fmax(np.abs(self.means), self.errors)

    def _recent(self) -> int:
        """How many corrections tell the rate: three, or those within 4× in h."""
        return min(len(self.means), max(3, int(np.sum(self.h[1:] <= 4.1 * self.h[-1]))))

    def rate(self, sizes: np.ndarray | None = None) -> float:
        """The order of the latest corrections, or of other ``sizes`` in their place."""
        sizes = self.sizes[-self._recent() :] if sizes is None else sizes
        fine, coarse = self.h[-len(sizes) :], self.h[-len(sizes) - 1 : -1]
        return fitted_rate(np.sqrt(fine * coarse), sizes / np.log(coarse / fine))

    def _sum_beyond(self, order: float, sizes: np.ndarray) -> float:
        """The sum of all finer corrections if the error is C h^order.

        C is the largest that the latest corrections imply, since one can be small by chance.
        """
        constants = sizes / -np.diff(self.h**order)
        return float(constants[-max(2, self._recent() - 1) :].max() * self.h[-1] ** order)

    def richardson(self) -> tuple[float, float]:
        """The remainder in units of the last correction, and the error that then stays.

        Those are 0 and infinity unless the last three clearly fall, at about the theory's order.
        """
        means, sizes = self.means[-3:], self.sizes[-3:]
        is_clear = np.abs(means) > 4 * self.errors[-3:]
        if len(means) < 3 or not is_clear.all() or np.ptp(np.sign(means)) or sizes[0] < sizes[1]:
            return 0.0, math.inf
        if abs((seen := self.rate(sizes[1:])) - _FASTEST) > _REGULAR:
            return 0.0, math.inf
        orders = min(seen, _FASTEST) - np.array([0, _DOUBT])
        weight, at_worst = 1 / ((self.h[-2] / self.h[-1]) ** orders - 1)
        return weight, (at_worst - weight) * sizes[-1]

    def remainder(self, negligible: float, at_best: bool = False) -> float:
        """The finest level's error. It is infinite while the corrections show no rate.

        Args:
            negligible: A correction this small need not shrink.
            at_best: Give what more samples could bring it down to.
        """
        if not len(self.means):
            return math.inf
        margin = 2 * self.errors + self.slack
        low, high = np.fmax(np.abs(self.means) - margin, 0.0), np.abs(self.means) + margin
        sizes = low if at_best else self.sizes
        if len(sizes) == 1:
            return max(_UNPROVEN * sizes[0], self._sum_beyond(_ASSUMED, sizes))
        is_clear = low > self.errors  # three standard errors from zero

        def pair_rate(before: float, last: float) -> float:
            if not (before > 0 and last > 0):
                return math.inf if before > 0 else -math.inf
            return self.rate(np.array([before, last]))

        fit, fastest = self.rate(), pair_rate(high[-2], low[-1]) if is_clear[-1] else math.inf
        order = _ASSUMED if math.isnan(fit) else float(np.clip(fit, _ASSUMED, _FASTEST))
        if at_best and not is_clear[-2:].all():
            order = _FASTEST
        if fastest < _SLOWEST:
            is_erratic = len(sizes) > 2 and low[-3] > 2 * high[-1]
            if not (is_erratic or sizes[-1] <= negligible):
                return math.inf
            return max(_ERRATIC * sizes[-1], self._sum_beyond(order, sizes))
        changes_sign = is_clear[-2:].all() and self.means[-2] * self.means[-1] < 0
        if changes_sign or (is_clear[-2] and pair_rate(low[-2], high[-1]) > _TOO_FAST * self.lead):
            # Errors of two orders may be cancelling, and the lower one will take over.
            order = min(order, 1.5 if len(sizes) > 2 else 1.0)
        return self._sum_beyond(min(order, fastest), sizes)
