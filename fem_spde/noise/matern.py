"""The Matérn kernel, which is stationary: it depends only on x − y."""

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
from .kernel import KernelNoise
from .loads import Loads, PointSums
from .matern_correlation import matern_values
from .noise import Noise, Spectrum

# The share of tol for inexact loads. They enter a covariance twice, and the driver leaves room.
_INTERPOLATION_SHARE = 0.02
_GAUSSIANS = (
    40  # the nodes of a rule for the mixture of Gaussians, which is then good to ten digits
)
_NEGLIGIBLE = 1e-9  # a correlation below this may wrap around a periodic grid


@dataclass(frozen=True)
class Matern(Covariance):
    """The Matérn covariance.

        q(x, y) = variance × 2^(1−ν) s^ν K_ν(s) / Γ(ν),    s = √(2ν) |x − y| / length_scale

    Args:
        variance: The value q(x, x), which must not be negative.
        length_scale: A positive length, or one for each axis.
        nu: The smoothness ν, a positive number. 0.5 gives the exponential kernel, and ``math.inf``
            gives the correlation exp(−|x − y|² / 2 length_scale²).
        angle: In 2D, the angle by which the axes of the lengths are turned anticlockwise, in
            radians.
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
    """A ``Matern`` covariance as a level sees it."""

    sketch_size = 32  # few will do, since the modes leave out about as much everywhere

    def __init__(self, given: Matern) -> None:
        lengths = np.ravel(given.length_scale)
        self._variance, self._length, self._nu = given.variance, float(lengths[0]), given.nu
        self._stretch, self._lengths = None, tuple(lengths.astype(float).tolist())
        if np.ptp(lengths):  # this takes the ellipsoid of the lengths to a sphere
            cos, sin = math.cos(given.angle), math.sin(given.angle)
            turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            self._stretch = np.resize(lengths[0] / lengths, (3, 1)) * turn

    def _stretched(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two sets of points in the coordinates in which the kernel is isotropic."""
        if self._stretch is None or not x.size:
            return x, y
        return self._stretch @ (x - x[:, :1]), self._stretch @ (y - x[:, :1])

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return matern_values(*self._stretched(x, y), self._variance, self._length, self._nu)

    def spectrum(self, dim: int) -> Spectrum | None:
        if not self._variance:
            return None
        nu, longest = self._nu, max(self._lengths)

        def density(x: np.ndarray) -> np.ndarray:
            power = x**2 / 2 if nu == math.inf else (nu + dim / 2) * np.log1p(x**2 / (2 * nu))
            return np.exp(-np.minimum(power, 600))

        distances = longest * 1.1 ** np.arange(200)
        points = np.outer([1, 0, 0], distances)
        correlations = matern_values(np.zeros((3, 1)), points, 1.0, longest, nu)[0]
        return Spectrum(
            density,
            self._lengths,
            reach=float(distances[np.argmax(correlations < _NEGLIGIBLE)]),
            smooth_part=None if nu == math.inf else self._smooth_part,
            pivots=4 + 4 / nu,
        )

    def _smooth_part(self, shortest: float) -> KernelValues:
        """The part of the kernel that its Gaussians of at least the length ``shortest`` make up.

        The kernel is the mean of the Gaussians of length ℓ √(G / ν), for G ~ Gamma(ν). That mean is
        taken by Gauss–Legendre quadrature in log G.
        """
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
        """The loads by quadratic interpolation, if it is close enough for q(x, ·) at a few x."""
        rule, survey = loads.rule, loads.survey
        if loads.mesh.dim == 1 or loads.density is not None:
            return loads.take(rows)
        cheap = loads.by_interpolation(rows)
        probes = [survey.weights.argmax(), *(len(survey.weights) * np.array([1, 2, 3]) // 4)]
        squares = np.zeros((2, len(probes)))
        for k, x in enumerate(survey.x.T[probes, :, None]):
            standard = loads.unknowns.loads(rule.loads_of(self.values(x, rule.x)[0]), rows)
            interpolated = cheap.weights @ self.values(x, cheap.x)[0]
            squares[:, k] = np.square([interpolated - standard, standard]).sum(axis=1)
        differences, norms = comm.sum(squares)
        is_close = (differences <= (_INTERPOLATION_SHARE * tol) ** 2 * norms).all()
        return cheap if is_close else loads.take(rows)
