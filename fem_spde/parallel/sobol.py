"""Scrambled Sobol points, turned into standard normal numbers.

The direction numbers are scipy's. The scrambling is ours, since what scipy draws for a seed depends
on its version: a random triangular matrix and a digital shift (Matoušek 1998).
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from ..parallel.streams import Purpose, stream

_MOST_DIMENSIONS = 128  # later directions carry too little variance to gain from being even
BITS = 30  # scipy's default, and part of what a seed means
_WEIGHTS = 2 ** np.arange(BITS, dtype=np.uint32)[::-1]  # of the digits, the leading one first


def to_normal(points: np.ndarray) -> np.ndarray:
    """The inverse normal at the centre of each point's cell, as a coordinate can be exactly 0."""
    return ndtri(points + 0.5 ** (BITS + 1))


@cache
def _direction(bit: int) -> np.ndarray:
    """The digits of a direction number in each coordinate: the point whose Gray code is 2**bit."""
    from scipy.stats import qmc  # here, because importing it takes longer than a small run

    engine = qmc.Sobol(_MOST_DIMENSIONS, scramble=False, bits=BITS)
    point = engine.fast_forward(2 ** (bit + 1) - 1).random(1)[0]
    return (point[:, None] * 2**BITS).astype(np.uint32) // _WEIGHTS % 2


class SobolNormals:
    """One scrambling. The leading coordinates are Sobol's, and any further ones pseudo-random."""

    def __init__(self, seed: int, level: int, scrambling: int, dimension: int) -> None:
        self._seed, self._key, self._position = seed, (level, scrambling), 0
        shape = int(np.clip(dimension, 1, _MOST_DIMENSIONS)), BITS
        random = stream(seed, Purpose.SCRAMBLING, *self._key)
        self._shift = random.integers(2, size=shape, dtype=np.uint32) @ _WEIGHTS[::-1]
        below = np.tril(random.integers(2, size=(*shape, BITS), dtype=np.uint32), -1)
        self._matrices = (below + np.eye(BITS)).astype(np.uint8)
        self._directions = np.empty((0, shape[0]), dtype=np.uint32)

    def seek(self, position: int) -> "SobolNormals":
        """Go to a point of the sequence."""
        self._position = position
        return self

    def points(self, first: int, count: int) -> np.ndarray:
        """Some of the sequence in Gray code order, of shape (coordinates, points)."""
        for bit in range(len(self._directions), (first + count - 1).bit_length()):
            digits = np.einsum("dij,dj->di", self._matrices, _direction(bit)[: len(self._shift)])
            self._directions = np.vstack([self._directions, digits % 2 @ _WEIGHTS])
        is_in_code = (first ^ first >> 1) >> np.arange(len(self._directions)) & 1 == 1
        start = self._shift ^ np.bitwise_xor.reduce(self._directions[is_in_code])
        # From one index to the next, the Gray code changes in the lowest bit that is set.
        indices = np.arange(first + 1, first + count)
        changes = self._directions[np.log2(indices & -indices).astype(int)]
        return np.bitwise_xor.accumulate(np.vstack([start, changes])).T / 2**BITS

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """The next points, as an array of shape (coordinates, points)."""
        dimension, count = size
        leading = to_normal(self.points(self._position, count)[:dimension])
        others = stream(self._seed, Purpose.SCRAMBLING, *self._key, self._position)
        self._position += count
        return np.vstack([leading, others.standard_normal((dimension - len(leading), count))])
