"""A level's law at the end time, from its moments: X = mean + Z ξ for standard normal ξ.

The columns of Z are the principal directions of the covariance, scaled by their deviations. As
many of the smallest are dropped as the tolerance allows, and a few random combinations of them
are kept to show where variance is missing.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError, SolverError
from ..linalg.principal import (
    Indefinite,
    columns_needed,
    make_canonical,
    probes,
    spectrum,
    tail_sums,
    white_loads,
)
from ..parallel.communicator import Communicator
from ..parallel.streams import probe_stream
from .closed_form import cross_with
from .inputs import with_wall_values
from .law import Law, Link
from .methods import CLOSED_FORM, Options, moments_of
from .moments import USABLE_SHARE, Moments

# So many random combinations give the dropped variance at any place to within about 18%.
_COMBINATIONS = 64
_WALL_TOL = 1e-7  # of any time steps for the covariance with random Dirichlet values, by default


def require_finite(mean: np.ndarray) -> None:
    """Refuse a mean that growth has made overflow."""
    if not np.isfinite(mean).all():
        raise InputError("the mean overflowed. Reduce reaction or end_time.")


def _spectrum(level: Discretisation, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of the solution's covariance. A kernel is blamed only if it is at fault."""
    try:
        return spectrum(moments.covariance, slack=moments.error)
    except Indefinite:
        level.inputs.check(thoroughly=True)
        if not level.scheme.may_grow:  # so little is left that it is mostly rounding
            return spectrum(moments.covariance, must_be_definite=False)
        raise SolverError(
            "growth has amplified rounding until it swamps the covariance. Reduce reaction or "
            "end_time, or give the noise as Modes."
        ) from None


def _on_nodes(level: Discretisation, moments: Moments, columns: np.ndarray) -> np.ndarray:
    """The fields on the held nodes that have some columns of coordinates."""
    fields = level.operators.unknowns.on_held_nodes(moments.lift(columns))
    if (walls := moments.wall_columns) is not None:
        fields += walls @ columns[len(columns) - walls.shape[1] :]
    return fields


def _lost_columns(
    level: Discretisation, moments: Moments, columns: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Columns on the held nodes, whose outer products stand for all variance that is missing.

    They are the method's own, and random combinations of the factor's dropped ``columns``. Those
    are in the method's coordinates, and ``directions`` are the same with unit length.
    """
    M, rows = level.operators.M, level.operators.rows
    own = np.hstack([np.empty((rows.width, 0)), *moments.lost])
    parts = [level.operators.unknowns.on_held_nodes(own)]
    if columns.size:
        # White noise in L² gives weights that turn with the directions, however rounding has them.
        white = moments.restrict(
            white_loads(M, level.operators.lumped, rows, _COMBINATIONS, probe_stream(12))
        )
        combinations = columns @ (white @ directions).T / np.sqrt(_COMBINATIONS)
        parts.append(_on_nodes(level, moments, combinations))
    return np.hstack(parts)


def _plain_gram(
    level: Discretisation, moments: Moments, columns: np.ndarray, comm: Communicator
) -> np.ndarray:
    """The Gram matrix in the plain L² norm, without the capacity, of columns of coordinates."""
    if moments.wall_columns is not None:
        fields = _on_nodes(level, moments, columns)
        return level.space.inner(fields, fields)
    partition = level.operators.partition(comm)
    block = partition.of_held(moments.lift(columns).T)
    return partition.inner(block, partition.operator(level.operators.plain_M)(block))


def solve_at_end(
    level: Discretisation, options: Options, comm: Communicator, coarser: Law | None = None
) -> tuple[Law, np.ndarray]:
    """The law at the end time, and Cov(ξ_coarse, ξ) if one Wiener process drives a coarser law too.

    The law does not depend on ``coarser``, so a level has the same one in both its pairs.
    """
    operators, coarse_rank = level.operators, 0 if coarser is None else len(coarser.variances)
    coarser = coarser if coarse_rank else None
    has_walls = bool(level.inputs.wall_values)
    (mean, moments), method, tol = moments_of(level, None if has_walls else coarser, options, comm)
    if has_walls:
        steps_tol = options.tol or tol or _WALL_TOL
        moments = with_wall_values(level, moments, steps_tol, comm)
        if coarser is not None and moments.reduced is not None:
            cross = cross_with(coarser, level.scheme, moments.reduced, steps_tol, comm)
            moments = replace(moments, cross=cross)
    level.scheme.solver_for.free_unused()
    require_finite(mean)

    variances, U = comm.on_root(partial(_spectrum, level, moments))
    columns, whitening, method_error = U * np.sqrt(variances), U / np.sqrt(variances), moments.error
    # The methods' norm has the capacity, and their coordinates on the walls are not orthonormal.
    if (operators.plain_M is not None or has_walls) and len(variances):
        gram = _plain_gram(level, moments, columns, comm)
        variances, turn = comm.on_root(partial(spectrum, gram))
        U, columns, whitening = U @ turn, columns @ turn, whitening @ turn
        method_error /= operators.capacities[0]

    # Drop the smallest directions, with what the method has left of the tolerance.
    trace = variances.sum()
    count = columns_needed(
        variances, min(USABLE_SHARE * tol * trace - method_error, options.trim * tol * trace)
    )
    error = float((method_error + tail_sums(variances)[count]) / trace) if trace else 0.0
    lost = _lost_columns(level, moments, columns[:, count:], U[:, count:])
    variances, whitening = variances[:count], whitening[:, :count].copy()
    factor = np.empty((level.space.held_size, 0))
    if len(variances):
        factor = _on_nodes(level, moments, columns[:, :count])
        signature = level.space.product(probes(variances, level.space.size), factor)
        make_canonical(variances, signature, factor, whitening)

    has_used_solver = method != CLOSED_FORM.name or level.scheme.mean_loads() is None
    law = Law.at_end(
        level,
        level.at_end(mean),
        Link.of_factor(factor, variances, error, lost),
        method=method,
        solver=level.scheme.solver_for.name if has_used_solver else "none",
        reduced=moments.reduced,
        whitening=whitening,
    )
    if moments.cross is None:
        return law, np.zeros((coarse_rank, len(variances)))
    return law, moments.cross @ whitening
