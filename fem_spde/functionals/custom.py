"""A user's own functional, as a function of the values or as a UFL form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..assembly.space import Space
from ..assembly.user_forms import extras_of, scalar_form
from ..errors import InputError
from ..geometry.mesh import Mesh
from ..model.given.signatures import require_arguments
from ..model.given.values import real_array
from .base import BaseFunctional, Evaluator, Level


def _checked(name: str, function: Callable[[np.ndarray], ArrayLike], space: Space) -> Evaluator:
    """The evaluator of a user's function of whole samples, which must give a number for each."""

    def evaluate(values: np.ndarray) -> np.ndarray:
        result, count = function(values), len(values)
        if np.shape(result) != (count,):
            raise InputError(
                f"{name} must give one number for each sample, the shape ({count},), but it gave "
                f"{np.shape(result)}. Its values are (samples, vertices): reduce over axis=1."
            )
        return real_array(name, result, (count,))

    return space.on_whole_samples(evaluate)


@dataclass(frozen=True)
class Functional(BaseFunctional):
    """A functional that is given as a function of the vertex values.

    ``mc`` and ``mlmc`` also take the function itself.

    Args:
        function: Takes ``values`` of shape (samples, vertices) and their ``mesh``, and returns an
            array of shape (samples,).
    """

    function: Callable[[np.ndarray, Mesh], ArrayLike]

    def __post_init__(self) -> None:
        require_arguments("the functional", self.function, "values", "mesh")

    def _on(self, level: Level) -> Evaluator:
        mesh = level.space.node_mesh
        # A copy, since the function may change values that other functionals have yet to see.
        return _checked("the functional", lambda x: self.function(x.copy("K"), mesh), level.space)


@dataclass(frozen=True)
class Form(BaseFunctional):
    """A UFL form of the solution, as in ``Form(lambda u: ufl.grad(u) ** 2 * ufl.dx)``.

    Args:
        form: Takes the solution as a UFL function, and returns a scalar form. The form is assembled
            once for each sample. Further parameters named ``dx``, ``ds`` or ``dS`` get measures
            that take the names of groups, and one named ``mesh`` gets the ``Mesh``.
    """

    form: Callable[[Any], Any]

    def __post_init__(self) -> None:
        require_arguments("the functional Form", self.form, "u", *extras_of(self.form))

    def _on(self, level: Level) -> Evaluator:
        assemble = scalar_form(self.form, level.space.mesh)
        return _checked("the functional Form", lambda x: [*map(assemble, x)], level.space)


def as_functional(functional: Any, may_be_statistic: bool = False) -> BaseFunctional:
    """A functional as it is, or a plain function of (values, mesh) as a ``Functional``."""
    if isinstance(functional, BaseFunctional) and functional._statistic and not may_be_statistic:
        raise InputError(
            f"{type(functional).__name__} is a number of the whole law, and not of one sample, so "
            "it must come outermost, as in Quantile(0.99, OverTime(Maximum(), times))"
        )
    if isinstance(functional, type) and issubclass(functional, BaseFunctional):
        raise InputError(f"functional must be an instance: write {functional.__name__}(…)")
    return functional if isinstance(functional, BaseFunctional) else Functional(functional)
