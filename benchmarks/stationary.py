"""A stationary law against pyMOR's low-rank ADI, which this script alone needs: pip install pymor

It is written for pyMOR 2026.1. Our time is that of the whole call, with assembly and
checks. pyMOR gets the finished matrices.
"""

import numpy as np
from common import best_of, timed, warm_up
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation

import fem_spde as fs
from fem_spde.api.choices import discretiser
from fem_spde.noise.loads import ALL

TOL = 1e-6
set_log_levels({"pymor": "ERROR"})
warm_up()


def bell(centre):
    return lambda x: np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02)


bells = [bell(centre) for centre in np.random.default_rng(0).uniform(0.2, 0.8, (12, 2))]
problem, square = fs.SPDE(noise=fs.Modes(bells), end_time=np.inf), fs.Rectangle((0, 0), (1, 1))
level = discretiser(problem).assemble(fs.Level(square.mesh(1 / 200)))
M, A, free, sums = (
    level.operators.M,
    level.operators.A,
    level.operators.free,
    level.inputs.loads.take(ALL),
)
loads = np.array([sums.weights @ f(sums.x) for f in bells])


def ours(tol=TOL):
    return fs.solve(problem, square.mesh(1 / 200), tol=tol).factor[free]


def adi(shifts, tol):
    sparse = ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")
    drift, mass = (NumpyMatrixOperator(matrix.tocsc(), solver=sparse) for matrix in (-A, M))
    solver = ADILyapunovSolver(
        tol, adi_shifts=shifts, shifted_system_solver=sparse, wachspress_tol=tol,
        wachspress_large_ritz_num=20, wachspress_small_ritz_num=10,
    )  # fmt: skip
    equation = LyapunovEquation(drift, mass, drift.source.make_array(loads.T))
    return equation.solve_lr(solver).to_numpy()


def error(Z, exact):
    """In the L² trace norm."""
    both = np.hstack([Z, exact])
    values, U = np.linalg.eigh(both.T @ (M @ both))
    root = U * np.sqrt(values.clip(min=0))
    signs = np.repeat([1, -1], [Z.shape[1], exact.shape[1]])
    return np.abs(np.linalg.eigvalsh(root.T * signs @ root)).sum() / np.sum(exact * (M @ exact))


exact, fastest = ours(1e-9), []
for shifts in "projection_shifts", "wachspress_shifts":
    for tol in 1e-5, 1e-6, 1e-7:  # the loosest of its own that is as accurate
        seconds, Z = timed(lambda: adi(shifts, tol))  # noqa: B023
        print(f"pyMOR, {shifts}, tol={tol:g}: {seconds:.2f} s, error {error(Z, exact):.1e}")
        if error(Z, exact) <= TOL:
            fastest.append((seconds, shifts, tol))
            break
theirs, own = best_of(2, lambda: adi(*min(fastest)[1:]), ours)
print(f"our error: {error(ours(), exact):.1e}")
print(f"pyMOR {theirs:.2f} s, ours {own:.2f} s: {theirs / own:.1f} ×")
