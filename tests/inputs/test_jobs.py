"""Random walls, several noises and settled starts in whole estimates, against series."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import PENTAGON, SQUARE, relative_error
from scipy import integrate, special

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD, CUBE = fs.Interval(0, 1), fs.Box((0, 0, 0), (1, 1, 1))
SEALED, ONE = [fs.Neumann()], fs.Modes([1.0])
TOTAL = fs.Integral(lambda u: u)


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def assert_right(truth, problem, functional, rmse, levels=None, **options):
    levels = levels or fs.Hierarchy(ROD, 1 / 4)
    result = fs.mlmc(problem, levels, functional, rmse=rmse, seed=1, **options)
    assert result.converged
    assert abs(result.estimate - truth) <= 3 * rmse
    return result


def square_of(functional):
    return fs.Functional(lambda values, mesh: functional(values, mesh) ** 2)


WHITE_FLUX = fs.SPDE(boundary=[fs.Neumann(where=left, noise=ONE)], end_time=math.inf)


def test_a_white_flux_has_the_variance_of_its_series_inside():
    assert_right(0.5, WHITE_FLUX, fs.SquaredNorm(), 0.005)
    assert_right(0.28054993, WHITE_FLUX, square_of(fs.PointValue(0.5)), 0.003)


@pytest.mark.parametrize(
    "functional", [fs.PointValue(0), fs.Maximum(), square_of(fs.PointValue(0))]
)
def test_the_variance_on_that_wall_is_said_to_be_infinite(functional):
    with pytest.warns(fs.AccuracyWarning) as caught:
        result = fs.mlmc(WHITE_FLUX, fs.Hierarchy(ROD, 1 / 4), functional, rmse=0.02, seed=1)
    assert not result.converged
    assert any("variance of the functional is infinite" in str(each.message) for each in caught)


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
def test_a_source_that_is_white_in_space_and_has_a_memory(sampler):
    source = fs.Random(0.0, math.sqrt(5), 0.1, spatial=fs.WhiteNoise())
    problem = fs.SPDE(source=source, end_time=math.inf)
    assert_right(0.02899258, problem, fs.SquaredNorm(), 5e-4, sampler=sampler)


def surface_variance(film, tau):
    """Var X(0) behind a film, by the transfer function of a rod whose other end is held."""

    def spectrum(omega):
        k = np.sqrt(1j * omega)
        return (
            abs(film / (film + k / np.tanh(k))) ** 2 * 2 * tau / (np.pi * (1 + (omega * tau) ** 2))
        )

    return integrate.quad(lambda s: spectrum(math.exp(s)) * math.exp(s), -20, 25, limit=200)[0]


@pytest.mark.parametrize(
    ("domain", "tau", "options"),
    [(ROD, 0.3, {}), (ROD, 1e-4, {}), (SQUARE, 0.3, {}), (CUBE, 1.0, {}),
     (ROD, 1e-4, {"adaptive": True})],
)  # fmt: skip
def test_a_wall_under_random_air_has_the_variance_of_its_transfer_function(domain, tau, options):
    dim = domain.mesh(1.0).dim
    walls = [
        fs.Dirichlet(0, right),
        fs.Robin(3.0, fs.Random(0.0, 1.0, tau), left),
        *SEALED * (dim > 1),
    ]
    problem, truth = fs.SPDE(boundary=walls, end_time=math.inf), surface_variance(3.0, tau)
    surface = square_of(fs.PointValue([0, 0.4, 0.6][:dim]))
    assert_right(truth, problem, surface, 0.02 * truth, fs.Hierarchy(domain, 1 / 3, **options))


def test_a_rare_event_given_a_reading_of_a_settled_wall():
    air = fs.Random(1.0, 2.0, 0.3)
    problem = fs.SPDE(
        boundary=[fs.Dirichlet(0, right), fs.Robin(3.0, air, left)], initial="stationary"
    )
    history = fs.solve_history(problem, ROD.mesh(1 / 128), [0.9, 1.0])
    assert history.variance[:, 0] == pytest.approx(4 * surface_variance(3.0, 0.3), rel=1e-4)
    assert history.mean[:, 0] == pytest.approx(3 / 4)
    seen = fs.Observations([0.25], [1.5], 0.1, 0.9)
    known = history.condition(seen)
    event = fs.Exceeds(known.mean[1, 0] + 4 * known.std[1, 0], fs.PointValue(0))
    p = special.ndtr(-4)
    assert_right(p, problem, event, 0.05 * p, given=seen)


def test_the_levels_of_a_history_are_closely_coupled_through_the_inputs():
    air = fs.Random(0.0, 2.0, 0.5)
    problem = fs.SPDE(boundary=[fs.Dirichlet(air, right), fs.Robin(3.0, air, left)], diffusion=0.3)
    peak = fs.OverTime(fs.PointValue(0.25), np.linspace(0.1, 1, 10))
    result = fs.mlmc(problem, fs.Hierarchy(ROD, 1 / 4), peak, [1024] * 4, seed=1)
    assert result.beta > 1  # a sample costs 1 / h, so the finer levels then cost ever less


def test_white_noise_on_a_wall_puts_in_heat_by_the_walls_length_on_any_two_meshes():
    """∫X is the noise's integral over the wall, which is the same number on both levels."""
    problem = fs.SPDE(boundary=[fs.Neumann(noise=fs.WhiteNoise())], end_time=0.5)
    pair = fs.solve_pair(problem, PENTAGON.mesh(0.3), PENTAGON.mesh(0.17))
    corners = np.array(PENTAGON.vertices)
    length = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).sum()
    coarse, fine = (TOTAL(np.eye(len(x.mesh.points)), x.mesh) for x in (pair.coarse, pair.fine))
    assert fine @ pair.fine.covariance() @ fine == pytest.approx(length / 2, rel=1e-7)
    assert coarse @ pair.cross_covariance() @ fine == pytest.approx(length / 2, rel=1e-7)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
