"""E‖X(1)‖² on the unit square with zero walls, under an exponential kernel, by sine series."""

import numpy as np


def squared_norm(a, length, modes=200, order=2400):
    """The variance of a sine's coefficient is the kernel's integral against its autocorrelation."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    s, k = (nodes + 1) / 2, np.pi * np.arange(1, modes + 1)[:, None]
    lags = weights * ((1 - s) * np.cos(k * s) + np.sin(k * s) / k)
    variances = lags @ np.exp(-np.hypot(s[:, None], s) / length) @ lags.T
    rates = a * (k**2 + k.T**2)
    return np.sum(variances * -np.expm1(-2 * rates) / (2 * rates))
