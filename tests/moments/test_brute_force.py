"""Every method and solver against a computation that shares no code with them.

The coefficients are polynomials of low degree, so both quadratures are exact.
"""

from functools import cache

import numpy as np
import pytest
from brute_force import solution_map
from problems import relative_error, unstructured_pair

import fem_spde as fs
from fem_spde.api.choices import SAMPLERS, discretiser
from fem_spde.moments.methods import Options
from fem_spde.parallel.communicator import Communicator
from fem_spde.sampling.coupling import Pathwise
from fem_spde.sampling.levels import Levels
from fem_spde.sampling.sampler import Settings

MODES = [
    lambda x: 1 + 0 * x[0],
    lambda x: 2 * x[0] - x[1],
    lambda x: x[0] ** 2 + x[2] * x[1],
    lambda x: x[0] ** 3 - x[1] ** 2 * x[0] + x[2],
]
INITIAL_MODES = [lambda x: 2 * x[0] * (1 - x[1]), lambda x: 1 - x[0] ** 2 + x[2]]


def kernel_of(modes):
    return fs.Kernel(lambda x, y: sum(f(x) * f(y) for f in modes))


def model(dim, kind):
    """The brute force's arguments, and the same problem as an SPDE."""
    drifts, varies = kind == "full", kind in ("full", "forced", "forced heat")
    moves = 0.0 if "heat" in kind else 1.0
    data = {
        "a": lambda x: 0.4 + 0.1 * x[0] ** 2 + 0.1 * x[1],
        "b": lambda x, t: [
            moves * (0.5 - 0.4 * k + 0.3 * x[k - 1] ** 2 + drifts * np.sin(3 * t))
            for k in range(dim)
        ],
        "c": lambda x, t: 0.4 - moves * x[0] * (1 + x[1]) + drifts * t * x[0],
        "d": lambda x, t: 1 + x[0] ** 3 - x[1] + varies * np.cos(5 * t) * x[0],
        "g": lambda t: 0.8 + varies * (np.sin(7 * t) - t),
        "x0": lambda x: x[0] * (2 - x[0]) + x[1] * x[2],
        "modes": MODES,
        "initial_modes": INITIAL_MODES,
        "T": 0.6,
    }
    problem = fs.SPDE(
        diffusion=data["a"],
        advection=data["b"] if drifts else (lambda x: data["b"](x, 0)) if moves else None,
        reaction=data["c"] if drifts else (lambda x: data["c"](x, 0)) if moves else 0.4,
        source=data["d"] if varies else lambda x: data["d"](x, 0),
        noise=fs.Modes(MODES) if varies else kernel_of(MODES),
        noise_scale=data["g"] if varies else 0.8,
        initial=data["x0"],
        initial_covariance=kernel_of(INITIAL_MODES) if varies else fs.Modes(INITIAL_MODES),
        end_time=0.6,
    )
    return data, problem


@cache
def reference(dim, kind, K):
    data, _ = model(dim, kind)
    coarse, fine = unstructured_pair(dim)
    return solution_map(coarse, 5, 5 * K, **data), solution_map(fine, 5 * K, 5 * K, **data)


KINDS = ["heat", "advection", "forced heat", "forced", "full"]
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
    made = Levels(levels, discretiser(model(dim, kind)[1]), SAMPLERS[sampler], settings)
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
