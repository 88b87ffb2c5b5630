"""The sparse solvers: their accuracy, their iteration counts, and the user's PETSc options."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from launch import mpirun
from petsc4py import PETSc
from problems import PLATE, PLATE_LEVELS, discretised, plate, relative_error
from scipy.sparse.linalg import splu

import fem_spde as fs
from fem_spde.solvers.direct import DirectSolver
from fem_spde.solvers.ksp import with_mirrored_entries
from fem_spde.solvers.superlu import SuperLUSolver, factorised

pytestmark = pytest.mark.usefixtures("small_scans")


@contextmanager
def petsc_options(**values):
    options = PETSc.Options("fem_spde_")
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]


def without_hierarchy(level):
    """The level without its hierarchy, so that GAMG has to find coarse grids."""
    return fs.Level(level.mesh, level.steps)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("solver", "level"),
    [
        ("direct", PLATE_LEVELS[1]),
        ("direct", PLATE_LEVELS[3]),
        ("multigrid", PLATE_LEVELS[3]),
        ("multigrid", without_hierarchy(PLATE_LEVELS[3])),
    ],
)
def test_each_column_of_a_block_is_solved_accurately(solver, level, symmetric):
    scheme = discretised(plate(advection=(1.0, 2.0)), level, solver).scheme
    matrix = None if symmetric else scheme.R - scheme.dt * scheme.operators.B()
    rhs = np.random.default_rng(1).standard_normal((scheme.operators.size, 70))
    rhs *= np.logspace(-30, 30, 70)
    rhs[:, 3] = 0
    solution = scheme.solver_for(scheme.R, matrix)(rhs)
    expected = splu((scheme.R if symmetric else matrix).tocsc()).solve(rhs)
    assert (np.abs(solution - expected).max(axis=0) <= 1e-10 * np.abs(expected).max(axis=0)).all()


def iteration_counts(steps):
    """Multigrid's iterations on four levels, with so many time steps or else each level's own."""
    counts = []
    for index in range(2, 6):
        level = PLATE_LEVELS[index]
        if steps:
            level = fs.Level(level.mesh, steps)._above(PLATE_LEVELS[index - 1])
        scheme = discretised(PLATE, level, "multigrid").scheme
        solve = scheme.solver_for(scheme.R)
        solve(np.random.default_rng(0).standard_normal((scheme.operators.size, 4)))
        counts.append(solve.iterations)
    return counts


def test_multigrid_iterations_do_not_grow_from_300_to_20000_unknowns():
    counts = iteration_counts(steps=None)
    assert max(counts) <= counts[0] + 1 <= 10


def test_multigrid_iterations_stay_few_where_the_stiffness_dominates():
    """With one time step the condition number grows 64-fold over these levels."""
    counts = iteration_counts(steps=1)
    assert max(counts) <= 1.5 * counts[0] <= 24


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi"},
        {"pc_type": "gamg"},
        {"pc_type": "lu", "ksp_type": "preonly"},
        {"ksp_type": "gmres"},
    ],
)
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_petsc_options_are_honoured(options, solver):
    with petsc_options(**options):
        field = fs.solve(PLATE, PLATE_LEVELS[0], "recursion", solver)
    assert relative_error(field.covariance(), fs.solve(PLATE, PLATE_LEVELS[0]).covariance()) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 1}, "did not converge.*DIVERGED"),
        ({"ksp_max_it": 1, "pc_type": "none"}, "did not converge.*DIVERGED"),
        ({"ksp_type": "preonly"}, "turn off the convergence test"),
        ({"ksp_type": "nonsense"}, "-fem_spde_"),
        ({"mg_levels_pc_type": "jacobi"}, "PETSc could not.*-fem_spde_"),
        ({"mg_levels_pc_type": "sor"}, "PETSc could not.*-fem_spde_"),
        ({"mg_coarse_pc_type": "lu"}, "PETSc could not.*-fem_spde_"),
    ],
)
def test_a_ksp_that_does_not_converge_is_an_error(options, message):
    with petsc_options(**options), pytest.raises(fs.SolverError, match=message):
        fs.solve(PLATE, PLATE_LEVELS[1], "recursion", "multigrid")


def test_a_small_level_leaves_options_and_indefinite_matrices_to_petsc():
    scheme = discretised(PLATE, PLATE_LEVELS[3], "direct").scheme
    M, A = scheme.operators.M, scheme.operators.A
    assert isinstance(scheme.solver_for(scheme.R), SuperLUSolver)
    with petsc_options(pc_factor_mat_ordering_type="rcm"):
        assert isinstance(scheme.solver_for(scheme.R), DirectSolver)
    assert factorised(A - 100 * M) is None
    assert factorised(0 * M) is None


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_superlu_factors_do_not_depend_on_units(scale):
    R = discretised(PLATE, PLATE_LEVELS[3], "direct").scheme.R
    x = np.random.default_rng(2).standard_normal((R.shape[0], 3))
    np.testing.assert_allclose(SuperLUSolver(factorised(scale * R))(scale * (R @ x)), x, atol=1e-12)


def test_superlu_solves_with_a_flows_matrix_and_with_its_transpose():
    scheme = discretised(plate(advection=(1.0, 2.0)), PLATE_LEVELS[3], "direct").scheme
    matrix = scheme.R - scheme.dt * scheme.operators.B()
    solve = scheme.solver_for(scheme.R, matrix)
    x = np.random.default_rng(3).random((matrix.shape[0], 3))
    np.testing.assert_allclose(solve(matrix @ x), x, atol=1e-12)
    np.testing.assert_allclose(solve.transposed()(matrix.T @ x), x, atol=1e-12)


CANCELLING_CUBE = """
import signal
import numpy as np
import fem_spde as fs

signal.alarm(300)  # a loop inside PETSc never returns to Python
problem = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Modes([1.0]))
mesh = fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 8)
found, reference = (fs.solve(problem, fs.Level(mesh, n), "low-rank").mean for n in (128, 129))
print(np.abs(found - reference).max() / reference.max())
"""


def test_a_cube_is_solved_where_entries_of_its_matrix_cancel(tmp_path):
    """a Δt = h² / 20 cancels entries of M + Δt A, and rounding leaves some without their mirror."""
    (script := tmp_path / "cube.py").write_text(CANCELLING_CUBE)
    assert float(mpirun(None, script).stdout) < 1 / 128**2  # the first-order error's change


@pytest.mark.parametrize("rows", [slice(0, 40), slice(10, 25)], ids=["all", "one rank's"])
def test_mirroring_keeps_a_matrix_and_makes_its_square_block_structurally_symmetric(rows):
    own = sp.csr_array((np.random.default_rng(0).random((40, 40)) - 0.9).clip(min=0))[rows]
    mirrored = with_mirrored_entries(own, rows.start)
    assert np.array_equal(mirrored.toarray(), own.toarray())
    mirrored.data[:] = 1
    block = mirrored.toarray()[:, rows]
    assert np.array_equal(block, block.T)
