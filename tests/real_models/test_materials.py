"""Coefficients by cell group, the capacity, and diffusion as a tensor."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from brute_force import Elements, trace_norm_error
from problems import SQUARE, relative_error
from two_materials import box, halves

import fem_spde as fs

ENDS = [fs.Neumann(), fs.Dirichlet(100.0, "left"), fs.Robin(8.0, 20.0, "right")]
WALL = halves(box(2, 1 / 8))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_resistances_in_series(dim):
    terms = {"capacity": {"steel": 3.6e6, "foam": 4e4}, "diffusion": {"steel": 45.0, 2: 0.03}}
    field = fs.solve(
        fs.SPDE(boundary=ENDS[dim == 1 :], end_time=math.inf, **terms), halves(box(dim, 1 / 4))
    )
    resistances = np.cumsum([0, 0.5 / 45, 0.5 / 0.03, 1 / 8])
    expected = np.interp(field.mesh.points[:, 0], [0, 0.5, 1], resistances[:3] / resistances[3])
    np.testing.assert_allclose(field.mean, 100 - 80 * expected, rtol=1e-8)


@pytest.mark.parametrize("steps", [None, 3])
@pytest.mark.parametrize("cut", [0.5, 0.43])
def test_heat_is_conserved_from_the_start(steps, cut):
    problem = fs.SPDE(
        capacity=lambda x: np.where(x[0] < cut, 9.0, 1.0),
        initial=lambda x: np.where(x[0] < cut, 5.0, 1.0),
        initial_covariance=fs.WhiteNoise() if cut == 0.5 else fs.Modes([lambda x: x[0]]),
        boundary=[fs.Neumann()],
        end_time=1e6,
    )
    field, total = fs.solve(problem, fs.Level(box(1, 1 / 8), steps)), 9 * cut + 1 - cut
    variance = 81 * cut + 1 - cut if cut == 0.5 else ((8 * cut**2 + 1) / 2) ** 2
    np.testing.assert_allclose(field.mean, (45 * cut + 1 - cut) / total, rtol=1e-6)
    np.testing.assert_allclose(field.variance, variance / total**2, rtol=1e-6)


@pytest.mark.parametrize("steps", [None, 40])
def test_a_constant_capacity_divides_the_equation(steps):
    def problem(m):
        terms = {"diffusion": 0.2 * m, "advection": (m, 0), "reaction": -m, "source": 3 * m}
        noise = {"noise": fs.Matern(1, 0.5, 2.5), "noise_scale": m, "initial": 2.0}
        return fs.SPDE(capacity=m, initial_covariance=fs.Matern(1, 1, 2.5), **terms, **noise)

    plain, heavy = (fs.solve(problem(m), fs.Level(WALL, steps)) for m in (1.0, 3.6e6))
    assert relative_error(heavy.mean, plain.mean) < 1e-10
    assert relative_error(heavy.covariance(), plain.covariance()) < 1e-10


@pytest.mark.parametrize("steps", [None, 16])
@pytest.mark.parametrize("name", ["noise", "initial_covariance"])
def test_tol_and_the_factor_keep_the_plain_norm(steps, name):
    terms = {"capacity": {"steel": 300.0, "foam": 1.0}, "diffusion": {"steel": 3.0, "foam": 0.02}}
    problem = fs.SPDE(**terms, **{name: fs.Matern(1, 0.4, 2.5)})
    level = fs.Level(halves(box(2, 1 / 18)), steps)
    exact, field = (fs.solve(problem, level, m, tol=1e-3) for m in ("closed-form", "low-rank"))
    assert field.method == "low-rank"
    assert trace_norm_error(field, exact) <= field.error <= 1e-3
    gram = field.factor.T @ Elements(level.mesh).mass() @ field.factor
    assert relative_error(gram, np.diag(np.sort(np.diag(gram))[::-1])) < 1e-6


def test_a_turned_tensor_is_a_turned_domain():
    turn, a = np.array([[0.8, -0.6], [0.6, 0.8]]), np.diag([0.4, 0.05])
    mesh, problem = SQUARE.mesh(1 / 6), fs.SPDE(source=1.0, noise=fs.Matern(1, (0.6, 0.2), 2.5))
    stretched = fs.solve(
        replace(problem, noise=fs.Matern(1, (0.6 / 0.4**0.5, 0.2 / 0.05**0.5), 2.5)),
        fs.Mesh(mesh.points / np.sqrt(np.diag(a)), mesh.cells),
    )
    noise = fs.Matern(1, (0.6, 0.2), 2.5, angle=math.atan2(0.6, 0.8))
    turned = fs.solve(
        replace(problem, diffusion=turn @ a @ turn.T, noise=noise),
        fs.Mesh(mesh.points @ turn.T, mesh.cells),
    )
    assert relative_error(turned.mean, stretched.mean) < 1e-10
    assert relative_error(turned.covariance(), stretched.covariance()) < 1e-10


def tensor(x):
    return np.array([[1 + x[0], 0.3 * x[1]], [0.3 * x[1], 0.5 + 0 * x[0]]])


def as_ufl():
    x = ufl.SpatialCoordinate(fs.solve(fs.SPDE(), WALL).to_dolfinx().function_space.mesh)
    return ufl.as_matrix([[1 + x[0], 0.3 * x[1]], [0.3 * x[1], 0.5]])


@pytest.mark.parametrize(
    "form",
    [
        lambda: tensor,
        lambda: lambda x: [[1 + x[0], 0.3 * x[1]], [0.3 * x[1], 0.5]],
        lambda: lambda x: np.moveaxis(tensor(x), 2, 0),
        lambda: {"steel": tensor, "foam": fs.MeshData(WALL, tensor(WALL.points.T).T)},
        as_ufl,
    ],
)
def test_the_forms_of_a_tensor_that_varies(form):
    """X = x + 2y has the flux (1 + x + 0.6y, 0.3y + 1), whose divergence is 1.3."""
    walls = [fs.Dirichlet(lambda x: x[0] + 2 * x[1])]
    field = fs.solve(
        fs.SPDE(diffusion=form(), source=-1.3, boundary=walls, end_time=math.inf), WALL
    )
    np.testing.assert_allclose(field.mean, WALL.points @ [1, 2], atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"source": {"steel": 1.0}}, r"source.*leaves out the groups: 'foam' \(2\)"),
        ({"source": {"steel": 1, "foam": 0, "cork": 2}}, r"source\['cork'\] matches no.*'steel'"),
        ({"source": {"steel": 1, 1: 2, "foam": 0}}, "'steel' and 1 overlap"),
        ({"source": {"steel": math.nan, "foam": 0}}, r"source\['steel'\]"),
        ({"source": {}}, "keys of source"),
        ({"capacity": 0}, "capacity"),
        ({"capacity": {"steel": 1, "foam": -2}}, "capacity must be positive"),
        ({"capacity": lambda x, t: 1 + t}, r"capacity must be f\(x\)"),
        ({"diffusion": {"steel": 1, "foam": 0}}, r"diffusion\['foam'\]"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "diffusion.*not symmetric"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion.*not positive definite"),
        ({"diffusion": [[1, 1], [1, 1]]}, "diffusion.*not positive definite"),
        ({"diffusion": lambda x: [[1, 2 * x[0]], [2 * x[0], 1]]}, "diffusion.*x = .*not positive"),
        ({"diffusion": np.eye(3)}, "diffusion has 9 entries"),
        ({"diffusion": (1, 2)}, "diffusion.*np.diag"),
        ({"noise_scale": {"steel": 1, "foam": 0}}, "noise_scale.*Modes"),
        ({"stabilise": "yes"}, "stabilise"),
    ],
)
def test_a_mistake_is_named(terms, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.solve(fs.SPDE(**terms), WALL)


def test_a_kernel_needs_a_length_for_each_axis():
    for noise, mesh in (fs.Matern(1, (1, 2, 3)), WALL), (fs.Matern(1, 1, angle=1), box(3, 0.5)):
        with pytest.raises(fs.InputError, match="2D"):
            fs.solve(fs.SPDE(noise=noise), mesh)