def test_a_kernel_on_a_wall_is_its_modes_there(method):
    shapes = (lambda x: 1 + x[1]), (lambda x: np.sin(3 * x[1] + x[0]))
    kernel = fs.Kernel(lambda x, y: sum(f(x) * f(y) for f in shapes))

    def covariance(q):
        walls = [
            fs.Neumann(where=left, noise=q),
            fs.Robin(2.0, fs.Random(0, 1, 0.3, q), right),
            fs.Dirichlet(),
        ]
        return fs.solve(fs.SPDE(boundary=walls), SQUARE.mesh(1 / 6), method, tol=1e-8).covariance()

    assert relative_error(covariance(kernel), covariance(fs.Modes(shapes))) < 1e-6


def halves(mesh, extra=()):
    is_left = mesh.points[mesh.cells].mean(axis=1)[:, 0] < 0.5
    groups = [
        fs.Group("a", 1, mesh.dim, mesh.cells[is_left]),
        fs.Group("b", 2, mesh.dim, mesh.cells[~is_left]),
    ]
    return fs.Mesh(mesh.points, mesh.cells, [*groups, *extra])


@pytest.mark.parametrize("steps", [None, 8])
def test_each_material_has_its_own_noise(steps):
    mesh = halves(SQUARE.mesh(1 / 6))

    def variance_of_heat(**data):
        field = fs.solve(fs.SPDE(boundary=SEALED, **data), fs.Level(mesh, steps))
        return np.sum(TOTAL(field.factor.T, mesh) ** 2)

    assert variance_of_heat(noise={"a": fs.WhiteNoise(), "b": None}) == pytest.approx(1 / 2)
    assert variance_of_heat(noise={"a": ONE, "b": ONE + fs.Matern(4, 1e6, 2.5)}) == pytest.approx(
        6 / 4
    )
    assert variance_of_heat(initial={"a": fs.Random(0, 3, 1.0), "b": 1.0}) == pytest.approx(9 / 4)


def test_one_object_is_one_realisation_and_two_are_independent():
    mesh, (first, second) = halves(ROD.mesh(1 / 4)), (fs.Random(0, 1, math.inf) for _ in range(2))
    for source, variance in [({"a": first, "b": first}, 1), ({"a": first, "b": second}, 1 / 2)]:
        field = fs.solve(fs.SPDE(source=source, boundary=SEALED), mesh)
        assert np.sum(TOTAL(field.factor.T, mesh) ** 2) == pytest.approx(variance)


def test_a_flux_on_an_inner_group_is_a_source():
    rod = ROD.mesh(1 / 4)
    rod = halves(rod, [fs.Group("well", 3, 0, [[2]])])
    well = [fs.Dirichlet(), fs.Neumann(fs.Random(4.0, 2.0, math.inf), "well")]
    field = fs.solve(fs.SPDE(boundary=well, end_time=math.inf), rod)
    assert (field.mean[2], field.std[2]) == pytest.approx((1.0, 0.5))
    cube = CUBE.mesh(1 / 2)
    on_axis = np.flatnonzero((cube.points[:, :2] == 0.5).all(axis=1))
    on_axis = on_axis[np.argsort(cube.points[on_axis, 2])]
    cube = halves(cube, [fs.Group("wire", 3, 1, np.column_stack([on_axis[:-1], on_axis[1:]]))])
    problem = fs.SPDE(boundary=[*SEALED, fs.Neumann(3.0, "wire", noise=ONE)])
    assert_right(3.0, problem, TOTAL, 0.05, fs.Hierarchy(cube))


def test_a_field_goes_on_from_where_it_has_stopped():
    mesh, walls = ROD.mesh(1 / 16), [fs.Robin(2.0, 1.0)]
    problem = fs.SPDE(diffusion=0.2, capacity=3.0, noise=fs.Matern(1, 0.3, 1.5), boundary=walls)
    whole, first = fs.solve(replace(problem, end_time=2.0), mesh), fs.solve(problem, mesh)
    second = fs.solve(replace(problem, initial=first), mesh)
    assert relative_error(second.mean, whole.mean) < 1e-9
    assert relative_error(second.covariance(), whole.covariance()) < 1e-9
    seen = fs.Observations([0.3], [0.6], 0.1, 1.0)
    later = fs.solve_history(replace(problem, end_time=2.0), mesh, [1, 2]).condition(seen)
    going_on = replace(problem, initial=first.condition(seen))
    assert relative_error(fs.solve(going_on, mesh).covariance(), later[1].covariance()) < 1e-9
    truth = later[1].expectation(fs.SquaredNorm())
    assert_right(truth, going_on, fs.SquaredNorm(), 0.01 * truth, fs.Hierarchy(ROD, 1 / 5))


