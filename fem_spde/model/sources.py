"""The list of a problem's independent random sources, each with the places where it enters."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.mesh import Mesh
from .boundary import Condition, Dirichlet, Neumann
from .coefficients import Coefficient
from .covariance import Covariance, Place, Source, Timing, independent_parts
from .sums import Sum, Term, random_terms
from .time_series import TimeSeries


class Inlet(NamedTuple):
    """One place where a source's field enters, times ``scale``, a profile and some series.

    Attributes:
        profile: The factor in space, or None for one.
        condition: The boundary condition, if the place is a wall.
    """

    place: Place
    scale: float = 1.0
    profile: Coefficient | None = None
    series: tuple[TimeSeries, ...] = ()
    condition: Condition | None = None

    def largest_on(self, mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
        """The whole factor as a function of x on a mesh, at the largest values of the series."""
        scale = self.scale * math.prod(np.abs(each.values).max() for each in self.series)
        profile = None if self.profile is None else self.profile.on(mesh)
        return lambda x: np.full(x.shape[1], scale) if profile is None else scale * profile(x)


@dataclass(frozen=True, eq=False)
class Input:
    """A source's covariance in space, which is None if it is the same everywhere, and its inlets.

    ``owner`` is the user's ``Random``, if the source belongs to one.
    """

    covariance: Covariance | None
    inlets: tuple[Inlet, ...]
    owner: Any = None

    @property
    def has_modes(self) -> bool:
        """Whether a few modes can stand for it, as a low-rank law needs."""
        is_on_walls = all(inlet.place is Place.WALL for inlet in self.inlets)
        return self.covariance is None or self.covariance._has_modes or is_on_walls


class Datum(NamedTuple):
    """An argument that may have ``Random`` in it, with the place where it acts."""

    name: str
    value: Any
    place: Place
    condition: Condition | None = None


def _inlet(datum: Datum, term: Term) -> Inlet:
    """The inlet of one term of a datum."""
    profile = None
    if term.profiles:
        profile = Coefficient(datum.name, Sum((Term(profiles=term.profiles),)))
        if profile.depends_on_time:
            raise InputError(
                f"in {datum.name}, a Random or its std is multiplied by a function of x and t. "
                "Give that as a profile f(x) times a TimeSeries."
            )
    if term.series and isinstance(datum.condition, Dirichlet):
        raise InputError(
            f"in {datum.name}, the std of a Random cannot follow a TimeSeries. Its mean can. "
            "Give a Robin condition with a large coefficient instead."
        )
    return Inlet(datum.place, term.scale, profile, term.series, datum.condition)


def _white(datum: Datum, timing: Timing) -> Iterator[tuple[Source, Input]]:
    """The sources of a covariance that a user has given: one for each material and summand."""
    for part in independent_parts(datum.value):
        inlet = _inlet(datum, Term(profiles=part.masks))
        yield Source(datum.name + part.suffix, timing), Input(part.covariance, (inlet,))


def _with_memory(data: Sequence[Datum]) -> Iterator[tuple[Source, Input]]:
    """The sources of each ``Random`` in some data, in the order in which they first appear."""
    uses: dict[Any, list[tuple[Datum, Term]]] = {}
    for datum in data:
        for term in random_terms(datum.value):
            uses.setdefault(term.random, []).append((datum, term))
    for random, terms in uses.items():
        name = f"the Random in {terms[0][0].name}" if random.name is None else repr(random.name)
        is_start = all(datum.place is Place.STATE for datum, _ in terms)
        timing, rate = (Timing.START, 0.0) if is_start else (Timing.MEMORY, random._rate)
        for part in independent_parts(random.spatial, or_uniform=True):
            inlets = tuple(_inlet(datum, term * Term(profiles=part.masks)) for datum, term in terms)
            yield Source(name + part.suffix, timing, rate), Input(part.covariance, inlets, random)


def inputs_of(
    noise: Any, initial_covariance: Any, data: Sequence[Datum], conditions: Sequence[Condition]
) -> Mapping[Source, Input]:
    """All sources of a problem, under names that differ. ``data`` may have ``Random`` in them."""
    found = [
        *_white(Datum("noise", noise, Place.VOLUME), Timing.WHITE),
        *_white(Datum("initial_covariance", initial_covariance, Place.STATE), Timing.START),
    ]
    for each in conditions:
        if isinstance(each, Neumann):
            found += _white(
                Datum("the noise of Neumann", each.noise, Place.WALL, each), Timing.WHITE
            )
    counts, inputs = Counter[str](), {}
    for source, given in [*found, *_with_memory(data)]:
        counts[source.name] += 1
        number = f", number {counts[source.name]}" * (counts[source.name] > 1)
        inputs[source._replace(name=source.name + number)] = given
    return inputs
