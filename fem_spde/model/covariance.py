"""The sources of randomness in an equation, and their covariances in space.

The kinds of covariance live in ``noise/``. Sources are independent of each other, so the
covariances that they cause add up, and the schemes need only one sum for each timing.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from ..errors import InputError
from ..geometry.mesh import Mesh
from ..linalg.piecewise import Piecewise
from .given.materials import check_keys

T = TypeVar("T")


class Timing(Enum):
    """How a source behaves in time."""

    #: It is white in time, and scaled by g(t).
    WHITE = auto()
    #: It acts once, at t = 0.
    START = auto()
    #: It is a stationary Ornstein–Uhlenbeck process, which forgets at the source's ``rate``.
    MEMORY = auto()


class Place(Enum):
    """Where a source's field f acts, and so which loads it has."""

    #: ∫ f Φ_i over the domain, as for a source of heat.
    VOLUME = auto()
    #: ∫ m f Φ_i with the capacity m, as for a value of X.
    STATE = auto()
    #: As the datum of a boundary condition.
    WALL = auto()


class Source(NamedTuple):
    """One random input of a problem. It is the same key on all levels and on all ranks."""

    name: str
    timing: Timing
    rate: float = 0.0


class Drive(NamedTuple):
    """How the modes u of a source with a memory drive the unknowns x of one level:

        d(M x + N u) = (… + Σ_k θ_k(t) L_k u) dt,        M x(0) + N u(0) = S u(0).

    N is there for Dirichlet values, and S for an initial value. Each of these matrices is a
    *channel*. A source's loads are those of all modes for L_1, then for L_2, …, then for N and S.

    Attributes:
        weights: The functions θ_k.
        mass_rate, start_rate: The rates by which N and S are multiplied there, so that they have
            the unit of a load. They are zero if the source has no such channel.
    """

    weights: Piecewise
    mass_rate: float = 0.0
    start_rate: float = 0.0

    @property
    def channels(self) -> int:
        """The number of channels."""
        return len(self.weights) + bool(self.mass_rate) + bool(self.start_rate)

    def split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The L_k as one array, N and S, from a matrix with all the source's loads as columns."""
        parts = np.hsplit(columns, self.channels)
        S = parts.pop() / self.start_rate if self.start_rate else None
        N = parts.pop() / self.mass_rate if self.mass_rate else None
        return np.array(parts), N, S


def by_timing(parts: Mapping[Source, T]) -> dict[Timing, list[T]]:
    """Something of each source, in a list for each timing that occurs."""
    lists: dict[Timing, list[T]] = {}
    for source, part in parts.items():
        lists.setdefault(source.timing, []).append(part)
    return lists


def summed_by_timing(covariances: Mapping[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing, the covariance of all its sources' loads together.

    Sources with a memory cannot be added up. Theirs is the covariance of all their modes in turn.
    """
    return {
        timing: linalg.block_diag(first, *rest) if timing is Timing.MEMORY else sum(rest, first)
        for timing, (first, *rest) in by_timing(covariances).items()
    }


def stacked_by_timing(blocks: Mapping[Source, np.ndarray]) -> dict[Timing, np.ndarray]:
    """For each timing, the rows of all its sources' modes, one source after the other."""
    return {timing: np.vstack(rows) for timing, rows in by_timing(blocks).items()}


class Covariance(ABC):
    """The covariance in space of a source. A sum of several is that of independent sources."""

    #: Whether a few modes can stand for it, as a low-rank law needs.
    _has_modes = True

    @abstractmethod
    def _on(self, mesh: Mesh) -> Any:
        """The ``Noise`` that represents it, with its functions ready for this mesh."""

    def __add__(self, other: object) -> "Covariance":
        if not isinstance(other, Covariance):
            raise InputError(f"only a covariance can be added to {self!r:.200}, not {other!r:.200}")
        return Independent((*self._summands, *other._summands))

    def __radd__(self, other: object) -> "Covariance":
        return self if isinstance(other, int) and other == 0 else self + other  # as sum starts

    @property
    def _summands(self) -> tuple["Covariance", ...]:
        return (self,)


@dataclass(frozen=True, repr=False)
class Independent(Covariance):
    """The sum of some covariances, each of which becomes a source of its own."""

    parts: tuple[Covariance, ...]

    def _on(self, mesh: Mesh) -> Any:
        raise NotImplementedError

    @property
    def _summands(self) -> tuple[Covariance, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def checked_covariance(name: str, given: object) -> None:
    """Refuse an argument that is not None, a covariance, or a dict of those by material."""
    if isinstance(given, Mapping):
        check_keys(name, given)
    for part in given.values() if isinstance(given, Mapping) else [given]:
        if not isinstance(part, Covariance | None):
            hint = ". A Random goes in the place of a source or a value" * hasattr(part, "_terms")
            raise InputError(
                f"{name} must be Matern(…), Kernel(q), Modes([…]), WhiteNoise() or None, a sum of "
                f"those, or a dict of them by material, not {part!r:.200}{hint}"
            )


class Part(NamedTuple):
    """One independent part of a covariance, with a ``suffix`` for its name and any ``masks``.

    A mask is a dict by material that has one where the part acts, and zero elsewhere.
    """

    covariance: Covariance | None
    suffix: str = ""
    masks: tuple[Mapping[Any, float], ...] = ()


def independent_parts(given: Any, or_uniform: bool = False) -> Iterator[Part]:
    """The parts of a checked covariance. With ``or_uniform``, None is a part that has none."""
    if isinstance(given, Mapping):
        for key, of_key in given.items():
            masks = ({each: float(each == key) for each in given},)
            for part in independent_parts(of_key, or_uniform):
                yield Part(part.covariance, f"[{key!r}]{part.suffix}", masks)
    elif given is not None:
        for index, part in enumerate(given._summands):
            yield Part(part, f", term {index + 1}" * (len(given._summands) > 1))
    elif or_uniform:
        yield Part(None)
