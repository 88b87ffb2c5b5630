"""The interface through which all methods use a Gaussian field: W(1), or the random part of X(0).

A field f with the covariance q(x, y) enters a level through its loads ∫ f Φ_i. Their covariance is
the matrix Q[i, k] = ∬ q(x, y) Φ_i(x) Φ_k(y). Exact laws take Q itself, low-rank laws an expansion
of the field in modes, and paths a factor of Q or direct draws of the loads.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from ..assembly.pieces import Pieces
from ..assembly.rough import Function
from ..linalg.digest import digest
from ..linalg.failures import Unresolved
from ..linalg.pivots import KernelValues
from ..linalg.principal import spectrum
from ..parallel.communicator import Communicator
from ..resources import require_memory
from .loads import ALL, Loads, PointSums

# A factor drops the directions with a smaller share of the largest variance. They would be all
# rounding in the correlation with another level.
_LEAST_VARIANCE = 1e-12
# That takes this share of an unknown's noise only if it is far quieter than another.
_NOTICEABLE = 1e-3
#: Linear functionals of a field: a level's ``Loads``, or the ``seen`` of a ``Forcing`` that the
#: same kind of noise has made. Each kind has its own type for those.
Functionals = Any


class Noise(ABC):
    """A Gaussian field with the covariance q, on one level.

    A subclass must give ``matrix``. All else has a default.

    Attributes:
        typical_rank: The rank of a law under this noise. It is infinite if there are no ``modes``.
        default_tol: The tolerance of a low-rank law, unless the user gives one.
        costs_pairs: Whether the matrix takes a value of q for each pair of quadrature points.
        is_distribution: Whether the field has no values at points.
        is_streamed: Whether it has ``draws``.
        error: The share of the solution's variance that its representation gets wrong.
        grid_points: About the number of points of the periodic grid that it is drawn on, if any.
        profiles: The functions of x that its quadrature must resolve.
        grain: The volume below which those have no features, or zero if that is not known.
    """

    typical_rank = math.inf
    default_tol = 1e-4  # for a kernel, each further digit doubles the rank
    costs_pairs = is_distribution = is_streamed = False
    error = grid_points = grain = 0.0
    profiles: Sequence[Function] = ()

    @abstractmethod
    def matrix(self, rows: Functionals, columns: Functionals, which: slice = ALL) -> np.ndarray:
        """The columns ``which`` of the covariance matrix of two sets of functionals of the field.

        For the ``Loads`` of any two levels, that is Q[i, k] = ∬ q(x, y) Φ_i(x) Φ'_k(y).
        """

    def forcing(self, loads: Loads, basis: np.ndarray) -> "Forcing":
        """The Gaussian vector ``basis.T`` times the field's loads."""
        return Forcing(self, loads, basis)

    def modes(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> "ModeSource":
        """The field's expansion in modes, of whose loads this rank keeps the ``rows``."""
        raise Unresolved

    def draws(self, levels: Sequence[tuple[Self, Loads]]) -> "Draws":
        """A sampler of the loads on one level, or on a fine and a coarse one, in that order."""
        raise NotImplementedError

    def spectrum(self, dim: int) -> "Spectrum | None":
        """The spectrum of a stationary kernel, which can be drawn on a grid, or else None."""
        return None

    def factor(self, loads: Loads) -> "Factor":
        """A factor of the loads' covariance that is exact up to rounding, from which paths draw."""
        what, size = f"a dense noise matrix of {len(loads)} unknowns", 32.0 * len(loads) ** 2
        require_memory(what, "Use a smoother kernel, a larger tol or a coarser mesh", size)
        variances, U = spectrum(Q := self.matrix(loads, loads))
        large = variances > _LEAST_VARIANCE * variances.max(initial=0.0)
        U, deviations = U[:, large], np.sqrt(variances[large])
        Z = U * deviations
        quiet = np.flatnonzero((Z**2).sum(axis=1) < (1 - _NOTICEABLE) * np.diag(Q))
        rest = Q[np.ix_(quiet, quiet)] - Z[quiet] @ Z[quiet].T
        squares, V = spectrum(rest, must_be_definite=False)
        lost = np.zeros((len(loads), len(squares)))
        lost[quiet] = V * np.sqrt(squares)
        share = squares.sum() / (variances.sum() or 1.0)
        return Factor(Z, Forcing(self, loads, U / deviations), lost_loads=lost, lost=share)

    def check(self, name: str, loads: Loads, thoroughly: bool = False) -> None:  # noqa: B027
        """Raise ``InputError`` if q is no covariance. The check is quick unless ``thoroughly``."""

    def variance(self, x: np.ndarray) -> np.ndarray:
        """q(x, x) at points of shape (3, n), or zero if the field has no values at points."""
        return np.zeros(x.shape[1])

    def typical(self, x: np.ndarray) -> np.ndarray:
        """Values at the points x that have the field's size, and its shape if it has few."""
        return np.sqrt(np.abs(self.variance(x)))

    def detail(self, cells: Pieces) -> np.ndarray:
        """The field's largest and mean deviation from a linear one in each cell: (2, cells)."""
        return np.zeros((2, len(cells)))

    def fingerprint(self, loads: Loads) -> list[float]:
        """Digests by which a checkpoint recognises this noise."""
        return digest(self.matrix(loads, loads, slice(0, None, len(loads) // 8 + 1)))

    def fine_fingerprint(self, loads: Loads) -> list[float]:
        """Further digests, of details that ``fingerprint`` can miss."""
        return []


class Normals(Protocol):
    """A source of standard normal numbers, such as numpy's ``Generator``."""

    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """An array of shape (coordinates, samples). A row does not depend on how many follow."""


class Draws(ABC):
    """A sampler of a field's loads on some levels at once, in a time about linear in their size.

    Attributes:
        normals, products: The normal numbers and the multiplications that one field takes.
    """

    normals: int
    products: int

    @abstractmethod
    def __call__(self, source: Normals, count: int) -> list[np.ndarray]:
        """The loads of ``count`` fields, as an array of shape (unknowns, count) for each level."""


@dataclass(frozen=True)
class Spectrum:
    """A stationary kernel, described for drawing it on a grid.

    Attributes:
        density: The spectral density, as a function of the wavenumber times the length scale.
        lengths: The length scales along the principal axes.
        reach: The distance beyond which the kernel is negligible.
        smooth_part: For a mixture of Gaussians, gives the kernel of those above a shortest length.
        pivots: About how many modes pivoting takes for each one that the solution needs.
    """

    density: Callable[[np.ndarray], np.ndarray]
    lengths: tuple[float, ...]
    reach: float
    smooth_part: Callable[[float], KernelValues] | None
    pivots: float


@dataclass(frozen=True, eq=False)
class Forcing:
    """The Gaussian vector ``weights.T`` times the functionals ``seen`` of a field."""

    noise: Noise
    seen: Functionals
    weights: np.ndarray

    def covariance_of(self, loads: Loads | PointSums) -> np.ndarray:
        """The covariance of some loads of the field with this vector: (loads, entries)."""
        return self.noise.matrix(loads, self.seen) @ self.weights

    def covariance_with(self, other: "Forcing", comm: Communicator) -> np.ndarray:
        """The covariance of this vector with another of the same field. It is collective."""
        mine = comm.share(len(other.weights))
        Q = self.noise.matrix(self.seen, other.seen, mine)
        return comm.sum(np.linalg.multi_dot([self.weights.T, Q, other.weights[mine]]))


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor of a field's loads, which are ``loads @ ζ`` with ζ standard normal.

    Attributes:
        forcing: ζ as a linear image of the field, which links it to the ζ of another level.
        lost_loads: Columns whose outer products stand for the loads that a truncation has lost.
        lost: The share of the solution's variance that the truncation has lost.
        effects: Each column's share of that variance, if the columns are sorted by it.
    """

    loads: np.ndarray
    forcing: Forcing
    lost_loads: np.ndarray
    lost: float = 0.0
    effects: np.ndarray | None = None


class ModeSource:
    """The loads of a field's modes, for a low-rank law.

    This class has all of them at hand as ``rows``, of shape (modes, this rank's unknowns). A
    subclass makes vectors as they are needed, of which the modes are linear combinations.

    Attributes:
        is_complete: Whether the first ``extend`` gives all the modes.
        left_out: The integral of the variance that the modes so far leave out.
        newest: The integral of the variance of the newest modes.
    """

    is_complete, left_out, newest = True, 0.0, 0.0

    def __init__(self, noise: Noise, rows: np.ndarray) -> None:
        self._noise, self._rows = noise, rows

    def extend(self, count: int) -> np.ndarray:
        """The rows of about ``count`` more vectors, which ``whitened`` combines into the modes."""
        return self._rows

    def whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The matrix that makes modes of those vectors, or its transpose, times ``matrix``."""
        return matrix

    def forcing(self, weights: np.ndarray) -> Forcing:
        """The Gaussian vector ``weights.T`` times the field's coefficients for those vectors."""
        return Forcing(self._noise, None, weights)

    def weigh(self, sensitivity: np.ndarray, anew: bool) -> bool:
        """Choose further modes by a weight at each point. Returns whether that is a new start."""
        return False

    def sketch(self, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of loads and combinations of the modes, whose difference stands for the rest.

        The combinations have the shape (modes, rows).
        """
        return self._rows[:0], np.empty((len(self._rows), 0))
