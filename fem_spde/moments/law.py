"""What the methods take and what they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..assembly.noise import Forcing
from ..assembly.system import System
from ..errors import InputError, one_of, positive_number
from ..solvers.choice import SOLVERS

METHODS = ("auto", "recursion", "closed-form", "low-rank")
SMALLEST_TOL = 1e-10


@dataclass(frozen=True)
class Options:
    """How to compute a law. ``tol`` is a relative error in the L² trace norm.

    What a method leaves of ``tol`` goes to shortening the factor, up to ``trim`` times ``tol``.
    """

    method: str = "auto"
    solver: str = "auto"
    tol: float | None = None
    trim: float = 1.0

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("solver", self.solver, SOLVERS)
        if self.tol is not None:
            object.__setattr__(self, "tol", positive_number("tol", self.tol))
        if self.tol is not None and not SMALLEST_TOL <= self.tol < 1:
            raise InputError(
                f"tol must lie between {SMALLEST_TOL:g} and 1, not {self.tol!r}. "
                "For an exact law use method='closed-form' or 'recursion'."
            )


@dataclass(frozen=True, eq=False)
class Dynamics:
    """An autonomous scheme in M-orthonormal coordinates: y ← step y + implicit × loads.

    ``implicit`` is the diagonal of R⁻¹. ``step`` is R⁻¹F, or its diagonal if that is all of it.
    """

    step: np.ndarray
    implicit: np.ndarray


@dataclass(frozen=True, eq=False)
class Reduced:
    """A scheme with its random loads, under the names of ``System.covariances``.

    The initial value counts as the load F x_0 of the first step. That is smoother than x_0, and
    so easier for a subspace to follow.
    """

    dynamics: Dynamics
    forcing: dict[str, Forcing]


@dataclass(frozen=True, eq=False)
class Moments:
    """A method's result, for M-orthonormal coordinates y of the centred solution.

    Attributes:
        covariance: Cov(y). Only rank 0 needs it.
        lift: Takes columns of coordinates to values on the free vertices. It is collective.
        restrict: Its transpose, from rows of loads to rows of coordinates.
        cross: Cov(ξ, y), for the ξ of a coarser law if one was given.
        error: The estimated error of the covariance in the trace norm.
        lost: Columns on the free vertices, whose outer products stand for that error.
    """

    covariance: np.ndarray
    lift: Callable[[np.ndarray], np.ndarray]
    restrict: Callable[[np.ndarray], np.ndarray]
    cross: np.ndarray | None = None
    error: float = 0.0
    reduced: Reduced | None = None
    lost: np.ndarray | None = None

    @classmethod
    def none(cls, system: System) -> "Moments":
        """The moments of a solution that is not random."""
        return cls(np.empty((0, 0)), lambda _: np.empty((system.size, 0)), lambda f: f[:, :0])


@dataclass(frozen=True, eq=False)
class Law:
    """X = mean + factor ξ on all vertices, with ξ standard normal.

    Attributes:
        variances: The squared L² norm of each column of the factor, in decreasing order.
        error: The covariance's estimated relative error in the L² trace norm.
        reduced: The scheme that gave the law, for the closed form of a cross-covariance.
        whitening: ξ = ``whitening.T @ y`` for the coordinates y of that scheme.
        lost: Columns whose outer products stand for what the factor lacks, and show where it does.
    """

    system: System
    mean: np.ndarray
    factor: np.ndarray
    variances: np.ndarray
    error: float
    method: str
    solver: str
    reduced: Reduced | None = None
    whitening: np.ndarray | None = None
    lost: np.ndarray | None = None

    def dual(self) -> np.ndarray:
        """D with ξ = Dᵀ (x − mean) on the free vertices."""
        directions = self.factor[self.system.free] / np.sqrt(self.variances)
        weighted = self.system.M @ directions
        return np.linalg.solve(directions.T @ weighted, weighted.T).T / np.sqrt(self.variances)

    def with_scheme_of(self, again: "Law") -> "Law":
        """This law with the scheme of its recomputation, whose columns may differ by rounding."""
        assert again.whitening is not None
        change = again.factor[self.system.free].T @ self.dual()
        return replace(self, reduced=again.reduced, whitening=again.whitening @ change)
