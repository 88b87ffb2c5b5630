"""Integrals of u = x over the groups of a unit box whose halves meet at x = 1/2."""

from itertools import combinations

import numpy as np
import pytest

import fem_spde as fs
from fem_spde.compat import MPI, dolfinx, fem, ufl

BOXES = [fs.Interval(0, 1), fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1))]
LEFT, WHOLE, RIGHT_WALL, INTERFACE, BOTH = range(1, 6)


def with_groups(box):
    mesh = box.mesh(0.25)
    x, cells = mesh.points[:, 0], mesh.cells
    sides = [cells[:, list(side)] for side in combinations(range(mesh.dim + 1), mesh.dim)]
    facets = np.unique(np.sort(np.vstack(sides)), axis=0)
    wall, interface = (facets[np.isclose(x[facets], at).all(axis=1)] for at in (1, 0.5))
    parts = cells[x[cells].mean(axis=1) < 0.5], cells, wall, interface, np.vstack([wall, interface])
    groups = [fs.Group("", k, part.shape[1] - 1, part) for k, part in enumerate(parts, 1)]
    return fs.Mesh(mesh.points, cells, groups)


def value(form, box=BOXES[1]):
    mesh = with_groups(box)
    return fs.Form(form)(mesh.points[None, :, 0], mesh)[0]


@pytest.mark.parametrize("box", BOXES)
def test_a_measure_takes_the_group_with_its_number(box):
    def form(u):
        return u * ufl.dx(LEFT) + 10 * u * ufl.ds(RIGHT_WALL) + 200 * ufl.avg(u) * ufl.dS(INTERFACE)

    assert value(form, box) == pytest.approx(1 / 8 + 10 + 100)


def test_no_term_is_lost_where_groups_overlap_or_meet_the_whole_domain():
    assert value(lambda u: u * ufl.dx((LEFT, WHOLE)) + u * ufl.dx) == pytest.approx(1 / 8 + 1)


OTHER = fem.Constant(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1), 1.0)


@pytest.mark.parametrize(
    ("message", "form"),
    [
        (r"ds\(99\)", lambda u: u * ufl.ds(99)),
        (r"dx\(3\)", lambda u: u * ufl.dx(RIGHT_WALL)),
        ("leave out a part", lambda u: u * ufl.ds(BOTH)),
        ("leave out a part", lambda u: u * ufl.ds(INTERFACE)),
        ("u.function_space.mesh", lambda u: OTHER * u * ufl.dx),
        ("must give an integral", lambda u: u**2),
    ],
)
def test_a_form_that_would_lose_something_is_refused(message, form):
    with pytest.raises(fs.InputError, match=message):
        value(form)
