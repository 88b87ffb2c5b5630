"""The paper's recursions (Petersson 2019, Theorems 3.1 and 4.1), column by column.

Each rank holds only its share of the columns. The cost is N² × steps.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg

from ..assembly.noise import Forcing, PointSums, noise_matrix
from ..assembly.system import System
from ..linalg.products import product
from ..linalg.series import IDENTITY, sandwich
from ..model.covariances import CovarianceFunction, Modes
from ..parallel.communicator import Communicator
from ..parallel.progress import track
from ..solvers.choice import make_solver
from ..solvers.ksp import Solver
from .law import Law, Moments, Reduced


def mean_path(system: System, solver: str, solve_R: Solver) -> Iterator[np.ndarray]:
    """The mean after 0, 1, 2, … steps: R μ_{j+1} = F_j μ_j + load_j."""
    mean = system.initial_load[:, None]
    if mean.any():
        mean = make_solver(system, solver, system.M)(mean)
    yield mean[:, 0]
    for j in range(system.steps):
        if j == 0 or not (system.is_steady and system.is_autonomous):
            load = system.load(j)[:, None]
        mean = solve_R(system.F(j) @ mean + load, guess=mean)
        yield mean[:, 0]


def mean(system: System, solver: str, comm: Communicator) -> np.ndarray:
    """The mean at the end time, step by step."""

    def last() -> np.ndarray:
        path = mean_path(system, solver, make_solver(system, solver, system.R))
        for _ in track(range(system.steps), "mean", comm):
            next(path)
        return next(path)

    return comm.on_root(last)


def _noise(left: System, right: System, columns: slice) -> np.ndarray:
    """Some columns of Q."""
    if (noise := left.covariances.get("noise")) is None:
        return np.zeros((left.size, columns.stop - columns.start))
    return noise_matrix(noise, left, right, columns)


def _initial(
    left: System,
    right: System,
    solver: str,
    comm: Communicator,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """This rank's columns of Cov(x_left, x_right) at the start: M_left⁻¹ Q_0 M_right⁻¹."""
    if (covariance := left.covariances.get("initial_covariance")) is None:
        return np.zeros((left.size, np.diff(columns)[comm.rank]))
    Q0 = noise_matrix(covariance, right, left, comm.mine(rows))
    half = comm.transpose(make_solver(right, solver, right.M)(Q0), rows, columns)
    return make_solver(left, solver, left.M)(half)


def covariance(system: System, solver: str, comm: Communicator) -> np.ndarray:
    """This rank's columns of Σ at the end time, from R Σ_{j+1} Rᵀ = F_j Σ_j F_jᵀ + Δt g(t_j)² Q.

    Σ is symmetric, so a step needs only one exchange between the ranks:

        H = R⁻¹ F_j Σ
        Σ = R⁻¹ (F_j Hᵀ + Δt g(t_j)² Q R⁻ᵀ)
    """
    solve = make_solver(system, solver, system.R)
    split = comm.split(system.size, solve.block)
    transpose = partial(comm.transpose, columns=split, rows=split)
    noise = transpose(solve(_noise(system, system, comm.mine(split))))
    H = sigma = _initial(system, system, solver, comm, split, split)
    for j in track(range(system.steps), f"covariance, {system.size} unknowns", comm):
        H = solve(product(system.F(j), sigma), guess=H)
        rhs = product(system.F(j), transpose(H))
        rhs += system.dt * system.g[j] ** 2 * noise
        sigma = solve(rhs, guess=sigma)
    return sigma


