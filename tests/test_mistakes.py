"""Wrong models and impossible requests get an error that names the cause."""

import re

import numpy as np
import pytest
from problems import PAPER, PAPER_LEVELS, PLATE, PLATE_LEVELS, SQUARE, plate

import fem_spde as fs

LEVEL = fs.Level(SQUARE.mesh(1 / 4), 4)


def solve(level=LEVEL, **arguments):
    return fs.solve(fs.SPDE(**arguments), level)


def mc(functional=None, **arguments):
    return fs.mc(PLATE, LEVEL, functional or fs.Maximum(), **{"samples": 8} | arguments)


def mlmc(levels=PLATE_LEVELS, **arguments):
    return fs.mlmc(PLATE, levels, fs.Maximum(), **arguments)


def distance(x, y):
    return np.sqrt(((x - y) ** 2).sum(axis=0))


MISTAKES = [
    ("diffusion must be positive", lambda: fs.SPDE(diffusion=-1)),
    ("diffusion must be positive everywhere", lambda: solve(diffusion=lambda x: x[0] - 0.1)),
    ("diffusion must be f(x)", lambda: fs.SPDE(diffusion=lambda x, t: 1)),
    ("diffusion must be a finite real number", lambda: fs.SPDE(diffusion="1")),
    ("end_time must be positive", lambda: fs.SPDE(end_time=0)),
    ("source gave NaN", lambda: solve(source=lambda x: np.where(x[0] > 0.5, np.nan, 1))),
    ("source gave NaN", lambda: solve(source=lambda x, t: np.nan if t == 0.25 else 1)),
    ("source gave complex", lambda: solve(source=lambda x: 1j * x[0])),
    ("source gave the shape (3,", lambda: solve(source=np.sin)),
    ("source must give real numbers", lambda: solve(source=lambda x: None)),
    ("reaction must be a finite", lambda: fs.SPDE(reaction=np.inf)),
    ("initial gave the shape", lambda: solve(initial=lambda x: x[0][:, None])),
    ("advection has 3 components, but the mesh is 2D", lambda: solve(advection=(1, 0, 0))),
    ("advection has 3 components", lambda: solve(advection=lambda x: x + 1)),
    ("advection must be 2 numbers", lambda: solve(advection=1.0)),
    ("noise must be Matern", lambda: fs.SPDE(noise=lambda x, y: 1)),
    ("noise_scale must be a number or f(t)", lambda: fs.SPDE(noise_scale=lambda x, t: 1)),
    ("noise_scale gave NaN", lambda: solve(noise_scale=lambda t: np.nan)),
    ("noise_scale must give one number", lambda: solve(noise_scale=lambda t: [t, t])),
    ("length_scale must be positive", lambda: fs.Matern(1, 0)),
    ("variance must not be negative", lambda: fs.Matern(-1)),
    ("nu must be positive", lambda: fs.Matern(1, 1, 0)),
    ("Modes takes a list", lambda: fs.Modes(np.sin)),
    ("function 1 of Modes gave complex", lambda: solve(noise=fs.Modes([1, lambda x: 1j]))),
    ("kernel q must be a function of (x, y)", lambda: fs.Kernel(lambda r: r)),
    (
        "kernel of noise is not symmetric",
        lambda: solve(noise=fs.Kernel(lambda x, y: x[0] + 0 * y[0])),
    ),
    (
        "noise is not positive semidefinite",
        lambda: solve(noise=fs.Kernel(lambda x, y: distance(x, y) < 0.3)),
    ),
    ("initial_covariance is not positive", lambda: solve(initial_covariance=fs.Kernel(distance))),
    ("kernel q gave the shape", lambda: solve(noise=fs.Kernel(lambda x, y: x * y))),
    ("boundary must list", lambda: fs.SPDE(boundary=["left"])),
    ("matches no boundary facet", lambda: solve(boundary=[fs.Neumann(0, lambda x: x[0] > 2)])),
    ("claim them all", lambda: solve(boundary=[fs.Neumann(0), fs.Dirichlet(1)])),
    ("matches no physical group", lambda: solve(boundary=[fs.Neumann(0, "coast")])),
    ("where must give True or False", lambda: solve(boundary=[fs.Neumann(0, lambda x: x[0])])),
    ("coefficient of Robin must not be negative", lambda: fs.Robin(-1, 0)),
    ("steps must be a whole number", lambda: fs.Level(LEVEL.mesh, 2.5)),
    ("mesh must be a Mesh", lambda: fs.Level(SQUARE, 4)),
    ("refinement must be above 1", lambda: fs.Hierarchy(SQUARE, 0.5, 4, 1)),
    ("no last level", lambda: list(PLATE_LEVELS)),
    ("level must be a Level", lambda: fs.solve(PLATE, PLATE_LEVELS)),
    ("problem must be an SPDE", lambda: fs.solve(LEVEL, LEVEL)),
    ("method must be one of", lambda: fs.solve(PLATE, LEVEL, "closed_form")),
    ("solver must be one of", lambda: fs.solve(PLATE, LEVEL, solver="lu")),
    ("tol must lie between", lambda: fs.solve(PLATE, LEVEL, tol=2)),
    ("comm must be", lambda: fs.solve(PLATE, LEVEL, comm=0)),
    (
        "do not depend on time",
        lambda: fs.solve(plate(reaction=lambda x, t: t), LEVEL, "closed-form"),
    ),
    ("outside the domain", lambda: mc(fs.PointValue((1.2, 0.5)))),
    ("point must have 2 coordinates", lambda: mc(fs.PointValue(0.5))),
    ("functional must be an instance", lambda: mc(fs.Maximum)),
    ("one number for each sample", lambda: mc(fs.Functional(lambda values, mesh: values.max()))),
    ("functional gave NaN", lambda: mc(fs.Functional(lambda values, mesh: values[:, 0] * np.nan))),
    ("functional gave complex", lambda: mc(fs.Functional(lambda values, mesh: values[:, 0] * 1j))),
    ("must be a function of (values, mesh)", lambda: fs.Functional(lambda values: 0)),
    ("entry by entry", lambda: mc(fs.Integral(lambda values: values[0]))),
    ("Form must give an integral", lambda: mc(fs.Form(lambda u: u**2))),
    ("use fem_spde.mc", lambda: solve(noise=fs.Modes([1.0])).expectation(fs.Maximum())),
    ("either samples or rmse", lambda: mc(rmse=0.1)),
    ("either samples or rmse", mlmc),
    ("samples must be a whole number", lambda: mc(samples=0)),
    ("samples must list a count for each level", lambda: mlmc(samples=100)),
    ("samples must list a count for each level", lambda: mlmc([LEVEL], samples=[9, 9])),
    ("1 counts for 2 levels", lambda: mlmc(PLATE_LEVELS[:2], samples=[9])),
    ("more cells or more steps", lambda: mlmc([LEVEL, LEVEL], rmse=0.1)),
    ("rmse must be positive", lambda: mlmc(rmse=0)),
    ("seed must be a whole number", lambda: mc(seed=-1)),
    ("sampler must be one of", lambda: mc(sampler="sobol")),
    ("coupling='optimal' needs the laws", lambda: mlmc(rmse=1, sampler="path", coupling="optimal")),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES, ids=[message for message, _ in MISTAKES])
