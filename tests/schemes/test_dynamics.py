"""The closed form on small random matrices."""

import numpy as np
import pytest
from small_matrices import RandomOperators, euler, stein_residual

from fem_spde.model.covariance import Timing
from fem_spde.moments import recursion
from fem_spde.moments.closed_form import means_in
from fem_spde.parallel.communicator import Communicator

DRIFTS = pytest.mark.parametrize("reaction", [None, -2.0, 0.0, 3.0])


def projected(scheme):
    operators = scheme.operators
    return scheme.project(operators.M.toarray(), scheme.R.toarray(), scheme.drifts)


@DRIFTS
@pytest.mark.parametrize("steps", [1, 7, 64])
def test_the_covariance_solves_its_stein_equation(reaction, steps):
    scheme = euler(RandomOperators(6, steps, reaction), steps)
    (W, dynamics), G = projected(scheme), np.random.default_rng(1).standard_normal((6, 3))
    sigma = dynamics.cross_covariance(dynamics, {Timing.WHITE: W.T @ G @ G.T @ W}, 0)
    assert stein_residual(scheme, W @ sigma @ W.T, G @ G.T) < 1e-11


@DRIFTS
def test_the_mean_is_that_of_the_steps(reaction):
    scheme = euler(RandomOperators(5, 2, reaction), 11)
    (mean,) = means_in(*projected(scheme), scheme.mean_loads(), 0)
    assert mean == pytest.approx(scheme.means(Communicator())[0], abs=1e-13)


@DRIFTS
@pytest.mark.parametrize("scale", [2.0, np.cos])
def test_the_cross_covariance_is_that_of_the_recursion(reaction, scale):
    coarse = euler(RandomOperators(4, 3, reaction, scale), 3)
    fine = euler(RandomOperators(7, 4, reaction, scale), 12)
    (V, left), (W, right) = projected(coarse), projected(fine)
    Q = dict(
        zip(
            (Timing.WHITE, Timing.START),
            np.random.default_rng(5).standard_normal((2, 4, 7)),
            strict=True,
        )
    )
    loads = {name: V.T @ matrix @ W for name, matrix in Q.items()}
    loads[Timing.START] = right.first_loads(left.first_loads(loads[Timing.START]).T).T
    stepped = recursion.cross_covariance(coarse, fine, lambda n, k: Q[n].T[:, k], Communicator())
    assert V @ left.cross_covariance(right, loads, 0) @ W.T == pytest.approx(stepped, abs=1e-13)
