"""dolfinx's Functions and Constants, and UFL expressions, as data."""

import numpy as np
import pytest
from launch import mpirun
from problems import relative_error

import fem_spde as fs
from fem_spde.compat import MPI, dolfinx, fem, function_space, ufl
from fem_spde.model.given import expressions

MAKE, KINDS, SELF = dolfinx.mesh, dolfinx.mesh.CellType, MPI.COMM_SELF
SQUARE = MAKE.create_unit_square(SELF, 4, 2)
OURS = {
    1: fs.Interval(0, 1).mesh(1 / 6),
    2: fs.Rectangle((0, 0), (1, 1)).mesh(1 / 6),
    3: fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 2),
}


def interpolated(f, element=("Lagrange", 2), mesh=SQUARE):
    function = fem.Function(function_space(mesh, element, {}))
    function.interpolate(f)
    return function


def moments(problem, dim=2):
    field = fs.solve(problem, fs.Level(OURS[dim], 2))
    return np.append(field.mean, field.covariance())


def assert_same(odd, plain, dim=2):
    assert relative_error(*(moments(fs.SPDE(**terms), dim) for terms in (odd, plain))) < 1e-8


def parabola(x):
    return 1 + x[0] ** 2 + x[0] * x[1] - x[2] / 2


def everywhere(f):
    walls = [fs.Robin(f, f), fs.Dirichlet(f, lambda x: x[0] == 0)]
    names = "diffusion", "reaction", "source", "initial"
    return {"noise": fs.Modes([f]), "boundary": walls, **dict.fromkeys(names, f)}


@pytest.mark.parametrize(
    "mesh",
    [
        MAKE.create_unit_interval(SELF, 5),
        SQUARE,
        MAKE.create_unit_square(SELF, 3, 2, KINDS.quadrilateral),
        MAKE.create_unit_cube(SELF, 1, 2, 1),
        MAKE.create_unit_cube(SELF, 1, 2, 1, KINDS.hexahedron),
    ],
)
def test_a_function_on_another_mesh_serves_for_every_datum(mesh):
    function = interpolated(parabola, mesh=mesh)
    assert_same(everywhere(function), everywhere(parabola), mesh.topology.dim)


def test_a_material_for_each_cell():
    def layers(x):
        return 1.0 + 9 * (x[0] > 0.5)

    function = interpolated(layers, ("DG", 0))
    assert_same({"diffusion": function, "source": 1}, {"diffusion": layers, "source": 1})


def test_an_earlier_field_as_the_initial_value():
    earlier = fs.solve(fs.SPDE(), fs.Level(OURS[2], 1))
    function = earlier.to_dolfinx(1 + OURS[2].points[:, 0])
    assert_same({"initial": function}, {"initial": lambda x: 1 + x[0]})


def test_expressions_of_functions_constants_and_coordinates():
    x, p, k = ufl.SpatialCoordinate(SQUARE), interpolated(parabola), fem.Constant(SQUARE, 0.5)
    odd = {
        "diffusion": ufl.conditional(x[0] < 0.5, k, 2 * k),
        "advection": -k * ufl.grad(p),
        "source": ufl.exp(-ufl.dot(x, x)) * p + ufl.div(ufl.grad(p)),
        "noise": fs.Modes([ufl.sin(ufl.pi * x[1])]),
        "noise_scale": k,
    }
    plain = {
        "diffusion": lambda x: np.where(x[0] < 0.5, 0.5, 1),
        "advection": lambda x: (-x[0] - x[1] / 2, -x[0] / 2),
        "source": lambda x: np.exp(-(x**2).sum(axis=0)) * parabola(x) + 2,
        "noise": fs.Modes([lambda x: np.sin(np.pi * x[1])]),
        "noise_scale": 0.5,
    }
    assert_same(odd, plain)


def test_a_part_that_an_expression_repeats_is_computed_once(monkeypatch):
    calls = []
    monkeypatch.setitem(expressions._OPERATIONS, "Exp", lambda s: calls.append(s) or np.exp(s))
    x = ufl.SpatialCoordinate(SQUARE)
    flow = ufl.exp(-((x[0] - 300) ** 2) / 1e5) * x
    points = np.array([[0.3], [0.7], [0.0]])
    found = expressions.Expression("flow", flow, True).now(fs.Mesh.from_dolfinx(SQUARE))(points)
    assert np.ravel(found) == pytest.approx(np.exp(-(299.7**2) / 1e5) * np.array([0.3, 0.7]))
    assert len(calls) == 1


def test_a_vector_constant_is_a_flow():
    flow = fem.Constant(SQUARE, (1.0, -2.0))
    assert_same({"advection": flow, "source": 1}, {"advection": (1, -2), "source": 1})


def test_a_call_uses_the_values_that_the_objects_have_then():
    k, f = fem.Constant(SQUARE, 0.5), interpolated(parabola)
    problem = fs.SPDE(diffusion=k, source=f)
    moments(problem)
    k.value, f.x.array[:] = 2.0, 3.0
    assert relative_error(moments(problem), moments(fs.SPDE(diffusion=2, source=3))) < 1e-10


def half_square():
    return MAKE.create_rectangle(SELF, [np.zeros(2), np.array([0.5, 1])], [2, 2])


@pytest.mark.parametrize(
    ("message", "source"),
    [
        ("does not cover the domain", lambda: interpolated(parabola, mesh=half_square())),
        ("on a 1D mesh", lambda: interpolated(parabola, mesh=MAKE.create_unit_interval(SELF, 2))),
        ("must be a scalar", lambda: ufl.SpatialCoordinate(SQUARE)),
        ("has a .* in it", lambda: ufl.FacetNormal(SQUARE)[0]),
    ],
)
def test_an_object_that_does_not_fit_is_refused(message, source):
    with pytest.raises(fs.InputError, match=f"source .*{message}"):
        moments(fs.SPDE(source=source()))


JOB = """
import numpy as np
import fem_spde as fs
from fem_spde.compat import MPI, dolfinx, fem, function_space

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 3)
function = fem.Function(function_space(mesh, ("Lagrange", 2), {}))
function.interpolate(plain := lambda x: 1 + x[0] * x[1])
levels = fs.Hierarchy(fs.Rectangle((0, 0), (1, 1)), h0=0.3, steps0=2)
given, expected = (
    fs.mlmc(fs.SPDE(source=f, noise=fs.Modes([f])), levels, fs.Maximum(), [64, 16], seed=1)
    for f in (function, plain)
)
assert np.isclose(given.estimate, expected.estimate, rtol=1e-8)
print("same")
"""


def test_a_function_may_be_distributed(tmp_path):
    (script := tmp_path / "job.py").write_text(JOB)
    assert mpirun(2, script).stdout.count("same") == 2
