"""``sensitivities`` against analytic derivatives."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from sine_rod import MIDDLE, levels, middle, rod

import fem_spde as fs

AT = {"conductivity": 0.5, "power": 1.5, "size": 1.0}
KNOWN = {
    "value": (MIDDLE, lambda m, s: m),
    "norm": (fs.SquaredNorm(), lambda m, s: (m**2 + s**2) / 2),
    "quantile": (fs.Quantile(0.99, MIDDLE), lambda m, s: stats.norm(m, s).ppf(0.99)),
    "quantile of the peak": (fs.Quantile(0.99), lambda m, s: stats.norm(m, s).ppf(0.99)),
    "deviation": (fs.StandardDeviation(MIDDLE), lambda m, s: s),
    "event": (fs.Exceeds(3.3, MIDDLE), lambda m, s: stats.norm(m, s).sf(3.3)),
    "rare event": (fs.Exceeds(4.5), lambda m, s: stats.norm(m, s).sf(4.5)),
}


def derivative(f, at, name):
    up, down = (f(**at | {name: at[name] + step}) for step in (1e-6, -1e-6))
    return (up - down) / 2e-6


@pytest.mark.parametrize("case", KNOWN)
def test_derivatives_are_within_their_errors(case):
    functional, known = KNOWN[case]
    found = fs.sensitivities(rod, levels(), functional, AT, rtol=0.03, seed=1)
    truths = {name: derivative(lambda **p: known(*middle(**p)), AT, name) for name in AT}
    least = 0.01 * max(abs(truths[name] * AT[name]) for name in AT)
    for name, result in found.items():
        allowed = 0.03 * max(abs(truths[name]), least / AT[name])
        assert result.converged
        assert result.rmse < 1.1 * allowed
        assert abs(result.estimate - truths[name]) < 3 * allowed, name


def test_the_error_includes_the_meshs_and_one_mesh_leaves_it_out():
    def model(conductivity):
        return rod(conductivity, 1.0, 0.0)

    at, phi, mesh = {"conductivity": 1.0}, fs.PointValue(1 / 3), levels()[0]
    (fine,) = fs.sensitivities(model, levels(), phi, at, rmse={"conductivity": 1e-3}).values()
    (coarse,) = fs.sensitivities(model, mesh, phi, at, rmse=1e-3).values()
    assert abs(fine.estimate + math.sin(math.pi / 3)) <= fine.rmse <= 1e-3
    assert coarse.estimate == pytest.approx(-(2 * math.sqrt(0.5) + 1) / 3, abs=1e-3)


def skin(heater, start):
    """The heater warms a skin that no level resolves by 3 for each unit, above the start."""
    flux = heater * 3 * math.sqrt(math.pi * 1e-9) / 2
    walls = [fs.Neumann(), fs.Neumann(flux, lambda x: x[0] < 1e-9)]
    return fs.SPDE(diffusion=1e-9, initial=start, noise=fs.Modes([0.1]), boundary=walls)


@pytest.mark.parametrize("phi", [fs.PointValue(0), fs.Quantile(0.9, fs.PointValue(0))], ids=repr)
@pytest.mark.parametrize("heater", [0.0, 0.1])
def test_a_mesh_error_is_charged_to_the_parameter_that_makes_it(heater, phi):
    at = {"heater": heater, "start": 10.0}
    with pytest.warns(fs.AccuracyWarning, match="not converged|^the derivative by start"):
        found = fs.sensitivities(skin, levels(), phi, at, rmse=0.2, max_levels=3, seed=1)
    text = found["heater"].warnings[0]
    size = float(re.search(r"flux of Neumann.*may move the estimate by (\S+)\. ", text)[1])
    assert size == pytest.approx(3 - found["heater"].estimate, rel=1 / 4)
    assert found["start"].estimate == pytest.approx(1.0)
    assert "does not resolve" not in found["start"].warnings[0]


def test_a_derivative_is_refined_for_a_skin_that_the_nominal_problem_lacks():
    def model(flux):
        return fs.SPDE(diffusion=1e-6, boundary=[fs.Neumann(1e-3 * flux)])

    (found,) = fs.sensitivities(model, levels(), fs.PointValue(0), {"flux": 0}, rmse=0.1).values()
    assert abs(found.estimate - 2 / math.sqrt(math.pi)) < found.rmse < 0.1


def test_a_mesh_error_that_the_parameter_leaves_alone_needs_no_finer_level():
    def model(start):
        return skin(1.0, start)

    (found,) = fs.sensitivities(model, levels(), fs.PointValue(0), {"start": 1}, rtol=0.01).values()
    assert (found.estimate, len(found.levels)) == (pytest.approx(1.0), 3)


def test_a_parameter_of_zero_and_one_without_effect():
    def model(heater, colour):
        pulse = lambda x, t: 1e3 * heater * (0.7 < t < 0.701) + 0 * x[0]  # noqa: E731
        return fs.SPDE(source=pulse, noise=fs.Modes([0.1]), boundary=[fs.Neumann()], initial=1.0)

    at = {"heater": 0.0, "colour": 3.0, "noise_std": 0.1}
    found = fs.sensitivities(model, levels()[0], fs.SquaredNorm(), at, rtol=0.02, seed=1)
    assert list(found) == ["heater", "colour"]
    assert found["heater"].estimate == pytest.approx(2.0, rel=1e-3)
    assert (found["colour"].estimate, found["colour"].rmse) == (0, 0)


def test_the_unit_of_a_parameter_of_zero_changes_nothing():
    def derivative_in(unit):
        def model(conductivity, extra):
            return rod(conductivity, 1.5 + unit * extra, 1.0)

        at, phi = {"conductivity": 0.5, "extra": 0.0}, fs.PointValue(1 / 3)
        found = fs.sensitivities(model, levels(), phi, at, rtol=0.003)
        return (
            found["extra"].estimate / unit,
            found["extra"].bias / unit,
            found["conductivity"].bias,
        )

    plain = derivative_in(1.0)
    assert plain[0] == pytest.approx(2 * math.sin(math.pi / 3), rel=0.003)
    for unit in 1e-9, 1e9:
        assert derivative_in(unit) == pytest.approx(plain, rel=1e-4)


def test_a_parameter_of_zero_is_sized_at_the_times_that_are_asked_about():
    """The extra heat at the start has all but gone by the end."""

    def model(extra):
        def initial(x):
            return (1 + extra) * np.sin(np.pi * x[0])

        return fs.SPDE(source=1.0, initial=initial, end_time=3.0)

    early = fs.OverTime(MIDDLE, [1e-3], lambda values: np.exp(values[..., 0]))
    (found,) = fs.sensitivities(model, levels()[4], early, {"extra": 0}, rtol=0.01).values()
    decay = math.exp(-1e-3 * np.pi**2)
    assert found.estimate == pytest.approx(decay * math.exp(decay + 1e-3), rel=0.01)


def test_an_angle_of_zero_keeps_a_short_step_however_little_it_matters():
    def model(angle):
        return rod(1.0, 1 + 1e-4 * math.sin(angle), 0.0)

    (found,) = fs.sensitivities(model, levels(), MIDDLE, {"angle": 0}, rtol=0.01).values()
    assert found.estimate == pytest.approx(1e-4, rel=0.01)


def test_a_step_that_is_too_long_is_shortened():
    def model(kelvin):
        return rod(1.0, math.exp((kelvin - 300) / 5), 0.0)

    (found,) = fs.sensitivities(model, levels(), MIDDLE, {"kelvin": 300}, rtol=0.01).values()
    assert found.estimate == pytest.approx(0.2, rel=0.01)


def test_several_times_readings_and_flows():
    at, times = {"conductivity": 0.5}, [0.0, 0.1]
    seen = fs.Observations([0.5], [2.5], 0.2, times=0.0)

    def model(conductivity):
        return rod(conductivity, 1.0, 1.0)

    def known(conductivity):
        m, s = middle(conductivity, 1.0, 1.0)
        return m + math.exp(-0.1 * np.pi**2 * conductivity) * s**2 / (s**2 + 0.04) * (2.5 - m)

    later = fs.OverTime(MIDDLE, times, lambda values: values[..., 1])
    (found,) = fs.sensitivities(model, levels(), later, at, rtol=0.02, given=seen, seed=1).values()
    assert found.estimate == pytest.approx(derivative(known, at, "conductivity"), rel=0.06)
    flows = fs.sensitivities(rod, levels(), fs.Flux(outward=True), AT, rtol=0.01)
    assert [x.estimate for x in flows.values()] == pytest.approx([0, 2 * np.pi, 0], abs=1e-4)


def test_low_rank_laws_with_turning_modes_share_their_samples():
    """X − E X scales with the noise's deviation, and so does its maximum."""

    def square(size, length):
        return fs.SPDE(diffusion=0.1, noise=fs.Matern(size**2, (length, 0.4), 2.5))

    at, mesh = {"size": 2.0, "length": 0.4}, fs.Rectangle((0, 0), (1, 1)).mesh(1 / 10)
    how = {"method": "low-rank", "seed": 1}
    found = fs.sensitivities(square, mesh, fs.Maximum(), at, rmse=0.01, **how)
    peak = fs.mc(square(**at), mesh, fs.Maximum(), rmse=0.005, **how)
    assert found["size"].estimate == pytest.approx(
        peak.estimate / 2, abs=4 * found["size"].rmse + 0.01
    )
    assert found["length"].levels[0].variance < peak.levels[0].value_variance / 0.4**2


@pytest.mark.parametrize(
    ("model", "keywords", "text"),
    [
        (lambda a: rod(1 / (a >= 1), 1, 1), {"rtol": 0.1}, "a=0.97: ZeroDivision.*below and above"),
        (lambda a: rod(1, a, 1), {}, "either rmse or rtol"),
        (lambda a: rod(1, a, 1), {"rmse": {"b": 1}}, r"keys \['a'\]"),
    ],
)
def test_mistakes_are_named(model, keywords, text):
    with pytest.raises(fs.InputError, match=text):
        fs.sensitivities(model, levels(), MIDDLE, {"a": 1.0}, **keywords)
