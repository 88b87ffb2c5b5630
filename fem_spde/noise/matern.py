"""The Matérn kernel, which looks the same around every point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..errors import InputError, finite_number, positive_number, unwrapped
from ..geometry.mesh import Mesh
from ..linalg.pivots import KernelValues
from ..model.covariance import Covariance
from ..parallel.communicator import Communicator
from .circulant import reach_of
from .kernel import KernelNoise
from .loads import Loads, PointSums
from .matern_correlation import matern_values
from .noise import Noise, Spectrum

# The share of tol for inexact loads. They enter a covariance twice, and the driver leaves room.
_INTERPOLATION_SHARE = 0.02
_GAUSSIANS = 40  # the nodes of a rule for the mixture, which is then good to ten digits


@dataclass(frozen=True)
class Matern(Covariance):
    """q = variance × 2^(1−ν) s^ν K_ν(s) / Γ(ν), with s = √(2ν) |x − y| / length_scale.

    ``nu=0.5`` is the exponential kernel, and ``nu=inf`` is exp(−|x − y|² / 2 length_scale²).
    ``length_scale`` may have a length for each axis. In 2D, ``angle`` turns those axes
    anticlockwise, in radians.
    """

    variance: float = 1.0
    length_scale: float | Sequence[float] = 1.0
    nu: float = 1.5
    angle: float = 0.0

    def __post_init__(self) -> None:
        for name in ("variance", "length_scale", "nu", "angle"):
            object.__setattr__(self, name, unwrapped(getattr(self, name)))
        finite_number("angle", self.angle)
        if finite_number("variance", self.variance) < 0:
            raise InputError(f"variance must not be negative, not {self.variance!r}")
        if np.iterable(lengths := self.length_scale) and not isinstance(lengths, str):
            lengths = tuple(positive_number("each length_scale", each) for each in lengths)
            object.__setattr__(self, "length_scale", lengths)
        else:
            positive_number("length_scale", lengths)
        if self.nu != math.inf:
            positive_number("nu", self.nu)

    def _on(self, mesh: Mesh) -> Noise:
        if np.ndim(self.length_scale) and np.size(self.length_scale) != mesh.dim:
            raise InputError(
                f"length_scale must be a number or {mesh.dim} numbers in {mesh.dim}D, "
                f"not {self.length_scale}"
            )
        if self.angle and mesh.dim != 2:
            raise InputError(f"the angle of Matern applies in 2D, and the mesh is {mesh.dim}D")
        return MaternNoise(self)


class MaternNoise(KernelNoise):
    """Its values."""

    sketch_size = 32  # it loses alike everywhere

    def __init__(self, given: Matern) -> None:
        lengths = np.ravel(given.length_scale)
        self._variance, self._length, self._nu = given.variance, float(lengths[0]), given.nu
        self._stretch, self._lengths = None, tuple(lengths.astype(float).tolist())
        if np.ptp(lengths):  # this takes the ellipsoid of the lengths to a sphere
            cos, sin = math.cos(given.angle), math.sin(given.angle)
            turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            self._stretch = np.resize(lengths[0] / lengths, (3, 1)) * turn

    def _stretched(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._stretch is None or not x.size:
            return x, y
        return self._stretch @ (x - x[:, :1]), self._stretch @ (y - x[:, :1])

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return matern_values(*self._stretched(x, y), self._variance, self._length, self._nu)

    def spectrum(self, dim: int) -> Spectrum | None:
        nu, longest = self._nu, max(self._lengths)

        def density(x: np.ndarray) -> np.ndarray:
            power = x**2 / 2 if nu == math.inf else (nu + dim / 2) * np.log1p(x**2 / (2 * nu))
            return np.exp(-np.minimum(power, 600))

        def correlation(r: np.ndarray) -> np.ndarray:
            return matern_values(np.zeros((3, 1)), np.outer([1, 0, 0], r), 1.0, longest, nu)[0]

        reach, smooth = (
            reach_of(correlation, longest),
            None if nu == math.inf else self._smooth_part,
        )
        spectrum = Spectrum(density, self._lengths, reach, smooth, pivots=4 + 4 / nu)
        return spectrum if self._variance else None

    def _smooth_part(self, shortest: float) -> KernelValues:
        """q is the mean of the Gaussians of length ℓ √(G / ν), for G ~ Gamma(ν)."""
        nu, (nodes, weights) = self._nu, np.polynomial.legendre.leggauss(_GAUSSIANS)
        highest = math.log(special.gammainccinv(nu, 1e-14))
        lowest = max(nu * (shortest / min(self._lengths)) ** 2, special.gammaincinv(nu, 1e-14))
        half = max(highest - math.log(lowest), 0.0) / 2
        G = np.exp(highest - half * (1 + nodes))
        weights = self._variance * half * weights * np.exp(nu * np.log(G) - G - special.gammaln(nu))

        def values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            squares = cdist(*(p.T / self._length for p in self._stretched(x, y)), "sqeuclidean")
            terms = (w * np.exp(-nu / 2 / g * squares) for w, g in zip(weights, G, strict=True))
            return sum(terms, np.zeros(squares.shape))

        return values

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape[1], float(self._variance))

    def sums_to_tolerance(
        self, loads: Loads, rows: slice, tol: float, comm: Communicator
    ) -> PointSums:
        """By quadratic interpolation, if a few points show that its error is small enough."""
        mesh, rule, survey = loads.mesh, loads.rule, loads.survey
        if mesh.dim == 1 or loads.density is not None:
            return loads.take(rows)
        cheap = loads.by_interpolation(rows)
        x = survey.x[
            :, [survey.weights.argmax(), *(len(survey.weights) * np.array([1, 2, 3]) // 4)]
        ]
        squares = np.zeros((2, x.shape[1]))
        for k in range(x.shape[1]):
            right = rule.loads_of(self.values(x[:, [k]], rule.x)[0])
            right = loads.unknowns.loads(right, rows)
            rough = cheap.weights @ self.values(x[:, [k]], cheap.x)[0]
            squares[:, k] = np.square([rough - right, right]).sum(axis=1)
        differences, norms = comm.sum(squares)
        is_close = (differences <= (_INTERPOLATION_SHARE * tol) ** 2 * norms).all()
        return cheap if is_close else loads.take(rows)
