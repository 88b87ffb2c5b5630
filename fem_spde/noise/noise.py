"""What the methods need of a Gaussian field, which is W(1) or the random part of X(0)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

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

# Rounding takes this share of a vertex's noise only if it is far quieter than another.
_NOTICEABLE = 1e-3


class Noise(ABC):
    """A field with the covariance q. A kind must give ``matrix``, and all else has a default.

    Attributes:
        typical_rank: The rank of a law under this noise. It is infinite if there are no ``modes``.
        default_tol: What a low-rank law aims at unless it is told.
        costs_pairs: Whether its matrix takes a value for each pair of quadrature points.
        is_distribution: Whether it has no values at points.
        is_streamed: Whether it has ``draws``.
        error: The share of the solution's variance that its representation gets wrong.
        grid_points: About those of the torus that it is drawn on, if it is.
        profiles: The functions of x that its quadrature must resolve.
        grain: The volume below which those have no features, or zero if that is not known.
    """

    typical_rank = math.inf
    default_tol = 1e-4  # for a kernel, each further digit doubles the rank
    costs_pairs = is_distribution = is_streamed = False
    error = grid_points = grain = 0.0
    profiles: Sequence[Function] = ()

    @abstractmethod
    def matrix(self, rows: Any, columns: Any, which: slice = ALL) -> np.ndarray:
        """Some columns of Q[i, k] = ∬ q(x, y) Φ_i(x) Φ'_k(y), between any two levels' ``Loads``.

        In their place it may get what a ``Forcing`` of its own making has ``seen``.
        """

    def forcing(self, loads: Loads, basis: np.ndarray) -> "Forcing":
        """``basis.T`` times the loads."""
        return Forcing(self, loads, basis)

    def modes(self, loads: Loads, rows: slice, tol: float, comm: Communicator) -> "ModeSource":
        """Its expansion in modes, of whose loads this rank keeps some rows."""
        raise Unresolved

    def draws(self, levels: Sequence[tuple[Any, Loads]]) -> "Draws":
        """What draws the loads of one level or two. Each comes with its own noise of this kind."""
        raise NotImplementedError

    def spectrum(self, dim: int) -> "Spectrum | None":
        """That of a stationary kernel, which can then be drawn on a grid."""
        return None

    def factor(self, loads: Loads) -> "Factor":
        """An exact factor of its matrix, from which paths draw."""
        what, size = f"a dense noise matrix of {len(loads)} unknowns", 32.0 * len(loads) ** 2
        require_memory(what, "Use a smoother kernel, a larger tol or a coarser mesh", size)
        variances, U = spectrum(Q := self.matrix(loads, loads))
        # Smaller directions would be all rounding in the correlation with another level.
        large = variances > 1e-12 * variances.max(initial=0.0)
        U, deviations = U[:, large], np.sqrt(variances[large])
        Z = U * deviations
        quiet = np.flatnonzero((Z**2).sum(axis=1) < (1 - _NOTICEABLE) * np.diag(Q))
        rest = Q[np.ix_(quiet, quiet)] - Z[quiet] @ Z[quiet].T
        squares, V = spectrum(rest, must_be_definite=False)
        lost = np.zeros((len(loads), len(squares)))
        lost[quiet] = V * np.sqrt(squares)
        share = squares.sum() / (variances.sum() or 1.0)
        return Factor(Z, Forcing(self, loads, U / deviations), lost, share)

    def check(self, name: str, loads: Loads, thoroughly: bool = False) -> None:  # noqa: B027
        """Raise ``InputError`` if it is no covariance. Unless ``thoroughly``, that is quick."""

    def variance(self, x: np.ndarray) -> np.ndarray:
        """q(x, x), or zero if there is none."""
        return np.zeros(x.shape[1])

    def detail(self, cells: Pieces) -> np.ndarray:
        """Rows for the largest and the mean deviation from a linear function within each cell."""
        return np.zeros((2, len(cells)))

    def fingerprint(self, loads: Loads) -> list[float]:
        """Digests by which a checkpoint knows it."""
        return digest(self.matrix(loads, loads, slice(0, None, len(loads) // 8 + 1)))

    def fine_fingerprint(self, loads: Loads) -> list[float]:
        """Digests of what ``fingerprint`` can miss."""
        return []


class Draws(ABC):
    """Draws a field's loads on some levels at once, in a time that is about linear in their size.

    Attributes:
        normals, products: The normal numbers and the multiplications that one field takes.
    """

    normals: int
    products: int

    @abstractmethod
    def __call__(self, source: Any, count: int) -> list[np.ndarray]:
        """For each level an array of shape (unknowns, count)."""


@dataclass(frozen=True)
class Spectrum:
    """A stationary kernel's spectral ``density``, as a function of wavenumber times length.

    Attributes:
        lengths: Its length scales along its principal axes.
        reach: The distance beyond which it is negligible.
        smooth_part: If it is a mixture of Gaussians, the kernel of those above a shortest length.
        pivots: About the modes that pivoting takes for each one that the solution needs.
    """

    density: Callable[[np.ndarray], np.ndarray]
    lengths: tuple[float, ...]
    reach: float
    smooth_part: Callable[[float], KernelValues] | None
    pivots: float


@dataclass(frozen=True, eq=False)
class Forcing:
    """A Gaussian vector that is a linear image of a field: ``weights.T`` times what is ``seen``."""

    noise: Noise
    seen: Any
    weights: np.ndarray

    def covariance_of(self, loads: Loads | PointSums) -> np.ndarray:
        """The covariance of some loads of the field with this vector."""
        return self.noise.matrix(loads, self.seen) @ self.weights

    def covariance_with(self, other: "Forcing", comm: Communicator) -> np.ndarray:
        """The covariance of this vector with another image of the same field."""
        mine = comm.share(len(other.weights))
        Q = self.noise.matrix(self.seen, other.seen, mine)
        return comm.sum(np.linalg.multi_dot([self.weights.T, Q, other.weights[mine]]))


@dataclass(frozen=True, eq=False)
class Factor:
    """The loads of a field are ``loads @ ζ`` with ζ standard normal.

    Attributes:
        forcing: ζ as an image of the field, which links it to another level's.
        lost_loads: Columns whose outer products stand for the loads that a truncation has lost.
        lost: The share of the solution's variance that it has lost.
        effects: Each column's share, if the columns are in that order.
    """

    loads: np.ndarray
    forcing: Forcing
    lost_loads: np.ndarray
    lost: float = 0.0
    effects: np.ndarray | None = None


class ModeSource:
    """Modes whose loads are all at hand as ``rows``. A subclass makes them as they are needed.

    Attributes:
        left_out, newest: ∫ of the variance that the modes leave out, and of that of the newest.
    """

    is_complete, left_out, newest = True, 0.0, 0.0

    def __init__(self, noise: Noise, rows: np.ndarray) -> None:
        self._noise, self._rows = noise, rows

    def extend(self, count: int) -> np.ndarray:
        """The rows of about ``count`` more vectors, which ``whitened`` combines into the modes."""
        return self._rows

    def whitened(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The matrix that makes modes of those vectors, or its transpose, times another one."""
        return matrix

    def forcing(self, weights: np.ndarray) -> Forcing:
        """The combinations of those vectors' coefficients."""
        return Forcing(self._noise, None, weights)

    def weigh(self, sensitivity: np.ndarray, anew: bool) -> bool:
        """Choose further modes by a weight at each point. Says whether that is a fresh start."""
        return False

    def sketch(self, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows which, less some combinations of the modes, stand for all that is left out."""
        return self._rows[:0], np.empty((len(self._rows), 0))
