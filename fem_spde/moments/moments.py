"""The second moments that a method gives for the end time, in the method's own coordinates."""

from dataclasses import dataclass

import numpy as np

from ..linalg.partition import Map
from ..model.covariance import Source
from ..noise.noise import Forcing
from ..schemes.scheme import Dynamics

#: The share of the tolerance that the estimated errors of a law may add up to.
USABLE_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class Reduced:
    """A scheme in a method's coordinates, with the random loads of each input there.

    For an input with a memory, the ``forcing`` is its modes, and the ``dynamics`` has their loads.
    """

    dynamics: Dynamics
    forcing: dict[Source, Forcing]


@dataclass(frozen=True, eq=False)
class Moments:
    """A method's result, for M-orthonormal coordinates y of the centred solution.

    Attributes:
        covariance: Cov(y). Only rank 0 needs it.
        lift: Takes columns of coordinates to the unknowns that this rank holds. It is collective.
        restrict: The transpose of ``lift``, from rows of loads to rows of coordinates.
        cross: Cov(ξ, y), for the normal coefficients ξ of a coarser law if one was given.
        error: The estimated absolute error of the covariance in the trace norm.
        reduced: The scheme in y, if the method has one. A finer level can pair with it.
        lost: Arrays of columns on the held unknowns, whose outer products stand for the error.
        wall_columns: If the last coordinates are random Dirichlet values, their columns on the held
            nodes. ``lift`` leaves those coordinates out.
    """

    covariance: np.ndarray
    lift: Map
    restrict: Map
    cross: np.ndarray | None = None
    error: float = 0.0
    reduced: Reduced | None = None
    lost: tuple[np.ndarray, ...] = ()
    wall_columns: np.ndarray | None = None

    @classmethod
    def none(cls, size: int) -> "Moments":
        """The moments of a solution that is not random, on ``size`` held unknowns."""
        return cls(np.empty((0, 0)), lambda _: np.empty((size, 0)), lambda f: f[:, :0])
