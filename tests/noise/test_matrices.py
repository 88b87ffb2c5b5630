import math
import tracemalloc
from itertools import product

import numpy as np
import pytest
from brute_force import Elements
from problems import PLATE, PLATE_LEVELS, discretised, relative_error, unstructured_pair

import fem_spde as fs
from fem_spde.assembly.quadrature import reference_rule


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_rule_is_exact_to_degree_four_and_avoids_the_facets(dim):
    points, weights = reference_rule(dim)
    assert min(points.min(), weights.min()) > 0
    for powers in product(range(5), repeat=dim + 1):
        if sum(powers) <= 4:
            exact = math.prod(map(math.factorial, (dim, *powers))) / math.factorial(
                dim + sum(powers)
            )
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_cross_level_matrix_matches_a_finer_quadrature(dim):
    meshes = unstructured_pair(dim)
    levels = [discretised(fs.SPDE(), fs.Level(mesh, 1)) for mesh in meshes]
    coarse, fine = (Elements(mesh) for mesh in meshes)
    q = np.exp(-((coarse.x[:, :, None] - fine.x[:, None]) ** 2).sum(axis=0) / (2 * 0.6**2))
    half = np.array([fine.load(row) for row in q])
    expected = np.array([coarse.load(column) for column in half.T]).T
    Q = noise_matrix(fs.Matern(1, 0.6, np.inf), *levels)
    assert (
        relative_error(
            Q,
            expected[
                np.ix_(levels[0].operators.unknowns.nodes, levels[1].operators.unknowns.nodes)
            ],
        )
        < 1e-5
    )


def test_white_noise_between_levels_is_the_mixed_mass_matrix():
    meshes = unstructured_pair(1)
    levels = [discretised(fs.SPDE(), fs.Level(mesh, 1)) for mesh in meshes]
    nodes = np.unique(np.concatenate([mesh.points[:, 0] for mesh in meshes]))
    union = fs.Mesh(nodes, np.column_stack([np.arange(len(nodes) - 1), np.arange(1, len(nodes))]))
    coarse, fine = (
        np.array(
            [
                np.interp(nodes, s.mesh.points[:, 0], hat)
                for hat in np.eye(len(s.mesh.points))[s.operators.unknowns.nodes]
            ]
        )
        for s in levels
    )
    expected = coarse @ Elements(union).mass() @ fine.T
    assert relative_error(noise_matrix(fs.WhiteNoise(), *levels), expected) < 1e-12


def test_kernel_values_are_held_only_in_blocks():
    level = discretised(PLATE, PLATE_LEVELS[3])
    tracemalloc.start()
    noise_matrix(PLATE.noise, level, level, slice(0, 600))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * level.operators.x.shape[1] ** 2 * 600 / level.size


def noise_matrix(covariance, left, right, which=slice(None)):
    return covariance._on(left.mesh).matrix(left.inputs.loads, right.inputs.loads, which)
