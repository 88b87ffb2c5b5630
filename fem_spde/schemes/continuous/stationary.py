"""Whether a stationary law exists, and how long the solution takes to forget its start."""

import inspect

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, gmres

from ...assembly.operators import Operators
from ...errors import NoStationaryLaw, SolverError
from ...linalg.partition import Map

_DENSE = 40  # with fewer unknowns, ARPACK has no room for its vectors
# A rate below this share of the fastest is lost in the rounding of the stiffness matrix.
_ROUNDING = 1e-14
# A bound on the shift s times the residence time. That product is 1 if a mode does not decay.
_CLEARLY_REGULAR = 1e-3
_MEAN_TOL = 1e-10  # a hundred times that of the iterative solvers
# scipy 1.12 has renamed the relative tolerance.
_NO_RTOL = {"rtol" if "rtol" in inspect.signature(gmres).parameters else "tol": 0.0}
_CLEAR_DECAY = 0.8  # below this, a rough s / (λ + s) shows that λ is positive


def least_shift(operators: Operators, fastest: float) -> float:
    """About the least s for which A − B + s M is sure to be regular, for the ``fastest`` rate."""
    return max(operators.reaction_range()[1], 0.0) + 1e3 * _ROUNDING * fastest


def _largest_eigenvalue(operator: LinearOperator, vectors: int, tol: float) -> complex:
    """The eigenvalue of the largest modulus, by Arnoldi's method with so many ``vectors``."""
    start = np.ones(operator.shape[0])
    try:
        return eigs(operator, 1, v0=start, ncv=vectors, tol=tol, return_eigenvectors=False)[0]
    except ArpackNoConvergence:
        return 0.5  # a flow has smeared the spectrum, so the residence time decides


def _slowest_rate(operators: Operators, solve: Map, fastest: float) -> float:
    """The decay rate of the slowest mode, which is negative if that mode grows."""
    M, shift = operators.M, least_shift(operators, fastest)
    if operators.size < _DENSE:
        K = operators.A - operators.B()
        pencil = (operators.rows.complete(each.toarray()) for each in (K / fastest, M))
        return linalg.eigvals(*pencil).real.min() * fastest
    inverse = LinearOperator(M.shape, lambda x: shift * solve(M @ x.reshape(-1, 1)), dtype=float)
    # The decay only sets scales, unless it has to be told from the growth's shift.
    value = _largest_eigenvalue(inverse, vectors=12, tol=1e-2)
    if value.real > _CLEAR_DECAY and operators.reaction_range()[1] > 0:
        value = _largest_eigenvalue(inverse, vectors=30, tol=1e-10)
    return (shift / value).real - shift


def memory_time(operators: Operators, solve: Map, fastest: float) -> float:
    """The time that the solution remembers. Raises an error if there is no stationary law.

    It is the longer of the slowest mode's decay time and the residence time, which is the largest
    steady response to a uniform unit load. Under a flow, the second can be much the longer.

    ``solve`` is the solver of A − B + s M for the ``least_shift``, and ``fastest`` is about the
    fastest decay rate.
    """
    growth, response = (
        operators.reaction_range()[1],
        solve(operators.M @ np.ones((operators.size, 1))),
    )
    residence = float(np.abs(response).max())
    is_regular = least_shift(operators, fastest) * residence < _CLEARLY_REGULAR
    # Under diffusion the slowest decay is never the longer time.
    if operators.is_symmetric and growth <= 0 and is_regular and operators.size >= _DENSE:
        return residence
    rate, rounding = (
        _slowest_rate(operators, solve, fastest),
        max(_ROUNDING * fastest, 1e-9 * growth),
    )
    if rate <= rounding:
        cause = (
            f"reaction, or an inflow through a wall without a value, makes a mode grow at the rate "
            f"{-rate:.3g}"
            if rate < -rounding
            else "a mode neither decays nor grows, as the mean temperature behind insulated walls"
        )
        asked, other = ("end_time=inf", "a finite end_time")
        if operators.starts_settled:
            asked, other = "initial='stationary'", "another initial value"
        raise NoStationaryLaw(
            f"there is no stationary law for {asked}: {cause}. Give a Dirichlet or Robin "
            f"boundary, a smaller reaction, or {other}."
        )
    return max(1 / rate, residence)


def settled_mean(operators: Operators, shift: float, solve: Map) -> np.ndarray:
    """The stationary mean under the data at the start. ``solve`` is the solver of A − B + s M."""
    M, response = operators.M, solve((operators.source(0.0) + operators.wall_load(0.0))[:, None])
    unit = np.abs(response).max() or 1.0
    # The equation times that solver is x − s solve(M x) = response, which is close to the identity.
    matrix = LinearOperator(M.shape, lambda x: x - shift * solve(M @ x[:, None])[:, 0], dtype=float)
    x, failed = gmres(
        matrix, response[:, 0] / unit, atol=_MEAN_TOL, restart=100, maxiter=5, **_NO_RTOL
    )
    if failed:
        raise SolverError(
            "the mean of initial='stationary' was not found. Give another initial value."
        )
    return unit * x
