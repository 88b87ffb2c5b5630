"""The Matérn kernel, which looks the same around every point."""

import math
from dataclasses import dataclass

import numpy as np

from ..assembly.quadrature import quadratic_loads
from ..assembly.space import space_of
from ..errors import InputError, finite_number, positive_number, unwrapped
from ..geometry.mesh import Mesh
from ..model.covariance import Covariance
from ..parallel.communicator import Communicator
from .kernel import KernelNoise
from .loads import Loads, PointSums
from .matern_correlation import matern_values
from .noise import Noise

# The share of tol for inexact loads. They enter a covariance twice, and the driver leaves room.
_INTERPOLATION_SHARE = 0.02


@dataclass(frozen=True)
class Matern(Covariance):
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

    def _on(self, mesh: Mesh) -> Noise:
        return MaternNoise(self)


class MaternNoise(KernelNoise):
    """Its values."""

    sketch_size = 32  # it loses alike everywhere

    def __init__(self, given: Matern) -> None:
        self._variance, self._length, self._nu = given.variance, given.length_scale, given.nu

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return matern_values(x, y, self._variance, self._length, self._nu)

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape[1], float(self._variance))

    def sums_within(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> PointSums:
        """By quadratic interpolation, if a few points show that its error is small enough."""
        exact, mesh, space = loads.take(rows), loads.mesh, space_of(loads.mesh)
        if mesh.dim == 1:
            return exact
        cheap = PointSums(*quadratic_loads(mesh.points, space.cells)).take(loads.vertices[rows])
        rule = space.quadrature
        x = rule.x[:, [rule.weights.argmax(), *(len(rule.weights) * np.array([1, 2, 3]) // 4)]]
        right, rough = (sums.weights @ self.values(sums.x, x) for sums in (exact, cheap))
        differences, norms = comm.sum(np.square([rough - right, right]).sum(axis=1))
        return cheap if (differences <= (_INTERPOLATION_SHARE * tol) ** 2 * norms).all() else exact
