"""The equation once space is discrete and time is not: what any scheme may rely on.

On the unknowns x, with the loads W of the Wiener process:

    d(M x + wall_mass(t)) = (−A x + B(t) x + source(t) + wall_load(t)) dt + g(t) dW
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..linalg.partition import Partition
from ..linalg.piecewise import Piecewise
from ..linalg.sparse import Sparse
from ..model.coefficients import TimeCoefficient
from ..model.places import Selection
from ..model.sources import Inlet
from ..model.spde import Coefficients
from ..parallel.communicator import ALONE, Communicator
from .channels import Channels
from .courses import DRIFT as DRIFT
from .courses import SCALE as SCALE
from .courses import SOURCE as SOURCE
from .courses import WALLS as WALLS
from .fluxes import SolverFor, WallFlow
from .space import Space
from .unknowns import Unknowns

T = TypeVar("T")


class Operators(ABC):
    """The matrices and loads of one problem on one mesh.

    On a distributed level all methods are collective. Loads are whole vectors even there.

    Attributes:
        space: The finite element space.
        unknowns: The unknowns in that space, with the maps between them and its nodes.
        coefficients: The problem's coefficients as functions on the mesh.
        point_count: The number of quadrature points in the whole mesh.
        end_time: The end time T, which is infinite for a stationary law.
        starts_settled: Whether the start is the stationary law under the data at that time.
        g: The factor g(t) on the noise.
        M: The mass matrix, weighted with the capacity m.
        A: The stiffness matrix, with the Robin terms.
        plain_M: The mass matrix without m, or None if m = 1.
        capacities: The least and the greatest m.
        has_rough_capacity: Whether m needs a finer rule than the standard one.
        crossing_rate: If A is stabilised, about twice the cells that the flow crosses in unit time.
        wave_rate: The same without a few far smaller cells, which carry no waves of their own.
        is_autonomous: Whether B is the same at all times.
        has_changing_walls: Whether B has the changes of a Robin coefficient, which are stiff.
        is_steady: Whether the loads are the same at all times, provided that B is.
        is_symmetric: Whether B is symmetric, as it is without advection.
        is_uniform: Whether a load has the same effect wherever it acts.
        reaction: The number c if B = c M, so that one basis diagonalises all matrices. Else None.
        effort: A factor on the work for rough data. With zero, the standard rule takes it.
    """

    space: Space
    unknowns: Unknowns
    coefficients: Coefficients
    point_count: int
    has_rough_capacity: bool
    M: sp.csr_array
    A: sp.csr_array
    end_time: float
    starts_settled: bool
    g: TimeCoefficient
    is_autonomous: bool
    is_steady: bool
    is_symmetric: bool
    is_uniform: bool
    reaction: float | None
    effort, capacities, crossing_rate, wave_rate = 1.0, (1.0, 1.0), math.inf, math.inf
    plain_M: sp.csr_array | None = None
    has_changing_walls = False

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.M.shape[0]

    @cached_property
    def rows(self) -> Partition:
        """The unknowns that this rank holds. The matrices are right in their rows and columns."""
        return Partition(ALONE, self.size)

    def partition(self, comm: Communicator) -> Partition:
        """How the ranks of ``comm`` split the entries of vectors on the unknowns."""
        return self.rows if self.rows.is_distributed else Partition(comm, self.size)

    def diagonal(self, matrix: Sparse) -> np.ndarray:
        """The whole diagonal of one of the level's matrices."""
        return self.rows.complete(matrix.diagonal())

    @cached_property
    def lumped(self) -> np.ndarray:
        """A positive diagonal that is close to M, by default its row sums."""
        return self.rows.complete(self.M @ np.ones(self.size))

    def once(self, comm: Communicator, task: Callable[[], T]) -> T:
        """The result of a task that uses the operators, on all ranks.

        Rank 0 runs it alone, unless the level is distributed, in which case all ranks run it.
        """
        if not self.rows.is_distributed:
            return comm.on_root(task)
        with comm.together():
            return task()

    @abstractmethod
    def B(self, t: float = 0.0) -> sp.csr_array:
        """The matrix of b·∇ + c on the unknowns at the time t, and of changing Robin terms."""

    @abstractmethod
    def channels(self, inlets: Sequence[Inlet]) -> Channels:
        """How a random source with some inlets enters the equation."""

    @abstractmethod
    def flow_through(self, selection: Selection, solver_for: SolverFor) -> WallFlow:
        """The flow into the domain through some walls."""

    @abstractmethod
    def reaction_range(self, t: float = 0.0) -> tuple[float, float]:
        """The least and the greatest c / m."""

    @abstractmethod
    def transport_rate(self, t: float = 0.0) -> float:
        """The greatest |b|² / a m."""

    def courses(self, *parts: str) -> list[tuple[str, Piecewise]]:
        """The name and the course in time of each datum that changes, in some parts of the data.

        A course is a piecewise polynomial in t. Only a scheme without steps has any.
        """
        return []

    @abstractmethod
    def diffusivity(self) -> float:
        """A typical a / m: the geometric mean over the cells."""

    @abstractmethod
    def on_nodes(self, x: np.ndarray, t: float) -> np.ndarray:
        """The solution on all nodes, from the unknowns x and the Dirichlet values at the time t."""

    def on_nodes_at(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The same for a row of unknowns at each of some times."""
        return np.array([*map(self.on_nodes, x, times.tolist())])

    @abstractmethod
    def initial_load(self) -> np.ndarray:
        """The vector M x(0) for the mean of the initial value."""

    @abstractmethod
    def start_from(self, x: np.ndarray) -> None:
        """Take some values of the unknowns as the mean of the initial value."""

    @abstractmethod
    def source(self, t: float) -> np.ndarray:
        """The loads of the source d, plus B times the Dirichlet values, on the unknowns."""

    @abstractmethod
    def wall_load(self, t: float) -> np.ndarray:
        """The loads of the boundary fluxes, less A times the Dirichlet values, on the unknowns."""

    @abstractmethod
    def wall_mass(self, t: float) -> np.ndarray:
        """M times the Dirichlet values, on the unknowns."""
