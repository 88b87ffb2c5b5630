"""Circulant embedding of a stationary kernel on a uniform grid.

The grid is padded to a periodic one, a torus. The covariance matrix there is circulant, so the FFT
diagonalises it. The embedding is valid, and fields can be drawn, if no eigenvalue is negative.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..linalg.pivots import KernelValues
from ..resources import require_memory
from .noise import Normals

_GROWTH = 1.15  # of the torus's shorter sides, each time that the embedding is not valid
_BYTES_PER_POINT = 100  # the lags, the kernel, and a complex field with its transform


class Circulant:
    """The covariance of a field's values on a grid of some ``shape`` and ``spacing``.

    Args:
        q: The kernel.
        reach: The distance beyond which q is negligible.
        stride: A coarser grid takes every ``stride``-th point along each axis.

    Attributes:
        sides: The shape of the torus, at first the smallest that keeps all lags apart.
    """

    def __init__(
        self, q: KernelValues, shape: Sequence[int], spacing: float, reach: float, stride: int = 1
    ) -> None:
        self._q, self.shape, self._spacing, self._stride = q, tuple(shape), spacing, stride
        self._embed([n + min(n - 1, math.ceil(reach / spacing)) for n in shape])

    def _embed(self, sides: Sequence[float]) -> None:
        """Find the eigenvalues on a torus that has at least these sides."""
        k = self._stride
        self.sides = tuple(k * fft.next_fast_len(math.ceil(n / k), real=True) for n in sides)
        require_memory(
            f"a periodic grid of {' × '.join(map(str, self.sides))} points for the noise",
            "Use a coarser mesh, a larger tol or a shorter length_scale",
            _BYTES_PER_POINT * float(math.prod(self.sides)),
        )
        lags = np.zeros((3, *self.sides))
        lags[: len(sides)] = np.meshgrid(
            *(fft.fftfreq(n, 1 / n) for n in self.sides), indexing="ij"
        )
        values = self._q(np.zeros((3, 1)), self._spacing * lags.reshape(3, -1))
        self._eigenvalues = fft.fftn(values.reshape(self.sides)).real

    def times(self, values: np.ndarray) -> np.ndarray:
        """The covariance matrix times each of ``values``, (n, *shape), on any embedding."""
        axes, half = range(1, values.ndim), self._eigenvalues[..., : self.sides[-1] // 2 + 1]
        result = fft.irfftn(half * fft.rfftn(values, self.sides, axes), self.sides, axes)
        return result[(slice(None), *map(slice, self.shape))]

    @property
    def negative_share(self) -> float:
        """The sum of the negative eigenvalues, over that of all."""
        values = self._eigenvalues
        return float(-values[values < 0].sum() / (values.sum() or 1.0))

    def make_valid(self, allowed: float) -> None:
        """Pad the torus until ``negative_share`` is at most ``allowed``, and drop that share."""
        while self.negative_share > allowed:
            self._embed([max(n, _GROWTH * min(self.sides) + 1) for n in self.sides])
        variances, k = self._eigenvalues.clip(min=0) / self._eigenvalues.size, self._stride
        aliases = variances.reshape([m for n in self.sides for m in (k, n // k)])
        self._deviations = np.sqrt(variances)
        self._coarse_deviations = np.sqrt(aliases.sum(axis=tuple(range(0, aliases.ndim, 2))))

    def draw(self, source: Normals) -> tuple[np.ndarray, np.ndarray]:
        """The values on the grid and on the coarser one. Real and imaginary parts are two fields.

        Taking every other value would alias the short waves into long ones, and so add noise to a
        correction. Here the long waves take their variance instead, which gives the same law.
        """
        numbers = (
            source.standard_normal((self._deviations.size, 2)).view(complex).reshape(self.sides)
        )
        if self._stride == 1:
            return (field := _transformed(numbers, self._deviations, self.shape)), field
        long = np.ix_(
            *(np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in self._coarse_deviations.shape)
        )
        shape = [math.ceil(n / self._stride) for n in self.shape]
        coarse = _transformed(numbers[long], self._coarse_deviations, shape)
        return _transformed(numbers, self._deviations, self.shape), coarse


def _transformed(numbers: np.ndarray, deviations: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The FFT of ``numbers`` times ``deviations``, cut to ``shape``. ``numbers`` is overwritten.

    The padding is dropped after each axis, which saves work on the next.
    """
    numbers *= deviations
    for axis in reversed(range(numbers.ndim)):
        numbers = fft.fft(numbers, axis=axis, overwrite_x=True)
        numbers = numbers[(slice(None),) * axis + (slice(shape[axis]),)]
    return numbers
