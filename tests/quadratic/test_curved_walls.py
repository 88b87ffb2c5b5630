"""Levels of degree 2 follow the curved walls of scripts and of second-order files."""

import math
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from scipy import special

import fem_spde as fs
from fem_spde import compat
from fem_spde.geometry.element import Quadratic
from fem_spde.geometry.search.locate import curved_finder_of
from fem_spde.geometry.subdivision import subdivided

DISC, PI = Path(__file__).with_name("disc.geo"), np.pi
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1};\n'
COOLED = fs.SPDE(source=1.0, boundary=[fs.Robin(2.0, 0.0)], end_time=math.inf)
VOLUME = fs.Integral(np.ones_like)


def solved(problem, mesh):
    return fs.solve(problem, fs.Level(mesh, degree=2))


def order(errors):
    return math.log2(abs(errors[0] / errors[1]))


def test_a_cable_of_two_materials_converges_at_the_fourth_order():
    cable = fs.SPDE(
        diffusion={"core": 5.0, "shell": 1.0},
        source={"core": 4.0, "shell": 0.0},
        boundary=[fs.Robin(2.0, 0.0)],
        end_time=math.inf,
    )
    core = 0.25 + math.log(2) / 2 + 0.025  # the rise over the film, the shell, and the core's mean
    fields = [solved(cable, fs.Mesh.read(DISC, h)) for h in (0.2, 0.1)]
    assert order([field.expectation(fs.Average("core")) - core for field in fields]) > 3.5
    fine = fields[1]
    assert fine.expectation(fs.Flux("rim")) == pytest.approx(-PI, rel=2e-5)
    assert fine.expectation(fs.Form(lambda u, ds: u * ds("rim"))) == pytest.approx(PI / 2, rel=2e-5)
    angles = np.linspace(0, 6, 50)
    for radius in 1.0, 0.999, 0.501:  # these lie between a chord and its arc, or close to one
        found = fine.at(radius * np.column_stack([np.cos(angles), np.sin(angles)])).mean
        assert found == pytest.approx(0.25 - math.log(radius) / 2, abs=1e-4)


def test_the_variance_in_a_disc_converges_at_the_fourth_order():
    root = special.jn_zeros(0, 1)[0]
    problem = fs.SPDE(
        noise=fs.Modes([lambda x: special.j0(root * np.hypot(x[0], x[1]))]), end_time=math.inf
    )
    exact = PI * special.j1(root) ** 2 / (2 * root**2)
    fields = [solved(problem, fs.Mesh.read(DISC, h)) for h in (0.3, 0.15)]
    assert order([field.expectation(fs.SquaredNorm()) - exact for field in fields]) > 3.4


