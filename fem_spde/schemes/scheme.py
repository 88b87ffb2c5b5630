"""The interface between a time scheme and the methods that compute its moments.

A ``Scheme`` says how the unknowns x of M dx = (B(t) − A) x dt + load(t) dt + g(t) dW move through
time, by equal steps or without any. Its Galerkin projection x = W y onto M-orthonormal columns W is
a ``Dynamics``, which has small dense matrices and gives the mean and the covariance of y.

Throughout, ``Q`` holds the covariance matrix of the random loads for each ``Timing``: that of W per
unit time, and that of the initial value. For the inputs with a memory it has the covariance between
two levels' modes, and on one level nothing. A block is an array with a row for each vector, and
with a column for each entry that this rank holds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..assembly.operators import Operators
from ..linalg.krylov import KrylovSpace
from ..linalg.partition import Map, Partition
from ..linalg.piecewise import merged_breaks
from ..model.covariance import Drive, Source, Timing
from ..parallel.communicator import Communicator
from ..solvers.choice import Solvers
from ..solvers.ksp import Solver
from .surrogate import Surrogate

#: The relative rounding error that passes as exact: a tenth of what iterative solves add up to.
EXACT = 1e-8
#: Growth up to e to this power is harmless, as it costs a covariance under four of its digits.
HARMLESS_GROWTH = 4
_LEADING_DIRECTIONS = 16  # of a covariance's error, which hold nearly all of it
#: Takes some times to the largest |b|² / a, the smallest c and the mesh Péclet number at them.
DriftExtremes = Callable[[np.ndarray], tuple[float, float, float]]
#: The shares of the time at which a mean is checked. They crowd where a rough start decays, and
#: where fine detail is still remembered.
_CHECKED_SHARES = np.array([1, 4, 8, 16, 24, 32, 40, 48, 56, 60, 63, 64]) / 64


def spanning_times(wanted: np.ndarray) -> np.ndarray:
    """Rising times from near zero to the last ``wanted`` one, at which to check a mean.

    They include the wanted times number 1, 4, 16, …, since those may all be very early.
    """
    early = wanted[4 ** np.arange(int(math.log(len(wanted), 4)) + 1) - 1]
    return merged_breaks(np.unique(np.append(early, wanted[-1])), wanted[-1] * _CHECKED_SHARES)


class MissedData(NamedTuple):
    """The ``share`` of a datum that could not be followed in time, with the ``cause`` in words.

    If the datum ``is_load``, the miss affects the mean and not the covariance.
    """

    share: float = 0.0
    cause: str = ""
    is_load: bool = True


class InputModes(NamedTuple):
    """The modes of an input with a memory, as coordinates.

    Attributes:
        units: The deviation of each.
        mass: The projection of each one's Dirichlet values onto y, as a column, if it has any.
    """

    units: np.ndarray
    mass: np.ndarray | None


class Modal(NamedTuple):
    """A dynamics in coordinates w = inverse y, each of which decays by itself.

    Attributes:
        rates: Their positive decay rates.
        settled: The covariance that the noise would give w in the end.
        vectors: The matrix that takes w back to y.
    """

    rates: np.ndarray
    settled: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray


class Dynamics(ABC):
    """A scheme in a few M-orthonormal coordinates y, where its moments have a closed form."""

    #: Whether the covariance has to be integrated by many steps, which makes it expensive.
    needs_time_steps = False

    @property
    @abstractmethod
    def damping(self) -> np.ndarray:
        """For each coordinate, about the factor by which diffusion has cut its final variance."""

    def first_loads(self, y0: np.ndarray) -> np.ndarray:
        """The loads that stand for some initial values. Both are columns of coordinates."""
        return y0

    def driven_by(self, loads: Mapping[Source, np.ndarray]) -> Self:
        """This dynamics under the sources with a memory, whose loads are given as rows in y."""
        return self

    def input_modes(self) -> dict[Source, InputModes]:
        """The modes of those sources."""
        return {}

    def showing(self, sources: tuple[Source, ...]) -> Self:
        """This dynamics with the modes of some of those sources after y in its coordinates."""
        return self

    @abstractmethod
    def means(self, loads: np.ndarray, tol: float, times: np.ndarray | None = None) -> np.ndarray:
        """The mean of y, with a row for each of the ``times``, or with one row for the end time.

        ``loads`` are the scheme's ``mean_loads`` in these coordinates, and ``tol`` is the relative
        error of any time steps that the mean needs.
        """

    @abstractmethod
    def cross_covariance(self, fine: Self, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        """Cov(y, y_fine) at the end time, from the covariances ``Q`` between the levels' loads."""

    def covariance(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Cov(y) at the end time, and columns whose outer products stand for its steps' error."""
        sigma = self.cross_covariance(self, Q, tol)
        return sigma, sigma[:, :0]

    def rough_covariance(self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        """Cov(y), or if that needs time steps, a cheap substitute that needs a like subspace."""
        return self.cross_covariance(self, Q, 0.0)

    @property
    @abstractmethod
    def is_invariant(self) -> bool:
        """Whether a ``transition`` depends only on its length, and not on when it starts."""

    @abstractmethod
    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrices Φ and Cov(w) of y(stop) = Φ y(start) + w, for the centred solution y.

        A diagonal Φ comes back as a vector. An initial value in ``Q`` is part of w.
        """

    def modal(self, Q: dict[Timing, np.ndarray]) -> Modal | None:
        """The form in which a transition of any length costs next to nothing, if there is one."""
        return None

    def first_covariance(self, time: float, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        """Cov(y) at the first time of a history, which may be zero or infinite."""
        if time > 0:
            return self.transition(0.0, time, Q, tol)[1]
        return Q.get(Timing.START, np.zeros((len(self.damping),) * 2))

    @abstractmethod
    def rounding_error(self, Q: dict[Timing, np.ndarray], sigma: np.ndarray) -> float:
        """The error that the rounding of ``Q`` causes in the trace of the covariance ``sigma``.

        It is 0 where it cannot matter.
        """

    @abstractmethod
    def spoils_mean(self, mean: np.ndarray, loads: np.ndarray) -> bool:
        """Whether the rounding of the loads may have grown to a part of their mean."""


class Scheme(ABC):
    """The treatment of time on one level.

    Args:
        operators: The matrices and loads of the level.
        steps: The number of time steps, or None for a scheme without steps.
        solver_for: Makes the solver of a matrix.

    Attributes:
        R: A symmetric positive definite matrix. The eigenvectors of (M, R) are the coordinates.
        drifts: The matrices of advection and reaction that those coordinates do not diagonalise.
        end_time: The end time T of the problem, or the earlier one that ``until`` was given.
        span: T if it is finite, and else about the time that the stationary law remembers.
        lead: If the start has settled, about the time before it that it remembers, and else zero.
        drives: What the channels of each source with a memory do.
        growth: The fastest rate at which the reaction can make the solution grow, or zero.
        may_grow: Whether that growth can be more than ``HARMLESS_GROWTH`` over the whole time.
        last_time: The latest time at which the scheme takes data inside the domain.
    """

    R: sp.csr_array
    drifts: Sequence[sp.csr_array]
    span: float
    growth: float
    may_grow: bool
    last_time: float
    lead = 0.0
    drives: Mapping[Source, Drive] = {}

    def __init__(self, operators: Operators, steps: int | None, solver_for: Solvers) -> None:
        self.operators, self.solver_for, self.end_time = operators, solver_for, operators.end_time
        self._solvers: dict[Any, Solver] = {}  # by keys that a subclass chooses

    @property
    def stepped(self) -> Any:
        """The scheme as a ``Stepped``, for code that takes its steps, or None if it has none."""
        return None

    @property
    def stationary_solver(self) -> tuple[float, Map] | None:
        """A small s and the solver of A − B + s M if the law is stationary, and otherwise None."""
        return None

    @abstractmethod
    def until(self, time: float) -> Self:
        """The scheme with the same matrices and an earlier end, for projections and surrogates."""

    @staticmethod
    def data_times(end_time: float, steps: Any, on_walls: bool) -> np.ndarray | None:
        """The times at which the data is taken, inside the domain or ``on_walls``.

        None means that the scheme follows the data at all times.
        """
        return None

    def missed(self, times: np.ndarray | None = None) -> MissedData:
        """The datum that was followed worst, as it is felt at some ``times`` or at the end."""
        return MissedData()

    @abstractmethod
    def check(self, extremes: DriftExtremes) -> float:
        """Raise ``InputError`` for bad data or too long steps. Returns the mesh Péclet number."""

    @abstractmethod
    def project(
        self, M: np.ndarray, R: np.ndarray, drifts: Sequence[np.ndarray | sp.csr_array]
    ) -> tuple[np.ndarray, Dynamics]:
        """The M-orthonormal eigenvectors W of (M, R) as columns, and the scheme in that basis.

        The arguments are the scheme's own matrices, or their projections onto a subspace.
        """

    def project_locally(self) -> tuple[np.ndarray, Dynamics] | None:
        """The result of ``project`` for the whole space, in a basis that keeps rounding local.

        Returns None if the scheme has no such basis.
        """
        return None

    @abstractmethod
    def krylov_space(self, partition: Partition, floor: float, sources: int = 0) -> KrylovSpace:
        """An empty rational Krylov space, whose shifts cover the rates that the scheme resolves.

        A direction joins it if it makes up more than the share ``floor`` of the iterates.
        ``sources`` is the number of different loads that it will get, or 0 if that is unknown.
        """

    def space_for_mean(self, partition: Partition, floor: float, sources: int) -> KrylovSpace:
        """A ``krylov_space`` for the mean at the end time alone, with the fewest factorisations."""
        return self.krylov_space(partition, floor, sources)

    @abstractmethod
    def share_factorisations(self, comm: Communicator) -> None:
        """Divide the factorisations of ``damping``, Krylov spaces and surrogates among the ranks.

        Any that the ranks cannot share is made when it is asked for.
        """

    def release(self) -> None:
        """Free the factorisations that were kept for modes, Krylov spaces and surrogates."""
        self._solvers = {}

    @abstractmethod
    def surrogate(self, partition: Partition, resolution: float | None = None) -> Surrogate:
        """A few long steps that imitate the scheme.

        The longest is ``span / resolution``. By default the drift decides how long it may be.
        """

    @abstractmethod
    def mean_loads(self) -> np.ndarray | None:
        """The loads that drive the mean, as rows, of which the first is that of the initial value.

        Returns None if the mean has to be taken through every time step.
        """

    @abstractmethod
    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """A few rising times at which to check a mean that is ``wanted`` at some others."""

    @abstractmethod
    def mean_residuals(
        self, partition: Partition, loads: np.ndarray, times: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times at which the mean's equation has been checked, and the block of its residuals.

        ``loads`` is the block of the ``mean_loads``, and ``means`` has a row for each of the
        ``residual_times``. A residual is a load per unit time. It may lack the term M x′, since a
        Krylov space removes all that it can balance.
        """

    @abstractmethod
    def recent_g(self, rate: float) -> float:
        """The root mean square of g over the time that a mode with this decay rate remembers."""

    @property
    @abstractmethod
    def largest_g(self) -> float:
        """The maximum of |g| over the time."""

    @abstractmethod
    def damping(self) -> Map:
        """The solver of M + 2T A or of a matrix like it, which weighs a load by its effect."""

    def release_damping(self) -> None:  # noqa: B027
        """Free the solver of ``damping`` until it is asked for again, unless it has other uses."""

    def busiest_times(self) -> np.ndarray:
        """A few times around the largest part of the loads, which other times may miss."""
        return np.empty(0)


def eigenbasis(M: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues μ of M w = μ R w in rising order, and the M-orthonormal eigenvectors W.

    In the basis W, the matrix R⁻¹ is diag(μ).
    """
    # Unlike those of (A, M), these eigenvalues are accurate for slow modes on graded meshes.
    inverse, W = linalg.eigh(M, R, driver="gvd", check_finite=False)
    inverse = np.maximum(inverse, 1e-16 * inverse[-1])
    W /= np.sqrt(inverse)
    return inverse, W


def error_columns(error: np.ndarray, total: float | None = None) -> np.ndarray:
    """A few columns whose outer products stand for the symmetric ``error`` of a covariance.

    They are its leading eigenvectors. Their squared norms add up to ``total``, which by default is
    the trace norm of the error.
    """
    sizes, directions = np.linalg.eigh(error)
    largest = np.argsort(-(sizes := np.abs(sizes)))[:_LEADING_DIRECTIONS]
    scale = (sizes.sum() if total is None else total) / (sizes[largest].sum() or 1.0)
    return directions[:, largest] * np.sqrt(scale * sizes[largest])
