"""The random inputs of one level, and the one quadrature rule that they share."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Self

from ..assembly.operators import Operators
from ..assembly.rough import SCAN_POINTS, Roughness, roughness
from ..assembly.unknowns import Unknowns
from ..model.covariance import Place, Source, Timing
from ..model.spde import SPDE
from ..parallel.communicator import Communicator
from .loads import Loads
from .noise import Noise

# A kernel costs the square of the number of points, so a finer rule may add only a quarter to them,
# or else this many. One value of its variance costs 64 of its own, so it gets this share of a scan.
_KERNEL_POINTS, _KERNEL_SCAN = 2000, 1 / 8


class Inputs(dict[Source, Noise]):
    """The representation of each of a problem's random sources on one level.

    Args:
        scanners: The ranks that share the scan for rough data.

    Attributes:
        loads: The functionals through which the level sees a source in the volume.
        rough: The finer rule that rough modes need, or kernels whose variance is rough.
        diffusivity: Gives the level's typical a / m, which decides how much of a wave is felt.
    """

    def __init__(
        self, problem: SPDE, operators: Operators, scanners: Communicator | None = None
    ) -> None:
        space, forms = operators.space, operators.space.forms
        super().__init__({source: q._on(space.mesh) for source, q in problem._sources.items()})
        self.diffusivity = operators.diffusivity
        self._capacity = None if operators.plain_M is None else operators.coefficients.m
        self.rough = self._scan(operators, scanners or forms.comm)
        pieces = None if self.rough is None else self.rough.pieces
        rule = forms.noise_quadrature if pieces is None else forms.held_pieces(pieces).quadrature()
        self.loads = Loads(operators.unknowns, rule, survey=space.survey(rule, pieces))

    def _scan(self, operators: Operators, comm: Communicator) -> Roughness | None:
        """One finer rule for the sources' profiles, and for a rough capacity that weighs any."""
        space, m = operators.space, operators.coefficients.m
        is_weighted = any(source.place is Place.STATE for source in self)
        densities = [m] if is_weighted and operators.has_rough_capacity else []
        if not (profiles := [f for noise in self.values() for f in noise.profiles] + densities):
            return None
        kernels = [noise for noise in self.values() if noise.costs_pairs]
        budget = max(operators.point_count, SCAN_POINTS[space.mesh.dim] / 2)
        return roughness(
            " or ".join(source.name for source in self),
            space.forms.noise_pieces,
            profiles,
            budget=max(operators.point_count // 4, _KERNEL_POINTS) if kernels else budget,
            effort=operators.effort,
            share=_KERNEL_SCAN if any(noise.profiles for noise in kernels) else 1.0,
            comm=comm,
            grain=min(
                [q.grain for q in self.values() if q.profiles] + [f.grain for f in densities]
            ),
        )

    def loads_of(self, source: Source) -> Loads:
        """The functionals through which the level sees a source. X(0) is weighted with m."""
        if source.place is Place.STATE:
            return replace(self.loads, density=self._capacity)
        return self.loads

    def with_timing(self, timing: Timing) -> dict[Source, Noise]:
        """The sources that have one ``Timing``: white in time, or acting at the start."""
        return {source: noise for source, noise in self.items() if source.timing is timing}

    def replaced(self, noises: Mapping[Source, Noise | None]) -> Self:
        """A copy in which some sources have another representation, or with None are left out."""
        other = copy(self)
        other.clear()
        other.update((source, q) for source, q in (self | dict(noises)).items() if q is not None)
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
