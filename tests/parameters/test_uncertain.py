"""Random parameters against quadrature over them."""

import math

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, special, stats
from sine_rod import MIDDLE, levels, middle, rod

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
MODEL = fs.Uncertain(
    rod, {"conductivity": stats.lognorm(0.15, scale=0.5), "power": stats.uniform(1, 1), "size": 1.0}
)
Z, W = hermegauss(120)
W = W / W.sum()
CONDUCTIVITY, POWER = np.meshgrid(0.5 * np.exp(0.15 * Z), 1 + stats.norm.cdf(Z), indexing="ij")
MEANS, DEVIATIONS = middle(CONDUCTIVITY, POWER, 1.0)
LAW = stats.norm(MEANS, DEVIATIONS)


def expected(values):
    return W @ values @ W


def quantile(p):
    return optimize.brentq(lambda q: expected(LAW.cdf(q)) - p, 0, 20)


def tail_mean(p):
    q = quantile(p)
    return q + expected(DEVIATIONS**2 * LAW.pdf(q) + (MEANS - q) * LAW.sf(q)) / (1 - p)


VARIANCE = expected(MEANS**2 + DEVIATIONS**2) - expected(MEANS) ** 2
KNOWN = {
    "value": (MIDDLE, expected(MEANS), 0.005),
    "norm": (fs.SquaredNorm(), expected(MEANS**2 + DEVIATIONS**2) / 2, 0.01),
    "event": (fs.Exceeds(4.0), expected(LAW.sf(4.0)), 0.05),
    "rare event": (fs.Exceeds(8.0, MIDDLE), expected(LAW.sf(8.0)), 0.15),
    "low event": (fs.Exceeds(1.5, MIDDLE, below=True), expected(LAW.cdf(1.5)), 0.1),
    "quantile of the peak": (fs.Quantile(0.99), quantile(0.99), 0.01),
    "far quantile": (fs.Quantile(1 - 1e-5, MIDDLE), quantile(1 - 1e-5), 0.01),
    "low quantile": (fs.Quantile(0.05, MIDDLE), quantile(0.05), 0.01),
    "tail mean": (fs.TailMean(0.9, MIDDLE), tail_mean(0.9), 0.01),
    "deviation": (fs.StandardDeviation(), math.sqrt(VARIANCE), 0.03),
}


@pytest.mark.parametrize("case", KNOWN)
def test_mlmc_is_within_its_error_of_quadrature(case):
    functional, truth, rtol = KNOWN[case]
    result = fs.mlmc(MODEL, levels(), functional, rtol=rtol, seed=1)
    assert result.converged
    assert abs(result.estimate - truth) < 3 * rtol * truth
    assert result.levels[-1].samples < result.levels[0].samples


def test_both_levels_of_a_pair_see_the_same_parameters():
    result = fs.mlmc(MODEL, levels(), fs.SquaredNorm(), samples=[8, 8], seed=1)
    assert result.levels[1].variance < 0.01 * result.levels[1].value_variance


def test_several_functionals_share_their_points_and_a_statistic_has_its_picture():
    names = "value", "quantile of the peak", "event"
    functionals, truths, _ = zip(*map(KNOWN.get, names), strict=True)
    results = fs.mc(MODEL, levels()[2], functionals, rtol=[0.02, 0.02, 0.1], seed=1)
    for result, truth in zip(results, truths, strict=True):
        assert abs(result.estimate - truth) < 4 * result.standard_error + 0.01 * truth
    tail = results[1].plot().axes[1].lines[0]
    assert np.interp(quantile(0.5), *tail.get_data()) == pytest.approx(0.5, abs=0.1)


def test_a_problem_without_noise_has_the_law_of_its_parameters():
    model = fs.Uncertain(
        lambda power: fs.SPDE(source=8 * power, end_time=math.inf), {"power": stats.gamma(4)}
    )
    asked = [fs.Quantile(0.95), fs.Exceeds(6.0), fs.Flux(outward=True)]
    results = fs.mc(model, levels()[0], asked, rtol=[0.05, 0.1, 0.05], seed=1)
    truths = stats.gamma(4).ppf(0.95), stats.gamma(4).sf(6), 32
    for result, truth, rtol in zip(results, truths, (0.05, 0.1, 0.05), strict=True):
        assert result.estimate == pytest.approx(truth, rel=3 * rtol)


def test_an_event_over_time_under_a_random_memory():
    """An insulated rod sums up its source, which is an Ornstein–Uhlenbeck process."""

    def model(memory):
        return fs.SPDE(source=fs.Random(0, 1, memory), boundary=[fs.Neumann()])

    memory = 0.3 * np.exp(0.5 * Z)
    variances = 2 * memory * (0.5 - memory * -np.expm1(-0.5 / memory))
    event = fs.Exceeds(1.0, fs.OverTime(MIDDLE, [0.5]))
    uncertain = fs.Uncertain(model, {"memory": stats.lognorm(0.5, scale=0.3)})
    result = fs.mc(uncertain, levels()[0], event, rtol=0.05, seed=1)
    assert result.estimate == pytest.approx(W @ stats.norm.sf(variances**-0.5), rel=0.15)


