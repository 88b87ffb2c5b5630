"""A checkpoint refuses a changed functional or problem, and takes the same one in other words."""

import math
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
import ufl
from launch import mpirun
from small_scans import skip_unread_biases

import fem_spde as fs
from fem_spde.output import archive

HERE = Path(__file__).parent
#: X(1) is one standard normal number, the same at all points.
FLAT = fs.SPDE(diffusion=0.1, noise=fs.Modes([1.0]), boundary=[fs.Neumann()])
ROD = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1.0, 0.3, 1.5))
LEVELS = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 2, steps0=2)

STORED_BY_VERSION_3 = 0.009750761770126471
pytestmark = pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")


def mlmc(folder, functional, problem=FLAT, samples=(64, 32), levels=LEVELS, **options):
    return fs.mlmc(problem, levels, functional, samples, seed=1, checkpoint=folder, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def of_u(f):
    return lambda values, mesh: f(values[:, 0])


def assert_tells_apart(folder, run, old, new, cause="functional"):
    first, before = run(old), contents(folder)
    with pytest.raises(fs.InputError, match=f"made with a different {cause}"):
        run(new)
    assert contents(folder) == before
    assert np.ravel(run(old))[-1].estimate == np.ravel(first)[-1].estimate


@dataclass
class Exceeds:
    threshold: float

    def __call__(self, values, mesh):
        return values.max(axis=1) > self.threshold


def guarded(c):
    def indicator(u):
        if (np.abs(u) > 4).any():
            raise ValueError("outside the table")
        return u > c

    return of_u(indicator)


SHAPES = {
    "upper tail": lambda c: of_u(lambda u: u > 2 * c),
    "lower tail": lambda c: of_u(lambda u: u < -2 * c),
    "kink": lambda c: of_u(lambda u: np.maximum(u - c, 0)),
    "window": lambda c: of_u(lambda u: (u > 3) & (u < c)),
    "step on a slope": lambda c: of_u(lambda u: u + 1e-3 * (u > c)),
    "last of many steps": lambda c: of_u(lambda u: np.digitize(u, [-2, -1, 0, 1, 2, c])),
    "tiny values": lambda c: of_u(lambda u: 1e-40 * (u > c)),
    "beside a failure": guarded,
    "object": Exceeds,
    "Integral": lambda c: fs.Integral(lambda u: u > c),
    "ExceedanceArea": lambda c: fs.ExceedanceArea(lambda x: c + x[0]),
    "fine vertex": lambda c: fs.ExceedanceArea(lambda x: np.where(x[0] == 0.25, c, 3.0)),
    "list": lambda c: [of_u(lambda u: 1e20 * u), of_u(lambda u: u > c)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_threshold_that_moves_by_a_millionth_is_noticed(shape, tmp_path):
    assert_tells_apart(tmp_path, lambda c: mlmc(tmp_path, SHAPES[shape](c)), 3.9, 3.900001)


def test_a_threshold_in_a_form_is_noticed(tmp_path):
    def run(c):
        def form(u):
            return ufl.conditional(u > constant(u, c), 1.0, 0.0) * ufl.dx

        return mlmc(tmp_path, fs.Form(form), samples=[8])

    def constant(u, value):
        function = u.copy()
        function.x.array[:] = value
        return function

    assert_tells_apart(tmp_path, run, 4.0, 4.001)


@pytest.mark.parametrize("sampler", ["covariance", "qmc", "path"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0.0), (1e20, 0.0), (1e-4, 300.0)])
def test_thresholds_are_noticed_in_any_units(sampler, unit, offset, tmp_path):
    problem = replace(FLAT, noise=fs.Matern(unit**2, 0.3, 1.5), initial=offset)

    def run(c):
        return mlmc(tmp_path, Exceeds(offset + c * unit), problem, sampler=sampler)

    assert_tells_apart(tmp_path, run, 5.0, 5.001)


def window(start, width):
    return of_u(lambda u: (u > start) & (u < start + width))


def narrow(folder, width):
    return mlmc(folder, window(1.0, width), samples=[200_000])


def test_a_window_between_all_probes_is_found_by_the_samples_of_any_rank(tmp_path):
    script, folder = tmp_path / "job.py", tmp_path / "run"
    script.write_text(f"from runpy import run_path; run_path({__file__!r})['narrow']('run', 1e-4)")
    mpirun(2, script, cwd=tmp_path)
    assert_tells_apart(folder, partial(narrow, folder), 1e-4, 1.01e-4)


def test_a_window_that_moves_into_the_reach_of_the_samples_is_noticed(tmp_path):
    def run(start):
        return mlmc(tmp_path, window(start, 1e-3), samples=[1_000_000])

    assert_tells_apart(tmp_path, run, 9.0, 1.0)


def counting(calls, values, mesh):
    calls.append(len(values))
    return values[:, 1] > 1


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (of_u(lambda u: u > 0), of_u(lambda u: u + 273.15 >= 273.15)),
        (of_u(lambda u: u > 0.1 + 0.2), of_u(lambda u: np.exp(u) > math.exp(0.3))),
        (of_u(lambda u: (u - 1) ** 2), of_u(lambda u: u * u - 2 * u + 1)),
        (lambda v, mesh: v[:, 0] - v[:, 1], lambda v, mesh: v[:, 0] / 3 * 3 - v[:, 1]),
        (of_u(lambda u: np.log(5 + u)), of_u(lambda u: [math.log(5 + x) for x in u])),
        (of_u(lambda u: u > 1), guarded(1)),
        (of_u(lambda u: np.sin(u.astype(np.float32))),) * 2,
        (partial(counting, []), partial(counting, [1, 2])),
    ],
)
def test_the_same_functional_in_other_words_resumes(old, new, tmp_path):
    mlmc(tmp_path, old)
    resumed = mlmc(tmp_path, new, samples=[64, 32, 16]).estimate
    assert resumed == pytest.approx(mlmc(None, old, samples=[64, 32, 16]).estimate)


