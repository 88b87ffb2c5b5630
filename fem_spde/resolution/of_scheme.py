"""Perturbations for two faults of the scheme that stay the same from one level to the next."""

from collections.abc import Iterator

import numpy as np

from ..model.covariance import Timing
from ..moments.law import Law
from .in_cells import Cells
from .perturbations import FieldPerturbation, Perturbation, near

# A layer is thinner than a cell if λT = π² a T / h² is below this, or |c| is above λ / 3.
_FROZEN = 20.0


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


def overshoots(cells: Cells, law: Law) -> FieldPerturbation | None:
    """The perturbation that removes overshoots, or None if no layer is thinner than a cell.

    Next to such a layer, an L² projection overshoots by up to 27% in 1D. The change takes each
    value back into the range of the weighted means around it.
    """
    level, operators, forms = law.level, law.level.operators, law.level.operators.forms
    last = level.scheme.last_time
    reaction, speed = (
        forms.on_all_cells(values.reshape(len(forms.cells), -1).max(axis=1))
        for values in (np.abs(operators.c(last)), np.linalg.norm(operators.b(last), axis=0))
    )
    has_layers = cells.rate * level.scheme.span < _FROZEN
    has_layers |= (3 * reaction > cells.m * cells.rate) | (speed * cells.h > 4 * cells.a)
    is_fixed = operators.boundary.is_fixed
    limited = (cells.at_vertices(1.0 * has_layers) > 0) & ~is_fixed
    if not limited.any():
        return None
    mass, complete = forms.mass, law.space.complete
    lumped, rows = complete(mass @ np.ones(len(is_fixed))), np.flatnonzero(np.diff(mass.indptr))

    def change(fields: np.ndarray, random: object = None) -> np.ndarray:
        changes = np.zeros(fields.shape)
        for row, values in zip(changes, fields, strict=True):
            around = np.where(is_fixed, values, complete(mass @ values) / lumped)[mass.indices]
            low, high = (f.reduceat(around, mass.indptr[rows]) for f in (np.minimum, np.maximum))
            row[rows] = np.clip(values[rows], low, high) - values[rows]
        return limited * complete(changes.T).T

    typical = np.abs(change(np.vstack([law.mean, law.space.whole(law.factor[:, :8]).T]))).sum(
        axis=0
    )
    place = near(level.mesh.points[typical.argmax()])
    return FieldPerturbation(
        f"the solution overshoots beside a layer thinner than a cell {place}", change
    )
