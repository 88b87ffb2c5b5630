"""The noise that is drawn with no factor, against its matrices. A draw is linear in its numbers."""

import numpy as np
import pytest
from problems import NOISE, discretised, relative_error, unstructured_pair
from two_materials import box

import fem_spde as fs
from fem_spde.noise.circulant import Circulant
from fem_spde.noise.matern_correlation import matern_values
from fem_spde.noise.representation import Representation
from fem_spde.sampling.choice import represented


class Units:
    """Gives the unit vectors in turn, so that the draws are the columns of a factor."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, size):
        numbers, self.used = np.eye(*size, k=-self.used), self.used + size[1]
        return numbers


def disc(sides):
    angles = np.arange(sides) * 2 * np.pi / sides
    return fs.Polygon(np.column_stack([np.cos(angles), np.sin(angles)])).mesh(6 / sides)


@pytest.mark.parametrize("name", ["noise", "initial_covariance"])
@pytest.mark.parametrize("case", ["1D", "2D", "3D", "curved", "periodic"])
def test_white_noise_has_the_mass_matrices_of_the_supermesh(case, name):
    others = {"curved": [disc(7), disc(16)], "periodic": [box(2, 1 / 3), box(2, 1 / 5)]}
    others["3D"] = [box(3, 1 / 2), box(3, 1 / 3)]
    meshes = others.get(case) or unstructured_pair(int(case[0]))
    walls = [fs.Neumann(), *[fs.Periodic((1, 0))] * (case == "periodic")]
    problem = fs.SPDE(capacity=lambda x: 2 + x[0], boundary=walls, **{name: fs.WhiteNoise()})
    inputs = [discretised(problem, fs.Level(mesh)).inputs for mesh in meshes[::-1]]
    (source,) = inputs[0]
    levels, noise = [(each[source], each.loads_of(source)) for each in inputs], inputs[0][source]
    for some in levels, levels[:1]:
        draws = noise.draws(some)
        Z = np.vstack(draws(Units(), draws.normals))
        exact = np.block([[noise.matrix(a, b) for _, b in some] for _, a in some])
        assert relative_error(Z @ Z.T, exact) < 1e-8


@pytest.mark.parametrize(
    ("shape", "length", "nu"),
    [
        ((9,), 0.3, 0.5),
        ((9,), 2.0, 2.5),
        ((5, 4), 0.6, 0.5),
        ((7, 6), 0.01, 1.0),
        ((3, 3, 2), 0.15, 0.8),
    ],
)
def test_the_torus_is_padded_until_it_has_the_kernel(shape, length, nu):
    def q(x, y):
        shear = np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]])
        return matern_values(shear @ x, shear @ y, 2.0, length, nu)

    class Unit:
        def __init__(self, k):
            self.standard_normal = lambda size: np.eye(1, size[0] * size[1], k).reshape(size)

    torus = Circulant(q, shape, 0.1, 40 * length, stride=2)
    torus.make_valid(1e-9)
    both = [torus.draw(Unit(k)) for k in range(2 * np.prod(torus.sides))]
    for spacing, fields in zip((0.1, 0.2), zip(*both, strict=True), strict=True):
        Z, x = np.reshape(fields, (len(fields), -1)).T, np.indices(fields[0].shape)
        x = spacing * np.pad(x.reshape(len(shape), -1), ((0, 3 - len(shape)), (0, 0)))
        assert relative_error(Z.real @ Z.real.T, q(x, x)) < 1e-8
        assert relative_error(Z.imag @ Z.imag.T, q(x, x)) < 1e-8
        assert np.abs(Z.real @ Z.imag.T).max() < 1e-8


ON_GRIDS = Representation(("noise",))
NOISES = {
    1: fs.Matern(1.5, 0.2, 0.5),
    2: fs.Matern(1.5, (0.5, 0.25), 0.5, angle=0.7),
    3: fs.Matern(1.5, 0.3, 1.0),
}


def on_grid(dim, mesh, tol):
    level = discretised(fs.SPDE(diffusion=0.01, noise=NOISES[dim]), fs.Level(mesh))
    return level.inputs, represented(level, ON_GRIDS, tol).inputs


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_grid_gives_the_kernels_matrices(dim):
    pairs = [on_grid(dim, mesh, 1e-2) for mesh in unstructured_pair(dim)]
    (coarse, coarse_grid), (fine, fine_grid) = pairs
    seen = [each[NOISE].forcing(each.loads, None).seen for each in (fine_grid, coarse_grid)]
    for right, columns in zip((fine, coarse), seen, strict=True):
        exact = fine[NOISE].matrix(fine.loads, right.loads)
        assert relative_error(fine_grid[NOISE].matrix(seen[0], columns), exact) < 1e-2


def test_a_level_has_one_law_in_both_its_pairs():
    grids = [on_grid(2, box(2, 1 / n), 0.1)[1] for n in (2, 4, 9)]
    levels, count = [(each[NOISE], each.loads) for each in grids], 8000
    exact = levels[1][0].matrix(levels[1][1], levels[1][1])
    for pair, place in (levels[1::-1], 0), (levels[:0:-1], 1):
        loads = pair[0][0].draws(pair)(np.random.default_rng(place), count)[place]
        assert relative_error(loads @ loads.T / count, exact) < 4.5 * (2 / count) ** 0.5


@pytest.mark.parametrize(
    ("noise", "mesh"),
    [
        (fs.Matern(2, 30.0, 0.3), box(1, 1 / 6)),
        (fs.Matern(2, 2.0, 0.5), box(2, 1 / 3)),
        (fs.Matern(2, (1.5, 0.7), 1.2, angle=1), box(2, 1 / 3, height=0.6)),
    ],
)
def test_a_long_kernel_is_exact_on_a_small_torus(noise, mesh):
    level = discretised(fs.SPDE(noise=noise, boundary=[fs.Neumann()]), fs.Level(mesh))
    inputs = represented(level, ON_GRIDS, 0.05).inputs
    (noise := inputs[NOISE])._allowed = 1e-7
    draws = noise.draws([(noise, inputs.loads)])
    assert draws.normals < 2.5**mesh.dim * np.prod(noise._grid(inputs.loads).shape)

    class Unit:
        """Number k of all that a draw asks for is 1."""

        def __init__(self, k):
            self.left = k

        def standard_normal(self, size):
            numbers = 1.0 * (np.arange(np.prod(size)) == self.left)
            self.left -= len(numbers)
            return numbers.reshape(size)

    Z = np.hstack([draws(Unit(k), 1)[0] for k in range(2 * draws.normals + 1400)])
    assert relative_error(Z @ Z.T, noise.matrix(inputs.loads, inputs.loads)) < 1e-6