def test_a_parameter_may_make_the_data_too_narrow_for_the_mesh():
    """An insulated rod keeps all the heat of a source, however narrow that is."""

    def model(width):
        def source(x):
            return np.exp(-(((x[0] - 0.43) / width) ** 2)) / width / np.sqrt(np.pi)

        return fs.SPDE(source=source, boundary=[fs.Neumann()])

    law = stats.loguniform(1e-4, 1e3)
    truth = np.mean(special.erf(np.outer([0.43, 0.57], 1 / law.ppf(np.arange(0.5, 999) / 999))))
    result = fs.mc(fs.Uncertain(model, {"width": law}), levels()[0], fs.Average(), 128, seed=1)
    # Without scans, the widths below 0.01 would lose their heat, and they are over a quarter.
    assert abs(result.estimate - truth) < 4 * result.standard_error < 1 / 8


def test_a_parameter_may_switch_on_a_pulse_that_its_median_lacks():
    def model(height):
        pulse = lambda x, t: 1e3 * height * (0.7 < t < 0.701) + 0 * x[0]  # noqa: E731
        return fs.SPDE(source=pulse, boundary=[fs.Neumann()])

    uncertain = fs.Uncertain(model, {"height": stats.bernoulli(0.5)})
    result = fs.mc(uncertain, levels()[0], fs.Average(), 16, seed=1)
    assert result.estimate == pytest.approx(0.5, abs=1e-6)  # each net has a point in each half


@pytest.fixture(scope="module")
def line():
    def model(left, right):
        wall = fs.Dirichlet(lambda x: left * (1 - x[0]) + right * x[0])
        return fs.SPDE(boundary=[wall], end_time=math.inf)

    seen = fs.Observations([0.3, 0.4, 0.5, 0.6, 0.7], [-1.1, -0.9, -1.0, -1.1, -0.9], 0.1)
    return model, fs.fit(model, levels()[0], seen, {"left": 0, "right": 0, "noise_std": 0.1})


def test_a_fit_gives_its_joint_normal_law(line):
    model, fit = line
    result = fs.mc(
        fs.Uncertain(model, fit), levels()[0], fs.StandardDeviation(MIDDLE), rtol=0.02, seed=1
    )
    assert result.estimate == pytest.approx(fit.parameters["noise_std"] / math.sqrt(5), rel=0.06)


def test_a_correlated_parameters_share_is_what_it_adds_to_the_others(line):
    model, fit = line
    shares = fs.contributions(fs.Uncertain(model, fit), levels()[0], MIDDLE, seed=1)
    covariance = fit.covariance[:2, :2]
    left = 1 / np.linalg.inv(covariance)[0, 0] / covariance.sum()
    assert list(shares.values()) == pytest.approx([left, left], abs=0.04)


@pytest.mark.parametrize("is_event", [False, True])
def test_contributions_are_the_total_indices_by_quadrature(is_event):
    functional = fs.Exceeds(3.5, MIDDLE) if is_event else fs.Maximum()
    shares = fs.contributions(MODEL, levels()[3], functional, seed=1)
    t = stats.norm.ppf(u := (np.arange(150) + 0.5) / 150)
    conductivity, power, noise = np.meshgrid(0.5 * np.exp(0.15 * t), 1 + u, t, indexing="ij")
    mean, deviation = middle(conductivity, power, 1.0)
    values = mean + deviation * noise > 3.5 if is_event else mean + deviation * noise
    for axis, name in enumerate(["conductivity", "power", "noise"]):
        truth = values.var(axis=axis).mean() / values.var()
        assert shares[name] == pytest.approx(truth, abs=4 * shares[name].standard_error)
        assert shares[name].standard_error <= 0.02
    assert list(shares.values()) == sorted(shares.values(), reverse=True)


def test_fixed_parameters_give_the_plain_estimate():
    values = {"conductivity": 0.5, "power": 1.0, "size": 1.0}
    plain, fixed = (
        fs.mc(problem, levels()[0], fs.Maximum(), 100, seed=1).estimate
        for problem in (rod(**values), fs.Uncertain(rod, values))
    )
    assert plain == fixed


@pytest.mark.parametrize(
    ("laws", "keywords", "text"),
    [
        ({}, {"given": fs.Observations([0.5], [1.0], 0.1)}, r"cannot take given=.*fem_spde\.fit"),
        ({}, {"checkpoint": "folder"}, "cannot take checkpoint="),
        ({"conductivity": stats.norm(0.5, 1)}, {}, r"conductivity=-\d.*diffusion"),
        ({"power": stats.norm(0, -1)}, {}, "the law of power"),
        ({"power": stats.lognorm}, {}, "the law of power"),
        ({"power": (1, 2)}, {}, "or a law from scipy.stats"),
    ],
)
def test_mistakes_are_named(laws, keywords, text):
    with pytest.raises(fs.InputError, match=text):
        fs.mlmc(
            fs.Uncertain(rod, MODEL.parameters | laws),
            levels(),
            MIDDLE,
            rmse=0.1,
            seed=1,
            **keywords,
        )