def test_a_ball_is_right_on_a_coarse_mesh(tmp_path):
    (script := tmp_path / "ball.geo").write_text(BALL)
    mesh = fs.Mesh.read(script, 0.4)
    errors = [
        fs.solve(COOLED, fs.Level(mesh, degree=k)).expectation(fs.Integral()) - 14 * PI / 45
        for k in (1, 2)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 100


def second_order(dim, tmp_path):
    """The nodes of a round mesh, and its cells in VTK's order."""
    (script := tmp_path / "ball.geo").write_text(BALL)
    mesh = fs.Mesh.read(DISC if dim == 2 else script, 0.5)
    element = Quadratic(mesh.points, mesh.cells)
    points, wall = element.points.copy(), np.unique(element.nodes(mesh.boundary_facets))
    points[wall] /= np.linalg.norm(points[wall], axis=1, keepdims=True)
    places = [0, 1, 2, 3, 5, 4] if dim == 2 else [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]
    return points, element.nodes(mesh.cells)[:, places]


def written(kind, points, cells, tmp_path):
    dim, path = points.shape[1], tmp_path / f"round.{kind}"
    if kind == "dolfinx":
        return fs.Mesh.from_dolfinx(
            compat.create_mesh(
                points, cells[:, [0, 1, 2, 4, 5, 3] if dim == 2 else [0, 1, 2, 3, 9, 8, 5, 7, 6, 4]]
            )
        )
    rows = [[", ".join(map(str, row)) for row in table.tolist()] for table in (points, cells + 1)]
    if kind == "inp":
        nodes, elements = (
            "\n".join(f"{k}, {row}" for k, row in enumerate(each, 1)) for each in rows
        )
        path.write_text(
            f"*NODE\n{nodes}\n*ELEMENT, TYPE={'DC2D6' if dim == 2 else 'DC3D10'}\n{elements}\n"
        )
    elif kind == "xdmf":
        shape, axes = ("Triangle_6", "XY") if dim == 2 else ("Tetrahedron_10", "XYZ")
        topology, geometry = (
            f'<DataItem Dimensions="{len(x)} {len(x.T)}">{" ".join(map(str, x.flat))}</DataItem>'
            for x in (cells, points)
        )
        path.write_text(
            f'<Xdmf><Domain><Grid><Topology TopologyType="{shape}">{topology}</Topology>'
            f'<Geometry GeometryType="{axes}">{geometry}</Geometry></Grid></Domain></Xdmf>'
        )
    elif kind == "mesh":
        nodes, elements = (
            f"{len(each)}\n" + "".join(f"{row} 1\n" for row in each).replace(",", "")
            for each in rows
        )
        name = "TrianglesP2" if dim == 2 else "TetrahedraP2"
        path.write_text(
            f"MeshVersionFormatted 2\nDimension {dim}\nVertices\n{nodes}{name}\n{elements}End\n"
        )
    else:
        mesh = meshio.Mesh(
            np.pad(points, ((0, 0), (0, 3 - dim))), {"triangle6" if dim == 2 else "tetra10": cells}
        )
        mesh.write(path, **({"file_format": "gmsh22", "binary": False} if kind == "msh" else {}))
    return fs.Mesh.read(path)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["msh", "vtu", "xdmf", "inp", "mesh", "dolfinx"])
def test_the_middle_nodes_of_a_file_bend_its_cells(kind, dim, tmp_path):
    mesh = written(kind, *second_order(dim, tmp_path), tmp_path)
    exact = PI if dim == 2 else 4 * PI / 3
    assert abs(solved(COOLED, mesh).expectation(VOLUME) - exact) < abs(mesh.measure - exact) / 40
    with pytest.warns(fs.AccuracyWarning, match="Give Level or Hierarchy degree=2"):
        fs.solve(COOLED, mesh)


def test_quadrilaterals_bend_too(tmp_path):
    """A quarter of a ring, in two cells."""
    polar = np.array([(r, a) for a in np.linspace(0, PI / 2, 5) for r in (1, 1.5, 2)])
    points = polar[:, :1] * np.column_stack(
        [np.cos(polar[:, 1]), np.sin(polar[:, 1]), np.zeros(15)]
    )
    cells = np.array([0, 2, 8, 6, 1, 5, 7, 3, 4]) + np.array([[0], [6]])
    meshio.Mesh(points, {"quad9": cells}).write(tmp_path / "ring.vtu")
    field = solved(COOLED, fs.Mesh.read(tmp_path / "ring.vtu"))
    assert field.expectation(VOLUME) == pytest.approx(3 * PI / 4, rel=1e-3)


def test_finer_levels_of_a_file_keep_its_curved_domain(tmp_path):
    mesh = written("vtu", *second_order(2, tmp_path), tmp_path)
    fields = [fs.solve(COOLED, level) for level in fs.Hierarchy(mesh, degree=2)[:3]]
    assert [field.expectation(VOLUME) for field in fields[1:]] == pytest.approx(
        2 * [fields[0].expectation(VOLUME)], rel=1e-12
    )
    assert fields[2].at([(0.6, 0.8), (0, 0)]).mean == pytest.approx([0.25, 0.5], abs=2e-4)


def test_a_cell_that_its_middle_node_turns_inside_out_is_straightened(tmp_path):
    points = np.array([(0, 0), (1, 0), (0.5, 0.2), (0.5, 0.3), (0.75, 0.1), (0.25, 0.1)])
    mesh = written("vtu", points, np.arange(6)[None], tmp_path)
    with pytest.warns(fs.AccuracyWarning, match="turn 1 of the mesh's cells nearly inside out"):
        assert 0 < solved(COOLED, mesh).expectation(VOLUME) < mesh.measure


