"""Quadratic elements reproduce parabolas exactly, and converge at their order."""

import math

import numpy as np
import pytest
import ufl
from scipy import integrate

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
BOXES = {1: fs.Interval(0, 1), 2: fs.Rectangle((0, 0), (1, 1)), 3: fs.Box((0, 0, 0), (1, 1, 1))}
PI = np.pi


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def solved(dim, h, **problem):
    return fs.solve(fs.SPDE(**problem), fs.Level(BOXES[dim].mesh(h), degree=2))


def at_nodes(field, f):
    return f(np.pad(field.mesh.points, ((0, 0), (0, 3 - field.mesh.dim))).T)


def bowl(x):
    return 1 + x[0] ** 2 - x[0] * x[1] + 2 * x[2] ** 2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_parabola_is_exact_under_every_term_and_wall(dim):
    laplacian = 2 + 4 * (dim == 3)
    walls = [
        fs.Dirichlet(bowl),
        fs.Neumann(lambda x: 3 * x[1], left),
        fs.Robin(4.0, lambda x: bowl(x) + 3 * (2 - x[1]) / 4, right),
    ]
    field = solved(
        dim,
        1 / 3,
        diffusion=3.0,
        advection=(0.7, 0.0, 0.0)[:dim],
        reaction=-2.0,
        source=lambda x: -3 * laplacian - 0.7 * (2 * x[0] - x[1]) + 2 * bowl(x),
        boundary=walls[dim == 1 :],
        end_time=math.inf,
    )
    assert len(field.mean) == 7**dim
    assert field.mean == pytest.approx(at_nodes(field, bowl), abs=1e-8)
    point = np.array([0.41, 0.27, 0.83]) * (np.arange(3) < dim)
    assert field.at(point[:dim]).mean == pytest.approx(bowl(point), abs=1e-8)
    assert field.expectation(fs.Flux(right)) == pytest.approx(6 - 1.5 * (dim > 1), abs=1e-7)
    slope = fs.Form(lambda u: u.dx(0) * ufl.dx)
    assert field.expectation(slope) == pytest.approx(1 - (dim > 1) / 2, abs=1e-8)
    energy = fs.Form(lambda u: u**2 * ufl.dx)
    assert field.expectation(fs.SquaredNorm()) == pytest.approx(field.expectation(energy))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_flow_through_one_of_several_dirichlet_walls_is_exact(dim):
    source = -2.0 - 4 * (dim == 3)
    field = solved(dim, 1 / 3, source=source, boundary=[fs.Dirichlet(bowl)], end_time=math.inf)
    assert field.expectation(fs.Flux(right)) == pytest.approx(1.5, abs=1e-8)
    assert field.expectation(fs.Flux()) == pytest.approx(-source, abs=1e-8)


def test_a_heated_cylinder_with_a_joint_is_exact():
    walls = [
        fs.Neumann(0),
        fs.Dirichlet(0, right),
        fs.Contact(5.0, lambda x: abs(x[0] - 0.5) < 1e-9),
    ]
    field = solved(2, 1 / 4, source=4.0, axisymmetric=True, boundary=walls, end_time=math.inf)
    found = field.at([(0.3, 0.4), (0.49, 0.1), (0.7, 0.9)]).mean
    assert found == pytest.approx([1.2 - 0.3**2, 1.2 - 0.49**2, 1 - 0.7**2], abs=1e-8)
    assert field.expectation(fs.Flux(right)) == pytest.approx(-4 * PI)
    with pytest.raises(fs.InputError, match="is on a Contact"):
        field.at((0.5, 0.3))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_travelling_wave_converges_at_the_third_order(dim):
    shifts = [fs.Periodic(shift) for shift in np.eye(dim)]

    def wave(x):
        return np.sin(2 * PI * (x[0] + x[1]))

    def error(h):
        how = {"advection": (0.25, 0.0)[:dim], "diffusion": 0.02, "boundary": shifts}
        field = solved(dim, h, initial=wave, **how)
        exact = at_nodes(field, lambda x: wave(x + 0.25 * np.eye(3, 1))) * math.exp(
            -0.08 * dim * PI**2
        )
        return np.abs(field.mean - exact).max()

    assert error(1 / 8) / error(1 / 16) > 7


@pytest.mark.parametrize(
    ("dim", "method"), [(1, "auto"), (2, "auto"), (2, "low-rank"), (3, "low-rank")]
)
def test_the_variance_of_a_mode_converges_at_the_fourth_order(dim, method):
    mode = fs.Modes([lambda x: np.prod(np.sin(PI * x[:dim]), axis=0)])
    problem, rate = fs.SPDE(diffusion=0.1, noise=mode), 0.1 * dim * PI**2
    exact = -math.expm1(-2 * rate) / (2 * rate) / 2**dim

    def error(h):
        field = fs.solve(problem, fs.Level(BOXES[dim].mesh(h), degree=2), method=method, tol=1e-7)
        return field.expectation(fs.SquaredNorm()) - exact

    assert math.log2(error(1 / 4) / error(1 / 8)) == pytest.approx(4, abs=0.3)


