"""The interface between an estimator and a level: the sampler of one term.

from_laws.py, quasi_random.py, from_paths.py and from_draws.py each have a kind of sampler.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..assembly.galerkin import assembly_bytes
from ..assembly.space import Space
from ..discretisation import Discretisation
from ..errors import LimitError
from ..geometry.refinement import Fineness
from ..model.observations import Observations
from ..moments.law import Law, Link, Stored
from ..moments.methods import Options
from ..moments.solve import solve_law
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, stream
from .choice import represented_like
from .coupling import Coupler, Optimal
from .joint import JointLaw, Normals
from .joint import batch_size as batch_size
from .posterior import Posterior
from .truncation import Truncation

_ROUGH_TOL = 1e-4  # of a law that only serves to judge the resolution, if no tol is set


@dataclass(frozen=True, eq=False)
class Question:
    """The times that an estimate looks at, and the readings that it is conditioned on.

    Attributes:
        times: The times of all functionals and readings, or None for the end time alone.
        wanted: The indices in ``times`` of those that the functionals see.
        given: The readings, if there are any.
        places: For each reading, the index of its time.
        needs_law: Whether paths cannot answer it, or not nearly as well, as for a rare event.
        reads_inputs: Whether it needs the values of the inputs with a memory, beside those of X.
    """

    times: np.ndarray | None = None
    wanted: Sequence[int] = (0,)
    given: Observations | None = None
    places: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    needs_law: bool = False
    reads_inputs: bool = False


@dataclass(frozen=True)
class Settings:
    """How a sampler gets its level's law, how it ties that to the one below, and on which ranks."""

    options: Options
    coupler: Coupler
    comm: Communicator
    question: Question = field(default_factory=Question)


@dataclass(frozen=True, eq=False)
class Finer:
    """A refinement of a level's mesh, with the map that takes the level's fields onto it.

    Attributes:
        level: The problem on the finer mesh.
        coarse: The level's own space.
        prolongation: The matrix from the values at its nodes to those at the finer ones.
    """

    level: Discretisation
    coarse: Space
    prolongation: sp.csr_array
    _readings: dict[Observations, sp.csr_array] = field(default_factory=dict)

    @classmethod
    def of(cls, coarse: Discretisation, level: Discretisation) -> "Finer":
        """The refinement from a ``coarse`` level to another ``level``."""
        nodes = level.space.inner_points
        return cls(level, coarse.space, coarse.space.evaluation(nodes, "a finer node"))

    def of_whole(self, fields: np.ndarray) -> np.ndarray:
        """Fields on all finer nodes, from those on all coarse ones. The last axis has the nodes."""
        return (self.prolongation @ fields.T).T

    def of_held(self, samples: np.ndarray) -> np.ndarray:
        """Samples on the held finer nodes, from those on the held coarse ones."""
        return self.of_whole(self.coarse.whole(samples.T).T)[:, self.level.space.held]

    def restricted(self, samples: np.ndarray) -> np.ndarray:
        """The inverse of ``of_held``, which takes the values at the coarse nodes."""
        space = self.level.space
        matrix = space.evaluation(self.coarse.inner_points, "a coarser node")
        return (matrix @ space.whole(samples.T))[self.coarse.held].T

    def matrix_of(self, given: Observations) -> sp.csr_array:
        """The matrix from the values at the finer nodes to some readings."""
        if given not in self._readings:
            self._readings[given] = given._matrix(self.level.space.evaluation)
        return self._readings[given]


#: Takes fields of one time, on a level or on a ``Finer`` one, to samples of the whole question.
Lift = Callable[[np.ndarray, Finer | None], np.ndarray]


def as_they_are(fields: np.ndarray, finer: Finer | None) -> np.ndarray:
    """The ``Lift`` of a question that has one time and no readings."""
    return fields


