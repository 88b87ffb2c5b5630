"""Which facets a condition claims. A unit flux into an insulated body adds their measure."""

import numpy as np
import pytest

import fem_spde as fs

HALF_DISK = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {-1, 0, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 2};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
Physical Curve("arc") = {1, 2}; Physical Surface("plate") = {1};
"""


def claimed(mesh, where):
    problem = fs.SPDE(boundary=[fs.Neumann(), fs.Neumann(1.0, where)])
    return fs.solve(problem, fs.Level(mesh, 1)).expectation(fs.Integral(lambda u: u))


def on_circle(x):
    return np.isclose(np.hypot(x[0], x[1]), 1)


@pytest.fixture
def read(tmp_path):
    def read(text, h):
        (path := tmp_path / "domain.geo").write_text(text)
        return fs.Mesh.read(path, h=h)

    return read


@pytest.mark.parametrize("h", [2.0, 0.7, 0.2])
def test_an_arc_has_its_chords_and_not_the_diameter(read, h):
    mesh = read(HALF_DISK, h)
    assert claimed(mesh, on_circle) == pytest.approx(claimed(mesh, "arc"))
    assert 2.8 < claimed(mesh, "arc") < np.pi


def test_two_walls_do_not_claim_the_chamfer_between_them():
    mesh = fs.Polygon([(0, 0), (1, 0), (1, 0.9), (0.9, 1), (0, 1)]).mesh(0.3)
    where = lambda x: np.isclose(x[0], 1) | np.isclose(x[1], 1)  # noqa: E731
    assert claimed(mesh, where) == pytest.approx(1.8)


def test_the_long_sides_of_a_strip_do_not_claim_its_ends():
    mesh = fs.Polygon([(0, 0), (1, 0), (1, 0.05), (0, 0.05)]).mesh(0.3)
    assert claimed(mesh, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 0.05)) == pytest.approx(2)


def test_two_faces_of_a_box_do_not_claim_a_triangle_in_the_corner_of_a_third():
    mesh = fs.Box((0, 0, 0), (1, 1, 1)).mesh(0.5)
    assert claimed(mesh, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0)) == pytest.approx(2)


def test_the_mantle_of_a_cylinder_does_not_claim_its_lids(read):
    mesh = read('SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};', 0.9)
    mantle = claimed(mesh, lambda x: abs(x[2] - 0.5) < 0.499)
    assert claimed(mesh, on_circle) == pytest.approx(mantle)
    assert 5.8 < mantle < 2 * np.pi


@pytest.mark.parametrize(("corner", "size"), [((0, 0), 1e-7), ((320e3, 6400e3), 200.0)])
def test_isclose_is_refused_where_it_reaches_other_walls_and_the_advice_works(corner, size):
    mesh = fs.Rectangle(corner, np.add(corner, size)).mesh(size / 15.5)

    def loose(x):
        return np.isclose(x[1], corner[1])

    for condition in fs.Dirichlet(1.0, loose), fs.Dirichlet(loose):
        with pytest.raises(fs.InputError, match=r"np\.isclose.*rtol=0, atol=1e-6 \* size"):
            fs.solve(fs.SPDE(boundary=[condition]), fs.Level(mesh, 1))
    walls = [fs.Neumann(), fs.Neumann(1, lambda x: np.isclose(x[1], corner[1], 0, 1e-6 * size))]
    field = fs.solve(fs.SPDE(diffusion=size**2, boundary=walls), fs.Level(mesh, 1))
    assert field.expectation(fs.Integral(lambda u: u)) == pytest.approx(size, rel=1e-8, abs=0)


def test_robin_on_a_group_that_runs_inside_the_domain_is_refused():
    rod = fs.Interval(0, 1).mesh(0.25)
    ends = np.flatnonzero(np.isin(rod.points[:, 0], (0, 0.5)))[:, None]
    mesh = fs.Mesh(rod.points, rod.cells, [fs.Group("cooled", 1, 0, ends)])
    with pytest.raises(fs.InputError, match=r"'cooled' is a group that runs inside.*0\.5"):
        fs.solve(fs.SPDE(boundary=[fs.Robin(1.0, where="cooled")]), mesh)
