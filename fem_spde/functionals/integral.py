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
from ..model.places import Where
from .base import Evaluator, Level
from .located import Located, summed_over_ranks
from .pointwise import pointwise_law

_BATCH_VALUES, _VALUES = 2**18, 2**21  # a block that stays in the cache, and one of 16 MB
# The relative error of an expectation that ends its refinement, and the one that is warned of.
_CONVERGED, _UNCERTAIN = 1e-11, 1e-3
_TAIL = 12.0  # standard deviations, beyond which the normal law has the mass 4e-33


@dataclass(frozen=True)
class Integral(Located):
    """The integral ∫ f(X(x)) dx, by quadrature.

    Args:
        f: A function that works on arrays entry by entry, such as ``np.exp``. By default the
            integral is that of X itself.
        where: A group of cells or of facets, a list of groups, or a function of x that returns
            booleans. By default it is the whole domain.
    """

    f: Callable[[np.ndarray], ArrayLike] | None = None
    where: Where = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.f, str | list):
            raise InputError(
                f"the first argument of Integral is f. Write Integral(where={self.f!r})."
            )
        if self.f is not None:
            require_arguments("f of Integral", self.f, "values")

    @property
    def _is_linear(self) -> bool:  # type: ignore[override]
        return self.f is None

    def _f(self) -> EntryFunction:
        return EntryFunction(
            "f of the functional Integral", np.positive if self.f is None else self.f
        )

    def _on(self, level: Level) -> Evaluator:
        space, f = level.space, self._f()
        if self.where is None:
            rule = (part := space.own_part[0]).forms.quadrature
            basis, weights = rule.basis, rule.weights * part.mesh._circumference(rule.x)
        else:
            is_mine, basis = space.own_rows((rule := self._region(space).rule).basis)
            weights = rule.weights[is_mine]

        def evaluate(values: np.ndarray) -> np.ndarray:
            if not len(weights):
                return np.zeros(len(values))
            blocks = min(len(values) // 8, len(values) * len(weights) // _BATCH_VALUES) + 1
            parts = (product(basis, part.T) for part in np.array_split(values, blocks))
            return np.concatenate([weights @ f(part) for part in parts])

        return space.summed(evaluate) if self.where is None else summed_over_ranks(space, evaluate)

    def _expectation(self, space: Space, mean: np.ndarray, factor: np.ndarray) -> float:
        if self.f is None:
            return float(self(mean[None], space.mesh)[0])
        return _expected_integral(self._f(), *pointwise_law(self._region(space), mean, factor))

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
