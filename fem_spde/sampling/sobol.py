"""Scrambled Sobol points, turned into standard normal numbers.

The direction numbers are scipy's. The scrambling is ours, since what scipy draws for a seed depends
on its version: a random triangular matrix and a digital shift (Matoušek 1998).
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from ..errors import LimitError
from ..parallel.streams import Purpose, stream

#: The independent scramblings, whose spread gives the error of an estimate.
SCRAMBLINGS = 16
_MOST_DIMENSIONS, _BITS = 128, 30
_WEIGHTS = 2 ** np.arange(_BITS, dtype=np.uint32)[::-1]  # of the digits, the leading one first


def require_points(samples: float) -> None:
    """Refuse more samples than the scramblings have distinct points."""
    if samples > SCRAMBLINGS * 2**_BITS:
        raise LimitError(
            f"sampler='qmc' has 2**{_BITS} Sobol points for each of its {SCRAMBLINGS} scramblings, "
            f"and a level needs {samples:.3g} samples. Ask for fewer, or for a larger rmse."
        )


def to_normal(points: np.ndarray) -> np.ndarray:
    """The inverse normal at the centre of each point's cell, as a coordinate can be exactly 0."""
    return ndtri(points + 0.5 ** (_BITS + 1))


@cache
def _direction(bit: int) -> np.ndarray:
    """The digits of a direction number in each coordinate: the point whose Gray code is 2**bit."""
    from scipy.stats import qmc  # here, because importing it takes longer than a small run

    engine = qmc.Sobol(_MOST_DIMENSIONS, scramble=False, bits=_BITS)
    point = engine.fast_forward(2 ** (bit + 1) - 1).random(1)[0]
    return (point[:, None] * 2**_BITS).astype(np.uint32) // _WEIGHTS % 2


class SobolNormals:
    """One scrambling. The leading coordinates are Sobol's, and any further ones pseudo-random."""

    def __init__(self, seed: int, level: int, scrambling: int, dimension: int) -> None:
        self._seed, self._key, self._position = seed, (level, scrambling), 0
        shape = int(np.clip(dimension, 1, _MOST_DIMENSIONS)), _BITS
        random = stream(seed, Purpose.SCRAMBLING, *self._key)
        self._shift = random.integers(2, size=shape, dtype=np.uint32) @ _WEIGHTS[::-1]
        below = np.tril(random.integers(2, size=(*shape, _BITS), dtype=np.uint32), -1)
        self._matrices = (below + np.eye(_BITS)).astype(np.uint8)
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
        return np.bitwise_xor.accumulate(np.vstack([start, changes])).T / 2**_BITS

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """The next points, as an array of shape (coordinates, points)."""
        dimension, count = size
        leading = to_normal(self.points(self._position, count)[:dimension])
        others = stream(self._seed, Purpose.SCRAMBLING, *self._key, self._position)
        self._position += count
        return np.vstack([leading, others.standard_normal((dimension - len(leading), count))])