def test_a_functional_that_fails_on_true_samples_gives_its_own_error(tmp_path):
    mlmc(tmp_path, of_u(np.abs))
    with pytest.raises(ZeroDivisionError):
        mlmc(tmp_path, of_u(lambda u: 1 / 0))


def spot(height):
    """Off every cell's centre, and at none of five evenly spread steps."""
    return lambda x, t: 1 + height * (x[0] < 0.1) * (abs(t - 1 / 8) < 0.01)


def two_materials(a):
    return lambda x: np.where(x[0] < 0.5, 1e3, a)


def local_variance(v):
    return fs.Kernel(lambda x, y: (1 + v * (x[0] < 0.1)) * (1 + v * (y[0] < 0.1)))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("source", spot(0), spot(9)),
        ("reaction", spot(0), spot(1)),
        ("diffusion", two_materials(1e-9), two_materials(2e-9)),
        ("noise", fs.Matern(1, 1e-3, 0.5), fs.Matern(1, 2e-3, 0.5)),
        ("initial_covariance", local_variance(0), local_variance(1)),
        ("initial", 1e-200, 2e-200),
    ],
)
def test_a_change_of_data_in_a_small_place_is_noticed(name, old, new, tmp_path):
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4, steps0=16)

    def run(value):
        return mlmc(tmp_path, fs.Maximum(), replace(ROD, **{name: value}), [8], levels)

    assert_tells_apart(tmp_path, run, old, new, f".*{name}")


@pytest.mark.parametrize("name", ["initial", "source", "noise"])
def test_data_whose_loads_cancel_resume_in_other_words(name, tmp_path):
    def run(f):
        problem = replace(ROD, **{name: fs.Modes([f]) if name == "noise" else f})
        return mlmc(tmp_path, fs.SquaredNorm(), problem).estimate

    first = run(lambda x: np.sin(2 * np.pi * x[0]))
    assert run(lambda x: np.cos(2 * np.pi * (x[0] - 0.25))) == first


def test_a_change_that_no_stored_level_sees_gives_the_new_problem_s_estimate(tmp_path):
    def run(folder, height, samples):
        return mlmc(folder, fs.Maximum(), replace(ROD, source=spot(height)), samples).estimate

    run(tmp_path, 0, [64])
    assert run(tmp_path, 9, [64, 32, 16]) == pytest.approx(run(None, 9, [64, 32, 16]), rel=1e-9)


def copy_of(name, tmp_path):
    return shutil.copytree(HERE / "data" / name, tmp_path / "copy")


