"""The exact links of a law at several times: in closed form, or by the paper's recursion."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from ...discretisation import Discretisation
from ...linalg.products import product
from ...model.covariance import Timing
from ...parallel.communicator import Communicator
from .. import recursion
from ..closed_form import is_spoilt, load_covariances, reduced_in, whole_space
from ..law import Link, Loss
from .links import Chain, principal, require_room


def in_closed_form(
    level: Discretisation, times: np.ndarray, comm: Communicator, tol: float, is_local: bool
) -> Chain | None:
    """The links in a basis of the whole space, or None if rounding would spoil them.

    ``tol`` is the tolerance of any time steps. ``is_local`` selects the more expensive basis that
    keeps rounding where it arises.
    """
    scheme = level.scheme.until(times[-1] or level.scheme.span)
    found = comm.on_root(scheme.project_locally if is_local else partial(whole_space, scheme))
    if found is None:
        return None
    W, dynamics = found
    reduced = reduced_in(W, dynamics, level.inputs, comm, after_start=times[0] > 0)
    dynamics, Q = reduced.dynamics, load_covariances(reduced.forcing, reduced.forcing, comm)
    basis = level.operators.unknowns.on_held_nodes(W)
    losses = len(times) * [Loss(tol * dynamics.needs_time_steps, basis[:, :0])]

    def is_spoilt_at_end() -> bool:
        return not is_local and comm.on_root(
            lambda: is_spoilt(dynamics, Q, dynamics.rough_covariance(Q), tol)
        )

    if scheme.may_grow and is_spoilt_at_end():
        return None
    links = Chain(level, basis, reduced, Q, times, losses, tol / 2)
    # What the last interval adds is part of the last covariance, and mostly settles the matter.
    added = np.diag(links.link(len(times) - 1, comm).variances)
    may_be_spoilt = not scheme.may_grow and comm.on_root(lambda: is_spoilt(dynamics, Q, added, tol))
    return None if may_be_spoilt and is_spoilt_at_end() else links


def by_recursion(level: Discretisation, times: np.ndarray, comm: Communicator) -> list[Link]:
    """The links by the recursion, in the coordinates y = Lᵀx for M = L Lᵀ.

    Each rank takes some columns of the covariance and of the carry through the steps.
    """
    scheme, size = level.scheme.stepped, level.size
    require_room(len(times), 2 * len(times) * size**2)
    L = linalg.cholesky(level.operators.M.toarray(), lower=True)
    W = linalg.solve_triangular(L, np.eye(size), lower=True).T
    basis, solve = level.operators.unknowns.on_held_nodes(W), scheme.solver_for(scheme.R)
    links, none = list[Link](), basis[:, :0]
    columns, known = recursion.columns_between(level.inputs, level.inputs), {}

    def Q(timing: Timing, mine: slice) -> np.ndarray | None:
        """The columns of Q, kept for all intervals. Only the first has the initial value."""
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
        shock, variances = principal(
            level.space, basis, comm.product(L.T, (sigma + sigma.T) / 2, L), comm
        )
        links.append(Link(basis, carry, shock, variances, error=0.0, lost=none))
    return links
