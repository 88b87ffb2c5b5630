"""The pivoted Cholesky factorisation of a small random matrix. A point is a row's number."""

import numpy as np
import pytest
from small_matrices import definite

import fem_spde as fs
from fem_spde.linalg.pivots import Pivots
from fem_spde.parallel.communicator import Communicator


def pivots_of(Q):
    def values(x, y):
        return Q[np.ix_(x[0].astype(int), y[0].astype(int))]

    x = np.arange(len(Q), dtype=float)[None]
    return Pivots(values, lambda x: np.diag(values(x, x)), x, np.ones(len(Q)), Communicator())


def residual(Q, pivots):
    rows = Q[pivots.x[0].astype(int)]
    modes = pivots.whitened(rows)
    return Q - modes.T @ modes


def test_the_residual_is_a_covariance_with_the_stated_trace():
    Q = definite(40, np.random.default_rng(0), 1e8)
    pivots = pivots_of(Q)
    for stage in range(1, 4):
        pivots.extend(8)
        rest = residual(Q, pivots)
        assert len(pivots.L) == 8 * stage
        assert np.linalg.eigvalsh(rest)[0] > -1e-12 * Q.max()
        assert np.abs(rest[pivots.x[0].astype(int)]).max() < 1e-12 * Q.max()
        assert pivots.left_out == pytest.approx(np.trace(rest))


def test_the_factorisation_stops_at_the_rank():
    G = np.random.default_rng(1).standard_normal((30, 5))
    pivots = pivots_of(G @ G.T)
    pivots.extend(12)
    assert (len(pivots.L), pivots.left_out) == (5, 0)
    assert np.abs(residual(G @ G.T, pivots)).max() < 1e-12


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(fs.InputError, match="not positive semidefinite"):
        pivots_of(np.array([[1.0, 2.0], [2.0, 1.0]])).extend(1)
