"""Data that the first levels miss gives the right answer, or a warning that names it."""

import numpy as np
import pytest
from problems import PLATE, PLATE_LEVELS, SQUARE

import fem_spde as fs

ROD, CUBE = fs.Interval(0, 1), fs.Polyhedron(list(np.ndindex(2, 2, 2)))
FAINT = fs.Matern(0.01, 0.25, 2.5)
UNIFORM = fs.Modes([1.0])
SEALED = [fs.Neumann()]
HEAT, NORM = fs.Integral(lambda u: u), fs.SquaredNorm()


def run(functional, rmse, domain=ROD, options=None, **data):
    levels = fs.Hierarchy(domain, h0=1 / 4, steps0=4)
    return fs.mlmc(fs.SPDE(**data), levels, functional, rmse=rmse, seed=1, **(options or {}))


def assert_right(truth, functional, rmse, *arguments, **data):
    result = run(functional, rmse, *arguments, **data)
    assert result.converged
    assert abs(result.estimate - truth) <= 3 * rmse
    return result


def assert_named(cause, functional, rmse, domain=ROD, sampler="covariance", **data):
    with pytest.warns(fs.AccuracyWarning, match=f"not converged.*{cause}"):
        result = run(functional, rmse, domain, {"max_levels": 3, "sampler": sampler}, **data)
    assert not result.converged
    assert result.bias > rmse


def inside(value, low, high):
    return (low <= value) & (value < high)


def side(axis, value):
    return lambda x: abs(x[axis] - value) < 1e-9


def test_a_flux_through_two_materials_meets_their_resistance():
    assert_right(
        0.3 / 0.5 + 0.7 / 50, fs.PointValue(1), 0.01, noise=FAINT, end_time=10,
        diffusion=lambda x: 0.5 + 49.5 * (x[0] >= 0.3), boundary=[fs.Neumann(1, side(0, 1))],
    )  # fmt: skip


FILM = {
    "diffusion": lambda x: 1 - 0.99 * inside(x[0], 0.4, 0.41),
    "boundary": [fs.Neumann(), fs.Dirichlet(0, side(0, 0)), fs.Dirichlet(1, side(0, 1))],
    "end_time": 5,
}


def test_an_insulating_film_takes_its_share_of_the_drop():
    data = FILM | {"boundary": FILM["boundary"][1:]}
    assert_right(1 - 0.25 / (0.99 + 1), fs.PointValue(0.75), 0.01, noise=FAINT, **data)


@pytest.mark.parametrize("domain", [SQUARE, CUBE], ids=["2D", "3D"])
def test_a_film_that_the_levels_cannot_reach_is_named(domain):
    point = fs.PointValue([0.75, 0.5, 0.5][: 2 + (domain is CUBE)])
    assert_named(r"diffusion has layers.*x = \(0\.[34]", point, 0.01, domain, **FILM)


@pytest.mark.parametrize("domain", [ROD, SQUARE], ids=["1D", "2D"])
def test_a_heating_wire_gives_its_power_at_once(domain):
    def wire(x):
        return 250.0 * inside(x[0], 0.328, 0.332)

    result = assert_right(1, HEAT, 0.02, domain, source=wire, noise=FAINT, boundary=SEALED)
    assert len(result.levels) == 3


def test_a_short_length_scale_gives_the_sum_of_its_spectrum():
    a, length, k = 1e-6, 0.002, np.pi * (np.arange(20_000) + 0.5)
    spectrum = 4 * length / 3**0.5 * (1 + k**2 * length**2 / 3) ** -2
    truth = spectrum @ (-np.expm1(-2 * a * k**2) / (2 * a * k**2))
    noise = fs.Matern(1, length, 1.5)
    assert_right(truth, NORM, 0.08, diffusion=a, noise=noise, boundary=SEALED)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("initial", lambda x: np.sin(1000 * np.pi * x[0])),
        ("source", lambda x: np.sin(1000 * np.pi * x[0])),
        ("noise", fs.Matern(1, 1e-4, 2.5)),
        ("initial_covariance", fs.Modes([lambda x: np.sin(1000 * np.pi * x[0])])),
    ],
)
def test_structure_within_the_cells_is_named(name, data):
    assert_named(f"{name} varies within the cells", NORM, 0.1, diffusion=1e-9, **{name: data})


