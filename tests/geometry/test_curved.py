"""What lies on a true curved wall is in the domain, although it is outside the mesh."""

import dolfinx
import numpy as np
import pytest
from problems import SQUARE

import fem_spde as fs
from fem_spde import compat

WARM = fs.SPDE(source=2.0, boundary=[fs.Neumann()])  # X(1) = 2 on any mesh
SHAPES = {
    "disk": ("Disk(1) = {0, 0, 0, 1};", (1, 1)),
    "ellipse": ("Disk(1) = {0, 0, 0, 1, 0.2};", (1, 0.2)),
    "ball": ("Sphere(1) = {0, 0, 0, 1};", (1, 1, 1)),
}
RING = "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.4};"
RING += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"


@pytest.fixture
def script(tmp_path):
    def write(text):
        (tmp_path / "shape.geo").write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
        return tmp_path / "shape.geo"

    return write


@pytest.mark.parametrize("h", [0.7, 0.3, 0.13])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_sensor_on_the_true_wall_reads_the_wall(script, shape, h):
    text, axes = SHAPES[shape]
    mesh = fs.Mesh.read(script(text), h)
    directions = np.vstack(
        [np.random.default_rng(1).normal(size=(40, len(axes))), -np.eye(len(axes))]
    )
    for point in axes * directions / np.linalg.norm(directions, axis=1, keepdims=True):
        assert fs.PointValue(point)(mesh.points.T, mesh) == pytest.approx(point, abs=h / 2)
    with pytest.raises(fs.InputError, match="outside"):
        fs.PointValue(np.eye(len(axes))[0] * (1 + h))(mesh.points.T, mesh)


@pytest.mark.parametrize("point", [(1.001, 0.5), (1.001, 0.01), (-0.001, -0.001)])
def test_a_straight_wall_has_no_margin(point):
    mesh = SQUARE.mesh(1 / 4)
    with pytest.raises(fs.InputError, match="outside"):
        fs.PointValue(point)(mesh.points.T, mesh)


@pytest.mark.parametrize("sizes", [(0.2, 0.13), (0.05, 0.4)])
@pytest.mark.parametrize("text", [SHAPES["disk"][0], RING])
def test_a_field_goes_into_a_space_on_another_mesh_of_its_domain(script, text, sizes):
    field, other = (fs.solve(WARM, fs.Level(fs.Mesh.read(script(text), h), 1)) for h in sizes)
    space = compat.function_space(other.to_dolfinx().function_space.mesh, ("Lagrange", 2), {})
    np.testing.assert_allclose(field.to_dolfinx(space=space).x.array, 2)
    square = dolfinx.mesh.create_unit_square(compat.MPI.COMM_SELF, 8, 8)
    with pytest.raises(fs.InputError, match="on the field's domain"):
        field.to_dolfinx(space=compat.function_space(square, ("Lagrange", 1), {}))


@pytest.mark.parametrize("h0", [0.2, 0.3, 0.4, 0.9])
def test_meshes_of_an_ellipse_are_levels_of_one_domain(script, h0):
    levels = fs.Hierarchy(script(SHAPES["ellipse"][0]), h0, steps0=2)
    unrelated = [fs.Level(level.mesh, level.steps) for level in levels[:3]]
    for given in levels, levels[:3], unrelated:
        result = fs.mlmc(WARM, given, fs.PointValue((0, 0)), samples=[4, 4, 4], seed=1)
        assert result.estimate == pytest.approx(2)


def test_an_outline_of_many_short_edges_is_no_convergence():
    def source(x):  # −ΔX for X = exp(−50 r²), whose squared norm is π / 100
        q = 50 * (x[0] ** 2 + x[1] ** 2)
        return 200 * (1 - q) * np.exp(-q)

    angles = np.linspace(0, 2 * np.pi - 0.06, 150, endpoint=False)
    levels = fs.Hierarchy(fs.Polygon(np.c_[np.cos(angles), np.sin(angles)]), h0=0.25, steps0=4)
    result = fs.mlmc(fs.SPDE(source=source, end_time=50.0), levels, fs.SquaredNorm(), rmse=1e-3)
    assert result.converged
    assert result.estimate == pytest.approx(np.pi / 100, abs=3e-3)
