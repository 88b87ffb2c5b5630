"""Materials, a tensor, data and a periodic direction at once, against dense linear algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from brute_force import Elements
from launch import mpirun
from polynomial_models import INITIAL_MODES, MODES, kernel_of
from problems import relative_error
from scipy.linalg import block_diag, expm
from two_materials import box, halves

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
T, TENSOR = 0.5, np.array([[0.5, 0.1, -0.1], [0.1, 0.3, 0.05], [-0.1, 0.05, 0.4]])


@cache
def meshes(dim):
    return [halves(box(dim, 1 / n)) for n in ((6, 10), (4, 6), (2, 4))[dim - 1]]


def model(dim):
    grid, a = box(dim, 0.37), TENSOR[:dim, :dim]
    return fs.SPDE(
        capacity={"steel": 4.0, 2: lambda x: 0.3 + 0.1 * x[0]},
        diffusion={"steel": a, "foam": lambda x: 0.2 + 0.1 * x[0]},
        advection=fs.MeshData(grid, 0.3 * grid.points[:, ::-1] - 0.1),
        reaction={"steel": -0.5, "foam": 0.2},
        source={"steel": lambda x: 1 + x[1], "foam": 0},
        initial={"steel": 1.0, "foam": lambda x: x[0]},
        noise=kernel_of(MODES),
        initial_covariance=fs.Modes(INITIAL_MODES),
        end_time=T,
        boundary=[fs.Periodic(np.eye(dim)[0])],
    )


def matrices(mesh):
    """The map to the vertices, M, A, B, and the loads of the source, the noise and X(0)."""
    fe, dim = Elements(mesh), mesh.dim
    x, is_steel, G = fe.x, fe.x[0] < 0.5, fe.gradients
    wrapped = np.round(np.column_stack([mesh.points[:, 0] % 1, mesh.points[:, 1:]]), 9)
    is_free = (np.abs(mesh.points[:, 1:] - 0.5) < 0.5).all(axis=1)
    P = 1.0 * (wrapped[:, None] == np.unique(wrapped[is_free], axis=0)).all(axis=2)
    m = np.where(is_steel, 4.0, 0.3 + 0.1 * x[0])
    steel = np.einsum("c,cdi,de,cek->cik", fe.weighted(is_steel).sum(1), G, TENSOR[:dim, :dim], G)
    A = fe.matrix(steel) + fe.stiffness(~is_steel * (0.2 + 0.1 * x[0]))
    B = fe.advection(0.3 * x[:dim][::-1] - 0.1) + fe.mass(np.where(is_steel, -0.5, 0.2))
    starts = [np.where(is_steel, 1.0, x[0]), *(f(x) for f in INITIAL_MODES)]
    loads = [[is_steel * (1 + x[1])], [f(x) for f in MODES], [m * each for each in starts]]
    loads = [P.T @ np.array([*map(fe.load, each)]).T for each in loads]
    return P, *(P.T @ matrix @ P for matrix in (fe.mass(m), A, B)), *loads


@cache
def moments(dim, steps):
    """The mean and the covariance on the vertices of both meshes."""
    parts = list(zip(*map(matrices, meshes(dim)), strict=True))
    (P, M, A, B), (d, F, start) = (
        (block_diag(*each) for each in parts[:4]),
        map(np.vstack, parts[4:]),
    )
    count, solve = steps or 2**12, np.linalg.solve
    dt, n = T / count, len(M)
    if steps:
        S, load, N = (solve(M + dt * A, each) for each in (M + dt * B, dt * d, F))
        Q = dt * N @ N.T
    else:  # Van Loan's exponentials
        L, N = solve(M, B - A), solve(M, F)
        E = expm(dt * np.block([[L, N @ N.T], [0 * L, -L.T]]))
        S, Q = E[:n, :n], E[:n, n:] @ E[:n, :n].T
        load = expm(dt * np.block([[L, solve(M, d)], [np.zeros((1, n + 1))]]))[:n, n:]
    mean, Z = np.hsplit(solve(M, start), [1])
    sigma = Z @ Z.T
    for _ in range(count):
        mean, sigma = S @ mean + load, S @ sigma @ S.T + Q
    return (P @ mean)[:, 0], P @ sigma @ P.T


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("steps", "method", "solver"),
    [
        (None, "closed-form", "auto"),
        (None, "low-rank", "multigrid"),
        (12, "closed-form", "auto"),
        (12, "low-rank", "direct"),
        (12, "recursion", "multigrid"),
    ],
)
def test_every_method_gives_the_joint_law(dim, steps, method, solver):
    levels = [fs.Level(mesh, steps) for mesh in meshes(dim)]
    pair = fs.solve_pair(model(dim), *levels, method=method, solver=solver, tol=1e-10)
    (mean, sigma), n = moments(dim, steps), len(pair.coarse.mean)
    assert relative_error(np.append(pair.coarse.mean, pair.fine.mean), mean) < 1e-7
    assert relative_error(pair.fine.covariance(), sigma[n:, n:]) < 1e-7
    bound = 1e-5 if method == "low-rank" else 1e-7  # √tol
    assert relative_error(pair.cross_covariance(), sigma[:n, n:]) < bound


@pytest.mark.parametrize("steps", [None, 12])
@pytest.mark.parametrize(
    ("sampler", "coupling"), [("path", "pathwise"), ("qmc", "optimal"), ("covariance", "optimal")]
)
def test_every_sampler_draws_from_it(steps, sampler, coupling):
    levels, (mean, sigma) = [fs.Level(mesh, steps) for mesh in meshes(2)], moments(2, steps)
    M = block_diag(*(Elements(mesh).mass() * k for k, mesh in enumerate(meshes(2))))
    options = {"sampler": sampler, "coupling": coupling, "seed": 1}
    result = fs.mlmc(model(2), levels, fs.SquaredNorm(), [16384, 4096], **options)
    exact = mean @ M @ mean + np.vdot(M, sigma)
    assert abs(result.estimate - exact) < 4 * result.standard_error


CHANGES = [
    ("capacity", {"capacity": {"steel": 4.1, 2: 0.3}}),
    ("capacity", {"capacity": 1.0}),
    ("diffusion", {"diffusion": {"steel": TENSOR[:2, :2].T[::-1, ::-1], "foam": 0.2}}),
    ("advection", {"advection": fs.MeshData(box(2, 1), [(0.1, 0), (0, 0.1)])}),
    ("boundary", {"boundary": [fs.Neumann(where="left"), fs.Neumann(where="right")]}),
    ("noise", {"noise": fs.Matern(1.0, (0.5, 0.2), 2.5, angle=0.4)}),
]


def test_a_checkpoint_knows_each_part(tmp_path):
    problem = replace(model(2), noise=fs.Matern(1.0, (0.5, 0.2), 2.5, angle=0.5))
    arguments = meshes(2)[:1], fs.Maximum(), [64]
    first = fs.mlmc(problem, *arguments, seed=1, checkpoint=tmp_path)
    for name, change in CHANGES:
        with pytest.raises(fs.InputError, match=f"different {name}"):
            fs.mlmc(replace(problem, **change), *arguments, checkpoint=tmp_path)
    assert fs.mlmc(problem, *arguments, checkpoint=tmp_path).estimate == first.estimate


JOB = """
import fem_spde as fs
from small_scans import shrink_for_ranks
shrink_for_ranks()
mesh = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 6)
left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
groups = [fs.Group("a", 1, 2, mesh.cells[left]), fs.Group("b", 2, 2, mesh.cells[~left])]
problem = fs.SPDE(
    capacity={"a": 3, "b": 1}, diffusion={"a": [[0.01, 0.004], [0.004, 0.01]], "b": 0.02},
    advection=(-1, -0.3), source=1.0, noise=fs.Matern(1, (1, 0.5), 3.5, angle=0.3), end_time=0.3,
    boundary=[fs.Periodic((1, 0))],
)
levels = fs.Hierarchy(fs.Mesh(mesh.points, mesh.cells, groups))
print(fs.mlmc(problem, levels, fs.Maximum(), [256, 256], method="low-rank", seed=1).estimate)
"""


def test_ranks_give_what_one_does(tmp_path):
    (script := tmp_path / "job.py").write_text(JOB)
    one, three = (float(mpirun(n, script).stdout.splitlines()[0][:18]) for n in (None, 3))
    assert three == pytest.approx(one, rel=1e-8)
