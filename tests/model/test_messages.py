"""Messages name all that is allowed, and the real cause."""

import numpy as np
import pytest

import fem_spde as fs

SQUARE = fs.Rectangle((0, 0), (1, 1)).mesh(1 / 4)
PLATE = fs.Mesh(SQUARE.points, SQUARE.cells, [fs.Group("steel", 3, 2, SQUARE.cells)])


@pytest.mark.parametrize("value", ["hot", None, np.nan, 1j])
@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("source", r"f\(x\) or f\(x, t\), MeshData or a dict"),
        ("initial", r"f\(x\), MeshData or a dict"),
        ("capacity", r"f\(x\), MeshData or a dict"),
        ("diffusion", r"a tensor, a function f\(x\), MeshData or a dict"),
        ("noise_scale", r"or a function f\(t\), not"),
    ],
)
def test_a_wrong_coefficient_is_told_all_its_forms(name, allowed, value):
    with pytest.raises(fs.InputError, match=rf"{name} must be .*{allowed}"):
        fs.SPDE(**{name: value})


def test_a_group_of_another_dimension_is_named_as_such():
    with pytest.raises(fs.InputError, match="group of lines, but 'steel' is a group of surfaces"):
        fs.solve(fs.SPDE(boundary=[fs.Neumann(1, "steel")]), PLATE)
    with pytest.raises(fs.InputError, match=r"only ones of other dimensions: 'steel' \(3\)"):
        fs.solve(fs.SPDE(boundary=[fs.Neumann(1, "wall")]), PLATE)


def test_levels_without_steps_are_not_asked_for_finer_steps():
    levels = [fs.Interval(0, 1).mesh(1 / n) for n in (20, 21, 22)]
    with pytest.warns(fs.AccuracyWarning, match="about the same mesh") as caught:
        fs.mlmc(fs.SPDE(source=1.0, noise=fs.Matern()), levels, fs.Maximum(), rmse=0.01, seed=1)
    assert not [each for each in caught if "steps" in str(each.message)]


def test_a_warning_that_holds_for_every_level_comes_once():
    problem = fs.SPDE(noise=fs.Modes([1.0]), boundary=[fs.Robin(5.0, 20.0, lambda x: x[0] < 1e-9)])
    levels = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4)
    with pytest.warns(fs.AccuracyWarning, match="held at X = 0") as caught:
        fs.mlmc(problem, levels, fs.SquaredNorm(), [8, 8, 8], seed=1)
    assert len(caught) == 1


def test_walls_that_fall_to_zero_beside_a_robin_condition_are_warned_of():
    film = fs.Robin(5.0, 20.0, lambda x: x[0] < 1e-9)
    with pytest.warns(fs.AccuracyWarning, match=r"held at X = 0.*Neumann\(0\).*Dirichlet\(0\)"):
        default = fs.solve(fs.SPDE(boundary=[film], end_time=np.inf), PLATE)
    zero, insulated = (
        fs.solve(fs.SPDE(boundary=[film, rest], end_time=np.inf), PLATE)
        for rest in (fs.Dirichlet(0), fs.Neumann(0))
    )
    np.testing.assert_array_equal(zero.mean, default.mean)
    np.testing.assert_allclose(insulated.mean, 20)