def test_a_heater_that_runs_for_five_minutes_of_a_day_gives_its_energy():
    def heater(x, t):
        return 12.0 * (10 <= 60 * t < 15)

    assert_right(1, HEAT, 0.1, diffusion=0.01, source=heater, end_time=24, boundary=SEALED)


def test_a_daily_cycle_that_every_step_sees_at_midnight_gives_its_mean():
    def sun(x, t):
        return 2 * np.sin(np.pi * t) ** 2

    assert_right(64, HEAT, 0.2, source=sun, noise=FAINT, end_time=64, boundary=SEALED)


def burst(t):
    return 10.0 if 0.8 <= t < 0.81 else 1.0


SLOW_DECAY = pytest.mark.filterwarnings("ignore:the variance of the corrections hardly falls")


@SLOW_DECAY
def test_a_burst_of_noise_adds_its_variance():
    assert_right(0.99 + 1, NORM, 0.03, noise=UNIFORM, noise_scale=burst, boundary=SEALED)


def pulse(x, t):
    return 100.0 * (0.8 <= t < 0.81)


@pytest.mark.parametrize("sampler", ["covariance", "path"])
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("source", {"source": lambda x, t: 1e3 * pulse(x, t) * inside(x[0], 0.6, 0.601)}),
        ("reaction", {"reaction": pulse, "initial": 1.0}),
        ("advection", {"advection": lambda x, t: 0.3 * pulse(x, t), "initial": lambda x: 9 * x[0]}),
        ("noise_scale", {"noise_scale": burst}),
        ("the flux of Neumann", {"boundary": [fs.Neumann(pulse)]}),
        ("the value of Robin", {"boundary": [fs.Robin(1.0, pulse)]}),
        ("the value of Dirichlet", {"boundary": [fs.Dirichlet(lambda x, t: 3 * pulse(x, t))]}),
    ],
)
def test_a_pulse_between_the_steps_is_named_with_its_time(name, data, sampler):
    data = {"diffusion": 0.1, "noise": UNIFORM, "boundary": SEALED} | data
    assert_named(rf"{name} changes between.*t = 0\.80", NORM, 0.1, sampler=sampler, **data)


def test_the_phase_of_a_cycle_without_a_mean_is_not_missed():
    """X' = sin 2πt − X has the periodic solution (sin 2πt − 2π cos 2πt) / (1 + 4π²)."""

    def tide(x, t):
        return np.sin(2 * np.pi * t)

    data = {"source": tide, "boundary": [fs.Robin(0.5)], "diffusion": 1e3, "end_time": 64}
    assert_named("source changes between", HEAT, 0.02, noise=FAINT, **data)


def test_given_samples_a_missed_pulse_counts_in_the_bias():
    problem, levels = (
        fs.SPDE(source=pulse, noise=FAINT, boundary=SEALED),
        fs.Hierarchy(ROD, 0.25, 4),
    )
    with pytest.warns(fs.AccuracyWarning, match="source changes between"):
        result = fs.mlmc(problem, levels, HEAT, [500, 100, 100], seed=1)
    assert not result.converged
    assert result.bias == pytest.approx(1, rel=0.02)  # the scan's times are 1% of the pulse apart


def test_given_samples_corrections_that_grow_get_their_cause_named():
    problem, levels = fs.SPDE(diffusion=100, noise=UNIFORM), fs.Hierarchy(ROD, 0.25, 4)
    with pytest.warns(fs.AccuracyWarning, match="time steps are longer"):
        result = fs.mlmc(problem, levels, NORM, [500, 300, 100], seed=1)
    assert not result.converged
    assert result.bias == np.inf


def test_a_quenched_bar_keeps_its_maximum():
    assert_right(1, fs.Maximum(), 0.02, diffusion=1e-5, initial=1, noise=fs.Matern(1e-6, 0.25, 2.5))


@pytest.mark.parametrize("data", [{"initial": 1}, {"source": 1}, {"noise": UNIFORM}], ids=str)
def test_an_overshoot_at_a_cold_wall_is_named(data):
    assert_named("overshoots", fs.Maximum(), 0.03, SQUARE, diffusion=1e-7, **data)


