"""The running statistics of one level, in memory that does not grow with the samples."""

from dataclasses import dataclass

import numpy as np

#: The rows of the statistics: the correction φ(X_ℓ) − φ(X_ℓ₋₁), and the fine value φ(X_ℓ).
CORRECTION, FINE = 0, 1
# Sarle's coefficient is 1 for two values, 3/5 for the square of a normal variable and 5/9 for a
# uniform one. This lies midway between the first two.
_TWO_VALUED = 0.8
_TIE = 1e-12  # the relative gap within which two scramblings' sums differ only by rounding


@dataclass(frozen=True, eq=False)
class Statistics:
    """Central moments, which unlike sums of powers keep their digits when the mean is large.

    The sum of two such objects has the samples of both. An array has the rows ``CORRECTION`` and
    ``FINE`` and a column for each functional, unless its shape is stated.

    Attributes:
        m2, m3, m4: The sums of these powers of the deviations from ``mean``.
        low, high: The least and the greatest value.
        scramblings: The sum of the corrections in each scrambling of a quasi-random sequence, of
            shape (scramblings, functionals). Independent samples have no scramblings.
    """

    count: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scramblings: np.ndarray

    @classmethod
    def empty(cls, functionals: int, scramblings: int = 0) -> "Statistics":
        """The statistics of no samples, for so many functionals and scramblings."""
        zero = np.zeros((2, functionals))
        sums = np.zeros((scramblings, functionals))
        return cls(0, zero, zero, zero, zero, zero + np.inf, zero - np.inf, sums)

    def including(self, values: np.ndarray, scrambling: int | None = None) -> "Statistics":
        """The statistics with a further batch of values, of shape (2, functionals, samples)."""
        mean, sums = values.mean(axis=2), np.zeros(self.scramblings.shape)
        if scrambling is not None:
            sums[scrambling] = values[CORRECTION].sum(axis=1)
        d = values - mean[..., None]
        squares = d * d
        return self + Statistics(
            count=values.shape[2],
            mean=mean,
            m2=squares.sum(axis=2),
            m3=(squares * d).sum(axis=2),
            m4=(squares * squares).sum(axis=2),
            low=values.min(axis=2),
            high=values.max(axis=2),
            scramblings=sums,
        )

    def __add__(self, other: "Statistics") -> "Statistics":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / count)
        m2, m3, m4 = self._moments_about(mean) + other._moments_about(mean)
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Statistics(count, mean, m2, m3, m4, low, high, self.scramblings + other.scramblings)

    def of_columns(self, columns: slice) -> "Statistics":
        """The statistics of some of the functionals."""
        arrays = {name: x[:, columns] for name, x in vars(self).items() if name != "count"}
        return Statistics(self.count, **arrays)

    def _moments_about(self, centre: np.ndarray) -> np.ndarray:
        """m2, m3 and m4 for the deviations from another centre, by the binomial theorem."""
        s, n = self.mean - centre, self.count
        return np.array([
            self.m2 + n * s**2,
            self.m3 + 3 * s * self.m2 + n * s**3,
            self.m4 + 4 * s * self.m3 + 6 * s**2 * self.m2 + n * s**4,
        ])  # fmt: skip

    @property
    def varies(self) -> np.ndarray:
        """Whether the samples differ at all."""
        return self.high > self.low

    @property
    def variance(self) -> np.ndarray:
        """The sample variance, or NaN with fewer than two samples."""
        return self.m2 * self.varies / (self.count - 1) if self.count > 1 else self.m2 * np.nan

    @property
    def kurtosis(self) -> np.ndarray:
        """The kurtosis of each φ's corrections: 3 if they are normal, and 1/p for a rare event."""
        m2, m4 = self.m2[CORRECTION], self.m4[CORRECTION]
        defined = self.varies[CORRECTION] & (m2**2 > 0)
        return np.divide(self.count * m4, m2**2, out=np.full(m2.shape, np.nan), where=defined)

    @property
    def is_two_valued(self) -> np.ndarray:
        """Whether each φ is like an indicator, by Sarle's (skewness² + 1) / kurtosis."""
        m2 = np.where(self.m2[FINE] > 0, self.m2[FINE], 1.0)
        # These are the skewness over √count, and the kurtosis over the count.
        skewness, kurtosis = self.m3[FINE] / m2 / np.sqrt(m2), self.m4[FINE] / m2 / m2
        return self.varies[FINE] & (skewness**2 + 1 / self.count > _TWO_VALUED * kurtosis)

    @property
    def scramblings_may_tie(self) -> np.ndarray:
        """For each φ, whether the scramblings can agree far better than their mean is known.

        They can if φ counts an event, which shows in two values of φ or in mostly equal sums.
        """
        if not len(self.scramblings):
            return np.zeros(self.mean.shape[1], dtype=bool)
        ordered = np.sort(self.scramblings, axis=0)
        is_tie = np.diff(ordered, axis=0) <= _TIE * np.abs(ordered).max(axis=0)
        return self.is_two_valued | (is_tie.mean(axis=0) > 0.5)

    @property
    def variance_of_mean(self) -> np.ndarray:
        """The variance of each φ's mean correction, from the scramblings if there are any."""
        if groups := len(self.scramblings):
            means = self.scramblings * (groups / self.count)
            return means.var(axis=0, ddof=1) * self.varies[CORRECTION] / groups
        return self.variance[CORRECTION] / self.count
