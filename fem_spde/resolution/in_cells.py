"""Perturbations for data that varies within a cell, so that P1 elements cannot follow its effect.

Structure on the scale h of a cell decays at the rate λ = π² a / m h². That tells how much of it the
solution still has at the end time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..assembly.material import Diffusion
from ..assembly.pieces import Pieces
from ..assembly.rough import linear_misfit
from ..discretisation import Discretisation
from ..geometry.simplices import diameters
from ..model.coefficients import Coefficient
from ..model.covariance import Source, Timing
from ..moments.law import Law
from ..noise.noise import Noise
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation, near

# Above this excess of the arithmetic mean over the harmonic one, a doubles within the cell.
_STEEP = 0.04


@dataclass(frozen=True, eq=False)
class Cells:
    """A level's cells, with the diameter h, the means of a and m, and the rate λ of each."""

    level: Discretisation
    pieces: Pieces
    h: np.ndarray
    a: np.ndarray
    m: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, level: Discretisation) -> "Cells":
        """The cells of a level's whole mesh."""
        pieces, a = level.operators.forms.pieces, level.operators.a.means()
        h, m = diameters(pieces.points[pieces.simplices]), level.operators.m.means()
        return cls(level, pieces, h, a, m, np.pi**2 * a / m / h**2)

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the largest of the ``values`` of the cells around it."""
        largest = np.zeros(len(self.pieces.points))
        cells, order = self.pieces.simplices, np.argsort(values, kind="stable")
        largest[cells[order].ravel()] = np.repeat(values[order], cells.shape[1])
        return largest

    def place(self, values: np.ndarray) -> str:
        """The words by which a warning names the cell with the largest of some ``values``."""
        cell = self.pieces.simplices[np.argmax(values)]
        return near(self.pieces.points[cell].mean(axis=0))


def _detail(cells: Cells, name: str, sizes: np.ndarray) -> Iterator[Perturbation]:
    """Yield the perturbation for structure of some size in each cell, unless all are zero."""
    if sizes.any():
        vertices = cells.at_vertices(sizes) * ~cells.level.operators.boundary.is_fixed
        yield FieldPerturbation.detail(
            f"{name} varies within the cells {cells.place(sizes)}", vertices
        )


def _forced(cells: Cells, f: Coefficient) -> np.ndarray:
    """The size of the structure that a source keeps up within each cell."""
    scheme, sizes, comm = cells.level.scheme, np.zeros(len(cells.h)), cells.level.space.comm
    if f.is_cellwise:
        return sizes
    for t, span, age in (instants := scheme.for_smoothing(f.depends_on_time)):
        peak, mean = linear_misfit(cells.pieces, partial(f, t=t), 1 / len(instants), comm)
        sizes += np.minimum(peak * span, mean / cells.rate) * np.exp(-cells.rate * age)
    return sizes / cells.m


def _left_over(cells: Cells, peak: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The size at the end time of structure in the initial value. A spike spreads, then decays."""
    decay = cells.rate * cells.level.operators.end_time
    diffused = (np.pi / 4 / decay) ** (cells.pieces.dim / 2)
    return np.minimum(peak, mean * np.maximum(diffused, 1.0)) * np.exp(-decay)


def _random(cells: Cells, source: Source, noise: Noise) -> np.ndarray:
    """The deviation of the structure that the noise, or the initial covariance, leaves."""
    scheme, (peak, mean) = cells.level.scheme, noise.detail(cells.pieces)
    if source.timing is Timing.START:
        return _left_over(cells, peak, mean)
    built_up = np.minimum(peak * scheme.span**0.5, mean / np.sqrt(2 * cells.rate))
    return scheme.recent_g(cells.rate.min()) * built_up / cells.m


def details(cells: Cells, law: Law) -> Iterator[Perturbation]:
    """The structure within cells that the source, the initial value and the noise give X(T)."""
    given = cells.level.operators.coefficients
    yield from _detail(cells, given.d.name, _forced(cells, given.d))
    for f, weight in (given.c, 1.0), (given.m, 1 / cells.level.scheme.span):
        if not f.is_cellwise:  # c X acts as a source, and so does m X / T
            variance = law.space.whole(np.einsum("ik,ik->i", law.factor, law.factor)[:, None])
            size = np.sqrt(law.mean**2 + variance[:, 0])
            sizes = weight * _forced(cells, f) * size[cells.pieces.simplices].mean(axis=1)
            yield from _detail(cells, f.name, sizes)
    if not given.x0.is_cellwise:
        sizes = _left_over(cells, *linear_misfit(cells.pieces, given.x0, comm=law.space.comm))
        yield from _detail(cells, given.x0.name, sizes)
    for source, noise in cells.level.inputs.items():
        yield from _detail(cells, source.name, _random(cells, source, noise))


def layers(cells: Cells, coarser: Diffusion, ratio: float) -> Iterator[Perturbation]:
    """Yield the perturbation that gives each cell the harmonic mean of the diffusion.

    Elements take a cell's arithmetic mean of a, but heat that crosses layers feels the harmonic
    mean. For a smooth diffusion the gap falls like h², and the corrections show its effect.
    """
    level, operators = cells.level, cells.level.operators
    if operators.coefficients.a.is_cellwise:
        return
    diffusion = (operators if operators.effort else level.with_effort(1.0).operators).a
    excess, before = diffusion.excess(), coarser.excess().max()
    if diffusion.rough or excess.max() > min(_STEEP, max(before, 0.0) / ratio**1.5):
        cause = f"diffusion has layers or interfaces within the cells {cells.place(excess)}"
        harmonic = partial(level.with_data, a=diffusion.scaled(1 / (1 + excess)))
        yield DataPerturbation(cause, harmonic, size=max(excess.max(), 0.0))


def quadrature(level: Discretisation) -> Iterator[Perturbation]:
    """Yield the level with more quadrature points, if rough data needs more than it was given."""
    if rough := level.rough:
        worst = max(rough, key=lambda found: found.error)
        cause = f"{worst.name} is too fine to integrate {near(worst.place)}"
        is_load = {found.name for found in rough} <= {"source", "initial"}
        yield DataPerturbation(
            cause, partial(level.with_effort, 4.0), moves_only_the_mean=is_load, size=worst.error
        )
