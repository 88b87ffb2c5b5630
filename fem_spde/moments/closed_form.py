"""The closed form on the whole space. Where rounding spoils it, the recursion's is still local."""

from functools import partial

import numpy as np

from ..model.covariance import NOISE
from ..noise.inputs import Inputs
from ..parallel.communicator import Communicator
from ..schemes.dynamics import EXACT
from ..schemes.scheme import Scheme
from . import recursion
from .law import Law, Moments, Reduced


def cross_with(coarser: Law, scheme: Scheme, reduced: Reduced, comm: Communicator) -> np.ndarray:
    """Cov(ξ_coarse, y), in closed form if the coarser law came from one."""
    if (left := coarser.reduced) is None:
        return comm.on_root(lambda: recursion.cross_with_reduced(coarser, scheme, reduced))
    Q = {name: f.covariance_with(reduced.forcing[name], comm) for name, f in left.forcing.items()}
    return comm.on_root(
        lambda: coarser.whitening.T @ left.dynamics.cross_covariance(reduced.dynamics, Q)
    )


def solve(
    scheme: Scheme, inputs: Inputs, coarser: Law | None, comm: Communicator
) -> tuple[np.ndarray, Moments] | None:
    """The mean and the second moments, or None if rounding has spoilt them."""
    operators = scheme.operators
    W, dynamics = comm.on_root(
        lambda: scheme.project(operators.M.toarray(), scheme.R.toarray(), operators.B())
    )
    if operators.is_steady:
        first = dynamics.first_loads((operators.initial_load() @ W)[:, None])[:, 0]
        load = scheme.load(0) @ W
        y = comm.on_root(lambda: dynamics.steady_mean(first, load))
        if comm.on_root(lambda: dynamics.spoils(y, first, load)):
            return None
        mean = comm.on_root(lambda: W @ y)
    else:
        mean = scheme.mean(comm)

    forcing = {
        name: noise.forcing(inputs.loads, W if name == NOISE else dynamics.first_loads(W.T).T)
        for name, noise in inputs.items()
    }
    Q = {name: vector.covariance_with(vector, comm) for name, vector in forcing.items()}
    sigma = dynamics.cross_covariance(dynamics, Q) if comm.is_root else np.empty(0)
    if comm.on_root(lambda: dynamics.rounding_error(Q, sigma) > EXACT * np.trace(sigma)):
        return None
    reduced = Reduced(dynamics, forcing)
    cross = None if coarser is None else cross_with(coarser, scheme, reduced, comm)
    return mean, Moments(sigma, partial(comm.product, W), lambda f: f @ W, cross, 0.0, reduced)
