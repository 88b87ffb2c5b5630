"""What the methods give."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..discretisation import Discretisation
from ..geometry.patch import Patch
from ..linalg.partition import Map
from ..noise.noise import Forcing
from ..schemes.scheme import Dynamics


@dataclass(frozen=True, eq=False)
class Reduced:
    """A scheme in a method's coordinates, with the random loads of each input there."""

    dynamics: Dynamics
    forcing: dict[str, Forcing]


@dataclass(frozen=True, eq=False)
class Moments:
    """A method's result, for M-orthonormal coordinates y of the centred solution.

    Attributes:
        covariance: Cov(y). Only rank 0 needs it.
        lift: Takes columns of coordinates to the unknowns that this rank holds. It is collective.
        restrict: Its transpose, from rows of loads to rows of coordinates.
        cross: Cov(ξ, y), for the ξ of a coarser law if one was given.
        error: The estimated error of the covariance in the trace norm.
        lost: Blocks of columns on those unknowns, whose outer products stand for that error.
    """

    covariance: np.ndarray
    lift: Map
    restrict: Map
    cross: np.ndarray | None = None
    error: float = 0.0
    reduced: Reduced | None = None
    lost: tuple[np.ndarray, ...] = ()

    @classmethod
    def none(cls, size: int) -> "Moments":
        """The moments of a solution that is not random."""
        return cls(np.empty((0, 0)), lambda _: np.empty((size, 0)), lambda f: f[:, :0])


@dataclass(frozen=True, eq=False)
class Law:
    """X = mean + factor ξ, with ξ standard normal. Columns have the rows of the level's patch.

    Attributes:
        variances: The squared L² norm of each column of the factor, in decreasing order.
        error: The covariance's estimated relative error in the L² trace norm.
        reduced: The scheme that gave the law, for the closed form of a cross-covariance.
        whitening: ξ = ``whitening.T @ y`` for the coordinates y of that scheme.
        lost: Columns whose outer products stand for what the factor lacks, and show where it does.
    """

    level: Discretisation
    mean: np.ndarray
    factor: np.ndarray
    variances: np.ndarray
    error: float
    method: str
    solver: str
    reduced: Reduced | None = None
    whitening: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    lost: np.ndarray | None = None

    @property
    def patch(self) -> Patch:
        """The level's."""
        return self.level.patch

    def dual(self) -> np.ndarray:
        """This rank's rows of D with ξ = Dᵀ (x − mean) on the unknowns."""
        operators, deviations = self.level.operators, np.sqrt(self.variances)
        directions = (operators.of_patch(self.factor) / deviations).T
        weighted = operators.rows.operator(operators.M)(directions)
        return np.linalg.solve(operators.rows.inner(directions, weighted), weighted).T / deviations

    def with_scheme_of(self, again: "Law") -> "Law":
        """This law with the scheme of its recomputation, whose columns may differ by rounding."""
        operators = self.level.operators
        change = operators.rows.inner(operators.of_patch(again.factor).T, self.dual().T)
        return replace(self, reduced=again.reduced, whitening=again.whitening @ change)

    def below(self, finer: Discretisation) -> "Law":
        """This law for a pair with another level. If that is not spread, neither is this one."""
        if finer.patch.is_spread or not self.patch.is_spread:
            return self
        factor = self.patch.whole(self.factor)
        return replace(self, level=self.level.whole(), factor=factor, lost=None)
