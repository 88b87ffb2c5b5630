"""Whether a stationary law exists, and how long the solution takes to forget its start."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from ...assembly.operators import Operators
from ...errors import InputError
from ...linalg.partition import Map

_DENSE = 40  # below this, ARPACK has no room for its vectors
# A rate below this share of the fastest is lost in the rounding of the stiffness matrix.
_ROUNDING = 1e-14
_CLEARLY_REGULAR = 1e-3  # s times the stay, which is 1 if a mode does not decay
_CLEAR_DECAY = 0.8  # below this, a rough s / (λ + s) shows that λ is positive


def least_shift(operators: Operators, fastest: float) -> float:
    """About the least s for which A − B + s M is sure to be regular."""
    return max(operators.reaction_range()[1], 0.0) + 1e3 * _ROUNDING * fastest


def _largest_eigenvalue(operator: LinearOperator, vectors: int, tol: float) -> complex:
    start = np.ones(operator.shape[0])
    try:
        return eigs(operator, 1, v0=start, ncv=vectors, tol=tol, return_eigenvectors=False)[0]
    except ArpackNoConvergence:
        return 0.5  # a flow has smeared the spectrum, so the stay decides


def memory_time(operators: Operators, solve: Map, fastest: float) -> float:
    """The longer of the slowest decay and the stay of a uniform load, which a flow may set.

    ``solve`` is the solver of A − B + s M for the ``least_shift``.
    """
    M, growth = operators.M, operators.reaction_range()[1]
    shift, ones = least_shift(operators, fastest), np.ones((operators.size, 1))
    stay = float(np.abs(response := solve(M @ ones)).max())
    # Under diffusion the slowest decay is shorter than the stay, unless all places are alike.
    is_diffusive = operators.is_symmetric and growth <= 0 and shift * stay < _CLEARLY_REGULAR
    if is_diffusive and operators.size >= _DENSE and response.min() < stay / 2:
        return stay
    if operators.size < _DENSE:
        K = operators.A - operators.B()
        pencil = (operators.rows.complete(each.toarray()) for each in (K / fastest, M))
        rate = linalg.eigvals(*pencil).real.min() * fastest
    else:
        inverse = LinearOperator(
            M.shape, lambda x: shift * solve(M @ x.reshape(-1, 1)), dtype=float
        )
        # The decay only sets scales, unless it has to be told from the growth's shift.
        if (value := _largest_eigenvalue(inverse, 12, 1e-2)).real > _CLEAR_DECAY and growth > 0:
            value = _largest_eigenvalue(inverse, 30, 1e-10)
        rate = (shift / value).real - shift
    if rate <= max(_ROUNDING * fastest, 1e-9 * growth):
        cause = (
            f"reaction, or an inflow through a wall without a value, makes a mode grow at the rate "
            f"{-rate:.3g}"
            if rate < -max(_ROUNDING * fastest, 1e-9 * growth)
            else "a mode neither decays nor grows, as the mean temperature behind insulated walls"
        )
        raise InputError(
            f"there is no stationary law for end_time=inf: {cause}. Give a Dirichlet or Robin "
            "boundary, a smaller reaction, or a finite end_time."
        )
    return max(1 / rate, stay)
