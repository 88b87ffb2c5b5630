"""Rough data is integrated as if the mesh knew of it, and smooth data keeps the standard rule."""

import math

import numpy as np
import pytest
from problems import NOISE, PLATE, PLATE_LEVELS, discretised, unstructured_pair

import fem_spde as fs
from fem_spde.assembly.pieces import Pieces, composite_rule

BOXES = {
    1: fs.Interval(0, 1),
    2: fs.Rectangle((0, 0), (1, 1)),
    3: fs.Polyhedron([(i, j, k) for i in (0, 1) for j in (0, 1) for k in (0, 1)]),
}
INSULATED = [fs.Neumann(0.0)]


def level_of(dim, boundary=INSULATED, **data):
    return discretised(fs.SPDE(boundary=boundary, **data), fs.Level(BOXES[dim].mesh(0.4), 4))


def allowed(level):
    """The leftover that the rule itself states, which must be small."""
    (rough,) = level.rough
    assert rough.error < {1: 1e-7, 2: 0.01, 3: 0.1}[rough.pieces.dim]
    return rough.error + 1e-8


def slab(x, width=0.02):
    return (abs(x[0] - 0.33) < width / 2) / width


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_composite_rules_integrate_monomials(dim):
    barycentric, weights = composite_rule(dim, 2)
    exact = 2 * 2 * math.factorial(dim) / math.factorial(dim + 4)
    assert weights @ (barycentric[:, 0] * barycentric[:, -1]) ** 2 == pytest.approx(exact)


@pytest.mark.parametrize("dim", [2, 3])
def test_cutting_does_not_depend_on_the_order_of_the_vertices(dim):
    mesh = unstructured_pair(dim)[0]
    one, other = (Pieces.whole(mesh._element, c).split() for c in (mesh.cells, mesh.cells[:, ::-1]))
    assert np.allclose(one.vertices(), other.vertices(), atol=1e-15)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("term", ["source", "initial", "reaction", "advection"])
def test_a_thin_slab_has_its_moments(dim, term):
    data = slab if term != "advection" else lambda x: [slab(x)] + [0 * x[0]] * (dim - 1)
    level = level_of(dim, **{term: data})
    x = level.mesh.points[level.operators.unknowns.nodes, 0]
    got, want = {
        "source": lambda: (x @ level.scheme.load(0) / level.scheme.dt, 0.33),
        "initial": lambda: (x @ level.operators.initial_load(), 0.33),
        "reaction": lambda: (x @ level.operators.B() @ x, 0.33**2 + 0.02**2 / 12),
        "advection": lambda: (x @ level.operators.B() @ x, 0.33),
    }[term]()
    assert got == pytest.approx(want, rel=allowed(level))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_two_materials_have_their_cell_means(dim):
    level = level_of(dim, diffusion=lambda x: np.where(x[0] < 0.3, 0.5, 50.0))
    x = level.mesh.points[level.operators.unknowns.nodes, 0]
    a, volumes = level.operators.a, level.operators.forms.pieces.volumes
    assert x @ level.operators.A @ x == pytest.approx(0.3 * 0.5 + 0.7 * 50, rel=allowed(level))
    harmonic_means = a.means() / (1 + a.excess())
    assert volumes @ (1 / harmonic_means) == pytest.approx(0.614, rel=allowed(level))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_flux_has_its_power(dim):
    level = level_of(dim, [fs.Neumann(0.0), fs.Neumann(slab, where=lambda x: x[1] < 1e-9)])
    assert level.operators.boundary.load(0.0).sum() == pytest.approx(1, rel=allowed(level))


def test_a_jump_beside_a_vertex_is_found():
    problem = fs.SPDE(source=lambda x: 1e4 * ((x[0] > 0.4999) & (x[0] < 0.500001)))
    level = discretised(problem, fs.Level(BOXES[1].mesh(0.25), 1))
    assert level.scheme.load(0).sum() == pytest.approx(1.01, rel=1e-5)


def test_a_narrow_heater_is_found_while_it_is_on():
    level = level_of(1, source=lambda x, t: slab(x, 0.001) * (0.2 < t < 0.3))
    assert level.scheme.load(1).sum() / level.scheme.dt == pytest.approx(1, rel=allowed(level))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_narrow_mode_has_its_variance_as_a_mode_and_as_a_kernel(dim):
    def bell(x):
        return np.exp(-((x[:dim] - 0.33) ** 2).sum(axis=0) / 2e-4) / (2e-4 * np.pi) ** (dim / 2)

    for noise in fs.Modes([bell]), fs.Kernel(lambda x, y: bell(x) * bell(y)):
        level = level_of(dim, noise=noise)
        total = level.inputs[NOISE].matrix(level.inputs.loads, level.inputs.loads).sum()
        assert total == pytest.approx(1, rel=2 * allowed(level))


def test_smooth_data_and_jumps_between_cells_keep_the_standard_rule():
    assert not any(discretised(PLATE, level).rough for level in PLATE_LEVELS[:3])
    problem = fs.SPDE(diffusion=lambda x: 1 + 9 * (x[0] > 0.5), initial=lambda x: abs(x[0] - 0.25))
    assert not discretised(problem, fs.Level(BOXES[1].mesh(0.125), 1)).rough


def test_a_negative_diffusion_between_the_points_is_refused():
    with pytest.raises(fs.InputError, match=r"positive everywhere.*x = \[0\.3"):
        level_of(1, diffusion=lambda x: 1 - 0.002 * slab(x, 0.001))
