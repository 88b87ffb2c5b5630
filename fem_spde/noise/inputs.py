"""The random inputs of one level, and the one quadrature rule that they share."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..assembly.operators import Operators
from ..assembly.rough import SCAN_POINTS, Roughness, roughness
from ..model.covariance import Place, Source, Timing
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .entries import entry_of
from .loads import Loads
from .modes import Modes
from .noise import Noise

# A kernel costs the square of the number of points, so a finer rule may add only a quarter to them,
# or else this many. One value of its variance costs 64 of its own, so it gets this share of a scan.
_KERNEL_POINTS, _KERNEL_SCAN = 2000, 1 / 8
_UNIFORM = Modes([1.0])


class Inputs(dict[Source, Noise]):
    """The representation of each of a problem's random sources on one level.

    Args:
        scanners: The ranks that share the scan for rough data.

    Attributes:
        given: Each source as the problem states it.
        entries: How each enters the level.
        drives, wall_values: Those attributes of the entries that have them.
        loads: The functionals through which the level sees a source in the volume.
        rough: The finer rule that rough modes need, or kernels whose variance is rough.
        diffusivity: Gives the level's typical a / m, which decides how much of a wave is felt.
    """

    def __init__(
        self, problem: SPDE, operators: Operators, scanners: Communicator | None = None
    ) -> None:
        space, forms = operators.space, operators.space.forms
        self.given, self.diffusivity = problem._inputs, operators.diffusivity
        self._fields = {
            source: (given.covariance or _UNIFORM)._on(space.mesh)
            for source, given in self.given.items()
        }
        self.rough = self._scan(operators, scanners or forms.comm)
        pieces = None if self.rough is None else self.rough.pieces
        rule = forms.noise_quadrature if pieces is None else forms.held_pieces(pieces).quadrature()
        self.loads = Loads(operators.unknowns, rule, survey=space.survey(rule, pieces))
        self._enter(operators)
        super().__init__({source: entry.noise for source, entry in self.entries.items()})

    def _enter(self, operators: Operators) -> None:
        """Find how each source enters the equation of some operators."""
        self.entries = {
            source: entry_of(source, q, operators.channels(given.inlets), self.loads, operators)
            for (source, q), given in zip(self._fields.items(), self.given.values(), strict=True)
        }
        self.drives = {x: y.drive for x, y in self.entries.items() if y.drive is not None}
        self.wall_values = {
            x: y.wall_values for x, y in self.entries.items() if y.wall_values is not None
        }

    def _scan(self, operators: Operators, comm: Communicator) -> Roughness | None:
        """One finer rule inside the domain, for the sources' profiles and for what weighs them."""
        space = operators.space
        inlets = [
            (x, y) for x in self.given for y in self.given[x].inlets if y.place is not Place.WALL
        ]
        noises = {source: self._fields[source] for source, _ in inlets}
        factors = (inlet.profile.on(space.mesh) for _, inlet in inlets if inlet.profile)
        densities = [f for f in factors if not f.is_cellwise]
        if operators.has_rough_capacity and any(x.place is Place.STATE for _, x in inlets):
            densities.append(operators.coefficients.m)
        if not (profiles := [f for noise in noises.values() for f in noise.profiles] + densities):
            return None
        kernels = [noise for noise in noises.values() if noise.costs_pairs]
        budget = max(operators.point_count, SCAN_POINTS[space.mesh.dim] / 2)
        return roughness(
            " or ".join(source.name for source in noises),
            space.forms.noise_pieces,
            profiles,
            budget=max(operators.point_count // 4, _KERNEL_POINTS) if kernels else budget,
            effort=operators.effort,
            share=_KERNEL_SCAN if any(noise.profiles for noise in kernels) else 1.0,
            comm=comm,
            grain=min(
                [q.grain for q in noises.values() if q.profiles] + [f.grain for f in densities]
            ),
        )

    def loads_of(self, source: Source) -> Loads:
        """The functionals through which the level sees a source."""
        return self.entries[source].loads

    def at_points(self, source: Source, values: np.ndarray) -> np.ndarray:
        """A function of the unknowns at the points where a source's modes are chosen."""
        return self.loads_of(source).at_points(values)

    def is_inside(self, source: Source) -> bool:
        """Whether a source enters only inside the domain."""
        return all(inlet.place is not Place.WALL for inlet in self.given[source].inlets)

    def with_timing(self, timing: Timing) -> dict[Source, Noise]:
        """The sources that have one ``Timing``."""
        return {source: noise for source, noise in self.items() if source.timing is timing}

    def replaced(self, noises: Mapping[Source, Noise | None]) -> Self:
        """A copy in which some sources have another representation, or with None are left out."""
        other = copy(self)
        other.clear()
        other.update((source, q) for source, q in (self | dict(noises)).items() if q is not None)
        return other

    def on_operators(self, operators: Operators) -> Self:
        """A copy for operators with other data, or with other unknowns, on the same mesh."""
        other = copy(self)
        other.loads = replace(self.loads, unknowns=operators.unknowns)
        other._enter(operators)
        other.update((x, other.entries[x].noise) for x in self if self[x] is self.entries[x].noise)
        return other

    def check(self, thoroughly: bool = False) -> None:
        """Raise ``InputError`` if some source has no valid covariance."""
        for source, noise in self.items():
            noise.check(source.name, self.loads, thoroughly)

    @property
    def error(self) -> float:
        """The largest share of the solution's variance that a representation gets wrong."""
        return max((noise.error for noise in self.values()), default=0.0)

    @property
    def default_tol(self) -> float:
        """The loosest default tolerance among the sources, which is the most expensive one's."""
        return max((noise.default_tol for noise in self.values()), default=1e-8)

    @property
    def typical_rank(self) -> float:
        """The rank of a law under all the sources together."""
        return sum(noise.typical_rank for noise in self.values())
