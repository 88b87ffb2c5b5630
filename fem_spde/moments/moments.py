"""The second moments that a method gives for the end time, in the method's own coordinates."""

from dataclasses import dataclass

import numpy as np

from ..linalg.partition import Map
from ..model.covariance import Source
from ..noise.noise import Forcing
from ..schemes.scheme import Dynamics


@dataclass(frozen=True, eq=False)
class Reduced:
    """A scheme in a method's coordinates, with the random loads of each input there."""

    dynamics: Dynamics
    forcing: dict[Source, Forcing]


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
