"""A rod whose stationary law is known for all its parameters.

X is a normal number times sin(πx).
"""

import math

import numpy as np

import fem_spde as fs

MIDDLE = fs.PointValue(0.5)


def levels():
    return fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)


def rod(conductivity, power, size):
    return fs.SPDE(
        diffusion=conductivity,
        source=lambda x: power * np.pi**2 * np.sin(np.pi * x[0]),
        noise=fs.Modes([lambda x: size * np.sin(np.pi * x[0])]),
        end_time=math.inf,
    )


def middle(conductivity, power, size):
    """The mean and the deviation at x = 1/2."""
    return power / conductivity, size / (np.pi * np.sqrt(2 * conductivity))
