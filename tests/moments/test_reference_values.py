"""Discrete and analytic values that were computed outside the project."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import Elements
from problems import PAPER, PAPER_NORMS, paper_level

import fem_spde as fs

#: For h = 2^-k: E‖X_h − X_2h‖², and the variance of ‖X_h‖² − ‖X_2h‖², pathwise and optimal.
PAIRS = {
    4: (4.949429e-02, 4.034589e-01, 1.912e-01),
    5: (1.078807e-02, 3.130021e-02, 1.434e-02),
    6: (2.433624e-03, 2.191819e-03, 9.817e-04),
    7: (5.579049e-04, 1.474542e-04, 6.496e-05),
    8: (1.289496e-04, 9.724792e-06, 4.232e-06),
    10: (6.963787e-06, 4.098858e-08, 1.754e-08),
}
CENTRED = replace(PAPER, initial=0.0)
AS_KERNEL = replace(
    PAPER,
    noise=fs.Kernel(
        lambda x, y: 25 * (x[0] * y[0]) ** -0.45 + 25 * ((1 - x[0]) * (1 - y[0])) ** -0.45
    ),
)


def squared_norm(problem, level, **options):
    return fs.solve(problem, level, **options).expectation(fs.SquaredNorm())


def variance_of_correction(pair):
    """Var(ηᵀHη) = 2 ‖H‖², for the joint normal vector η of a centred pair."""
    Zf, Zc = pair.fine.factor @ pair._coupling.fine, pair.coarse.factor @ pair._coupling.coarse
    Mf, Mc = (Elements(field.mesh).mass() for field in (pair.fine, pair.coarse))
    return 2 * np.sum((Zf.T @ Mf @ Zf - Zc.T @ Mc @ Zc) ** 2)


@pytest.mark.parametrize("k", PAPER_NORMS)
def test_singular_modes(k):
    assert squared_norm(PAPER, paper_level(k)) == pytest.approx(PAPER_NORMS[k], rel=1e-8)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
@pytest.mark.parametrize("k", [1, 3, 5, 8])
def test_singular_kernel(k, method):
    value = squared_norm(AS_KERNEL, paper_level(k), method=method, tol=1e-8)
    assert value == pytest.approx(PAPER_NORMS[k], rel=1e-7)


@pytest.mark.parametrize("k", PAIRS)
def test_pathwise_pairs(k):
    pair = fs.solve_pair(CENTRED, paper_level(k - 1), paper_level(k))
    assert pair.mean_square_distance() == pytest.approx(PAIRS[k][0], rel=1e-5)
    assert variance_of_correction(pair) == pytest.approx(PAIRS[k][1], rel=1e-5)


@pytest.mark.parametrize("k", PAIRS)
def test_optimal_pairs(k):
    pair = fs.solve_pair(CENTRED, paper_level(k - 1), paper_level(k), coupling="optimal")
    # The reference has four digits.
    assert variance_of_correction(pair) == pytest.approx(PAIRS[k][2], rel=5e-4)
    assert pair.mean_square_distance() < PAIRS[k][0]


def sines(*waves):
    return lambda x: np.prod([np.sin(k * np.pi * x[i]) for i, k in enumerate(waves)], axis=0)


ONE_MODE = {
    "interval": (
        fs.Hierarchy(fs.Interval(0, 1), 1 / 16, 16),
        {"advection": (0.5,), "reaction": 0.3},
        lambda x: np.exp(-2.5 * x[0]) * np.sin(np.pi * x[0]),
        0.0214963130,
    ),
    "triangle": (
        fs.Hierarchy(fs.Polygon([(0, 0), (1, 0), (1, 1)]), 1 / 16, 64),
        {},
        lambda x: sines(2, 1)(x) - sines(1, 2)(x),
        0.0253289857,
    ),
    "cube": (
        fs.Hierarchy(fs.Box((0, 0, 0), (1, 1, 1)), 1 / 6, 16),
        {},
        sines(1, 1, 1),
        0.0210519990,
    ),
}


def one_mode_errors(name):
    levels, coefficients, mode, exact = ONE_MODE[name]
    problem = fs.SPDE(diffusion=0.1, noise=fs.Modes([mode]), **coefficients)
    how = {"method": "low-rank", "tol": 1e-6}
    return np.array([squared_norm(problem, level, **how) / exact - 1 for level in levels[:3]])


@pytest.mark.parametrize("name", ONE_MODE)
def test_one_mode_converges_at_second_order(name):
    errors = one_mode_errors(name)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.1)
    assert abs(errors[2]) < 0.02


def test_white_noise_in_the_limit():
    """The error is of first order in h, which one step of extrapolation removes."""
    problem = fs.SPDE(noise=fs.WhiteNoise())
    coarse, middle, fine = (squared_norm(problem, paper_level(k)) for k in (7, 8, 9))
    assert (middle - coarse) / (fine - middle) == pytest.approx(2, abs=0.02)
    assert 2 * fine - middle == pytest.approx(0.0833333332, rel=2e-5)
