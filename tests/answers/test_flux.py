"""Flows through walls, against closed forms, transfer functions and the balance of heat."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from launch import ROOT
from problems import PENTAGON, SQUARE
from scipy import integrate, special

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
ROD, CUBE = fs.Interval(0, 1), fs.Box((0, 0, 0), (1, 1, 1))


def at(position, axis=0):
    return lambda x: abs(x[axis] - position) < 1e-9


LEFT, RIGHT = fs.Flux(at(0)), fs.Flux(at(1))


def exact(problem, mesh, functional, **options):
    result = fs.mc(problem, mesh, functional, rmse=1e-6, **options)
    assert (result.standard_error, result.levels[0].samples) == (0, 0)
    return result.estimate


@pytest.mark.parametrize("domain", [ROD, SQUARE, CUBE], ids=str)
def test_a_linear_solution_has_its_flow_through_each_of_its_dirichlet_walls(domain):
    mesh = domain.mesh(1 / 3)
    a = (np.eye(3) + 0.2)[: mesh.dim, : mesh.dim]
    problem = fs.SPDE(diffusion=a, boundary=[fs.Dirichlet(lambda x: 2 * x[0])], end_time=math.inf)
    field = fs.solve(problem, mesh)
    for axis in range(mesh.dim):
        assert field.expectation(fs.Flux(at(1, axis))) == pytest.approx(2 * a[axis, 0])
        assert exact(problem, mesh, fs.Flux(at(0, axis))) == pytest.approx(-2 * a[axis, 0])


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_the_flows_add_up_to_the_storage_less_the_sources(axisymmetric):
    film = fs.TimeSeries([0, 1], [1.0, 3.0])
    walls = [
        fs.Dirichlet(lambda x, t: t * x[0], at(0, 1)), fs.Dirichlet(0.5, at(1)),
        fs.Robin(film, lambda x, t: x[0] + t, at(1, 1)), fs.Neumann(0.7, at(0.2)),
    ]  # fmt: skip
    problem = fs.SPDE(
        capacity=2.0, reaction=-0.4, source=3.0, boundary=walls, axisymmetric=axisymmetric
    )
    mesh, step = fs.Rectangle((0.2, 0), (1, 1)).mesh(1 / 5), 1e-3
    history = fs.solve_history(problem, mesh, [0.5 - step, 0.5, 0.5 + step], tol=1e-9)
    before, heat, after = history.expectation(fs.Integral())
    flows = [history.expectation(fs.Flux(wall.where))[1] for wall in walls]
    volume = history[0].expectation(fs.Integral(np.ones_like))
    # The central difference is off by step² / 6 times a third derivative below 20.
    assert sum(flows) == pytest.approx((after - before) / step - 3 * volume + 0.4 * heat, abs=1e-5)
    assert history[1].expectation(fs.Flux()) == pytest.approx(sum(flows), abs=1e-10)


@pytest.mark.parametrize("method", ["closed-form", "low-rank"])
@pytest.mark.parametrize("spatial", [None, fs.Matern(1.0, 0.5, math.inf)])
def test_they_do_so_in_each_sample(method, spatial):
    """All that an unknown power puts in leaves again, so the walls' sum has only its variance."""
    power, air = fs.Random(2.0, 0.5, math.inf), fs.Random(0.0, 3.0, math.inf, spatial)
    walls = [
        fs.Dirichlet(replace(air)),
        fs.Robin(2.0, air, lambda x: x[0] > 0.9),
        fs.Neumann(air, at(0, 1)),
    ]
    problem, mesh = fs.SPDE(source=power, boundary=walls, end_time=math.inf), PENTAGON.mesh(0.2)
    asked = [fs.Flux(), fs.StandardDeviation(fs.Flux())]
    found = fs.mc(problem, mesh, asked, rmse=1e-3, method=method, tol=1e-10)
    assert [x.estimate / mesh.measure for x in found] == pytest.approx([-2.0, 0.5], rel=1e-6)


def test_a_quench_converges_at_the_second_order():
    problem = fs.SPDE(diffusion=0.1, initial=1.0)
    truth = -0.4 * np.exp(-0.1 * (np.pi * np.arange(1, 20, 2)) ** 2).sum()
    errors = [exact(problem, ROD.mesh(h), LEFT) - truth for h in (1 / 128, 1 / 256)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)
    result = fs.mlmc(problem, fs.Hierarchy(ROD, 1 / 4), LEFT, rmse=1e-5)
    assert result.converged
    assert abs(result.estimate - truth) < 1e-5


