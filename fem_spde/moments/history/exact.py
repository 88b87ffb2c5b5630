"""The links on the whole space: in closed form, or by the paper's recursion."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from ...discretisation import Discretisation
from ...linalg.products import product
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from ...schemes.scheme import EXACT
from .. import recursion
from ..closed_form import forcing_in, load_covariances, whole_space
from ..law import Link
from .links import in_one_basis, principal, require_room


def in_closed_form(
    level: Discretisation, times: np.ndarray, comm: Communicator, tol: float, is_local: bool
) -> list[Link] | None:
    """None if rounding would spoil them. The arguments are those of ``closed_form.solve``."""
    scheme, inputs = level.scheme.until(times[-1] or level.scheme.span), level.inputs
    found = comm.on_root(scheme.project_locally if is_local else partial(whole_space, scheme))
    if found is None:
        return None
    W, dynamics = found
    first = dynamics.first_loads(W.T).T if inputs.with_timing(Timing.START) and times[0] > 0 else W
    forcing = forcing_in(W, first, inputs)
    Q = load_covariances(forcing, forcing, comm)

    basis = level.operators.unknowns.on_held_nodes(W)
    losses = len(times) * [(tol * dynamics.needs_time_steps, basis[:, :0])]

    def is_spoilt(sigma: np.ndarray) -> bool:
        return bool(dynamics.rounding_error(Q, sigma) > max(tol, EXACT) * np.trace(sigma))

    def is_spoilt_at_end() -> bool:
        return not is_local and comm.on_root(lambda: is_spoilt(dynamics.rough_covariance(Q)))

    if scheme.may_grow and is_spoilt_at_end():
        return None
    links = in_one_basis(level, basis, dynamics, Q, times, losses, tol / 2, comm)
    # What the last interval adds is part of the last covariance, and mostly settles the matter.
    is_doubtful = not scheme.may_grow and comm.on_root(
        lambda: is_spoilt(np.diag(links[-1].variances))
    )
    return None if is_doubtful and is_spoilt_at_end() else links


def by_recursion(level: Discretisation, times: np.ndarray, comm: Communicator) -> list[Link]:
    """In the coordinates y = Lᵀx for M = L Lᵀ. Each rank takes some columns through the steps."""
    scheme, size = level.scheme.stepped, level.size
    require_room(len(times), 2 * len(times) * size**2)
    L = linalg.cholesky(level.operators.M.toarray(), lower=True)
    W = linalg.solve_triangular(L, np.eye(size), lower=True).T
    basis, solve = level.operators.unknowns.on_held_nodes(W), scheme.solver_for(scheme.R)
    links, none = list[Link](), basis[:, :0]
    columns, known = recursion.columns_between(level.inputs, level.inputs), {}

    def Q(timing: Timing, mine: slice) -> np.ndarray | None:
        """Every interval asks for the same columns, and only the first has the initial value."""
        if timing not in known:
            known[timing] = columns(timing, mine)
        return None if links and timing is Timing.START else known[timing]

    for start, stop in pairwise([0, *(round(t / scheme.dt) for t in times)]):
        steps = range(start, stop)
        sigma = comm.stack(recursion.covariance(scheme, Q, comm, steps).T)
        carry = np.empty(0)
        if links:
            x = W[:, comm.mine(comm.split(size, solve.block))].copy()
            for j in steps:
                x = solve(product(scheme.F(j), x), guess=x)
            carry = comm.stack(x.T @ L).T
        shock = principal(level, basis, comm.product(L.T, (sigma + sigma.T) / 2, L), comm)
        links.append(Link(basis, carry, *shock, 0.0, none))
    return links
