"""Scrambled Sobol points, turned into standard normal numbers.

The direction numbers are scipy's. The scrambling is ours, since what scipy draws for a seed depends
on its version: a random triangular matrix and a digital shift (Matoušek 1998).
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from .streams import Purpose, stream

_MOST_DIMENSIONS = 128  # later directions carry too little variance to gain from being even
BITS = 30  # scipy's default, and part of what a seed means
_PLACE_VALUES = 2 ** np.arange(BITS, dtype=np.uint32)[::-1]  # the leading binary digit first


def to_normal(points: np.ndarray) -> np.ndarray:
    """The normal quantiles of Sobol coordinates. Half a last digit is added, as one can be 0."""
    return ndtri(points + 0.5 ** (BITS + 1))


@cache
def _direction(bit: int) -> np.ndarray:
    """The binary digits of direction number ``bit``, of shape (coordinates, BITS).

    They are read off the unscrambled point whose Gray code is 2**bit.
    """
    from scipy.stats import qmc  # here, because importing it takes longer than a small run

    engine = qmc.Sobol(_MOST_DIMENSIONS, scramble=False, bits=BITS)
    point = engine.fast_forward(2 ** (bit + 1) - 1).random(1)[0]
    return (point[:, None] * 2**BITS).astype(np.uint32) // _PLACE_VALUES % 2


class SobolNormals:
    """Normal numbers from one scrambling of Sobol's sequence, drawn like a numpy Generator's.

    The leading coordinates are Sobol's, and any further ones are pseudo-random.
    """

    def __init__(self, seed: int, level: int, scrambling: int, dimension: int) -> None:
        self._seed, self._key = seed, (level, scrambling)
        self._position = 0
        shape = int(np.clip(dimension, 1, _MOST_DIMENSIONS)), BITS
        random = stream(seed, Purpose.SCRAMBLING, *self._key)
        self._shift = random.integers(2, size=shape, dtype=np.uint32) @ _PLACE_VALUES[::-1]
        below = np.tril(random.integers(2, size=(*shape, BITS), dtype=np.uint32), -1)
        self._matrices = (below + np.eye(BITS)).astype(np.uint8)
        self._directions = np.empty((0, shape[0]), dtype=np.uint32)

    def seek(self, position: int) -> "SobolNormals":
        """Make the point number ``position`` the next one to be drawn, and return this object."""
        self._position = position
        return self

    def points(self, first: int, count: int) -> np.ndarray:
        """``count`` points in [0, 1) from number ``first`` on, of shape (coordinates, points).

        The sequence is in Gray code order.
        """
        for bit in range(len(self._directions), (first + count - 1).bit_length()):
            digits = np.einsum("dij,dj->di", self._matrices, _direction(bit)[: len(self._shift)])
            self._directions = np.vstack([self._directions, digits % 2 @ _PLACE_VALUES])
        gray_code = first ^ (first >> 1)
        is_in_code = ((gray_code >> np.arange(len(self._directions))) & 1) == 1
        start = self._shift ^ np.bitwise_xor.reduce(self._directions[is_in_code])
        # From one index to the next, the Gray code changes in the lowest bit that is set.
        indices = np.arange(first + 1, first + count)
        changes = self._directions[np.log2(indices & -indices).astype(int)]
        return np.bitwise_xor.accumulate(np.vstack([start, changes])).T / 2**BITS

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """The next points as normal numbers. ``size`` is their shape, (coordinates, points)."""
        dimension, count = size
        leading = to_normal(self.points(self._position, count)[:dimension])
        others = stream(self._seed, Purpose.SCRAMBLING, *self._key, self._position)
        self._position += count
        return np.vstack([leading, others.standard_normal((dimension - len(leading), count))])
