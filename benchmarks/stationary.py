"""A stationary law against pyMOR's low-rank ADI, which this script alone needs: pip install pymor

It is written for pyMOR 2026.2. pyMOR starts from finished matrices. We are timed from those too,
and for the whole call with meshing, assembly and the scans of the data.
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
from fem_spde.moments.factorisation import solve_at_end
from fem_spde.moments.methods import Options
from fem_spde.noise.loads import ALL
from fem_spde.parallel.communicator import collective
from fem_spde.schemes.continuous.scheme import Continuous

TOL = 1e-6
set_log_levels({"pymor": "ERROR"})
warm_up()


def bell(centre):
    return lambda x: np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02)


bells = [bell(centre) for centre in np.random.default_rng(0).uniform(0.2, 0.8, (12, 2))]
problem, square = fs.SPDE(noise=fs.Modes(bells), end_time=np.inf), fs.Rectangle((0, 0), (1, 1))
level = discretiser(problem).assemble(fs.Level(square.mesh(1 / 200)))
M, A, free = level.operators.M, level.operators.A, level.operators.unknowns.nodes
sums = level.inputs.loads.take(ALL)
loads = np.array([sums.weights @ f(sums.x) for f in bells])


def ours(tol=TOL):
    return fs.solve(problem, square.mesh(1 / 200), tol=tol).factor[free]


def ours_from_matrices():
    level.scheme = Continuous(level.operators, None, level.scheme.solver_for)
    with collective(None) as comm:
        return solve_at_end(level, Options(tol=TOL), comm)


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
theirs, own, whole = best_of(3, lambda: adi(*min(fastest)[1:]), ours_from_matrices, ours)
print(f"our error: {error(ours(), exact):.1e}")
print(f"from the matrices: pyMOR {theirs:.2f} s, ours {own:.2f} s: {theirs / own:.1f} ×")
print(f"our whole call: {whole:.2f} s, {theirs / whole:.1f} ×")