def test_a_field_does_not_remember_its_inputs_and_says_so():
    problem = fs.SPDE(source=fs.Random(0, 1, 0.5, name="power"))
    with pytest.warns(fs.AccuracyWarning, match="name='power'.* starts afresh"):
        replace(problem, initial=fs.solve(problem, ROD.mesh(1 / 4)))


def test_a_settled_start_has_the_mean_of_the_data_at_the_start():
    problem = fs.SPDE(source=lambda x, t: 8 + 0 * x[0] + t, reaction=2.0, initial="stationary")
    history = fs.solve_history(problem, ROD.mesh(1 / 32), [0.0, 1.0])
    assert history.mean[0, 16] == pytest.approx(4 / math.cos(2**-0.5) - 4, rel=1e-3)
    assert history.mean[1, 16] > history.mean[0, 16]


AIR = fs.Random(0.0, 1.0, 0.3, name="air")


def weathered(air=AIR, film=3.0, **data):
    return fs.SPDE(**{"boundary": [fs.Dirichlet(air, right), fs.Robin(film, air, left)]} | data)


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
def test_a_checkpoint_goes_on_under_the_same_inputs_and_refuses_others(tmp_path):
    def run(problem, samples=(1024, 1024), **options):
        levels = fs.Hierarchy(ROD, 1 / 4)
        return fs.mlmc(problem, levels, fs.SquaredNorm(), samples, seed=1, **options).estimate

    run(weathered(), checkpoint=tmp_path)
    resumed = run(weathered(replace(AIR)), [1024] * 3, checkpoint=tmp_path)
    assert resumed == pytest.approx(run(weathered(), [1024] * 3), rel=1e-9)
    others = [replace(AIR, std=1.001), replace(AIR, correlation_time=0.3001), 0.0]
    for problem in [
        *map(weathered, others),
        weathered(initial="stationary"),
        weathered(source=AIR),
    ]:
        with pytest.raises(fs.InputError, match="belongs to another run"):
            run(problem, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.SPDE(reaction=AIR), "reaction cannot be Random.*multiply X"),
        (lambda: fs.SPDE(diffusion={"a": 1 + AIR}), r"diffusion\['a'\] cannot be Random"),
        (lambda: fs.SPDE(advection=(AIR, 0.0)), "advection cannot be Random"),
        (lambda: fs.SPDE(noise_scale=AIR), "noise_scale cannot be Random"),
        (lambda: fs.Robin(AIR), "coefficient of Robin cannot be Random"),
        (lambda: fs.SPDE(noise=AIR), "A Random goes in the place of a source"),
        (lambda: AIR * AIR, "not Gaussian"),
        (lambda: fs.SPDE(source=AIR * (lambda x, t: t)), "times a TimeSeries"),
        (lambda: fs.Random(0, -1, 1), "must not be negative"),
        (lambda: fs.Random(0, 1, 0), "correlation_time must be positive"),
        (lambda: ONE + 1.0, "only a covariance can be added"),
        (lambda: fs.SPDE(initial="settled"), "'stationary'"),
        (
            lambda: fs.solve(weathered(), fs.Level(ROD.mesh(0.5), 4)),
            "'air' has a memory, which needs",
        ),
        (
            lambda: fs.solve(weathered(replace(AIR, spatial=fs.WhiteNoise())), ROD.mesh(0.5)),
            "Dirichlet",
        ),
        (
            lambda: fs.solve(fs.SPDE(initial="stationary", boundary=SEALED), ROD.mesh(0.5)),
            "for initial=",
        ),
    ],
)
def test_what_has_no_gaussian_law_is_refused_with_the_reason(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()


def test_a_point_source_is_infinite_only_at_its_point():
    """The square's Green function at the distance 1 / 4 from its middle, by its sine series."""
    mesh = SQUARE.mesh(1 / 4)
    wire = fs.Group("wire", 1, 0, np.flatnonzero((mesh.points == 0.5).all(axis=1))[:, None])
    problem = fs.SPDE(boundary=[fs.Dirichlet(), fs.Neumann(1.0, "wire")], end_time=math.inf)
    levels, k = fs.Hierarchy(halves(mesh, [wire])), np.pi * np.arange(1, 40, 2)
    truth = np.sum(np.sinh(k / 4) / np.cosh(k / 2) / k)
    assert_right(truth, problem, fs.PointValue((0.25, 0.5)), 1e-3, levels, max_levels=5)
    with pytest.warns(fs.AccuracyWarning, match="so concentrated that the solution is infinite"):
        assert not fs.mlmc(problem, levels, fs.Maximum(), rmse=0.01, max_levels=4).converged
