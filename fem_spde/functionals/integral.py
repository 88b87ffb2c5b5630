"""The integral of a function of X."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..assembly.space import Space
from ..errors import InputError, warn
from ..linalg.products import product
from ..model.given.entries import EntryFunction
from ..model.given.signatures import require_arguments
from .base import BaseFunctional, Evaluator, Level
from .pointwise import pointwise_law

_BATCH_VALUES, _VALUES = 2**18, 2**21  # a block that stays in the cache, and one of 16 MB
# The relative error of an expectation that ends its refinement, and the one that is warned of.
_CONVERGED, _UNCERTAIN = 1e-11, 1e-3
_TAIL = 12.0  # standard deviations, beyond which the normal law has the mass 4e-33


@dataclass(frozen=True)
class Integral(BaseFunctional):
    """The integral ∫ f(X(x)) dx over the domain, by quadrature.

    Args:
        f: A function that works on arrays entry by entry, such as ``np.exp``.
    """

    f: Callable[[np.ndarray], ArrayLike]

    def __post_init__(self) -> None:
        require_arguments("f of Integral", self.f, "values")

    def _f(self) -> EntryFunction:
        return EntryFunction("f of the functional Integral", self.f)

    def _on(self, level: Level) -> Evaluator:
        part, _ = level.space.own_part
        rule, f = part.forms.quadrature, self._f()
        weights = rule.weights * part.mesh._circumference(rule.x)

        def evaluate(values: np.ndarray) -> np.ndarray:
            blocks = min(len(values) // 8, len(values) * len(rule.weights) // _BATCH_VALUES) + 1
            parts = (product(rule.basis, part.T) for part in np.array_split(values, blocks))
            return np.concatenate([weights @ f(part) for part in parts])

        return level.space.summed(evaluate)

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        return _expected_integral(self._f(), *pointwise_law(space.node_mesh, mean, factor))

    def _survives_white_noise(self) -> bool:
        """Whether f is a straight line. All scales are tested, since X may have any unit."""
        try:
            with np.errstate(all="ignore"):
                values = self._f()(
                    np.outer(100.0 ** np.arange(-15, 16), np.linspace(-7.0, 9.0, 33))
                )
        except InputError:
            return False  # a straight line does not overflow
        bends = np.abs(np.diff(values, 2)).max(axis=1)
        return bool((bends <= 1e-12 * np.abs(values).max(axis=1)).all())


def _expected_integral(
    f: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, mu: np.ndarray, sigma: np.ndarray
) -> float:
    """Σ_q weights[q] E f(μ_q + σ_q ξ) for a standard normal ξ.

    The trapezoidal rule in ξ converges exponentially for a smooth f, and unlike Gauss–Hermite it
    also converges steadily where f has kinks or jumps. Its step is halved until nothing changes.
    """

    def terms(xi: np.ndarray) -> np.ndarray:
        """The sum over q at each ξ, times the normal density there."""
        parts = np.array_split(xi, min(len(xi), len(xi) * len(mu) // _VALUES + 1))
        sums = np.concatenate([f(mu + part[:, None] * sigma) @ weights for part in parts])
        return sums * np.exp(-(xi**2) / 2) / math.sqrt(2 * math.pi)

    step, first = 1.0, terms(np.arange(-_TAIL, _TAIL + 1))
    value, scale, changes = first.sum(), np.abs(first).sum(), [math.inf, math.inf]
    shortest = np.clip(1e-7 * len(mu), 2e-4, 0.05)  # so the work is about the same on most meshes
    while max(changes[-2:]) > _CONVERGED * scale and step > shortest:
        refined = (value + step * terms(np.arange(step / 2 - _TAIL, _TAIL, step)).sum()) / 2
        changes.append(abs(refined - value))
        value, step = refined, step / 2
    error = max(changes[-2:]) + abs(first[0]) + abs(first[-1])
    if error > _UNCERTAIN * max(scale, abs(value)):
        warn(
            f"the expectation {value:.6g} is uncertain by about {error:.1g}, because f jumps or "
            "grows very fast. For the area above a threshold, use ExceedanceArea."
        )
    return float(value)
