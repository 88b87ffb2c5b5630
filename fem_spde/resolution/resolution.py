"""All the perturbations of one level, and the samples on which they are tried."""

from collections.abc import Iterator

from ..parallel.communicator import Communicator
from ..sampling.joint import JointLaw
from ..sampling.sampler import Sampler
from . import in_cells, in_time, of_scheme, on_walls
from .perturbations import Pairs, Perturbation


class Resolution:
    """They act on the level's law. It stands in for paths too, of which even a few are dear."""

    def __init__(self, sampler: Sampler, comm: Communicator) -> None:
        self._level, self._law, self._comm = sampler.level, sampler.law(comm), comm
        self._couple = sampler.coupled_with
        self._cells = in_cells.Cells.of(sampler.level)
        #: Draws the level as it is.
        self.plain = JointLaw.of(self._law)

    def perturbations(self, coarser: Sampler, ratio: float) -> Iterator[Perturbation]:
        """All but the overshoots. The ``coarser`` level's cells are ``ratio`` times larger."""
        level = self._level
        yield from in_time.perturbations(level)
        yield from in_cells.layers(self._cells, coarser.level.operators.a, ratio)
        yield from in_cells.quadrature(level)
        yield from in_cells.details(self._cells, self._law)
        yield from on_walls.wall_values(level)
        yield from on_walls.patches(level)
        yield from on_walls.thin_parts(level)
        yield from of_scheme.stiff_steps(self._law)
        yield from on_walls.pins(level)

    def overshoots(self) -> Perturbation | None:
        """The one that changes a smooth field too, but by O(h)."""
        return of_scheme.overshoots(self._cells, self._law)

    def pairs(self, perturbation: Perturbation) -> Pairs:
        """What draws the level with and without a perturbation."""
        return perturbation.pairs(self._law, self._couple, self._comm)
