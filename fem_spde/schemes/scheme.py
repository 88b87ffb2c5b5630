"""What the methods need of a time scheme, whether or not it has steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..assembly.operators import Operators
from ..linalg.krylov import KrylovSpace
from ..linalg.partition import Map, Partition
from ..linalg.piecewise import merged_breaks
from ..model.covariance import Timing
from ..parallel.communicator import Communicator
from ..solvers.choice import Solvers
from .surrogate import Surrogate

#: The relative rounding error that passes as exact: a tenth of what iterative solves add up to.
EXACT = 1e-8


#: The shares of the time at which a mean is checked. They crowd where a rough start decays, and
#: where fine detail is still remembered.
_CHECKED_SHARES = np.array([1, 4, 8, 16, 24, 32, 40, 48, 56, 60, 63, 64]) / 64


def spanning_times(wanted: np.ndarray) -> np.ndarray:
    """Times from near zero to the last of some ``wanted`` ones, with the first few of those."""
    early = wanted[4 ** np.arange(int(math.log(len(wanted), 4)) + 1) - 1]
    return merged_breaks(np.unique(np.append(early, wanted[-1])), wanted[-1] * _CHECKED_SHARES)


class MissedData(NamedTuple):
    """The ``share`` of some data that was not followed in time. A load moves only the mean."""

    share: float = 0.0
    cause: str = ""
    is_load: bool = True


class Dynamics(ABC):
    """A scheme in a few M-orthonormal coordinates y, where its moments have a closed form."""

    #: Whether the moments take many steps after all, so that they should be asked for rarely.
    needs_time_steps = False

    @property
    @abstractmethod
    def damping(self) -> np.ndarray:
        """About how many times diffusion has reduced each coordinate's variance by the end."""

    def first_loads(self, y0: np.ndarray) -> np.ndarray:
        """The loads that stand for some columns of initial values."""
        return y0

    @abstractmethod
    def means(self, loads: np.ndarray, tol: float, times: Any = None) -> np.ndarray:
        """A row for the end, or for each of some times, from the scheme's ``mean_loads`` in y."""

    @abstractmethod
    def cross_covariance(self, fine: Self, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        """Cov(y, y_fine), from the covariances ``Q`` of the two levels' loads."""

    def covariance(self, Q: dict[Timing, np.ndarray], tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Cov(y), and columns whose outer products stand for the error of its steps."""
        sigma = self.cross_covariance(self, Q, tol)
        return sigma, sigma[:, :0]

    def rough_covariance(self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        """The covariance, or if that is dear a cheap one that needs about as large a space."""
        return self.cross_covariance(self, Q, 0.0)

    @property
    @abstractmethod
    def is_invariant(self) -> bool:
        """Whether a ``transition`` depends on its length alone."""

    @abstractmethod
    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Φ, or its diagonal, and Cov(w) for the centred y(stop) = Φ y(start) + w.

        An initial value in ``Q`` is part of w.
        """

    @abstractmethod
    def rounding_error(self, Q: dict[Timing, np.ndarray], sigma: np.ndarray) -> float:
        """What the rounding of ``Q`` has become in ``sigma``, or 0 where that cannot matter."""

    @abstractmethod
    def spoils(self, mean: np.ndarray, loads: np.ndarray) -> bool:
        """Whether the rounding of the loads may have grown to a part of their mean."""


class Scheme(ABC):
    """How time passes for some operators. ``solver_for`` makes a solver of a matrix.

    Attributes:
        R: A symmetric positive definite matrix, whose eigenvectors give the coordinates.
        drifts: The other matrices that ``project`` needs.
        end_time: That of the problem, or the earlier one that ``until`` was given.
        span: The end time, or for a stationary law about the time that it remembers.
        may_grow: Whether growth can pass e⁴. Less costs a covariance under four of its digits.
        last_time: The latest time at which it takes data inside the domain.
    """

    R: sp.csr_array
    drifts: Sequence[sp.csr_array]
    span: float
    may_grow: bool
    last_time: float

    def __init__(self, operators: Operators, steps: int | None, solver_for: Solvers) -> None:
        self.operators, self.solver_for, self.end_time = operators, solver_for, operators.end_time

    @property
    def stepped(self) -> Any:
        """The scheme as a ``Stepped``, for what takes its steps, or None if it has none."""
        return None

    @property
    def stationary_solver(self) -> tuple[float, Map] | None:
        """A small s and the solver of K + s M, if the law is stationary and K = A − B symmetric."""
        return None

    @abstractmethod
    def until(self, time: float) -> Self:
        """The same matrices with an earlier end, for projections and surrogates."""

    @staticmethod
    def data_times(end_time: float, steps: Any, on_walls: bool) -> np.ndarray | None:
        """When it takes the data, or None if it follows them wherever they are smooth."""
        return None

    def missed(self, times: np.ndarray | None = None) -> MissedData:
        """The worst of the data that it could not follow, as felt at the end or at some times."""
        return MissedData()

    @abstractmethod
    def check(self, extremes: Callable[[np.ndarray], tuple[float, float, float]]) -> float:
        """Raise ``InputError`` for bad data or long steps. Returns the mesh Péclet number.

        ``extremes`` gives the largest |b|² / a, the smallest c and that number, at some times.
        """

    @abstractmethod
    def project(self, M: np.ndarray, R: np.ndarray, drifts: Any) -> tuple[np.ndarray, Dynamics]:
        """An M-orthonormal basis W and the scheme in it, for its matrices or their projections."""

    def project_locally(self) -> tuple[np.ndarray, Dynamics] | None:
        """The same on the whole space in a basis where rounding stays local, if it has one."""
        return None

    @abstractmethod
    def krylov_space(self, partition: Partition, floor: float, sources: int = 0) -> KrylovSpace:
        """An empty space, with shifts across the rates that it tells apart.

        ``sources`` is the number of different loads that it will get, if that is known.
        """

    @abstractmethod
    def share_factorisations(self, comm: Communicator) -> None:
        """Let the ranks deal out those of ``damping``, the Krylov spaces and the surrogate.

        Any that they cannot share is made when it is asked for.
        """

    @abstractmethod
    def release(self) -> None:
        """Free the factorisations that it has kept for modes, Krylov spaces and surrogates."""

    @abstractmethod
    def surrogate(self, partition: Partition, needed: float | None = None) -> Surrogate:
        """A few long steps that imitate it: about ``needed``, or as many as it thinks."""

    @abstractmethod
    def mean_loads(self) -> np.ndarray | None:
        """Rows that drive the mean, the initial value's first. None if it must take each step."""

    @abstractmethod
    def residual_times(self, wanted: np.ndarray) -> np.ndarray:
        """A few rising times at which to check a mean that is ``wanted`` at some others."""

    @abstractmethod
    def mean_residuals(
        self, partition: Partition, loads: np.ndarray, times: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some of the ``residual_times``, and a block of the equation's residuals at them.

        ``loads`` is the block of the ``mean_loads``, and ``means`` has a vector for each time. A
        residual is a load for each unit of time. It may lack M x′, which a Krylov space knows.
        """

    @abstractmethod
    def recent_g(self, rate: float) -> float:
        """The root mean square of g as a mode of this rate remembers it at the end."""

    @property
    @abstractmethod
    def largest_g(self) -> float:
        """max |g|."""

    @abstractmethod
    def damping(self) -> Map:
        """The solver of M + 2T A, or of a matrix like it."""

    def release_damping(self) -> None:  # noqa: B027
        """Free that solver until it is asked for again, unless it serves for more."""

    @abstractmethod
    def for_smoothing(self, is_timed: bool) -> list[tuple[float, float, float]]:
        """A few times at which to judge a source, each with the span it stands for and its age."""


def eigenbasis(M: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of R⁻¹ in its M-orthonormal eigenvectors, and those."""
    # Unlike those of (A, M), these eigenvalues are accurate for slow modes on graded meshes.
    inverse, W = linalg.eigh(M, R, driver="gvd", check_finite=False)
    inverse = np.maximum(inverse, 1e-16 * inverse[-1])
    W /= np.sqrt(inverse)
    return inverse, W
