"""The paper's a-priori sample sizes and time steps (Petersson 2019, Propositions 3.5 and 4.2)."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, finite_number, positive_number


def _ceil(value: float) -> int:
    return math.ceil(value * (1 - 1e-14))  # so that 0.1**-4 gives 10000


def paper_steps(h: float, delta: float = 1.0, end_time: float = 1.0) -> int:
    """The number of time steps for which Δt is at most h^(2/δ).

    Args:
        h: The mesh size.
        delta: The Hölder exponent δ in time of the paper's coefficients g and d, from 1/2 to 1.
        end_time: The time that the steps span.
    """
    if not 0.5 <= (delta := finite_number("delta", delta)) <= 1:
        raise InputError(f"delta must lie between 1/2 and 1, not {delta!r}")
    return _ceil(positive_number("end_time", end_time) * positive_number("h", h) ** (-2 / delta))


def paper_mc_samples(h: float) -> int:
    """The number of samples N = ⌈h⁻⁴⌉, for ``mc(…, samples=)``.

    Args:
        h: The mesh size.
    """
    return _ceil(positive_number("h", h) ** -4)


def paper_mlmc_samples(h: Sequence[float], epsilon: float = 1.0) -> list[int]:
    """The number of samples on each level, for ``mlmc(…, samples=)``.

    Level 0 gets ⌈h_L⁻⁴⌉, and level ℓ gets ⌈h_L⁻⁴ h_ℓ² ℓ^(1+ε)⌉.

    Args:
        h: The mesh sizes h_0 to h_L, from coarse to fine.
        epsilon: The positive ε, which keeps the sum of the levels' variances bounded as L grows.
    """
    sizes = [positive_number("each h", size) for size in h] if np.iterable(h) else []
    if not sizes or sorted(set(sizes), reverse=True) != sizes:
        raise InputError(f"h must list the levels' mesh sizes from coarse to fine, not {h!r}")
    power = 1 + positive_number("epsilon", epsilon)
    return [
        _ceil(sizes[-1] ** -4 * (size**2 * level**power if level else 1))
        for level, size in enumerate(sizes)
    ]
