"""Pairs, noises, estimates and files on levels of degree 2."""

import math
import pickle

import numpy as np
import pytest
from problems import discretised
from scipy import integrate

import fem_spde as fs
from fem_spde.estimation.extrapolation import Corrections

pytestmark = pytest.mark.usefixtures("small_scans")
ROD, SQUARE, PI = fs.Interval(0, 1), fs.Rectangle((0, 0), (1, 1)), np.pi
TRIANGLE = fs.Polygon([(0, 0), (1, 0.1), (0.3, 0.9)])
MODE = fs.Modes([lambda x: 2 * np.sin(PI * x[0]) * np.sin(PI * x[1])])
HEAT = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1, 0.5, 2.5))


class _Identity:
    def standard_normal(self, shape):
        return np.eye(shape[0])


@pytest.mark.parametrize("degrees", [(2, 2), (1, 2), (2, 1)])
def test_the_draws_of_white_noise_have_the_mixed_mass_matrix(degrees):
    problem = fs.SPDE(noise=fs.WhiteNoise(), boundary=[fs.Neumann(0)])
    levels = [
        discretised(problem, fs.Level(TRIANGLE.mesh(h), degree=degree))
        for h, degree in zip((0.2, 0.37), degrees, strict=True)
    ]
    pairs = [(next(iter(level.inputs.values())), level.inputs.loads) for level in levels]
    for some in pairs, pairs[:1]:
        draws = some[0][0].draws(some)
        factors = draws(_Identity(), draws.normals)
        assert factors[0] @ factors[0].T == pytest.approx(
            levels[0].operators.M.toarray(), abs=1e-12
        )
    fine, coarse = (draws := pairs[0][0].draws(pairs))(_Identity(), draws.normals)
    assert coarse @ coarse.T == pytest.approx(levels[1].operators.M.toarray(), abs=1e-12)
    # Each level takes a power of its own degree exactly, and their product has a known integral.
    f, g = (
        level.space.points[level.operators.unknowns.nodes, 0] ** level.level.degree
        for level in levels
    )
    exact = integrate.quad(
        lambda x: x ** sum(degrees) * (min(3 * x, 0.9 - (x - 0.3) * 8 / 7) - 0.1 * x),
        0,
        1,
        points=[0.3],
    )[0]
    assert f @ fine @ coarse.T @ g == pytest.approx(exact)
    assert f @ pairs[0][0].matrix(pairs[0][1], pairs[1][1]) @ g == pytest.approx(exact)


@pytest.mark.parametrize("coupling", ["pathwise", "optimal"])
def test_the_distance_within_a_pair_falls_at_the_third_order(coupling):
    levels = fs.Hierarchy(SQUARE, h0=1 / 3, degree=2)
    problem = fs.SPDE(diffusion=0.1, noise=MODE)
    first, second = (
        fs.solve_pair(problem, levels[k], levels[k + 1], coupling=coupling).mean_square_distance()
        for k in range(2)
    )
    assert math.log2(first / second) / 2 == pytest.approx(3, abs=0.3)


def test_a_pair_may_mix_degrees_on_one_mesh():
    mesh, problem = SQUARE.mesh(1 / 6), fs.SPDE(diffusion=0.1, noise=MODE)
    levels = [fs.Level(SQUARE.mesh(1 / 3)), fs.Level(mesh), fs.Level(mesh, degree=2)]
    found = fs.mlmc(problem, levels, fs.Maximum(), [40_000, 4000, 1000], seed=1)
    deviation = math.sqrt(-math.expm1(-0.4 * PI**2) / (0.4 * PI**2))
    assert abs(found.estimate - 2 * deviation / math.sqrt(2 * PI)) < 4 * found.standard_error