@SLOW_DECAY
def test_a_long_time_gives_the_stationary_variance():
    noise = fs.Modes([lambda x: np.sin(np.pi * x[0])])
    assert_right(0.5 / (2 * np.pi**2), NORM, 0.002, noise=noise, end_time=1000)


def test_steps_that_damp_the_noise_are_named_beside_a_mean_that_converges():
    noise = fs.Modes([lambda x: np.sin(np.pi * x[0])])
    assert_named("time steps are longer", NORM, 0.005, noise=noise, source=3, end_time=1e5)


def test_a_strip_cooled_on_one_side_has_its_parabola():
    width, walls = 0.05, [fs.Neumann(), fs.Dirichlet(0, side(1, 0))]
    strip, average = fs.Rectangle((0, 0), (1, width)), fs.Integral(lambda u: u / width)
    truth = 60 * width**2 / (3 * 0.05)
    assert_right(
        truth, average, 0.03, strip, diffusion=0.05, source=60, noise=FAINT, boundary=walls
    )


@pytest.mark.parametrize("wall", [fs.Dirichlet(0, side(2, 0)), fs.Robin(100.0, 0, side(2, 0))])
def test_a_sheet_that_stays_one_cell_thick_is_named(wall):
    sheet = fs.Polyhedron(np.array(list(np.ndindex(2, 2, 2))) * [1, 1, 0.02])
    average, data = fs.Integral(lambda u: 50 * u), {"diffusion": 0.01, "source": 75}
    assert_named("one cell thick", average, 0.1, sheet, boundary=[fs.Neumann(), wall], **data)


def test_a_flux_patch_whose_edge_lies_beside_a_vertex_is_named():
    def patch(x):
        return (x[1] < 1e-9) & inside(x[0], 0.265, 0.485)

    walls = [fs.Neumann(), fs.Neumann(1.0, patch)]
    assert_named("ends inside a facet", HEAT, 0.01, SQUARE, boundary=walls)


def test_a_hot_spot_between_the_vertices_of_a_wall_is_named():
    walls = [fs.Dirichlet(lambda x: 100.0 * inside(x[0], 0.51, 0.52))]
    for functional in HEAT, fs.Maximum():
        assert_named("Dirichlet varies between", functional, 0.02, SQUARE, source=1, boundary=walls)


# Resolved problems, with the levels that their corrections alone ask for.
QUIET = {
    "interface on a vertex": (4, {"diffusion": lambda x: 1 + 9 * (x[0] > 0.5), "source": 9}),
    "switch on a step": (3, {"source": lambda x, t: 1.0 * (t >= 0.5), "boundary": SEALED}),
    "wall ramp": (3, {"boundary": [fs.Dirichlet(lambda x, t: t)]}),
    "smooth data": (4, {"diffusion": lambda x: 1 + x[0], "noise_scale": lambda t: 1 + t,
                        "reaction": lambda x, t: -t * x[0], "source": lambda x, t: 9 * np.sin(t)}),
}  # fmt: skip


@pytest.mark.parametrize(("levels", "data"), QUIET.values(), ids=QUIET)
def test_resolved_data_raises_no_doubt(levels, data):
    result = run(HEAT, 0.003, noise=FAINT, **data)
    assert result.converged
    assert len(result.levels) <= levels


def test_a_thin_insulated_strip_needs_no_second_cell():
    walls = [fs.Neumann(), fs.Dirichlet(0, side(0, 0))]
    strip, end = fs.Rectangle((0, 0), (1, 1e-3)), fs.PointValue((1, 0))
    result = assert_right(0.5, end, 0.01, strip, source=1, noise=FAINT, end_time=9, boundary=walls)
    assert len(result.levels) <= 4


def test_the_plate_raises_no_doubt():
    assert not fs.mlmc(PLATE, PLATE_LEVELS, fs.Maximum(), rmse=0.02, seed=1).warnings


def test_refining_on_suspicion_ends_before_it_takes_long(monkeypatch):
    monkeypatch.setattr("fem_spde.estimation.stopping._PATIENCE_SECONDS", 0.25)
    with pytest.warns(fs.AccuracyWarning, match="would take long.*initial varies within"):
        run(NORM, 0.1, diffusion=1e-15, initial=lambda x: np.sin(1e7 * x[0]), noise=UNIFORM)
