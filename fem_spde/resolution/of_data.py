"""Perturbations for data that a level takes wrongly within its cells, however it is then solved."""

from collections.abc import Iterator
from functools import partial

from ..assembly.cells import Cells
from ..discretisation import Discretisation
from .perturbations import DataPerturbation, Perturbation, near

# Above this excess of the arithmetic mean over the harmonic one, a doubles within the cell.
_STEEP = 0.04


def layers(
    level: Discretisation, cells: Cells, coarser: Discretisation, ratio: float
) -> Iterator[Perturbation]:
    """Yield the perturbation that gives each cell the harmonic mean of the diffusion.

    Elements take a cell's arithmetic mean of a, but heat that crosses layers feels the harmonic
    mean. For a smooth diffusion the gap falls like h², and the corrections show its effect. A
    reference cannot take the place of this, since it misses a film until its cells fit inside.
    """
    operators = level.operators
    if operators.coefficients.a.is_cellwise:
        return
    diffusion = (operators if operators.effort else level.with_effort(1.0).operators).a
    excess, before = diffusion.excess(), coarser.operators.a.excess().max()
    if diffusion.rough or excess.max() > min(_STEEP, max(before, 0.0) / ratio**1.5):
        place = near(cells.centres[excess.argmax()])
        yield DataPerturbation(
            f"diffusion has layers or interfaces within the cells {place}",
            partial(level.with_data, a=diffusion.scaled(1 / (1 + excess))),
            size=max(excess.max(), 0.0),
        )


def quadrature(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the level with more quadrature points, if rough data needs more than it was given."""
    if rough := level.rough:
        worst = max(rough, key=lambda found: found.error)
        cause = f"{worst.name} is too fine to integrate {near(worst.place)}"
        is_load = {found.name for found in rough} <= {"source", "initial"}
        yield DataPerturbation(
            cause, partial(level.with_effort, 4.0), moves_only_the_mean=is_load, size=worst.error
        )
