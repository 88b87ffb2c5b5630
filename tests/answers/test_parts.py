"""Functionals of a part of the domain, against the geometry of that part."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from problems import SQUARE
from scipy import special

import fem_spde as fs

ROD, CUBE = fs.Interval(0, 1), fs.Box((0, 0, 0), (1, 1, 1))
NOISY = fs.SPDE(diffusion=0.2, source=3.0, noise=fs.Matern(1.0, 0.4, 2.5))


def labelled(h=1 / 4):
    """The square, with groups for its left half, two walls and a corner."""
    mesh = SQUARE.mesh(h)
    facets, x = mesh.boundary_facets, mesh.points
    groups = [
        fs.Group("left", 1, 2, mesh.cells[x[mesh.cells, 0].mean(axis=1) < 0.5]),
        fs.Group("floor", 1, 1, facets[(x[facets, 1] == 0).all(axis=1)]),
        fs.Group("east", 2, 1, facets[(x[facets, 0] == 1).all(axis=1)]),
        fs.Group("corner", 3, 0, np.flatnonzero((x == 1).all(axis=1))[:, None]),
    ]
    return fs.Mesh(x, mesh.cells, groups)


def of_slope(functional, mesh):
    """A functional of x + 2y + 3z."""
    return functional((mesh.points @ [1, 2, 3][: mesh.dim])[None], mesh)[0]


@pytest.mark.parametrize(
    ("functional", "value"),
    [
        (fs.Maximum("left"), 2.5), (fs.Minimum(where="east"), 1.0), (fs.Average("left"), 1.25),
        (fs.Average(["floor", "east", "floor"]), 1.25), (fs.Average("corner"), 3.0),
        (fs.Average(), 1.5), (fs.Integral(where="left"), 0.625),
        (fs.Integral(np.square, 2), 13 / 3),
        (fs.SquaredNorm("floor"), 1 / 3), (fs.ExceedanceArea(2.0, "left"), 1 / 16),
        (fs.ExceedanceArea(0.3, "floor"), 0.7), (fs.ExceedanceArea(2.0, "corner"), 1.0),
        (fs.Integral(where=lambda x: x[1] < 1e-6), 0.5),
        (fs.Average(lambda x: abs(x[0] - 0.5) < 1e-9), 1.5),
        (fs.Maximum(lambda x: x[0] < 0.5), 2.5), (fs.Maximum(labelled(1).group("floor")), 1.0),
        (fs.Form(lambda u, dx, ds: u * dx("left") + u * ds(["floor", "east"])), 3.125),
        (fs.Form(lambda u, ds: (u - 1) * ds(["east", 2]) + 3 * ds("floor")), 4.0),
        (fs.Form(lambda u, mesh: u * ufl.ds(mesh.group("east").number)), 2.0),
    ],
)  # fmt: skip
def test_groups_and_walls_are_taken_exactly(functional, value):
    assert of_slope(functional, labelled()) == pytest.approx(value)


@pytest.mark.parametrize("h", [1, 1 / 3, 1 / 12])
@pytest.mark.parametrize("domain", [ROD, SQUARE, CUBE])
def test_a_predicate_may_cut_through_cells_or_lie_inside_one(domain, h):
    mesh = domain.mesh(h)
    dim, slope = mesh.dim, np.array([1, 2, 3][: mesh.dim])
    # A piece that is still cut errs by the square of its size, which is an eighth of the part's.
    accuracy = [1e-6, 1e-3, 1 / 64][dim - 1]

    def box(x):
        return (np.abs(x[:dim] - 0.37) < 0.11).all(axis=0)

    def ball(x):
        return ((x[:dim] - 0.6) ** 2).sum(axis=0) < 0.2**2

    for where, size, centre, reach in [
        (box, 0.22**dim, 0.37, 0.11 * slope.sum()),
        (
            ball,
            np.pi ** (dim / 2) / special.gamma(dim / 2 + 1) * 0.2**dim,
            0.6,
            0.2 * np.linalg.norm(slope),
        ),
    ]:
        middle = centre * slope.sum()
        assert of_slope(fs.Integral(where=where), mesh) == pytest.approx(
            middle * size, rel=accuracy
        )
        assert of_slope(fs.Average(where), mesh) == pytest.approx(middle, abs=accuracy * reach)
        assert of_slope(fs.ExceedanceArea(middle, where), mesh) == pytest.approx(
            size / 2, rel=accuracy
        )
        # The search along some directions finds a corner, and a ball's pole to within their angle.
        found = of_slope(fs.Maximum(where), mesh), of_slope(fs.Minimum(where), mesh)
        within = reach * (1 - math.cos(np.pi / 8)) if where is ball else 0.02 * h
        assert found == pytest.approx((middle + reach, middle - reach), abs=within)


def test_a_part_of_a_solid_of_revolution_has_the_solids_measure():
    mesh = fs.solve(fs.SPDE(axisymmetric=True), labelled()).mesh
    assert of_slope(fs.Average("floor"), mesh) == pytest.approx(2 / 3)
    assert of_slope(fs.ExceedanceArea(0.5, "floor"), mesh) == pytest.approx(np.pi * 3 / 4)
    assert of_slope(fs.Integral(np.ones_like, "left"), mesh) == pytest.approx(np.pi / 4)


@pytest.mark.parametrize("where", ["left", "east", lambda x: x[0] + x[1] ** 2 < 0.6])
def test_expectations_without_sampling_agree_with_samples(where):
    problem, mesh = replace(NOISY, boundary=[fs.Robin(1.0)]), labelled()
    kinds = [fs.SquaredNorm(where), fs.Integral(np.sin, where), fs.ExceedanceArea(0.8, where)]
    field = fs.solve(problem, mesh)
    for kind, found in zip(kinds, fs.mc(problem, mesh, kinds, 20_000, seed=1), strict=True):
        assert abs(field.expectation(kind) - found.estimate) < 4 * found.standard_error


@pytest.mark.parametrize("where", [lambda x: x[0] < 0.3, lambda x: x[0] > 0.7])
def test_a_rare_peak_in_a_part_is_sampled_by_importance(where):
    """Under one sine, the peak in a part is the coefficient times the sine at the part's edge."""
    problem = fs.SPDE(noise=fs.Modes([lambda x: np.sin(np.pi * x[0])]), end_time=math.inf)
    deviation, p = math.sin(0.3 * np.pi) / math.sqrt(2) / np.pi, special.ndtr(-5)
    for event in (
        fs.Exceeds(5 * deviation, fs.Maximum(where)),
        fs.Exceeds(-5 * deviation, fs.Minimum(where), below=True),
    ):
        result = fs.mlmc(problem, fs.Hierarchy(ROD, 1 / 8), event, rtol=0.03, seed=1)
        assert result.converged
        assert result.estimate == pytest.approx(p, rel=3 * 0.03)


