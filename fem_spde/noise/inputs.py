"""The random inputs of one level, and the one quadrature rule that they share."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..assembly.p1 import P1Operators
from ..assembly.rough import SCAN_POINTS, roughness
from ..model.covariance import Place, Source, Timing
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .loads import Loads
from .noise import Noise

# A kernel costs the square of the points, and one value of its variance costs 64 of its own.
_KERNEL_POINTS, _KERNEL_SCAN = 2000, 1 / 8
_MANY_PIECES = 2**16  # far more than any affordable number of pivots


class Inputs(dict[Source, Noise]):
    """The representation of each of a problem's sources on one level.

    Attributes:
        rough: The finer rule that rough modes need, or kernels whose variance is rough.
    """

    def __init__(
        self, problem: SPDE, operators: P1Operators, scanners: Communicator | None = None
    ) -> None:
        mesh, effort, m = operators.mesh, operators.effort, operators.coefficients.m
        super().__init__({source: q._on(mesh) for source, q in problem._sources.items()})
        self.rough, self._operators, space = None, operators, operators.space
        self._capacity = None if operators.plain_M is None else m
        profiles = [f for noise in self.values() for f in noise.profiles]
        is_weighted = any(source.place is Place.STATE for source in self)
        if profiles := profiles + [m] * (is_weighted and operators.m.rough is not None):
            budget = max(operators.points, SCAN_POINTS[mesh.dim] / 2)
            if kernels := [noise for noise in self.values() if noise.costs_pairs]:
                budget = max(operators.points // 4, _KERNEL_POINTS)
            share = _KERNEL_SCAN if any(noise.profiles for noise in kernels) else 1.0
            name = " or ".join(source.name for source in self)
            pieces, comm = space.noise_pieces, scanners or space.comm
            grains = [q.grain for q in self.values() if q.profiles] + [m.grain] * (m in profiles)
            self.rough = roughness(name, pieces, profiles, budget, effort, share, comm, min(grains))
        rough = None if self.rough is None else self.rough.pieces
        survey = rule = (
            space.noise_quadrature if rough is None else space.within(rough).quadrature()
        )
        points = len(rule.weights)
        if operators.patch.is_spread:
            pieces = space.pieces if rough is None else rough
            survey = pieces.quadrature() if len(pieces) < _MANY_PIECES else pieces.one_point_each()
            points = len(pieces) * operators.points // len(mesh.cells)
        rules = space.cells, rule, survey, points
        self.loads = Loads(operators.patch, operators.free, *rules, operators.claims.leaders)

    @property
    def diffusivity(self) -> float:
        """A typical a / m: the geometric mean over the cells."""
        operators = self._operators
        return float(np.exp(np.log(operators.a.means() / operators.m.means()).mean()))

    def loads_of(self, source: Source) -> Loads:
        """The loads of a field that acts where a source does."""
        if source.place is Place.STATE:
            return replace(self.loads, density=self._capacity)
        return self.loads

    def with_timing(self, timing: Timing) -> dict[Source, Noise]:
        """The sources that behave in time in one way."""
        return {source: noise for source, noise in self.items() if source.timing is timing}

    def replaced(self, noises: Mapping[Source, Noise | None]) -> Self:
        """A copy in which some sources have another representation, or with None are left out."""
        other = copy(self)
        for source, noise in noises.items():
            if noise is None:
                del other[source]
            else:
                other[source] = noise
        return other

    def on_unknowns(self, vertices: np.ndarray) -> Self:
        """A copy whose loads are those of other unknowns."""
        other = copy(self)
        other.loads = replace(self.loads, vertices=vertices)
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