class Snapshot(NamedTuple):
    """One time of a level, at which its resolution is judged.

    Attributes:
        sampler: Draws the level's prior law at that time, as if it were the end.
        lift: Takes such fields to samples of the whole question that deviate in the same way.
        shift: How far any readings move the mean at that time, on all nodes.
    """

    sampler: "Sampler"
    lift: Lift = as_they_are
    shift: np.ndarray | None = None


class Sampler(ABC):
    """Draws samples of one level, jointly with the level ``below`` if there is one.

    Attributes:
        mean: The mean of a sample, on all nodes.
        centres: For each level of a sample, its mean on the held nodes.
        posterior: The level's law given the question's readings, if there are any.
        joint: The samples as a linear map of normal numbers, if the question needs the law.
        drawn_on: The discretisations that its samples are on: this level, and any below it.
        method, solver, rank, error: As in ``LevelSummary``.
        batch: The samples of a full batch. It depends on the mesh alone, as part of a seed.
        seconds, level_seconds: The modelled cost of one sample, and of the set-up and the pilot.
        fewest: The samples of the smallest pilot.
        scramblings: The independent groups of samples, if the samples are not independent.
        leaves_open: Whether the truncation of the level below fails to cancel in this term.
    """

    mean: np.ndarray
    centres: list[np.ndarray]
    method: str
    solver: str
    rank: int
    error: float
    batch: int
    seconds: float
    level_seconds: float
    leaves_open = False
    joint: JointLaw | None = None
    posterior: Posterior | None = None
    #: Whether this kind of sampler can work on a level that is distributed over the ranks.
    may_distribute = False
    fewest, scramblings = 256, 0  # so many give a variance to about a tenth

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, stored: Stored | None
    ) -> None:
        """Set up a level. Given what an earlier sampler has ``stored``, it draws the same."""
        self.level, self.options, self.tol = level, settings.options, settings.options.tol
        self.unknowns, self.steps, self.dim = level.size, level.level.steps, level.mesh.dim
        self.degree = level.level.degree
        self.has_no_limit, self._comm = level.has_no_limit, settings.comm
        self.drawn_on = [each.level for each in (self, below) if each is not None]

    @property
    def here(self) -> slice | np.ndarray:
        """The entries of a sample that this rank draws. A sample has the nodes of each time."""
        return self.level.space.held_entries(len(self.mean) // self.level.space.size)

    @property
    def mean_here(self) -> np.ndarray:
        """The entries of the mean that this rank holds."""
        return self.mean[self.here]

    def whole(self, samples: np.ndarray) -> np.ndarray:
        """All entries of some samples, which are rows, from the entries that each rank holds."""
        at_times = np.hsplit(samples, len(self.mean) // self.level.space.size)
        return np.hstack([self.level.space.whole(each.T).T for each in at_times])

    def least_bytes(self, ranks: int) -> float:
        """The memory that each of so many ranks takes for its level at the very least."""
        return assembly_bytes(self.level.mesh, ranks)

    def lanes(self, comm: Communicator) -> Communicator:
        """The ranks that take different samples. A distributed level has only one lane."""
        return self.level.space.lanes(comm)

    @classmethod
    def may_draw(cls, settings: Settings) -> bool:
        """Whether a ``DrawSampler``, which needs no factor of the noise, may replace this kind."""
        return False

    @classmethod  # noqa: B027
    def require_possible(cls, level: Discretisation, settings: Settings) -> None:
        """Raise an error, before any long work, if this kind of sampler cannot serve a level."""

    @classmethod  # noqa: B027
    def require_count(cls, samples: float) -> None:
        """Raise an error if this kind cannot give so many samples on one level."""

    @abstractmethod
    def draw(self, normals: Normals, count: int) -> list[np.ndarray]:
        """For each level, the fine one first, an array of shape (count, held nodes)."""

    def draw_in_parts(self, normals: Normals, count: int) -> Iterator[list[np.ndarray]]:
        """The samples of ``draw``, as many at a time as fit in memory."""
        yield self.draw(normals, count)

    @abstractmethod
    def truncation(self, normals: Normals, comm: Communicator) -> Truncation | None:
        """The level's law with stand-ins for what truncation has dropped from it.

        None says that the level below has lost the same, so that its bias need not be measured
        again.
        """

    def snapshots(self) -> list[Snapshot]:
        """The times whose hidden biases add up to those of the level."""
        return [Snapshot(self)]

    def beside_readings_with(self, noise_std: np.ndarray) -> JointLaw:
        """The level's law given its readings, jointly with that for other errors of those."""
        raise NotImplementedError("only a sampler of laws takes readings")

    def stored(self) -> Stored | None:
        """The part of the set-up that a checkpoint keeps, or None if it is cheap to repeat."""
        return None

    def law(self, comm: Communicator) -> Law:
        """The level's law, to a rough tolerance, or only its mean if the law does not fit."""
        try:
            with comm.together():
                options = Options(tol=self.tol or _ROUGH_TOL, trim=self.options.trim)
                return solve_law(self.level, options, comm)
        except LimitError:
            no_factor = np.empty((self.level.space.held_size, 0))
            return Law.at_end(self.level, self.mean, Link.of_factor(no_factor))

    def coupled_with(self, law: Law, level: Discretisation, comm: Communicator) -> JointLaw:
        """The joint law of another ``level`` on the same mesh, and of this level's ``law``."""
        options = Options(tol=self.tol, trim=self.options.trim)
        other, couplings = Optimal().solve_above(
            law, represented_like(level, self.level), options, comm
        )
        return JointLaw.of(other, law, couplings=couplings)

    def batches(
        self, seed: int, index: int, drawn: tuple[int, int], count: int, comm: Communicator
    ) -> Iterator[tuple[Normals, int, int | None]]:
        """This rank's random numbers, size and scrambling for each batch of ``count`` samples.

        ``index`` is the level's number, and ``drawn`` has its numbers of samples and of batches so
        far. The scrambling is None for independent samples.
        """
        for number, first in list(enumerate(range(0, count, self.batch)))[comm.rank :: comm.size]:
            normals = stream(seed, Purpose.SAMPLES, index, drawn[1] + number)
            yield normals, min(self.batch, count - first), None

    @property
    def is_random(self) -> bool:
        """Whether the level's solution has any variance."""
        return bool(self.rank and self.unknowns)

    @cached_property
    def _fineness(self) -> Fineness:
        return Fineness.of(self.level.mesh)

    def is_refined_locally_to(self, fine: "Sampler") -> bool:
        """Whether a finer level without steps has gained its cells in some places only."""
        if (error_ratio := fine.level.level._error_ratio) is not None:
            return not self._fineness.is_scaled_to(fine._fineness, math.sqrt(error_ratio))
        return not fine.steps and self._fineness.is_graded_to(fine._fineness)

    def refinement_to(self, fine: "Sampler") -> tuple[float, float]:
        """How many times smaller h and √Δt are on another level. Without steps, h counts twice.

        h is the spacing of the nodes. A locally refined level has no one h. It counts as the
        uniform refinement that it is meant to match, and the corrections have to show the order.
        """
        space = self._fineness.ratio_to(fine._fineness) * fine.degree / self.degree
        if self.is_refined_locally_to(fine):
            space = math.sqrt(fine.level.level._error_ratio or 4.0)
        return space, math.sqrt(fine.steps / self.steps) if fine.steps and self.steps else space


def plain_batches(count: int, batch: int, seed: int) -> Iterator[tuple[slice, np.random.Generator]]:
    """The rows and the random stream of each batch among ``count`` samples of a single level."""
    for index, first in enumerate(range(0, count, batch)):
        yield slice(first, min(first + batch, count)), stream(seed, Purpose.SAMPLES, 0, index)
