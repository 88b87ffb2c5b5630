"""Functions in the forms that people write give what their plain vectorised form gives."""

import math
from functools import partial

import numpy as np
import pytest
from problems import relative_error
from scipy.interpolate import RegularGridInterpolator, interp1d
from scipy.spatial.distance import cdist

import fem_spde as fs

MESHES = {
    1: fs.Interval(0, 1).mesh(1 / 6),
    2: fs.Rectangle((0, 0), (1, 1)).mesh(1 / 4),
    3: fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 2),
}
SEALED = [fs.Neumann()]
PLACES = {
    "diffusion": lambda f: {"diffusion": f, "source": 1.0},
    "reaction": lambda f: {"reaction": f, "source": 1.0},
    "source": lambda f: {"source": f},
    "initial": lambda f: {"initial": f},
    "mode": lambda f: {"noise": fs.Modes([f])},
    "initial mode": lambda f: {"initial_covariance": fs.Modes([f])},
    "Dirichlet": lambda f: {"boundary": [fs.Dirichlet(f)]},
    "Neumann": lambda f: {"boundary": [fs.Neumann(f)]},
    "Robin's value": lambda f: {"boundary": [fs.Robin(1.0, f)]},
    "Robin's coefficient": lambda f: {"boundary": [fs.Robin(f, 1.0)]},
}


def moments(dim=2, mesh=None, **terms):
    field = fs.solve(fs.SPDE(end_time=0.2, **terms), fs.Level(mesh or MESHES[dim], 2))
    return np.append(field.mean, field.covariance())


def assert_same(odd, plain, dim=2):
    assert relative_error(moments(dim, **odd), moments(dim, **plain)) < 1e-9


def table(dim):
    axis = np.linspace(0, 1, 3)
    grid = np.meshgrid(*[axis] * dim, indexing="ij")
    return RegularGridInterpolator([axis] * dim, 1 + grid[0] + 2 * grid[-1])


def square(x):
    return 1 + x[0] ** 2 + x[1] ** 2 + x[2] ** 2


def forms(dim):
    return [
        (lambda x: 1 + np.linalg.norm(x) ** 2, square),
        (lambda x: 1 + np.sum(x**2), square),
        (lambda x: 1 + x @ x, square),
        (lambda x: 1 + (x**2).sum(axis=1), square),
        (lambda x: x[0] + np.exp(np.sum(x)), lambda x: x[0] + np.exp(x.sum(axis=0))),
        (lambda x: 1 + math.sin(x[0]), lambda x: 1 + np.sin(x[0])),
        (lambda x: 1.0 if x[0] < 0.5 else 2.0, lambda x: 1 + (x[0] >= 0.5)),
        (lambda x: max(x[0], 0.5), lambda x: np.maximum(x[0], 0.5)),
        (lambda x: 1 + x[0] / x[0].max(), lambda x: 1 + x[0]),
        (np.vectorize(lambda x: 1 + x[0], signature="(d)->()"), lambda x: 1 + x[0]),
        (table(dim), lambda x: 1 + x[0] + 2 * x[dim - 1]),
        (lambda x: np.ma.masked_less(1 + x[0], 0), lambda x: 1 + x[0]),
        (lambda x: np.array(2.0), 2.0),
    ]


@pytest.mark.parametrize("dim", MESHES)
@pytest.mark.parametrize("form", range(len(forms(1))))
def test_each_form_in_each_dimension(form, dim):
    odd, plain = forms(dim)[form]
    assert_same({"source": odd}, {"source": plain}, dim)


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("form", [0, 5, 10])
def test_each_argument_takes_the_forms(form, place):
    assert_same(*map(place, forms(2)[form]))


def test_a_curve_from_scipy_is_a_function_of_the_one_coordinate():
    assert_same({"source": interp1d([0, 1], [1, 3])}, {"source": lambda x: 1 + 2 * x[0]}, 1)


@pytest.mark.parametrize(
    "flow",
    [
        lambda x: (math.sin(x[1]), -x[0]),
        lambda x: np.array([math.sin(x[1]), -x[0], 0]),
        lambda x: np.column_stack([np.sin(x[:, 1]), -x[:, 0]]),
    ],
)
def test_a_flow_for_one_point_or_for_rows(flow):
    plain = {"advection": lambda x: (np.sin(x[1]), -x[0]), "source": 1.0}
    assert_same({"advection": flow, "source": 1.0}, plain)


def test_where_and_threshold_for_one_point():
    def walls(where):
        return {"boundary": [*SEALED, fs.Dirichlet(1.0, where)]}

    odd = walls(lambda x: math.isclose(x[0], 1) or x[1] == 0)
    assert_same(odd, walls(lambda x: (x[0] == 1) | (x[1] == 0)))
    area = fs.ExceedanceArea(lambda x: math.fabs(x[0]))
    assert area(np.full((1, len(MESHES[2].points)), 0.3), MESHES[2]) == pytest.approx([0.3])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: np.exp(-(np.linalg.norm(x - y) ** 2) / 2),
        lambda x, y: math.exp(-sum((x - y) ** 2) / 2),
        lambda x, y: np.exp(-cdist(x, y, "sqeuclidean") / 2),
        lambda x, y: np.exp(-((x - y) ** 2).sum(axis=-1) / 2),
    ],
)
def test_a_kernel_for_one_pair_or_for_lists_of_points(kernel, dim):
    mesh = MESHES[1] if dim == 1 else fs.Rectangle((0, 0), (1, 1)).mesh(0.5)
    odd, plain = (
        moments(mesh=mesh, noise=noise) for noise in (fs.Kernel(kernel), fs.Matern(1, 1, np.inf))
    )
    assert relative_error(odd, plain) < 1e-9


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: x[0] * y[0],
        lambda x, y: np.outer(x[0], y[0]),
        lambda x, y: x[0, :, :1] * y[0, :1, :],
    ],
)
def test_a_kernel_has_its_variance_however_it_pairs_the_points(kernel):
    x = np.random.default_rng(0).random((3, 100))
    assert fs.Kernel(kernel)._on(MESHES[3]).variance(x) == pytest.approx(x[0] ** 2)


