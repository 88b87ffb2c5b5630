"""A flow of speed 1 against a = 1e-4. Outside the outflow layer the mean is x."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import trace_norm_error
from problems import relative_error
from two_materials import box

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
VARIANCE = 0.4944  # at x = ½, from a far finer solution


def channel(dim, outlet=None, **terms):
    ends = fs.Dirichlet(where=lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-9)
    walls = [*[fs.Neumann()] * (dim > 1), ends, *([outlet] if outlet else [])]
    flow = {"diffusion": 1e-4, "advection": -np.eye(dim)[0], "source": 1.0, "end_time": 2.0}
    return fs.SPDE(noise=fs.Modes([1.0]), boundary=walls, **flow | terms)


def assert_right(field, h):
    x = field.mesh.points[:, 0]
    assert np.abs(field.mean - x)[x < 1 - 4 * h].max() < 0.01
    assert np.abs(field.variance - VARIANCE)[np.abs(x - 0.5) < h / 2].max() < 0.03
    assert field.mean.max() < 1 + 2 * h


@pytest.mark.parametrize(
    ("mesh", "method"),
    [
        (box(1, 1 / 64), "closed-form"),
        (box(1, 1 / 64), "low-rank"),
        (box(2, 1 / 64, height=1 / 8), "closed-form"),
        (fs.Polygon([(0, 0), (1, 0), (1, 0.1), (0, 0.1)]).mesh(1 / 64), "closed-form"),
        (box(3, 1 / 64, height=1 / 32), "closed-form"),
    ],
)
def test_the_channel(mesh, method):
    field = fs.solve(channel(mesh.dim), mesh, method, tol=1e-4)
    assert field.method == method
    assert_right(field, 1 / 64)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_low_rank_method_follows_the_flow(solver):
    problem = replace(channel(2), noise=fs.Modes([1.0, lambda x: np.sin(9 * x[0] + 20 * x[1])]))
    mesh = box(2, 1 / 40, height=0.3)
    exact, field = (fs.solve(problem, mesh, m, solver, 1e-6) for m in ("closed-form", "low-rank"))
    assert (field.method, field.solver) == ("low-rank", solver)
    assert trace_norm_error(field, exact) <= 1.01 * field.error <= 1e-6
    assert relative_error(field.mean, exact.mean) < 1e-8


def test_a_cooled_outlet_has_a_layer_too():
    outlet = fs.Robin(5.0, -3.0, where=lambda x: x[0] > 0.99)
    field = fs.solve(channel(1, outlet), box(1, 1 / 64))
    assert_right(field, 1 / 64)
    assert field.mean[-1] == pytest.approx((1 - 3 * 5) / (1 + 5), abs=1 / 64)


def test_steps_are_stabilised_only_on_request():
    level = fs.Level(box(1, 1 / 64), 20_000)
    with pytest.warns(fs.AccuracyWarning, match="stabilise=True"):
        assert np.abs(fs.solve(channel(1), level).mean - level.mesh.points[:, 0])[:50].max() > 0.3
    assert_right(fs.solve(channel(1, stabilise=True), level), 1 / 64)


def test_cells_below_a_peclet_number_of_one_stay_plain():
    problem = fs.SPDE(diffusion=1 / 16, advection=(-0.7, -0.7), source=1.0)
    fields = [fs.solve(replace(problem, stabilise=s), box(2, 1 / 8)) for s in (None, False)]
    np.testing.assert_array_equal(fields[0].mean, fields[1].mean)


def test_a_smooth_solution_keeps_second_order():
    problem = fs.SPDE(
        diffusion=1e-6,
        advection=lambda x, t: -2 * t,
        initial=lambda x: np.sin(2 * np.pi * x[0]),
        boundary=[fs.Periodic(1)],
    )
    fields = [fs.solve(problem, box(1, h)) for h in (1 / 16, 1 / 32)]
    coarse, fine = (relative_error(f.mean, np.sin(2 * np.pi * f.mesh.points[:, 0])) for f in fields)
    assert coarse / fine > 3.5


def test_paths_and_laws_give_one_pair():
    levels, sensor = [box(1, 1 / 16), box(1, 1 / 24)], fs.PointValue(0.5)
    pair = fs.solve_pair(channel(1), *levels)
    variance = pair.coarse.variance[8] + pair.fine.variance[12] - 2 * pair.cross_covariance()[8, 12]
    paths = fs.mlmc(channel(1), levels, sensor, [2048] * 2, sampler="path", tol=1e-3, seed=1).levels
    assert paths[1].variance == pytest.approx(variance, rel=4 * (2 / 2048) ** 0.5)
    assert paths[1].value_variance == pytest.approx(
        pair.fine.variance[12], rel=4 * (2 / 2048) ** 0.5
    )


def test_a_checkpoint_knows_whether_it_is_stabilised(tmp_path):
    arguments = [box(1, 1 / 16)], fs.Maximum(), [64]
    fs.mlmc(channel(1), *arguments, checkpoint=tmp_path)
    with pytest.raises(fs.InputError, match="different stabilise"):
        fs.mlmc(channel(1, stabilise=False), *arguments, checkpoint=tmp_path)
