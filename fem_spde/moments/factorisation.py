"""From a level's moments to its law: the principal directions, and what is lost with the rest."""

import numpy as np
import scipy.sparse as sp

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
from .law import Law, Moments
from .methods import CLOSED_FORM, Options, moments_of

# So many random combinations give the dropped variance at any place to within about 18%.
_COMBINATIONS = 64


def _spectrum(level: Discretisation, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of the solution's covariance. A kernel is blamed only if it is at fault."""
    try:
        return spectrum(moments.covariance, slack=moments.error)
    except Indefinite:
        for name, noise in level.inputs.items():
            noise.check(name, level.inputs.loads, thoroughly=True)
        if not level.scheme.may_grow:  # so little is left that it is mostly rounding
            return spectrum(moments.covariance, must_be_definite=False)
        raise SolverError(
            "growth has amplified rounding until it swamps the covariance. Reduce reaction or "
            "end_time, or give the noise as Modes."
        ) from None


def _lost_columns(
    M: sp.csr_matrix, moments: Moments, variances: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The method's own lost columns, and random combinations of the directions that are dropped."""
    parts = [np.empty((M.shape[0], 0)), *moments.lost]
    if len(variances):
        # White noise in L² gives weights that turn with the directions, however rounding has them.
        white = moments.restrict(white_loads(M, _COMBINATIONS, probe_stream(12)))
        weights = white @ directions * np.sqrt(variances / _COMBINATIONS)
        parts.append(moments.lift(directions @ weights.T))
    return np.hstack(parts)


def solve_level(
    level: Discretisation, options: Options, comm: Communicator, coarser: Law | None = None
) -> tuple[Law, np.ndarray]:
    """A level's law, and Cov(ξ_coarse, ξ) for a coarser level driven by the same Wiener process.

    The law does not depend on ``coarser``, so a level has the same one in both its pairs.
    """
    operators, coarse_rank = level.operators, 0 if coarser is None else len(coarser.variances)
    mean, moments, method, tol = moments_of(level, coarser if coarse_rank else None, options, comm)
    if not np.isfinite(mean).all():
        raise InputError("the mean overflowed. Reduce reaction or end_time.")

    def principal_part() -> tuple[np.ndarray, np.ndarray, int, float]:
        variances, U = _spectrum(level, moments)
        trace = variances.sum()
        spare = 0.95 * tol * trace - moments.error
        count = columns_needed(variances, min(spare, options.trim * tol * trace))
        error = (moments.error + tail_sums(variances)[count]) / trace if trace else 0.0
        return variances, U, count, float(error)

    variances, U, count, error = comm.on_root(principal_part)
    lost = _lost_columns(operators.M, moments, variances[count:], U[:, count:])
    variances, U = variances[:count], U[:, :count]
    whitening, factor = U / np.sqrt(variances), np.empty((len(level.mesh.points), 0))
    if len(variances):
        factor = operators.on_all_vertices(moments.lift(U * np.sqrt(variances)))
        make_canonical(variances, probes(variances, len(factor)) @ factor, factor, whitening)
    has_solved = method != CLOSED_FORM.name or level.scheme.mean_loads() is None
    about = error, method, level.scheme.solver_for.name if has_solved else "none"
    extras = moments.reduced, whitening, operators.on_all_vertices(lost)
    law = Law(level, level.at_end(mean), factor, variances, *about, *extras)
    if moments.cross is None:
        return law, np.zeros((coarse_rank, len(variances)))
    return law, moments.cross @ whitening
