"""The paper's recursions (Petersson 2019, Theorems 3.1 and 4.1), column by column.

Each rank holds only its share of the columns. The cost is N² × steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ..linalg.products import product
from ..linalg.series import IDENTITY, sandwich
from ..model.covariance import Timing, summed_by_timing
from ..noise.inputs import Inputs
from ..parallel.communicator import Communicator
from ..parallel.progress import track
from ..schemes.stepped.scheme import Stepped
from .law import Law
from .moments import Moments, Reduced

#: Takes a timing and a slice to those columns of its load covariance Q, or to None if it has none.
Columns = Callable[[Timing, slice], np.ndarray | None]


def columns_between(left: Inputs, right: Inputs) -> Columns:
    """The covariances Q between two levels' loads, with a row for each unknown of ``left``."""

    def columns(timing: Timing, which: slice) -> np.ndarray | None:
        matrices = {
            source: noise.matrix(left.loads_of(source), right.loads_of(source), which)
            for source, noise in left.with_timing(timing).items()
        }
        return summed_by_timing(matrices).get(timing)

    return columns


def _noise(Q: Columns, height: int, which: slice) -> np.ndarray:
    """Some columns of the noise's load covariance, which are zero if there is no noise."""
    columns = Q(Timing.WHITE, which)
    return np.zeros((height, which.stop - which.start)) if columns is None else columns


def _initial(
    left: Stepped,
    right: Stepped,
    Q: Columns,
    comm: Communicator,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """This rank's columns of Cov(x_left, x_right) at the start: M_left⁻¹ Q_0ᵀ M_right⁻¹.

    ``rows`` and ``columns`` say how the two levels' unknowns are split over the ranks.
    """
    if (Q0 := Q(Timing.START, comm.mine(rows))) is None:
        return np.zeros((left.operators.size, np.diff(columns)[comm.rank]))
    half = comm.transpose(right.solver_for(right.operators.M)(Q0), rows, columns)
    return left.solver_for(left.operators.M)(half)


def covariance(
    scheme: Stepped, Q: Columns, comm: Communicator, steps: range | None = None
) -> np.ndarray:
    """This rank's columns of Σ at the end time, from R Σ_{j+1} Rᵀ = F_j Σ_j F_jᵀ + Δt g(t_j)² Q.

    Σ is symmetric, so a step needs only one exchange between the ranks:

        H = R⁻¹ F_j Σ
        Σ = R⁻¹ (F_j Hᵀ + Δt g(t_j)² Q R⁻ᵀ)

    By default it takes all ``steps``.
    """
    steps = range(scheme.steps) if steps is None else steps
    size, solve = scheme.operators.size, scheme.solver_for(scheme.R)
    split = comm.split(size, solve.block)
    transpose = partial(comm.transpose, columns=split, rows=split)
    noise = transpose(solve(_noise(Q, size, comm.mine(split))))
    H = sigma = _initial(scheme, scheme, Q, comm, rows=split, columns=split)
    if not any(comm.gather(noise.any() or sigma.any())):
        return sigma
    for j in track(steps, f"covariance, {size} unknowns", comm):
        H = solve(product(scheme.F(j), sigma), guess=H)
        rhs = product(scheme.F(j), transpose(H))
        rhs += scheme.dt * scheme.g[j] ** 2 * noise
        sigma = solve(rhs, guess=sigma)
    return sigma


def cross_covariance(
    coarse: Stepped, fine: Stepped, Q_fc: Columns, comm: Communicator
) -> np.ndarray:
    """This rank's columns of Σ = Cov(x_coarse, x_fine) at the end time.

    With K fine steps in each coarse one, coarse step m is

        Y = F^c_m Σ
        Y = (Y F^f_jᵀ + Δt_f g(t_mK) g(t_j) Q_cf) R_f⁻ᵀ        for j = mK, …, mK + K − 1
        Σ = R_c⁻¹ Y

    Y is kept transposed, so that every solve is for columns that one rank holds whole.
    """
    K, g, height, width = fine.steps // coarse.steps, fine.g, coarse.R.shape[0], fine.R.shape[0]
    solve_coarse, solve_fine = coarse.solver_for(coarse.R), fine.solver_for(fine.R)
    rows, columns = comm.split(height, solve_fine.block), comm.split(width, solve_coarse.block)
    Q = _noise(Q_fc, width, comm.mine(rows))
    Y, sigma = np.zeros(Q.shape), _initial(coarse, fine, Q_fc, comm, rows, columns)
    for m in track(range(coarse.steps), f"cross-covariance, {height} × {width}", comm):
        guess, Y = Y, comm.transpose(product(coarse.F(m), sigma), columns, rows)
        for j in range(m * K, (m + 1) * K):
            rhs = product(fine.F(j), Y)
            rhs += fine.dt * g[m * K] * g[j] * Q
            guess = Y = solve_fine(rhs, guess)
        sigma = solve_coarse(comm.transpose(Y, rows, columns), guess=sigma)
    return sigma


def cross_with_reduced(coarser: Law, fine: Stepped, reduced: Reduced) -> np.ndarray:
    """Cov(ξ_coarse, y) by the steps of ``cross_covariance``, with the fine level's y for its x."""
    coarse, loads = coarser.level.scheme.stepped, coarser.level.inputs.loads_of
    dynamics: Any = reduced.dynamics
    S, implicit, g = dynamics.step, dynamics.implicit, fine.g
    K, solve = fine.steps // coarse.steps, coarse.solver_for(coarse.R)
    rows = coarse.operators.rows
    Q = summed_by_timing(
        {
            source: f.covariance_of(loads(source).take(rows.mine)) * implicit
            for source, f in reduced.forcing.items()
        }
    )
    # The initial value is a load of the first fine step, so that step is already in it.
    zero = np.zeros((rows.width, len(S)))
    sigma = coarse.solver_for(coarse.operators.M).on_own_rows(Q.get(Timing.START, zero))
    for m in range(coarse.steps):
        Y = rows.step_operator(coarse.F(m))(sigma.T).T
        for j in range(m * K, (m + 1) * K):
            Y = sandwich(IDENTITY, Y, S) if j else Y
            Y += fine.dt * g[m * K] * g[j] * Q.get(Timing.WHITE, zero)
        sigma = solve.on_own_rows(Y, guess=sigma)
    return rows.comm.sum(coarser.dual().T @ sigma)


def solve(
    scheme: Stepped, inputs: Inputs, coarser: Law | None, comm: Communicator
) -> tuple[np.ndarray, Moments]:
    """The mean and the second moments, in the coordinates y = Lᵀx for M = L Lᵀ."""
    mean, own = scheme.means(comm)[0], covariance(scheme, columns_between(inputs, inputs), comm)
    sigma, cross = comm.stack(own.T, root_only=True), None
    del own
    if comm.is_root:
        L = linalg.cholesky(scheme.operators.M.toarray(), lower=True, overwrite_a=True)
        sigma = L.T @ (sigma + sigma.T) @ L / 2
    if coarser is not None:
        Q = columns_between(inputs, coarser.level.inputs)
        of_x = comm.stack(
            cross_covariance(coarser.level.scheme.stepped, scheme, Q, comm).T @ coarser.dual()
        )
        cross = comm.on_root(lambda: of_x.T @ L)

    def lift(y: np.ndarray) -> np.ndarray:
        return comm.on_root(lambda: linalg.solve_triangular(L, y, trans="T", lower=True))

    def restrict(loads: np.ndarray) -> np.ndarray:
        return comm.on_root(lambda: linalg.solve_triangular(L, loads.T, lower=True).T)

    return mean, Moments(sigma, lift, restrict, cross)
