import numpy as np
import pytest
from scipy import stats

from fem_spde.estimation.statistics import Statistics


def test_batches_add_up_to_the_moments_of_all_samples_despite_a_large_mean():
    noise = np.random.default_rng(0).exponential(size=(2, 3, 1000))
    statistics = Statistics.empty(3, 0)
    for batch in np.split(1e7 + noise, [1, 10, 600], axis=2):
        statistics = statistics.including(batch)
    assert statistics.count == 1000
    assert statistics.mean - 1e7 == pytest.approx(noise.mean(axis=2))
    assert statistics.variance == pytest.approx(noise.var(axis=2, ddof=1))
    assert statistics.kurtosis == pytest.approx(stats.kurtosis(noise[0], axis=1, fisher=False))