def test_a_curved_field_keeps_its_walls_in_files_and_in_dolfinx(tmp_path):
    field = solved(COOLED, fs.Mesh.read(DISC, 0.4))
    field.save(tmp_path / "disc.npz")
    for other in fs.GaussianField.load(tmp_path / "disc.npz"), pickle.loads(pickle.dumps(field)):
        assert other.expectation(fs.Integral()) == pytest.approx(
            field.expectation(fs.Integral()), rel=1e-12
        )
    total = compat.fem.assemble_scalar(compat.fem.form(field.to_dolfinx() * ufl.dx))
    assert total == pytest.approx(3 * PI / 8, rel=1e-3)


def test_adaptive_curved_levels_resume_from_a_checkpoint(tmp_path):
    problem = fs.SPDE(source=4.0, noise=fs.Modes([1.0]), end_time=math.inf)

    def run():
        levels = fs.Hierarchy(DISC, 0.5, adaptive=True, degree=2)
        return fs.mlmc(
            problem, levels, fs.PointValue((0.6, 0.0)), rmse=5e-3, seed=1, checkpoint=tmp_path
        )

    first = run()
    assert first.converged
    assert abs(first.estimate - 0.64) < 3 * 5e-3
    assert run().estimate == first.estimate


def test_white_noise_in_a_disc_gives_its_integral_the_exact_variance():
    problem = fs.SPDE(noise=fs.WhiteNoise(), boundary=[fs.Neumann(0)])
    field = solved(problem, fs.Mesh.read(DISC, 0.4))
    assert field.expectation(fs.StandardDeviation(fs.Average())) == pytest.approx(
        PI**-0.5, rel=1e-4
    )


def test_the_stored_files_of_version_two_open_with_their_curved_walls():
    """They hold a law under the source 4, whose mean has nearly settled to 1 − r²."""
    data = Path(__file__).parents[1] / "output" / "data"
    field, history = (
        fs.GaussianField.load(data / "field-2.npz"),
        fs.GaussianHistory.load(data / "history-2.npz"),
    )
    for each in field, history[1]:
        assert each.expectation(VOLUME) == pytest.approx(PI, rel=1e-3)
        assert each.at((0.3, 0.4)).mean == pytest.approx(0.75, abs=5e-3)
    assert history[1].variance == pytest.approx(field.variance, abs=1e-8)


PIPE = """SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.05}; Circle(2) = {0, 0, 0, 0.055}; Circle(3) = {0, 0, 0, 0.105};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Curve Loop(11) = {3}; Curve Loop(12) = {2}; Plane Surface(2) = {11, 12};
"""


@pytest.mark.parametrize("h", [0.06, 0.04, 0.03, 0.02])
def test_each_point_of_a_thin_wall_is_found_in_its_own_cell(h, tmp_path):
    """The steel's cells bend by up to their width, and those of finer levels by far more."""
    (script := tmp_path / "pipe.geo").write_text(PIPE)
    mesh, weights = fs.Mesh.read(script, h), np.random.default_rng(1).dirichlet(np.ones(3), 20)
    for _ in range(4):
        bent = mesh._as_quadratic()
        x = bent._element.positions(mesh.cells, weights[None]).reshape(-1, 2)
        cells, outside = curved_finder_of(bent)(x.T)
        assert np.array_equal(cells, np.arange(len(mesh.cells)).repeat(len(weights)))
        assert not len(outside)
        mesh = subdivided(mesh)


def test_a_straightened_mesh_of_a_script_is_warned_of_where_no_level_mends_it(tmp_path):
    (script := tmp_path / "pipe.geo").write_text(PIPE)
    with pytest.warns(fs.AccuracyWarning, match="on all finer levels too"):
        fs.Hierarchy(fs.Mesh.read(script, 0.04), degree=2)


def test_data_on_the_cells_bends_with_them():
    mesh = fs.Mesh.read(DISC, 0.4)
    in_core = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1), axis=1) < 0.48
    level = fs.Hierarchy(pickle.loads(pickle.dumps(mesh)), degree=2)[1]
    problem = fs.SPDE(source=fs.MeshData(mesh, 4.0 * in_core), end_time=math.inf)
    assert fs.solve(problem, level).expectation(fs.Flux()) == pytest.approx(-PI, rel=1e-3)
