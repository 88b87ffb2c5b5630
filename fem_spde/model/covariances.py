"""The spatial covariance of the noise, or of the initial value. Points have the shape (3, n)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..errors import InputError, finite_number, positive_number, unwrapped
from ..geometry.mesh import Mesh
from .coefficients import Coefficient, Scalar
from .given.functions import PointFunction
from .given.signatures import require_arguments
from .matern import correlation


class CovarianceFunction(ABC):
    """A covariance that is given by its values q(x, y)."""

    @abstractmethod
    def _matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """q(x_i, y_k) for all pairs."""

    @property
    def _takes_single_pairs(self) -> bool:
        """Whether it has turned out to need a call for each pair of points."""
        return False

    def _diagonal(self, x: np.ndarray) -> np.ndarray:
        """q(x_i, x_i), from small square blocks since a kernel takes only grids of pairs."""
        size = 2 if self._takes_single_pairs else 64
        blocks = [x[:, first : first + size] for first in range(0, x.shape[1], size)]
        return np.concatenate([[], *(np.diag(self._matrix(part, part)) for part in blocks)])


@dataclass(frozen=True)
class Matern(CovarianceFunction):
    """q = variance × 2^(1−ν) s^ν K_ν(s) / Γ(ν), with s = √(2ν) |x − y| / length_scale.

    ``nu=0.5`` is the exponential kernel, and ``nu=inf`` is exp(−|x − y|² / 2 length_scale²).
    """

    variance: float = 1.0
    length_scale: float = 1.0
    nu: float = 1.5

    def __post_init__(self) -> None:
        for name in ("variance", "length_scale", "nu"):
            object.__setattr__(self, name, unwrapped(getattr(self, name)))
        if finite_number("variance", self.variance) < 0:
            raise InputError(f"variance must not be negative, not {self.variance!r}")
        positive_number("length_scale", self.length_scale)
        if self.nu != math.inf:
            positive_number("nu", self.nu)

    def _matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        gaussian = self.nu == math.inf
        scale = math.sqrt(0.5 if gaussian else 2 * self.nu) / self.length_scale
        centre = x[:, :1] if x.size else 0.0
        if self.nu < 1.5:
            values = correlation(self.nu, cdist(scale * (x - centre).T, scale * (y - centre).T))
        else:
            # One product gives all s². A smooth kernel does not feel its rounding near s = 0.
            left, right = _lifted(x, centre, scale), _lifted(y, centre, scale)
            right[:3] *= -2
            square = left.T @ right[[0, 1, 2, 4, 3]]
            np.abs(square, out=square)
            values = np.exp(-square) if gaussian else correlation(self.nu, np.sqrt(square, square))
        if self.variance != 1:
            values *= self.variance
        return values

    def _diagonal(self, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape[1], float(self.variance))


def _lifted(x: np.ndarray, centre: np.ndarray | float, scale: float) -> np.ndarray:
    """Rows for the scaled coordinates, for their squared norm, and of ones."""
    rows = np.ones((5, x.shape[1]))
    rows[:3] = scale * (x - centre)
    rows[3] = rows[0] ** 2 + rows[1] ** 2 + rows[2] ** 2
    return rows


@dataclass(frozen=True)
class Kernel(CovarianceFunction):
    """Any symmetric, positive semidefinite q(x, y). It gets the shapes (3, n, 1) and (3, 1, m)."""

    q: Callable[[np.ndarray, np.ndarray], Any]
    _function: PointFunction = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_arguments("the kernel q", self.q, "x", "y")

    def _matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._function(0.0, x, y)[0]

    @property
    def _takes_single_pairs(self) -> bool:
        return self._function.takes_one_at_a_time


@dataclass(frozen=True)
class Modes:
    """W = Σ f_k β_k with independent Brownian motions β_k, so q(x, y) = Σ f_k(x) f_k(y)."""

    functions: Sequence[Scalar]
    _coefficients: list[Coefficient] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if callable(self.functions) or not np.iterable(self.functions):
            raise InputError("Modes takes a list of functions of x, as in Modes([f])")
        object.__setattr__(self, "functions", tuple(self.functions))
        if not self.functions:
            raise InputError("Modes needs at least one function. For no noise, give noise=None.")
        coefficients = [
            Coefficient(f"function {k} of Modes", function, timed=False)
            for k, function in enumerate(self.functions)
        ]
        object.__setattr__(self, "_coefficients", coefficients)


@dataclass(frozen=True)
class WhiteNoise:
    """Space-time white noise: q(x, y) = δ(x − y)."""


Covariance = CovarianceFunction | Modes | WhiteNoise


def covariance_on(covariance: Covariance, mesh: Mesh) -> Covariance:
    """A copy whose functions can be evaluated on a mesh."""
    bound = copy(covariance)
    if isinstance(bound, Modes):
        object.__setattr__(bound, "_coefficients", [f.on(mesh) for f in bound._coefficients])
    elif isinstance(bound, Kernel):
        q = bound.q
        object.__setattr__(
            bound, "_function", PointFunction("the kernel q", lambda t, x, y: q(x, y), mesh)
        )
    return bound
