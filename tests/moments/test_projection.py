"""The projection on small random matrices."""

import numpy as np
import pytest
from small_matrices import RandomOperators, euler, stein_residual

from fem_spde.model.spde import ARGUMENT_SOURCES
from fem_spde.moments.low_rank.budget import Budget
from fem_spde.moments.low_rank.error_estimator import ErrorEstimator
from fem_spde.moments.low_rank.expansion import Expansion
from fem_spde.moments.low_rank.mean import projected_means
from fem_spde.moments.low_rank.projection import Projection
from fem_spde.noise.noise import ModeSource
from fem_spde.parallel.communicator import Communicator


@pytest.fixture(params=[None, -1.0, 2.0])
def scheme(request):
    return euler(RandomOperators(150, reaction=request.param), 200)


def test_the_covariance_solves_its_stein_equation_in_a_smaller_space(scheme):
    partition = scheme.operators.rows
    loads = np.random.default_rng(1).standard_normal((2, 150))
    modes = Expansion(ModeSource(None, loads), partition, lambda: scheme.solver_for(scheme.R), 1.0)
    estimator = ErrorEstimator(scheme, partition, modes.effects.sum(), np.asarray)
    projection = Projection(scheme, estimator, partition, 1e-9, Budget())
    moments = projection({ARGUMENT_SOURCES[0]: modes}, 1e-9)
    V = moments.lift(np.eye(len(moments.covariance)))
    assert V.shape[1] < 120 or scheme.operators.reaction is None  # a random drift mixes all modes
    assert moments.error < 1e-9 * np.trace(moments.covariance)
    # The equation's operator has the condition number 500 of A.
    assert stein_residual(scheme, V @ moments.covariance @ V.T, loads.T @ loads) < 500e-9


def test_the_mean_is_that_of_the_steps(scheme):
    partition = scheme.operators.rows
    (mean,) = projected_means(scheme, partition, scheme.mean_loads(), 1e-9)
    assert mean == pytest.approx(scheme.means(Communicator())[0], abs=1e-8 * np.abs(mean).max())
