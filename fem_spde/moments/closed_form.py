"""The exact law at the end time, from the eigenvectors of the whole space.

With x = W y for all M-orthonormal eigenvectors W, the scheme's ``Dynamics`` gives the mean and the
covariance of y in closed form. The cost is N³ for N unknowns. Growth or a flow can amplify the
rounding errors of that basis, so the result is checked, and is None if they have spoilt it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..model.covariance import Source, Timing, summed_by_timing
from ..noise.inputs import Inputs
from ..noise.noise import Forcing
from ..parallel.communicator import Communicator
from ..schemes.scheme import EXACT, Dynamics, Scheme
from . import recursion
from .law import Law
from .moments import Moments, Reduced

SPOILT = (
    "growth or a flow leaves rounding errors that swamp the solution. Give the level time steps, "
    "whose rounding stays where it arises."
)


def load_covariances(
    left: dict[Source, Forcing], right: dict[Source, Forcing], comm: Communicator
) -> dict[Timing, np.ndarray]:
    """For each timing, the covariance Q between the sources' loads in two sets of coordinates."""
    sources = [x for x in left if x.timing is not Timing.MEMORY or left is not right]
    return summed_by_timing({x: left[x].covariance_with(right[x], comm) for x in sources})


def cross_with(
    coarser: Law, scheme: Scheme, reduced: Reduced, tol: float, comm: Communicator
) -> np.ndarray:
    """Cov(ξ_coarse, y) between a coarser law's normal coefficients and a ``reduced`` scheme's y.

    It has a closed form if the coarser law has a reduced scheme too, and otherwise takes steps.
    """
    if (left := coarser.reduced) is None:
        steps = partial(recursion.cross_with_reduced, coarser, scheme.stepped, reduced)
        return coarser.level.operators.once(comm, steps)
    Q = load_covariances(left.forcing, reduced.forcing, comm)
    return comm.on_root(
        lambda: coarser.whitening.T @ left.dynamics.cross_covariance(reduced.dynamics, Q, tol)
    )


def whole_space(scheme: Scheme) -> tuple[np.ndarray, Dynamics]:
    """All M-orthonormal eigenvectors W of the scheme as columns, and the scheme in that basis."""
    return scheme.project(scheme.operators.M.toarray(), scheme.R.toarray(), scheme.drifts)


def means_in(
    W: np.ndarray,
    dynamics: Dynamics,
    loads: np.ndarray,
    tol: float,
    times: np.ndarray | None = None,
) -> np.ndarray | None:
    """The mean on the unknowns, with a row for each of some ``times`` or for the end.

    ``loads`` are the scheme's ``mean_loads``. Returns None if rounding has spoilt the mean.
    """
    loads = loads @ W
    loads[0] = dynamics.first_loads(loads[:1].T)[:, 0]
    y = dynamics.means(loads, tol, times)
    return None if dynamics.spoils_mean(y[-1], loads) else y @ W.T


def reduced_in(
    W: np.ndarray, dynamics: Dynamics, inputs: Inputs, comm: Communicator, after_start: bool = True
) -> Reduced:
    """A dynamics in the basis W, with each source's random loads there.

    For a law ``after_start``, the initial value enters as the ``first_loads`` of the dynamics.
    """
    first = dynamics.first_loads(W.T).T if after_start and inputs.with_timing(Timing.START) else W
    forcing, remembered = {}, {}
    for source, noise in inputs.items():
        loads = inputs.loads_of(source)
        if source.timing is Timing.MEMORY:
            factor = noise.factor(loads)  # all ranks take the signs of rank 0
            Z, weights = comm.on_root(partial(tuple, [factor.loads, factor.forcing.weights]))
            forcing[source], remembered[source] = replace(factor.forcing, weights=weights), Z.T @ W
        else:
            forcing[source] = noise.forcing(loads, first if source.timing is Timing.START else W)
    return Reduced(dynamics.driven_by(remembered), forcing)


def is_spoilt(
    dynamics: Dynamics, Q: dict[Timing, np.ndarray], sigma: np.ndarray, tol: float
) -> bool:
    """Whether rounding may have changed the covariance ``sigma`` by more than ``tol`` allows."""
    return bool(dynamics.rounding_error(Q, sigma) > max(tol, EXACT) * np.trace(sigma))


def solve(
    scheme: Scheme,
    inputs: Inputs,
    coarser: Law | None,
    tol: float,
    comm: Communicator,
    is_local: bool = False,
    mean: np.ndarray | None = None,
) -> tuple[np.ndarray, Moments] | None:
    """The mean on the unknowns and the second moments, or None if rounding has spoilt them.

    Args:
        scheme: The level's scheme.
        inputs: The level's random inputs.
        coarser: A law with which the cross-covariance is wanted, if any.
        tol: The relative tolerance of any time steps that the moments need.
        comm: The ranks that call together.
        is_local: Whether to take the more expensive basis that keeps rounding where it arises.
        mean: The mean, if it is known already.
    """
    basis = comm.on_root(scheme.project_locally if is_local else partial(whole_space, scheme))
    if basis is None:
        return None
    W, dynamics = basis
    if (loads := scheme.mean_loads()) is None:
        mean = scheme.stepped.means(comm)[0]
    elif mean is None:
        if (means := comm.on_root(partial(means_in, W, dynamics, loads, mean_tol(tol)))) is None:
            return None
        mean = means[0]

    dynamics = (reduced := reduced_in(W, dynamics, inputs, comm)).dynamics
    Q = load_covariances(reduced.forcing, reduced.forcing, comm)
    sigma, step_errors = dynamics.covariance(Q, tol) if comm.is_root else (W[:0], W[:0])
    trace, lost = comm.on_root(lambda: (np.trace(sigma), W @ step_errors))
    if not is_local and comm.on_root(partial(is_spoilt, dynamics, Q, sigma, tol)):
        return None
    error = np.vdot(lost, scheme.operators.M @ lost)
    is_inexact = error > min(tol or EXACT, EXACT) * trace
    return mean, Moments(
        sigma,
        lift=partial(comm.product, W),
        restrict=lambda loads: loads @ W,
        cross=None if coarser is None else cross_with(coarser, scheme, reduced, tol, comm),
        error=error if is_inexact else 0.0,
        reduced=reduced,
        lost=(lost,) if is_inexact else (),
    )


def mean_tol(tol: float) -> float:
    """The tolerance of a mean's time steps, for the tolerance ``tol`` of the covariance.

    It is tighter, since those steps are cheap, and the mean may be far larger than the deviation.
    """
    return min(tol / 10, 1e-5)