@pytest.mark.parametrize("f", [lambda u: max(u, 0.5), lambda u: u if u > 0.5 else math.sqrt(0.25)])
def test_an_integrand_for_one_value(f):
    mesh = MESHES[2]
    assert fs.Integral(f)(mesh.points[None, :, 0], mesh) == pytest.approx([0.625])


def heat(source):
    """With insulated walls and two steps of 0.1, the source at t = 0.1 and 0.2 adds up."""
    return moments(source=source, boundary=SEALED)[0] * 10


def test_a_parameter_named_as_the_time_gets_the_time_and_others_keep_their_default():
    plain = heat(lambda x, t: 1 + 5 * t)
    assert plain > 2.4
    for source in (
        lambda x, t=0: 1 + 5 * t,
        lambda x, *, t: 1 + 5 * t,
        lambda x, k=5, time=0.0: 1 + k * time,
        partial(lambda x, t, k: 1 + k * t, k=5),
        lambda x, t: 1 + 5 * t if x[0] > -1 else 0,
    ):
        assert heat(source) == pytest.approx(plain)
    assert heat(lambda x, k=3: k) == pytest.approx(6)
    assert heat(partial(lambda x, t: t, t=3)) == pytest.approx(6)


def test_an_exact_solution_of_x_and_t_serves_as_the_initial_value():
    assert_same({"initial": lambda x, t=0: x[0] + t}, {"initial": lambda x: x[0]})


def test_another_default_than_zero_is_kept_and_pointed_out():
    with pytest.warns(fs.AccuracyWarning, match="source keeps the default of its parameter t=2"):
        assert heat(lambda x, t=2: t) == pytest.approx(4)


def test_a_time_that_is_never_used_leaves_the_closed_form_open():
    problem = fs.SPDE(reaction=lambda x, t=0: -x[0], source=1.0)
    assert fs.solve(problem, fs.Level(MESHES[1], 2), "closed-form").mean.max() > 0


def test_numbers_as_they_are_loaded():
    def terms(number):
        return {
            "diffusion": number(0.5),
            "advection": [number(1.0), number(0.25)],
            "noise": fs.Matern(number(2.0), number(0.5), number(1.5)),
            "noise_scale": number(0.75),
            "boundary": [fs.Robin(number(2.0), number(1.0))],
        }

    for number in np.array, np.float32, np.ma.array, lambda value: np.array([value]):
        assert_same(terms(number), terms(float))


def gaps(x):
    return np.ma.masked_greater(x[0] + 1, 1.8)


@pytest.mark.parametrize(
    ("message", "terms"),
    [
        ("source gave masked", {"source": gaps}),
        ("Neumann gave masked", {"boundary": [fs.Neumann(gaps)]}),
        ("advection gave masked", {"advection": lambda x: (gaps(x), 0)}),
        ("diffusion", {"diffusion": np.ma.masked}),
        ("source .* depends on the other points", {"source": lambda x: x[0] - x[0].mean()}),
        (
            "initial .* or on chance",
            {"initial": lambda x: np.random.default_rng().random(x[0].shape)},
        ),
        (r"source .*lambda x, t: x\[0\] \* x\[1\]", {"source": lambda x, y: x * y}),
        ("source .*ambiguous", {"source": lambda x: 1 + np.mean(x)}),
        (r"diffusion must be f\(x\) and cannot", {"diffusion": lambda x, t=0: 1 + t}),
        ("noise_scale .*Modes", {"noise": fs.Modes([1.0]), "noise_scale": lambda x: x[0]}),
    ],
)
def test_what_has_no_one_meaning_is_refused_with_the_form_that_works(message, terms):
    with pytest.raises(fs.InputError, match=message):
        moments(**terms)


def test_an_integrand_that_mixes_its_entries_is_refused():
    with pytest.raises(fs.InputError, match="entry by entry"):
        fs.Integral(lambda u: u - u.mean())(MESHES[2].points[None, :, 0], MESHES[2])


def test_a_coordinate_that_a_vertical_section_has_dropped_is_refused():
    section = fs.Mesh(np.insert(MESHES[2].points, 1, 0.0, axis=1), MESHES[2].cells)
    with pytest.raises(fs.InputError, match="source uses a coordinate that this 2D mesh"):
        moments(mesh=section, source=lambda x: x[2])
    up = {"source": lambda x: x[1]}
    assert relative_error(moments(mesh=section, **up), moments(**up)) < 1e-12
