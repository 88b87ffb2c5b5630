"""The low-rank method: its growth with the unknowns, against the closed form, and in 3D."""

import sys

import numpy as np
from common import PLATE, best_of, in_new_job, peak_gigabytes, plate_levels, timed, warm_up

import fem_spde as fs
from fem_spde.assembly.forms import forms_of


def solve(problem, level, **options):
    """On a copy of the mesh, so that each call pays for its own assembly."""
    mesh = fs.Mesh._unchecked(level.mesh.points, level.mesh.cells)
    return fs.solve(problem, fs.Level(mesh, level.steps), **options)


def growth():
    levels = plate_levels()[4:7:2]
    tasks = [lambda level=level: solve(PLATE, level, tol=1e-4) for level in levels]
    print(*best_of(2, *tasks), peak_gigabytes())


def against_closed_form():
    level = plate_levels()[4]
    before, field = timed(lambda: solve(PLATE, level, method="low-rank", tol=1e-4))
    dense, exact = timed(lambda: solve(PLATE, level, method="closed-form"))
    after, _ = timed(lambda: solve(PLATE, level, method="low-rank", tol=1e-4))
    L = np.linalg.cholesky(forms_of(level.mesh).mass.toarray())
    Z, Y = L.T @ exact.factor, L.T @ field.factor
    error = np.abs(np.linalg.eigvalsh(Z @ Z.T - Y @ Y.T)).sum() / np.sum(Z**2)
    print((before + after) / 2, dense, error, field.error, field.rank)


def cube(solver):
    problem = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.5, 2.5))
    level = fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 38), 361)
    fs.solve(problem, fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 2), 1))
    seconds, field = timed(lambda: fs.solve(problem, level, solver=solver, tol=1e-3))
    print(seconds, peak_gigabytes(), field.rank)


if len(sys.argv) > 1:  # each case is a job of its own, so that the peak memory is its own
    warm_up()
    globals()[sys.argv[1]](*sys.argv[2:])
else:
    small, large, peak = in_new_job(__file__, "growth")
    print(f"level 4: {small:.2f} s, level 6: {large:.1f} s, {large / small:.1f} ×, {peak:.2f} GB")
    low_rank, dense, error, reported, rank = in_new_job(__file__, "against_closed_form")
    print(
        f"level 4: low rank {low_rank:.2f} s, closed form {dense:.1f} s, {dense / low_rank:.1f} ×; "
        f"rank {rank:.0f}, error {error:.1e}, reported {reported:.1e}"
    )
    for solver in "direct", "multigrid":
        seconds, peak, rank = in_new_job(__file__, "cube", solver)
        print(f"cube, 50,653 unknowns, {solver}: {seconds:.1f} s, {peak:.2f} GB, rank {rank:.0f}")