def test_multigrid_gives_the_direct_solver_s_law():
    problem = fs.SPDE(source=1.0, noise=fs.Modes([lambda x: x[0]]))
    level = fs.Hierarchy(BOXES[3], h0=1 / 3, degree=2)[1]
    direct, multigrid = (
        fs.solve(problem, level, method="low-rank", solver=solver, tol=1e-7)
        for solver in ("direct", "multigrid")
    )
    assert multigrid.mean == pytest.approx(direct.mean, abs=1e-7)
    assert multigrid.variance == pytest.approx(direct.variance, abs=1e-6 * direct.variance.max())


def test_a_jump_of_the_capacity_and_a_sink_within_a_cell_are_integrated_exactly():
    """One cell with X = 0 at both ends has the single unknown 4 x (1 − x), whose decay is known."""

    def beyond(x):
        return 1.0 * (x[0] > 0.83)

    field = solved(
        1,
        1.0,
        capacity=lambda x: 1 + 1e3 * beyond(x),
        reaction=lambda x: -500 * beyond(x),
        advection=lambda x: [0.2 * beyond(x)],
        initial=lambda x: 4 * x[0] * (1 - x[0]),
        stabilise=False,
    )
    tail = integrate.quad(lambda x: (4 * x * (1 - x)) ** 2, 0.83, 1)[0]
    rate = (16 / 3 + 500 * tail + 0.1 * (4 * 0.83 * 0.17) ** 2) / (8 / 15 + 1e3 * tail)
    assert field.mean[2] == pytest.approx(math.exp(-rate), rel=1e-6)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("diffusion", [1e-2, 1e-5])
def test_an_unresolved_outflow_layer_neither_overshoots_nor_reaches_upstream(dim, diffusion):
    walls = [fs.Neumann(0), fs.Dirichlet(1, left), fs.Dirichlet(0, right)][dim == 1 :]
    flow = (-1.0, 0.0)[:dim]
    field = solved(
        dim, 1 / 10, diffusion=diffusion, advection=flow, boundary=walls, end_time=math.inf
    )
    assert field.expectation(fs.Maximum()) < 1.01
    assert field.mean[field.mesh.points[:, 0] < 0.75] == pytest.approx(1, abs=2e-3)


def test_a_stabilised_flow_keeps_an_order_above_two():
    walls = [fs.Neumann(0), fs.Dirichlet(lambda x: np.cos(PI * x[1]), left)]

    def error(h):
        how = {"diffusion": 1e-8, "advection": (-1.0, 0.0), "reaction": -1.0, "boundary": walls}
        field = solved(2, h, end_time=math.inf, **how)
        return np.abs(
            field.mean - at_nodes(field, lambda x: np.exp(-x[0]) * np.cos(PI * x[1]))
        ).max()

    assert error(1 / 8) / error(1 / 16) > 2**2.4


def test_a_field_of_degree_two_starts_another_problem_without_loss():
    problem = {"diffusion": 0.1, "source": 1.0, "noise": fs.Modes([lambda x: x[0] ** 2])}
    half = solved(2, 1 / 3, end_time=0.5, **problem)
    whole, continued = (
        solved(2, 1 / 3, **problem),
        solved(2, 1 / 3, end_time=0.5, initial=half, **problem),
    )
    assert continued.mean == pytest.approx(whole.mean, abs=1e-7)
    assert continued.variance == pytest.approx(whole.variance, abs=1e-7)


def test_the_mesh_of_a_field_is_an_ordinary_mesh_for_a_level():
    nodes, problem = solved(2, 1 / 2, source=1.0).mesh, fs.SPDE(source=1.0)
    copy = fs.Mesh(nodes.points, nodes.cells)
    for degree in 1, 2:
        on_nodes, on_copy = (fs.solve(problem, fs.Level(x, degree=degree)) for x in (nodes, copy))
        assert on_nodes.expectation(fs.Integral()) == pytest.approx(
            on_copy.expectation(fs.Integral())
        )


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("degree must be 1 or 2", lambda: fs.Level(BOXES[1].mesh(1), degree=3)),
        ("degree must be a whole number", lambda: fs.Hierarchy(BOXES[1], 1, degree="2")),
        ("leave out steps$", lambda: fs.Level(BOXES[1].mesh(1), 4, degree=2)),
        ("leave out steps0", lambda: fs.Hierarchy(BOXES[1], 1, 4, degree=2)),
    ],
)
def test_a_wrong_degree_is_named(message, make):
    with pytest.raises(fs.InputError, match=message):
        make()
