"""The functionals φ. Each takes a batch of fields, of shape (n, vertices), to n numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..assembly.space import space_of
from ..assembly.user_forms import scalar_form
from ..errors import InputError, finite_number
from ..geometry.mesh import Mesh
from ..geometry.search.locate import covers, interpolation_matrix
from ..geometry.simplices import in_space
from ..linalg.products import product
from ..model.coefficients import Coefficient, Scalar
from ..model.given.entries import EntryFunction
from ..model.given.signatures import require_arguments
from ..model.given.values import real_array
from .pointwise import expected_integral, pointwise_law, positive_measure, probability_above_zero

Evaluator = Callable[[np.ndarray], np.ndarray]
_BLOCK = 2**18


class BaseFunctional(ABC):
    """What the estimators need of a functional."""

    @abstractmethod
    def _on(self, mesh: Mesh) -> Evaluator:
        """The functional on one mesh, with all prepared that does not depend on the values."""

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        """E φ(mean + factor ξ)."""
        raise InputError(
            f"the expectation of the functional {self!r} needs sampling: "
            "use fem_spde.mc(problem, level, functional, rmse=…) or fem_spde.mlmc"
        )

    def _survives_white_noise(self) -> bool:
        """Whether it is known to converge when the limit is no function but a distribution."""
        return False

    def __call__(self, values: np.ndarray, mesh: Mesh) -> np.ndarray:
        """φ of each row of ``values``."""
        values = np.asarray(values, dtype=float)
        if values.ndim != 2 or values.shape[1] != len(mesh.points):
            raise InputError(f"values must have shape (n, {len(mesh.points)}), not {values.shape}")
        return self._on(mesh)(values)


@dataclass(frozen=True)
class SquaredNorm(BaseFunctional):
    """‖X‖² = ∫ X² dx."""

    def _on(self, mesh: Mesh) -> Evaluator:
        M = space_of(mesh).mass
        return lambda values: np.einsum("in,in->n", product(M, values.T), values.T)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return float(self(mean[None], mesh)[0] + self(factor.T, mesh).sum())


@dataclass(frozen=True)
class Maximum(BaseFunctional):
    """The largest value of X over the domain."""

    def _on(self, mesh: Mesh) -> Evaluator:
        return lambda values: values.max(axis=1)


@dataclass(frozen=True)
class PointValue(BaseFunctional):
    """X at a point."""

    point: Sequence[float] | float

    def __post_init__(self) -> None:
        point = np.ma.ravel(self.point).tolist()
        coordinates = tuple(finite_number("each coordinate of point", x) for x in point)
        object.__setattr__(self, "point", coordinates)

    def _row(self, mesh: Mesh) -> sp.csr_matrix:
        point = np.array(self.point)
        if len(point) == 3 > mesh.dim:  # it may be in the coordinates that the mesh was given in
            kept = point[list(mesh._frame.axes)]
            height = np.abs(mesh._frame.as_given(kept[:, None])[:, 0] - point).max()
            point = kept if height <= mesh._outline.blur else point
        if len(point) != mesh.dim and (len(point) != 3 or point[mesh.dim :].any()):
            raise InputError(f"point must have {mesh.dim} coordinates, not {self.point}")
        if not covers(mesh, point[None, : mesh.dim])[0]:
            raise InputError(
                f"point {self.point} is outside the domain of {mesh!r}. Choose a point inside "
                "it, or on its wall."
            )
        return interpolation_matrix(mesh, point[None, : mesh.dim])

    def _on(self, mesh: Mesh) -> Evaluator:
        row = self._row(mesh)
        return lambda values: values[:, row.indices] @ row.data

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return float(self(mean[None], mesh)[0])


@dataclass(frozen=True)
class Integral(BaseFunctional):
    """∫ f(X(x)) dx by quadrature, for a function f that works on arrays entry by entry."""

    f: Callable[[np.ndarray], Any]

    def __post_init__(self) -> None:
        require_arguments("f of Integral", self.f, "values")

    def _f(self) -> EntryFunction:
        return EntryFunction("f of the functional Integral", self.f)

    def _on(self, mesh: Mesh) -> Evaluator:
        rule, f = space_of(mesh).quadrature, self._f()

        def evaluate(values: np.ndarray) -> np.ndarray:
            blocks = min(len(values) // 8, len(values) * len(rule.weights) // _BLOCK) + 1
            parts = (product(rule.basis, part.T) for part in np.array_split(values, blocks))
            return np.concatenate([rule.weights @ f(part) for part in parts])

        return evaluate

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        return expected_integral(self._f(), *pointwise_law(mesh, mean, factor))

    def _survives_white_noise(self) -> bool:
        # A straight line on every scale, since X may come in any unit.
        try:
            with np.errstate(all="ignore"):
                values = self._f()(
                    np.outer(100.0 ** np.arange(-15, 16), np.linspace(-7.0, 9.0, 33))
                )
        except InputError:
            return False  # a straight line does not overflow
        bends = np.abs(np.diff(values, 2)).max(axis=1)
        return bool((bends <= 1e-12 * np.abs(values).max(axis=1)).all())


@dataclass(frozen=True)
class ExceedanceArea(BaseFunctional):
    """The exact length, area or volume where X > threshold, a number or f(x)."""

    threshold: Scalar
    _threshold: Coefficient = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "_threshold", Coefficient("threshold", self.threshold, timed=False)
        )

    def _at_vertices(self, mesh: Mesh) -> np.ndarray:
        return self._threshold.on(mesh)(in_space(mesh.points))

    def _on(self, mesh: Mesh) -> Evaluator:
        measure, threshold = positive_measure(mesh), self._at_vertices(mesh)[:, None]
        return lambda values: measure(values.T - threshold)

    def _expectation(self, mesh: Mesh, mean: np.ndarray, factor: np.ndarray) -> float:
        if not factor.size:
            return float(self(mean[None], mesh)[0])
        # The probability changes fast where the variance is small, so coarse cells are subdivided.
        weights, mu, sigma = pointwise_law(mesh, mean - self._at_vertices(mesh), factor, 2_000_000)
        return float(weights @ probability_above_zero(mu, sigma))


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

    def _on(self, mesh: Mesh) -> Evaluator:
        # A copy, since the function may change values that other functionals have yet to see.
        return lambda values: _one_each(
            "the functional", self.function(values.copy("K"), mesh), len(values)
        )


@dataclass(frozen=True)
class Form(BaseFunctional):
    """A UFL form of the solution, as in ``Form(lambda u: ufl.grad(u) ** 2 * ufl.dx)``."""

    form: Callable[[Any], Any]

    def __post_init__(self) -> None:
        require_arguments("the functional Form", self.form, "u")

    def _on(self, mesh: Mesh) -> Evaluator:
        assemble = scalar_form(self.form, mesh)
        return lambda values: _one_each(
            "the functional Form", [assemble(row) for row in values], len(values)
        )


def as_functional(functional: Any) -> BaseFunctional:
    """A functional as it is, or a plain function of (values, mesh) as a ``Functional``."""
    if isinstance(functional, type) and issubclass(functional, BaseFunctional):
        raise InputError(f"functional must be an instance: write {functional.__name__}(…)")
    return functional if isinstance(functional, BaseFunctional) else Functional(functional)