def cross_covariance(coarse: System, fine: System, solver: str, comm: Communicator) -> np.ndarray:
    """This rank's columns of Σ = Cov(x_coarse, x_fine) at the end time.

    With K fine steps in each coarse one, coarse step m is

        Y = F^c_m Σ
        Y = (Y F^f_jᵀ + Δt_f g(t_mK) g(t_j) Q_cf) R_f⁻ᵀ        for j = mK, …, mK + K − 1
        Σ = R_c⁻¹ Y

    Y is kept transposed, so that every solve is for columns that one rank holds whole.
    """
    K, g = fine.steps // coarse.steps, fine.g
    solve_coarse, solve_fine = (make_solver(system, solver, system.R) for system in (coarse, fine))
    rows = comm.split(coarse.size, solve_fine.block)
    columns = comm.split(fine.size, solve_coarse.block)
    Q = _noise(fine, coarse, comm.mine(rows))
    Y, sigma = np.zeros(Q.shape), _initial(coarse, fine, solver, comm, rows, columns)
    for m in track(range(coarse.steps), f"cross-covariance, {coarse.size} × {fine.size}", comm):
        guess, Y = Y, comm.transpose(product(coarse.F(m), sigma), columns, rows)
        for j in range(m * K, (m + 1) * K):
            rhs = product(fine.F(j), Y)
            rhs += fine.dt * g[m * K] * g[j] * Q
            guess = Y = solve_fine(rhs, guess)
        sigma = solve_coarse(comm.transpose(Y, rows, columns), guess=sigma)
    return sigma


def _loads_with(system: System, forcing: Forcing) -> np.ndarray:
    """The covariance of a level's loads with an image of the same field."""
    q, loads = forcing.covariance, PointSums.loads(system)
    if isinstance(q, Modes):
        return loads.of_modes(q) @ forcing.weights
    if isinstance(q, CovarianceFunction) and forcing.pivots is not None:
        return loads.of_kernel(q, forcing.pivots) @ forcing.weights
    return noise_matrix(q, system, forcing.system) @ forcing.weights


def cross_with_reduced(coarser: Law, fine: System, reduced: Reduced) -> np.ndarray:
    """Cov(ξ_coarse, y) by the steps of ``cross_covariance``, with the fine level's y for its x."""
    coarse, S, g = coarser.system, reduced.dynamics.step, fine.g
    K, solve = fine.steps // coarse.steps, make_solver(coarse, coarser.solver, coarse.R)
    zero = np.zeros((coarse.size, len(S)))
    Q = {n: _loads_with(coarse, f) * reduced.dynamics.implicit for n, f in reduced.forcing.items()}
    # The initial value is a load of the first fine step, so that step is already in it.
    sigma = make_solver(coarse, coarser.solver, coarse.M)(Q.get("initial_covariance", zero))
    for m in range(coarse.steps):
        Y = product(coarse.F(m), sigma)
        for j in range(m * K, (m + 1) * K):
            Y = sandwich(IDENTITY, Y, S) if j else Y
            Y += fine.dt * g[m * K] * g[j] * Q.get("noise", zero)
        sigma = solve(Y, guess=sigma)
    return coarser.dual().T @ sigma


def moments(system: System, coarser: Law | None, solver: str, comm: Communicator) -> Moments:
    """The covariance, and the cross-covariance with a coarser law, in the coordinates y = Lᵀx."""
    sigma = comm.stack(covariance(system, solver, comm).T, root_only=True)
    cross = None
    if coarser is not None:
        columns = cross_covariance(coarser.system, system, solver, comm)
        cross = comm.stack(columns.T @ coarser.dual()).T
    if comm.is_root:
        L = linalg.cholesky(system.M.toarray(), lower=True, overwrite_a=True)
        sigma = L.T @ (sigma + sigma.T) @ L / 2

    def lift(y: np.ndarray) -> np.ndarray:
        return comm.on_root(lambda: linalg.solve_triangular(L, y, trans="T", lower=True))

    def restrict(loads: np.ndarray) -> np.ndarray:
        return comm.on_root(lambda: linalg.solve_triangular(L, loads.T, lower=True).T)

    return Moments(
        sigma, lift, restrict, None if cross is None else comm.on_root(lambda: cross @ L)
    )
