"""The Krylov space on small random matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import linalg
from small_matrices import definite

from fem_spde.linalg.krylov import KrylovSpace
from fem_spde.linalg.partition import Partition
from fem_spde.parallel.communicator import Communicator
from fem_spde.solvers.direct import DirectSolver

SIZE = 120


@pytest.fixture
def grown():
    """A function that makes more sweeps for a Lyapunov equation, and returns M, A, loads, space."""
    random = np.random.default_rng(0)
    M, A = (sp.csr_array(definite(SIZE, random, condition)) for condition in (3, 1e4))
    loads = random.standard_normal((2, SIZE))
    R = M + A / 1e4
    shifts = [(s, DirectSolver(A + s * R)) for s in (1.0, 1e2, 1e4)]
    space = KrylovSpace([M, R], R, shifts, Partition(Communicator(), M.shape[0]), floor=1e-12)

    def grown(sweeps):
        for _ in range(sweeps):
            space.sweep(random.standard_normal((2 * len(shifts), 2)) @ loads)
        return M.toarray(), A.toarray(), loads, space

    return grown


def test_the_basis_is_orthonormal_and_the_matrices_are_its_projections(grown):
    M, A, _, space = grown(4)
    assert space.extend_by_arnoldi()
    V = space.basis
    assert np.abs(V @ M @ V.T - np.eye(len(V))).max() < 1e-6
    assert np.abs(V @ M @ V.T - space.M).max() < 1e-12
    assert np.abs(V @ (M + A / 1e4) @ V.T - space.R).max() < 1e-12


def test_the_residual_of_the_lyapunov_equation_falls_long_before_the_space_is_full(grown):
    residuals = []
    for _ in range(3):
        M, A, loads, space = grown(4)
        rates, W = linalg.eigh(1e4 * (space.R - space.M), space.M)
        f, U = loads @ space.basis.T @ W, space.basis.T @ W
        sigma = U @ (f.T @ f / np.add.outer(rates, rates)) @ U.T
        residuals.append(np.abs(A @ sigma @ M + M @ sigma @ A - loads.T @ loads).max())
    assert len(space) <= 0.6 * SIZE
    assert residuals[2] < residuals[1] / 10 < residuals[0] / 100
