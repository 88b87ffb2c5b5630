"""A user's own functional, as a function of the values or as a UFL form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..assembly.user_forms import scalar_form
from ..errors import InputError
from ..geometry.mesh import Mesh
from ..model.given.signatures import require_arguments
from ..model.given.values import real_array
from .base import BaseFunctional, Evaluator, Level


def _one_each(name: str, result: Any, count: int) -> np.ndarray:
    if np.shape(result) != (count,):
        raise InputError(
            f"{name} must give one number for each sample, the shape ({count},), but it gave "
            f"{np.shape(result)}. Its values are (samples, vertices): reduce over axis=1."
        )
    return real_array(name, result, (count,))


@dataclass(frozen=True)
class Functional(BaseFunctional):
    """Any ``function(values, mesh)`` from the shape (n, vertices) to (n,)."""

    function: Callable[[np.ndarray, Mesh], Any]

    def __post_init__(self) -> None:
        require_arguments("the functional", self.function, "values", "mesh")

    def _on(self, level: Level) -> Evaluator:
        mesh = level.space.node_mesh

        def evaluate(values: np.ndarray) -> np.ndarray:
            # A copy, since the function may change values that other functionals have yet to see.
            return _one_each("the functional", self.function(values.copy("K"), mesh), len(values))

        return level.space.on_whole_samples(evaluate)


@dataclass(frozen=True)
class Form(BaseFunctional):
    """A UFL form of the solution, as in ``Form(lambda u: ufl.grad(u) ** 2 * ufl.dx)``."""

    form: Callable[[Any], Any]

    def __post_init__(self) -> None:
        require_arguments("the functional Form", self.form, "u")

    def _on(self, level: Level) -> Evaluator:
        assemble = scalar_form(self.form, level.space.node_mesh)

        def evaluate(values: np.ndarray) -> np.ndarray:
            return _one_each("the functional Form", [*map(assemble, values)], len(values))

        return level.space.on_whole_samples(evaluate)


def as_functional(functional: Any) -> BaseFunctional:
    """A functional as it is, or a plain function of (values, mesh) as a ``Functional``."""
    if isinstance(functional, type) and issubclass(functional, BaseFunctional):
        raise InputError(f"functional must be an instance: write {functional.__name__}(…)")
    return functional if isinstance(functional, BaseFunctional) else Functional(functional)