def test_a_condition_takes_a_list_of_groups():
    def solved(*walls):
        return fs.solve(fs.SPDE(source=1.0, boundary=[fs.Neumann(), *walls]), labelled()).mean

    for kind in fs.Dirichlet, fs.Neumann, fs.Robin:
        both = solved(kind(2.0, where=["floor", "east"]))
        assert both == pytest.approx(solved(kind(2.0, where="floor"), kind(2.0, where="east")))
    twice = solved(fs.Neumann(1.0, ["corner", "east", "corner"]))
    assert twice == pytest.approx(solved(fs.Neumann(1.0, "corner"), fs.Neumann(1.0, "east")))


def test_a_checkpoint_tells_parts_apart(tmp_path):
    def run(where):
        levels = fs.Hierarchy(labelled())
        return fs.mlmc(NOISY, levels, fs.Maximum(where), rmse=0.1, seed=1, checkpoint=tmp_path)

    assert run(lambda x: x[0] < 0.4).estimate == run(lambda x: x[0] < 0.4).estimate
    with pytest.raises(fs.InputError, match="another run"):
        run(lambda x: x[0] < 0.41)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of_slope(fs.Maximum("chip"), labelled()), "matches no physical group.*'left'"),
        (lambda: of_slope(fs.Maximum(1), labelled()), r"lines or of surfaces.*group\(1, dim=2"),
        (lambda: of_slope(fs.Average(["left", "east"]), labelled()), "different dimensions"),
        (lambda: of_slope(fs.Average(lambda x: x[0] > 2), labelled()), "true in no part"),
        (lambda: of_slope(fs.Average(lambda x: x[0]), labelled()), "True or False"),
        (lambda: of_slope(fs.Form(lambda u, dx: u * dx("east")), labelled()), "group of lines"),
        (lambda: fs.Average([]), "or a list of groups"),
        (lambda: fs.Maximum(0.5), "where must be"),
        (lambda: labelled().group("roof"), "matches no physical group"),
    ],
)
def test_a_part_that_is_unclear_is_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()
