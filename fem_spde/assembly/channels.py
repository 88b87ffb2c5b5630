"""The channels through which a random source's field enters a level's equation.

Each of a source's inlets gives loads that are linear in the field. Those with the same course in
time make up one channel. A Dirichlet value has three: its loads, its mass, and the values
themselves. ``Drive`` in model/covariance.py has the equation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.simplices import evenly_spaced
from ..linalg.piecewise import FIT_TOLERANCE, SINGLE_PRECISION, Piecewise, spanning_rows
from ..linalg.sparse import Sparse, csc, diagonal, side_by_side
from ..model.covariance import Place
from ..model.sources import Inlet
from ..model.time_series import course_of_product
from .boundary import Wall
from .courses import DRIFT
from .rough import Function

if TYPE_CHECKING:
    from .galerkin import GalerkinOperators

_CHECKED_TIMES = 24  # at which the snapshots of a changing coefficient must give its values


class Spread(NamedTuple):
    """The loads ∫ density f Φ_i, on a ``wall`` or else in the domain. No density stands for one."""

    density: Function | None
    wall: Wall | None = None


class AtPoints(NamedTuple):
    """The vector ``weights @ f(x)``, for points x of shape (3, n)."""

    x: np.ndarray
    weights: Sparse


@dataclass(eq=False)
class Channels:
    """How one source enters one level.

    Attributes:
        loads: For each channel, the parts that add up to its loads on the unknowns.
        weights: Each of those channels' weight in time.
        start: The loads of the initial value, if the source is part of it.
        mass, values: The mass of any Dirichlet values on the unknowns, and the values on all nodes.
    """

    loads: list[list[Spread | AtPoints]] = field(default_factory=list)
    weights: list[Piecewise] = field(default_factory=list)
    start: Spread | None = None
    mass: AtPoints | None = None
    values: AtPoints | None = None


def _product(*factors: Function) -> Function:
    return lambda x: math.prod((f(x) for f in factors), start=np.ones(x.shape[1]))


def _sum(terms: Sequence[Function]) -> Function:
    return lambda x: sum((f(x) for f in terms), np.zeros(x.shape[1]))


def _snapshots(
    f: Callable[[float], np.ndarray], operators: "GalerkinOperators", name: str
) -> Iterator[tuple[float, Piecewise]]:
    """A few times t_k, each with a function θ_k, such that f(t) = Σ θ_k(t) f(t_k).

    The vector f changes only as the drift does, whose courses the operators know.
    """
    steady = Piecewise.constant([1.0], operators.end_time)
    course = Piecewise.side_by_side([steady, *(each for _, each in operators.courses(DRIFT))])
    times, values = course.spanning_times()
    vectors = np.array([f(t) for t in times.tolist()])
    kept = spanning_rows(vectors, most=len(vectors), accuracy=FIT_TOLERANCE) or [0]
    combination = np.linalg.lstsq(values, vectors @ np.linalg.pinv(vectors[kept]), rcond=None)[0]
    theta = replace(course, coefficients=course.coefficients @ combination)
    allowed = 10 * max(course.misses.max(), SINGLE_PRECISION) * np.abs(vectors).max()
    checks = np.r_[np.linspace(0, course.end, _CHECKED_TIMES), evenly_spaced(course.breaks, 8)]
    checks = np.diff(checks := np.unique(checks)) / math.sqrt(2) + checks[:-1]
    for t, row in zip(checks.tolist(), theta(checks[:, None])[:, 0], strict=True):
        if np.abs(f(t) - row @ vectors[kept]).max() > allowed:
            raise InputError(
                f"{name} multiplies a Random, and changes its shape in space too much over time. "
                "Give it as a sum of a few profiles, each times a function of time."
            )
    for k, t in enumerate(times[kept].tolist()):
        yield t, replace(theta, coefficients=theta.coefficients[:, :, [k]])


class _Collector:
    """Sorts the terms of a source's inlets by their course in time and by their place."""

    def __init__(self, operators: "GalerkinOperators") -> None:
        self._operators = operators
        self._end = operators.end_time if operators.end_time < math.inf else 1.0
        self._courses: dict[tuple, Piecewise] = {}
        self._densities: dict[tuple, dict[Wall | None, list[Function]]] = {}
        self._at_start: list[Function] = []
        self._values: list[AtPoints] = []

    def _spread(self, key: tuple, course: Piecewise, wall: Wall | None, density: Function) -> None:
        self._courses[key] = course
        self._densities.setdefault(key, {}).setdefault(wall, []).append(density)

    def add(self, inlet: Inlet) -> None:
        """File an inlet's terms."""
        operators, scale = self._operators, inlet.scale
        if inlet.place is Place.STATE:
            scale *= math.prod(float(each._at(0.0)) for each in inlet.series)
        profiles = [] if inlet.profile is None else [inlet.profile.on(operators.mesh)]
        density = _product(lambda x: np.asarray(scale), *profiles)
        if inlet.place is Place.STATE:
            self._at_start.append(_product(density, operators.coefficients.m))
            return
        # A series that is used twice is two copies, which have the same values.
        key = tuple(sorted(id(each.values) for each in inlet.series))
        course = course_of_product(inlet.series, self._end)
        if inlet.place is Place.VOLUME:
            self._spread(key, course, None, density)
        for wall in (
            each for each in operators.boundary.walls if each.condition is inlet.condition
        ):
            if wall.is_fixed:
                weights = operators.boundary.values_from(wall) @ diagonal(density(wall.x))
                self._values.append(AtPoints(wall.x, weights))
            elif (transfer := wall.transfer) is None:
                self._spread(key, course, wall, density)
            elif not transfer.depends_on_time:
                self._spread(key, course, wall, _product(density, transfer))
            else:
                for t, theta in _snapshots(partial(transfer, wall.x), operators, transfer.name):
                    at_t = _product(density, partial(transfer, t=t))
                    self._spread((*key, wall, t), course.times_each(theta), wall, at_t)

    def _add_values(self, channels: Channels, keys: list[tuple]) -> None:
        """Add the channels of the Dirichlet values. ``keys`` are those of the others."""
        operators, steady = self._operators, Piecewise.constant([1.0], self._end)
        x = np.hstack([each.x for each in self._values])
        V = csc(side_by_side([each.weights for each in self._values]))

        def through(matrix: Sparse) -> AtPoints:
            return AtPoints(x, operators.unknowns.loads(csc(matrix @ V)))

        channels.values, channels.mass = AtPoints(x, V), through(operators.mass)
        if () not in keys:
            channels.loads, channels.weights = [*channels.loads, []], [*channels.weights, steady]
        of_steady = channels.loads[keys.index(()) if () in keys else -1]
        if operators.is_autonomous:
            of_steady.append(through(operators.drift_on_nodes(0.0) - operators.stiffness))
            return
        of_steady.append(through(-operators.stiffness))
        trial = V @ (2 + np.cos(np.arange(V.shape[1])))

        def of_drift(t: float) -> np.ndarray:
            return operators.on_unknowns(operators.drift_on_nodes(t) @ trial)

        for t, theta in _snapshots(of_drift, operators, "the advection or the reaction"):
            channels.loads.append([through(operators.drift_on_nodes(t))])
            channels.weights.append(theta)

    def channels(self) -> Channels:
        """The channels of all terms so far."""
        channels = Channels(
            loads=[
                [Spread(_sum(terms), wall) for wall, terms in places.items()]
                for places in self._densities.values()
            ],
            weights=list(self._courses.values()),
            start=Spread(_sum(self._at_start)) if self._at_start else None,
        )
        if self._values:
            self._add_values(channels, list(self._courses))
        return channels


def channels_of(inlets: Sequence[Inlet], operators: "GalerkinOperators") -> Channels:
    """The channels of a source with some inlets."""
    (first, *others), end = inlets, operators.end_time if operators.end_time < math.inf else 1.0
    # Loads without a density are the cheapest to integrate.
    if not others and first.profile is None and first.place is Place.VOLUME:
        return Channels(
            [[Spread(None)]], [course_of_product(first.series, end).scaled(first.scale)]
        )
    if not others and first == Inlet(Place.STATE):
        return Channels(
            start=Spread(None if operators.plain_M is None else operators.coefficients.m)
        )
    collector = _Collector(operators)
    for inlet in inlets:
        collector.add(inlet)
    return collector.channels()
