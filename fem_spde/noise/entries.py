"""A source's channels on one level, as the loads and the noise that the methods work with."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..assembly.channels import AtPoints, Channels, Spread
from ..assembly.operators import Operators
from ..assembly.rough import SCAN_POINTS, Function, roughness
from ..errors import InputError, LimitError
from ..geometry.mesh import Mesh
from ..linalg.digest import digest
from ..linalg.piecewise import Piecewise
from ..linalg.sparse import csc
from ..model.covariance import Drive, Source, Timing
from .finite import FiniteNoise, independent_modes
from .loads import ALL, Loads, LoadSum, PointSums, SomeLoads
from .modes import ModalNoise
from .noise import Forcing, Noise

_KERNEL_POINTS = 2000  # that a finer rule may add on a wall, where a kernel costs their square
_PRINTED_TIMES = 65  # up to each of which a fingerprint integrates the weights


class Entry(NamedTuple):
    """How one source enters a level.

    Attributes:
        noise: Its field.
        loads: The functionals through which the level sees that, unless it is a ``FiniteNoise``.
        drive: What its channels do, if it has a memory.
        wall_values: The Dirichlet values of each of its modes on all nodes, if it has any.
        parts: The parts of all channels, for a fingerprint.
    """

    noise: Noise
    loads: Loads
    drive: Drive | None = None
    wall_values: np.ndarray | None = None
    parts: Sequence[Loads | PointSums] = ()

    def fingerprint(self, end_time: float) -> list[float]:
        """Digests of the channels: of the loads of a fixed function, and of the weights in time."""
        unknowns, size = self.loads.unknowns, np.ptp(self.loads.mesh.points, axis=0).max()
        numbers, order = [], np.argsort(unknowns.nodes)
        for sums in (part.take(ALL) for part in self.parts):
            loads = sums.weights @ (2 + np.cos(np.array([3, 5, 7]) @ sums.x / size))
            numbers += digest(unknowns.rows.complete(loads)[order])
        if self.drive is not None:
            times = np.linspace(0, end_time if end_time < math.inf else 1.0, _PRINTED_TIMES)
            numbers += digest(np.cumsum(self.drive.weights.integrals(times), axis=0))
        return numbers


def _on_rings(density: Function | None, mesh: Mesh, noise: Noise) -> Function:
    """A density with the weight of a revolved mesh. White noise on a ring partly cancels."""
    power = 0.5 if noise.is_distribution else 1.0
    return lambda x: (
        mesh._circumference(x) ** power * np.asarray(1.0 if density is None else density(x))
    )


def _loads_of(
    part: Spread | AtPoints, plain: Loads, noise: Noise, name: str, effort: float
) -> Loads | PointSums:
    """One part of a channel as functionals of a field, from the level's ``plain`` loads."""
    if isinstance(part, AtPoints):
        return PointSums(part.x, csc(part.weights))
    if plain.mesh._is_revolved:
        part = part._replace(density=_on_rings(part.density, plain.mesh, noise))
    if (wall := part.wall) is None or part.density is None:
        return replace(plain, density=part.density)
    pieces, dim = wall.pieces, wall.pieces.dim
    budget = _KERNEL_POINTS if noise.costs_pairs else SCAN_POINTS.get(dim, 0) / 2
    # A level does not keep what this scan finds, so no other level can do without its own.
    rough = dim and roughness(name, pieces, [part.density, *noise.profiles], budget, abs(effort))
    rule = (rough.pieces if rough else pieces).quadrature()
    return Loads(plain.unknowns, rule, rule, part.density, wall)


def _modes_seen_by(noise: Noise, parts: Sequence[Loads | PointSums], name: str) -> Forcing:
    """Standard normal coefficients that determine all the ``parts``."""
    if isinstance(noise, ModalNoise):
        return Forcing(noise, None, np.eye(len(noise)))
    if noise.is_distribution:
        raise InputError(
            f"{name} has WhiteNoise as spatial. It can then not be a Dirichlet value or part of "
            "the initial value, nor be scaled differently over time in different places. Give it a "
            "Matern covariance."
        )
    spread = [part for part in parts if isinstance(part, Loads)]
    if any(part.wall is None and part.space.comm.size > 1 for part in spread):
        raise LimitError(
            f"{name} has a kernel as spatial, and enters inside the domain and in another way. "
            "That needs dense matrices. Give it as Modes, or use a coarser mesh."
        )
    # A part at points is right only in this rank's rows, but the values there are right on all.
    points = {id(part.x): part.x for part in parts if isinstance(part, PointSums)}
    sums = [*map(PointSums.values, points.values()), *(x.take(x.touched()) for x in spread)]
    return independent_modes(noise, PointSums.stacked(sums))


def entry_of(
    source: Source, noise: Noise, channels: Channels, plain: Loads, operators: Operators
) -> Entry:
    """The entry of a source that has some ``channels``, on a level with the ``plain`` loads."""

    def loads_of(part: Spread | AtPoints) -> Loads | PointSums:
        return _loads_of(part, plain, noise, source.name, operators.effort)

    scaled = [(1.0, [*map(loads_of, parts)]) for parts in channels.loads]
    drive = None
    if source.timing is Timing.MEMORY:
        slowest = operators.diffusivity() / np.ptp(plain.mesh.points, axis=0).max() ** 2
        weights = channels.weights or [Piecewise.constant([0.0], 1.0)]
        scaled = scaled or [(0.0, [plain])]  # its only wall has been taken by other conditions
        drive = Drive(
            Piecewise.side_by_side(weights),
            mass_rate=0.0 if channels.mass is None else source.rate + slowest,
            start_rate=0.0 if channels.start is None else 1 / operators.end_time,
        )
    if channels.mass is not None and drive is not None:
        scaled.append((drive.mass_rate, [loads_of(channels.mass)]))
    if channels.start is not None:
        scaled.append((drive.start_rate if drive else 1.0, [loads_of(channels.start)]))
    parts = [part for _, each in scaled for part in each]

    if len(scaled) > 1 or not scaled:
        modes = _modes_seen_by(noise, parts, source.name)
        values = channels.values and modes.covariance_of(loads_of(channels.values))
        return Entry(FiniteNoise(modes, scaled or [(0.0, [plain])]), plain, drive, values, parts)
    is_plain = channels.start is not None and source.name == "initial_covariance"
    spread = [part if is_plain else part.where_dense() for part in parts if isinstance(part, Loads)]
    loads = spread[0] if len(spread) == 1 else LoadSum.of_parts(spread)
    if noise.is_distribution and all(part.wall for part in spread):
        noise = FiniteNoise(
            independent_modes(noise, SomeLoads(loads, loads.touched())), [(1, [loads])]
        )
    elif noise.is_distribution:
        noise.is_streamed = len(spread) == 1
    return Entry(noise, loads, drive, parts=parts)
