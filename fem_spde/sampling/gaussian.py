"""Sampling from a law's factor: X = μ + Z ξ (step 4 of Algorithm 2, step 5 of Algorithm 4)."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..geometry.patch import Patch
from ..linalg.principal import columns_needed
from ..moments.costs import FLOP, NORMAL
from ..parallel.communicator import ALONE
from .coupling import Coupling


class Normals(Protocol):
    """A source of standard normal numbers, such as numpy's ``Generator``."""

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """An array of shape (coordinates, samples)."""


def batch_size(vertices: int, entries: int, fewest: int, most: int) -> int:
    """A power of two for which a batch has about ``entries`` values."""
    return int(np.clip(2 ** round(np.log2(entries / vertices)), fewest, most))


class Factored(Protocol):
    """A Gaussian field, as a mean on all vertices and a factor on a patch."""

    @property
    def patch(self) -> Patch: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def factor(self) -> Any: ...


def significant_columns(variances: np.ndarray) -> int:
    """The columns that hold all but 1e-9 of the variance. Rounding can change only the rank."""
    return columns_needed(variances, 1e-9 * variances.sum())


class JointGaussian:
    """Draws one law, or a fine and a coarse law that are coupled.

    If the first is spread, all ranks draw the same numbers. Each gets the values on its patch, or
    of a coarse law that is not spread its share of the samples.
    """

    def __init__(
        self, laws: Sequence[Factored], variances: np.ndarray, coupling: Coupling | None = None
    ) -> None:
        """``variances`` are those of the principal directions, of the one law or of the pair."""
        self._means = [law.mean[law.patch.vertices, None] for law in laws]
        self._sharers = [ALONE if law.patch.is_spread else laws[0].patch.comm for law in laws]
        self._products = [[law.factor] for law in laws]
        if coupling is not None:
            self._products = [
                _cheaper(laws[0].factor, coupling.fine),
                _cheaper(laws[1].factor, coupling.coarse),
            ]
        vertices = sum(len(law.mean) for law in laws)
        self.dimension, self.significant = len(variances), significant_columns(variances)
        self.batch = batch_size(vertices, 2**17, 128 if vertices < 2**18 else 16, 4096)
        self.seconds = self.significant * (NORMAL + 2 * vertices * FLOP) + vertices * NORMAL / 4

    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """For each law an array of shape (count, vertices)."""
        # Row k belongs to column k of the factor, however many small columns follow it.
        xi = normals.standard_normal((self.dimension, count))
        fields = []
        for mean, product, comm in zip(self._means, self._products, self._sharers, strict=True):
            x = xi[:, comm.share(count)]
            for matrix in product:
                x = matrix @ x
            x += mean
            fields.append(x.T)
        return fields


def _cheaper(factor: np.ndarray, loadings: np.ndarray) -> list[np.ndarray]:
    """The matrices to apply in turn for ``factor @ loadings``."""
    is_at_hand = isinstance(factor, np.ndarray)
    if is_at_hand and len(factor) * loadings.shape[1] <= factor.size + loadings.size:
        return [factor @ loadings]
    return [loadings, factor]