def test_version_1_refuses_what_its_sums_rule_out_and_then_becomes_the_newest(tmp_path):
    def run(c):
        return mlmc(folder, of_u(lambda u: u > c), samples=[400_000, 100])

    folder = copy_of("checkpoint-1-tail", tmp_path)
    before = contents(folder)
    with pytest.raises(fs.InputError, match="different functional"):
        run(4.0)
    assert contents(folder) == before
    assert run(3.3).estimate == pytest.approx(199 / 400_000, rel=1e-12)
    with archive.reading(folder / "state.npz", "checkpoint", 3) as (header, _):
        assert header["version"] == 3
    assert_tells_apart(folder, run, 3.3, 3.300001)


@pytest.mark.parametrize(
    ("sampler", "stored"), [("covariance", 0.13255320357353184), ("path", 0.14912784745356253)]
)
def test_format_version_2_still_opens_and_can_be_extended(sampler, stored, tmp_path, monkeypatch):
    folder = copy_of(f"checkpoint-2-{sampler}", tmp_path)
    run = partial(run_path(str(HERE / "make_fixture.py"))["run"], folder, sampler)
    assert run()[0].estimate == pytest.approx(stored, rel=1e-12)
    skip_unread_biases(monkeypatch)
    assert_tells_apart(folder, run, 0.9, 0.900001, "functional at index 1")
    assert len(run(samples=[400, 100, 16])[0].levels) == 3


def test_a_checkpoint_of_a_history_still_opens_and_can_be_extended(tmp_path):
    folder = copy_of("checkpoint-2-history", tmp_path)
    run = partial(run_path(str(HERE / "make_fixture.py"))["run_history"], folder)
    assert run().estimate == pytest.approx(0.0007863376465932504, rel=1e-12)
    assert len(run([512, 256, 64]).levels) == 3


def test_version_2_with_other_rules_for_its_data_opens_with_a_warning(tmp_path, monkeypatch):
    skip_unread_biases(monkeypatch)
    folder = copy_of("checkpoint-2-rough", tmp_path)
    run = partial(run_path(str(HERE / "make_fixture.py"))["run_rough"], folder)
    for _ in range(2):  # the second run reads the newest version
        with pytest.warns(fs.AccuracyWarning, match="from an earlier release.*Its work is kept"):
            assert run().estimate == pytest.approx(0.009751741706801719, rel=1e-12)
    with pytest.raises(fs.InputError, match="different source"):
        run(heat=1.1)
    assert len(run([64, 32, 16]).levels) == 3


def test_format_version_3_still_opens_and_is_compared_closely(tmp_path, monkeypatch):
    folder = copy_of("checkpoint-3-rough", tmp_path)
    run = partial(run_path(str(HERE / "make_fixture.py"))["run_rough"], folder, [64, 32])
    assert run().estimate == pytest.approx(STORED_BY_VERSION_3, rel=1e-12)
    skip_unread_biases(monkeypatch)
    assert_tells_apart(folder, run, 1.0, 1.000001, "source")


@pytest.mark.parametrize(
    ("name", "call", "stored"),
    [
        ("2-swift", "run_swift", 0.5196334320421507),
        ("3-adaptive", "run_adaptive", 0.016162426356434716),
    ],
)
def test_stored_levels_keep_their_outflow_condition_and_their_mesh(name, call, stored, tmp_path):
    folder = copy_of(f"checkpoint-{name}", tmp_path)
    run = partial(run_path(str(HERE / "make_fixture.py"))[call], folder)
    assert run().estimate == pytest.approx(stored, rel=1e-12)
    for _ in range(2):  # the second run reads what this release has written
        levels = run([64, 32, 16]).levels
        assert levels[0].mean + levels[1].mean == pytest.approx(stored, rel=1e-12)


def test_version_1_keeps_its_rule_for_rough_data_and_new_levels_mend_it(tmp_path):
    """The stored levels miss the source, which puts in the heat 1."""
    problem = fs.SPDE(
        diffusion=lambda x: np.where(x[0] < 0.3, 0.5, 2.0),
        source=lambda x: 100.0 * (abs(x[0] - 0.62) < 0.005),
        noise=fs.Matern(0.01, 0.3, 1.5),
        boundary=[fs.Neumann()],
    )
    run = partial(mlmc, copy_of("checkpoint-1-rough", tmp_path), fs.Integral(lambda u: u), problem)
    for _ in range(2):  # the second run reads the newest version
        stored = run()
        assert stored.estimate == pytest.approx(0.007765529676527971, rel=1e-12)
        assert "source is too fine to integrate" in stored.warnings[0]
    extended = run(samples=[64, 32, 32])
    assert abs(extended.estimate - 1) < 4 * extended.standard_error