def test_a_well_and_an_outflow_layer_take_their_share():
    mesh = ROD.mesh(1 / 8)
    mesh = fs.Mesh(mesh.points, mesh.cells, [fs.Group("well", 1, 0, [[4]])])
    drained = fs.SPDE(
        source=1.0, boundary=[fs.Dirichlet(0, "well"), fs.Neumann()], end_time=math.inf
    )
    assert exact(drained, mesh, fs.Flux("well")) == pytest.approx(-1.0)
    swept = fs.SPDE(diffusion=1e-3, advection=-1.0, source=1.0, end_time=math.inf)
    result = fs.mlmc(swept, fs.Hierarchy(mesh), RIGHT, rmse=1e-3)
    assert result.converged
    assert abs(result.estimate + 0.999) < 3e-3


def flow_deviation(film, tau, wall):
    """That of a rod between random air at x = 0 and a held end, by its transfer function."""

    def spectrum(s):
        k = np.sqrt(1j * (omega := math.exp(s)))
        flow = film * k / (film * np.tanh(k) + k) * (2 * np.exp(-k) / (1 + np.exp(-2 * k))) ** wall
        return abs(flow) ** 2 * 2 * tau * omega / (np.pi * (1 + (omega * tau) ** 2))

    return math.sqrt(integrate.quad(spectrum, -20, 25, limit=200)[0])


WALL = fs.SPDE(
    boundary=[fs.Dirichlet(0, at(1)), fs.Robin(3.0, fs.Random(4.0, 1.0, 0.3, name="air"), at(0))],
    end_time=math.inf,
)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("wall", [0, 1])
def test_random_air_is_part_of_the_flow(wall, dim):
    problem = replace(WALL, boundary=[*WALL.boundary, *[fs.Neumann()] * (dim - 1)])
    levels, flux = (
        fs.Hierarchy([ROD, SQUARE][dim - 1], 1 / 4),
        fs.Flux(at(wall), outward=bool(wall)),
    )
    mean, deviation, p = 3.0, flow_deviation(3.0, 0.3, wall), special.ndtr(-4)
    asked = [flux, fs.StandardDeviation(flux), fs.Exceeds(mean + 4 * deviation, flux)]
    found = fs.mlmc(problem, levels, asked, rtol=[1e-3, 3e-3, 0.05], seed=1)
    for result, truth, rtol in zip(found, [mean, deviation, p], [1e-3, 3e-3, 0.05], strict=True):
        assert result.converged
        assert result.estimate == pytest.approx(truth, rel=3 * rtol)


def test_a_peak_over_time_given_a_reading_is_that_of_the_one_unknown(tmp_path):
    """With air that never changes, the flow is the air's value times the answer to unit air."""
    cycle = fs.TimeSeries([0, 0.5, 1], [1.0, 2.0, 0.0])

    def wall(air):
        return fs.SPDE(boundary=[fs.Dirichlet(0, at(1)), fs.Robin(3.0, air * cycle, at(0))])

    times, problem = [0.25, 0.5, 1.0], wall(fs.Random(1.0, 2.0, math.inf))
    unit = fs.solve_history(wall(1.0), ROD.mesh(1 / 256), times)
    flows, seen = unit.expectation(LEFT), unit.at(0.25).mean[1, 0]
    variance = 1 / (1 / 4 + (seen / 0.5) ** 2)
    mean, deviation = variance * (1 / 4 + seen * 0.4 / 0.5**2), math.sqrt(variance)
    z = mean / deviation
    above = mean * special.ndtr(z) + deviation * math.exp(-(z**2) / 2) / math.sqrt(2 * np.pi)
    asked = {
        fs.OverTime(LEFT, times): flows.max() * above + flows.min() * (mean - above),
        fs.OverTime(LEFT, times, np.mean): flows.mean() * mean,
        fs.Quantile(0.999, fs.OverTime(LEFT, times)): flows.max()
        * (mean + deviation * special.ndtri(0.999)),
    }
    options = {"given": fs.Observations([0.25], [0.4], 0.5, 0.5), "checkpoint": tmp_path}
    for rmse in 0.03, 0.01:
        found = fs.mlmc(problem, fs.Hierarchy(ROD, 1 / 4), [*asked], rmse=rmse, seed=1, **options)
        assert all(result.converged for result in found)
        assert [x.estimate for x in found] == pytest.approx([*asked.values()], abs=3 * rmse)


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_thermal_bridge_of_iso_10211(adaptive):
    problem = fs.SPDE(
        diffusion={"concrete": 1.15, "wood": 0.12, "aluminium": 230.0, "insulation": 0.029},
        boundary=[
            fs.Neumann(),
            fs.Robin(1 / 0.11, 20.0, at(0, 1)),
            fs.Robin(1 / 0.06, 0.0, at(0.0475, 1)),
        ],
        end_time=math.inf,
    )
    levels = fs.Hierarchy(ROOT / "benchmarks" / "bridge.geo", 0.01, adaptive=adaptive)
    result = fs.mlmc(problem, levels, fs.Flux(at(0, 1)), rmse=0.003 if adaptive else 0.01)
    assert result.converged
    assert abs(result.estimate - 9.4915) < 2 * result.rmse


