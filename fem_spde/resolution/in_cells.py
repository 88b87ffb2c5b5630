"""Perturbations for data that varies within a cell, so that P1 elements cannot follow its effect.

Structure on the scale h of a cell decays at the rate λ = π² a / h². That tells how much of it the
solution still has at the end time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..assembly.pieces import Pieces, composite_rule
from ..assembly.rough import Function, scan_spacing
from ..assembly.system import System
from ..geometry.simplices import diameters
from ..model.coefficients import Coefficient
from ..model.covariances import CovarianceFunction, Modes
from ..moments.law import Law
from .perturbations import DataPerturbation, FieldPerturbation, Perturbation, near

_KERNEL_CELLS, _KERNEL_BLOCK = 2048, 16  # a kernel takes only grids of pairs
# Above this excess of the arithmetic mean over the harmonic one, a doubles within the cell.
_STEEP = 0.04


@dataclass(frozen=True, eq=False)
class Cells:
    """A level's cells, with the diameter h, the mean diffusion a and the rate λ of each."""

    system: System
    pieces: Pieces
    h: np.ndarray
    a: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Cells":
        """Those of a system, in the order of its quadrature points."""
        h, a = diameters(system.mesh.points[system.space.cells]), system.a.means()
        return cls(system, system.space.pieces, h, a, np.pi**2 * a / h**2)

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """The largest of some cells' values around each vertex."""
        largest = np.zeros(len(self.system.mesh.points))
        cells, order = self.pieces.simplices, np.argsort(values, kind="stable")
        largest[cells[order].ravel()] = np.repeat(values[order], cells.shape[1])
        return largest

    def place(self, values: np.ndarray) -> str:
        """Where some cells' values are largest."""
        cell = self.pieces.simplices[np.argmax(values)]
        return near(self.system.mesh.points[cell].mean(axis=0))

    def residuals(self, f: Function, effort: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The largest and the mean distance of f from its best linear fit on each cell."""
        peak, mean = np.zeros((2, len(self.pieces)))
        depths = self.pieces.depths(scan_spacing(self.pieces, effort))
        for which, depth in self.pieces.blocks(depths):
            linear, weights = composite_rule(self.pieces.dim, depth)
            values = f(self.pieces.take(which).at(linear)).reshape(len(which), -1)
            fit = np.linalg.solve(linear.T * weights @ linear, linear.T * weights)
            distances = np.abs(values - values @ fit.T @ linear.T)
            peak[which], mean[which] = distances.max(axis=1), distances @ weights
        return peak, mean


def _detail(cells: Cells, name: str, sizes: np.ndarray) -> Iterator[Perturbation]:
    if sizes.any():
        vertices = np.zeros(len(cells.system.mesh.points))
        vertices[cells.system.free] = cells.at_vertices(sizes)[cells.system.free]
        yield FieldPerturbation.detail(
            f"{name} varies within the cells {cells.place(sizes)}", vertices
        )


def _forced(cells: Cells, f: Coefficient) -> np.ndarray:
    """The size of the structure that a source keeps up within each cell."""
    system, sizes = cells.system, np.zeros(len(cells.h))
    if f.is_constant:
        return sizes
    # The solution remembers recent times best, so the source is looked at ever less often.
    back = [4**k for k in range(system.steps.bit_length() // 2) if f.depends_on_time]
    back = [*back[:: len(back) // 4 + 1], system.steps]
    for late, early in zip([0, *back], back, strict=False):
        t = system.dt * (system.steps - (late + early + 1) // 2)
        peak, mean = cells.residuals(partial(f, t=t), 1 / len(back))
        heaped = np.minimum(peak * system.dt * (early - late), mean / cells.rate)
        sizes += heaped * np.exp(-cells.rate * system.dt * late)
    return sizes


def _left_over(cells: Cells, peak: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The size at the end time of structure in the initial value. A spike spreads, then decays."""
    decay = cells.rate * cells.system.problem.end_time
    spread = (np.pi / 4 / decay) ** (cells.pieces.dim / 2)
    return np.minimum(peak, mean * np.maximum(spread, 1.0)) * np.exp(-decay)


def _kernel_residuals(cells: Cells, kernel: CovarianceFunction) -> np.ndarray:
    """The deviation of a field at each cell's centre, less its mean at points near the corners."""
    count, corners = len(cells.pieces), cells.pieces.dim + 1
    stride = count // _KERNEL_CELLS + 1
    some = cells.pieces.take(slice(None, None, stride))
    x = some.at(np.vstack([0.9 * np.eye(corners), np.full(corners, 0.9 / corners)]) + 0.1 / corners)
    stencil, variances = np.append(np.full(corners, -1 / corners), 1.0), []
    for first in range(0, x.shape[1], _KERNEL_BLOCK * len(stencil)):
        block = x[:, first : first + _KERNEL_BLOCK * len(stencil)]
        q = kernel._matrix(block, block).reshape(2 * (block.shape[1] // len(stencil), len(stencil)))
        variances.append(np.einsum("i,cick,k->c", stencil, q, stencil))
    # Cells that follow each other are neighbours.
    return np.repeat(np.sqrt(np.abs(np.concatenate(variances))), stride)[:count]


def _random(cells: Cells, name: str) -> np.ndarray:
    """The deviation of the structure that the noise, or the initial covariance, leaves."""
    system, covariance = cells.system, cells.system.covariances[name]
    if isinstance(covariance, Modes):
        modes = [f for f in covariance._coefficients if not f.is_constant]
        squares = sum(np.square(cells.residuals(f, 1 / len(modes))) for f in modes)
        peak, mean = np.sqrt(squares + np.zeros((2, len(cells.h))))
    elif isinstance(covariance, CovarianceFunction):
        peak = mean = _kernel_residuals(cells, covariance)
    else:
        return np.zeros(len(cells.h))  # white noise has all scales, so the corrections show it
    if name != "noise":
        return _left_over(cells, peak, mean)
    T, recent = system.problem.end_time, np.exp(-2 * cells.rate.min() * system.dt)
    g = np.sqrt(np.average(system.g[::-1] ** 2, weights=recent ** np.arange(system.steps)))
    return g * np.minimum(peak * T**0.5, mean / np.sqrt(2 * cells.rate))


def details(cells: Cells, law: Law) -> Iterator[Perturbation]:
    """The structure within cells that the source, the initial value and the noise give X(T)."""
    given = cells.system.coefficients
    yield from _detail(cells, given.d.name, _forced(cells, given.d))
    if not given.c.is_constant:  # c X acts as a source
        size = np.sqrt(law.mean**2 + np.einsum("ik,ik->i", law.factor, law.factor))
        sizes = _forced(cells, given.c) * size[cells.pieces.simplices].mean(axis=1)
        yield from _detail(cells, given.c.name, sizes)
    if not given.x0.is_constant:
        yield from _detail(cells, given.x0.name, _left_over(cells, *cells.residuals(given.x0)))
    for name in cells.system.covariances:
        yield from _detail(cells, name, _random(cells, name))


def layers(cells: Cells, coarser: System, ratio: float) -> Iterator[Perturbation]:
    """Elements take a cell's arithmetic mean of a, but heat that crosses layers feels the harmonic.

    For a smooth diffusion the gap falls like h², and the corrections show its effect.
    """
    system = cells.system
    if system.coefficients.a.is_constant:
        return
    diffusion = system.a if system.effort else System(system.problem, system.level).a
    harmonic = diffusion.means(-1)
    excess = diffusion.means() / harmonic - 1
    before = (coarser.a.means() / coarser.a.means(-1) - 1).max()
    if diffusion.rough or excess.max() > min(_STEEP, before / ratio**1.5):
        values = np.repeat(harmonic, system.x.shape[1] // len(harmonic))
        cause = f"diffusion has layers or interfaces within the cells {cells.place(excess)}"
        yield DataPerturbation(
            cause, partial(system.with_data, a=lambda: values), float(excess.max())
        )


def quadrature(system: System) -> Iterator[Perturbation]:
    """Rough data may need more points than its rule was allowed."""
    if rough := system.rough:
        worst = max(rough, key=lambda found: found.error)
        yield DataPerturbation(
            f"{worst.name} is too fine to integrate {near(worst.place)}",
            partial(System, system.problem, system.level, effort=4.0),
            worst.error,
            moves_only_the_mean={found.name for found in rough} <= {"source", "initial"},
        )
