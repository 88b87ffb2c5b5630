"""The two kinds of perturbation: a change of the samples, and a change of the data.

A perturbation is not a correction. It has about the size and the place of what the level misses, so
the change that it makes in E φ tells whether that matters.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..discretisation import Discretisation
from ..moments.law import Law
from ..moments.low_rank.mean import final_mean
from ..parallel.communicator import Communicator
from ..sampling.joint import JointLaw
from ..sampling.sampler import Finer

#: From random numbers and a count: samples of the level, and their perturbed versions.
Pairs = Callable[[np.random.Generator, int], tuple[np.ndarray, list[np.ndarray]]]
#: From samples of shape (n, all nodes) and random numbers: a field for each, or one for all.
Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]
#: A sampler's ``coupled_with``.
Couple = Callable[[Law, Discretisation, Communicator], JointLaw]


@dataclass(frozen=True, eq=False)
class Perturbation(ABC):
    """A change of the level.

    Attributes:
        cause: The term and the place or time, as a warning names them.
        size: The relative change of the data, if that bounds its effect.
        share: The part of the effect that the level really misses.
        stiffness: For a fault of steps that are too long, the λ Δt / 2 of the modes that they miss.
        finer: The refinement of the level that the change is on, if it is not on the level.
        is_centred: Whether the samples change by zero on average, which a linear φ does not feel.
    """

    cause: str
    size: float = field(default=math.inf, kw_only=True)
    share: float = field(default=1.0, kw_only=True)
    stiffness: float = field(default=0.0, kw_only=True)
    finer: Finer | None = field(default=None, kw_only=True)
    is_centred: bool = field(default=False, kw_only=True)

    @abstractmethod
    def pairs(self, law: Law, couple: Couple, comm: Communicator) -> Pairs:
        """A function that draws samples of a level's ``law`` with and without this change."""


@dataclass(frozen=True, eq=False)
class FieldPerturbation(Perturbation):
    """A field that is added to each of the level's samples.

    Attributes:
        change: Gives the fields, on the nodes of any ``finer`` level.
        has_no_sign: Whether it is added and subtracted, so that a linear φ feels nothing.
    """

    change: Change
    has_no_sign: bool = False

    def pairs(self, law: Law, couple: Couple, comm: Communicator) -> Pairs:
        plain, held = JointLaw.of(law), (self.finer or law).level.space.held

        def draw(random: np.random.Generator, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
            fields = plain.draw(random, count)[0]
            change = self.change(law.space.whole(fields.T).T, random)[..., held]
            fields = self.finer.of_held(fields) if self.finer else fields
            return fields, [fields + change, *([fields - change] if self.has_no_sign else [])]

        return draw

    @classmethod
    def shift(cls, cause: str, values: np.ndarray) -> "FieldPerturbation":
        """The perturbation that adds the same vertex values to each sample."""
        return cls(cause, lambda fields, random: values)

    @classmethod
    def detail(cls, cause: str, sizes: np.ndarray) -> "FieldPerturbation":
        """The perturbation for structure finer than the mesh: ``sizes`` with random signs."""

        def change(fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
            return np.copysign(sizes, random.random(fields.shape) - 0.5)

        return cls(cause, change, has_no_sign=True)


@dataclass(frozen=True, eq=False)
class DataPerturbation(Perturbation):
    """The level with other data, which is not worth building unless ``size`` is large enough.

    Attributes:
        build: Assembles the level with the other data.
        moves_only_the_mean: Whether the covariance stays, so that no second law is needed.
    """

    build: Callable[[], Discretisation]
    moves_only_the_mean: bool = False

    def pairs(self, law: Law, couple: Couple, comm: Communicator) -> Pairs:
        with comm.together():
            level = self.build()
        if self.moves_only_the_mean:
            shift = level.at_end(final_mean(level.scheme, comm)) - law.mean
            return FieldPerturbation.shift(self.cause, shift).pairs(law, couple, comm)
        joint = couple(law, level, comm)

        def draw(random: np.random.Generator, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
            after, before = joint.draw(random, count)
            return before, [after]

        return draw


def near(point: np.ndarray) -> str:
    """The words by which a warning names a point."""
    return f"near x = ({', '.join(f'{value:.6g}' for value in point)})"