@pytest.mark.parametrize(
    "data",
    [
        {"noise": fs.Modes([1.0])},
        {"boundary": [fs.Neumann(where=at(0), noise=fs.Modes([1.0]))]},
        {"boundary": [fs.Dirichlet(fs.Random(0.0, 1.0, 0.5))]},
    ],
)
def test_a_flow_of_infinite_variance_has_a_mean_and_says_that_it_has_no_more(data):
    problem, levels = fs.SPDE(**data), fs.Hierarchy(ROD, 1 / 4)
    assert fs.mlmc(problem, levels, LEFT, rmse=0.01).estimate == 0
    with pytest.warns(fs.AccuracyWarning) as caught:
        assert not fs.mlmc(problem, levels, fs.StandardDeviation(LEFT), rmse=0.01).converged
    assert any("infinite variance" in str(each.message) for each in caught)


def test_white_noise_that_vanishes_at_the_wall_leaves_a_finite_variance():
    problem = fs.SPDE(noise=fs.Modes([lambda x: np.sin(np.pi * x[0])]), end_time=math.inf)
    result = fs.mlmc(problem, fs.Hierarchy(ROD, 1 / 4), fs.StandardDeviation(LEFT), rmse=1e-3)
    assert result.converged
    assert result.estimate == pytest.approx(2**-0.5, abs=3e-3)


def test_a_field_notices_that_its_functions_have_changed():
    fields = [fs.solve(fs.SPDE(source=lambda x: k + x[0]), ROD.mesh(1 / 4)) for k in (1, 2)]  # noqa: B023
    assert fields[1].expectation(fs.Flux()) == pytest.approx(-2.5, abs=1e-3)
    with pytest.raises(fs.InputError, match="other values than when"):
        fields[0].expectation(fs.Flux())
    with pytest.raises(fs.InputError, match="needs the problem's coefficients"):
        pickle.loads(pickle.dumps(fields[1])).expectation(fs.Flux())


MESH, SEEN = ROD.mesh(1 / 4), fs.Observations([0.5], [1.5], 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.mc(fs.SPDE(), fs.Level(MESH, 4), LEFT, 8), "without time steps"),
        (lambda: fs.mc(WALL, MESH, fs.Flux(at(0.5)), 8), "must select walls"),
        (lambda: fs.mc(WALL, MESH, fs.Flux(at(2)), 8), "selects no facet"),
        (lambda: fs.mc(fs.SPDE(boundary=[fs.Periodic(1)]), MESH, LEFT, 8), "periodic wall"),
        (lambda: fs.mc(WALL, MESH, fs.Exceeds(1, LEFT), 8, sampler="path"), "cannot serve.*Flux"),
        (lambda: fs.solve(WALL, MESH).condition(SEEN).expectation(LEFT), "with given="),
        (lambda: LEFT(np.zeros((1, 5)), MESH), "needs the problem's coefficients"),
    ],
)
def test_what_is_no_flow_through_a_wall_is_refused(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
def test_the_check_of_a_fluctuation_draws_no_more_samples_for_a_flow():
    """A flow is linear, so it feels no error of the fluctuation, however much that scatters it."""
    walls = [fs.Dirichlet(0.0, at(0, axis=1)), fs.Robin(8.0, fs.Random(1.0, 3.0, 0.2))]
    problem, levels = fs.SPDE(diffusion=0.1, boundary=walls), fs.Hierarchy(SQUARE, 1 / 4)

    def samples_seen(flow_rmse):
        counts = []
        peak = fs.Functional(lambda values, mesh: counts.append(len(values)) or values.max(axis=1))
        asked = [peak, fs.Flux(at(0, axis=1))]
        fs.mlmc(problem, levels, asked, rmse=[0.3, flow_rmse], max_levels=3, seed=1)
        return sum(counts)

    assert samples_seen(0.05) < 2 * samples_seen(1.0)  # and not 400 times, as 1 / rmse² would be