@pytest.mark.parametrize("adaptive", [False, True])
def test_an_estimate_meets_its_error_on_far_fewer_unknowns(adaptive):
    problem = fs.SPDE(diffusion=0.1, noise=MODE, initial=MODE.functions[0])
    exact = math.exp(-0.4 * PI**2) - math.expm1(-0.4 * PI**2) / (0.4 * PI**2)
    linear, quadratic = (
        fs.mlmc(
            problem,
            fs.Hierarchy(SQUARE, 1 / 3, degree=degree, adaptive=adaptive),
            fs.SquaredNorm(),
            rmse=4e-4,
            seed=1,
        )
        for degree in (1, 2)
    )
    assert quadratic.converged
    assert abs(quadratic.estimate - exact) < 3 * 4e-4
    assert quadratic.levels[-1].unknowns < linear.levels[-1].unknowns / 2


def test_white_noise_on_a_rod_has_its_stationary_norm():
    problem = fs.SPDE(noise=fs.WhiteNoise(), end_time=math.inf)
    found = fs.mlmc(
        problem, fs.Hierarchy(ROD, 1 / 2, degree=2), fs.SquaredNorm(), rmse=1e-3, seed=1
    )
    assert found.converged
    assert abs(found.estimate - 1 / 12) < 3e-3


@pytest.mark.parametrize("order", [4 / 3, 2, 3, 4])
def test_the_bias_and_richardsons_step_follow_the_order_that_is_seen(order):
    h = 0.5 ** np.arange(4)
    corrections = Corrections(h, -np.diff(h**order), np.zeros(3), np.zeros(3), degree=2)
    weight, _ = corrections.richardson()
    assert weight * corrections.means[-1] == pytest.approx(h[-1] ** order)
    # An order of 4 is trusted only as 3, which the correction before the last makes 30/7 too large.
    assert corrections.remainder(0.0) / h[-1] ** order == pytest.approx(30 / 7 if order == 4 else 1)


def test_an_order_that_is_still_changing_is_not_extrapolated():
    h = 0.5 ** np.arange(4)
    errors = h**4 + 0.03 * h ** (4 / 3)
    corrections = Corrections(h, -np.diff(errors), np.zeros(3), np.zeros(3), degree=2)
    assert corrections.richardson() == (0, math.inf)
    assert corrections.remainder(0.0) > errors[-1]


def test_files_and_pickles_keep_the_degree(tmp_path):
    level = fs.Level(TRIANGLE.mesh(0.3), degree=2)
    field, history = fs.solve(HEAT, level), fs.solve_history(HEAT, level, [0.5, 1.0])
    field.save(tmp_path / "field.npz")
    history.save(tmp_path / "history.npz")
    history.write_xdmf(tmp_path / "history.xdmf")
    loaded = fs.GaussianHistory.load(tmp_path / "history.npz")
    for other in (
        fs.GaussianField.load(tmp_path / "field.npz"),
        pickle.loads(pickle.dumps(field)),
        loaded[1],
    ):
        assert np.array_equal(other.mesh.cells, field.mesh.cells)
        assert other.at((0.4, 0.3)).std == pytest.approx(field.at((0.4, 0.3)).std, rel=1e-6)
        assert other.expectation(fs.SquaredNorm()) == pytest.approx(
            field.expectation(fs.SquaredNorm()), rel=1e-6
        )


def test_an_exact_reading_between_the_nodes_is_matched():
    field = fs.solve(HEAT, fs.Level(TRIANGLE.mesh(0.3), degree=2))
    sensor = field.condition(fs.Observations([(0.4, 0.3)], [0.2], 0.0)).at((0.4, 0.3))
    assert (sensor.mean[0], sensor.std[0]) == pytest.approx((0.2, 0.0), abs=1e-7)


def test_a_checkpoint_goes_on_with_its_degree_and_refuses_another(tmp_path):
    def run(degree, **how):
        levels = fs.Hierarchy(SQUARE, 1 / 2, degree=degree)
        return fs.mlmc(HEAT, levels, fs.Maximum(), [512, 256], seed=1, **how).estimate

    assert run(2, checkpoint=tmp_path) == run(2, checkpoint=tmp_path) == run(2)
    with pytest.raises(fs.InputError, match="degree"):
        run(1, checkpoint=tmp_path)
