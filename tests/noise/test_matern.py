import numpy as np
import pytest
from scipy import integrate, stats

import fem_spde as fs


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2, 2.5, 3.5, 7.3, 29.5, 30, 400, 1e5])
def test_values_match_the_gamma_mixture(nu):
    """The Matérn kernel is E exp(−ν r² / 2ℓ²G) with G ~ Gamma(ν)."""
    r = np.array([0, 1e-3, 0.1, 0.37, 1.0, 2.5, 1e4])
    y = np.array([0.6 * r, 0.8 * r, 0 * r]) + 5.0
    expected = [
        integrate.quad(
            lambda p, r=r: np.exp(-nu * r**2 / (2 * 0.5**2 * stats.gamma.ppf(p, nu))),
            0, 1, points=[1e-6, 1e-4, 1e-2, 1 - 1e-3], epsabs=1e-10, limit=200,
        )[0]
        for r in r
    ]  # fmt: skip
    values = fs.Matern(2.0, 0.5, nu)._on(None).values(np.full((3, 1), 5.0), y)[0]
    np.testing.assert_allclose(values, 2 * np.array(expected), atol=2e-8)


def test_infinite_smoothness_is_the_gaussian_kernel():
    x = np.random.default_rng(0).random((3, 7))
    squares = ((x[:, :, None] - x[:, None]) ** 2).sum(axis=0)
    np.testing.assert_allclose(
        fs.Matern(3, 0.4, np.inf)._on(None).values(x, x), 3 * np.exp(-squares / 0.32)
    )
