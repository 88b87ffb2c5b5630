"""All the perturbations of one level, and the samples to which they are applied."""

from collections.abc import Iterator

from ..parallel.communicator import Communicator
from ..sampling.joint import JointLaw
from ..sampling.sampler import Sampler
from . import in_cells, in_time, of_scheme, on_walls
from .perturbations import Pairs, Perturbation


class Resolution:
    """The perturbations that show what a level does not resolve.

    They act on the level's law. A sampler of paths supplies a law for this too, since even a few
    paths are expensive.
    """

    def __init__(self, sampler: Sampler, comm: Communicator) -> None:
        self._level, self._law, self._comm = sampler.level, sampler.law(comm), comm
        self._couple = sampler.coupled_with
        self._cells = in_cells.Cells.of(sampler.level)
        #: Draws the level as it is.
        self.plain = JointLaw.of(self._law)

    def perturbations(self, coarser: Sampler, ratio: float) -> Iterator[Perturbation]:
        """Yield all perturbations but the overshoots.

        The cells of the ``coarser`` level are ``ratio`` times larger than this level's.
        """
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
        """The perturbation that removes overshoots. It changes a smooth field too, by O(h)."""
        return of_scheme.overshoots(self._cells, self._law)

    def pairs(self, perturbation: Perturbation) -> Pairs:
        """A function that draws samples of the level with and without a perturbation."""
        return perturbation.pairs(self._law, self._couple, self._comm)
