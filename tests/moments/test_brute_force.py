"""Every method and solver against a computation that shares no code with them.

The coefficients are polynomials of low degree, so both quadratures are exact.
"""

from functools import cache

import numpy as np
import pytest
from brute_force import solution_map
from polynomial_models import KINDS, model
from problems import relative_error, unstructured_pair

import fem_spde as fs
from fem_spde.api.choices import SAMPLERS, discretiser
from fem_spde.moments.methods import Options
from fem_spde.parallel.communicator import Communicator
from fem_spde.resolution.adaptivity import adapted_mesh
from fem_spde.sampling.coupling import Pathwise
from fem_spde.sampling.levels import Levels
from fem_spde.sampling.sampler import Settings

pytestmark = pytest.mark.usefixtures("small_scans")


@cache
def reference(dim, kind, K):
    data, _ = model(dim, kind)
    coarse, fine = unstructured_pair(dim)
    return solution_map(coarse, 5, 5 * K, **data), solution_map(fine, 5 * K, 5 * K, **data)


METHODS = [
    ("recursion", "direct"),
    ("recursion", "multigrid"),
    ("closed-form", "auto"),
    ("low-rank", "direct"),
    ("low-rank", "multigrid"),
    ("auto", "auto"),
]
CASES = [
    (dim, kind, K, method, solver)
    for dim, K in [(1, 1), (1, 3), (2, 3), (2, 4), (3, 2)]
    for kind in KINDS
    for method, solver in METHODS
    if (kind, method) != ("full", "closed-form")
]


@pytest.mark.parametrize(("dim", "kind", "K", "method", "solver"), CASES)
def test_moments_match_brute_force(dim, kind, K, method, solver):
    (coarse_mean, Zc), (fine_mean, Zf) = reference(dim, kind, K)
    coarse, fine = unstructured_pair(dim)
    levels = fs.Level(coarse, 5), fs.Level(fine, 5 * K)
    tol = 1e-10 if method == "low-rank" else None
    pair = fs.solve_pair(model(dim, kind)[1], *levels, method=method, solver=solver, tol=tol)

    assert relative_error(pair.coarse.mean, coarse_mean) < 1e-7
    assert relative_error(pair.fine.mean, fine_mean) < 1e-7
    assert relative_error(pair.coarse.covariance(), Zc @ Zc.T) < 1e-7
    assert relative_error(pair.fine.covariance(), Zf @ Zf.T) < 1e-7
    # Dropping a variance tol from one level moves a cross-covariance by up to its square root.
    bound = 1e-7 if tol is None else np.sqrt(tol)
    assert relative_error(pair.cross_covariance(), Zc @ Zf.T) < bound


@pytest.mark.parametrize(
    ("dim", "kind"), [(1, "full"), (2, "advection"), (2, "full"), (3, "forced")]
)
@pytest.mark.parametrize("sampler", ["path", "covariance"])
def test_samplers_have_the_brute_force_moments(dim, kind, sampler):
    """Means, covariances and cross-covariances of samples, each within 4.5 standard errors."""

    (coarse_mean, Zc), (fine_mean, Zf) = reference(dim, kind, 3)
    levels = [fs.Level(mesh, n) for mesh, n in zip(unstructured_pair(dim), (5, 15), strict=True)]
    settings = Settings(Options(), Pathwise(), Communicator())
    made = Levels(
        levels, discretiser(model(dim, kind)[1]), SAMPLERS[sampler], settings, adapted_mesh
    )
    pair = made.sampler(1, made.sampler(0, None, None), None)
    count = 20_000
    samples = np.hstack(pair.draw(np.random.default_rng(3), count))

    Z = np.vstack([Zf, Zc])
    random = Z.any(axis=1)
    centred, exact = (
        (samples - np.append(fine_mean, coarse_mean))[:, random],
        (Z @ Z.T)[random][:, random],
    )
    variance = np.diag(exact)
    assert (np.abs(centred.mean(axis=0)) < 4.5 * np.sqrt(variance / count)).all()
    errors = np.sqrt((np.outer(variance, variance) + exact**2) / count)
    assert (np.abs(centred.T @ centred / count - exact) < 4.5 * errors).all()
