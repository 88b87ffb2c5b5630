"""The flow through a wall.

It is linear in X and in the random inputs on that wall. A sample has X alone, so the flow's values
come straight from the coordinates of the law, which has the inputs too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from ..assembly.boundary import Wall
from ..assembly.fluxes import WallFlow
from ..assembly.pieces import Pieces
from ..discretisation import Discretisation
from ..errors import InputError
from ..geometry.simplices import in_space
from ..linalg.sparse import csr
from ..model.boundary import Dirichlet
from ..model.covariance import Place, Source, Timing
from ..model.places import Where
from ..model.sources import Inlet
from ..noise.loads import PointSums
from ..sampling.joint import JointLaw
from ..sampling.process import Process
from .base import Evaluator, Level, Outputs
from .located import Located

_INSET, _VANISHING = 1e-6, 1e-4  # of a cell, and of the noise's size at that distance from a wall


@dataclass(frozen=True)
class Flux(Located):
    """The flow ∫ a ∂X/∂n into the domain through a wall, with n the outward normal.

    It comes from the discrete balance, so the flows through all walls add up to the storage less
    the sources. It leaves out what the advection carries, and needs levels without time steps.

    Args:
        where: A group of facets, a list of groups, or a function of x that selects facets as a
            boundary condition's does. An inner group with a Dirichlet or a Neumann condition will
            do too. By default it is the whole boundary.
        outward: Whether what leaves the domain counts as positive instead.
    """

    where: Where = None
    outward: bool = field(default=False, kw_only=True)
    _is_linear = _reads_inputs = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.outward, bool | np.bool_):
            raise InputError(f"outward must be True or False, not {self.outward!r}")

    @property
    def _sign(self) -> float:
        return -1.0 if self.outward else 1.0

    def _flow(self, level: Level) -> WallFlow:
        operators, discrete = level.operators, cast(Discretisation, level)
        if discrete.level.steps is not None:
            raise InputError(
                "Flux needs a level without time steps. Give a mesh in place of "
                "Level(mesh, steps), or leave steps0 out of Hierarchy."
            )
        return operators.flow_through(self._selection, discrete.scheme.solver_for)

    def _on(self, level: Level) -> Evaluator:
        """The flow at the end time, if each random input has its mean."""
        flow, end = self._flow(level), _finite(level.operators.end_time)
        linear, offset = level.space.linear(csr(flow.row(end)[None])), flow.offset(end)
        return lambda values: self._sign * (linear(values) + offset)

    def _outputs(self, joint: JointLaw) -> list[Outputs]:
        return [_Flows(self, process, joint) for process in joint.processes]

    def _survives_white_noise(self) -> bool:
        return True

    def _infinite_variance(self, level: Level) -> str | None:
        discrete, flow = cast(Discretisation, level), self._flow(level)
        for source, given in discrete.inputs.given.items():
            for inlet in given.inlets:
                if cause := _roughening(discrete, flow, source, inlet):
                    return (
                        f"Flux has a finite mean, but an infinite variance, since {cause}. The "
                        "result holds for this mesh alone, and leaves out the part that is white."
                    )
        return None


def _finite(t: float) -> float:
    """A time for the data, which is steady if the time is infinite."""
    return t if t < math.inf else 0.0


def _roughening(level: Discretisation, flow: WallFlow, source: Source, inlet: Inlet) -> str | None:
    """Why an inlet gives the flow an infinite variance, and the remedy, or None."""
    is_white, name = source.timing is Timing.WHITE, source.name
    if inlet.place is Place.WALL and flow.selects(inlet.condition):
        if is_white:
            return f"{name} is white in time. Give it a memory with Random"
        if source.rate and isinstance(inlet.condition, Dirichlet):
            return f"the wall follows {name} at once. Give a Robin condition"
    if is_white and inlet.place is Place.VOLUME and flow.shares.any():
        mesh, noise = level.mesh, level.inputs[source]
        cell, corner = np.nonzero(flow.shares[mesh.cells] > 0)
        corners = mesh.points[mesh.cells[cell]]
        centres, vertices = corners.mean(axis=1), corners[np.arange(len(cell)), corner]
        at_wall, inside = (
            np.abs(inlet.largest_on(mesh)(x) * (noise.typical(x) + noise.is_distribution)).max()
            for x in map(in_space, (vertices + _INSET * (centres - vertices), centres))
        )
        if at_wall > _VANISHING * inside:
            return (
                f"{name} is white in time and reaches a Dirichlet wall. Give it a memory with "
                "Random, or give the wall a Robin condition"
            )
    return None


class _Flows:
    """The ``Outputs`` of a flow on one level."""

    def __init__(self, flux: Flux, process: Process, joint: JointLaw) -> None:
        self._flux, self._process, self._wanted = flux, process, joint.wanted
        self._level = level = process.law.level
        self._flow, self.rows, self.means = flux._flow(level), {}, {}
        self._of_inlets: dict[tuple[Source, int], np.ndarray] = {}
        known: tuple[np.ndarray | None, ...] = None, None, None
        for j in joint.wanted:
            link, t = process.links[j], _finite(float(process.law.times[j]))
            if (row := self._flow.row(t)) is not known[0] or link.basis is not known[1]:
                known = row, link.basis, level.space.product(row[None], link.basis)[0]
            of_inputs = np.zeros(link.basis.shape[1])
            for source, (_, columns, units) in link.inputs.items():
                of_inputs[columns] = sum(self._of_source(source, j, t)) / units
            shift = of_inputs @ process.shifts[j][:, 0] if process.shifts else 0.0
            self.rows[j] = flux._sign * (known[2] + of_inputs)
            self.means[j] = flux._sign * float(row @ process.mean[j] + self._flow.offset(t) + shift)

    @cached_property
    def _cells(self) -> Pieces:
        mesh, rough = self._level.mesh, self._level.inputs.rough
        return Pieces.whole(mesh._element, mesh.cells) if rough is None else rough.pieces

    def _of_source(self, source: Source, j: int, t: float) -> Iterator[np.ndarray]:
        """For each of a source's inlets, the flow's weights on the source's modes."""
        modes, _, units = self._process.links[j].inputs[source]
        is_steady = self._level.operators.is_autonomous
        for number, inlet in enumerate(self._level.inputs.given[source].inlets):
            if modes.noise.is_distribution:  # inside, its modes have no share in the flow
                if inlet.place is Place.WALL and self._flow.selects(inlet.condition):
                    raise InputError(
                        f"Flux cannot take {source.name} on its wall, whose spatial is WhiteNoise. "
                        "Give it a Matern covariance."
                    )
                continue
            if (key := (source, number)) not in self._of_inlets or not is_steady:
                sums = (PointSums(*x) for x in self._flow.of_inlet(inlet, self._cells, t))
                weights = (modes.covariance_of(each)[0] for each in sums)
                self._of_inlets[key] = sum(weights, np.zeros(len(units)))
            yield self._of_inlets[key] * math.prod(float(x._at(t)) for x in inlet.series)

    def of_states(self, states: list[np.ndarray]) -> np.ndarray:
        return np.column_stack([self.means[j] + self.rows[j] @ states[j] for j in self._wanted])

    @cached_property
    def _smooth_test(self) -> np.ndarray:
        given = self._level.inputs.given.values()
        random = {id(inlet.condition) for each in given for inlet in each.inlets}

        def is_random(wall: Wall) -> bool:
            return id(wall.condition) in random

        return self._flow.smooth_test(is_random)

    def _smooth_row(self, level: Discretisation) -> np.ndarray:
        """The row of the flow with the smooth test function, on this level or a refinement."""
        flow, test, end = self._flux._flow(level), self._smooth_test, level.operators.end_time
        if level.mesh is not self._level.mesh:
            nodes = level.space.inner_points
            test = self._level.space.evaluation(nodes, "a finer node") @ test
        return self._flux._sign * (
            flow.residual_row(test, _finite(end)) + flow.robin_row(_finite(end))
        )

    def stand_in(self, level: Level) -> Callable[[np.ndarray], np.ndarray]:
        own, mean = self._smooth_row(self._level), self._process.mean
        offsets = np.array([self.means[j] - own @ mean[j] for j in self._wanted])
        linear = level.space.linear(csr(self._smooth_row(cast(Discretisation, level))[None]))
        return lambda x: np.column_stack([*map(linear, np.hsplit(x, len(offsets)))]) + offsets
