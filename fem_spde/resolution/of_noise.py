"""Perturbations for variance that a level lacks: within its cells, and within its time steps."""

from collections.abc import Iterator

import numpy as np

from ..assembly.cells import Cells, largest_by
from ..assembly.pieces import Pieces
from ..discretisation import Discretisation
from ..geometry.simplices import in_space
from ..model.covariance import Place, Source, Timing
from ..moments.law import Law
from ..noise.noise import Noise
from .perturbations import FieldPerturbation, Perturbation, near


def _detail(noise: Noise, pieces: Pieces) -> np.ndarray:
    """A noise's largest and mean structure between the nodes of each piece: (2, pieces)."""
    if pieces.element.degree == 1:
        return noise.detail(pieces)
    peak, mean = noise.detail(pieces.split()).reshape(2, len(pieces), -1)
    return np.array([peak.max(axis=1), mean.mean(axis=1)])


def _weights(level: Discretisation, cells: Cells, source: Source, place: Place) -> np.ndarray:
    """At each cell's centre, the size of the factor with which a source enters in some place."""
    inlets = (inlet for inlet in level.inputs.given[source].inlets if inlet.place is place)
    factors = (inlet.largest_on(level.mesh)(in_space(cells.centres)) for inlet in inlets)
    return np.abs(sum(factors, np.zeros(len(cells))))


def _variance_factors(level: Discretisation, cells: Cells, source: Source) -> np.ndarray:
    """The variance that a unit source gives a mode that never decays, and each cell's mode."""
    span = level.scheme.span + level.scheme.lead
    if source.timing is Timing.WHITE:
        g2 = level.scheme.recent_g(cells.rate.min()) ** 2
        return g2 * np.array([np.full(len(cells), span), 1 / (2 * cells.rate)])
    lasting = np.full(len(cells), span / (source.rate / 2 + 1 / span))
    return np.array([lasting, 1 / (cells.rate * (cells.rate + source.rate))])


def _beside_walls(level: Discretisation, cells: Cells, source: Source) -> np.ndarray:
    """The part of ``_deviations`` that comes from a source's structure within a wall's facets."""
    noise, at_nodes = level.inputs[source], np.zeros((2, level.space.size))
    for inlet in level.inputs.given[source].inlets:
        for wall in level.operators.boundary.walls:
            if wall.condition is inlet.condition and wall.pieces.dim:
                facets = wall.pieces.simplices[wall.pieces.owner]
                x = in_space(level.mesh.points[facets].mean(axis=1))
                sizes = _detail(noise, wall.pieces)[0] * np.abs(inlet.largest_on(level.mesh)(x))
                sizes *= 1.0 if wall.transfer is None else wall.transfer(x, level.scheme.last_time)
                at_nodes[int(wall.is_fixed)] += largest_by(facets, sizes[:, None], level.space.size)
    flux, value = at_nodes[:, cells.nodes].max(axis=2)
    gain = np.sqrt(_variance_factors(level, cells, source).min(axis=0))
    return value + flux * gain / (cells.h / level.space.degree * cells.m)


def _deviations(level: Discretisation, cells: Cells, source: Source) -> np.ndarray:
    """The deviation at each cell's centre of the structure that a source leaves within the cell."""
    places = {inlet.place for inlet in level.inputs.given[source].inlets}
    sizes = _beside_walls(level, cells, source) if Place.WALL in places else np.zeros(len(cells))
    if places == {Place.WALL} or not (detail := _detail(level.inputs[source], cells.pieces)).any():
        return sizes
    if Place.STATE in places:
        left = cells.left_over(*detail) * np.exp(-cells.rate * level.scheme.span)
        sizes += left * _weights(level, cells, source, Place.STATE)
    if Place.VOLUME in places:
        built_up = (detail * np.sqrt(_variance_factors(level, cells, source))).min(axis=0)
        sizes += built_up * _weights(level, cells, source, Place.VOLUME) / cells.m
    return sizes


def _white_variances(level: Discretisation, cells: Cells) -> np.ndarray:
    """The variance at each cell's centre that noise which is white in space has within the cell."""
    variances = np.zeros(len(cells))
    for source, noise in level.inputs.items():
        if noise.is_distribution and source.timing is not Timing.START:
            lasting, of_cell = _variance_factors(level, cells, source)
            memory = np.minimum(np.pi**2 / 4 * of_cell, lasting)  # which is exact for a steady rod
            variances += memory * (_weights(level, cells, source, Place.VOLUME) / cells.m) ** 2
    return variances / cells.pieces.volumes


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
        if noise.is_distribution and source.timing is not Timing.START:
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
