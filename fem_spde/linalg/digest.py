"""A checksum of floating-point numbers that agrees to rounding on any machine."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg


def digest(*arrays: ArrayLike) -> list[float]:
    """The count, the norm and two weighted sums of all entries of some arrays."""
    values = np.concatenate([np.ravel(np.asarray(array, dtype=float)) for array in arrays])
    position = np.arange(len(values))
    # Plain sequences rather than random numbers, which a later numpy might draw differently.
    sums = [values @ ((position * step) % 1 - 0.5) for step in (2**0.5, 5**0.5)]
    norm = linalg.norm(values, check_finite=False)  # numpy's overflows in extreme units
    return [len(values), float(norm), *map(float, sums)]
