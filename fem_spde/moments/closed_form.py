"""The closed form on the whole space."""

from functools import partial
from typing import Any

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
    return summed_by_timing(
        {source: f.covariance_with(right[source], comm) for source, f in left.items()}
    )


def cross_with(
    coarser: Law, scheme: Scheme, reduced: Reduced, tol: float, comm: Communicator
) -> np.ndarray:
    """Cov(ξ_coarse, y), in closed form if the coarser law came from one."""
    if (left := coarser.reduced) is None:
        steps = partial(recursion.cross_with_reduced, coarser, scheme.stepped, reduced)
        return coarser.level.operators.once(comm, steps)
    Q = load_covariances(left.forcing, reduced.forcing, comm)
    return comm.on_root(
        lambda: coarser.whitening.T @ left.dynamics.cross_covariance(reduced.dynamics, Q, tol)
    )


def whole_space(scheme: Scheme) -> tuple[np.ndarray, Dynamics]:
    """The scheme in all its eigenvectors."""
    return scheme.project(scheme.operators.M.toarray(), scheme.R.toarray(), scheme.drifts)


def means_in(
    W: np.ndarray, dynamics: Dynamics, loads: np.ndarray, tol: float, times: Any = None
) -> tuple[np.ndarray, bool]:
    """Rows of means for some ``mean_loads``, and whether rounding has spoilt them."""
    loads = loads @ W
    loads[0] = dynamics.first_loads(loads[:1].T)[:, 0]
    y = dynamics.means(loads, tol, times)
    return y @ W.T, dynamics.spoils_mean(y[-1], loads)


def forcing_in(W: np.ndarray, first: np.ndarray, inputs: Inputs) -> dict[Source, Forcing]:
    """Each source's loads in the basis W, or in ``first`` if it acts at the start."""
    return {
        source: noise.forcing(
            inputs.loads_of(source), first if source.timing is Timing.START else W
        )
        for source, noise in inputs.items()
    }


def solve(
    scheme: Scheme,
    inputs: Inputs,
    coarser: Law | None,
    tol: float,
    comm: Communicator,
    is_local: bool = False,
    mean: np.ndarray | None = None,
) -> tuple[np.ndarray, Moments] | None:
    """The mean and the second moments, or None if rounding has spoilt them.

    ``tol`` is that of any steps that they need. ``is_local`` selects the basis that is dearer and
    keeps rounding where it arises. The ``mean`` may be known already.
    """
    if (
        basis := comm.on_root(scheme.project_locally if is_local else partial(whole_space, scheme))
    ) is None:
        return None
    W, dynamics = basis
    if (loads := scheme.mean_loads()) is None:
        mean = scheme.stepped.means(comm)[0]
    elif mean is None:
        (mean,), is_spoilt = comm.on_root(partial(means_in, W, dynamics, loads, mean_tol(tol)))
        if is_spoilt:
            return None

    forcing = forcing_in(
        W, dynamics.first_loads(W.T).T if inputs.with_timing(Timing.START) else W, inputs
    )
    Q = load_covariances(forcing, forcing, comm)
    sigma, lost = dynamics.covariance(Q, tol) if comm.is_root else (W[:0], W[:0])
    trace, lost = comm.on_root(lambda: (np.trace(sigma), W @ lost))
    if (
        not is_local
        and comm.on_root(lambda: dynamics.rounding_error(Q, sigma)) > max(tol, EXACT) * trace
    ):
        return None
    error = np.vdot(lost, scheme.operators.M @ lost)
    error, columns = (error, (lost,)) if error > min(tol or EXACT, EXACT) * trace else (0.0, ())
    reduced = Reduced(dynamics, forcing)
    cross = None if coarser is None else cross_with(coarser, scheme, reduced, tol, comm)
    maps = partial(comm.product, W), lambda f: f @ W
    return mean, Moments(sigma, *maps, cross, error, reduced, columns)


def mean_tol(tol: float) -> float:
    """For a mean that needs steps. They are cheap, and it may be far larger than the deviation."""
    return min(tol / 10, 1e-5)
