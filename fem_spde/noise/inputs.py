"""The random inputs of one level, and the one quadrature rule that they share."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Self

from ..assembly.operators import Operators
from ..assembly.rough import SCAN_POINTS, roughness
from ..assembly.unknowns import Unknowns
from ..model.covariance import Place, Source, Timing
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .loads import Loads
from .noise import Noise

# A kernel costs the square of the points, and one value of its variance costs 64 of its own.
_KERNEL_POINTS, _KERNEL_SCAN = 2000, 1 / 8


class Inputs(dict[Source, Noise]):
    """The representation of each of a problem's sources on one level.

    Attributes:
        rough: The finer rule that rough modes need, or kernels whose variance is rough.
    """

    def __init__(
        self, problem: SPDE, operators: Operators, scanners: Communicator | None = None
    ) -> None:
        mesh, effort, m = operators.space.mesh, operators.effort, operators.coefficients.m
        super().__init__({source: q._on(mesh) for source, q in problem._sources.items()})
        self.rough, self._operators, forms = None, operators, operators.space.forms
        self._capacity = None if operators.plain_M is None else m
        profiles = [f for noise in self.values() for f in noise.profiles]
        is_weighted = any(source.place is Place.STATE for source in self)
        if profiles := profiles + [m] * (is_weighted and operators.has_rough_capacity):
            budget = max(operators.point_count, SCAN_POINTS[mesh.dim] / 2)
            if kernels := [noise for noise in self.values() if noise.costs_pairs]:
                budget = max(operators.point_count // 4, _KERNEL_POINTS)
            share = _KERNEL_SCAN if any(noise.profiles for noise in kernels) else 1.0
            name = " or ".join(source.name for source in self)
            pieces, comm = forms.noise_pieces, scanners or forms.comm
            grains = [q.grain for q in self.values() if q.profiles] + [m.grain] * (m in profiles)
            self.rough = roughness(name, pieces, profiles, budget, effort, share, comm, min(grains))
        rules = operators.space.load_rules(None if self.rough is None else self.rough.pieces)
        self.loads = Loads(operators.unknowns, *rules)

    @property
    def diffusivity(self) -> float:
        """The level's typical a / m, which decides how much of each wave of a source is felt."""
        return self._operators.diffusivity()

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

    def on_unknowns(self, unknowns: Unknowns) -> Self:
        """A copy whose loads are those of other unknowns."""
        other = copy(self)
        other.loads = replace(self.loads, unknowns=unknowns)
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
