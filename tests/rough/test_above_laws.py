"""Paths that start above a law: when a tight rmse calls for them, and what their steps cost."""

import numpy as np
from scipy import linalg

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.noise import representation
from fem_spde.parallel.communicator import ALONE
from fem_spde.sampling import from_draws
from fem_spde.sampling.paths.graded import GradedPaths

ROD = fs.SPDE(diffusion=0.1, noise=fs.Matern(1.0, 0.25, 1.5))


def squared_norms(cells):
    """E ‖X‖² on a level, exactly and under four equal steps, and the level's fastest rate."""
    level = discretiser(ROD)(fs.Level(fs.Interval(0, 1).mesh(1 / cells)), ALONE)
    rates, W = linalg.eigh(level.operators.A.toarray(), level.operators.M.toarray())
    (noise,) = level.inputs.values()
    settled = np.diag(W.T @ noise.matrix(level.inputs.loads, level.inputs.loads) @ W) / (2 * rates)
    half = np.outer(GradedPaths(level, 0.1, ALONE).lengths, rates) / 2
    kept = np.prod((1 - half) / (1 + half), axis=0)
    return settled @ -np.expm1(-2 * rates), settled @ (1 - kept**2), level.scheme.fastest


def test_the_error_of_the_steps_cancels_between_a_level_that_has_the_slow_modes_and_a_fine_one():
    (exact, stepped, fastest), (fine_exact, fine_stepped, _) = map(squared_norms, (13, 208))
    assert 1 < fastest / from_draws._RESOLVES_SLOW_MODES < 1.1
    error, fine_error = stepped - exact, fine_stepped - fine_exact
    assert abs(fine_error - error) < from_draws._UNCANCELLED * abs(fine_error)


def test_a_kernel_goes_on_a_grid_once_the_rmse_leaves_it_no_low_rank(monkeypatch):
    monkeypatch.setattr(representation, "_MANY_PIVOTS", 70)
    levels, truth = fs.Hierarchy(fs.Interval(0, 1), 1 / 8), squared_norms(208)[0]
    loose, tight = (fs.mlmc(ROD, levels, fs.SquaredNorm(), rmse=x, seed=1) for x in (1e-2, 1e-4))
    assert loose.levels[0].error == 0 < tight.levels[0].error
    assert abs(tight.estimate - truth) < 3e-4