def test_a_mistake_is_named(message, mistake):
    with pytest.raises(fs.InputError, match=re.escape(message)):
        mistake()


def test_a_kernel_that_is_singular_to_rounding_is_accepted():
    kernel = fs.Kernel(lambda x, y: np.exp(-(distance(x, y) ** 2) / 50))
    expected = solve(noise=fs.Matern(1, 5, np.inf)).variance
    np.testing.assert_allclose(solve(noise=kernel).variance, expected, atol=1e-14)


@pytest.mark.parametrize(
    "drift",
    [{"advection": (3.0,)}, {"reaction": -70.0}, {"advection": lambda x, t: 3.0 * (t > 0.3)}],
)
def test_an_unstable_step_is_refused_with_a_count_that_works(drift):
    problem, mesh = fs.SPDE(diffusion=0.02, initial=1.0, **drift), fs.Interval(0, 1).mesh(1 / 100)
    with pytest.raises(fs.InputError, match="unstable") as caught:
        fs.solve(problem, fs.Level(mesh, 16))
    steps = int(re.search(r"at least (\d+) steps", str(caught.value))[1])
    assert np.abs(fs.solve(problem, fs.Level(mesh, steps)).mean).max() <= 1


def test_true_growth_and_a_harmless_long_step_are_accepted():
    line = fs.Level(fs.Interval(0, 1).mesh(1 / 20), 2)
    assert solve(line, reaction=60.0, initial=1.0).mean.max() > 10
    assert solve(line, advection=(3.0,), initial=1.0).mean.max() < 1


def test_only_the_finest_level_is_judged_by_its_peclet_number():
    problem = fs.SPDE(diffusion=0.05, advection=(1.0,), noise=fs.Modes([1.0]))
    levels = fs.Hierarchy(fs.Interval(0, 1), 1 / 4, 16)
    with pytest.warns(fs.AccuracyWarning, match=r"Péclet number .* 1.25") as caught:
        fs.mlmc(problem, levels, fs.Maximum(), [9, 9], seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    fs.mlmc(problem, levels, fs.Maximum(), [9, 9, 9], seed=0)


def test_a_complex_petsc_is_refused(monkeypatch):
    from fem_spde import compat

    monkeypatch.setattr(compat.PETSc, "ScalarType", np.complex128)
    with pytest.raises(fs.Error, match=r"complex128.*real"):
        solve(fs.Level(SQUARE.mesh(1 / 2), 1))


@pytest.mark.parametrize(
    ("message", "request_"),
    [
        ("GB.*limit", lambda: fs.Hierarchy(SQUARE, 1e-7, 4)[0]),
        ("GB.*limit", lambda: PLATE_LEVELS[25]),
        (
            "GB.*low-rank",
            lambda: fs.solve(
                PLATE, fs.Level(fs.Interval(0, 1).mesh(1 / 200_001), 4), "closed-form"
            ),
        ),
        (
            "GB.*WhiteNoise",
            lambda: solve(fs.Level(fs.Interval(0, 1).mesh(1 / 200_001), 4), noise=fs.WhiteNoise()),
        ),
        (
            r"e\+1\d samples.*larger rmse",
            lambda: fs.mlmc(PAPER, PAPER_LEVELS, fs.SquaredNorm(), rmse=1e-7),
        ),
        (r"e\+15 samples", lambda: mc(samples=10**15)),
        ("GB.*fewer", lambda: solve().sample(10**12)),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(message, request_):
    with pytest.raises(fs.LimitError, match=message):
        request_()


def test_the_limits_can_be_changed(limits):
    limits.samples = 10
    with pytest.raises(fs.LimitError, match=r"limits\.samples"):
        mc(samples=11)
    limits.samples = 11
    assert mc(samples=11).levels[0].samples == 11


def test_the_ranks_of_a_node_share_its_memory(limits, monkeypatch):
    field, limits.memory = solve(), 8 * 25 * 1000 * 3
    assert field.sample(1000).shape == (1000, 25)
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", "4")
    with pytest.raises(fs.LimitError, match="4 ranks on this node"):
        field.sample(1000)
