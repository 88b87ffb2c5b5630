"""Perturbations for variance that a level lacks: within its cells, and within its time steps."""

from collections.abc import Iterator

import numpy as np

from ..assembly.cells import Cells
from ..discretisation import Discretisation
from ..model.covariance import Source, Timing
from ..moments.law import Law
from .perturbations import FieldPerturbation, Perturbation, near


def _deviations(level: Discretisation, cells: Cells, source: Source) -> np.ndarray:
    """The deviation at each cell's centre of the structure that a source leaves within the cell."""
    scheme, (peak, mean) = level.scheme, level.inputs[source].detail(cells.pieces)
    if source.timing is Timing.START:
        return cells.left_over(peak, mean) * np.exp(-cells.rate * scheme.span)
    built_up = np.minimum(peak * scheme.span**0.5, mean / np.sqrt(2 * cells.rate))
    return scheme.recent_g(cells.rate.min()) * built_up / cells.m


def _white_variances(level: Discretisation, cells: Cells) -> np.ndarray:
    """The variance at each cell's centre that noise which is white in space has within the cell."""
    scheme, sources = level.scheme, level.inputs.with_timing(Timing.WHITE).values()
    if not (count := sum(noise.is_distribution for noise in sources)):
        return np.zeros(len(cells))
    memory = np.minimum(np.pi**2 / 8 / cells.rate, scheme.span)  # which is exact for a steady rod
    return (
        count * memory * (scheme.recent_g(cells.rate.min()) / cells.m) ** 2 / cells.pieces.volumes
    )


def deviations(level: Discretisation, cells: Cells) -> np.ndarray:
    """The deviation at each cell's centre of the structure within it, but for white noise's."""
    squares = (_deviations(level, cells, source) ** 2 for source in level.inputs)
    return np.sqrt(sum(squares, np.zeros(len(cells))))


def details(level: Discretisation, cells: Cells, coarser: Discretisation) -> Iterator[Perturbation]:
    """For each source, yield the perturbation that adds its structure within the cells, if any.

    White noise has structure on all scales, whose effect the corrections show wherever the cells
    have shrunk. So it counts only in those that are as large as on the ``coarser`` level.
    """
    for source, noise in level.inputs.items():
        sizes = _deviations(level, cells, source)
        if noise.is_distribution and source.timing is Timing.WHITE:
            below = Cells.of(coarser.operators)
            is_kept = np.isclose(cells.h, below.h[below.holding(cells.centres)], rtol=1e-6, atol=0)
            sizes = is_kept * np.sqrt(_white_variances(level, cells))
        if sizes.any():
            cause = f"{source.name} varies within the cells {near(cells.centres[sizes.argmax()])}"
            yield FieldPerturbation.detail(
                cause, cells.at_nodes(sizes) * ~level.operators.boundary.is_fixed
            )


def missing_at(level: Discretisation, cells: Cells, points: np.ndarray) -> np.ndarray:
    """The variance that a level lacks at some points of the shape (n, d), such as sensors.

    It is zero at the vertices. In between it grows as that of a Brownian bridge under white noise,
    and as the square of a parabola under any other.
    """
    cell, dim = cells.holding(points), level.mesh.dim
    weights = cells.simplices.barycentric(cell, points[:, None])[:, 0]
    bubble = (1 - (weights**2).sum(axis=1)).clip(min=0) * (dim + 1) / dim  # 1 at the centre
    smooth, white = deviations(level, cells)[cell], _white_variances(level, cells)[cell]
    return (bubble * smooth) ** 2 + bubble * white


def stiff_steps(law: Law) -> Iterator[Perturbation]:
    """Yield the perturbation that restores the variance which long steps damp, if any is lost.

    Implicit steps divide the variance of a mode that decays at the rate λ by 1 + λ Δt / 2.
    """
    level, operators = law.level, law.level.operators
    if not (level.scheme.stepped and level.inputs.with_timing(Timing.WHITE) and len(law.variances)):
        return
    Z, free, rows = (
        operators.unknowns.of_held_nodes(law.factor),
        operators.unknowns.nodes,
        operators.rows,
    )
    lumped = operators.on_unknowns(operators.mass @ np.ones(len(law.mean)))
    products = [np.einsum("ik,ik->i", Z, other) for other in (Z, rows.operator(operators.A)(Z.T).T)]
    variance, energy = rows.whole(np.array(products)).T
    lost = level.scheme.stepped.dt / 2 * energy / lumped
    is_stiff = (2 * lost > variance) & (variance > 0)
    if is_stiff.any():
        vertices, own = free[is_stiff], is_stiff[rows.mine]
        factor = np.sqrt(lost[rows.mine][own] / variance[rows.mine][own])[:, None] * Z[own]

        def change(fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
            values, normals = (
                np.zeros(fields.shape),
                random.standard_normal((Z.shape[1], len(fields))),
            )
            values[:, vertices] = rows.comm.stack(factor @ normals).T
            return values

        place = near(level.mesh.points[vertices[lost[is_stiff].argmax()]])
        cause = f"the time steps are longer than the noise takes to decay {place}"
        stiffness = float(lost[is_stiff].sum() / variance[is_stiff].sum())
        yield FieldPerturbation(cause, change, has_no_sign=True, stiffness=stiffness)
