"""All the checks of one level, and the samples to which they are applied."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ..assembly.cells import Cells
from ..parallel.communicator import Communicator
from ..sampling.joint import JointLaw
from ..sampling.sampler import Sampler
from . import in_time, of_data, of_noise, on_walls
from .difference import Move as Move
from .mesh_error import Measure
from .mesh_error import MeshError as MeshError
from .parts import Part, amplitudes_of
from .perturbations import FieldPerturbation, Pairs, Perturbation, near
from .reference import Solution, fluctuations

# References may take these modelled seconds, or this share of the level's own set-up and pilot.
_REFERENCE_SECONDS, _REFERENCE_SHARE = 0.5, 0.25
# A fluctuation needs no check if φ hardly changes, by this share of the rmse, when the fluctuation
# is added to each sample so many times more.
_UNFELT, _EXAGGERATION = 1 / 4, 3.0


class Resolution:
    """The checks that show what a level does not resolve.

    They act on the level's law. A sampler of paths supplies a law for this too, since even a few
    paths are expensive.
    """

    def __init__(self, sampler: Sampler, comm: Communicator) -> None:
        self._sampler, self._level, self._comm = sampler, sampler.level, comm
        self._law, self._cells = sampler.law(comm), Cells.of(sampler.level.operators)
        #: Draws the level as it is.
        self.plain = JointLaw.of(self._law)

    @cached_property
    def _mean(self) -> Solution:
        return Solution.on(self._level, self._comm, self._law.mean, self._cells)

    def mesh_errors(
        self,
        coarser: Sampler,
        measure: Measure,
        shift: np.ndarray | None,
        move: Move | None = None,
    ) -> Iterator[MeshError]:
        """Yield the error of the level's mean, and those of its fluctuation if φ feels that.

        Args:
            coarser: The sampler of the level below.
            measure: Gives the effect of a perturbation.
            shift: How far any readings have moved the mean.
            move: If given, the errors are those of the change that it makes.
        """
        comm, mean = self._comm, self._law.mean
        error_of = partial(
            MeshError,
            ratio=coarser.refinement_to(self._sampler)[0],
            measure=measure,
            seconds=max(_REFERENCE_SECONDS, _REFERENCE_SHARE * self._sampler.level_seconds),
            comm=comm,
        )
        means = [self._mean, Solution.on(coarser.level, comm, coarser.mean)]
        changes = move.changes(means, comm) if move else []
        own, coarse = changes or means
        yield error_of(own, coarse, Part())

        larger = FieldPerturbation(
            "", lambda fields, random: _EXAGGERATION * (fields - mean), has_no_sign=True
        )
        if shift is None and (np.abs(measure(larger)) <= _UNFELT).all():
            return
        if not (parts := fluctuations(self._mean, comm)):
            return
        factors = amplitudes_of(parts, mean if shift is None else mean - shift)
        on_levels = [parts, fluctuations(means[1], comm)]
        for k, change in enumerate(changes):
            on_levels[k] = change.of_fluctuations(on_levels[k], comm)
        for (solution, _), (below, _), amplitudes in zip(*on_levels, factors, strict=False):
            yield error_of(solution, below, Part(amplitudes, is_centred=shift is None))

    def perturbations(self, coarser: Sampler) -> Iterator[Perturbation]:
        """Yield the perturbations for faults that a reference would not show."""
        level, cells = self._level, self._cells
        yield from in_time.perturbations(level)
        yield from of_data.layers(
            level, cells, coarser.level, coarser.refinement_to(self._sampler)[0]
        )
        yield from of_data.quadrature(level)
        yield from of_noise.details(level, cells, coarser.level)
        yield from on_walls.patches(level)
        yield from of_noise.stiff_steps(self._law)
        yield from on_walls.pins(level)

    def pairs(self, perturbation: Perturbation) -> Pairs:
        """A function that draws samples of the level with and without a perturbation."""
        return perturbation.pairs(self._law, self._sampler.coupled_with, self._comm)


def blurred_readings(sampler: Sampler) -> tuple[str, Pairs] | None:
    """A cause, and pairs of samples whose second takes the readings as less precise, or None.

    A level has no variance of its own between the vertices, so it trusts a sensor there too much.
    The missing variance is added to that of the readings' errors.
    """
    if (posterior := sampler.posterior) is None:
        return None
    level, errors = sampler.level, posterior.given.noise_std**2
    points = posterior.matrix @ level.space.points
    if not (missing := of_noise.missing_at(level, Cells.of(level.operators), points)).any():
        return None
    joint = sampler.beside_readings_with(np.sqrt(errors + missing))

    def draw(random: np.random.Generator, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        before, after = joint.draw(random, count)
        return before, [after]

    worst = np.argmax(missing / (errors + missing.max()))
    return f"the solution varies within the cell of a sensor {near(points[worst])}", draw
