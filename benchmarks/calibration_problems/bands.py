"""Bands for random quantities, which a correct library leaves with the probability FALSE_ALARM.

That probability is over the seeds, and holds for each comparison. The bands rest on the central
limit theorem, so it is approximate. An error that is not random, such as that of a mesh, is not
in them: a test adds it, and says where it comes from.
"""

import math

from scipy import stats

#: With this level, a hundred comparisons all pass for 99% of the seeds.
FALSE_ALARM = 1e-4
#: The half-width of a band for a normal quantity, in standard errors: 3.89.
Z = stats.norm.isf(FALSE_ALARM / 2)
#: The samples on which ``truncation_bias`` is measured, on all but the largest meshes.
TRUNCATION_SAMPLES = 256

_SCRAMBLINGS = 16
# For the square of a normal number, most of a scrambling's error comes from its two outermost
# points, each with an exponential law. Their sum has this skewness, and a bounded φ gives less.
_SCRAMBLING_SKEWNESS = math.sqrt(2)


def sampling_band(result):
    """The distance by which an estimate may differ from its own expectation.

    It is the half-width of Student's interval, plus the Cornish–Fisher term for the skewness. A
    skewed sample that lacks its large values has both a low mean and a low standard error.
    """
    student = stats.t.isf(FALSE_ALARM / 2, result.degrees_of_freedom)
    third_cumulant = sum(
        _skewness_of_mean(level, result.sampler) * level.standard_error**3
        for level in result.levels
        if level.variance > 0
    )
    skewness = third_cumulant / result.standard_error**3
    return (student + skewness * (2 * Z**2 + 1) / 6) * result.standard_error


def _skewness_of_mean(level, sampler):
    """A bound on the skewness of a level's mean. For any law, skewness² ≤ kurtosis − 1."""
    if sampler == "qmc":
        return _SCRAMBLING_SKEWNESS / math.sqrt(_SCRAMBLINGS)
    return math.sqrt((level.kurtosis - 1) / level.samples)


def error_band(result):
    """The distance by which an estimate may miss the answer, if its ``bias`` is not too small."""
    return result.bias + sampling_band(result)


def chi_square_band(degrees_of_freedom):
    """The lowest and the highest mean of so many squares of standard normal numbers."""
    low, high = stats.chi2.interval(1 - FALSE_ALARM, degrees_of_freedom)
    return low / degrees_of_freedom, high / degrees_of_freedom


def degrees_of_variance(samples, kurtosis):
    """The degrees of freedom of the χ² law that scatters as much as a sample variance does."""
    return 2 * samples / (kurtosis - 1)
