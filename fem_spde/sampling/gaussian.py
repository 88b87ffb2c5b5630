"""Sampling from a law's factor: X = μ + Z ξ (step 4 of Algorithm 2, step 5 of Algorithm 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..linalg.principal import columns_needed
from ..moments.costs import FLOP, NORMAL
from ..moments.law import Law
from .batches import Normals, batch_size
from .coupling import Coupling


class Factored(Protocol):
    """A Gaussian vector, as a mean and a factor."""

    @property
    def mean(self) -> np.ndarray: ...
    @property
    def factor(self) -> np.ndarray: ...


def significant_columns(variances: np.ndarray) -> int:
    """The columns that hold all but 1e-9 of the variance. Rounding can change only the rank."""
    return columns_needed(variances, 1e-9 * variances.sum())


class GaussianSampler:
    """Draws one law, or a fine and a coarse law that are coupled."""

    def __init__(
        self, laws: Sequence[Factored], variances: np.ndarray, coupling: Coupling | None = None
    ) -> None:
        """``variances`` are those of the principal directions, of the one law or of the pair."""
        self._means = [law.mean[:, None] for law in laws]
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
        for mean, product in zip(self._means, self._products, strict=True):
            x = xi
            for matrix in product:
                x = matrix @ x
            x += mean
            fields.append(x.T)
        return fields


def _cheaper(factor: np.ndarray, loadings: np.ndarray) -> list[np.ndarray]:
    """The matrices to apply in turn for ``factor @ loadings``."""
    if len(factor) * loadings.shape[1] <= factor.size + loadings.size:
        return [factor @ loadings]
    return [loadings, factor]


@dataclass(frozen=True, eq=False)
class Split:
    """A truncated law as a mean and a body, with two views of what it has lost. All are factors.

    Attributes:
        last: The columns after the body, scaled to the lost variance. They miss a place that has
            lost all its noise, but cover the others evenly.
        lost: A random sketch of the lost part itself, of which the opposite is true.
    """

    mean: np.ndarray
    body: np.ndarray
    last: np.ndarray
    lost: np.ndarray


def tail_of(variances: np.ndarray, lost: float) -> tuple[int, float]:
    """Where the last columns start that stand in for a lost variance, and how to scale them.

    They get a little more than was lost, since a functional may feel finer directions more.
    """
    if not len(variances):
        return 0, 0.0
    start = min(columns_needed(variances, 1.25 * lost), len(variances) - 1)
    return start, np.sqrt(1.25 * lost / variances[start:].sum())


def split(law: Law) -> Split:
    """The parts of a law."""
    start, scale = tail_of(law.variances, law.error * law.variances.sum())
    lost = law.factor[:, :0] if law.lost is None else law.lost
    return Split(law.mean, law.factor[:, :start], scale * law.factor[:, start:], lost)
